"""Channels as arrays, with NaN wherever the data cannot be trusted, and their usual sizes."""

from statistics import median

import numpy as np
from mne import BaseEpochs
from mne.io import BaseRaw

from .._arrays import Floats, Ints, Mask, count_true
from .checks import MAX_HOURS, check_limit, check_memory, check_type
from .timeline import Instance, bad_spans, stretches

# A noisy channel that holds one value for both of these has dropped out.
HELD_SECONDS, HELD_SAMPLES = 3.0, 5
CLIPPED_SHARE = 0.1  # of the samples at a channel's extreme value, for it to count as saturated

MAD_TO_SD = 1.4826  # for Gaussian noise


def load(inst: Instance, *, epochs: bool = True) -> Instance:
    """Check type and size, and return the data in memory. The result may be ``inst`` itself."""
    if epochs:
        check_type("inst", inst, (BaseRaw, BaseEpochs), "Raw or Epochs")
    else:
        check_type("raw", inst, BaseRaw, "Raw")
    n_times = inst.n_times if isinstance(inst, BaseRaw) else len(inst.events) * len(inst.times)
    remedy = "Crop the recording and analyse it in parts."
    check_limit("hours of data", np.ceil(n_times / inst.info["sfreq"] / 3600), MAX_HOURS, remedy)
    copies = 2 if inst.preload else 3
    check_memory("The recording", copies * float(n_times) * inst.info["nchan"], remedy)
    inst = inst if inst.preload else inst.copy().load_data()
    if isinstance(inst, BaseEpochs) and not len(inst):
        raise ValueError("There are no epochs. See epochs.drop_log for why they were dropped.")
    return inst


def read_values(inst: Instance, picks: Ints) -> Floats:
    """Return a copy of the data as they are, shape (n_picks, n_times), epochs end to end."""
    if isinstance(inst, BaseEpochs):
        data = inst.get_data(copy=False).transpose(1, 0, 2)[picks]
        return data.reshape(len(picks), len(inst) * len(inst.times)).astype(float, copy=False)
    if not len(picks):
        return np.empty((0, inst.n_times))
    return inst.get_data(picks).astype(float, copy=False)


def read_unmarked(inst: Instance, picks: Ints) -> Floats:
    """Return `read_values` with NaN under the bad annotations."""
    data, picked = read_values(inst, picks), np.array(inst.ch_names)[picks]
    for span, names in bad_spans(inst):
        rows = np.isin(picked, names) if names else slice(None)
        data[rows, span] = np.nan
    return data


def read_samples(inst: Instance, picks: Ints, *, dropouts: bool = True) -> Floats:
    """Return `read_unmarked` with NaN at infinite samples and in dead channels too.

    With ``dropouts``, so are the stretches in which a noisy channel holds one value.
    """
    data = read_unmarked(inst, picks)
    if not len(data):
        return data
    shortest = max(HELD_SECONDS * inst.info["sfreq"], HELD_SAMPLES)
    n_runs = len(inst) if isinstance(inst, BaseEpochs) else 1
    data[np.isinf(data)] = np.nan
    if dropouts:
        for i in np.flatnonzero(count_true(data[:, 1:] == data[:, :-1]) >= shortest - 1):
            _blank_held_values(data[i], shortest)
    by_run = data.reshape(len(data), n_runs, data.shape[1] // n_runs)
    highest, lowest = np.fmax.reduce(by_run, axis=2), np.fmin.reduce(by_run, axis=2)
    ranges = np.fmax.reduce(highest - lowest, axis=1)
    ranges = np.where(ranges > 1e-12 * np.fmax.reduce(np.abs(highest), axis=1), ranges, 0.0)
    # Filtering leaves a flat channel with rounding noise, which shows beside its neighbours.
    typical = median(ranges[ranges > 0].tolist()) if dropouts and ranges.any() else 0.0
    data[ranges <= 1e-9 * typical] = np.nan
    return data


def is_clipped(data: Floats) -> Mask:
    """Flag the channels that sit at their highest or lowest value for much of the time."""
    extremes = (bound.reduce(data, axis=1, keepdims=True) for bound in (np.fmin, np.fmax))
    counts = np.max([count_true(data == extreme) for extreme in extremes], axis=0)
    return counts > max(CLIPPED_SHARE * data.shape[1], HELD_SAMPLES)


def fill_gaps(data: Floats) -> Floats:
    """Return a copy of (n_channels, n_times) with straight lines across NaN; zero if all NaN."""
    data, index = data.copy(), np.arange(data.shape[1])
    for i in np.flatnonzero(np.isnan(data).any(axis=1)):
        known = ~np.isnan(data[i])
        data[i] = np.interp(index, index[known], data[i, known]) if known.any() else 0.0
    return data


def _blank_held_values(row: Floats, shortest: float) -> None:
    held = row[1:] == row[:-1]
    slopes = np.sign(np.diff(row))
    slopes = slopes[np.abs(slopes) == 1]
    # A noise-free simulation rests between responses too, but it seldom changes direction.
    if np.count_nonzero(np.diff(slopes)) < 0.1 * slopes.size:
        return
    for start, stop in stretches(held):
        if stop + 1 - start >= shortest:
            row[start : stop + 1] = np.nan


def typical_size(changes: Floats, quantile: float = 0.5) -> Floats:
    """Return a quantile of each row's absolute values, leaving NaN out; zero if all are."""
    sizes = np.abs(changes)
    sizes.sort(axis=1)  # with NaN last
    counts = count_true(~np.isnan(sizes))
    ranks = (quantile * (counts - 1)).astype(np.int64)
    return np.where(counts > 0, sizes[np.arange(len(sizes)), ranks], 0.0)


def robust_spread(changes: Floats) -> Floats:
    """Return each row's SD, from its median size."""
    return MAD_TO_SD * typical_size(changes)
