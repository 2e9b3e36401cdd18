"""The trials' basis curves on the working grid."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.ndimage import convolve1d

from ..._arrays import Floats, Ints, Mask
from ..._recording.checks import check_limit, check_memory
from ..._recording.grid import Grid
from ..._recording.trials import Trials
from .basis import STEP, Basis, make_basis
from .curves import BRIEF, Curves
from .kernels import convolve_stimulus

LEAST_SPAN = 16.0  # s after a stimulus ends that are modelled, however short the window asked for
OVERHANG = 2.0  # s modelled past the window, so that a curve need not be zero at its end
DURATION_JITTER = 0.05  # durations within this share of their median count as equal
SMALLER = "Lower tmax, or fit fewer conditions with event_id=."
MAX_WEIGHTS = 3000  # conditions times basis curves, of which a second of window needs about half


@dataclass(frozen=True)
class Design:
    """The regressors of the effects: each condition's response, and then any slopes.

    Effects with fewer curves are padded with zeros.

    Attributes
    ----------
    bases : list of Basis
    curves : list of Curves
    parent : array, shape (n_effects,)
        The condition that each effect belongs to.
    matrix : array, shape (n_rows, n_effects * n_curves)
        The changes that each weight causes.
    condition, first_row : array, shape (n_trials,)
    loadings : array, shape (n_trials, n_effects)
        How much of each effect a trial has: 1 for its condition, its centred value for a slope.
    bounds : array, shape (n_trials + 1,)
        Trial i owns the rows of ``pieces`` from ``bounds[i]`` up to ``bounds[i + 1]``.
    pieces : array, shape (n_entries, n_curves)
        Each trial's own part of ``matrix``, from its first row on.
    """

    bases: list[Basis]
    curves: list[Curves]
    parent: Ints
    matrix: Floats
    condition: Ints
    loadings: Floats
    first_row: Ints
    bounds: Ints
    pieces: Floats

    @property
    def n_free(self) -> int:
        """The number of weights, not counting the padding."""
        return sum(int(basis.curves.any(axis=0).sum()) for basis in self.bases)

    @property
    def usual(self) -> Floats:
        """Each effect's changes if its response has the usual shape, (n_rows, n_effects)."""
        shapes = np.array([basis.usual_shape for basis in self.bases])
        return np.einsum("tkc,kc->tk", self.matrix.reshape(-1, *shapes.shape), shapes)


def build_design(
    trials: Trials,
    grid: Grid,
    tmax: float,
    lasting: Floats | None = None,
    kernel: Floats | None = None,
    unequal: Mask | None = None,
) -> Design:
    """Evaluate the bases at each trial's exact onset, blurred as the grid blurs the data.

    ``lasting`` replaces the conditions' median durations, ``unequal`` replaces `unequal_durations`,
    and ``kernel`` is a fixed shape.
    """
    parent = np.r_[np.arange(len(trials.names)), [slope.condition for slope in trials.slopes]]
    parent = parent.astype(np.int64)
    _check_weights(parent.size)
    medians = trials.median_durations()
    unequal = unequal_durations(trials) if unequal is None else unequal
    lasting = medians if lasting is None else lasting
    if medians.size:  # the longest alone may settle it, and long bases are slow to make
        size = _choose_basis(lasting.max(), unequal[lasting.argmax()], tmax).curves.shape[1]
        _check_weights(size * parent.size)
    bases = [_choose_basis(d, varies, tmax) for d, varies in zip(lasting, unequal, strict=True)]
    if kernel is not None:
        stimuli = np.where(unequal, 0.0, medians)
        bases = [
            b.holding(convolve_stimulus(kernel, d)) for b, d in zip(bases, stimuli, strict=True)
        ]
    size = max((basis.curves.shape[1] for basis in bases), default=0)
    _check_weights(size * parent.size)
    bases = [basis.padded(size) for basis in bases]
    curves = list(map(_curves, bases, medians, unequal))

    loadings = np.column_stack(
        [np.eye(len(bases))[trials.condition], *(slope.values for slope in trials.slopes)]
    )
    matrix, placed = sum_trials(curves, trials, loadings, grid)
    return Design(
        [bases[k] for k in parent],
        [curves[k] for k in parent],
        parent,
        matrix,
        trials.condition,
        loadings,
        *_contiguous(len(trials), *placed),
    )


