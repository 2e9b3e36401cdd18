"""How each trial departs from its condition's mean, in size and in timing."""

import numpy as np

from ..._arrays import Floats, Ints, Mask, compiled, in_threads
from ..design.basis import Basis
from ..design.regressors import Curves, Design
from ..matrices import quadratic
from ..noise.likelihood import fit_channels
from ..noise.screening import QUIETEST, Screening
from ..noise.whitening import burg
from ..prior.posterior import Posterior
from .banded import solve_departures, white_power

CLEAR = 2.0  # posterior SDs at which a response counts as much as the usual shape
DELAYS = np.array([0.3, 2.5])  # tried for the s of jitter that go with a doubling of the size
LARGE = 0.015  # share of the noise variance from which departures have disturbed the first fit
REFITS = 2
ROW_COST = 1000  # arithmetic operations, roughly, for each row of a channel
VARIANCES = np.geomspace(0.05, 5e4, 11)  # tried for the departures, relative to one trial's error


def _trial_modes(posterior: Posterior, basis: Basis, curves: Curves) -> Floats:
    """Return the weights, (n_channels, 2, n_curves), of a change in size and of a second's delay.

    The size mode is the channel's own response where that is clear, and else the usual shape.
    """
    table, usual = curves.sampled, basis.usual_shape
    gram = table.T @ table
    power = quadratic(posterior.mean, gram)[:, None]
    doubt = CLEAR**2 * np.einsum("nij,ij->n", posterior.covariance, gram)[:, None]
    own = np.where(posterior.mean @ gram @ usual < 0, -1, 1)[:, None] * posterior.mean
    own = own * np.sqrt(power) + usual * doubt / np.sqrt(usual @ gram @ usual)
    own /= np.abs(own @ table.T).max(axis=1, keepdims=True)
    return np.stack([own, -own @ basis.slope.T], axis=1)


def infer_trials(
    posteriors: list[Posterior],
    changes: Floats,
    scalp: Floats,
    design: Design,
    couplings: Floats,
    first: Screening,
) -> tuple[Floats, Floats]:
    """Return the modes, and each trial's multiples of them, which sum to zero in a condition.

    Their shapes are (n_channels, n_conditions, 2, n_curves) and (n_channels, n_trials, 2). The
    first fit took the departures for noise and scalp, so channels in which they are large are
    fitted again without them.
    """
    modes = np.stack(list(map(_trial_modes, posteriors, design.bases, design.curves)), axis=1)
    changes = changes - np.hstack([posterior.mean for posterior in posteriors]) @ design.matrix.T
    departures = np.empty((len(modes), design.condition.size, 2))
    rows = np.arange(len(modes))
    for refits_left in range(REFITS, -1, -1):
        residuals = np.where(first.known, changes[rows] - couplings @ scalp.T, 0.0)
        found, signal, power = _solve(residuals, modes[rows], design, first)
        departures[rows] = found
        large = np.flatnonzero(power > LARGE)
        if not (refits_left and large.size):
            break
        rows, first = rows[large], first.revised(large, (residuals - signal)[large])
        evidence = fit_channels(changes[rows] - signal[large], scalp, design.matrix, first)
        couplings = evidence.couplings
    for k in range(design.condition.max() + 1):
        own = design.condition == k
        departures[:, own] -= departures[:, own].mean(axis=1, keepdims=True)
    return modes, departures


def _solve(
    residuals: Floats, modes: Floats, design: Design, first: Screening
) -> tuple[Floats, Floats, Floats]:
    """Return the departures, the changes that they cause, and those changes' share of the noise."""
    trials = (
        design.condition,
        np.argsort(design.first_row),
        design.first_row,
        design.bounds,
        design.pieces,
    )
    departures = np.empty((len(modes), design.condition.size, 2))
    signal, power = np.zeros(residuals.shape), np.empty(len(modes))
    shared = (first.order + 1) // 2, first.weights, *trials
    given = residuals / first.scale, first.residuals, first.known, modes
    each = *map(np.ascontiguousarray, given), departures, signal, power
    in_threads(
        lambda rows: _solve_each(*shared, *(a[rows] for a in each)),
        len(modes),
        ROW_COST * signal.size,
    )
    return departures * first.scale[..., None], signal * first.scale, power


@compiled
def _solve_each(
    order: int,
    weights: Floats,
    condition: Ints,
    by_time: Ints,
    first_row: Ints,
    bounds: Ints,
    pieces: Floats,
    residuals: Floats,
    noise: Floats,
    known: Mask,
    modes: Floats,
    departures: Floats,
    signal: Floats,
    power: Floats,
) -> None:
    for i in range(len(modes)):
        # A short filter on the changes themselves keeps the band narrow; nothing is tested here.
        taps = burg(noise[i : i + 1], known[i : i + 1], order, QUIETEST)
        gain = 1 / np.sqrt(white_power(noise[i], taps, weights, known[i]) + QUIETEST)
        for j in range(taps.size):
            taps[j] *= gain
        solve_departures(
            residuals[i], known[i], taps, weights, modes[i], condition, by_time, first_row,
            bounds, pieces, VARIANCES, DELAYS, departures[i], signal[i],
        )  # fmt: skip
        power[i] = white_power(signal[i], taps, weights, known[i])
