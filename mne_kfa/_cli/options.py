"""The command's options. Only the standard library is imported, so that ``--help`` is quick."""

import argparse
from collections.abc import Iterable, Mapping
from typing import Any

from .._version import __version__
from . import values
from .values import Once, Settings, split_names

DEFAULT_FOLDER = "mne-kfa-results"
DEFAULT_PPF = 6.0  # as in MNE
EACH_NAME = "{name}"  # in the path of --events
LEVELS = EACH_ALONE, COMBINING = ("participant", "group")  # of a BIDS App
ENTITIES = {"session": "ses", "task": "task", "acquisition": "acq", "run": "run"}  # in BIDS names

Option = dict[str, Any]  # the arguments of argparse's add_argument


def _one(metavar: str | None, text: str, parse: Any = str, **more: Any) -> Option:
    return {"metavar": metavar, "help": text, "type": parse, **more}


def _names(text: str, parse: Any = split_names) -> Option:
    return _one("NAMES", text, parse, action="extend")


def _each(metavar: str, text: str) -> Option:
    return _one(metavar, text, action="append")


def _flag(text: str) -> Option:
    return {"help": text, "action": "store_true", "default": None}


OUTPUT = {
    "out": _one("FOLDER", f"default: {DEFAULT_FOLDER}", values.path),
    "overwrite": _flag("replace files that you made or changed, too"),
    "debug": _flag("print the traceback of an error"),
}
EXPORTS = {
    "cleaned": _one(None, "also write the recording without physiology", choices=("fif", "snirf")),
    "no_reports": _flag("skip each recording's report and figures"),
    "figures": _one(None, "the format of figures' files (default: svg)", choices=("svg", "pdf")),
    "derivatives": _one("FOLDER", "also write the tables there as BIDS derivatives", values.path),
}
CONVERSION = {
    "ppf": _one(
        None,
        f"partial pathlength factor, or one a wavelength: 6.2,5.1 (default: {DEFAULT_PPF:g})",
        values.factors,
    ),
    "distance": _one("MM", "separation of pairs without positions", values.positive),
    "scale_positions": _one(
        "FACTOR", "multiply positions that are in the wrong length unit", values.positive
    ),
}
MARKERS = {
    "blocks": _one(
        "NAME=START:STOP",
        "a trial from each marker START to the next STOP",
        values.settings(r"([^=]+)=([^=:]+):([^=:]+)", "walking=3:4", lambda *ends: ends),
        action=Settings,
    ),
    "rename": _one(
        "OLD=NEW",
        "a new name for a marker",
        values.settings(r"(.+)=([^=]+)", "1=left", str),
        action=Settings,
    ),
    "duration": _one(
        "[NAME=]S",
        "how long every trial lasts, or those of one condition",
        values.settings(r"(?:(.+)=)?([^=]+)", "20 or left=20", values.seconds),
        action=Settings,
    ),
}
QUALITY = {
    "bads": _names("these pairs; 'poor' stands for all with a poor signal, and can cost findings"),
    "min_sci": _one("SCI", "those with a lower scalp coupling index", values.index),
    "max_separation": _one("MM", "those that are further apart", values.positive),
}
FIT = {
    "tmin": _one("S", "start of the responses (default: 0)", float),
    "tmax": _one("S", "their end (default: 20 s after the trial ends)", float),
    "events": _one(
        "TABLE",
        "onset, duration and condition, in place of the recording's own events; "
        "{name} in the path stands for each recording's name",
        values.path,
    ),
    "stim": _one("CHANNEL", "take the events from this channel"),
    "conditions": _each("NAMES", "those to report (default: all)"),
    "keep": _one("RULE", "the trials to keep, by the events' columns, such as 'look >= 4'"),
    "no_reject": _flag("keep the trials whose stimulus lies under a bad span"),
    "person": _one(None, "the SubjectID or number to read from a SNIRF file that holds several"),
    "short": _names(
        "the short pairs (default: those under 15 mm); 'none' if there are none; 'common' to let "
        "the long channels' mean stand in"
    ),
    "aux": _names("more regressors"),
    "no_pulse": _flag("leave the heart's rate and strength out of the regressors"),
    "encoding": _one(None, "of tables that are not Unicode, such as cp1250", values.encoding),
}
RESPONSE = {
    "shape": _one(
        None,
        "what amplitudes are measured along: the seconds to the canonical response's peak "
        "(default: 5.3), spm, glover, or own for each channel's",
        values.shape,
    ),
    "modulators": _names("columns of the events, or 'time', on which responses have a slope"),
    "continuous": _names("channels that drive a response, such as a story's loudness"),
}
TESTS = {
    "contrast": _each("TEXT", "such as 'left - right'; may be repeated"),
    "f_test": _each("TEXT", "contrasts to test at once, such as 'b - a; c - a'; may be repeated"),
    "cluster_test": _each("TEXT", "a contrast whose group waveform to test; may be repeated"),
    "regions": _one("TABLE", "with the columns region and pair", values.path, action=Once),
    "region_weights": _one(
        None, "how a region averages its channels (default: equal)", choices=("equal", "precision")
    ),
    "between": _each("TEXT", "a contrast between regions; may be repeated"),
    "window": _one(
        "START,STOP", "test the mean over these seconds, not the peak", values.window, action=Once
    ),
    "chroma": _names(
        "among hbo, hbr, hbt and, for F tests, joint (default: hbo,hbr)",
        values.among("hbo", "hbr", "hbt", "joint"),
    ),
    "measure": _one(
        None,
        "latency adds a group's tests of the time to the peak",
        choices=("amplitude", "latency"),
    ),
    "correction": _one(None, "add p_corrected", choices=("fdr", "bonferroni", "permutation")),
    "n_permutations": _one("N", "default: 5000", int),
    "seed": _one(None, "of the permutations (default: 0)", values.count),
}
STUDY = {
    "task": _one(None, "the task to take from a BIDS folder"),
    "session": _one(None, "the session to take from a BIDS folder (default: all)"),
    "acquisition": _one(None, "the acquisition (acq-) to take from a BIDS folder (default: all)"),
    "subjects": _one(
        "NAMES",
        "each recording's subject, in order; 'folders' if each folder is one person's; 'names' "
        "if only the files' names count (default: from both)",
        split_names,
    ),
    "participant_label": _one("LABEL", "only these subjects", action="extend", nargs="+"),
    "exclude": _names("subjects or recordings to leave out; 'poor' for those with that verdict"),
    "within": _names(
        f"what to compare within subjects, among {', '.join(ENTITIES)}: left becomes left/pre",
        values.among(*ENTITIES),
    ),
    "covariates": _one("TABLE", "a row for each subject", values.path),
    "formula": _one(None, "the group model, such as 'group + age'"),
    "min_trials": _one("N", "of a condition, for a subject to count in the group", values.count),
}
WORKERS = {
    "n_jobs": _one("N", "processes; -1 for one a core", values.jobs),
    "scheduler": _one("ADDRESS", "run on this Dask cluster"),
}
SECTIONS = {
    ("output", None): OUTPUT | EXPORTS,
    ("conversion to haemoglobin", None): CONVERSION,
    (
        "markers",
        "Each may be repeated. Blocks are made first, then names, then durations.",
    ): MARKERS,
    ("quality", "Poor pairs are reported, and best kept. These options mark pairs bad."): QUALITY,
    ("fit", "NAMES are separated by commas."): FIT | RESPONSE,
    ("tests", "Changing these fits nothing again."): TESTS,
    ("studies", None): STUDY | WORKERS,
}
OPTIONS = {name: option for section in SECTIONS.values() for name, option in section.items()}
DEFAULTS = {"tmin": 0.0, "figures": "svg", "n_permutations": 5000, "seed": 0, "n_jobs": 1}
RIVALS = ({"events", "stim"}, {"n_jobs", "scheduler"})  # of each, only one may be given


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of ``demo`` and ``run``. An option of ``run`` is None unless given."""
    parser = argparse.ArgumentParser(
        prog="mne-kfa",
        description="Kalman-filter analysis of fNIRS recordings.",
        epilog="As a BIDS App: mne-kfa BIDS_DIR OUT_DIR participant|group, with run's options.",
    )
    parser.add_argument("--version", action="version", version=f"mne-kfa {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    text = "simulate a recording, analyse it, and compare the error with plain averaging's"
    demo = commands.add_parser("demo", help=text, description=text, allow_abbrev=False)
    demo.add_argument("--seed", type=values.count, default=0, help="of the simulation (default: 0)")
    add_options(demo.add_argument_group("output"), OUTPUT)
    demo.set_defaults(out=DEFAULT_FOLDER)
    text = "write a report, tables and a fit for each recording, and group results for several"
    run = commands.add_parser("run", help=text, description=text, allow_abbrev=False)
    text = "recordings, folders of them, or one BIDS folder"
    run.add_argument("inputs", nargs="*", type=values.path, metavar="PATH", help=text)
    text = "a study file, which holds the paths and any options; those typed here come first"
    run.add_argument("--config", **_one("TOML", text, values.path, action=Once))
    run.add_argument("--level", choices=LEVELS, help=argparse.SUPPRESS)  # see `as_run`
    for heading, section in SECTIONS.items():
        add_options(run.add_argument_group(*heading), section)
    return parser


def as_run(words: list[str]) -> list[str]:
    """Spell a BIDS App's ``bids_dir out_dir level`` as ``run``, and leave other words alone."""
    levels = (k for k, word in enumerate(words) if word in LEVELS and k > 1)
    at = next((k for k in levels if not words[k - 1].startswith("-")), None)  # not --formula group
    if at is None or words[0] in ("demo", "run"):
        return words
    (bids, out, level), rest = words[at - 2 : at + 1], words[: at - 2] + words[at + 1 :]
    rest = [word.replace("--participant_label", "--participant-label") for word in rest]
    return ["run", bids, f"--out={out}", f"--derivatives={out}", f"--level={level}", *rest]


def add_options(group: Any, options: Mapping[str, Option]) -> None:
    """Add the options to a parser, or to a group of one."""
    places = dict.fromkeys(options, group)
    for rivals in RIVALS:
        if rivals <= options.keys():
            places |= dict.fromkeys(rivals, group.add_mutually_exclusive_group())
    for name, option in options.items():
        places[name].add_argument(flag_of(name), **option)


def flag_of(name: str) -> str:
    """Return ``--min-sci`` for ``min_sci``."""
    return f"--{name.replace('_', '-')}"


def spell_options(options: Mapping[str, Any], names: Iterable[str]) -> str:
    """Return those that differ from their defaults, as they would be typed."""
    words: list[str] = []
    for name in names:
        if (value := options.get(name)) in (None, DEFAULTS.get(name)):
            continue
        if isinstance(value, list):
            value = ",".join(map(str, value))
        texts = values.spell_settings(value) if isinstance(value, dict) else [value]
        spelt = (f"{flag_of(name)} {getattr(text, 'name', text)}" for text in texts)
        words += [flag_of(name)] if value is True else spelt
    return " ".join(words)
