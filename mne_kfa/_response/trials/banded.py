"""The smoother for single trials, in the information domain.

Each departure is a state that lives for one trial. Trials overlap only their neighbours, so the
information matrix is banded, and solving it takes linear time. As in whitening, an unknown change
is one more free parameter. Each parameter's regressor is a short vector with a start row.
"""

import numpy as np

from ..._arrays import Floats, Ints, Mask, compiled, index
from ..noise.whitening import convolve, dot

GAP = -1  # marks a parameter that is an unknown change; a trial's mode is 2 * trial + mode


@compiled
def solve_departures(
    residuals: Floats,
    known: Mask,
    taps: Floats,
    row_weights: Floats,
    modes: Floats,
    condition: Ints,
    by_time: Ints,
    first_row: Ints,
    bounds: Ints,
    pieces: Floats,
    variances: Floats,
    delays: Floats,
    departures: Floats,
    signal: Floats,
) -> None:
    """Fill in one channel's ``departures``, and add the changes that they cause to ``signal``."""
    n_rows, order = known.size, taps.size - 1
    weights, what, start = _list_parameters(known, row_weights, order, by_time, first_row)
    at = np.zeros(what.size + 1, np.int64)
    for e in range(what.size):
        length = 1 if what[e] == GAP else bounds[what[e] // 2 + 1] - bounds[what[e] // 2]
        at[e + 1] = at[e] + min(length + order, n_rows - start[e])
    plain, white, data = np.zeros(at[-1]), np.zeros(at[-1]), np.zeros(n_rows)
    for e in range(what.size):
        if what[e] == GAP:
            plain[at[e]] = 1.0
        else:
            trial = what[e] // 2
            mode = modes[condition[trial], what[e] % 2]
            for t in range(bounds[trial + 1] - bounds[trial]):
                plain[at[e] + t] = dot(pieces[bounds[trial] + t], mode)
        convolve(plain[at[e] : at[e + 1]], taps, weights[start[e] :], white[at[e] : at[e + 1]])
    convolve(residuals, taps, weights, data)

    solution = _average_over_priors(white, data, what, start, at, variances, delays)
    for e in range(what.size):
        if what[e] != GAP:
            departures[what[e] // 2, what[e] % 2] = solution[e]
            for t in range(at[e + 1] - at[e]):
                signal[start[e] + t] += solution[e] * plain[at[e] + t]


@compiled
def white_power(series: Floats, taps: Floats, weights: Floats, known: Mask) -> float:
    """Return the mean square of a series in its known rows, once whitened."""
    white, power, count = np.zeros(series.size), 0.0, 1.0
    convolve(series, taps, weights, white)
    for t in range(series.size):
        if known[t]:
            power, count = power + white[t] ** 2, count + 1
    return power / count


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
        weights[t] = row_weights[t] if ahead <= 2 * order else 0.0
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
def _average_over_priors(
    white: Floats,
    data: Floats,
    what: Ints,
    start: Ints,
    at: Ints,
    variances: Floats,
    delays: Floats,
) -> Floats:
    """Return the posterior mean, averaged over the priors by their marginal likelihoods."""
    count, oldest = what.size, 0
    reach, row_at = np.zeros(count, np.int64), np.zeros(count + 1, np.int64)
    for i in range(count):  # row i of the Gram matrix is stored from column reach[i] to i
        while oldest < i and start[oldest] + at[oldest + 1] - at[oldest] <= start[i]:
            oldest += 1
        reach[i], row_at[i + 1] = oldest, row_at[i] + i + 1 - oldest
    gram, score, seen, n_trials = np.zeros(row_at[-1]), np.zeros(count), 1e-12, 0
    for i in range(count):
        own = white[at[i] : at[i + 1]]
        score[i] = dot(own, data[start[i] :])
        for j in range(reach[i], i + 1):
            gram[row_at[i] + j - reach[i]] = dot(
                own, white[at[j] + start[i] - start[j] : at[j + 1]]
            )
        if what[i] != GAP and what[i] % 2 == 0:
            seen, n_trials = seen + gram[row_at[i + 1] - 1], n_trials + 1

    factor, ridge = np.zeros(gram.size), np.zeros(count)
    x, result, best, total = np.zeros(count), np.zeros(count), -np.inf, 0.0
    for delay in delays:
        previous = -np.inf
        for variance in variances:
            for i in range(count):
                prior = variance * n_trials / seen * (delay**2 if what[i] % 2 else 1.0)
                ridge[i] = 1e-12 if what[i] == GAP else 1 / prior
            support = _solve_banded(gram, ridge, score, reach, row_at, factor, x)
            support -= n_trials * np.log(variance * delay)
            fading, best = np.exp(min(best - support, 0.0)), max(best, support)
            weight = np.exp(support - best)
            total = fading * total + weight
            for i in range(count):
                result[i] = fading * result[i] + weight * x[i]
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
                value -= factor[index(own + k)] * factor[index(above + k)]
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
