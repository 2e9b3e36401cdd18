"""A first, quick fit that all channels share. It finds motion and sets up the exact one."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from statistics import median
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..._arrays import Floats, Ints, Mask, count_true
from ..._recording.grid import Grid
from ..._recording.sizes import typical_size
from ..matrices import invert, power, quadratic
from ..pairs import Pairs
from .outliers import reject_motion
from .whitening import burg, filter_rows, to_levels

CROWDED = 0.06  # response weights for each known change, from which a design counts as crowded
NOISE_MEMORY = 8.0  # s that the autoregression spans; longer gave more false positives
LOUDNESS_SMOOTHING = 2.0  # s, the SD of the window over which the noise level is followed
STEADY_CHANNELS = 8.0  # pseudo-channels of steady noise, so that a few cannot weight themselves
QUIETEST = 3e-4  # the least noise assumed in any band, as a share of a channel's variance
FIRST_RIDGE = 5.0  # the couplings' prior precision before it is learnt, in units of the noise's
FLAT = 1e-6  # the responses' prior precision here, only so that every system can be solved


@dataclass(frozen=True)
class Screening:
    """What the quick fit found.

    Attributes
    ----------
    scale : array, shape (n_channels, 1)
        The size of each channel's changes, which is the unit of ``residuals``.
    known : array, shape (n_channels, n_rows)
        The changes that are present and not motion.
    residuals : array, shape (n_channels, n_rows)
    weights : array, shape (n_rows,)
        One over the noise level that the channels share at each time.
    ridges : array, shape (n_channels, n_columns)
        Each coefficient's prior precision.
    n_couplings : array, shape (n_channels,)
        The degrees of freedom that the couplings take.
    order : int
        Of the autoregression.
    taps : array, shape (order + 1,)
        The filter that whitens a typical channel's levels.
    floor : float
        The least noise that it assumes in any band.
    grid : Grid
    """

    scale: Floats
    known: Mask
    residuals: Floats
    weights: Floats
    ridges: Floats
    n_couplings: Floats
    order: int
    taps: Floats
    floor: float
    grid: Grid

    def whiten(self, changes: Floats) -> Floats:
        """Filter (n, n_rows) of regressors as for a typical channel."""
        levels = to_levels(changes * self.known.any(axis=0), self.grid.rate)
        return filter_rows(levels, self.taps, self.weights)

    def revised(self, rows: Ints, residuals: Floats) -> "Screening":
        """Return the screening of some channels, with new residuals for them."""
        own = {
            name: getattr(self, name)[rows] for name in ("scale", "known", "ridges", "n_couplings")
        }
        return replace(self, residuals=residuals / own["scale"], **own)


class _Sums(NamedTuple):
    """What least squares needs of the whitened columns and data."""

    gram: Floats  # (n_columns, n_columns)
    scores: Floats  # (n_channels, n_columns)
    power: Floats  # (n_channels,)


def screen(
    changes: Floats, columns: Floats, n_scalp: int, pairs: Pairs, grid: Grid, floor: float
) -> Screening:
    """Fit ``columns``, scalp regressors then responses, to (n_channels, n_rows) of changes."""
    usual = typical_size(changes, 0.95) / 2
    scale = np.where(usual > 0, usual, np.fmax.reduce(np.abs(changes), axis=1))[:, None]
    changes, rate = changes / scale, grid.rate
    ridge = np.where(np.arange(columns.shape[1]) < n_scalp, FIRST_RIDGE, FLAT)
    known, coefficients, mended = reject_motion(changes, columns, ridge, n_scalp)
    groups, trusted = zip(*pairs.by_kind(), strict=True)
    levels, counts = to_levels(columns.T, rate), count_true(known)
    design = columns[:, n_scalp:]
    order, free = round(NOISE_MEMORY * rate), int(design.any(axis=0).sum())
    ridges, n_couplings = np.empty(coefficients.shape), np.empty(len(changes))

    # Many weights can fit nearly all the noise in their band, and then look significant. So such a
    # design starts from no responses, and admits them as far as they stand out.
    crowded = free > CROWDED * median(counts.tolist())
    coefficients[:, n_scalp:] *= not crowded
    for _ in range(3 if crowded else 1):
        residuals = grid.refill(_residuals(mended, coefficients, columns, known))
        # Where a response is strong, a loud moment is more likely a large trial than noise.
        strength = quadratic(coefficients[:, n_scalp:], design.T @ design)
        influence = 1 / (1 + (2 * strength / (power(residuals) + FLAT)) ** 2)
        filters, weights = _shared_noise(
            to_levels(residuals, rate), known, influence, trusted, order, rate, floor
        )
        for group, rows, taps in zip(groups, trusted, filters, strict=True):
            row_weights = weights * known[group].any(axis=0)
            white = filter_rows(levels, taps, row_weights)
            data = filter_rows(to_levels(mended[group], rate), taps, row_weights)
            sums = _Sums(white @ white.T, data @ white.T, power(data))
            spare = counts[group] - free
            fit, ridges[group], used = _learn_ridges(sums, spare, rows[group], ridge, n_scalp)
            _return_noise(fit, sums, spare - used, free, n_scalp)
            coefficients[group], n_couplings[group] = fit, used
    residuals = _residuals(mended, coefficients, columns, known)
    return Screening(
        scale,
        known,
        residuals,
        weights,
        ridges,
        n_couplings,
        order,
        np.mean(filters, axis=0),
        floor,
        grid,
    )


def _residuals(changes: Floats, coefficients: Floats, columns: Floats, known: Mask) -> Floats:
    residuals = changes - coefficients @ columns.T
    residuals[~known] = 0.0
    return residuals


def _shared_noise(
    levels: Floats,
    known: Mask,
    influence: Floats,
    groups: Iterable[Mask],
    order: int,
    rate: float,
    floor: float,
) -> tuple[list[Floats], Floats]:
    """Return each group's whitening filter, and one over the noise level at each time."""
    filters, steady = [], np.ones(known.shape[1])
    loudness, count = STEADY_CHANNELS * steady, STEADY_CHANNELS
    for rows in groups:
        level, present = levels[rows], known[rows].astype(float)
        level *= _variance(level**2 * present, present)[:, None] ** -0.5
        filters.append(burg(level, known[rows], order, floor))
        squares = filter_rows(level, filters[-1], steady) ** 2 * present
        loudness += influence[rows] / _variance(squares, present) @ squares
        loudness += influence[rows].sum() - influence[rows] @ present
        count += influence[rows].sum()
    return filters, gaussian_filter1d(loudness / count, LOUDNESS_SMOOTHING * rate) ** -0.5


