"""Hitachi's CSV exports: what their headers say, and which files belong together."""

import re
from collections.abc import Hashable
from itertools import islice
from pathlib import Path

MARK = "Mark"  # the column of event codes
BLOCK_MODES = ("stim", "block")  # values of StimType under which a code marks a start and an end
PROBE = re.compile(r"(.*?)[_ -]?probe(\d+)\.csv", re.IGNORECASE)
HEADER_LINES, LINE_BYTES = 100, 100_000  # both far more than a header has


def check_hitachi(paths: list[Path]) -> None:
    """Refuse what MNE's reader would fail on without giving the cause."""
    for path in paths:
        header = _read_header(path)
        if "Header" not in header:
            raise ValueError(
                "It is not a Hitachi export, the one kind of CSV that holds a recording. Give the "
                "instrument's own file."
            )
        columns = next((cells for key, cells in header.items() if key.startswith("Probe")), [])
        if "CH1" in columns:  # light has the wavelength too, as in CH1(703.7)
            raise ValueError(
                "It is Hitachi's export of haemoglobin times path length. Give the export of the "
                "light itself, which has _MES_ in its name."
            )
    if len({_identity(path) for path in paths}) > 1:
        raise ValueError("The files differ in ID, name or date. Read each one on its own.")


def marks_blocks(path: Path) -> bool:
    """Tell whether each code marks both the start and the end of a block."""
    return "".join(_read_header(path).get("StimType", [])).lower() in BLOCK_MODES


def recording_key(path: Path) -> Hashable:
    """Return what the files of one recording's probes share, and no other file has."""
    match = PROBE.fullmatch(path.name)
    return (path.parent, match[1], _identity(path)) if match and path.is_file() else path


def shared_path(path: Path) -> Path:
    """Return a probe's path without its number, to name the whole recording."""
    match = PROBE.fullmatch(path.name)
    return path.with_name(f"{match[1]}.csv") if match and match[1] else path


def in_probe_order(paths: list[Path]) -> list[Path]:
    """Sort the files, since the order decides the optodes' numbers."""
    return sorted(paths, key=lambda p: int(match[2]) if (match := PROBE.fullmatch(p.name)) else 0)


def find_probes(path: Path) -> list[Path]:
    """Return the files of every probe of this recording; for other formats, the path alone."""
    if not (match := PROBE.fullmatch(path.name)):
        return [path]
    alike = (other for other in path.parent.iterdir() if other.name.startswith(match[1]))
    key = recording_key(path)
    return in_probe_order([other for other in alike if recording_key(other) == key]) or [path]


def _identity(path: Path) -> tuple[str, ...]:
    header = _read_header(path)
    return tuple("".join(header.get(key, [])) for key in ("ID", "Name", "Date"))


def _read_header(path: Path) -> dict[str, list[str]]:
    with path.open(encoding="latin-1") as file:
        lines = islice(iter(lambda: file.readline(LINE_BYTES), ""), HEADER_LINES)
        rows = [[cell.strip() for cell in line.split(",")] for line in lines]
    return {row[0]: row[1:] for row in reversed(rows)}
