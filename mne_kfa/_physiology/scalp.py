"""The scalp regressors: short channels, tracked oscillators, the pulse, auxiliary inputs."""

from dataclasses import dataclass
from itertools import compress

import numpy as np

from .._arrays import Floats, Ints, Mask, count_true, zero_nan
from .._recording.channels import COMMON, pair_of
from .._recording.grid import Grid
from .._recording.recording import Recording
from .._recording.samples import fill_gaps, robust_spread, typical_size
from .._settings import DRIFT_COSINES, MOST_SIGNALS, N_TRACKED, OWN_NOISE
from .oscillators import IN_PHASE, LEVEL, QUADRATURE, track, usable_bands
from .pulse import Pulse, pulse_regressors

LEAST_COMMON_PAIRS = 4  # with fewer, the common signal is largely the channel itself
JUMP = 8.0  # SDs at which a change is motion
LONE_JUMP = 3.0  # SDs at which it is motion if the other channels miss it by UNEXPECTED SDs
UNEXPECTED = 5.0


@dataclass(frozen=True)
class Scalp:
    """What the regression knows of the scalp.

    Attributes
    ----------
    regressors : array, shape (n_rows, n_regressors)
        Changes on the working grid, of about unit variance and finite.
    known : array, shape (n_rows,)
        Where most of the scalp signals can be trusted.
    shorts : array, shape (n_short, n_rows)
        The short channels' changes, repaired.
    slots : array, shape (n_short,)
        1 for HbR, and 0 for any other.
    leading : array, shape (n_components, n_rows)
        The components that were tracked.
    signals : array, shape (n_signals, n_times)
        The short and auxiliary channels, and the pulse, at their own rate.
    jumps : array, shape (n_signals, n_rows)
        Where each of them shows motion.
    motion : array, shape (n_rows, at most n_regressors)
        What was taken out of the first regressors there.
    heart_rate : array, shape (n_points,), or None
        In beats a minute; NaN where the pulse was lost.
    """

    regressors: Floats
    known: Mask
    shorts: Floats
    slots: Ints
    leading: Floats
    signals: Floats
    jumps: Mask
    motion: Floats
    heart_rate: Floats | None


def read_scalp(recording: Recording, grid: Grid, pulse: Pulse | None) -> Scalp:
    """Repair the short channels, track their leading components and gather the regressors."""
    short, kinds = recording.short, recording.short_kinds
    if recording.roles.common:
        kinds = sorted(set(compress(recording.kinds, recording.trusted)))
        short = _common_signals(recording, kinds)
    changes, motion, known = repair(grid.average(short), grid)
    size = _size(changes, grid)
    changes, motion = changes / size, motion / size
    variances, directions = np.linalg.eigh(changes @ changes.T)
    real = np.flatnonzero(variances > 1e-9 * variances.max(initial=0))[::-1]
    components = directions[:, real[:MOST_SIGNALS]].T
    leading = _standardise(components[:N_TRACKED] @ changes, grid)
    mixing = np.eye(len(changes)) if len(changes) <= MOST_SIGNALS else components
    aux = zero_nan(grid.changes(fill_gaps(grid.average(recording.aux))))
    regressors = [mixing @ changes, _standardise(aux, grid)]
    regressors += [_oscillators(component, known, grid) for component in leading]
    regressors += map(_drifting, leading)
    others = recording.aux
    if pulse is not None:
        regressors.append(_standardise(pulse_regressors(pulse, grid), grid))
        others = np.vstack([others, pulse.wave])
    return Scalp(
        np.ascontiguousarray(np.vstack(regressors).T),
        known,
        changes,
        np.array([kind == "hbr" for kind in kinds], np.int64),
        leading,
        np.vstack([short, others]),
        np.vstack([motion != 0, np.zeros((len(others), known.size), bool)]),
        (mixing @ motion).T,
        None
        if pulse is None
        else 60 * grid.average(np.where(pulse.locked, pulse.rate, np.nan)[None])[0],
    )


def _oscillators(component: Floats, known: Mask, grid: Grid) -> Floats:
    """Return a component's tracked parts as changes. With the quadratures, a coupling can lag."""
    signal = grid.accumulate(component[None])[0]
    signal[~known[grid.rows] & ~np.append(known[grid.rows[1:]], False)] = np.nan
    states = track(signal, grid.rate, grid.bounds, usable_bands(grid.rate))[1].T
    slow = states[LEVEL] + states[IN_PHASE][:1].sum(axis=0)
    return zero_nan(grid.changes(np.vstack([slow, states[IN_PHASE][1:], states[QUADRATURE]])))


