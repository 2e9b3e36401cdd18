"""The fitted physiology at the recording's own rate, ready to subtract."""

import numpy as np

from .._arrays import Floats, Mask
from .._recording.grid import Grid
from .._recording.samples import fill_gaps
from .._settings import MOST_SIGNALS
from .scalp import Scalp

N_DELAYED = 4  # leading components whose slopes let the pulse arrive earlier or later
BLOCK = 64  # channels expanded at once, which bounds the memory


def expand_physiology(
    fitted: Floats, long: Floats, points: Floats, jumps: Mask, scalp: Scalp, grid: Grid
) -> Floats:
    """Return the physiology in the ``long`` channels, (n_channels, n_times), finite throughout.

    Up to the grid's rate, where they are ``points``, that is ``fitted``, the joint model's changes.
    Faster physiology, mostly the pulse, couples differently and holds no response, so it gets a
    plain regression.
    """
    fast, physiology = _fast_components(scalp, grid), np.empty(long.shape)
    for start in range(0, len(long), BLOCK):
        rows = slice(start, start + BLOCK)
        physiology[rows] = grid.expand(grid.accumulate(fitted[rows]))
        if len(fast):
            own = _fast_part(long[rows], points[rows], jumps[rows], grid)
            couplings = own @ fast.T
            # A coupling that chance would give is dropped, or it would only add noise.
            chance = np.mean(own**2, axis=1, keepdims=True)
            couplings *= np.maximum(1 - chance / np.maximum(couplings**2, 1e-300), 0)
            physiology[rows] += couplings @ fast
    return physiology


def _fast_part(data: Floats, points: Floats, jumps: Mask, grid: Grid) -> Floats:
    """Return what the grid does not hold, with zeros at gaps and around motion."""
    fast = data - grid.expand(fill_gaps(points))
    fast[np.isnan(fast) | grid.spread(jumps | np.roll(jumps, 1, 1) | np.roll(jumps, -1, 1))] = 0.0
    return fast


def _fast_components(scalp: Scalp, grid: Grid) -> Floats:
    """Return orthonormal rows that span the scalp signals' fast parts and the leading slopes."""
    if grid.stride == 1 or not len(scalp.signals):
        return scalp.signals[:0]
    fast = _fast_part(scalp.signals, grid.average(scalp.signals), scalp.jumps, grid)
    components = _orthonormal(fast)[:MOST_SIGNALS]
    slopes = np.gradient(components[:N_DELAYED], axis=1)
    slopes[:, np.r_[grid.timeline.bounds[:-1], grid.timeline.bounds[1:] - 1]] = 0.0
    return np.vstack([components, _orthonormal(slopes - slopes @ components.T @ components)])


def _orthonormal(rows: Floats) -> Floats:
    """Return the principal components of rows scaled to equal size, the largest first."""
    rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    variances, directions = np.linalg.eigh(rows @ rows.T)
    real = np.flatnonzero(variances > 1e-9)[::-1]
    return (directions[:, real] / np.sqrt(variances[real])).T @ rows
