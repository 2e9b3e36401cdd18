"""What the four methods do to trials: cutting, smoothing and the baseline."""

import numpy as np
from scipy.signal import savgol_filter

from .._arrays import Floats, Ints, Mask
from .._recording.timeline import Timeline
from .._recording.trials import Trials
from .signals import mean_of_known

SMOOTHING = 3.0  # s, the width of the Savitzky-Golay filter, section 2.1
POLYNOMIAL = 3  # its order
BASELINE = 0.5  # s from the onset, section 2.1


def locate(timeline: Timeline, trials: Trials, lags: Ints) -> tuple[Ints, Mask]:
    """Return each trial's samples at ``lags``, held within its run, and which really are in it."""
    run = timeline.run_of(trials.sample)
    wanted = trials.sample[:, None] + lags
    samples = np.clip(wanted, timeline.bounds[run, None], timeline.bounds[run + 1, None] - 1)
    return samples, samples == wanted


def cut(data: Floats, timeline: Timeline, trials: Trials, lags: Ints) -> Floats:
    """Return (n_trials, n_channels, n_lags), with NaN beyond the ends of each trial's run."""
    samples, inside = locate(timeline, trials, lags)
    return np.where(inside, data[:, samples], np.nan).transpose(1, 0, 2)


def complete(segments: Floats, trials: Trials) -> Floats:
    """Let each trial follow its condition's other trials wherever it has no data.

    Changes are filled in, not values, because trials sit at different levels. The plain mean of
    the result is therefore a mean over the trials that have data, without steps.
    """
    if not np.isnan(segments).any():
        return segments
    changes = np.diff(segments, prepend=0)
    for k in range(len(trials.names)):
        own = changes[trials.condition == k]
        changes[trials.condition == k] = np.where(np.isnan(own), mean_of_known(own, 0), own)
    filled = np.cumsum(changes, axis=-1)
    return filled + mean_of_known(segments - filled)


def smooth_and_baseline(curves: Floats, lags: Ints, sfreq: float) -> Floats:
    """Smooth along the last axis and subtract the baseline.

    The published window starts at the onset, so earlier samples never change the later ones.
    """
    smoothed = _smooth(curves[..., lags >= 0], sfreq)
    baseline = smoothed[..., : max(round(BASELINE * sfreq), 1)].mean(axis=-1, keepdims=True)
    if lags[0] < 0:
        smoothed = np.concatenate([_smooth(curves, sfreq)[..., lags < 0], smoothed], axis=-1)
    return smoothed - baseline


def _smooth(curves: Floats, sfreq: float) -> Floats:
    width = 2 * min(int(SMOOTHING * sfreq / 2), (curves.shape[-1] - 1) // 2) + 1
    return savgol_filter(curves, width, POLYNOMIAL) if width > POLYNOMIAL else curves