def _learn_ridges(
    sums: _Sums, spare: Ints, trusted: Mask, ridge: Floats, n_scalp: int
) -> tuple[Floats, Floats, float]:
    """Learn how strongly each regressor couples, across channels, by MacKay's evidence updates."""
    ridge, counted = ridge.copy(), trusted * np.maximum(spare, 1)
    for _ in range(3 if n_scalp else 1):
        covariance = invert(sums.gram + np.diag(ridge))[0]
        coefficients = sums.scores @ covariance
        used = (1 - ridge * covariance.diagonal())[:n_scalp]
        noise = sums.power - (coefficients * sums.scores).sum(axis=1)
        sizes = counted / np.maximum(noise, 1e-9 * sums.power + 1e-30) @ coefficients**2
        ridge[:n_scalp] = (trusted.sum() * used + 0.5) / (sizes[:n_scalp] + 0.5 / FIRST_RIDGE)
    return coefficients, ridge, used.sum()


def _return_noise(
    coefficients: Floats, sums: _Sums, spare: Floats, free: int, n_scalp: int
) -> None:
    """Shrink the fitted responses, in place, by as much as chance would have put into them.

    Fitting takes noise out of exactly the responses' band. Left out of the residuals, it would
    make the noise there look weak and the p-values small.
    """
    explained = 2 * (coefficients * sums.scores).sum(axis=1) - quadratic(coefficients, sums.gram)
    chance = free * np.maximum(sums.power - explained, 0) / np.maximum(spare, 1)
    responses = coefficients[:, n_scalp:]
    strength = quadratic(responses, sums.gram[n_scalp:, n_scalp:])
    responses *= 1 - np.sqrt(chance / np.maximum(strength, chance + 1e-300))[:, None]


def _variance(squares: Floats, present: Floats) -> Floats:
    """Return the mean of rows that are zero where not ``present``; 1 for a silent row."""
    total = squares.sum(axis=1)
    return np.where(total > 0, total / np.maximum(present.sum(axis=1), 1), 1.0)
