"""The trials' basis curves on the working grid."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import convolve1d

from ..._arrays import Floats, Ints
from ..._recording.checks import check_limit, check_memory, listing
from ..._recording.grid import Grid
from ..._recording.trials import Trials
from .basis import STEP, Basis, make_basis
from .curves import BRIEF, Curves

LEAST_SPAN = 16.0  # s after a stimulus ends that are modelled, however short the window asked for
OVERHANG = 2.0  # s modelled past the window, so that a curve need not be zero at its end
DURATION_JITTER = 0.05  # durations within this share of their median count as equal
DISTINCT = 1e-5  # the share of a condition's regressor that must be its own
SMALLER = "Lower tmax, or fit fewer conditions with event_id=."
MAX_WEIGHTS = 3000  # conditions times basis curves, of which a second of window needs about half


@dataclass(frozen=True)
class Design:
    """The regressors of the responses. Conditions with fewer curves are padded with zeros.

    Attributes
    ----------
    bases : list of Basis
    curves : list of Curves
    matrix : array, shape (n_rows, n_conditions * n_curves)
        The changes that each weight causes.
    condition, first_row : array, shape (n_trials,)
    bounds : array, shape (n_trials + 1,)
        Trial i owns the rows of ``pieces`` from ``bounds[i]`` up to ``bounds[i + 1]``.
    pieces : array, shape (n_entries, n_curves)
        Each trial's own part of ``matrix``, from its first row on.
    """

    bases: list[Basis]
    curves: list[Curves]
    matrix: Floats
    condition: Ints
    first_row: Ints
    bounds: Ints
    pieces: Floats

    def require_distinct(self, names: list[str]) -> None:
        """Refuse conditions whose responses no data could tell apart."""
        shapes = np.array([basis.usual_shape for basis in self.bases])
        usual = np.einsum("tkc,kc->kt", self.matrix.reshape(-1, *shapes.shape), shapes)
        sizes = np.linalg.norm(usual, axis=1)
        variances, mixtures = np.linalg.eigh(
            usual @ usual.T / np.maximum(np.outer(sizes, sizes), 1e-300)
        )
        if variances[0] < DISTINCT:
            raise ValueError(
                f"No data can separate {listing(np.array(names)[np.abs(mixtures[:, 0]) > 0.05])}: "
                "their trials coincide, or have no data after them. Leave one out with event_id=."
            )

    @property
    def n_free(self) -> int:
        """The number of weights, not counting the padding."""
        return sum(int(basis.curves.any(axis=0).sum()) for basis in self.bases)


def build_design(trials: Trials, grid: Grid, tmax: float) -> Design:
    """Evaluate the bases at each trial's exact onset, blurred as the grid blurs the data."""
    _check_weights(len(trials.names))
    medians = trials.median_durations()
    unequal = [_unequal(trials.duration[trials.condition == k], m) for k, m in enumerate(medians)]
    if medians.size:  # the longest alone may settle it, and long bases are slow to make
        size = _choose_basis(medians.max(), unequal[medians.argmax()], tmax).curves.shape[1]
        _check_weights(size * medians.size)
    bases = [_choose_basis(m, varies, tmax) for m, varies in zip(medians, unequal, strict=True)]
    size = max((basis.curves.shape[1] for basis in bases), default=0)
    _check_weights(size * len(bases))
    bases = [basis.padded(size) for basis in bases]
    curves = list(map(_curves, bases, medians, unequal))

    blur = grid.stride / grid.timeline.sfreq
    reach = np.array([STEP * len(basis.curves) for basis in bases])[trials.condition]
    reach = reach + np.array(unequal, bool)[trials.condition] * np.maximum(trials.duration, BRIEF)
    check_memory(
        "The design", size * (len(bases) * 4.0 * grid.fresh.size + 6 * reach.sum()), SMALLER
    )
    clock = grid.timeline.clock()[grid.centres]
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
    summed = np.zeros((grid.fresh.size, len(bases), size))
    np.add.at(summed, (grid.rows[point], trials.condition[trial]), values)
    pieces = _contiguous(len(trials), trial, grid.rows[point], values)
    matrix = grid.high_pass(summed.reshape(len(summed), -1).T).T
    return Design(bases, curves, matrix, trials.condition, *pieces)


def _check_weights(count: int) -> None:
    check_limit("weights (conditions times basis curves)", count, MAX_WEIGHTS, SMALLER)


def _unequal(durations: Floats, median: float) -> bool:
    return bool(np.ptp(durations) > DURATION_JITTER * median and durations.max() > BRIEF / 2)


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
    return Curves(table / np.max(usual.at(usual.lags()) @ basis.usual_shape), STEP, True, median)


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
