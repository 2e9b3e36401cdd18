"""NIRx folders, from NIRStar or Aurora.

MNE reads the light, its saturation and the positions. It fails on versions, remarks and missing
files that have no bearing on those, so it gets a temporary copy with a plain header.
"""

import re
import shutil
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import mne
from mne.io import BaseRaw

from .._recording.checks import listing, warn
from .bids import read_json
from .events import SAME_ONSET, add_events
from .hdf5 import Allowance, as_text
from .matlab import check_sizes

COPIED = ("wl1", "wl2", "probeInfo.mat", "probeInfo.json")
FIELD = re.compile(r"^([\w -]+)=(.*(?:\n[^=\n\[]*$)*)", re.MULTILINE)  # a value may span lines
PLAIN_HEADER = (
    '[GeneralInfo]\nNIRStar="15.3"\nDevice=NIRScout\nTime=\nDate={}\n'
    "[ImagingParameters]\nWavelengths={}\nSamplingRate={}\n[DataStructure]\nS-D-Key={}\n"
)
PLAIN_SUBJECT = "[Subject Demographics]\nName={}\nGender={}\nAge=\n"


def read_nirx(folder: Path) -> BaseRaw:
    """Return the recording, loaded. As in MNE, markers have names like ``1.0``, and last 1 s."""
    files = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    if len(headers := [path for path in files if path.suffix == ".hdr"]) != 1:
        raise ValueError(f"It has {len(headers)} .hdr files, where a NIRx recording has one")
    fields = _read_fields(headers[0])
    for path in files:
        if path.name.endswith((".inf", "description.json")):
            fields = _read_fields(path) | fields
    if not any(folder.glob("*probeInfo.json")):  # which MNE prefers
        for path in (path for path in files if path.name.endswith("probeInfo.mat")):
            try:
                check_sizes(path, Allowance(path))
            except ValueError:
                raise ValueError(f"{path.name} is cut short or damaged") from None
    subject = PLAIN_SUBJECT.format(
        fields.get("name", fields.get("subject", "")), fields.get("gender")
    )
    texts = dict.fromkeys((".set", ".tpl", ".dat", "_config.txt"), "")
    with TemporaryDirectory() as copy:
        for path in files:
            if path.name.endswith(COPIED):
                shutil.copyfile(path, Path(copy, path.name))
        for ending, text in (texts | {".hdr": _plain_header(fields), ".inf": subject}).items():
            Path(copy, f"plain{ending}").write_text(text, "locale", errors="replace")
        raw = mne.io.read_raw_nirx(copy, preload=True, encoding="locale")
    raw.filenames = [folder]
    with suppress(KeyError, ValueError, OverflowError):
        day = raw.info["meas_date"].date()
        raw.info["subject_info"]["birthday"] = day.replace(year=day.year - int(fields["age"]))
    sfreq = raw.info["sfreq"]
    marks = _read_triggers(files, sfreq) or _read_events(headers[0].with_suffix(".evt"), fields)
    onsets, names = [frame / sfreq for frame, _ in marks], [f"{code}.0" for _, code in marks]
    add_events(raw, mne.Annotations(onsets, 1.0, names))
    return raw


def _read_fields(path: Path) -> dict[str, str]:
    """Return each value on one line, by its key in small letters. The first of a key counts."""
    if path.suffix == ".json":
        found = list(read_json(path).items())
    else:
        found = FIELD.findall(as_text(path.read_bytes()).replace("\r", ""))
    return {key.strip().lower(): " ".join(f"{v}".split()).strip('"') for key, v in found[::-1]}


def _plain_header(fields: dict[str, str]) -> str:
    if "channel indices" in fields:  # Aurora counts from 0, and has no other wavelengths
        pairs = re.findall(r"(\d+)-(\d+)", fields["channel indices"])
        key = ",".join(f"{int(s) + 1}-{int(d) + 1}:{k}" for k, (s, d) in enumerate(pairs, 1))
        fields = {"wavelengths": "760 850", "s-d-key": key} | fields
    fields = {"samplingrate": fields.get("sampling rate", "")} | fields
    needed = ("wavelengths", "samplingrate", "s-d-key")
    if absent := listing(name for name in needed if not fields.get(name)):
        raise ValueError(f"Its .hdr file lacks {absent}")
    date = fields.get("date", "")
    date = f'"{date}""{fields["time"]}"' if "time" in fields else date
    return PLAIN_HEADER.format(date, *(fields[name].replace(",", ".") for name in needed))


def _read_triggers(files: list[Path], sfreq: float) -> list[tuple[int, int]]:
    """Return Aurora's frames and codes. Cable and network have a file each, and may overlap."""
    marks: list[tuple[int, int]] = []
    used: list[str] = []
    for path in (path for path in files if path.suffix == ".tri"):
        rows = [line.split(";") for line in as_text(path.read_bytes()).splitlines() if line.strip()]
        try:
            own = [(int(row[1]), int(row[4 if len(row) == 6 else 2])) for row in rows]
        except (ValueError, IndexError):
            raise ValueError(f"{path.name} needs a time, frame and code on each line") from None
        new = [
            (frame, code)
            for frame, code in own
            if not any(code == c and abs(frame - f) <= SAME_ONSET * sfreq for f, c in marks)
        ]
        marks, used = marks + new, used + [path.name] * bool(new)
    if len(used) > 1:
        warn(f"The markers of {listing(used)} were put together.")
    return marks


def _read_events(path: Path, fields: dict[str, str]) -> list[tuple[int, int]]:
    """Return NIRStar's frames and codes: bits in the .evt file, or else the header's own list."""
    if not path.is_file():
        cells = fields.get("events", "").strip("# ").split()
        return list(zip(map(int, cells[2::3]), map(int, cells[1::3]), strict=True))
    rows = [re.findall(r"\d+", line) for line in as_text(path.read_bytes()).splitlines()]
    return [(int(row[0]), int("".join(row[:0:-1]), 2)) for row in rows if row]
