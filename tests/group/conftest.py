from dataclasses import replace

import numpy as np
import pytest

import mne_kfa as kfa


@pytest.fixture(scope="package")
def template():
    """A fit of ten pairs, and the conditions control, left and right."""
    return kfa.fit_hr(kfa.simulate_recording(n_trials=20, sfreq=2, seed=0)[0], tmax=12)


@pytest.fixture(scope="package")
def alike(template):
    """Return a maker of equally precise fits, with (n_fits, 20, 3) amplitudes in µM."""

    def make(theta):
        state = replace(template._state, options={"shape": "spm"})  # so that theta is kept
        covariance = np.tile(1e-16 * np.eye(3), (20, 1, 1))
        each = (replace(state.channels, theta=1e-6 * x, theta_covariance=covariance) for x in theta)
        return [kfa.HRResults(replace(state, channels=c, info=state.info.copy())) for c in each]

    return make
