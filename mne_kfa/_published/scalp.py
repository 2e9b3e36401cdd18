"""Step 1 of KFA: an extended Kalman smoother on each short channel (section 5.2)."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from .._arrays import Floats, compiled
from .._kalman.filter import kalman_filter
from .._kalman.model import Belief, Equation, Model, linear_transition
from .._kalman.smoother import smooth
from .._motion.spline import Detector, estimate_motion
from .._recording.timeline import Timeline
from .settings import STEP_ONE, THESIS_SFREQ, KFASettings, column_of
from .signals import centre, mean_of_known
from .sinusoids import FrequencySearch, waves

FIT_SECONDS = 200.0  # section 5.2.2
MAYER_BAND = np.arange(0.03, 0.1501, 0.001)  # Hz, where that fit looks for its first frequency
LEAST_SAMPLES = 10  # in a run, to fit four parameters and their errors


class Run(NamedTuple):
    """A run of one short channel, in the unit of the variances, and where its filter starts."""

    samples: slice
    times: Floats
    values: Floats
    start: Belief


class ShortChannel:
    """A short channel with its initial fits, ready to be tracked with any variances."""

    def __init__(self, values: Floats, timeline: Timeline, unit: float | None) -> None:
        centred = centre(values[None], timeline)[0]
        self._sfreq = timeline.sfreq
        self._size = values.size
        self._unit = unit or float(np.sqrt(mean_of_known(centred**2)[0])) or 1.0
        self._runs = []
        for run in timeline.runs():
            scaled = centred[run] / self._unit
            known = np.flatnonzero(~np.isnan(scaled))
            if known.size >= LEAST_SAMPLES:
                times = (np.arange(scaled.size) - known[0]) / self._sfreq
                first = known[: max(round(FIT_SECONDS * self._sfreq), LEAST_SAMPLES)]
                self._runs.append(Run(run, times, scaled, fit_sine(times[first], scaled[first])))

    def track(self, variances: Floats) -> Floats:
        """Return the smoothed ``a sin(2π f t + θ) + c`` about each run's mean; finite in gaps too.

        ``variances`` are those of a, f, θ, c and the noise, at the thesis's rate.
        """
        # Both change with the rate so that the smoother passes the same band in Hz.
        step = THESIS_SFREQ / self._sfreq
        walk = linear_transition(np.eye(4), np.diag(variances[:4] * step))
        tracked = np.zeros(self._size)
        for run in self._runs:
            seen = Equation(observe_sine, variances[4:] / step, inputs=run.times[:, None])
            forward = kalman_filter(run.values, Model(walk, seen), run.start)
            tracked[run.samples] = _sine(smooth(forward, covariances=False).mean.T, run.times)
        return self._unit * tracked


def without_motion(data: Floats, timeline: Timeline, settings: KFASettings) -> Floats:
    """Return (n_channels, n_times) after the correction of section 5.1, if the settings want it."""
    if not settings.correct_motion:
        return data
    return data - estimate_motion(data, timeline, Detector())


def variances_of(settings: KFASettings, chroma: str) -> Floats:
    """Return the five variances that `ShortChannel.track` takes."""
    return np.array([getattr(settings, name)[column_of(chroma)] for name in STEP_ONE])


def fit_sine(times: Floats, values: Floats) -> Belief:
    """Return the trust-region estimates of (a, f, θ, c), and their variances."""
    frequency = _mayer_search(times.tobytes()).strongest(values)
    design = np.column_stack([waves(frequency, times), np.ones(times.size)])
    sine, cosine, level = np.linalg.lstsq(design, values)[0]
    guess = np.array([np.hypot(sine, cosine), frequency, np.arctan2(cosine, sine), level])
    fit = least_squares(
        lambda state: _sine(state, times) - values,
        guess,
        bounds=([-np.inf, 0.0, -np.inf, -np.inf], np.inf),
        x_scale="jac",
    )
    errors = np.sum(np.linalg.pinv(fit.jac) ** 2, axis=1) * 2 * fit.cost / (times.size - 4)
    return Belief(fit.x, np.diag(errors))


@lru_cache(maxsize=1)
def _mayer_search(times: bytes) -> FrequencySearch:
    """Keep the last search, because channels without early gaps all have the same times."""
    return FrequencySearch(MAYER_BAND, np.frombuffer(times))


def _sine(state: Floats, times: Floats) -> Floats:
    amplitude, frequency, phase, level = state
    return amplitude * np.sin(2 * np.pi * frequency * times + phase) + level


@compiled
def observe_sine(state: Floats, _: Floats, time: Floats, value: Floats, jacobian: Floats) -> None:
    """Write equation 5.2, and its Jacobian as figure A.8 has it."""
    angle = 2 * math.pi * state[1] * time[0] + state[2]
    value[0] = state[0] * math.sin(angle) + state[3]
    if jacobian.size:
        jacobian[0, 0] = math.sin(angle)
        jacobian[0, 2] = state[0] * math.cos(angle)
        jacobian[0, 1] = 2 * math.pi * time[0] * jacobian[0, 2]
        jacobian[0, 3] = 1.0
