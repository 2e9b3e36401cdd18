import numpy as np
import pytest

import mne_kfa as kfa


@pytest.fixture(scope="package")
def recording():
    return kfa.simulate_recording(n_trials=20, sfreq=2, seed=0)[0]


@pytest.fixture(scope="package")
def fit(recording):
    return kfa.fit_hr(recording, tmin=-1)


@pytest.fixture(scope="package")
def damaged_fit(recording):
    """S1_D1 hbo is dead, and S2_D1 is marked bad."""
    raw = recording.copy().apply_function(lambda x: np.nan * x, ["S1_D1 hbo"])
    raw.info["bads"] = ["S2_D1 hbo", "S2_D1 hbr"]
    with pytest.warns(RuntimeWarning, match="S1_D1"):
        return kfa.fit_hr(raw)
