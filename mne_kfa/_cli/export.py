"""Tables, reports and cleaned recordings, as files for other programs."""

import re
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import mne
import numpy as np
import pandas as pd
from mne.io import BaseRaw

from .._reading.measurement import STAND_INS
from .._recording.channels import HAEMOGLOBIN, pair_of
from .._recording.checks import listing, warn
from .._recording.timeline import bad_spans, is_marker
from .._report.page import Page
from .._results.files import atomic_write
from .folder import FIGURES, REPORT, Outputs

FORMULA = re.compile(r"(?![+-]\d+(\.\d+)?\Z)(\s*[=+@-]|[\t\r])")  # but not a plain number
NO_DATE = datetime(2000, 1, 1, tzinfo=UTC)  # what MNE's anonymisation gives
FURTHEST = 5.0  # m from the origin; landmarks further off are in the wrong unit
# MNE's reader divides landmarks by a file's length unit, where it should multiply: cm, then mm.
LANDMARK_FAULTS = (1.0, 1e-2**2, 1e-3**2)
TEXT = h5py.string_dtype()


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write CSV in which no text is a spreadsheet's formula."""
    table = table.rename(columns=_as_text)
    for column in table.select_dtypes(exclude=["number", "bool"]):
        table[column] = table[column].map(_as_text)
    table.to_csv(path, index=False)


def write_report(page: Page, draft: Outputs, suffix: str) -> None:
    """Write a report, and in a folder beside it each figure with its numbers."""
    folder = draft.path(FIGURES)
    folder.mkdir()
    for name, figure in page.figures.items():
        (folder / f"{name}.{suffix}").write_bytes(figure.svg if suffix == "svg" else figure.pdf())
        write_table(figure.numbers, folder / f"{name}.csv")
    draft.path(REPORT).write_text(page.html(folder.name, suffix), "utf-8", errors="replace")


def write_recording(raw: BaseRaw, path: Path) -> None:
    """Write FIF or SNIRF, by the path's suffix."""
    if path.suffix != ".fif":
        with atomic_write(path, overwrite=True) as content:
            return _write_snirf(raw, content)
    if any(ord(one) > 0xFF for one in "".join(raw.annotations.description)):
        # FIF holds Latin-1. MNE writes the rest as &#24038;, but reads back only six digits.
        names = raw.annotations.description
        spelt = {
            n: re.sub("[&\u0100-\U0010ffff]", lambda c: f"&#{ord(c[0]):06};", n) for n in names
        }
        raw = raw.copy()
        raw.annotations.rename(spelt)
    raw.save(path, fmt="double")


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) else cell


def _write_snirf(raw: BaseRaw, content: BinaryIO) -> None:
    """Write MNE-NIRS's file with its faults put right, the ``misc`` channels and the events."""
    from mne_nirs.io import write_raw_snirf

    picks = mne.pick_types(raw.info, fnirs=True, exclude=[])
    aux = mne.pick_types(raw.info, misc=True, exclude=[])
    lost = [f"the channel {name}" for name in np.delete(raw.ch_names, np.append(picks, aux))]
    lost += ["which channels are bad"] if raw.info["bads"] else []
    if lost:
        warn(f"The SNIRF file omits {listing(lost, 8)}. --cleaned fif keeps everything.")
    data = _without_own_spans(raw)
    info = mne.pick_info(raw.info, picks)
    copy = mne.io.RawArray(data[picks], mne.Info(info, dig=info["dig"] or None))  # [] would fail
    types = copy.get_channel_types()
    for channel, kind in zip(copy.info["chs"], types, strict=True):
        if np.isnan(channel["loc"][9]):  # the writer needs a wavelength
            channel["loc"][9] = STAND_INS.get(kind, 2)
    if copy.info["meas_date"] is None:
        copy.set_meas_date(NO_DATE)
        warn(f"SNIRF needs a date and the recording has none, so it says {NO_DATE:%Y-%m-%d}.")
    copy.info["subject_info"] = copy.info["subject_info"] or {"his_id": "unknown"}
    write_raw_snirf(copy, content)
    with h5py.File(content, "r+") as file:
        root = file["nirs"]
        _restore_optode_numbers(root["probe"], root["data1"])
        _correct_landmarks(root["probe"])
        for k, kind in enumerate(types, 1):
            if kind in HAEMOGLOBIN:
                root[f"data1/measurementList{k}/dataUnit"] = "mol/L"
        for k, i in enumerate(aux, 1):
            signal = {"name": raw.ch_names[i], "time": raw.times}
            root.create_group(f"aux{k}").update(signal, dataTimeSeries=data[i, :, None])
        _add_stimuli(root, raw)


def _without_own_spans(raw: BaseRaw) -> np.ndarray:
    """Return the data with NaN under the spans of single channels, which SNIRF cannot name."""
    data, blanked = raw.get_data(), set()
    for span, names in bad_spans(raw):
        data[np.isin(raw.ch_names, names), span] = np.nan
        blanked |= set(map(pair_of, names))
    if blanked:
        warn(
            f"In the SNIRF file, the bad spans of single pairs are NaN: "
            f"{listing(sorted(blanked), 8)}. --cleaned fif keeps their values."
        )
    return data


def _add_stimuli(root: h5py.Group, raw: BaseRaw) -> None:
    """Write each annotation with amplitude 1, and the extras that are numbers."""
    marks = raw.annotations
    is_span = ~is_marker(marks.description) & np.array(list(map(len, marks.ch_names)), bool)
    marks = marks[~is_span]
    for k, name in enumerate(np.unique(marks.description.tolist()).tolist(), 1):
        own = marks[marks.description == name]
        table = pd.DataFrame(list(map(dict, own.extras))).select_dtypes("number")
        rows = [own.onset - raw.first_time, own.duration, np.ones(len(own)), table.to_numpy(float)]
        stim = root.create_group(f"stim{k}")
        stim.update(name=name, data=np.column_stack(rows))
        stim["dataLabels"] = np.array(["Onset", "Duration", "Amplitude", *table], dtype=TEXT)


def _correct_landmarks(probe: h5py.Group) -> None:
    if "landmarkPos3D" in probe:
        places = probe["landmarkPos3D"][()]
        sizes = np.linalg.norm(places, axis=1)
        usual = np.median(sizes[sizes > 0]) if (sizes > 0).any() else 0.0
        factor = next((one for one in LANDMARK_FAULTS if usual * one < FURTHEST), 1.0)
        probe["landmarkPos3D"][...] = places * factor


def _restore_optode_numbers(probe: h5py.Group, data: h5py.Group) -> None:
    """Undo the writer's renumbering, which would rename S6_D2 wherever S5 is not in use."""
    for kind in ("source", "detector"):
        labels, places = probe[f"{kind}Labels"][:], probe[f"{kind}Pos3D"][:]
        numbers = np.array([int(label[1:]) for label in labels])
        if numbers.min() < 1:  # SNIRF counts from 1
            warn(f"The SNIRF file numbers the {kind}s anew, from 1.")
            continue
        padded = np.full((numbers.max(), 3), np.nan)
        padded[numbers - 1] = places
        del probe[f"{kind}Labels"], probe[f"{kind}Pos3D"]
        probe[f"{kind}Labels"] = [f"{kind[0].upper()}{n + 1}" for n in range(len(padded))]
        probe[f"{kind}Pos3D"] = padded
        for name in data:
            if name.startswith("measurementList"):
                index = data[name][f"{kind}Index"]
                index[()] = numbers[index[()] - 1]
