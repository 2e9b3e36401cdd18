"""The tables again as a BIDS derivative data set, a folder for each subject."""

import argparse
import csv
import json
import re
from collections import Counter
from pathlib import Path
from typing import Any

from .._reading.bids import entities, is_bids, read_json
from .._recording.checks import listing, warn
from .._results.files import atomic_write
from .._version import __version__
from .export import FORMULA
from .folder import Outputs, Record, output_folder, take_turn
from .job import Job
from .messages import say, shown
from .sources import Source
from .subjects import GROUP

BIDS_VERSION = "1.10.0"
NAME = "mne-kfa"
DESCRIPTION = "dataset_description"
TABLES = {  # by the CSV's ending: the desc- label, and what the table holds
    "_table.csv": ("channels", "Each condition's amplitude in each channel, and its test."),
    "_contrasts.csv": ("contrasts", "Each contrast in each channel, and its test."),
    "_regions.csv": ("regions", "Each condition and contrast in each region, and its test."),
    "_f_tests.csv": ("ftests", "F tests of several contrasts at once."),
    "_clusters.csv": ("clusters", "Clusters of a waveform over time and neighbouring channels."),
    "_mean.csv": ("mean", "The mean of all subjects, without covariates, and its test."),
    "_latency.csv": ("latency", "The time of the peak, as theta in seconds, and its test."),
    "_subjects.csv": ("subjects", "Each subject's estimates."),
    "_quality.csv": ("quality", "The quality of the signals."),
}
# BIDS defines no suffix for such tables, and has the validator told so in this way. The patterns
# that start with a slash are for a data set that is the folder of results too.
IGNORED = ["*_stats.tsv", "*_stats.json", "/group", "/methods*.md", "/study*.toml", "/*_figures"]
IGNORED += [f"/*.{suffix}" for suffix in ("csv", "h5", "html", "fif", "snirf")]
MOLAR, SECONDS = "mol/L", "s"
COLUMNS = {
    "Condition": ("The condition, or the text of the contrast", ""),
    "ch_name": ("The channel, the region, or the contrast between regions", ""),
    "ch_names": ("The channels of the cluster", ""),
    "Source": ("The source's number", ""),
    "Detector": ("The detector's number", ""),
    "Chroma": ("The chromophore; hbt is the sum of hbo and hbr", ""),
    "term": ("The coefficient of the group's model, or in an F test its effect", ""),
    "theta": (
        "The unshrunk peak, or mean over the window; for a slope, its change per unit",
        MOLAR,
    ),
    "se": ("The standard error of theta", MOLAR),
    "ci_low": ("The lower end of the 95 % interval", MOLAR),
    "ci_high": ("Its upper end", MOLAR),
    "effect_size": ("theta over the standard deviation between subjects", ""),
    "partial_r": ("The partial correlation of a numeric covariate", ""),
    "t": ("theta over se", ""),
    "F": ("The F statistic", ""),
    "df_num": ("The degrees of freedom of the numerator", ""),
    "df": ("The degrees of freedom of the error", ""),
    "p_value": ("The p-value, two-sided and not corrected", ""),
    "p_fdr": ("The p-value adjusted for the false discovery rate", ""),
    "p_corrected": ("The p-value after the correction that was asked for", ""),
    "p_any_shape": ("The p-value of an F test for any smooth response", ""),
    "peak_amplitude": ("The largest excursion of the fitted curve", MOLAR),
    "peak_latency": ("The time of that excursion, from the onset", SECONDS),
    "peak_latency_se": ("The standard error of peak_latency", SECONDS),
    "shape_mismatch": ("Whether there is a clear response that theta does not describe", ""),
    "physiology_share": ("The share of the variance that the scalp regressors explain", ""),
    "scalp_theta": ("The task-locked scalp signal that was kept out of theta", MOLAR),
    "scalp_p_value": ("The p-value of a response in the short channels", ""),
    "bad": ("Whether the pair is marked bad", ""),
    "n_trials": ("The number of trials with usable data", ""),
    "tau": ("The standard deviation of the true amplitude between subjects", MOLAR),
    "n_subjects": ("The number of subjects with data", ""),
    "window_start": ("The start of the window, from the onset", SECONDS),
    "window_stop": ("The end of the window, from the onset", SECONDS),
    "tmin": ("The cluster's first time, from the onset", SECONDS),
    "tmax": ("The cluster's last time, from the onset", SECONDS),
    "mass": ("t summed over the cluster's channels and seconds", ""),
    "subject": ("The subject", ""),
    "trial_type": ("The condition without its label", ""),
    "within": ("The label that is compared within subjects", ""),
    "weight": ("The subject's share of the group's weight", ""),
    "decisive": ("Whether the subject alone decides a result", ""),
    "pair": ("The source and the detector", ""),
    "separation": ("The distance from source to detector", "m"),
    "sci": ("The scalp coupling index, as the median over windows", ""),
    "peak_power": ("The peak power of the heartbeat, as the median over windows", ""),
    "saturation": ("The share of the time that is saturated or flat", ""),
    "missing": ("The share of the time that is missing", ""),
    "motion": ("The share of the time with motion", ""),
    "verdict": ("The verdict on the quality", ""),
    "reason": ("What led to the verdict", ""),
    "recording": ("The recording", ""),
    "in_group": ("Whether the recording counts in the group's results", ""),
    "n_pairs": ("The number of pairs, long and short", ""),
    "n_poor": ("The number of pairs with a poor signal", ""),
    "n_bad": ("The number of pairs that are marked bad", ""),
    "n_trials_marked": ("The number of trials that were marked", ""),
    "median_se": ("The median standard error of the amplitudes of HbO", MOLAR),
}


