"""A first, quick fit that all channels share. It finds motion and sets up the exact one."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .._arrays import Floats, Ints, Mask
from .._recording.grid import Grid, robust_spread, typical_size, with_tails
from .whitening import burg, filter_rows, to_levels

OUTLIER = 5.0  # robust SDs beyond which an unexplained change is motion
FIRST_CAP = 7.0  # times its scale, at which a change is clipped for the very first fit
SETTLED = 0.2  # times its scale; a channel whose mended changes move less is not refitted
TAIL = 0.5  # of that limit, beyond which the change next to it is motion too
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
    changes: Floats,
    columns: Floats,
    n_scalp: int,
    kinds: Ints,
    trusted: Mask,
    grid: Grid,
) -> Screening:
    """Fit ``columns``, scalp regressors then responses, to (n_channels, n_rows) of changes."""
    usual = typical_size(changes, 0.95) / 2
    scale = np.where(usual > 0, usual, np.fmax.reduce(np.abs(changes), axis=1))[:, None]
    changes, rate = changes / scale, grid.rate
    ridge = np.where(np.arange(columns.shape[1]) < n_scalp, FIRST_RIDGE, FLAT)
    known, fitted = _reject_motion(changes, columns, ridge, n_scalp)
    residuals = np.where(known, changes - fitted, 0.0)
    groups = [kinds == kind for kind in np.unique(kinds)]
    teachers = [group & trusted if (group & trusted).any() else group for group in groups]

    order = round(NOISE_MEMORY * rate)
    filters, loudness, count = (
        [],
        np.full(len(columns), STEADY_CHANNELS),
        STEADY_CHANNELS,
    )
    for rows in teachers:
        level = _unit(to_levels(grid.refill(residuals[rows]), rate), known[rows])
        filters.append(
            burg(
                np.ascontiguousarray(level),
                np.ascontiguousarray(known[rows]),
                order,
                QUIETEST,
            )
        )
        innovations = _unit(filter_rows(filters[-1], level), known[rows])
        loudness += np.where(known[rows], innovations**2, 1.0).sum(axis=0)
        count += rows.sum()
    weights = gaussian_filter1d(loudness / count, LOUDNESS_SMOOTHING * rate) ** -0.5

    ridges, n_couplings = np.empty((len(changes), ridge.size)), np.empty(len(changes))
    levels = to_levels(columns, rate, axis=0)
    for group, rows, taps in zip(groups, teachers, filters, strict=True):
        row_weights = weights * (known[group].sum(axis=0) > 0)
        white = row_weights[:, None] * filter_rows(taps, levels.T).T
        data = row_weights * filter_rows(taps, to_levels(fitted[group] + residuals[group], rate))
        counts = known[group].sum(axis=1)
        coefficients, ridges[group], n_couplings[group] = _learn_ridges(
            white, data, counts, rows[group], ridge, n_scalp
        )
        _return_noise(coefficients, white, data, counts, n_scalp)
        residuals[group] = np.where(known[group], changes[group] - coefficients @ columns.T, 0.0)
    return Screening(
        scale,
        np.ascontiguousarray(known),
        residuals,
        weights,
        ridges,
        n_couplings,
        order,
        grid,
    )


def _reject_motion(
    changes: Floats, columns: Floats, ridge: Floats, n_scalp: int
) -> tuple[Mask, Floats]:
    """Refit with outliers replaced by the fit, which lets one factorisation serve all channels."""
    present = columns * (np.sum(~np.isnan(changes), axis=0) > 0)[:, None]
    solver = present @ np.linalg.inv(present.T @ present + np.diag(ridge))
    working = np.where(np.isnan(changes), 0.0, np.clip(changes, -FIRST_CAP, FIRST_CAP))
    known, fitted, rows = (
        ~np.isnan(changes),
        np.empty_like(working),
        np.arange(len(changes)),
    )
    for _ in range(3):
        coefficients = working[rows] @ solver
        fitted[rows] = coefficients @ columns.T
        errors = changes[rows] - fitted[rows]
        # Trials differ, so a miss is no sign of motion where it is smaller than the response.
        response = (1.5 * coefficients[:, n_scalp:] @ columns[:, n_scalp:].T) ** 2
        response[:, 1:-1] = np.maximum(
            response[:, 1:-1], np.maximum(response[:, 2:], response[:, :-2])
        )
        size = errors**2 / ((OUTLIER * robust_spread(errors)[:, None] + 1e-3) ** 2 + response)
        sound = ~(with_tails(size > 1, size > TAIL**2) | np.isnan(size))
        mended = np.where(sound, changes[rows], fitted[rows])
        moved = np.max(np.abs(mended - working[rows]), axis=1, initial=0) > SETTLED
        working[rows], known[rows], rows = mended, sound, rows[moved]
    return known, fitted


def _learn_ridges(
    columns: Floats,
    data: Floats,
    counts: Ints,
    teachers: Mask,
    ridge: Floats,
    n_scalp: int,
) -> tuple[Floats, Floats, float]:
    """Learn how strongly each regressor couples, across channels, by MacKay's evidence updates."""
    gram, scores, power = columns.T @ columns, data @ columns, np.sum(data**2, axis=1)
    ridge = ridge.copy()
    for _ in range(3):
        covariance = np.linalg.inv(gram + np.diag(ridge))
        coefficients = scores @ covariance
        used = (1 - ridge * np.diag(covariance))[:n_scalp]
        noise = np.maximum(power - np.sum(coefficients * scores, axis=1), 1e-9 * power + 1e-30)
        sizes = (coefficients[:, :n_scalp] ** 2 * (counts / noise)[:, None])[teachers]
        ridge[:n_scalp] = (teachers.sum() * used + 0.5) / (sizes.sum(axis=0) + 0.5 / FIRST_RIDGE)
    return coefficients, ridge, used.sum()


def _return_noise(
    coefficients: Floats, columns: Floats, data: Floats, counts: Ints, n_scalp: int
) -> None:
    """Shrink the fitted responses, in place, by as much as chance would have put into them.

    Fitting takes noise out of exactly the responses' band. Left out of the residuals, it would
    make the noise there look weak and the p-values small.
    """
    free = columns[:, n_scalp:].any(axis=0).sum()
    noise = np.sum((data - coefficients @ columns.T) ** 2, axis=1) / np.maximum(counts - free, 1)
    power = np.sum((coefficients[:, n_scalp:] @ columns[:, n_scalp:].T) ** 2, axis=1)
    coefficients[:, n_scalp:] *= (
        1 - np.sqrt(np.minimum(free * noise / (power + 1e-300), 1))[:, None]
    )


def _unit(series: Floats, known: Mask) -> Floats:
    power = np.sum(np.where(known, series, 0.0) ** 2, axis=1) / np.maximum(known.sum(axis=1), 1)
    return series / np.sqrt(np.where(power > 0, power, 1.0))[:, None]
