"""The real recordings that benchmarks use, from the folder in MNE_KFA_TEST_DATA."""

import os
from pathlib import Path

import mne
import numpy as np
from mne.preprocessing import nirs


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
