"""How large a channel's changes usually are, whatever its outliers and gaps."""

import numpy as np

from .._arrays import Floats, Ints, compiled

MAD_TO_SD = 1.4826  # for Gaussian noise
INFINITY = int(np.array(np.inf).view(np.int64))


def typical_size(changes: Floats, quantile: float = 0.5) -> Floats:
    """Return a quantile of each row's absolute values, leaving NaN out; zero if all are."""
    sizes = np.zeros(len(changes))
    # Sizes are in the order of their bits as integers, with NaN last, and integers vectorise.
    _select(np.abs(changes, order="C").view(np.int64), quantile, sizes.view(np.int64))
    return sizes


def robust_spread(changes: Floats) -> Floats:
    """Return each row's SD, from its median size."""
    return MAD_TO_SD * typical_size(changes)


@compiled
def _select(values: Ints, quantile: float, found: Ints) -> None:
    """Halve the range that holds the quantile (Torben's method), which is faster than sorting."""
    for i in range(len(values)):
        count, high, _ = _split(values[i], np.int64(INFINITY))
        rank, low = int(quantile * (count - 1)), 0
        while low < high:
            count, below, above = _split(values[i], low + (high - low) // 2)
            if count <= rank:
                low = above
            elif count > rank + 1:
                high = below
            else:
                low = high = below
        found[i] = high


@compiled
def _split(values: Ints, limit: int) -> tuple[int, int, int]:
    """Return how many values are at most ``limit``, the largest of those, and the next one."""
    count, below, above = 0, 0, INFINITY
    for t in range(values.size):
        inside = values[t] <= limit
        count += inside
        below = max(below, values[t] if inside else 0)
        above = min(above, INFINITY if inside else values[t])
    return count, below, above
