"""Tables and cleaned recordings, as files for other programs."""

import re
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import h5py
import mne
import numpy as np
import pandas as pd
from mne.io import BaseRaw

from .._recording.checks import listing, warn

FORMULA = re.compile(r"(?![+-]\d+(\.\d+)?\Z)(\s*[=+@-]|[\t\r])")  # but not a plain number
NO_DATE = datetime(2000, 1, 1, tzinfo=UTC)  # what MNE's anonymisation gives


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write CSV in which no text is a spreadsheet's formula."""
    table = table.rename(columns=_as_text)
    for column in table.select_dtypes(exclude=["number", "bool"]):
        table[column] = table[column].map(_as_text)
    table.to_csv(path, index=False)


def write_recording(raw: BaseRaw, path: Path) -> None:
    """Write FIF or SNIRF, by the path's suffix."""
    if path.suffix == ".fif":
        raw.save(path, fmt="double")
        return
    from mne_nirs.io import write_raw_snirf

    picks = mne.pick_types(raw.info, fnirs=True, exclude=[])
    lost = [f"the channel {name}" for name in np.delete(raw.ch_names, picks)]
    lost += ["which channels are bad"] if raw.info["bads"] else []
    if lost:
        warn(f"The SNIRF file omits {listing(lost, 8)}. --cleaned fif keeps everything.")
    # The writer takes onsets as they are, so the copy's clock has to start at zero.
    copy = mne.io.RawArray(raw.get_data(picks), mne.pick_info(raw.info, picks))
    for channel, kind in zip(copy.info["chs"], copy.get_channel_types(), strict=True):
        if np.isnan(channel["loc"][9]):  # the writer needs a wavelength; these are MNE's stand-ins
            channel["loc"][9] = 1 if kind == "hbo" else 2
    marks = raw.annotations
    copy.annotations.append(marks.onset - raw.first_time, marks.duration, marks.description)
    if copy.info["meas_date"] is None:
        copy.set_meas_date(NO_DATE)
        warn(f"SNIRF needs a date and the recording has none, so it says {NO_DATE:%Y-%m-%d}.")
    copy.info["subject_info"] = copy.info["subject_info"] or {"his_id": "unknown"}
    write_raw_snirf(copy, path)
    _restore_optode_numbers(path)


def _restore_optode_numbers(path: Path) -> None:
    """Undo the writer's renumbering, which would rename S6_D2 wherever S5 is not in use."""
    with h5py.File(path, "r+") as file:
        probe, data = file["nirs/probe"], file["nirs/data1"]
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


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) else cell
