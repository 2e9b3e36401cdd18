"""The Kalman Filter Approach.

Step 1 is an extended Kalman smoother on each short channel (section 5.2), and step 2 a Kalman
smoother on the weights of Gaussians (section 5.3).
"""

import math
from functools import lru_cache

import numpy as np
from scipy.optimize import least_squares

from .._arrays import Floats, Ints, Mask, compiled
from .._kalman.filter import kalman_filter
from .._kalman.model import Belief, Equation, Model, linear_observation, linear_transition
from .._kalman.smoother import smooth
from .._motion.spline import Detector, estimate_motion
from .._recording.checks import check_memory
from .._recording.recording import Recording
from .._recording.timeline import Timeline
from .._recording.trials import Trials
from . import signals
from .settings import STEP_ONE, THESIS_SFREQ, KFASettings, column_of
from .signals import FrequencySearch, band_pass, centre

START_SECONDS = 200.0  # section 5.2.2
MAYER_BAND = np.arange(0.03, 0.1501, 0.001)  # Hz, where that fit looks for its first frequency
LEAST_SINE = 10  # samples in a run, to fit four parameters and their errors
LEAST_SPACING = 1.5  # samples between Gaussians; any closer and their weights are not determined


def step_one(recording: Recording, settings: KFASettings) -> tuple[Floats, Floats]:
    """Return the long channels after the motion correction, and the physiology in them."""
    timeline = recording.timeline
    long = without_motion(recording.long, timeline, settings)
    short = without_motion(recording.short, timeline, settings)
    in_band = band_pass(long, timeline)
    references = signals.find_references(recording, in_band, band_pass(short, timeline))
    matched = references.correlation != 0
    tracked = np.zeros_like(short)
    for row in np.unique(references.row[matched]):
        channel = ShortChannel(short[row], timeline, settings.unit)
        tracked[row] = channel.track(variances_of(settings, recording.short_kinds[row]))
    scale = matched.astype(float)
    if settings.fit_scale:
        scale *= signals.least_squares_scale(in_band, band_pass(tracked, timeline)[references.row])
    return long, scale[:, None] * tracked[references.row]


class ShortChannel:
    """A short channel with its initial fits, ready to be tracked with any variances."""

    def __init__(self, values: Floats, timeline: Timeline, unit: float | None) -> None:
        centred = centre(values[None], timeline)[0]
        self._sfreq = timeline.sfreq
        self._size = values.size
        self._unit = unit or float(np.sqrt(signals.mean_of_known(centred**2)[0])) or 1.0
        self._runs = []
        for run in timeline.runs():
            scaled = centred[run] / self._unit
            known = np.flatnonzero(~np.isnan(scaled))
            if known.size >= LEAST_SINE:
                times = (np.arange(scaled.size) - known[0]) / self._sfreq
                first = known[: max(round(START_SECONDS * self._sfreq), LEAST_SINE)]
                self._runs.append((run, times, scaled, fit_sine(times[first], scaled[first])))

    def track(self, variances: Floats) -> Floats:
        """Return the smoothed ``a sin(2π f t + θ) + c`` about each run's mean; finite in gaps too.

        ``variances`` are those of a, f, θ, c and the noise, at the thesis's rate.
        """
        # Both change with the rate so that the smoother passes the same band in Hz.
        step = THESIS_SFREQ / self._sfreq
        walk = linear_transition(np.eye(4), np.diag(variances[:4] * step))
        tracked = np.zeros(self._size)
        for samples, times, values, start in self._runs:
            seen = Equation(observe_sine, variances[4:] / step, inputs=times[:, None])
            forward = kalman_filter(values, Model(walk, seen), start)
            tracked[samples] = _sine(smooth(forward, covariances=False).mean.T, times)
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
    design = np.column_stack([signals.waves(frequency, times), np.ones(times.size)])
    sine, cosine, level = np.linalg.lstsq(design, values)[0]
    guess = np.array([np.hypot(sine, cosine), frequency, np.arctan2(cosine, sine), level])
    bounds = [-np.inf, 0.0, -np.inf, -np.inf], np.inf  # only the frequency has one
    fit = least_squares(lambda x: _sine(x, times) - values, guess, bounds=bounds, x_scale="jac")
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


