"""Keep the short channels' motion and gaps out of the regressors."""

import numpy as np

from .._arrays import Floats, Mask, count_true, zero_nan
from .._recording.grid import Grid
from .._recording.samples import fill_gaps, robust_spread, typical_size
from .._settings import OWN_NOISE

JUMP = 8.0  # SDs at which a change is motion
LONE_JUMP = 3.0  # SDs at which it is motion if the other channels miss it by UNEXPECTED SDs
UNEXPECTED = 5.0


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
