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
from scipy.special import gammainc

from .._arrays import Floats, compiled
from .._kalman.steps import copy_matrix, predict_covariance, update
from .._recording.checks import check_number
from .._settings import BRIEF

DIFFUSE_VARIANCE = 1e4  # of an unknown level or gain at the start, over the noise's

# A sample is judged to be an artefact only by those before it.
VARIANCE_SECONDS = 120.0  # time constant of the running variances
SETTLE_SECONDS = 5.0  # of data before a variance is trusted, or a jump is taken as a new level
SETTLE_SAMPLES = 10  # the least number of samples for the same
GATE = 6.0  # standard deviations beyond which a sample is an artefact
CLIP = 3.0  # standard deviations that an artefact counts for in a running variance

PURE_DELAY, TAU = 2.0, 1.5  # s, from Durantin et al. (2016); an impulse peaks at 5 s
N_LAGS = 3  # first-order lags in Boynton's model
DECAYED = 40  # time constants after which a response is below the rounding error

PAPER_RATIOS = {"augmented": 0.5, "nominal": 3.98}  # Q/R, from table 1 of Durantin et al. (2016)
LEVEL_STATE, GAIN_STATE, OUTPUT_STATE = 0, 1, 2


def settling_samples(sfreq: float) -> int:
    """Return how many samples a running variance needs."""
    return max(round(SETTLE_SECONDS * sfreq), SETTLE_SAMPLES)


class Stimulus:
    """The markers whose responses are not over yet. Times are seconds from the first sample."""

    def __init__(self, sfreq: float, delay: float = PURE_DELAY, tau: float = TAU) -> None:
        self.sfreq = sfreq
        self.tau = tau
        self.delay = check_number("delay (seconds)", delay, 0, 30)
        self._spans: list[tuple[float, float]] = []
        # Of the markers that were forgotten, only the count and the total duration are kept.
        self._n_over = 0
        self._duration_over = 0.0
        self._now = -np.inf

    def add(self, onset: float, duration: float) -> None:
        """Add a stimulus of unit height, unless one begins at the same time."""
        start = onset + self.delay
        if not (self._spans and self._spans[-1][0] == start):
            self._spans.append((start, start + max(duration, BRIEF)))

    def respond(self, first: int, n_times: int) -> Floats:
        """Return the response from sample ``first`` on, and forget the markers that it outlasts.

        The step response of three equal lags is a gamma distribution function, so the values
        are exact wherever an onset falls between samples. A sustained stimulus gives 1.
        """
        times = np.arange(first, first + n_times) / self.sfreq
        response = np.zeros(n_times)
        # Another thread may be adding a marker, so the list is copied and never replaced.
        for start, stop in self._spans.copy():
            begin, end = np.searchsorted(times, (start, stop + DECAYED * self.tau))
            elapsed = np.maximum(times[begin:end] - [[start], [stop]], 0)
            rise, fall = gammainc(N_LAGS, elapsed / self.tau)
            response[begin:end] += rise - fall
            if end < n_times:
                self._spans.remove((start, stop))
                self._n_over += 1
                self._duration_over += stop - start
        self._now = (first + n_times - 1) / self.sfreq
        return response

    def mean_peak(self) -> float:
        """Return the peak response to the mean duration of the stimuli so far; NaN before any."""
        durations = [stop - start for start, stop in self._spans.copy() if start < self._now]
        if not (count := self._n_over + len(durations)):
            return np.nan
        length = (self._duration_over + sum(durations)) / count / self.tau
        peak = -length / np.expm1(-length / (N_LAGS - 1))  # where the two gamma densities meet
        return float(gammainc(N_LAGS, peak) - gammainc(N_LAGS, peak - length))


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


def discretise(method: str, q_over_r: float, tau: float, sfreq: float) -> Discrete:
    """Integrate the model and its noise over one sample, exactly, by Van Loan's exponential."""
    n = OUTPUT_STATE + N_LAGS + (method == "augmented")
    rates = np.zeros((n, n + 1))  # the last column is that of w
    for lag in range(OUTPUT_STATE, OUTPUT_STATE + N_LAGS):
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
    transition = model.transition[OUTPUT_STATE:, OUTPUT_STATE:]
    noise = model.process_noise[OUTPUT_STATE:, OUTPUT_STATE:]
    identity = np.eye(len(transition))
    row = identity[:1]
    covariance = solve_discrete_are(transition.T, row.T, noise / model.noise, 1.0)
    gain = covariance[:, :1] / (covariance[0, 0] + 1.0)
    loop = (identity - gain @ row) @ transition
    return np.linalg.solve(identity - np.exp(-1j * angles)[:, None, None] * loop, gain)[:, 0, 0]


