"""How each trial departs from its condition's mean, in size and in timing.

Each departure is a state that lives for one trial. Trials overlap only their neighbours, so the
smoother's information matrix is banded, and solving it takes linear time.
"""

import numpy as np

from .._arrays import Floats, Ints, Mask, compiled
from .basis import Basis
from .design import Curves, Design
from .evidence import Evidence
from .matrices import apply
from .prior import Posterior

DELAY_PER_GAIN = 0.8  # s of jitter that go with a doubling of the amplitude
VARIANCES = np.geomspace(0.05, 5e4, 13)  # tried for the departures, relative to one trial's error


def trial_modes(posterior: Posterior, basis: Basis, curves: Curves) -> Floats:
    """Return the weights, (n_channels, 2, n_curves), of a change in size and in timing.

    The size mode is the channel's own response where that is clear, and else the shared shape.
    """
    own = apply(posterior.covariance, posterior.shape)
    own += posterior.mean * np.sum(posterior.mean * posterior.shape, axis=1, keepdims=True)
    own /= np.abs(own).max(axis=1, keepdims=True)
    own /= np.abs(own @ curves.at(curves.lags()).T).max(axis=1, keepdims=True)
    return np.stack([own, -DELAY_PER_GAIN * own @ basis.slope.T], axis=1)


def infer_departures(
    residuals: Floats, modes: Floats, design: Design, evidence: Evidence
) -> Floats:
    """Return (n_channels, n_trials, 2) multiples of ``modes``, which sum to zero in a condition.

    ``residuals`` are the changes left by the scalp and the mean responses, and ``modes`` has shape
    (n_channels, n_conditions, 2, n_curves).
    """
    noise = evidence.noise[:, None]
    departures = np.empty((len(modes), design.condition.size, 2))
    _infer_departures(
        np.where(evidence.known, residuals / noise, 0.0),
        *(modes, design.condition, design.first_row, design.bounds, design.pieces),
        *(evidence.taps, evidence.known, evidence.row_weights, VARIANCES, departures),
    )
    for k in range(modes.shape[1]):
        own = design.condition == k
        departures[:, own] -= departures[:, own].mean(axis=1, keepdims=True)
    return departures * noise[..., None]


@compiled
def _infer_departures(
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
    departures: Floats,
) -> None:
    """Solve each channel for its departures and, as in whitening, for its unknown changes."""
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
                values[offset[e] + t] = _dot(pieces[bounds[trial] + t], mode)
        for e in range(n_modes, count):
            values[offset[e]] = 1.0
        for t in range(n_rows):
            values[offset[count] + t] = residuals[channel, t]
        for e in range(count + 1):
            _filter(values[offset[e] : offset[e + 1]], taps[channel], row_weights[start[e] :])

        solution = _solve(values, start, offset, n_modes, variances)
        for e in range(n_modes):
            departures[channel, e // 2, e % 2] = solution[e]


@compiled
def _solve(values: Floats, start: Ints, offset: Ints, n_modes: int, variances: Floats) -> Floats:
    """Return the posterior mean, averaged over ``variances`` by their marginal likelihoods."""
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
        score[i] = _dot(own, values[offset[count] + start[e] :])
        for j in range(reach[i], i + 1):
            f = order[j]
            other = values[offset[f] + start[e] - start[f] : offset[f + 1]]
            gram[row_at[i] + j - reach[i]] = _dot(own, other)
        if e < n_modes and e % 2 == 0:
            typical += gram[row_at[i + 1] - 1] / (n_modes // 2)

    factor, vector, result = np.empty_like(gram), np.empty(count), np.zeros(count)
    best, total = -np.inf, 0.0
    for variance in variances:
        support = -0.5 * n_modes * np.log(variance)
        for i in range(count):
            row = factor[row_at[i] : row_at[i + 1]]
            for j in range(reach[i], i + 1):
                above = factor[row_at[j] + reach[i] - reach[j] : row_at[j + 1] - 1]
                value = gram[row_at[i] + j - reach[i]] - _dot(row, above)
                if j < i:
                    row[j - reach[i]] = value / factor[row_at[j + 1] - 1]
                else:
                    row[-1] = np.sqrt(value + (typical / variance if order[i] < n_modes else 1e-9))
            vector[i] = (score[i] - _dot(row, vector[reach[i] : i])) / row[-1]
            support += 0.5 * vector[i] ** 2 - np.log(row[-1])
        if support < best - 10:  # past the peak
            break
        fading, best = np.exp(min(best - support, 0.0)), max(best, support)
        weight = np.exp(support - best)
        total = fading * total + weight
        for i in range(count - 1, -1, -1):
            vector[i] /= factor[row_at[i + 1] - 1]
            for j in range(reach[i], i):
                vector[j] -= factor[row_at[i] + j - reach[i]] * vector[i]
            result[order[i]] = fading * result[order[i]] + weight * vector[i]
    for i in range(count):
        result[i] /= total
    return result


@compiled
def _filter(series: Floats, taps: Floats, weights: Floats) -> None:
    for t in range(series.size - 1, -1, -1):
        total = series[t]
        for lag in range(1, min(taps.size, t + 1)):
            total += taps[lag] * series[t - lag]
        series[t] = total * weights[t]


@compiled
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for i in range(min(first.size, second.size)):
        total += first[i] * second[i]
    return total
