"""Keep the short channels' motion and gaps out of the regressors."""

import numpy as np

from .._arrays import Floats, Mask
from .._recording.grid import Grid, robust_spread, typical_size, with_tails
from .._recording.samples import fill_gaps

JUMP = 8.0  # SDs at which a change is motion
LONE_JUMP = 3.0  # SDs at which it is motion if the other channels miss it by UNEXPECTED SDs
UNEXPECTED = 5.0
OWN_NOISE = 0.02  # of a channel's variance that is taken to be its own, however alike they are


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
    measured = np.nan_to_num(grid.changes(fill_gaps(points))) / spread
    calm = np.where(size <= LONE_JUMP, measured, 0.0)
    precision = np.linalg.inv(calm @ calm.T / grid.rows.size + OWN_NOISE * np.eye(len(points)))
    surprise = np.where(missing, np.nan, precision @ np.where(size <= JUMP, measured, 0.0))
    unexpected = np.abs(surprise) > UNEXPECTED * robust_spread(surprise)[:, None]
    jumps = with_tails((size > JUMP) | ((size > LONE_JUMP) & unexpected), size > LONE_JUMP)

    unsound = jumps | missing
    known = 2 * unsound.sum(axis=0) <= len(points)
    changes = np.where(jumps, 0.0, measured)
    for row in np.flatnonzero(known & unsound.any(axis=0)):
        lost = unsound[:, row]
        pull = precision[lost] @ np.where(lost, 0.0, changes[:, row])
        changes[lost, row] = -np.linalg.solve(precision[lost][:, lost], pull)
    return changes, np.where(jumps, measured - changes, 0.0), known