class BoyntonFilter:
    """The filter of several channels, which keeps its state between chunks.

    ``gains`` fixes each channel's response to a sustained stimulus; by default it is estimated.
    """

    def __init__(self, model: Discrete, n_channels: int, gains: Floats | None = None) -> None:
        n = len(model.transition)
        self._model = model
        self._means = np.zeros((n_channels, n))
        self._covariances = np.zeros((n_channels, n, n))
        # The running mean of the squared standardised innovations, and how many are in it.
        self._powers = np.zeros((n_channels, 2))
        sfreq = model.noise  # white noise of unit density has this variance
        self._counts = settling_samples(sfreq), VARIANCE_SECONDS * sfreq
        self._covariances[:, LEVEL_STATE, LEVEL_STATE] = DIFFUSE_VARIANCE
        if gains is None:
            self._covariances[:, GAIN_STATE, GAIN_STATE] = DIFFUSE_VARIANCE
        else:
            self._means[:, GAIN_STATE] = gains

    def advance(self, data: Floats, response: Floats) -> Estimates:
        """Filter (n_channels, n_times), given the unit response. At NaN it predicts."""
        estimates = Estimates(*np.empty((3, *data.shape)))
        state = self._means, self._covariances, self._powers
        _filter_channels(data, response, self._model, *self._counts, state, estimates)
        return estimates


@compiled
def _filter_channels(
    data: Floats,
    response: Floats,
    model: Discrete,
    settle: int,
    memory: float,
    state: tuple[Floats, Floats, Floats],
    out: Estimates,
) -> None:
    """Run the means. Kalman gains do not depend on the values, so neighbours share theirs."""
    transition = model.transition
    means, covariances, powers = state
    estimate, innovation, variance = out
    n = len(transition)
    kalman_gains = np.empty((response.size, n))
    before = np.empty((n, n))
    updated = np.empty(n)
    for c in range(len(data)):
        same_gaps = c > 0 and (np.isnan(data[c]) == np.isnan(data[c - 1])).all()
        if same_gaps and (covariances[c] == before).all():
            copy_matrix(covariances[c - 1], covariances[c])
            copy_matrix(variance[c - 1 : c], variance[c : c + 1])
        else:
            copy_matrix(covariances[c], before)
            _find_gains(data[c], response, model, covariances[c], kalman_gains, variance[c])
        mean, (power, count) = means[c], powers[c]
        for k in range(response.size):
            predicted = mean[LEVEL_STATE] + mean[GAIN_STATE] * response[k] + mean[OUTPUT_STATE]
            innovation[c, k] = error = data[c, k] - predicted
            square = error**2 / variance[c, k]
            known = count >= settle and power > 0
            is_artefact = known and square > GATE**2 * power
            if math.isnan(error):
                error = 0.0
            else:
                count = min(count + 1, max(memory, settle))
                power += ((min(square, CLIP**2 * power) if known else square) - power) / count
            for i in range(n):
                gain = 0.0 if is_artefact and i < OUTPUT_STATE else kalman_gains[k, i]
                updated[i] = mean[i] + gain * error
            estimate[c, k] = updated[GAIN_STATE] * response[k] + updated[OUTPUT_STATE]
            for i in range(n):
                total = 0.0
                for j in range(i, n):  # the transition is upper triangular
                    total += transition[i, j] * updated[j]
                mean[i] = total
        powers[c, 0], powers[c, 1] = power, count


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
    row[LEVEL_STATE] = row[OUTPUT_STATE] = 1.0
    kalman_gains[:] = 0.0
    for k in range(data.size):
        row[GAIN_STATE] = response[k]
        unit = math.nan if math.isnan(data[k]) else 1.0
        variance[k] = update(kalman_gains[k], covariance, row, unit, noise, math.inf, work)
        predict_covariance(covariance, transition, process_noise, lagged)
