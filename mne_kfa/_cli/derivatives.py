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
from .._version import __version__
from .analysis import Job
from .columns import describe_columns
from .folder import Outputs, Record, output_folder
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
    root = Outputs(folder, DESCRIPTION, overwrite)
    with output_folder(folder, "--derivatives"):
        # Users add authors and a licence to the description, and those stay.
        if not is_bids(folder) or overwrite or root.is_ours(".json", root.record()):
            with root.writing(Record()) as draft:
                _write_json(description, draft.path(".json"))
        copies = [(job.outputs, stems[job.source.name]) for job in jobs]
        for results, stem in copies + ([(group, Path(GROUP, GROUP))] if group else []):
            _copy_tables(results, Outputs(folder / stem.parent, stem.name, overwrite))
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


def _copy_tables(results: Outputs, target: Outputs) -> None:
    """Copy the cells as text, so that both tables hold the very same numbers."""
    record = results.record()
    with target.writing(Record()) as draft:
        for ending in (ending for ending in TABLES if ending in record.files):
            if not results.is_ours(ending, record):
                warn(f"{shown(results.path(ending))} was edited, so it is not a derivative.")
                continue
            with results.path(ending).open(encoding="utf-8", newline="") as file:
                rows = [[cell or "n/a" for cell in row] for row in csv.reader(file)]
            label, text = TABLES[ending]
            path = draft.path(f"_desc-{label}_stats.tsv")
            with path.open("w", encoding="utf-8", newline="") as file:
                csv.writer(file, delimiter="\t", lineterminator="\n").writerows(rows)
            _write_json(
                {"Description": text} | describe_columns(rows[0], latency=label == "latency"),
                path.with_suffix(".json"),
            )
    target.tidy()


def _write_json(content: dict[str, Any], path: Path) -> None:
    path.write_text(json.dumps(content, indent=2) + "\n", "utf-8")
