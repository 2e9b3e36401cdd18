"""The Kalman filter over all sources, as one small filter for each spatial mode.

Let every source follow the same dynamics, scaled by its own standard deviation, and let ``F`` be
the whitened lead field with its columns scaled likewise. With ``F = U S V'``, the modes ``V' x``
are independent a priori and each is seen by one row of ``U' y`` alone. Whatever lies outside ``V``
is never seen and keeps its prior.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import toeplitz

from .._arrays import Floats, Mask, compiled
from .._kalman.filter import kalman_filter
from .._kalman.model import Belief, Equation, Model, linear_observation
from .._kalman.smoother import smooth

ROUNDING = 1e-13  # eigenvalues below this share of the largest are rounding error


class Dynamics(NamedTuple):
    """An autoregression: ``z[t] = sum of coefficients[l] z[t - 1 - l] + process noise``.

    Attributes
    ----------
    coefficients : array, shape (order,)
    process_noise : float
        Variance added in one sample.
    start : array, shape (order,)
        Autocovariance at the start of a run, by lag.
    """

    coefficients: Floats
    process_noise: float
    start: Floats


class Modes(NamedTuple):
    """The ``U``, shape (n_channels, n_modes), and the diagonal of ``S`` of a lead field."""

    patterns: Floats
    gains: Floats


class Tracks(NamedTuple):
    """Each mode's posterior, shape (n_modes, n_times), and the prior variance of any of them."""

    mean: Floats
    variance: Floats
    prior_variance: Floats


def mix(stack: Floats, matrix: Floats) -> Floats:
    """Return ``stack @ matrix`` by one large product, many times faster than one a source."""
    return np.tensordot(stack, matrix, axes=1)


def find_modes(leads: Floats) -> Modes:
    """Decompose lead fields, shape (..., n_channels), at a cost linear in their number."""
    leads = leads.reshape(-1, leads.shape[-1])
    if len(leads) < leads.shape[1]:
        patterns, gains, _ = np.linalg.svd(leads.T, full_matrices=False)
        power = gains**2
    else:
        power, patterns = np.linalg.eigh(leads.T @ leads)
    seen = power > ROUNDING * power.max()
    return Modes(patterns[:, seen], np.sqrt(power[seen]))


def track_modes(
    data: Floats, starts: Mask, modes: Modes, dynamics: Dynamics, noise: float, smoothed: bool
) -> Tracks:
    """Filter, and perhaps smooth, each mode.

    Parameters
    ----------
    data : array, shape (n_channels, n_times)
        Whitened; NaN where missing.
    starts : array, shape (n_times,)
        True at the first sample of each run, where the state is drawn afresh.
    modes : Modes
    dynamics : Dynamics
    noise : float
        Variance of the whitened sensor noise.
    smoothed : bool
    """
    order = len(dynamics.coefficients)
    start = Belief(np.zeros(order), toeplitz(dynamics.start))
    process_noise = np.zeros((len(starts), order, order))
    process_noise[:, 0, 0] = dynamics.process_noise
    ends = np.roll(starts, -1)
    process_noise[ends] = start.covariance
    carried = np.where(ends, 0.0, 1.0)[:, None]
    transition = Equation(_autoregression, process_noise, dynamics.coefficients, carried)

    def track(series: Floats, gain: float) -> tuple[Floats, Floats]:
        observation = linear_observation(gain * np.eye(1, order), np.array([[noise]]))
        forward = kalman_filter(series, Model(transition, observation), start)
        mean, covariance = smooth(forward) if smoothed else forward.filtered
        return mean[:, 0], covariance[:, 0, 0]

    mean = modes.patterns.T @ data
    variance = np.empty_like(mean)
    for i, gain in enumerate(modes.gains):
        mean[i], variance[i] = track(mean[i], gain)
    _, prior_variance = track(np.full(len(starts), np.nan), 0.0)
    return Tracks(mean, variance, prior_variance)


@compiled
def _autoregression(
    state: Floats, coefficients: Floats, carried: Floats, value: Floats, jacobian: Floats
) -> None:
    value[0] = 0.0
    for lag in range(state.size):
        value[0] += carried[0] * coefficients[lag] * state[lag]
        if lag:
            value[lag] = carried[0] * state[lag - 1]
        if jacobian.size:
            jacobian[0, lag] = carried[0] * coefficients[lag]
            if lag:
                jacobian[lag, lag - 1] = carried[0]
