"""The state-space model that a set of parameter values stands for."""

import math
from functools import cache, lru_cache

import numpy as np
from scipy.linalg import expm, solve_continuous_lyapunov

from .._arrays import Floats
from .._kalman.model import Belief, Equation, Model
from . import dynamics
from .dynamics import N_BACKGROUND, N_BALLOON, N_CONSTANTS
from .parameters import DRIFT_SECONDS, TYPICAL, Prior, model_keys, to_free
from .stimulus import Stimulus

REST = (0.0, 1.0, 0.0, 0.0)  # s, f, ln v, ln q
START_FLOW_SD = 0.5  # for a large signal, since a run may begin during a response
START_SWING = 0.1  # the change in v at which a signal counts as large for that purpose
BOLD_PER_VOLUME = 0.12  # change in BOLD over change in v, with the typical parameters
# Of the starting variance, per second. With no noise at all, the smoother would run the balloon's
# decay backward, which magnifies rounding errors without bound.
LEAST_NOISE = 1e-8
LEVEL_SD = 30.0  # in SDs of the series: the baseline is unknown


def build_model(
    values: Floats, prior: Prior, stimulus: Stimulus, series_sd: Floats, *, joint: bool = False
) -> tuple[Model, Belief]:
    """Return the model and its start. With ``joint``, the model's parameters are states too."""
    parameters = values[: prior.n_model]
    noise = values[prior.n_model :]
    n_series = len(series_sd)
    neural, seconds = np.exp(noise[:2])
    white, coloured, drift = np.exp(noise[2 : 2 + 3 * n_series]).reshape(3, n_series)
    fast, slow = np.tanh(noise[-2:]) if n_series == 2 else (0.0, 0.0)
    interval = stimulus.interval
    first = N_BALLOON + N_BACKGROUND * n_series
    decay = math.exp(-interval / seconds)
    n = first + joint * prior.n_model
    level, slope, colour = (slice(N_BALLOON + i, first, N_BACKGROUND) for i in range(3))

    # What a step adds to the covariance, and the covariance with which each run starts.
    process, initial = np.zeros((2, n, n))
    process[:N_BALLOON, :N_BALLOON] = neural**2 * neural_covariance(
        tuple(parameters[:N_CONSTANTS]), interval
    )
    drift_density = _covariance(drift, slow) * 3 / DRIFT_SECONDS**3
    process[level, level] = drift_density * interval**3 / 3
    process[slope, slope] = drift_density * interval
    process[level, slope] = process[slope, level] = drift_density * interval**2 / 2
    initial[colour, colour] = _covariance(coloured, slow)
    process[colour, colour] = (1 - decay**2) * initial[colour, colour]
    # Sized by the signal: a fixed initial variance would itself favour a small fNIRS scale.
    per_volume = np.exp(parameters[N_CONSTANTS]) if n_series == 2 else BOLD_PER_VOLUME
    swing = math.hypot(*series_sd) / per_volume
    share = swing / math.hypot(swing, START_SWING)
    initial[:N_BALLOON, :N_BALLOON] = share**2 * _start_covariance()
    initial[level, level] = _covariance(LEVEL_SD * series_sd, 0.0)
    initial[slope, slope] = initial[level, level] / DRIFT_SECONDS**2
    process[:N_BALLOON, :N_BALLOON] += LEAST_NOISE * interval * initial[:N_BALLOON, :N_BALLOON]
    ends = stimulus.spans[:-1, 0] == stimulus.spans[:-1, 1]
    if ends.any():
        process = np.where(np.r_[ends, True][:, None, None], initial, process)

    start = Belief(np.r_[REST, np.zeros(n - N_BALLOON)], initial)
    if joint:
        start.mean[first:] = parameters
        start.covariance[first:, first:] = np.diag(prior.sd[: prior.n_model] ** 2)
    constants = dynamics.pack(parameters, n_series, interval, decay, stimulus.pieces)
    transition = Equation(dynamics.advance, process, constants, stimulus.spans)
    observation = Equation(dynamics.observe, _covariance(white, fast), constants)
    return Model(transition, observation), start


@lru_cache(maxsize=64)
def neural_covariance(constants: tuple[float, ...], interval: float) -> Floats:
    """Return what unit white noise in ds/dt adds to the balloon's covariance near rest."""
    at_rest = np.vstack([REST, np.eye(N_BALLOON)])
    slopes = np.empty((1 + N_BALLOON, N_BALLOON))
    physiology = dynamics.unpack_physiology(np.array(constants))
    dynamics.rates(at_rest, physiology, 0.0, np.zeros(0), slopes)
    system = slopes[1:].T
    stationary = solve_continuous_lyapunov(system, -np.diag([1.0, 0.0, 0.0, 0.0]))
    step = expm(system * interval)
    added = stationary - step @ stationary @ step.T
    return (added + added.T) / 2


def run_model(
    parameters: Floats, stimulus: Stimulus, n_series: int, process_noise: Floats | None = None
) -> Floats:
    """Return s, f, v, q and the series from the stimulus, shape (4 + n_series, n_samples)."""
    states = np.zeros((len(stimulus.spans), N_BALLOON + N_BACKGROUND * n_series))
    if process_noise is not None:
        states[:, :N_BALLOON] = process_noise
    constants = dynamics.pack(parameters, n_series, stimulus.interval, 0.0, stimulus.pieces)
    dynamics.integrate(constants, stimulus.spans, states)
    return read_out(constants, states, n_series)


def read_out(constants: Floats, states: Floats, n_series: int) -> Floats:
    """Return s, f, v, q and the series with their drift, shape (4 + n_series, n_samples)."""
    out = np.empty((len(states), N_BALLOON + n_series))
    dynamics.read_out(constants, states, out)
    return out.T


@cache
def _start_covariance() -> Floats:
    """Return the covariance of a typical balloon in motion, loosened as it is only near rest."""
    typical = tuple(float(to_free(name, TYPICAL[name])) for name, _ in model_keys("bold", []))
    moving = neural_covariance(typical, DRIFT_SECONDS)
    return START_FLOW_SD**2 / moving[1, 1] * (moving + 0.05 * np.diag(np.diag(moving)))


def _covariance(sd: Floats, correlation: float) -> Floats:
    return np.outer(sd, sd) * (correlation + (1 - correlation) * np.eye(sd.size))
