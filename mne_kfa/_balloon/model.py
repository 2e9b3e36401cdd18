"""The state-space model that a stimulus and a set of parameter values stand for."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm, solve_continuous_lyapunov

from .._arrays import Floats, Ints
from .._kalman.model import Belief, Equation, Model
from .._recording.checks import check_memory, listing
from .._recording.timeline import Timeline
from .._recording.trials import Trials, check_duration
from . import dynamics
from .dynamics import N_BACKGROUND, N_BALLOON, N_CONSTANTS
from .parameters import DRIFT_SECONDS, TYPICAL, Prior, model_keys, to_free

IMPULSE = 1e-3  # s; an event of no duration packs the area of a 1 s stimulus into this time

Durations = float | Mapping[str, float] | None

RESTING_STATE = (0.0, 1.0, 0.0, 0.0)  # s, f, ln v, ln q
START_FLOW_SD = 0.5  # for a large signal, since a run may begin during a response
START_SWING = 0.1  # the change in v at which a signal counts as large for that purpose
BOLD_PER_VOLUME = 0.12  # change in BOLD over change in v, with the typical parameters
# Of the starting variance, per second. With no noise at all, the smoother would run the balloon's
# decay backward, which magnifies rounding errors without bound.
LEAST_NOISE = 1e-8
LEVEL_SD = 30.0  # in SDs of the series: the baseline is unknown
NO_JACOBIAN = np.empty((0, 0))


class Stimulus(NamedTuple):
    """The input between the samples of a grid, as pieces of constant height."""

    pieces: Floats  # (n_pieces, 1 + n_conditions): seconds, and each condition's height
    spans: Floats  # (n_samples, 2): the range of pieces up to the next sample; empty at a run's end
    samples: Ints  # where the grid's samples are in the recording
    interval: float  # s between them


def build_stimulus(trials: Trials, timeline: Timeline, step: int = 1) -> Stimulus:
    """Cut the trials up along every ``step``-th sample of each run. Overlapping trials add."""
    samples = np.concatenate([np.arange(run.start, run.stop, step) for run in timeline.runs()])
    clock = timeline.clock()[samples]
    brief = trials.duration == 0
    ends = trials.onset + np.where(brief, IMPULSE, trials.duration)
    edges = np.unique(np.r_[clock, trials.onset, ends])
    remedy = "Pool conditions, or choose some with event_id=."
    check_memory("The stimulus", 4.0 * edges.size * len(trials.names), remedy)
    changes = np.zeros((edges.size, len(trials.names)))
    height = np.where(brief, 1 / IMPULSE, 1.0)
    np.add.at(changes, (np.searchsorted(edges, trials.onset), trials.condition), height)
    np.add.at(changes, (np.searchsorted(edges, ends), trials.condition), -height)
    pieces = np.column_stack([np.diff(edges), changes.cumsum(axis=0)[:-1]])
    first = np.searchsorted(edges, clock)
    run_goes_on = np.diff(timeline.run_of(samples), append=-1) == 0
    stop = np.where(run_goes_on, np.roll(first, -1), first)
    spans = np.column_stack([first, stop]).astype(float)
    return Stimulus(pieces, spans, samples, step / timeline.sfreq)


def set_durations(trials: Trials, duration: Durations) -> Trials:
    """Replace the markers' durations, of all conditions or of those named."""
    if duration is None:
        return trials
    given = duration if isinstance(duration, Mapping) else dict.fromkeys(trials.names, duration)
    durations = trials.duration.copy()
    for name, seconds in given.items():
        if name not in trials.names:
            raise ValueError(
                f"duration names {name!r}, but the conditions are {listing(trials.names)}."
            )
        chosen = trials.condition == trials.names.index(name)
        durations[chosen] = check_duration(seconds)
    return replace(trials, duration=durations)


def with_conditions(trials: Trials, names: list[str]) -> Trials:
    """Number the conditions as in ``names``, some of which may then have no trial."""
    if unknown := [name for name in trials.names if name not in names]:
        raise ValueError(
            f"The model was fitted to {listing(names)}, and not to {listing(unknown)}. Choose "
            "among the fitted conditions with event_id=."
        )
    index = np.array([names.index(name) for name in trials.names])
    return replace(trials, condition=index[trials.condition], names=names)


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
    balloon = slice(N_BALLOON)
    process[balloon, balloon] = neural**2 * neural_covariance(parameters[:N_CONSTANTS], interval)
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
    initial[balloon, balloon] = share**2 * _start_covariance()
    initial[level, level] = _covariance(LEVEL_SD * series_sd, 0.0)
    initial[slope, slope] = initial[level, level] / DRIFT_SECONDS**2
    process[balloon, balloon] += LEAST_NOISE * interval * initial[balloon, balloon]
    ends = stimulus.spans[:-1, 0] == stimulus.spans[:-1, 1]
    if ends.any():
        process = np.where(np.r_[ends, True][:, None, None], initial, process)

    start = Belief(np.r_[RESTING_STATE, np.zeros(n - N_BALLOON)], initial)
    if joint:
        start.mean[first:] = parameters
        start.covariance[first:, first:] = np.diag(prior.sd[: prior.n_model] ** 2)
    constants = dynamics.pack(parameters, n_series, interval, decay, stimulus.pieces)
    transition = Equation(dynamics.advance, process, constants, stimulus.spans)
    observation = Equation(dynamics.observe, _covariance(white, fast), constants)
    return Model(transition, observation), start


def neural_covariance(constants: Floats, interval: float) -> Floats:
    """Return what unit white noise in ds/dt adds to the balloon's covariance near rest."""
    at_rest = np.vstack([RESTING_STATE, np.eye(N_BALLOON)])
    slopes = np.empty((1 + N_BALLOON, N_BALLOON))
    physiology = dynamics.unpack_physiology(constants)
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
    following = np.r_[RESTING_STATE, np.zeros(N_BACKGROUND * n_series)]
    for state, span in zip(states, stimulus.spans, strict=True):
        state += following
        dynamics.advance(state, constants, span, following, NO_JACOBIAN)
    return read_out(constants, states, n_series)


def read_out(constants: Floats, states: Floats, n_series: int) -> Floats:
    """Return s, f, v, q and the series with their drift, shape (4 + n_series, n_samples)."""
    series = np.empty((len(states), n_series))
    for state, values in zip(states, series, strict=True):
        dynamics.observe(state, constants, constants, values, NO_JACOBIAN)
    series -= states[:, N_BALLOON + 2 :: N_BACKGROUND]  # the coloured noise
    flow = [dynamics.positive_flow(f)[0] for f in states[:, 1]]
    return np.vstack([states[:, 0], flow, np.exp(states[:, 2:4].T), series.T])


@cache
def _start_covariance() -> Floats:
    """Return the covariance of a typical balloon in motion, loosened as it is only near rest."""
    typical = np.array([to_free(name, TYPICAL[name]) for name, _ in model_keys("bold", [])])
    moving = neural_covariance(typical, DRIFT_SECONDS)
    return START_FLOW_SD**2 / moving[1, 1] * (moving + 0.05 * np.diag(np.diag(moving)))


def _covariance(sd: Floats, correlation: float) -> Floats:
    return np.outer(sd, sd) * (correlation + (1 - correlation) * np.eye(sd.size))
