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
from .._recording.samples import robust_spread, typical_size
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
        taps, known = self.taps[channel], self.known[channel]
        gains, scales = np.zeros((known.size, taps.size - 1)), np.empty(known.size)
        _find_gains(taps, _kept(self.rate), self.weights, known, gains, scales)
        return Whitener(taps, gains, scales)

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
    gains: Floats
    scales: Floats

    def __call__(self, changes: Floats, pieces: Pieces | None = None) -> Floats:
        """Whiten (n_rows, n_columns), or the entries of ``pieces``, each trial by itself."""
        bounds, rows = (
            pieces[:2] if pieces else (np.array([0, len(changes)]), np.arange(len(changes)))
        )
        changes = as_floats(changes)
        white = changes.copy()
        _innovate(changes.ravel(), white.ravel(), changes.shape[1], bounds, rows, *self)
        return white


@compiled
def _find_gains(
    taps: Floats, kept: float, weights: Floats, known: Mask, gains: Floats, scales: Floats
) -> None:
    """Run the state's covariance P, of which only the lower triangle is kept.

    The changes are an ARMA(p, 1) process, a(B) v = (1 - k B) e. In its usual state-space form
    (Durbin and Koopman 2012, section 3.4) the first state is v. Each known change leaves one state
    fewer in doubt, so P is zero beyond ``size``.
    """
    p, size = taps.size - 1, 2
    P = np.zeros((p + 1, p + 1))
    for t in range(known.size):
        new = 1 / (weights[t] * weights[t])
        P[0, 0] += new
        P[1, 0] -= kept * new
        P[1, 1] += kept * kept * new
        variance, size = P[0, 0], size if known[t] else p
        scales[t] = known[t] / np.sqrt(variance)
        for i in range(size):
            gains[t, i] = P[i + 1, 0] / variance
        for i in range(size):
            for j in range(i + 1):
                P[i, j] = P[i + 1, j + 1] - variance * gains[t, i] * gains[t, j]
                if not known[t]:
                    P[i, j] += variance * (gains[t, i] - taps[i + 1]) * (gains[t, j] - taps[j + 1])
        if not known[t]:  # its innovation must undo whatever value stood in for it
            for i in range(p):
                gains[t, i] = taps[i + 1]
        elif size > 2:
            size -= 1


@compiled
def _innovate(
    changes: Floats,
    white: Floats,
    m: int,
    bounds: Ints,
    rows: Ints,
    taps: Floats,
    gains: Floats,
    scales: Floats,
) -> None:
    """Turn ``white``, a copy of the changes in rows of m, into the scaled innovations.

    An innovation is e_t = v_t + sum_j a_j v_(t-j) - sum_j gain_(t-j),j e_(t-j), within its piece.
    """
    for piece in range(bounds.size - 1):
        start, stop = bounds[piece], bounds[piece + 1]
        for lag in range(1, taps.size):
            first, later, tap = index(start * m), index((start + lag) * m), taps[lag]
            for c in range((stop - start - lag) * m):
                white[later + index(c)] += tap * changes[first + index(c)]
        for t in range(start, stop):
            now, scale = index(t * m), scales[rows[t]]
            for lag in range(1, taps.size):
                gain, later = gains[rows[t], lag - 1], index((t + lag) * m)
                if gain != 0.0 and t + lag < stop:
                    for c in range(m):
                        white[later + index(c)] -= gain * white[now + index(c)]
            for c in range(m):
                white[now + index(c)] *= scale


def to_levels(changes: Floats, rate: float, taps: Floats | float = 1.0) -> Floats:
    """Sum (..., n_rows) of finite changes into levels, and filter those with ``taps``."""
    return lfilter(np.atleast_1d(taps), [1, -_kept(rate)], changes)


def shared_whitener(residuals: Floats, known: Mask, like: Noise, grid: Grid) -> Whitener:
    """Return one filter for signals that are all ``known`` in the same rows."""
    each = np.tile(known, (len(residuals), 1))
    levels = _standardise(to_levels(grid.refill(residuals * known), grid.rate), each)
    taps = burg(levels[None], each[None], _order(grid.rate), like.floor)
    return replace(like, taps=taps, known=each).whitener(0)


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
        filters.append(burg(levels[None], known[None, rows], _order(rate), floor)[0])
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
    return burg(levels[:, None], known[:, None], _order(grid.rate), floor)


def burg(series: Floats, known: Mask, order: int, floor: float) -> Floats:
    """Return a filter [1, a_1, ..., a_p] for each of (n_sets, n_series, n_times), by Burg's method.

    Prediction errors that would touch an unknown sample are skipped, and a lag needs ten for each
    coefficient. White noise of variance ``floor`` is taken to be present too.
    """
    taps = np.eye(1, order + 1).repeat(len(series), axis=0)
    for own, values, flags in zip(taps, series, known, strict=True):
        _burg(values.copy(), values.copy(), flags.astype(float, order="C"), floor, own)
    return taps


@compiled
def _burg(forward: Floats, backward: Floats, valid: Floats, floor: float, taps: Floats) -> None:
    for lag in range(1, taps.size):
        count = product = energy = 0.0
        for i in range(len(valid)):
            for t in range(valid.shape[1] - lag):
                ahead, behind = forward[i, index(t + lag)], backward[i, t]
                valid[i, t] = both = valid[i, t] * valid[i, index(t + 1)]
                count += both
                product += both * ahead * behind
                energy += both * (ahead * ahead + behind * behind)
        if count < 10 * lag or energy <= 0.0:
            break
        for j in range(lag):
            product += count * floor * taps[j] * taps[lag - j]
            energy += 2 * count * floor * taps[j] * taps[j]
        reflection = max(-0.999, min(0.999, -2 * product / energy))
        for j in range(lag // 2 + 1):
            early, late = taps[j], taps[lag - j]
            taps[j], taps[lag - j] = early + reflection * late, late + reflection * early
        for i in range(len(valid)):
            for t in range(valid.shape[1] - lag):
                ahead, behind = forward[i, index(t + lag)], backward[i, t]
                forward[i, index(t + lag)] = ahead + reflection * behind
                backward[i, t] = behind + reflection * ahead


def _order(rate: float) -> int:
    return max(round(NOISE_MEMORY * rate), 2)


def _standardise(rows: Floats, known: Mask) -> Floats:
    """Scale to a mean square of 1 where known."""
    total = power(rows * known)
    return rows * np.sqrt(count_true(known) / np.where(total > 0, total, np.inf))[:, None]
