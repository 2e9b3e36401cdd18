"""The command's options. Only the standard library is imported, so that ``--help`` is quick."""

import argparse
import codecs
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from .._version import __version__

DEFAULT_FOLDER = "mne-kfa-results"
DEFAULT_PPF = 6.0  # as in MNE


@dataclass(frozen=True)
class Analysis:
    """The options that decide a fit's numbers, named as on the command line."""

    ppf: list[float] | None
    distance: float | None
    scale_positions: float | None
    tmin: float
    tmax: float | None
    conditions: list[str] | None
    stim: str | None
    short: list[str] | None
    aux: list[str] | None
    blocks: dict[str, tuple[str, str]] | None
    rename: dict[str, str] | None
    duration: dict[str | None, float] | None
    bads: list[str] | None
    min_sci: float | None
    max_distance: float | None

    @classmethod
    def from_arguments(cls, arguments: argparse.Namespace) -> "Analysis":
        """Take them from the parsed command line."""
        return cls(**{field.name: getattr(arguments, field.name) for field in fields(cls)})


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of ``demo`` and ``run``."""
    parser = argparse.ArgumentParser(
        prog="mne-kfa", description="Kalman-filter analysis of fNIRS recordings."
    )
    parser.add_argument("--version", action="version", version=f"mne-kfa {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    text = "simulate a recording, analyse it, and compare the error with plain averaging's"
    demo = commands.add_parser("demo", help=text, description=text, allow_abbrev=False)
    demo.add_argument("--seed", type=_seed, default=0, help="of the simulation (default: 0)")
    _add_output(demo)
    text = "write a report, tables and a fit for each recording, and group results for several"
    run = commands.add_parser("run", help=text, description=text, allow_abbrev=False)
    run.add_argument(
        "inputs", nargs="+", type=_path, metavar="PATH", help="recordings, or one BIDS folder"
    )
    output = _add_output(run)
    output.add_argument(
        "--cleaned", choices=("fif", "snirf"), help="also write the recording without physiology"
    )
    output.add_argument(
        "--no-reports", action="store_true", help="skip each recording's report, the slowest part"
    )
    for add_options in (_add_conversion, _add_markers, _add_quality, _add_model, _add_study):
        add_options(run)
    return parser


def _add_output(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("output")
    add = group.add_argument
    add("--out", type=_path, default=DEFAULT_FOLDER, metavar="FOLDER", help="default: %(default)s")
    add("--overwrite", action="store_true", help="replace files that you made or changed, too")
    add("--debug", action="store_true", help="print the traceback of an error")
    return group


def _add_conversion(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("conversion to haemoglobin").add_argument
    add(
        "--ppf",
        type=lambda text: [_positive(part) for part in text.split(",")],
        help=f"partial pathlength factor, or one a wavelength: 6.2,5.1 (default: {DEFAULT_PPF:g})",
    )
    add("--distance", type=_positive, metavar="MM", help="separation of pairs without positions")
    add(
        "--scale-positions",
        type=_positive,
        metavar="FACTOR",
        help="multiply positions that are in the wrong length unit",
    )


def _add_markers(parser: argparse.ArgumentParser) -> None:
    text = "Each may be repeated. Blocks are made first, then names, then durations."
    add = parser.add_argument_group("markers", text).add_argument
    add(
        "--blocks",
        action=_Settings,
        type=_settings(r"([^=]+)=([^=:]+):([^=:]+)", "walking=3:4", lambda *ends: ends),
        metavar="NAME=START:STOP",
        help="a trial from each marker START to the next STOP",
    )
    add(
        "--rename",
        action=_Settings,
        type=_settings(r"(.+)=([^=]+)", "1=left", str),
        metavar="OLD=NEW",
        help="a new name for a marker",
    )
    add(
        "--duration",
        action=_Settings,
        type=_settings(r"(?:(.+)=)?([^=]+)", "20 or left=20", _seconds),
        metavar="[NAME=]S",
        help="how long every trial lasts, or those of one condition",
    )


def _add_quality(parser: argparse.ArgumentParser) -> None:
    text = "Poor pairs are always reported. These options mark pairs bad."
    add = parser.add_argument_group("quality", text).add_argument
    add(
        "--bads",
        action="extend",
        type=split_names,
        metavar="NAMES",
        help="these pairs; 'poor' stands for all with a poor signal",
    )
    add("--min-sci", type=_index, metavar="SCI", help="those with a lower scalp coupling index")
    add("--max-distance", type=_positive, metavar="MM", help="those that are further apart")


def _add_model(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("model", "NAMES are separated by commas.")
    add = group.add_argument
    add("--tmin", type=float, default=0.0, metavar="S", help="start of the responses (default: 0)")
    add("--tmax", type=float, metavar="S", help="their end (default: 20 s after the trial ends)")
    source = group.add_mutually_exclusive_group()
    source.add_argument(
        "--events",
        type=_path,
        metavar="TABLE",
        help="onset, duration and condition, in place of the recording's own events; "
        "{name} in the path stands for each recording's name",
    )
    source.add_argument("--stim", metavar="CHANNEL", help="take the events from this channel")
    add("--conditions", action="append", metavar="NAMES", help="those to fit (default: all)")
    add(
        "--short",
        action="extend",
        type=split_names,
        metavar="NAMES",
        help="the short pairs (default: those under 15 mm); 'none' if there are none; 'common' "
        "to let the long channels' mean stand in",
    )
    add("--aux", action="extend", type=split_names, metavar="NAMES", help="more regressors")
    add("--encoding", type=_encoding, help="of tables that are not Unicode, such as cp1250")


def _add_study(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("studies")
    add = group.add_argument
    add("--task", help="the task to take from a BIDS folder")
    add("--session", help="the session to take from a BIDS folder (default: all)")
    add("--acquisition", help="the acquisition (acq-) to take from a BIDS folder (default: all)")
    add(
        "--subjects",
        type=split_names,
        metavar="NAMES",
        help="each file's subject, in order (default: the file's name, up to any sub-LABEL)",
    )
    add("--covariates", type=_path, metavar="TABLE", help="a row for each subject")
    add("--formula", help="the group model, such as 'group + age'")
    where = group.add_mutually_exclusive_group()
    where.add_argument(
        "--n-jobs", type=_jobs, default=1, metavar="N", help="processes; -1 for one a core"
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")


def split_names(text: str) -> list[str]:
    """Return the names in a list separated by commas."""
    return [name.strip() for name in text.split(",")]


def spell_option(name: str, value: Any) -> str:
    """Return a field of `Analysis` as it would be typed."""

    def joined(part: Any, mark: str) -> str:
        return mark.join(map(str, part)) if isinstance(part, list | tuple) else str(part)

    flag = f"--{name.replace('_', '-')}"
    if not isinstance(value, dict):
        return f"{flag} {joined(value, ',')}"
    prefixes = ("" if key is None else f"{key}=" for key in value)
    settings = zip(prefixes, value.values(), strict=True)
    return " ".join(f"{flag} {prefix}{joined(part, ':')}" for prefix, part in settings)


class _Settings(argparse.Action):
    """Gathers ``NAME=VALUE`` from every use of an option into one dict."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        settings = getattr(namespace, self.dest) or {}
        for name, value in values:
            if settings.setdefault(name, value) != value:
                raise argparse.ArgumentError(self, f"gives {name or 'all trials'} two values")
        setattr(namespace, self.dest, settings)


