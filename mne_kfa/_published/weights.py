"""Step 2 of KFA: a Kalman smoother on the weights of Gaussians (section 5.3)."""

import numpy as np

from .._arrays import Floats, Ints, Mask
from .._kalman.filter import kalman_filter
from .._kalman.model import Belief, Model, linear_observation, linear_transition
from .._kalman.smoother import smooth
from .._recording.checks import check_memory
from .._recording.recording import Recording
from .._recording.trials import Trials
from .segments import complete, cut, locate
from .settings import THESIS_SFREQ, KFASettings, column_of
from .signals import at_rest, mean_of_known

LEAST_SPACING = 1.5  # samples between Gaussians; any closer and their weights are not determined


def estimate_weights(
    recording: Recording, cleaned: Floats, trials: Trials, n_after: int, settings: KFASettings
) -> Floats:
    """Return (n_trials, n_long, n_after) from the onset, before smoothing and the baseline."""
    timeline = recording.timeline
    lags = np.arange(n_after)
    samples, inside = locate(timeline, trials, lags)
    members = [trials.condition == k for k in range(len(trials.names))]
    longest = min(timeline.n_times, np.bincount(trials.condition).max() * n_after)
    rest, enough = at_rest(cleaned, timeline, trials)
    segments = cut(cleaned, timeline, trials, lags)
    filled = complete(segments, trials)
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
            variance = mean_of_known(noise.ravel() ** 2)[0]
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
