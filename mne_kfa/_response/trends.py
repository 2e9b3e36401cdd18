"""The Kalman smoother of trial amplitudes: a local level model (Durbin and Koopman 2012, ch. 2).

A measurement is y_i = x_i + n_i + e_i, and the variance v_i of its error is known. The variances
of n and of x's steps are averaged over a grid, by their posterior. Their prior on that grid is
learnt from all channels.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Ints, Mask, compiled, power, zero_nan
from .._settings import NEW, TREND
from .prior import responsibilities

PSEUDO_CHANNELS = 3.0  # that have the values of the grid, mostly the small ones
FAINTEST = 0.25  # of the errors' variance; the amplitudes' mean square is at least this
DIFFUSE = 100.0  # the first level's variance, over that of the measurements


class Measured(NamedTuple):
    """y and v, (n_channels, n_trials); NaN for a trial without data."""

    value: Floats
    variance: Floats


class Smoothed(NamedTuple):
    """The posterior of the amplitudes a and their trend x, each (n_channels, n_trials).

    ``spread`` is the variance of an amplitude about the estimated trend, before its own data.
    """

    mean: Floats
    variance: Floats
    trend: Floats
    spread: Floats


def mean_squares(measured: Measured, condition: Ints) -> Floats:
    """Return the amplitudes' mean square in each trial's condition, without the errors'."""
    precision = zero_nan(1 / measured.variance)
    member = np.eye(condition.max() + 1)[condition]
    total, count = precision @ member, (precision > 0) @ member
    excess = precision * zero_nan(measured.value) ** 2 @ member - count
    squares = np.maximum(excess, FAINTEST * count) / np.where(count > 0, total, np.nan)
    return np.where(count > 0, squares, np.fmax.reduce(squares, axis=None))[:, condition]


def mean_variance(measured: Measured, condition: Ints) -> Floats:
    """Return the variance of the weighted mean of each trial's condition."""
    total = zero_nan(1 / measured.variance) @ np.eye(condition.max() + 1)[condition]
    return 1 / (total[:, condition] + 1e-300)


def common_gain(
    measured: Measured, size: Floats, patterns: Floats, onsets: Floats, condition: Ints
) -> Smoothed:
    """Return each channel's part of the gains g that all share: a_i = size (1 + g_i) + its own.

    The channels measure g_i by generalised least squares, with the correlations r of their noise,
    and it is smoothed as one channel's amplitudes are. A channel without ``patterns`` adds nothing.
    """
    roots = zero_nan(measured.variance**-0.5) * (power(patterns) > 0)[:, None]
    correlation = patterns @ patterns.T
    # A trial's errors are not quite the noise's, so only most of the correlation is relied on.
    weights = np.linalg.solve(0.7 * correlation + 0.3 * np.eye(len(size)), size * roots)
    weights *= roots > 0
    total = np.sum(weights * size * roots, axis=0)
    total = np.where(total > 0, total, np.nan)
    value = np.sum(weights * roots * zero_nan(measured.value - size), axis=0) / total
    gains = Measured(value[None], power((patterns.T @ weights).T)[None] / total**2)
    found = smooth_trials(gains, np.ones(gains.value.shape), onsets, condition, np.ones(1))
    mean, trend = (size * _less_mean(each[0], condition) for each in (found.mean, found.trend))
    # The error of a condition's mean gain has left with that mean.
    variance = size**2 * np.maximum(found.variance - mean_variance(gains, condition), 0)
    return Smoothed(mean, variance, trend, size**2 * found.spread)


def _less_mean(values: Floats, condition: Ints) -> Floats:
    return values - (np.bincount(condition, values) / np.bincount(condition))[condition]


def smooth_trials(
    measured: Measured,
    squares: Floats,
    onsets: Floats,
    condition: Ints,
    counts: Floats,
    new_sds: tuple[float, ...] = NEW,
    trend_sds: tuple[float, ...] = TREND,
) -> Smoothed:
    """Smooth each condition's trials in time. ``counts`` is what each channel counts for."""
    order = np.lexsort((onsets, condition))
    first = np.diff(condition[order], prepend=-1) > 0
    elapsed = np.diff(onsets[order], prepend=0) / (float(np.ptp(onsets)) or 1.0)
    y, v = (measured.value / np.sqrt(squares))[:, order], (measured.variance / squares)[:, order]
    start = DIFFUSE * (1 + np.fmin.reduce(v, axis=1, initial=DIFFUSE**2, keepdims=True))
    new, slow = np.square(new_sds)[:, None, None], np.array(trend_sds)
    each = [local_level(y, v + new, first, np.where(first, start, sd**2 * elapsed)) for sd in slow]
    log_likelihood, trend, error = map(np.array, zip(*each, strict=True))
    n_points = slow.size * new.size
    logs = log_likelihood.reshape(n_points, -1)
    pseudo = np.outer(0.5 ** np.arange(slow.size), 0.3 ** np.arange(new.size)).ravel()
    chance = responsibilities(logs, counts, PSEUDO_CHANNELS * pseudo / pseudo.sum())

    def average(values: Floats) -> Floats:
        return np.einsum("gn,gnt->nt", chance, values.reshape(n_points, *y.shape))

    gain = zero_nan(new / (new + v))
    means = trend + gain * zero_nan(y - trend)
    mean, level = average(means), average(trend)
    variance = average((1 - gain) ** 2 * error + (1 - gain) * new + (means - mean) ** 2)
    back, scale = np.argsort(order), np.sqrt(squares)
    spread = average(new + error + (trend - level) ** 2)
    return Smoothed(
        mean[:, back] * scale,
        variance[:, back] * squares,
        level[:, back] * scale,
        spread[:, back] * squares,
    )


def local_level(
    y: Floats, noise: Floats, first: Mask, steps: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return each series' log-likelihood, and its smoothed levels with their variances.

    The arrays broadcast to (..., n_trials). ``steps`` is the variance of the step into a trial, or
    of its level if it is the ``first``.
    """
    given = np.broadcast_arrays(y, noise, first, steps)
    mean, variance, logs = found = np.empty((3, *given[0].shape))
    _filter_and_smooth(*(each.flatten() for each in given), *found.reshape(3, -1))
    return logs.sum(axis=-1), mean, variance


@compiled
def _filter_and_smooth(
    y: Floats,
    noise: Floats,
    first: Mask,
    steps: Floats,
    mean: Floats,
    variance: Floats,
    logs: Floats,
) -> None:
    """Run the Kalman filter and the Rauch-Tung-Striebel smoother over all series, end to end."""
    for i in range(y.size):
        level, spread = (0.0, steps[i]) if first[i] else (mean[i - 1], variance[i - 1] + steps[i])
        mean[i], variance[i], logs[i] = level, spread, 0.0
        if not np.isnan(y[i]):
            error, total = y[i] - level, spread + noise[i]
            mean[i], variance[i] = level + spread / total * error, spread / total * noise[i]
            logs[i] = -(np.log(2 * np.pi * total) + error * error / total) / 2
    for i in range(y.size - 1, 0, -1):
        if not first[i]:
            predicted = variance[i - 1] + steps[i]
            gain = variance[i - 1] / predicted
            mean[i - 1] += gain * (mean[i] - mean[i - 1])
            variance[i - 1] += gain * gain * (variance[i] - predicted)
