"""Measure, smooth, and learn the noise again, until each trial's response has settled."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Floats, Ints, Mask, as_floats, in_threads, zero_nan
from ..design.basis import Basis
from ..design.curves import Curves
from ..design.regressors import Design
from ..matrices import power, quadratic
from ..noise.likelihood import Evidence, fit_channels
from ..noise.screening import Screening
from ..noise.whitening import to_levels
from ..prior.posterior import Posterior
from .banded import add_trials, solve_trials
from .states import NEW, SLOW, Measured, Smoothed, mean_squares, smooth_trials

CLEAR = 2.0  # posterior SDs at which a response counts as much as the usual shape
ROUNDS = 3
FIRST_SPREAD = 0.5  # of the amplitude, and in seconds: how far trials vary until that is learnt
LARGE = 0.02  # share of the residuals' power from which departures have disturbed the noise's fit
FILTER_LENGTH = 3  # times the autoregression's; the filter of the changes has a tail beyond it
ROW_COST = 2000  # arithmetic operations, roughly, for each row of a channel


class Noise(NamedTuple):
    """What single trials need of the `Evidence`."""

    couplings: Floats
    taps: Floats
    sd: Floats
    screening: Screening

    @classmethod
    def of(cls, evidence: Evidence) -> "Noise":
        """Return copies of those parts."""
        arrays = evidence.couplings.copy(), evidence.taps.copy(), evidence.noise.copy()
        return cls(*arrays, evidence.screening)


@dataclass(frozen=True)
class SingleTrials:
    """Each trial's response. Axis 0 is the channel.

    Attributes
    ----------
    modes : array, shape (n, n_effects, 2, n_curves)
        The weights of h and of -h'.
    departures : array, shape (n, n_trials, 2)
        Multiples of those, which sum to zero in a condition.
    measured, smoothed : Measured, Smoothed
        The amplitudes a, without the part that slopes explain.
    shared : array, shape (n, n_trials)
        The variance of the condition's mean amplitude, an error that all its trials have.
    """

    modes: Floats
    departures: Floats
    measured: Measured
    smoothed: Smoothed
    shared: Floats


def infer_trials(
    posteriors: list[Posterior],
    changes: Floats,
    scalp: Floats,
    design: Design,
    noise: Noise,
    counts: Floats,
    leverage: float,
) -> SingleTrials:
    """Fit the trials to what the mean responses leave of the ``changes``."""
    each = zip(*map(_modes, posteriors, design.bases, design.curves), strict=True)
    modes, size, size_variance = (np.stack(arrays, axis=1) for arrays in each)
    size, size_variance = size[:, design.condition], size_variance[:, design.condition]
    changes = changes - np.hstack([posterior.mean for posterior in posteriors]) @ design.matrix.T
    trials = design.first_row / noise.screening.grid.rate, design.condition, counts
    mean, removed = np.zeros((2, *size.shape, 2))
    variance = ((FIRST_SPREAD * size) ** 2 + noise.sd[:, None] ** 2)[..., None].repeat(2, axis=2)
    for turn in range(ROUNDS):
        residuals = np.where(noise.screening.known, changes - noise.couplings @ scalp.T, 0.0)
        value, error = _measure(residuals, modes, design, noise, mean, variance)
        # The couplings have fitted a share of whatever departures were in their data.
        value, error = (value - leverage * removed) / (1 - leverage), error / (1 - leverage)
        measured = Measured(size + value[..., 0], error[..., 0])
        squares = mean_squares(measured, design.condition)
        # The noise that was fitted first has taken up part of the variation, and would hide it.
        new = NEW if turn else np.array([FIRST_SPREAD])
        smoothed = smooth_trials(measured, squares, *trials, (new, SLOW))
        delays = Measured(value[..., 1], error[..., 1])
        timing = smooth_trials(delays, squares, *trials, (new, np.zeros(1)))
        departures = _centred(np.stack([smoothed.mean, timing.mean], axis=2), design.condition)
        mean = np.stack([smoothed.trend - size, timing.trend], axis=2)
        variance = np.stack([smoothed.spread, timing.spread], axis=2)
        if turn < ROUNDS - 1:
            # Without a draw from the posterior, the noise would lose what the trials took of it.
            draw = np.random.default_rng(turn).choice([-1.0, 1.0], departures.shape[1:])
            drawn = departures + draw * np.sqrt(np.stack([smoothed.variance, timing.variance], 2))
            signal = add_trials(drawn, modes, design)
            large = power(add_trials(departures, modes, design)) > LARGE * power(residuals)
            noise = _refit(noise, large, changes - signal, residuals - signal, scalp, design)
            removed[large] = drawn[large]
    return SingleTrials(modes, departures, measured, smoothed, size_variance)


def _centred(values: Floats, condition: Ints) -> Floats:
    """Subtract each condition's mean from (n_channels, n_trials, 2)."""
    member = np.eye(condition.max() + 1)[condition]
    return values - (member.T @ values / member.sum(axis=0)[:, None])[:, condition]