def sum_trials(
    curves: list[Curves], trials: Trials, loadings: Floats, grid: Grid
) -> tuple[Floats, tuple[Ints, Ints, Floats]]:
    """Return X, high-passed as the data were, and the trials' unfiltered parts of it."""

    def total(grid: Grid, trial: Ints, row: Ints, values: Floats) -> Floats:
        summed = np.zeros((grid.fresh.size, loadings.shape[1], values.shape[1]))
        np.add.at(summed, (row, trials.condition[trial]), values)
        for effect in range(len(curves), loadings.shape[1]):
            np.add.at(summed[:, effect], row, loadings[trial, effect, None] * values)
        return summed.reshape(len(summed), -1)

    place = partial(_place_curves, curves, trials, loadings.shape[1])
    placed = place(grid)
    matrix = total(grid, *placed)
    if grid.highpass:
        matrix -= grid.filtered_away(matrix, lambda whole: total(whole, *place(whole)))
    return matrix, placed


def _place_curves(
    curves: list[Curves], trials: Trials, n_effects: int, grid: Grid
) -> tuple[Ints, Ints, Floats]:
    """Return a trial, a row and the curves' changes there, for every row that a trial reaches."""
    blur, clock = grid.stride / grid.timeline.sfreq, grid.clock
    size = max((own.table.shape[1] for own in curves), default=0)
    reach = np.array([own.step * len(own.table) for own in curves])[trials.condition]
    cumulative = np.array([own.cumulative for own in curves], bool)[trials.condition]
    reach = reach + cumulative * np.maximum(trials.duration, BRIEF)
    check_memory(
        "The design", size * (n_effects * 4.0 * grid.fresh.size + 6 * reach.sum()), SMALLER
    )
    # Overlapping epochs repeat clock times, but their fresh rows never do.
    usable = np.flatnonzero(grid.fresh[grid.rows])
    usable = usable[np.argsort(clock[usable], kind="stable")]
    first = np.searchsorted(clock[usable], trials.onset - blur)
    counts = np.searchsorted(clock[usable], trials.onset + reach + 2 * blur) - first
    trial = np.repeat(np.arange(len(trials)), counts)
    point = usable[np.arange(trial.size) + np.repeat(first - np.cumsum(counts) + counts, counts)]

    values = np.empty((trial.size, size))
    for k, own in enumerate(curves):
        mine = np.flatnonzero(trials.condition[trial] == k)
        blurred, lead = _blurred(own, grid)
        lags = clock[point[mine]] - trials.onset[trial[mine]] + lead
        durations = trials.duration[trial[mine]]
        values[mine] = blurred.at(lags, durations) - blurred.at(lags - blur, durations)
    return trial, grid.rows[point], values


def unequal_durations(trials: Trials) -> Mask:
    """Flag the conditions whose trials are each modelled with their own duration."""
    each = (trials.duration[trials.condition == k] for k in range(len(trials.names)))
    return np.array(
        [np.ptp(d) > DURATION_JITTER * np.median(d) and d.max() > BRIEF / 2 for d in each], bool
    )


def _check_weights(count: int) -> None:
    check_limit("weights (conditions times basis curves)", count, MAX_WEIGHTS, SMALLER)


def _choose_basis(median: float, unequal: bool, tmax: float) -> Basis:
    """With unequal durations the basis is for an instant's stimulus, and trials add those up."""
    after = max(tmax - median, LEAST_SPAN) + OVERHANG
    duration = 0.0 if unequal else round(median, 1)
    return make_basis(duration, round(duration + after, 1))


def _curves(basis: Basis, median: float, unequal: bool) -> Curves:
    if not unequal:
        return Curves(basis.curves, STEP, False, median)
    table = np.cumsum(basis.curves, axis=0)
    usual = Curves(table, STEP, True, median)
    return Curves(table / np.max(usual.sampled @ basis.usual_shape), STEP, True, median)


def _blurred(curves: Curves, grid: Grid) -> tuple[Curves, float]:
    """Return the curves as the grid's average sees them, and how much earlier they then start."""
    offsets = np.arange(1 - grid.stride, grid.stride) / grid.timeline.sfreq / STEP
    half = int(np.ceil(offsets[-1]))
    taps = np.maximum(1 - np.abs(np.arange(-half, half + 1)[:, None] - offsets), 0) @ grid.kernel
    table = curves.table.take(np.arange(-half, len(curves.table) + half), axis=0, mode="clip")
    table = convolve1d(table, taps, axis=0, mode="nearest")
    return Curves(table, STEP, curves.cumulative, curves.duration), half * STEP


def _contiguous(n_trials: int, trial: Ints, row: Ints, values: Floats) -> tuple[Ints, Ints, Floats]:
    """Return first rows, bounds and pieces, with zeros where a trial crosses a lead-in."""
    first, last = np.full(n_trials, row.max(initial=0)), np.full(n_trials, -1)
    np.minimum.at(first, trial, row)
    np.maximum.at(last, trial, row)
    bounds = np.append(0, np.maximum(last + 1 - first, 0).cumsum())
    pieces = np.zeros((bounds[-1], values.shape[1]))
    pieces[bounds[trial] + row - first[trial]] = values
    return first, bounds, pieces
