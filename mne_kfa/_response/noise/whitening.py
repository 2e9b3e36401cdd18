"""Autoregressive noise: its estimation, and the filter that whitens it.

The autoregression is fitted to a level that sums the changes and slowly forgets them. That takes in
drifting noise, and stationary noise too, whose changes alone no short autoregression fits.
"""

import numpy as np

from ..._arrays import Floats, Mask, compiled, index

LEVEL_MEMORY = 20.0  # s; at 10 s, white noise gave too many false positives
TERMS_PER_LAG = 10  # prediction errors needed for each coefficient estimated


def level_kept(rate: float) -> float:
    """Return the share of the level that is kept from one row to the next."""
    return float(np.exp(-1 / (LEVEL_MEMORY * rate)))


def to_levels(changes: Floats, rate: float) -> Floats:
    """Sum (n_series, n_times) of finite changes into levels."""
    levels = np.empty(changes.shape)
    _accumulate(np.ascontiguousarray(changes), level_kept(rate), levels)
    return levels


@compiled
def _accumulate(changes: Floats, kept: float, levels: Floats) -> None:
    for i in range(len(levels)):
        level = 0.0
        for t in range(levels.shape[1]):
            level = levels[i, t] = changes[i, t] + kept * level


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
        late, late_valid, count, product, power = forward[lag:], was_valid[lag:], 0.0, 0.0, 0.0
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
            late[t], backward[t] = ahead + reflection * behind, behind + reflection * ahead
        for i in range(lag + 1):
            before[i] = taps[i]
        for i in range(lag + 1):
            taps[i] += reflection * before[lag - i]
    return taps


def filter_rows(series: Floats, taps: Floats, weights: Floats) -> Floats:
    """Return `convolve` of each of (n_series, n_times)."""
    out = np.empty(series.shape)
    convolve_rows(series, taps, weights, out)
    return out


@compiled
def convolve_rows(series: Floats, taps: Floats, weights: Floats, out: Floats) -> None:
    """Do `convolve` on each row. Nine lags, all of them at the usual rate, stay in registers."""
    n, lead = series.shape[1], (taps.size + 8) // 9 * 9
    past, a = np.zeros(lead + n), np.zeros(lead)
    for lag in range(taps.size):
        a[lead - 1 - lag] = taps[lag]
    for i in range(len(series)):
        for t in range(n):
            past[index(lead + t)] = series[i, t]
        for k in range(0, lead, 9):
            nine = (
                a[k],
                a[k + 1],
                a[k + 2],
                a[k + 3],
                a[k + 4],
                a[k + 5],
                a[k + 6],
                a[k + 7],
                a[k + 8],
            )
            window = past[k + 1 :]
            for t in range(n):
                total = 0.0
                for lag in range(9):
                    total += nine[lag] * window[t + lag]
                out[i, t] = weights[t] * total + (out[i, t] if k else 0.0)


@compiled
def convolve(series: Floats, taps: Floats, weights: Floats, out: Floats) -> None:
    """Filter one series, taken to end in zeros, causally into ``out``, and weight each time."""
    out[:] = 0.0
    for lag in range(taps.size):
        tap = taps[lag]
        for t in range(min(series.size, out.size - lag)):
            out[index(t + lag)] += tap * series[t]
    for t in range(out.size):
        out[t] *= weights[t]


@compiled
def dot(first: Floats, second: Floats) -> float:
    """Return the dot product over the shorter of the two."""
    total = 0.0
    for i in range(min(first.size, second.size)):
        total += first[i] * second[i]
    return total
