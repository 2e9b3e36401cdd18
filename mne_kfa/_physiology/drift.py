"""Couplings that drift, as when an optode settles.

A coupling that is a random walk over the recording is a sum of cosines, whose independent weights
have SDs that fall as 1 / k (its Karhunen-Loeve expansion). So a drifting coupling to z is a set of
constant couplings to z(t) cos(pi k t / T) / k, and the smoother keeps its closed form.
"""

import numpy as np

from .._arrays import Floats

N_COSINES = 4  # so a coupling can turn round about three times


def drift_regressors(signals: Floats) -> Floats:
    """Return (n_rows, n_signals * N_COSINES) of changes, from (n_signals, n_rows)."""
    n_rows, k = signals.shape[1], np.arange(1, N_COSINES + 1)
    cosines = np.sqrt(2) * np.cos(np.pi * np.outer((np.arange(n_rows) + 0.5) / n_rows, k)) / k
    return (signals.T[:, :, None] * cosines[:, None]).reshape(n_rows, -1)