def plan_derivatives(folder: Path, sources: list[Source]) -> dict[str, Path]:
    """Return where each recording's tables go in the folder, up to their ``desc-``."""
    if folder.is_file():
        raise ValueError(f"--derivatives must be a folder, and {shown(folder)} is a file.")
    if is_bids(folder):
        makers = read_json(folder / f"{DESCRIPTION}.json").get("GeneratedBy")
        if f'"{NAME}"' not in json.dumps(makers):
            raise ValueError(
                f"{shown(folder)} is another BIDS data set. Give --derivatives a folder of its "
                f"own, such as {shown(folder / 'derivatives' / NAME)}."
            )
    labels = {s.subject: _label(s.subject.removeprefix("sub-")) for s in sources}
    stems = {source.name: _stem(source, labels[source.subject]) for source in sources}
    for names in (labels, stems):
        counts = Counter(str(one).casefold() for one in names.values())
        if alike := listing(
            n for n, one in names.items() if counts[str(one).casefold()] > 1 or not one
        ):
            raise ValueError(
                "BIDS labels hold only letters and digits, which do not tell these apart: "
                f"{alike}. Rename the files, or their subjects with --subjects."
            )
    return stems


def write_derivatives(
    options: argparse.Namespace, jobs: list[Job], stems: dict[str, Path], group: Outputs | None
) -> None:
    """Write the data set's description, and the tables of the recordings and of the group."""
    folder, overwrite = options.derivatives, options.overwrite
    description = {
        "Name": "Haemodynamic responses from mne-kfa",
        "BIDSVersion": BIDS_VERSION,
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": NAME, "Version": __version__}],
    }
    tests = options.contrast, options.between, options.f_test, options.cluster_test
    typed = {text for texts in tests for text in texts or []}
    root = Outputs(folder, DESCRIPTION, overwrite)
    with output_folder(folder, "--derivatives"), take_turn(folder):
        # Users add authors and a licence to the description, and those stay.
        if not is_bids(folder) or overwrite or root.is_ours(".json", root.record()):
            with root.writing(Record()) as draft:
                _write_json(description, draft.path(".json"))
        ignore = folder / ".bidsignore"
        lines = ignore.read_text("utf-8").splitlines() if ignore.exists() else []
        with atomic_write(ignore, overwrite=True) as file:
            file.write("\n".join([*lines, *(x for x in IGNORED if x not in lines), ""]).encode())
        copies = [(job.outputs, stems[job.source.name]) for job in jobs]
        for results, stem in copies + ([(group, Path(GROUP, GROUP))] if group else []):
            _copy_tables(results, Outputs(folder / stem.parent, stem.name, overwrite), typed)
    say(f"Wrote BIDS derivatives in {shown(folder)}")


def _label(name: str) -> str:
    return re.sub("[^A-Za-z0-9]", "", name)


def _stem(source: Source, subject: str) -> Path:
    """Keep a BIDS name's entities. Any other name becomes the label of ``rec-``."""
    session = _label(source.labels.get("session", ""))
    folders = [f"sub-{subject}", *([f"ses-{session}"] if session else [])]
    parts = [f"rec-{_label(source.name) or 'unnamed'}"]
    if "sub" in (own := entities(source.path)) and source.path.stem.endswith("_nirs"):
        parts = [f"{_label(k)}-{_label(v)}" for k, v in own.items() if k not in ("sub", "ses")]
    return Path(*folders, "nirs", "_".join([*folders, *parts]))


def _copy_tables(results: Outputs, target: Outputs, typed: set[str]) -> None:
    """Copy the cells as text, so that both tables hold the very same numbers.

    The apostrophe before a spreadsheet's formula goes, unless it is part of a ``typed`` test.
    """

    def plain(cell: str) -> str:
        escaped = cell.startswith("'") and FORMULA.match(cell[1:]) and cell not in typed
        return cell[1:] if escaped else cell or "n/a"

    record = results.record()
    with target.writing(Record()) as draft:
        for ending in (ending for ending in TABLES if ending in record.files):
            if not results.is_ours(ending, record):
                warn(f"{shown(results.path(ending))} was edited, so it is not a derivative.")
                continue
            with results.path(ending).open(encoding="utf-8", newline="") as file:
                rows = [list(map(plain, row)) for row in csv.reader(file)]
            label, text = TABLES[ending]
            path = draft.path(f"_desc-{label}_stats.tsv")
            with path.open("w", encoding="utf-8", newline="") as file:
                csv.writer(file, delimiter="\t", lineterminator="\n").writerows(rows)
            columns = {name: _describe(name, label == "latency") for name in rows[0]}
            _write_json({"Description": text} | columns, path.with_suffix(".json"))


def _describe(column: str, latency: bool) -> dict[str, str]:
    """Return a column's entry in a sidecar."""
    text, unit = COLUMNS.get(column, ("A covariate of the subject", ""))
    if latency and unit == MOLAR:
        text, unit = "The time of the peak" if column == "theta" else text, SECONDS
    return {"Description": text} | ({"Units": unit} if unit else {})


def _write_json(content: dict[str, Any], path: Path) -> None:
    path.write_text(json.dumps(content, indent=2) + "\n", "utf-8")