def _settings(pattern: str, example: str, convert: Callable[..., Any]) -> Callable[[str], list]:
    """Return a parser of names and values. Commas separate them if each part then has a name."""

    def parse(text: str) -> list[tuple[str | None, Any]]:
        parts = split_names(text)
        found = []
        for part in parts if all("=" in part for part in parts) else [text]:
            if not (match := re.fullmatch(pattern, part)):
                raise argparse.ArgumentTypeError(f"must be like {example}, not {text!r}")
            name, *values = (group and group.strip() for group in match.groups())
            found.append((name, convert(*values)))
        return found

    return parse


def _checked(
    convert: Callable[[str], float], holds: Callable[[float], bool], wanted: str
) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            if holds(value := convert(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")

    return parse


_positive = _checked(float, lambda value: 0 < value < math.inf, "a number above 0")
_seconds = _checked(float, lambda value: 0 <= value < math.inf, "seconds, from 0 up")
_index = _checked(float, lambda value: -1 <= value <= 1, "a number from -1 to 1")
_seed = _checked(int, lambda value: value >= 0, "a whole number from 0 up")
_jobs = _checked(int, lambda value: value > 0 or value == -1, "a whole number above 0, or -1")


def _path(text: str) -> Path:
    """Return an absolute path, which means the same to workers in other folders."""
    return Path(text).expanduser().absolute()


def _encoding(text: str) -> str:
    try:
        return codecs.lookup(text).name
    except LookupError:
        raise argparse.ArgumentTypeError(f"{text!r} is unknown; try cp1250 or cp932") from None