def _modes(posterior: Posterior, basis: Basis, curves: Curves) -> tuple[Floats, Floats, Floats]:
    """Return the weights of h and -h', and the mean's size along h with its variance.

    h is the channel's own response where that is clear, and else the usual shape.
    """
    table, usual = curves.sampled, basis.usual_shape
    gram = table.T @ table
    size = quadratic(posterior.mean, gram)[:, None]
    error = CLEAR**2 * np.einsum("nij,ij->n", posterior.covariance, gram)[:, None]
    own = np.where(posterior.mean @ gram @ usual < 0, -1, 1)[:, None] * posterior.mean
    own = own * np.sqrt(size) + usual * error / np.sqrt(usual @ gram @ usual)
    own /= np.abs(own @ table.T).max(axis=1, keepdims=True)
    readout = own @ gram / quadratic(own, gram)[:, None]
    variance = np.einsum("ni,nij,nj->n", readout, posterior.covariance, readout)
    return (
        np.stack([own, -own @ basis.slope.T], axis=1),
        np.sum(readout * posterior.mean, axis=1),
        variance,
    )


def _measure(
    residuals: Floats, modes: Floats, design: Design, noise: Noise, mean: Floats, variance: Floats
) -> tuple[Floats, Floats]:
    """Return what the data say of each departure, given the priors of the others; NaN if nothing.

    That is its posterior with its own prior divided back out.
    """
    first, scale = noise.screening, noise.sd[:, None, None]
    tail = (FILTER_LENGTH - 1) * first.order
    taps = to_levels(np.pad(noise.taps, [(0, 0), (0, tail)]), first.grid.rate)
    found, spread = as_floats(mean / scale), as_floats(variance / scale**2)
    each: tuple[Any, ...] = (
        as_floats(residuals / scale[..., 0]),
        first.known,
        taps,
        modes,
        found,
        spread,
    )
    in_threads(
        lambda rows: solve_trials(design, first.weights, *(array[rows] for array in each)),
        len(modes),
        ROW_COST * residuals.size,
    )
    precision = 1 / (spread * scale**2)
    information = precision - 1 / variance
    error = 1 / np.where(information > 1e-6 * precision, information, np.nan)
    return error * (found * scale * precision - mean / variance), error


def _refit(
    noise: Noise, large: Mask, changes: Floats, residuals: Floats, scalp: Floats, design: Design
) -> Noise:
    """Fit some channels' noise and couplings again, to data that are freed of the departures."""
    if not large.any():
        return noise
    rows = np.flatnonzero(large)
    first = noise.screening.revised(rows, zero_nan(residuals[rows]) * noise.screening.known[rows])
    found = Noise.of(fit_channels(changes[rows], scalp, design.matrix, first))
    arrays = [array.copy() for array in noise[:3]]
    for array, new in zip(arrays, found[:3], strict=True):
        array[rows] = new
    return Noise(arrays[0], arrays[1], arrays[2], noise.screening)
