"""The Kalman filter on Boynton's model, on arrays.

The model is linear, so the response splits into the part that the stimulus drives, known in closed
form up to its gain, and the part that the bias drives::

    y = gain * response(t) + x3 + level + v
    tau x1' = bias - x1,   tau x2' = x1 - x2,   tau x3' = x2 - x3

The bias is white noise w (nominal) or its integral (augmented). The state is
``[level, gain, x3, x2, x1]``, then the bias if it is one. Variances are in units of the spectral
density of v, so the filter needs no scale. It is linear in the data, except that the level and the
gain, which never forget, learn nothing from an artefact.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm, solve_discrete_are

from .._arrays import Floats, compiled
from .._kalman.steps import copy_matrix, predict_covariance, update
from .artefacts import CLIP, GATE, VARIANCE_SECONDS, settling_samples
from .stimulus import ORDER

PAPER_RATIOS = {"augmented": 0.5, "nominal": 3.98}  # Q/R, from table 1 of Durantin et al. (2016)
LEVEL, GAIN, OUTPUT = 0, 1, 2
VAGUE = 1e4  # prior variance of the level and the gain: that of 0.1 ms of data


class Discrete(NamedTuple):
    """The model at one sampling rate."""

    transition: Floats
    process_noise: Floats
    noise: float


class Estimates(NamedTuple):
    """The response, and each prediction's error and variance; all (n_channels, n_times)."""

    response: Floats
    innovation: Floats
    variance: Floats


class _State(NamedTuple):
    """What the filter keeps between chunks, for each channel.

    ``power`` is the running mean of the squared standardised innovations, over ``n_samples``.
    """

    mean: Floats
    covariance: Floats
    power: Floats
    n_samples: Floats


def discretise(method: str, q_over_r: float, tau: float, sfreq: float) -> Discrete:
    """Integrate the model and its noise over one sample, exactly, by Van Loan's exponential."""
    n = OUTPUT + ORDER + (method == "augmented")
    rates = np.zeros((n, n + 1))  # the last column is that of w
    for lag in range(OUTPUT, OUTPUT + ORDER):
        rates[lag, lag : lag + 2] = -1 / tau, 1 / tau
    if method == "augmented":
        rates[-1, -1] = 1.0
    drift, source = rates[:, :n], rates[:, n]
    # The exponential holds exp(+step / tau), so a long step is built by doubling a short one.
    doublings = max(math.ceil(-math.log2(tau * sfreq)), 0)
    generator = np.block([[-drift, np.outer(source, source)], [0 * drift, drift.T]])
    blocks = expm(generator / sfreq / 2**doublings)
    transition = blocks[n:, n:].T.copy()
    noise = transition @ blocks[:n, n:]
    for _ in range(doublings):
        transition, noise = transition @ transition, transition @ noise @ transition.T + noise
    return Discrete(transition, q_over_r * (noise + noise.T) / 2, sfreq)


def steady_response(model: Discrete, angles: Floats) -> np.ndarray:
    """Return the settled filter's complex gain from y to x3, at angles in radians a sample."""
    transition = model.transition[OUTPUT:, OUTPUT:]
    noise = model.process_noise[OUTPUT:, OUTPUT:]
    identity = np.eye(len(transition))
    row = identity[:1]
    covariance = solve_discrete_are(transition.T, row.T, noise / model.noise, 1.0)
    gain = covariance[:, :1] / (covariance[0, 0] + 1.0)
    loop = (identity - gain @ row) @ transition
    return np.linalg.solve(identity - np.exp(-1j * angles)[:, None, None] * loop, gain)[:, 0, 0]


