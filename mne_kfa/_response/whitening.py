"""Autoregressive noise: its estimation, and exact whitening when some changes are unknown.

The autoregression is fitted to a level that sums the changes and slowly forgets them. That takes in
drifting noise, and stationary noise too, whose changes alone no short autoregression fits.
"""

import numpy as np

from .._arrays import Floats, Mask, compiled

LEVEL_MEMORY = 20.0  # s; at 10 s, white noise gave too many false positives
CACHED = 2048  # values filtered at once, so that they stay in the processor's first cache
TERMS_PER_LAG = 10  # prediction errors needed for each coefficient estimated


def level_kept(rate: float) -> float:
    """Return the share of the level that is kept from one row to the next."""
    return float(np.exp(-1 / (LEVEL_MEMORY * rate)))


def to_levels(changes: Floats, rate: float, axis: int = -1) -> Floats:
    """Sum a matrix of finite changes into levels."""
    levels = np.array(np.moveaxis(changes, axis, 0), order="C")
    _accumulate(levels, level_kept(rate))
    return np.ascontiguousarray(np.moveaxis(levels, 0, axis))


@compiled
def _accumulate(levels: Floats, kept: float) -> None:
    for t in range(1, len(levels)):
        for j in range(levels.shape[1]):
            levels[t, j] += kept * levels[t - 1, j]


@compiled
def burg(series: Floats, known: Mask, order: int, floor: float) -> Floats:
    """Return the filter ``[1, a1, ..., ap]`` that whitens (n_series, n_times), by Burg's method.

    Prediction errors that would touch an unknown sample are skipped. White noise of variance
    ``floor`` is taken to be present too, which limits how far the filter can amplify a quiet band.
    """
    n = len(series) * (series.shape[1] + 1)
    forward, backward, valid = np.zeros(n), np.zeros(n), np.zeros(n)
    for i in range(len(series)):  # end to end, with an unknown sample between
        for t in range(series.shape[1]):
            if known[i, t]:
                at = i * (series.shape[1] + 1) + t
                forward[at], backward[at], valid[at] = series[i, t], series[i, t], 1.0
    taps, before, was_valid = np.zeros(order + 1), np.zeros(order + 1), valid.copy()
    taps[0] = 1.0
    for lag in range(1, order + 1):
        late, late_valid, count, product, power = (forward[lag:], was_valid[lag:], 0.0, 0.0, 0.0)
        for t in range(n - lag):
            valid[t] *= late_valid[t]
            count += valid[t]
            product += valid[t] * late[t] * backward[t]
            power += valid[t] * (late[t] * late[t] + backward[t] * backward[t])
        if count < TERMS_PER_LAG * lag or power <= 0.0:
            break
        for i in range(lag):
            product += count * floor * taps[i] * taps[lag - i]
            power += 2 * count * floor * taps[i] ** 2
        reflection = max(-0.999, min(0.999, -2 * product / power))
        for t in range(n - lag):
            ahead, behind = late[t], backward[t]
            late[t], backward[t] = (ahead + reflection * behind, behind + reflection * ahead)
        for i in range(lag + 1):
            before[i] = taps[i]
        for i in range(lag + 1):
            taps[i] += reflection * before[lag - i]
    return taps


@compiled
def convolve(series: Floats, taps: Floats, out: Floats, stride: int) -> None:
    """Filter a flat array causally into ``out``, with one lag every ``stride`` values."""
    for first in range(0, out.size, CACHED):
        target = out[first : first + CACHED]
        target[:] = 0.0
        for lag in range(taps.size):
            shift, tap = first - lag * stride, taps[lag]
            late, early = target[max(-shift, 0) :], series[max(shift, 0) :]
            for i in range(min(late.size, early.size)):
                late[i] += tap * early[i]


def filter_rows(taps: Floats, series: Floats) -> Floats:
    """Return (n_series, n_times) filtered causally."""
    out = np.empty(series.shape[::-1])
    convolve(series.T.ravel(), taps, out.ravel(), len(series))
    return out.T


@compiled
def whiten(
    columns: Floats, taps: Floats, kept: float, known: Mask, weights: Floats, out: Floats
) -> None:
    """Filter and weight levels, (n_times, n_columns), into ``out``, free of the unknown changes.

    After an unknown change the level has a free offset, of which a share is ``kept`` at each step
    until the next. Such offsets overlap only their neighbours once whitened, so a banded Cholesky
    factor projects them out in linear time.
    """
    (n, k), order = columns.shape, taps.size - 1
    convolve(columns.reshape(n * k), taps, out.reshape(n * k), k)
    for t in range(n):
        for j in range(k):
            out[t, j] *= weights[t]

    gaps, count, decay = np.zeros(n, np.int64), 0, np.zeros(n)
    for t in range(n):
        gaps[count], count = t, count + (not known[t])
    gaps = gaps[:count]
    decay[0] = 1.0
    for t in range(1, n):
        decay[t] = kept * decay[t - 1] if decay[t - 1] > 1e-12 else 0.0
    offsets, at = np.zeros(n + gaps.size * order), np.zeros(gaps.size + 1, np.int64)
    factor, free = np.zeros((gaps.size, order + 1)), np.zeros((gaps.size, k))
    for g in range(gaps.size):  # factor[g, d] is L[g, g - d]
        start, stop = gaps[g], gaps[g + 1] if g + 1 < gaps.size else n
        at[g + 1] = at[g] + min(stop + order, n) - start
        own, reach = offsets[at[g] : at[g + 1]], min(g, order)
        convolve(decay[: stop - start], taps, own, np.int64(1))
        for t in range(own.size):
            own[t] *= weights[start + t]
        for t in range(own.size):
            for j in range(k):
                free[g, j] += own[t] * out[start + t, j]
        for d in range(reach, -1, -1):
            total = dot(own, offsets[at[g - d] + start - gaps[g - d] : at[g - d + 1]])
            for e in range(d + 1, reach + 1):
                total -= factor[g, e] * factor[g - d, e - d]
            factor[g, d] = total / factor[g - d, 0] if d else np.sqrt(max(total, 1e-12))
            for j in range(k if d else 0):
                free[g, j] -= factor[g, d] * free[g - d, j]
        for j in range(k):
            free[g, j] /= factor[g, 0]
    row = np.zeros(k)
    for g in range(gaps.size - 1, -1, -1):
        for j in range(k):
            row[j] = free[g, j] / factor[g, 0]
        for d in range(1, min(order, g) + 1):
            for j in range(k):
                free[g - d, j] -= factor[g, d] * row[j]
        for t in range(at[g + 1] - at[g]):
            share, target = offsets[at[g] + t], out[gaps[g] + t]
            for j in range(k):
                target[j] -= share * row[j]


@compiled
def dot(first: Floats, second: Floats) -> float:
    """Return the dot product over the shorter of the two."""
    total = 0.0
    for i in range(min(first.size, second.size)):
        total += first[i] * second[i]
    return total
