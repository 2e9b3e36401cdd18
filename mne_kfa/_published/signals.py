"""What the four methods do to whole channels: filtering, and the choice of a reference."""

from typing import NamedTuple

import numpy as np
from scipy.signal import butter, sosfiltfilt

from .._arrays import Floats, Ints, Mask
from .._recording.channels import chroma_of
from .._recording.recording import Recording
from .._recording.samples import fill_gaps
from .._recording.timeline import Timeline, stretches
from .._recording.trials import Trials

BAND = (0.01, 1.25)  # Hz, section 2.1
ORDER = 3  # of the Butterworth filter, which the thesis does not give
LEAST_CORRELATION = 0.6  # for a reference to be used, sections 2.2 and 2.3
RESPONSE_LENGTH = 12.0  # s, section 5.3.1
LEAST_REST = 15.0  # s without a response that count as rest; the thesis's rests last 30 s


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
    return round(sfreq / BAND[0])


def band_pass(data: Floats, timeline: Timeline) -> Floats:
    """Centre each run, and filter it forward and backward."""
    sfreq = timeline.sfreq
    period = longest_period(sfreq)
    filtered = centre(data, timeline)
    high = butter(ORDER, BAND[0], "highpass", fs=sfreq, output="sos")
    low = butter(ORDER, BAND[1], fs=sfreq, output="sos") if 2 * BAND[1] < sfreq else high[:0]
    for run in timeline.runs():
        length = run.stop - run.start
        sections = np.vstack([high, low]) if length > period else low
        if len(sections) and len(data):
            padding = min(period, length - 1)
            filled = fill_gaps(filtered[:, run])
            filtered[:, run] = sosfiltfilt(sections, filled, padtype="even", padlen=padding)
    filtered[np.isnan(data)] = np.nan
    return filtered


def short_kinds(recording: Recording) -> list[str]:
    """Return each usable short channel's chromophore or wavelength."""
    names, types = recording.inst.ch_names, recording.roles.types
    return [chroma_of(names[pick], types[pick]) for pick in recording.short_picks]


def find_references(recording: Recording, long: Floats, short: Floats) -> References:
    """Match band-passed long and short channels of one chromophore, over the whole recording."""
    alike = np.array(recording.kinds)[:, None] == short_kinds(recording)
    y, x = np.nan_to_num(long), np.nan_to_num(short)
    # Each norm is taken over the samples that both channels have.
    norms = np.sqrt(y**2 @ ~np.isnan(short).T) * np.sqrt(~np.isnan(long) @ x.T**2)
    usable = alike & (norms > 0)
    correlations = np.divide(y @ x.T, norms, out=np.full(norms.shape, -np.inf), where=usable)
    row = correlations.argmax(axis=1)
    found = usable.any(axis=1)
    return References(
        row,
        np.where(found, correlations.max(axis=1), 0),
        found * least_squares_scale(long, short[row]),
    )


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