class BoyntonFilter:
    """The filter of several channels, which keeps its state between chunks.

    ``gains`` fixes each channel's response to a lasting stimulus; by default it is estimated.
    """

    def __init__(self, model: Discrete, n_channels: int, gains: Floats | None = None) -> None:
        n = len(model.transition)
        self._model = model
        self._state = state = _State(
            np.zeros((n_channels, n)), np.zeros((n_channels, n, n)), *np.zeros((2, n_channels))
        )
        sfreq = model.noise  # white noise of unit density has this variance
        self._counts = settling_samples(sfreq), VARIANCE_SECONDS * sfreq
        state.covariance[:, LEVEL, LEVEL] = VAGUE
        if gains is None:
            state.covariance[:, GAIN, GAIN] = VAGUE
        else:
            state.mean[:, GAIN] = gains

    def advance(self, data: Floats, response: Floats) -> Estimates:
        """Filter (n_channels, n_times), given the unit response. At NaN it predicts."""
        estimates = Estimates(*np.empty((3, *data.shape)))
        _filter_channels(data, response, self._model, *self._counts, self._state, estimates)
        return estimates


@compiled
def _filter_channels(
    data: Floats,
    response: Floats,
    model: Discrete,
    settle: int,
    memory: float,
    state: _State,
    out: Estimates,
) -> None:
    """Run the means. Kalman gains do not depend on the values, so neighbours share theirs."""
    transition, covariances = model.transition, state.covariance
    estimate, innovation, variance = out
    n = len(transition)
    kalman_gains = np.empty((response.size, n))
    before = np.empty((n, n))
    updated = np.empty(n)
    for c in range(len(data)):
        if c and _same_gains(covariances[c], before, data[c], data[c - 1]):
            copy_matrix(covariances[c - 1], covariances[c])
            copy_matrix(variance[c - 1 : c], variance[c : c + 1])
        else:
            copy_matrix(covariances[c], before)
            _find_gains(data[c], response, model, covariances[c], kalman_gains, variance[c])
        mean, power, count = state.mean[c], state.power[c], state.n_samples[c]
        for k in range(response.size):
            error = data[c, k] - mean[LEVEL] - mean[GAIN] * response[k] - mean[OUTPUT]
            innovation[c, k] = error
            square = error**2 / variance[c, k]
            known = count >= settle and power > 0
            is_artefact = known and square > GATE**2 * power
            if math.isnan(error):
                error = 0.0
            else:
                count = min(count + 1, max(memory, settle))
                power += ((min(square, CLIP**2 * power) if known else square) - power) / count
            for i in range(n):
                gain = 0.0 if is_artefact and i < OUTPUT else kalman_gains[k, i]
                updated[i] = mean[i] + gain * error
            estimate[c, k] = updated[GAIN] * response[k] + updated[OUTPUT]
            for i in range(n):
                total = 0.0
                for j in range(i, n):  # the transition is upper triangular
                    total += transition[i, j] * updated[j]
                mean[i] = total
        state.power[c], state.n_samples[c] = power, count


@compiled
def _same_gains(covariance: Floats, other_covariance: Floats, data: Floats, other: Floats) -> bool:
    differences = 0
    for k in range(data.size):
        differences += math.isnan(data[k]) != math.isnan(other[k])
    for i in range(len(covariance)):
        for j in range(i + 1):
            differences += covariance[i, j] != other_covariance[i, j]
    return differences == 0


@compiled
def _find_gains(
    data: Floats,
    response: Floats,
    model: Discrete,
    covariance: Floats,
    kalman_gains: Floats,
    variance: Floats,
) -> None:
    """Run the covariance. A unit innovation moves a zero mean by the Kalman gain."""
    transition, process_noise, noise = model
    n = len(transition)
    row = np.zeros(n)
    work = np.empty((2, n))
    lagged = np.empty((n, n))
    row[LEVEL] = row[OUTPUT] = 1.0
    kalman_gains[:] = 0.0
    for k in range(data.size):
        row[GAIN] = response[k]
        unit = math.nan if math.isnan(data[k]) else 1.0
        variance[k] = update(kalman_gains[k], covariance, row, unit, noise, math.inf, work)
        predict_covariance(covariance, transition, process_noise, lagged)
