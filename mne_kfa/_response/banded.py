"""The smoother for single trials, in the information domain.

Each departure is a state that lives for one trial. Trials overlap only their neighbours, so the
information matrix is banded, and solving it takes linear time. As in whitening, every unknown
change is one more free parameter. Each parameter's regressor is a short vector with a start row.
"""

import numpy as np

from .._arrays import Floats, Ints, Mask, compiled
from .whitening import dot


@compiled
def solve_departures(
    residuals: Floats,
    modes: Floats,
    condition: Ints,
    first_row: Ints,
    bounds: Ints,
    pieces: Floats,
    taps: Floats,
    known: Mask,
    row_weights: Floats,
    variances: Floats,
    delays: Floats,
    departures: Floats,
    signal: Floats,
) -> Floats:
    """Fill in ``departures``, and add the changes that they cause to ``signal``.

    Return each channel's mean square of that signal, once whitened.
    """
    power = np.empty(len(residuals))
    n_rows, n_modes, order = known.shape[1], 2 * condition.size, taps.shape[1] - 1
    for channel in range(len(residuals)):
        gaps = np.flatnonzero(~known[channel])
        # One element for each unknown, and the data as the last: a short vector and its place.
        count = n_modes + gaps.size
        start, offset = np.zeros(count + 1, np.int64), np.zeros(count + 2, np.int64)
        for e in range(count + 1):
            length = n_rows
            if e < n_modes:
                start[e], length = first_row[e // 2], bounds[e // 2 + 1] - bounds[e // 2]
            elif e < count:
                start[e], length = gaps[e - n_modes], 1
            offset[e + 1] = offset[e] + min(length + order, n_rows - start[e])
        values = np.zeros(offset[-1])
        for e in range(n_modes):
            trial, mode = e // 2, modes[channel, condition[e // 2], e % 2]
            for t in range(bounds[trial + 1] - bounds[trial]):
                values[offset[e] + t] = dot(pieces[bounds[trial] + t], mode)
        for e in range(n_modes, count):
            values[offset[e]] = 1.0
        for t in range(n_rows):
            values[offset[count] + t] = residuals[channel, t]
        plain = values[: offset[n_modes]].copy()
        for e in range(count + 1):
            _filter(values[offset[e] : offset[e + 1]], taps[channel], row_weights[start[e] :])

        solution = _solve(values, start, offset, n_modes, variances, delays)
        for e in range(n_modes):
            departures[channel, e // 2, e % 2] = solution[e]
            for t in range(offset[e + 1] - offset[e]):
                signal[channel, start[e] + t] += solution[e] * plain[offset[e] + t]
        white, total = signal[channel].copy(), 0.0
        _filter(white, taps[channel], row_weights)
        for t in range(n_rows):
            total += known[channel, t] * white[t] ** 2
        power[channel] = total / (n_rows - gaps.size + 1)
    return power


@compiled
def _solve(
    values: Floats, start: Ints, offset: Ints, n_modes: int, variances: Floats, delays: Floats
) -> Floats:
    """Return the posterior mean, averaged over the priors by their marginal likelihoods."""
    count = start.size - 1
    order = np.argsort(start[:count], kind="mergesort")
    reach, row_at, oldest = np.zeros(count, np.int64), np.zeros(count + 1, np.int64), 0
    for i in range(count):  # row i of the Gram matrix is stored from column reach[i] to i
        e = order[oldest]
        while oldest < i and start[e] + offset[e + 1] - offset[e] <= start[order[i]]:
            oldest += 1
            e = order[oldest]
        reach[i], row_at[i + 1] = oldest, row_at[i] + i + 1 - oldest
    gram, score, typical = np.zeros(row_at[-1]), np.zeros(count), 1e-300
    for i in range(count):
        e = order[i]
        own = values[offset[e] : offset[e + 1]]
        score[i] = dot(own, values[offset[count] + start[e] :])
        for j in range(reach[i], i + 1):
            f = order[j]
            other = values[offset[f] + start[e] - start[f] : offset[f + 1]]
            gram[row_at[i] + j - reach[i]] = dot(own, other)
        if e < n_modes and e % 2 == 0:
            typical += gram[row_at[i + 1] - 1] / (n_modes // 2)

    factor, vector, result = np.empty_like(gram), np.empty(count), np.zeros(count)
    ridge, best, total = np.empty(count), -np.inf, 0.0
    for delay in delays:
        previous = -np.inf
        for variance in variances:
            for i in range(count):
                prior = variance / typical * (delay**2 if order[i] % 2 else 1.0)
                ridge[i] = 1 / prior if order[i] < n_modes else 1e-9
            support = _solve_banded(gram, ridge, score, reach, row_at, factor, vector)
            support -= 0.5 * n_modes * np.log(variance * delay)
            fading, best = np.exp(min(best - support, 0.0)), max(best, support)
            weight = np.exp(support - best)
            total = fading * total + weight
            for i in range(count):
                result[order[i]] = fading * result[order[i]] + weight * vector[i]
            if support < previous and weight < 0.01:  # well past the peak
                break
            previous = support
    for i in range(count):
        result[i] /= total
    return result


@compiled
def _solve_banded(
    gram: Floats, ridge: Floats, score: Floats, reach: Ints, row_at: Ints, factor: Floats, x: Floats
) -> float:
    """Solve ``A x = score``, with ``A = gram + ridge``; return ``(score @ x - log det A) / 2``."""
    support = 0.0
    for i in range(score.size):
        own, pull = row_at[i] - reach[i], score[i]
        for j in range(reach[i], i + 1):
            above, value = row_at[j] - reach[j], gram[own + j]
            for k in range(reach[i], j):
                value -= factor[own + k] * factor[above + k]
            if j < i:
                factor[own + j] = value / factor[above + j]
                pull -= factor[own + j] * x[j]
            else:
                factor[own + i] = np.sqrt(max(value, 0.0) + ridge[i])
        x[i] = pull / factor[own + i]
        support += 0.5 * x[i] ** 2 - np.log(factor[own + i])
    for i in range(score.size - 1, -1, -1):
        own = row_at[i] - reach[i]
        x[i] /= factor[own + i]
        for j in range(reach[i], i):
            x[j] -= factor[own + j] * x[i]
    return support


@compiled
def _filter(series: Floats, taps: Floats, weights: Floats) -> None:
    for t in range(series.size - 1, -1, -1):
        total = series[t]
        for lag in range(1, min(taps.size, t + 1)):
            total += taps[lag] * series[t - lag]
        series[t] = total * weights[t]
