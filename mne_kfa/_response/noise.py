"""The noise v, whose changes sum to a level that is autoregressive.

    level:       l_t = k l_(t-1) + v_t, where v_t is the noise's change from one point to the next
    innovation:  l_t + a_1 l_(t-1) + ... + a_p l_(t-p) ~ N(0, (sigma / u_t)^2)
    couplings:   c_j ~ N(0, sigma^2 / ridge_j)

The level takes in drifting noise, and stationary noise too, whose changes alone no short
autoregression fits. Each channel has its own a and sigma. The channels share the ridges and the
weights u. All are learnt from a first fit with one whitening filter for each chromophore.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d, uniform_filter1d
from scipy.signal import lfilter

from .._arrays import Floats, Ints, Mask, as_floats, compiled, count_true, index, power, zero_nan
from .._recording.grid import Grid
from .._recording.sizes import robust_spread, typical_size
from .._settings import (
    FIRST_RIDGE,
    LEVEL_MEMORY,
    LOUDNESS_SMOOTHING,
    NOISE_MEMORY,
    OUTLIER,
    STEADY_CHANNELS,
)
from .design import Design, Pieces
from .pairs import Pairs

FLAT = 1e-6  # the prior precision of what has no prior, so that every system can be solved


@dataclass(frozen=True)
class Noise:
    """Each channel's noise model. Axis 0 is the channel.

    Attributes
    ----------
    known : array, shape (n, n_rows)
        The changes that are present and not motion.
    taps : array, shape (n, order + 1)
        1, a_1, ..., a_p.
    weights : array, shape (n_rows,)
        u.
    ridges : array, shape (n, n_regressors)
    n_couplings : array, shape (n,)
        The degrees of freedom that the couplings take.
    trusted : array, shape (n,)
    floor : float
        The least noise that is assumed in any band, as a share of a channel's variance.
    rate : float
    """

    known: Mask
    taps: Floats
    weights: Floats
    ridges: Floats
    n_couplings: Floats
    trusted: Mask
    floor: float
    rate: float

    def whitener(self, channel: int) -> "Whitener":
        """Return the Kalman filter of one channel's noise."""
        taps, kept = self.taps[channel], _kept(self.rate)
        return Whitener(taps, kept, *_gains(taps, kept, self.weights, self.known[channel]))

    @cached_property
    def typical(self) -> "Whitener":
        """The filter of a channel with the mean noise, for what need not be exact."""
        taps, known = self.taps[self.trusted].mean(axis=0), self.known[self.trusted]
        return replace(self, taps=taps[None], known=np.max(known, axis=0)[None]).whitener(0)


class Whitener(NamedTuple):
    """Turns changes into the Kalman filter's innovations, each over its SD in units of sigma.

    The gains do not depend on the data, so regressors go through the same filter (Durbin and
    Koopman 2012, section 6.2.2). An unknown change is skipped, which integrates it out exactly.
    """

    taps: Floats
    kept: float
    gains: Floats
    scales: Floats

    def __call__(self, changes: Floats, pieces: Pieces | None = None) -> Floats:
        """Whiten (n_rows, n_columns), or the entries of ``pieces``, each trial by itself."""
        bounds, rows = (
            pieces[:2] if pieces else (np.array([0, len(changes)]), np.arange(len(changes)))
        )
        return _innovations(as_floats(changes), bounds, rows, *self)


@compiled
def _gains(taps: Floats, kept: float, weights: Floats, known: Mask) -> tuple[Floats, Floats]:
    """Run the covariance P of the last levels, the newest first. The change is l_t - k l_(t-1)."""
    p = taps.size - 1
    gains, scales = np.zeros((known.size, p)), np.zeros(known.size)
    P, spread, gain = np.zeros((p + 1, p + 1)), np.zeros(p + 1), np.zeros(p + 1)
    for t in range(known.size):
        # The last change's update, and a step back in time for every level.
        variance = weights[t] ** -2
        for i in range(p, 0, -1):
            total = 0.0
            for j in range(p, 0, -1):
                P[i, j] = P[i - 1, j - 1] - gain[i - 1] * spread[j - 1]
                total -= taps[j] * P[i, j]
            P[i, 0] = total
            variance -= taps[i] * total
        P[0, 0] = variance
        for i in range(p + 1):
            P[0, i] = P[i, 0]
        for i in range(p + 1):
            spread[i] = P[i, 0] - kept * P[i, 1]
        precision = known[t] / (spread[0] - kept * spread[1])
        scales[t] = np.sqrt(precision)
        for i in range(p):
            gains[t, i] = gain[i] = spread[i] * precision
    return gains, scales


