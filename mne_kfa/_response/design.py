"""The design X: column b sums the curve g_b over a condition's trials, as changes on the grid."""

from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import convolve1d
from scipy.signal import oaconvolve
from scipy.sparse import csr_array

from .._arrays import Floats, Ints, Mask, zero_nan
from .._recording.checks import MAX_WINDOW, check_limit, check_memory
from .._recording.grid import Grid
from .._recording.trials import MAIN_RESPONSE, Trials
from .._settings import BRIEF, DURATION_JITTER, LONGEST_SPAN, NOISE_MEMORY, RETURN
from .curves import STEP, Curves, holding, smooth_curves
from .shapes import Kernel, Shapes, expect, respond

MAX_WEIGHTS = 3000  # conditions times basis curves, of which a second of window needs about half
SMALLER = "Lower tmax, or fit fewer conditions with event_id=."


class Pieces(NamedTuple):
    """Each trial's own part of X, laid end to end.

    Trial i owns the entries from ``bounds[i]`` up to ``bounds[i + 1]``, which are successive
    ``rows`` of the grid. ``values`` is (n_entries, n_curves).
    """

    bounds: Ints
    rows: Ints
    values: Floats

    @property
    def trial(self) -> Ints:
        """The trial that each entry belongs to."""
        return np.repeat(np.arange(self.bounds.size - 1), np.diff(self.bounds))

    def spread(self, values: Floats, n_rows: int) -> csr_array:
        """Return a value for each entry as a sparse (n_trials, n_rows)."""
        return csr_array((values, self.rows, self.bounds), (self.bounds.size - 1, n_rows))


@dataclass(frozen=True)
class Design:
    """The regressors of the effects: each condition's response, any slopes, and any signals'.

    Attributes
    ----------
    shapes : list of Shapes
        Each effect's curves, padded with zeros to one number, and the shapes expected of them.
    parent : array, shape (n_effects,)
        A slope's condition, and any other effect's own index.
    alike : array, shape (n_effects,)
        The first condition whose markers are like its own, and whose curves it shares. A slope or a
        signal is like nothing else.
    gap : float
        The seconds from one trial to the next; the upper quartile, so that cues do not count.
    matrix : array, shape (n_rows, n_effects * n_curves)
    condition : array, shape (n_trials,)
    loadings : array, shape (n_trials, n_effects)
        How much of each effect a trial has: 1 for its condition, its centred value for a slope.
    pieces : Pieces
    """

    shapes: list[Shapes]
    parent: Ints
    alike: Ints
    gap: float
    matrix: Floats
    condition: Ints
    loadings: Floats
    pieces: Pieces

    @property
    def curves(self) -> list[Curves]:
        """Each effect's curves."""
        return [shapes.curves for shapes in self.shapes]

    @property
    def n_weights(self) -> int:
        """The number of weights, not counting the padding."""
        return sum(int(curves.table.any(axis=0).sum()) for curves in self.curves)

    @cached_property
    def usual(self) -> Floats:
        """Each effect's changes if its response is the family's mean, (n_rows, n_effects)."""
        weights = np.array([own.mean for own in self.shapes], ndmin=2)
        return np.vecdot(self.matrix.reshape(len(self.matrix), *weights.shape), weights)

    def of_trials(self, weights: Floats) -> Floats:
        """Return the pieces of responses with the weights (..., n_effects, n_curves)."""
        out = np.empty((*weights.shape[:-2], self.pieces.rows.size))
        condition = self.condition[self.pieces.trial]
        for k in np.unique(condition):
            out[..., condition == k] = weights[..., k, :] @ self.pieces.values[condition == k].T
        return out