def estimate_kfa(
    recording: Recording, trials: Trials, n_after: int, settings: KFASettings
) -> Floats:
    """Return (n_trials, n_long, n_after) from the onset, before smoothing and the baseline."""
    timeline = recording.timeline
    long, physiology = step_one(recording, settings)
    cleaned = centre(long - physiology, timeline)
    lags = np.arange(n_after)
    samples, inside = signals.locate(timeline, trials, lags)
    members = [trials.condition == k for k in range(len(trials.names))]
    longest = min(timeline.n_times, np.bincount(trials.condition).max() * n_after)
    rest, enough = signals.at_rest(cleaned, timeline, trials)
    segments = signals.cut(cleaned, timeline, trials, lags)
    filled = signals.complete(segments, trials)
    averages = np.array([filled[own].mean(axis=0) for own in members])
    columns = np.array([column_of(chroma) for chroma in recording.kinds])
    responses = np.zeros(segments.shape)
    for column in np.unique(columns):
        basis = gaussians(n_after, settings.spacing[column] * timeline.sfreq)
        check_memory("KFA", 4.0 * longest * basis.shape[1] ** 2, "Lower tmax, or resample.")
        designs = [_Design(basis, samples[own], inside[own]) for own in members]
        inverse = np.linalg.inv(basis.T @ basis)
        for i in np.flatnonzero(recording.alive & (columns == column)):
            starts = averages[:, i] @ basis @ inverse
            noise = rest[i] if enough[i] else segments[:, i] - (starts @ basis.T)[trials.condition]
            variance = signals.mean_of_known(noise.ravel() ** 2)[0]
            unit = variance if settings.unit is None else settings.unit**2
            process_noise = settings.weight_variance[column] * unit * THESIS_SFREQ / timeline.sfreq
            for own, design, start in zip(members, designs, starts, strict=True):
                # The thesis gives (G'G)^-1 alone, which is a covariance only in a stated unit.
                scale = unit / own.sum() if settings.unit is None else unit
                belief = Belief(start, scale * inverse)
                responses[own, i] = design.track(cleaned[i], belief, process_noise, variance)
    return responses


def gaussians(n_samples: int, spacing: float) -> Floats:
    """Return Gaussians ``spacing`` samples apart that cover a window, (n_samples, n_gaussians)."""
    spacing = max(spacing, LEAST_SPACING)
    centres = spacing * (np.arange(max(round(n_samples / spacing), 1)) + 0.5) - 0.5
    return np.exp(-0.5 * ((np.arange(n_samples)[:, None] - centres) / (spacing / 2)) ** 2)


class _Design:
    """Equation 5.10 for one condition, at the samples that its trials reach."""

    def __init__(self, basis: Floats, samples: Ints, inside: Mask) -> None:
        self._basis = basis
        self._samples, where = np.unique(samples, return_inverse=True)
        self._where = where.reshape(samples.shape)
        self._rows = np.zeros((self._samples.size, 1, basis.shape[1]))
        np.add.at(self._rows[:, 0], self._where, basis * inside[..., None])
        # Between trials there is nothing to observe, so those samples are crossed in one step.
        self._steps = np.diff(self._samples, append=self._samples[-1])

    def track(self, values: Floats, start: Belief, process_noise: float, noise: float) -> Floats:
        """Return each trial's own response, as the smoothed weights draw it."""
        identity = np.eye(self._basis.shape[1])
        model = Model(
            linear_transition(identity, np.multiply.outer(process_noise * self._steps, identity)),
            linear_observation(self._rows, np.array(noise)),
        )
        weights = smooth(kalman_filter(values[self._samples], model, start), covariances=False).mean
        return np.einsum("itb,tb->it", weights[self._where], self._basis)