@compiled
def _innovations(
    changes: Floats,
    bounds: Ints,
    rows: Ints,
    taps: Floats,
    kept: float,
    gains: Floats,
    scales: Floats,
) -> Floats:
    """Run the mean of the last levels through each piece, for all columns at once."""
    p, m = taps.size - 1, changes.shape[1]
    white, levels = np.empty(changes.shape), np.empty((p, m))  # level t is in row t % p
    predicted, error = np.empty(m), np.empty(m)
    for piece in range(bounds.size - 1):
        levels[:], predicted[:] = 0.0, 0.0
        for t in range(bounds[piece], bounds[piece + 1]):
            now, last, scale = index(t % p), index((t - 1) % p), scales[rows[t]]
            for c in range(m):
                error[c] = changes[index(t), c] - (predicted[c] - kept * levels[last, c])
                white[index(t), c] = scale * error[c]
                levels[now, c], predicted[c] = predicted[c], 0.0
            for lag in range(p):
                gain, tap = gains[rows[t], lag], taps[lag + 1]
                for c in range(m):
                    levels[now, c] += gain * error[c]
                    predicted[c] -= tap * levels[now, c]
                now = now - index(1) if now else index(p - 1)
    return white


def to_levels(changes: Floats, rate: float, taps: Floats | float = 1.0) -> Floats:
    """Sum (..., n_rows) of finite changes into levels, and filter those with ``taps``."""
    return lfilter(np.atleast_1d(taps), [1, -_kept(rate)], changes)


def shared_whitener(residuals: Floats, known: Mask, like: Noise, grid: Grid) -> Whitener:
    """Return one filter for signals that are all ``known`` in the same rows."""
    each = np.tile(known, (len(residuals), 1))
    levels = _standardise(to_levels(grid.refill(residuals * known), grid.rate), each)
    taps = burg(levels, each, _order(grid.rate), like.floor)
    return replace(like, taps=taps[None], known=each).whitener(0)


def _kept(rate: float) -> float:
    return float(np.exp(-1 / (LEVEL_MEMORY * rate)))


def learn_noise(
    changes: Floats, scalp: Floats, design: Design, pairs: Pairs, grid: Grid, floor: float
) -> Noise:
    """Learn the noise of (n_channels, n_rows) of changes, which are NaN where unknown."""
    usual = typical_size(changes, 0.95) / 2
    changes = changes / np.where(usual > 0, usual, np.fmax.reduce(np.abs(changes), axis=1))[:, None]
    columns, n_scalp, rate = np.vstack([scalp.T, design.matrix.T]), scalp.shape[1], grid.rate
    known, filled, fit = find_motion(changes, columns, n_scalp)
    # Free curves take noise out of their own band, so only their usual shapes are subtracted.
    usual = fit[:, n_scalp:] @ np.linalg.lstsq(design.usual, design.matrix)[0].T @ design.usual.T
    residuals = (filled - fit[:, :n_scalp] @ scalp.T - usual) * known
    # Where a response is strong, a loud moment is more likely a large trial than noise.
    influence = 1 / (1 + (5 * power(usual) / (power(residuals) + FLAT)) ** 2)
    filters, weights = _shared_noise(grid.refill(residuals), known, influence, pairs, rate, floor)
    ridges, n_couplings = np.empty((len(changes), n_scalp)), np.empty(len(changes))
    for (own, trusted), taps in zip(pairs.by_kind(), filters, strict=True):
        rows = weights * known[own].any(axis=0)
        x, y = (to_levels(each, rate, taps) * rows for each in (columns, filled[own]))
        spare = np.maximum(count_true(known[own]) - design.n_weights, 1)
        fit, ridges[own], n_couplings[own] = _learn_ridges(x, y, spare, trusted[own], n_scalp)
        # The fitted responses hold noise too, and give back as much as chance put into them.
        chance = design.n_weights * power(y - fit @ x) / np.maximum(spare - n_couplings[own], 1)
        share = chance / np.maximum(power(fit[:, n_scalp:] @ x[n_scalp:]), chance + 1e-300)
        fit[:, n_scalp:] *= 1 - np.sqrt(share[:, None])
        residuals[own] = (filled[own] - fit @ columns) * known[own]
    taps = fit_taps(residuals, known, grid, floor)
    return Noise(known, taps, weights, ridges, n_couplings, pairs.trusted, floor, rate)