def build_design(
    trials: Trials,
    grid: Grid,
    tmax: float,
    kernel: Kernel | None = None,
    unequal: Mask | None = None,
) -> Design:
    """Evaluate the curves at each trial's exact onset, blurred as the grid blurs the data.

    ``unequal`` flags the conditions whose trials each sum a brief response over their duration.
    """
    parent, medians = trials.parents, trials.median_durations()
    _check_weights(parent.size)
    unequal = unequal_durations(trials) if unequal is None else unequal
    alike, reach, tables = _alike(medians, unequal), _reach(trials, grid), []
    alike = np.r_[alike, np.arange(alike.size, parent.size)]
    # A signal sums brief responses too, and its theta is that of a stimulus of 1 s.
    medians = np.r_[medians, np.ones(parent.size - medians.size)][parent]
    unequal = np.r_[unequal, np.ones(parent.size - unequal.size, bool)][parent]
    for k, first in zip(parent, alike[parent], strict=True):
        after = max(tmax + 2 - medians[first], RETURN)
        if unequal[k]:
            table = smooth_curves(0.0, round(after))
        else:
            span = max(medians[first] + after, reach[alike[: reach.size] == first].min())
            table = smooth_curves(round(medians[first], 1), round(span))
        if kernel is not None and kernel.fixed:
            table = holding(table, respond(kernel.values, 0.0 if unequal[k] else medians[k]))
        _check_weights(table.shape[1] * parent.size)
        tables.append(table)
    size = max((table.shape[1] for table in tables), default=0)
    curves = [
        _curves(table.tobytes(), table.shape[1], size, median, cumulative)
        for table, median, cumulative in zip(tables, medians, unequal.tolist(), strict=True)
    ]
    loadings = np.eye(parent.size)[trials.condition]
    for k, slope in enumerate(trials.slopes, len(trials.names)):
        loadings[:, k] = slope.values
    matrix, pieces = sum_trials(curves, trials, grid)
    shapes = list(map(expect, curves, medians))
    gaps = np.diff(np.sort(trials.onset)) if len(trials) > 1 else MAX_WINDOW
    gap = float(np.quantile(gaps, 0.75))
    return Design(shapes, parent, alike, gap, matrix, trials.condition, loadings, pieces)


def unequal_durations(trials: Trials) -> Mask:
    """Flag the conditions whose trials are each modelled with their own duration."""
    each = (trials.duration[trials.condition == k] for k in range(len(trials.names)))
    return np.array(
        [np.ptp(d) > DURATION_JITTER * np.median(d) and d.max() > BRIEF / 2 for d in each], bool
    )


def _alike(medians: Floats, unequal: Mask) -> Ints:
    """Return for each condition the first whose markers last about as long."""
    lengths, alike = np.log(np.maximum(medians, BRIEF)), np.arange(medians.size)
    for k in range(medians.size):
        same = (np.abs(lengths - lengths[k]) <= DURATION_JITTER) & (unequal == unequal[k])
        alike[k] = alike[same.argmax()]
    return alike


def _reach(trials: Trials, grid: Grid) -> Floats:
    """Return the seconds that each condition's response may last.

    Markers can be too brief, but a stimulus ends by the next trial, and its response by the next of
    its own condition. Far more frequent markers, such as key presses, do not count. All the spans
    together take at most half of the data.
    """
    counts = np.bincount(trials.condition)

    def wait(k: int, among: Mask) -> float:
        onsets, later = trials.onset[trials.condition == k], np.sort(trials.onset[among])
        following = np.append(later, np.inf)[np.searchsorted(later, onsets + BRIEF)]
        return float(np.median(following - onsets))

    gaps = np.array([wait(k, counts[trials.condition] <= 2 * n) for k, n in enumerate(counts)])
    own = np.array([wait(k, trials.condition == k) for k in range(counts.size)])
    affordable = grid.fresh.sum() / (2 * max(len(trials.effects), 1))
    longest = min(LONGEST_SPAN, min(np.diff(grid.bounds).max(), affordable) / grid.rate)
    return np.minimum(np.minimum(own, gaps + RETURN), longest)


@lru_cache(maxsize=64)
def _curves(table: bytes, width: int, size: int, median: float, cumulative: bool) -> Curves:
    """Pad a table to ``size`` curves. Equal tables give one object, with one cache."""
    padded = np.pad(np.frombuffer(table).reshape(-1, width), [(0, 0), (0, size - width)])
    if not cumulative:
        return Curves(padded, STEP, False, median)
    sums = Curves(np.cumsum(padded, axis=0), STEP, True, median)
    return Curves(sums.table / np.linalg.norm(sums.sampled, axis=1).max(), STEP, True, median)


def _check_weights(count: int) -> None:
    check_limit("weights (conditions times basis curves)", count, MAX_WEIGHTS, SMALLER)


