"""Autoregressive noise: its estimation, and exact whitening of series with missing samples."""

import numpy as np

from .._arrays import Floats, Mask, compiled

TERMS_PER_LAG = 10  # prediction errors needed for each coefficient estimated


@compiled
def burg(series: Floats, known: Mask, order: int) -> Floats:
    """Return the filter ``[1, a1, ..., ap]`` that whitens (n_series, n_times), by Burg's method.

    Prediction errors that would touch an unknown sample are skipped.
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
        reflection = max(-0.999, min(0.999, -2 * product / power))
        for t in range(n - lag):
            ahead, behind = late[t], backward[t]
            late[t], backward[t] = ahead + reflection * behind, behind + reflection * ahead
        for i in range(lag + 1):
            before[i] = taps[i]
        for i in range(lag + 1):
            taps[i] += reflection * before[lag - i]
    return taps


@compiled
def whiten(columns: Floats, taps: Floats, known: Mask, weights: Floats, out: Floats) -> None:
    """Filter and weight (n_times, n_columns) into ``out``, with the unknown samples integrated out.

    An unknown sample is a free parameter whose regressor is the filter's impulse response. These
    regressors overlap only their neighbours, so Gram-Schmidt removes them in linear time.
    """
    (n, k), order = columns.shape, taps.size - 1
    source, target = columns.reshape(n * k), out.reshape(n * k)
    for i in range(n * k):
        target[i] = source[i]
    for lag in range(1, min(order + 1, n)):
        late, tap = target[lag * k :], taps[lag]
        for i in range(late.size):
            late[i] += tap * source[i]
    for t in range(n):
        for j in range(k):
            out[t, j] *= weights[t]

    gaps = np.flatnonzero(~known)
    factor, free = np.zeros((gaps.size, order + 1)), np.zeros((gaps.size, k))
    for g in range(gaps.size):  # banded Cholesky: factor[g, d] is L[g, g - d]
        start, stop = gaps[g], min(gaps[g] + order + 1, n)
        row, reach = free[g], 0
        while reach < g and start - gaps[g - reach - 1] <= order:
            reach += 1
        for t in range(start, stop):
            tap = taps[t - start] * weights[t]
            for j in range(k):
                row[j] += tap * out[t, j]
        for d in range(reach, -1, -1):
            other, total = gaps[g - d], 0.0
            for t in range(start, min(other + order + 1, n)):
                total += taps[t - start] * taps[t - other] * weights[t] ** 2
            for e in range(d + 1, reach + 1):
                total -= factor[g, e] * factor[g - d, e - d]
            if d:
                factor[g, d] = total / factor[g - d, 0]
                _subtract(row, factor[g, d], free[g - d])
            else:
                factor[g, 0] = np.sqrt(max(total, 1e-12))
        for j in range(k):
            row[j] /= factor[g, 0]
    for g in range(gaps.size - 1, -1, -1):
        row = free[g]
        for j in range(k):
            row[j] /= factor[g, 0]
        for d in range(1, min(order, g) + 1):
            if factor[g, d] != 0.0:
                _subtract(free[g - d], factor[g, d], row)
        for t in range(gaps[g], min(gaps[g] + order + 1, n)):
            _subtract(out[t], taps[t - gaps[g]] * weights[t], row)


@compiled
def _subtract(target: Floats, factor: float, source: Floats) -> None:
    for j in range(target.size):
        target[j] -= factor * source[j]
