"""What the four methods share: filtering, references, cutting trials, and fitting sinusoids."""

from typing import NamedTuple

import numpy as np
from scipy.signal import butter, savgol_filter, sosfiltfilt

from .._arrays import Floats, Ints, Mask
from .._recording.recording import Recording
from .._recording.samples import fill_gaps
from .._recording.timeline import Timeline, stretches
from .._recording.trials import Trials
from .._simulation.thesis import RESPONSE_LENGTH

HIGH_PASS, LOW_PASS = 0.01, 1.25  # Hz, section 2.1
FILTER_ORDER = 3  # of the Butterworth filter, which the thesis does not give
LEAST_CORRELATION = 0.6  # for a reference to be used, sections 2.2 and 2.3
LEAST_REST = 15.0  # s without a response that count as rest; the thesis's rests last 30 s

SMOOTHING = 3.0  # s, the width of the Savitzky-Golay filter, section 2.1
POLYNOMIAL = 3  # its order
ONSET_BASELINE = 0.5  # s from the onset, section 2.1


class References(NamedTuple):
    """For each long channel, the short one that it follows best; all zero where there is none."""

    row: Ints
    correlation: Floats
    scale: Floats


def mean_of_known(data: Floats, axis: int = -1) -> Floats:
    """Return the mean without NaN, keeping the axis; zero where nothing is known."""
    counts = np.sum(~np.isnan(data), axis=axis, keepdims=True)
    return np.nansum(data, axis=axis, keepdims=True) / np.maximum(counts, 1)


def centre(data: Floats, timeline: Timeline) -> Floats:
    """Return (n_channels, n_times) less the mean of each run."""
    return np.hstack([data[:, run] - mean_of_known(data[:, run]) for run in timeline.runs()])


def longest_period(sfreq: float) -> int:
    """Return the samples in a period at the high-pass edge. Only longer runs are high-passed."""
    return round(sfreq / HIGH_PASS)


def band_pass(data: Floats, timeline: Timeline) -> Floats:
    """Centre each run, and filter it forward and backward."""
    sfreq = timeline.sfreq
    period = longest_period(sfreq)
    filtered = centre(data, timeline)
    high = butter(FILTER_ORDER, HIGH_PASS, "highpass", fs=sfreq, output="sos")
    low = (
        butter(FILTER_ORDER, LOW_PASS, fs=sfreq, output="sos") if sfreq > 2 * LOW_PASS else high[:0]
    )
    for run in timeline.runs():
        length = run.stop - run.start
        sections = np.vstack([high, low]) if length > period else low
        if len(sections) and len(data):
            padding = min(period, length - 1)
            filled = fill_gaps(filtered[:, run])
            filtered[:, run] = sosfiltfilt(sections, filled, padtype="even", padlen=padding)
    filtered[np.isnan(data)] = np.nan
    return filtered


def find_references(recording: Recording, long: Floats, short: Floats) -> References:
    """Match band-passed long and short channels of one chromophore, over the whole recording."""
    alike = np.array(recording.kinds)[:, None] == recording.short_kinds
    y, x = np.nan_to_num(long), np.nan_to_num(short)
    # Each norm is taken over the samples that both channels have.
    norms = np.sqrt(y**2 @ ~np.isnan(short).T) * np.sqrt(~np.isnan(long) @ x.T**2)
    usable = alike & (norms > 0)
    correlations = np.divide(y @ x.T, norms, out=np.full(norms.shape, -np.inf), where=usable)
    row = correlations.argmax(axis=1)
    found = usable.any(axis=1)
    best = np.where(found, correlations.max(axis=1), 0)
    return References(row, best, found * least_squares_scale(long, short[row]))


def least_squares_scale(target: Floats, source: Floats) -> Floats:
    """Return, row by row, the s that brings ``s * source`` closest to ``target``."""
    energy = np.nansum(source**2 * ~np.isnan(target), axis=1)
    product = np.nansum(target * source, axis=1)
    return np.divide(product, energy, out=np.zeros(len(target)), where=energy > 0)


def at_rest(data: Floats, timeline: Timeline, trials: Trials) -> tuple[Floats, Mask]:
    """Return the stretches of rest end to end, each less its mean, and which rows have enough."""
    free = np.ones(timeline.n_times, bool)
    lengths = np.round((trials.duration + RESPONSE_LENGTH) * timeline.sfreq).astype(int)
    for start, length in zip(trials.sample, lengths, strict=True):
        free[max(start, 0) : max(start + length, 0)] = False
    least = LEAST_REST * timeline.sfreq
    rests = [
        data[:, run][:, start:stop]
        for run in timeline.runs()
        for start, stop in stretches(free[run])
        if stop - start >= least
    ]
    rest = np.hstack([data[:, :0], *(part - mean_of_known(part) for part in rests)])
    return rest, np.sum(~np.isnan(rest), axis=1) >= least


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
    baseline = smoothed[..., : max(round(ONSET_BASELINE * sfreq), 1)].mean(axis=-1, keepdims=True)
    if lags[0] < 0:
        smoothed = np.concatenate([_smooth(curves, sfreq)[..., lags < 0], smoothed], axis=-1)
    return smoothed - baseline


def _smooth(curves: Floats, sfreq: float) -> Floats:
    width = 2 * min(int(SMOOTHING * sfreq / 2), (curves.shape[-1] - 1) // 2) + 1
    return savgol_filter(curves, width, POLYNOMIAL) if width > POLYNOMIAL else curves


def waves(frequencies: Floats, times: Floats) -> Floats:
    """Return a sine and a cosine of each frequency, shape (*frequencies.shape, n_times, 2)."""
    phase = 2 * np.pi * np.multiply.outer(frequencies, times)
    return np.stack([np.sin(phase), np.cos(phase)], axis=-1)


class FrequencySearch:
    """Sinusoids at a grid of frequencies, prepared once for any data sampled at ``times``."""

    def __init__(self, grid: Floats, times: Floats) -> None:
        candidates = waves(grid, times)
        bases = np.linalg.qr(candidates - candidates.mean(axis=1, keepdims=True)).Q
        self._grid = grid
        self._bases = np.ascontiguousarray(bases.transpose(1, 2, 0))

    def strongest(self, data: Floats) -> Floats:
        """Return, for each row, the frequency whose sinusoid explains most beside a constant."""
        power = np.sum(np.tensordot(data, self._bases, axes=1) ** 2, axis=-2)
        return self._grid[power.argmax(axis=-1)]