def find_motion(changes: Floats, columns: Floats, n_scalp: int) -> tuple[Mask, Floats, Floats]:
    """Return the sound changes, the changes with the others filled in, and the coefficients.

    Motion is what least squares misses by far. Trials differ, so it may also miss three times
    the response's own change nearby. Filling in with the fit lets one inverse serve all channels.
    """
    present = columns * ~np.isnan(changes).all(axis=0)
    ridge = np.where(np.arange(len(columns)) < n_scalp, FIRST_RIDGE, FLAT)
    projection = present.T @ np.linalg.inv(present @ present.T + np.diag(ridge))
    filled = zero_nan(changes).clip(-OUTLIER, OUTLIER)
    for _ in range(2):
        coefficients = filled @ projection
        fitted, response = coefficients @ columns, coefficients[:, n_scalp:] @ columns[n_scalp:]
        errors = changes - fitted
        allowed = (OUTLIER * robust_spread(errors)[:, None] + 1e-3) ** 2
        known = errors**2 <= allowed + 3**2 * uniform_filter1d(response**2, 3)
        filled = np.where(known, changes, fitted)
    return known, filled, coefficients


def _shared_noise(
    residuals: Floats, known: Mask, influence: Floats, pairs: Pairs, rate: float, floor: float
) -> tuple[list[Floats], Floats]:
    """Return a whitening filter for each chromophore, and the weights u."""
    filters, total = [], np.full(known.shape[1], STEADY_CHANNELS)
    for _, rows in pairs.by_kind():
        levels = _standardise(to_levels(residuals[rows], rate), known[rows])
        filters.append(burg(levels, known[rows], _order(rate), floor))
        white = _standardise(lfilter(filters[-1], [1.0, 0.0], levels), known[rows])
        total += influence[rows] @ np.where(known[rows], white**2, 1.0)
    return filters, gaussian_filter1d(total / total.mean(), LOUDNESS_SMOOTHING * rate) ** -0.5


def _learn_ridges(
    x: Floats, y: Floats, spare: Ints, trusted: Mask, n_scalp: int
) -> tuple[Floats, Floats, float]:
    """Return the coefficients, the ridges by MacKay's (1992) updates, and the couplings' df."""
    gram, scores = x @ x.T, y @ x.T
    ridge = np.where(np.arange(len(x)) < n_scalp, FIRST_RIDGE, FLAT)
    for _ in range(2):
        covariance = np.linalg.inv(gram + np.diag(ridge))
        coefficients, used = scores @ covariance, (1 - ridge * covariance.diagonal())[:n_scalp]
        variance = np.maximum(power(y) - np.vecdot(coefficients, scores), 1e-9 * power(y)) / spare
        sizes = trusted / (variance + 1e-30) @ coefficients[:, :n_scalp] ** 2
        ridge[:n_scalp] = (trusted.sum() * used + 0.5) / (sizes + 0.5 / FIRST_RIDGE)
    return coefficients, ridge[:n_scalp], used.sum()


def fit_taps(residuals: Floats, known: Mask, grid: Grid, floor: float) -> Floats:
    """Return each channel's autoregression, from residual changes that are zero where unknown."""
    levels = _standardise(to_levels(grid.refill(residuals), grid.rate), known)
    rows = zip(levels[:, None], known[:, None], strict=True)
    return np.array([burg(*row, _order(grid.rate), floor) for row in rows])


@compiled
def burg(series: Floats, known: Mask, order: int, floor: float) -> Floats:
    """Return the filter [1, a_1, ..., a_p] that whitens (n_series, n_times), by Burg's method.

    Prediction errors that would touch an unknown sample are skipped, and a lag needs ten for each
    coefficient. White noise of variance ``floor`` is taken to be present too.
    """
    forward, backward, valid = series.copy(), series.copy(), known * 1.0
    taps = np.zeros(order + 1)
    taps[0] = 1.0
    for lag in range(1, order + 1):
        count = product = energy = 0.0
        for i in range(len(series)):
            late, late_known = forward[i, lag:], known[i, lag:]
            for t in range(late.size):
                valid[i, t] *= late_known[t]
                count += valid[i, t]
                product += valid[i, t] * late[t] * backward[i, t]
                energy += valid[i, t] * (late[t] ** 2 + backward[i, t] ** 2)
        if count < 10 * lag or energy <= 0.0:
            break
        before = taps.copy()
        for j in range(lag):
            product += count * floor * taps[j] * taps[lag - j]
            energy += 2 * count * floor * taps[j] ** 2
        reflection = max(-0.999, min(0.999, -2 * product / energy))
        for j in range(lag + 1):
            taps[j] += reflection * before[lag - j]
        for i in range(len(series)):
            late = forward[i, lag:]
            for t in range(late.size):
                ahead, behind = late[t], backward[i, t]
                late[t], backward[i, t] = ahead + reflection * behind, behind + reflection * ahead
    return taps


def _order(rate: float) -> int:
    return max(round(NOISE_MEMORY * rate), 2)


def _standardise(rows: Floats, known: Mask) -> Floats:
    """Scale to a mean square of 1 where known."""
    total = power(rows * known)
    return rows * np.sqrt(count_true(known) / np.where(total > 0, total, np.inf))[:, None]
