"""A first, quick fit that all channels share. It finds motion and sets up the exact one."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .._arrays import Floats, Ints, Mask
from .._recording.grid import Grid, typical_size
from .outliers import reject_motion
from .whitening import burg, filter_rows, to_levels

CROWDED = 0.06  # response weights for each known change, from which a design counts as crowded
NOISE_MEMORY = 8.0  # s that the autoregression spans; longer gave more false positives
LOUDNESS_SMOOTHING = 2.0  # s, the SD of the window over which the noise level is followed
STEADY_CHANNELS = 8.0  # imagined channels of steady noise, so that a few cannot weight themselves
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
    grid : Grid
    """

    scale: Floats
    known: Mask
    residuals: Floats
    weights: Floats
    ridges: Floats
    n_couplings: Floats
    order: int
    grid: Grid

    def revised(self, rows: Ints, residuals: Floats) -> "Screening":
        """Return the screening of some channels, with new residuals for them."""
        own = {
            name: getattr(self, name)[rows] for name in ("scale", "known", "ridges", "n_couplings")
        }
        return replace(self, residuals=residuals / own["scale"], **own)


def screen(
    changes: Floats, columns: Floats, n_scalp: int, kinds: Ints, trusted: Mask, grid: Grid
) -> Screening:
    """Fit ``columns``, scalp regressors then responses, to (n_channels, n_rows) of changes."""
    usual = typical_size(changes, 0.95) / 2
    scale = np.where(usual > 0, usual, np.fmax.reduce(np.abs(changes), axis=1))[:, None]
    changes, rate = changes / scale, grid.rate
    ridge = np.where(np.arange(columns.shape[1]) < n_scalp, FIRST_RIDGE, FLAT)
    known, coefficients = reject_motion(changes, columns, ridge, n_scalp)
    filled = np.where(known, changes, coefficients @ columns.T)
    groups = [kinds == kind for kind in np.unique(kinds)]
    teachers = [group & trusted if (group & trusted).any() else group for group in groups]
    levels, counts = to_levels(columns, rate, axis=0), known.sum(axis=1)
    order, free = round(NOISE_MEMORY * rate), columns[:, n_scalp:].any(axis=0).sum()
    ridges, n_couplings = np.empty(coefficients.shape), np.empty(len(changes))

    # Many weights can fit nearly all the noise in their band, and then look significant. So such a
    # design starts from no responses, and admits them as far as they stand out.
    crowded = free > CROWDED * np.median(counts)
    coefficients[:, n_scalp:] *= not crowded
    for _ in range(3 if crowded else 1):
        residuals = grid.refill(np.where(known, changes - coefficients @ columns.T, 0.0))
        # Where a response is strong, a loud moment is more likely a large trial than noise.
        strength = np.sum((coefficients[:, n_scalp:] @ columns[:, n_scalp:].T) ** 2, axis=1)
        votes = 1 / (1 + (2 * strength / (np.sum(residuals**2, axis=1) + FLAT)) ** 2)
        filters, weights = _shared_noise(
            to_levels(residuals, rate), known, votes, teachers, order, rate
        )
        for group, rows, taps in zip(groups, teachers, filters, strict=True):
            row_weights = weights * (known[group].sum(axis=0) > 0)
            white = row_weights[:, None] * filter_rows(taps, levels.T).T
            data = row_weights * filter_rows(taps, to_levels(filled[group], rate))
            fit, ridges[group], n_couplings[group] = _learn_ridges(
                white, data, counts[group] - free, rows[group], ridge, n_scalp
            )
            _return_noise(
                fit, white, data, counts[group] - free - n_couplings[group], free, n_scalp
            )
            coefficients[group] = fit
    residuals = np.where(known, changes - coefficients @ columns.T, 0.0)
    return Screening(scale, known, residuals, weights, ridges, n_couplings, order, grid)


def _shared_noise(
    levels: Floats, known: Mask, votes: Floats, groups: list[Mask], order: int, rate: float
) -> tuple[list[Floats], Floats]:
    """Return each group's whitening filter, and one over the noise level at each time."""
    filters, loudness, count = [], np.full(known.shape[1], STEADY_CHANNELS), STEADY_CHANNELS
    for rows in groups:
        level = _unit(levels[rows], known[rows])
        filters.append(burg(level, known[rows], order, QUIETEST))
        innovations = _unit(filter_rows(filters[-1], level), known[rows])
        loudness += votes[rows] @ np.where(known[rows], innovations**2, 1.0)
        count += votes[rows].sum()
    return filters, gaussian_filter1d(loudness / count, LOUDNESS_SMOOTHING * rate) ** -0.5


def _learn_ridges(
    columns: Floats, data: Floats, spare: Ints, teachers: Mask, ridge: Floats, n_scalp: int
) -> tuple[Floats, Floats, float]:
    """Learn how strongly each regressor couples, across channels, by MacKay's evidence updates."""
    gram, scores, power = columns.T @ columns, data @ columns, np.sum(data**2, axis=1)
    ridge = ridge.copy()
    for _ in range(3):
        covariance = np.linalg.inv(gram + np.diag(ridge))
        coefficients = scores @ covariance
        used = (1 - ridge * np.diag(covariance))[:n_scalp]
        noise = np.maximum(power - np.sum(coefficients * scores, axis=1), 1e-9 * power + 1e-30)
        sizes = (coefficients[:, :n_scalp] ** 2 * (np.maximum(spare, 1) / noise)[:, None])[teachers]
        ridge[:n_scalp] = (teachers.sum() * used + 0.5) / (sizes.sum(axis=0) + 0.5 / FIRST_RIDGE)
    return coefficients, ridge, used.sum()


def _return_noise(
    coefficients: Floats, columns: Floats, data: Floats, spare: Floats, free: int, n_scalp: int
) -> None:
    """Shrink the fitted responses, in place, by as much as chance would have put into them.

    Fitting takes noise out of exactly the responses' band. Left out of the residuals, it would
    make the noise there look weak and the p-values small.
    """
    noise = np.sum((data - coefficients @ columns.T) ** 2, axis=1) / np.maximum(spare, 1)
    power = np.sum((coefficients[:, n_scalp:] @ columns[:, n_scalp:].T) ** 2, axis=1)
    coefficients[:, n_scalp:] *= (
        1 - np.sqrt(np.minimum(free * noise / (power + 1e-300), 1))[:, None]
    )


def _unit(series: Floats, known: Mask) -> Floats:
    power = np.sum(np.where(known, series, 0.0) ** 2, axis=1) / np.maximum(known.sum(axis=1), 1)
    return series / np.sqrt(np.where(power > 0, power, 1.0))[:, None]
