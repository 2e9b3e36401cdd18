"""How each trial departs from its condition's mean, in size and in timing."""

import numpy as np

from .._arrays import Floats
from .banded import solve_departures
from .basis import Basis
from .design import Curves, Design
from .evidence import Evidence, fit_channels
from .matrices import apply
from .prior import Posterior
from .screening import QUIETEST, Screening
from .whitening import burg

DELAYS = np.array([0.3, 1.5])  # tried for the s of jitter that go with a doubling of the size
LARGE = 0.015  # share of the noise variance from which departures have disturbed the first fit
REFITS = 2
VARIANCES = np.geomspace(0.05, 5e4, 11)  # tried for the departures, relative to one trial's error


def trial_modes(posterior: Posterior, basis: Basis, curves: Curves) -> Floats:
    """Return the weights, (n_channels, 2, n_curves), of a change in size and of a second's delay.

    The size mode is the channel's own response where that is clear, and else the shared shape.
    """
    own = apply(posterior.covariance, posterior.shape)
    own += posterior.mean * np.sum(posterior.mean * posterior.shape, axis=1, keepdims=True)
    own /= np.abs(own).max(axis=1, keepdims=True)
    own /= np.abs(own @ curves.at(curves.lags()).T).max(axis=1, keepdims=True)
    return np.stack([own, -own @ basis.slope.T], axis=1)


def infer_departures(
    changes: Floats, scalp: Floats, modes: Floats, design: Design, evidence: Evidence
) -> Floats:
    """Return (n_channels, n_trials, 2) multiples of ``modes``, which sum to zero in a condition.

    ``changes`` are without the mean responses, and ``modes`` has shape
    (n_channels, n_conditions, 2, n_curves). The first fit took the departures for noise and scalp,
    so channels in which they are large are fitted again without them.
    """
    departures, rows = np.empty((len(modes), design.condition.size, 2)), np.arange(len(modes))
    for refits_left in range(REFITS, -1, -1):
        first, noise = evidence.screening, evidence.noise[:, None]
        residuals = np.where(first.known, changes[rows] - evidence.couplings @ scalp.T, 0.0)
        found, signal = np.empty((rows.size, *departures.shape[1:])), np.zeros_like(residuals)
        power = solve_departures(
            *(residuals / noise, modes[rows], design.condition),
            *(design.first_row, design.bounds, design.pieces),
            *(_change_filters(first), first.known, first.weights, VARIANCES, DELAYS, found, signal),
        )
        departures[rows], signal = found * noise[..., None], signal * noise
        large = np.flatnonzero(power > LARGE)
        if not (refits_left and large.size):
            break
        rows, first = rows[large], first.revised(large, (residuals - signal)[large])
        evidence = fit_channels(changes[rows] - signal[large], scalp, design.matrix, first)
    for k in range(modes.shape[1]):
        own = design.condition == k
        departures[:, own] -= departures[:, own].mean(axis=1, keepdims=True)
    return departures


def _change_filters(first: Screening) -> Floats:
    """Return filters that whiten the changes themselves. They are short, which keeps the band narrow."""
    each = zip(first.residuals[:, None], first.known[:, None], strict=True)
    return np.array([burg(series, known, first.order, QUIETEST) for series, known in each])