def _drifting(component: Floats) -> Floats:
    """Return z(t) cos(pi k t / T) / k. Constant couplings to these make one to z that drifts.

    A random walk is such a sum of cosines, with independent weights (its Karhunen-Loeve expansion).
    """
    k = np.arange(1, DRIFT_COSINES + 1)[:, None]
    place = (np.arange(component.size) + 0.5) / component.size
    return np.sqrt(2) * np.cos(np.pi * k * place) / k * component


def _standardise(changes: Floats, grid: Grid) -> Floats:
    return changes / _size(changes, grid)


def _size(changes: Floats, grid: Grid) -> Floats:
    size = np.sqrt(np.sum(changes**2, axis=1, keepdims=True) / grid.rows.size)
    return np.where(size > 0, size, 1.0)


def _common_signals(recording: Recording, kinds: list[str]) -> Floats:
    """Return the long channels' mean for each chromophore, each channel scaled to equal size."""
    n_pairs = len(set(map(pair_of, np.array(recording.info.ch_names)[recording.trusted])))
    if n_pairs < LEAST_COMMON_PAIRS:
        raise ValueError(
            f'short="{COMMON}" needs at least {LEAST_COMMON_PAIRS} good long pairs, and there are '
            f"{n_pairs}. Use fit_hr with short=[] instead."
        )
    signals = []
    for kind in kinds:
        data = recording.long[recording.trusted & (np.array(recording.kinds) == kind)]
        steps = np.diff(fill_gaps(data), prepend=np.nan)
        steps /= np.maximum(typical_size(steps, 0.9), 1e-6 * np.nanmax(np.abs(steps)))[:, None]
        signal = np.nancumsum(steps.mean(axis=0))
        signals.append(np.where(np.isnan(data).mean(axis=0) > 0.5, np.nan, signal))
    return np.array(signals)


def repair(points: Floats, grid: Grid) -> tuple[Floats, Floats, Mask]:
    """Return the changes in robust SDs, the motion taken out, and the rows where most are sound.

    A change that is missing or due to motion is predicted from the other channels, so that the
    regression cannot carry one channel's artefact into the rest.
    """
    changes = grid.changes(points)
    # The floor keeps a signal that mostly rests from counting as motion whenever it moves.
    spread = np.maximum(robust_spread(changes), 0.2 * typical_size(changes, 0.95))
    spread = np.where(spread > 0, spread, np.inf)[:, None]
    missing, size = np.isnan(changes), np.abs(changes) / spread
    measured = zero_nan(grid.changes(fill_gaps(points))) / spread
    calm = np.where(size <= LONE_JUMP, measured, 0.0)
    precision = np.linalg.inv(calm @ calm.T / grid.rows.size + OWN_NOISE * np.eye(len(points)))
    surprise = np.where(missing, np.nan, precision @ np.where(size <= JUMP, measured, 0.0))
    unexpected = np.abs(surprise) > UNEXPECTED * robust_spread(surprise)[:, None]
    jumps = _with_tails((size > JUMP) | ((size > LONE_JUMP) & unexpected), size > LONE_JUMP)

    unsound = jumps | missing
    known = 2 * count_true(unsound, axis=0) <= len(points)
    changes = np.where(jumps, 0.0, measured)
    _predict(changes, unsound & known, precision)
    return changes, np.where(jumps, measured - changes, 0.0), known


def _with_tails(core: Mask, tail: Mask) -> Mask:
    """Add to ``core`` its neighbours in time that are in ``tail``."""
    grown = core.copy()
    grown[:, 1:] |= tail[:, 1:] & core[:, :-1]
    grown[:, :-1] |= tail[:, :-1] & core[:, 1:]
    return grown


def _predict(changes: Floats, lost: Mask, precision: Floats) -> None:
    """Replace the lost changes l by their Gaussian mean given the others o: -P_ll^-1 P_lo x_o."""
    counts, score = count_true(lost, axis=0), -precision @ np.where(lost, 0.0, changes)
    for count in set(counts.tolist()) - {0}:  # systems of one size are solved together
        times = np.flatnonzero(counts == count)[:, None, None]
        which = np.nonzero(lost.T[times.ravel()])[1].reshape(-1, count, 1)
        blocks = precision[which, which.transpose(0, 2, 1)]
        changes[which, times] = np.linalg.solve(blocks, score[which, times])
