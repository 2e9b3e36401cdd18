import os
from pathlib import Path

import matplotlib
import mne
import pytest
from hypothesis import settings

matplotlib.use("Agg")
mne.set_log_level("WARNING")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=10)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_folder():
    """The folder of real recordings; tests that need it skip without it."""
    folder = os.environ.get("MNE_KFA_TEST_DATA")
    if not folder:
        pytest.skip("MNE_KFA_TEST_DATA is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def tapping(data_folder):
    """A real finger-tapping recording as haemoglobin. Shared: copy it before changing it."""
    raw = mne.io.read_raw_fif(data_folder / "fnirs" / "tapping_sub1_run1_raw.fif", preload=True)
    nirs = mne.preprocessing.nirs
    return nirs.beer_lambert_law(nirs.optical_density(raw), ppf=6.0)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
