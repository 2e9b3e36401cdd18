"""The Kalman smoother of trial amplitudes: a local level model (Durbin and Koopman 2012, ch. 2).

A measurement is y_i = x_i + n_i + e_i, and the variance v_i of its error is known. The variances
of n and of x's steps are averaged over a grid, by their posterior. Their prior on that grid is
learnt from all channels.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import Floats, Ints, compiled, zero_nan
from ..._kalman.filter import kalman_filter
from ..._kalman.model import Belief, Equation, Model, linear_observation
from ..._kalman.smoother import smooth
from ..mixing import responsibilities

# SDs, in units of the amplitudes' root mean square.
NEW = np.array([0.02, 0.1, 0.2, 0.4, 0.7, 1.2])
SLOW = np.array([0.0, 0.2, 0.5, 1.2])  # over the whole recording
PSEUDO_CHANNELS = 3.0  # spread evenly over the grid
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


def smooth_trials(
    measured: Measured,
    squares: Floats,
    onsets: Floats,
    condition: Ints,
    counts: Floats,
    grid: tuple[Floats, Floats] = (NEW, SLOW),
) -> Smoothed:
    """Smooth each condition's trials in time. ``counts`` is what each channel counts for."""
    order = np.lexsort((onsets, condition))
    first = np.diff(condition[order], prepend=-1) > 0
    elapsed = np.diff(onsets[order], prepend=0) / (float(np.ptp(onsets)) or 1.0)
    y, v = (measured.value / np.sqrt(squares))[:, order], (measured.variance / squares)[:, order]
    start = DIFFUSE * (1 + np.fmin.reduce(v, axis=1, initial=DIFFUSE**2, keepdims=True))
    new, slow = grid[0][:, None, None] ** 2, grid[1]
    each = [local_level(y, v + new, first, np.where(first, start, sd**2 * elapsed)) for sd in slow]
    log_likelihood, trend, error = map(np.array, zip(*each, strict=True))
    n_points = slow.size * new.size
    logs, pseudo_counts = log_likelihood.reshape(n_points, -1).T, PSEUDO_CHANNELS / n_points
    chance = responsibilities(logs, counts, np.full(n_points, pseudo_counts)).T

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
    y: Floats, noise: Floats, first: np.ndarray, steps: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return each series' log-likelihood, and its smoothed levels with their variances.

    The arrays broadcast to (..., n_trials). ``steps`` is the variance of the step into a trial, or
    of its level if it is the ``first``. All series are filtered as one, end to end.
    """
    y, noise, kept, steps = np.broadcast_arrays(y, zero_nan(noise), 1.0 - first, steps)
    ahead, variances = np.roll(kept.ravel(), -1)[:, None], np.roll(steps.ravel(), -1)
    transition = Equation(_keep_level, variances[:, None, None], inputs=ahead)
    model = Model(transition, linear_observation(np.ones((1, 1)), noise.flatten()[:, None, None]))
    forward = kalman_filter(y.flatten(), model, Belief(np.zeros(1), variances[-1:, None]))
    error, variance = forward.innovation, forward.innovation_variance
    logs = zero_nan(np.log(2 * np.pi * variance) + error**2 / variance).reshape(y.shape)
    mean, covariance = smooth(forward)
    return -logs.sum(axis=-1) / 2, mean.reshape(y.shape), covariance.reshape(y.shape)


@compiled
def _keep_level(state: Floats, _: Floats, kept: Floats, value: Floats, jacobian: Floats) -> None:
    value[0] = kept[0] * state[0]
    if jacobian.size:
        jacobian[0, 0] = kept[0]
