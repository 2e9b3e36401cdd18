"""The posterior of all trials' departures at once, under independent Gaussian priors.

Trials overlap only their neighbours, so the information matrix is banded, and solving it takes
linear time. As in whitening, an unknown change is one more free parameter. Each parameter's
regressor is a short vector with a start row.
"""

import numpy as np

from ..._arrays import Floats, Ints, Mask, compiled, index
from ..design.regressors import Design
from ..noise.whitening import convolve, dot

GAP = -1  # marks a parameter that is an unknown change; a trial's mode is 2 * trial + mode
FLAT = 1e-9  # an unknown change's prior precision, only so that the system can be solved


def add_trials(departures: Floats, modes: Floats, design: Design) -> Floats:
    """Return the changes, (n_channels, n_rows), that (n_channels, n_trials, 2) of modes cause."""
    signal = np.zeros((len(modes), len(design.matrix)))
    for i, (k, row) in enumerate(zip(design.condition, design.first_row, strict=True)):
        piece = design.pieces[design.bounds[i] : design.bounds[i + 1]]
        signal[:, row : row + len(piece)] += (departures[:, i, None] @ modes[:, k])[:, 0] @ piece.T
    return signal


def solve_trials(
    design: Design,
    weights: Floats,
    residuals: Floats,
    known: Mask,
    taps: Floats,
    modes: Floats,
    mean: Floats,
    variance: Floats,
) -> None:
    """Turn the priors' ``mean`` and ``variance``, (n_channels, n_trials, 2), into the posteriors'.

    ``taps`` and ``weights`` whiten the ``residuals`` to unit variance.
    """
    by_time = np.argsort(design.first_row)
    for n in range(len(modes)):
        row_weights, what, start = _list_parameters(
            known[n], weights, taps.shape[1] - 1, by_time, design.first_row
        )
        pieces = design.condition, design.bounds, design.pieces
        white, at = _whiten(what, start, modes[n], *pieces, taps[n], row_weights)
        data = np.zeros(weights.size)
        convolve(residuals[n], taps[n], row_weights, data)
        _solve(white, at, start, what, data, mean[n], variance[n])


@compiled
def _list_parameters(
    known: Mask, row_weights: Floats, order: int, by_time: Ints, first_row: Ints
) -> tuple[Floats, Ints, Ints]:
    """Return the rows' weights, and what each parameter is and where it starts, in time order.

    Rows far from the end of a gap say nothing of the data after it, so they are left out.
    """
    weights, ahead = np.zeros(known.size), known.size
    for t in range(known.size - 1, -1, -1):
        ahead = 0 if known[t] else ahead + 1
        weights[t] = row_weights[t] if ahead <= order else 0.0
    most = known.size + 2 * by_time.size
    what, start, count, next_trial = np.zeros(most, np.int64), np.zeros(most, np.int64), 0, 0
    for t in range(known.size):
        if not known[t] and weights[t] > 0:
            what[count], start[count], count = GAP, t, count + 1
        while next_trial < by_time.size and first_row[by_time[next_trial]] == t:
            for mode in range(2):
                what[count], start[count], count = 2 * by_time[next_trial] + mode, t, count + 1
            next_trial += 1
    return weights, what[:count], start[:count]


@compiled
def _whiten(
    what: Ints,
    start: Ints,
    modes: Floats,
    condition: Ints,
    bounds: Ints,
    pieces: Floats,
    taps: Floats,
    weights: Floats,
) -> tuple[Floats, Ints]:
    """Return the parameters' whitened regressors end to end, and the bounds of each."""
    at = np.zeros(what.size + 1, np.int64)
    for e in range(what.size):
        length = 1 if what[e] == GAP else bounds[what[e] // 2 + 1] - bounds[what[e] // 2]
        at[e + 1] = at[e] + min(length + taps.size - 1, weights.size - start[e])
    white, plain = np.zeros(at[-1]), np.zeros(weights.size + 1)
    for e in range(what.size):
        trial, length, plain[0] = what[e] // 2, 1, 1.0
        if what[e] != GAP:
            length = bounds[trial + 1] - bounds[trial]
            for t in range(length):
                plain[t] = dot(pieces[bounds[trial] + t], modes[condition[trial], what[e] % 2])
        convolve(plain[:length], taps, weights[start[e] :], white[at[e] : at[e + 1]])
    return white, at


@compiled
def _solve(
    white: Floats, at: Ints, start: Ints, what: Ints, data: Floats, mean: Floats, variance: Floats
) -> None:
    """Factorise A = X'X + V^-1 = L L', solve A x = X'y + V^-1 m, and invert A within its band."""
    count, oldest = what.size, 0
    reach, row = np.zeros(count, np.int64), np.zeros(count + 1, np.int64)
    for i in range(count):  # entry (i, j) is stored at row[i] + j, from column reach[i] to i
        while oldest < i and start[oldest] + at[oldest + 1] - at[oldest] <= start[i]:
            oldest += 1
        reach[i], row[i] = oldest, row[count] - oldest
        row[count] += i + 1 - oldest
    factor, inverse, x = np.zeros(row[count]), np.zeros(row[count]), np.zeros(count)
    for i in range(count):
        own = white[at[i] : at[i + 1]]
        precision, x[i] = FLAT, dot(own, data[start[i] :])
        if what[i] != GAP:
            precision = 1 / variance[divmod(what[i], 2)]
            x[i] += precision * mean[divmod(what[i], 2)]
        for j in range(reach[i], i + 1):
            value = dot(own, white[min(at[j] + start[i] - start[j], at[j + 1]) : at[j + 1]])
            for k in range(reach[i], j):
                value -= factor[index(row[i] + k)] * factor[index(row[j] + k)]
            if j < i:
                factor[row[i] + j] = value / factor[row[j] + j]
                x[i] -= factor[row[i] + j] * x[j]
            else:
                factor[row[i] + i] = np.sqrt(max(value, 0.0) + precision)
        x[i] /= factor[row[i] + i]
    last = count - 1
    for i in range(count - 1, -1, -1):  # Takahashi's recursion, from L'A^-1 = L^-1
        while reach[last] > i:
            last -= 1
        pivot = factor[row[i] + i]
        for k in range(i + 1, last + 1):
            x[i] -= factor[row[k] + i] * x[k]
        x[i] /= pivot
        for j in range(last, i - 1, -1):
            value = 1 / pivot if j == i else 0.0
            for k in range(i + 1, last + 1):
                value -= factor[row[k] + i] * inverse[row[max(j, k)] + min(j, k)]
            inverse[row[j] + i] = value / pivot
        if what[i] != GAP:
            mean[divmod(what[i], 2)], variance[divmod(what[i], 2)] = x[i], inverse[row[i] + i]
