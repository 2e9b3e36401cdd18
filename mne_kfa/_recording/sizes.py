"""How large a channel's changes usually are, whatever its outliers and gaps."""

import numpy as np

from .._arrays import Floats, count_true

MAD_TO_SD = 1.4826  # for Gaussian noise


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