def sum_trials(curves: list[Curves], trials: Trials, grid: Grid) -> tuple[Floats, Pieces]:
    """Return X, high-passed as the data were, and the trials' unfiltered parts of it."""

    def total(grid: Grid, pieces: Pieces) -> Floats:
        summed = np.zeros((grid.fresh.size, len(curves), pieces.values.shape[1]))
        np.add.at(summed, (pieces.rows, trials.condition[pieces.trial]), pieces.values)
        for k, slope in enumerate(trials.slopes, len(trials.names)):
            np.add.at(summed[:, k], pieces.rows, slope.values[pieces.trial, None] * pieces.values)
        for k, levels in driven.items():
            points = np.array([np.interp(grid.clock, clock, row) for row in levels])
            summed[:, k] = zero_nan(grid.changes(points)).T
        return summed.reshape(len(summed), -1)

    signals = enumerate(trials.signals, len(curves) - len(trials.signals))
    driven, clock = {k: _convolve(curves[k], own.values, grid) for k, own in signals}, grid.clock
    place = partial(_place_curves, curves, trials)
    pieces = place(grid)
    matrix = total(grid, pieces)
    if grid.highpass:
        matrix -= grid.filtered_away(matrix, lambda whole: total(whole, place(whole)))
    return matrix, pieces


def _convolve(curves: Curves, signal: Floats, grid: Grid) -> Floats:
    """Return (n_curves, n_points) for a signal. Before a run it has the mean of its first 10 s."""
    sample, out = 1 / grid.timeline.sfreq, np.empty((curves.table.shape[1], signal.size))
    kernels = curves.at(np.arange(sample / 2, curves.step * len(curves.table), sample), sample).T
    for run in grid.timeline.runs():
        own = signal[None, run] - signal[run][: round(MAIN_RESPONSE / sample)].mean()
        out[:, run] = oaconvolve(own, kernels, axes=1)[:, : own.size]
    return grid.average(out)


def _place_curves(curves: list[Curves], trials: Trials, grid: Grid) -> Pieces:
    """Return the curves' changes in each trial's rows, and in those that whitening carries into."""
    blur, clock = grid.stride / grid.timeline.sfreq, grid.clock
    size = max((own.table.shape[1] for own in curves), default=0)
    reach = np.array([own.step * len(own.table) for own in curves])[trials.condition]
    cumulative = np.array([own.cumulative for own in curves], bool)[trials.condition]
    reach = reach + cumulative * np.maximum(trials.duration, BRIEF) + NOISE_MEMORY
    check_memory(
        "The design", size * (len(curves) * 4.0 * grid.fresh.size + 6 * reach.sum()), SMALLER
    )
    # Overlapping epochs repeat clock times, but their fresh rows never do.
    usable = np.flatnonzero(grid.fresh[grid.rows])
    usable = usable[np.argsort(clock[usable], kind="stable")]
    first = np.searchsorted(clock[usable], trials.onset - blur)
    trial, place = _ranges(first, np.searchsorted(clock[usable], trials.onset + reach + blur))
    lags, row = clock[usable[place]] - trials.onset[trial], grid.rows[usable[place]]

    # A piece has zeros where its trial crosses from one epoch to the next.
    start, stop = np.full(len(trials), grid.fresh.size), np.zeros(len(trials), np.int64)
    np.minimum.at(start, trial, row)
    np.maximum.at(stop, trial, row + 1)
    bounds, rows = np.append(0, np.maximum(stop - start, 0).cumsum()), _ranges(start, stop)[1]
    values, entry = np.zeros((rows.size, size)), bounds[trial] + row - start[trial]
    for k, own in enumerate(curves[: len(trials.names)]):
        mine = trials.condition[trial] == k
        blurred, lead = _blurred(own, grid)
        at = partial(blurred.at, duration=trials.duration[trial[mine]])
        values[entry[mine]] = at(lags[mine] + lead) - at(lags[mine] + lead - blur)
    return Pieces(bounds, rows, values)


def _ranges(starts: Ints, stops: Ints) -> tuple[Ints, Ints]:
    """Return, for the ranges laid end to end, which range each value is from, and the values."""
    counts = np.maximum(stops - starts, 0)
    owner = np.repeat(np.arange(counts.size), counts)
    return owner, np.arange(owner.size) + (starts - np.cumsum(counts) + counts)[owner]


def _blurred(curves: Curves, grid: Grid) -> tuple[Curves, float]:
    """Return the curves as the grid's average sees them, and how much earlier they then start."""
    offsets = np.arange(1 - grid.stride, grid.stride) / grid.timeline.sfreq / STEP
    half = int(np.ceil(offsets[-1]))
    taps = np.maximum(1 - np.abs(np.arange(-half, half + 1)[:, None] - offsets), 0) @ grid.kernel
    table = curves.table.take(np.arange(-half, len(curves.table) + half), axis=0, mode="clip")
    table = convolve1d(table, taps, axis=0, mode="nearest")
    return Curves(table, STEP, curves.cumulative, curves.duration), half * STEP
