"""The Kalman filter over all sources, as one small filter for each spatial mode.

Let every source follow the same dynamics, scaled by its own standard deviation, and let ``F`` be
the whitened lead field with its columns scaled likewise. With ``F = U S V'``, the modes ``V' x``
are independent a priori and each is seen by one row of ``U' y`` alone. Whatever lies outside ``V``
is never seen and keeps its prior.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import toeplitz

from .._arrays import Floats, Mask
from .._kalman.filter import kalman_filter
from .._kalman.model import Belief, Model, linear_observation, linear_transition
from .._kalman.smoother import smooth

ZERO_EIGENVALUE = 1e-13  # eigenvalues below this share of the largest are rounding error


class Dynamics(NamedTuple):
    """An autoregression: ``z[t] = sum of coefficients[l] z[t - 1 - l] + process noise``."""

    coefficients: Floats
    process_noise: float  # the variance added in one sample
    start: Floats  # the autocovariance at the start of a run, by lag


class Modes(NamedTuple):
    """The ``U``, shape (n_channels, n_modes), and the diagonal of ``S`` of a lead field."""

    vectors: Floats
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
        vectors, gains, _ = np.linalg.svd(leads.T, full_matrices=False)
        power = gains**2
    else:
        power, vectors = np.linalg.eigh(leads.T @ leads)
    seen = power > ZERO_EIGENVALUE * power.max()
    return Modes(vectors[:, seen], np.sqrt(power[seen]))


def track_modes(
    data: Floats, starts: Mask, modes: Modes, dynamics: Dynamics, noise: float, smoothed: bool
) -> Tracks:
    """Filter, and perhaps smooth, each mode of whitened (n_channels, n_times), NaN if missing.

    The state is drawn afresh wherever ``starts`` is true. ``noise`` is the sensors' variance.
    """
    order = len(dynamics.coefficients)
    start = Belief(np.zeros(order), toeplitz(dynamics.start))
    companion = np.vstack([dynamics.coefficients, np.eye(order - 1, order)])
    transition = linear_transition(companion, np.diag(dynamics.process_noise * np.eye(order)[0]))

    def track(series: Floats, gain: float) -> tuple[Floats, Floats]:
        model = Model(transition, linear_observation(gain * np.eye(1, order), np.array([[noise]])))
        runs = np.split(series, np.flatnonzero(starts)[1:])
        passes = (kalman_filter(run, model, start) for run in runs)
        beliefs = (smooth(forward) if smoothed else forward.filtered for forward in passes)
        mean, covariance = map(np.concatenate, zip(*beliefs, strict=True))
        return mean[:, 0], covariance[:, 0, 0]

    mean = modes.vectors.T @ data
    variance = np.empty_like(mean)
    for i, gain in enumerate(modes.gains):
        mean[i], variance[i] = track(mean[i], gain)
    _, prior_variance = track(np.full(len(starts), np.nan), 0.0)
    return Tracks(mean, variance, prior_variance)
