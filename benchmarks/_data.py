"""The real recordings that benchmarks use, from the folder in MNE_KFA_TEST_DATA."""

import os
from functools import cache
from pathlib import Path

import mne
import numpy as np
from mne.preprocessing import nirs

HANDS = ("finger_tapping", "hand_clenching")
BLOCK = 10.0  # s that each trial of the 50 people lasts


def data_folder():
    if not os.environ.get("MNE_KFA_TEST_DATA"):
        raise SystemExit("Set MNE_KFA_TEST_DATA to the folder of recordings; see CONTRIBUTING.md.")
    return Path(os.environ["MNE_KFA_TEST_DATA"])


def haemoglobin(path, tmin=0.0):
    """Read and convert a recording, keeping the good pairs of up to 45 mm."""
    raw = mne.io.read_raw(path, preload=True).crop(tmin).pick("fnirs", exclude="bads")
    raw.pick(np.flatnonzero(nirs.source_detector_distances(raw.info) <= 0.045))
    return nirs.beer_lambert_law(nirs.optical_density(raw), ppf=6.0)


def real_recordings():
    """Return four tapping runs, and a recording without events from after its artefact."""
    folder = data_folder() / "fnirs"
    runs = [haemoglobin(path) for path in sorted(folder.glob("tapping*_raw.fif"))]
    return [*runs, haemoglobin(folder / "nirsport2_no_events.snirf", tmin=90)]


@cache
def read_people():
    """Return the 50 people's trials, (people, trials, channels, times), and their conditions."""
    with np.load(data_folder() / "fnirs" / "sensorimotor_epochs.npz") as file:
        return file["trials"], file["condition"]


def person_epochs(trials, condition):
    """Return Epochs, which start 25 samples before the onset. The trials' times are not known."""
    sfreq, kinds = 10.173 / 2, ["hbo", "hbr"] * 13
    names = [f"S{k // 2 + 1}_D{k // 2 + 1} {kind}" for k, kind in enumerate(kinds)]
    info = mne.create_info(names, sfreq, kinds)
    events = np.column_stack([1000 * np.arange(1, len(trials) + 1), 0 * condition, condition + 1])
    codes = dict(zip(HANDS, (1, 2), strict=True))
    data = 1e-6 * trials.astype(float)
    epochs = mne.EpochsArray(data, info, events, -25 / sfreq, codes, baseline=(None, 0))
    blocks = mne.Annotations(events[:, 0] / sfreq, BLOCK, np.array(HANDS)[condition])
    return epochs.set_annotations(blocks)
