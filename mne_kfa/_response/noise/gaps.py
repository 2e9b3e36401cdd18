"""Exact whitening when some changes are unknown.

After an unknown change the level has a free offset, which fades until the next. Such offsets
overlap only their neighbours once whitened, so a banded Cholesky factor projects them out in
linear time.
"""

import numpy as np

from ..._arrays import Floats, Ints, Mask, compiled, index
from .whitening import convolve, dot


@compiled
def remove_gaps(white: Floats, taps: Floats, kept: float, known: Mask, weights: Floats) -> None:
    """Free whitened levels, (n_series, n_times), of the unknown changes, in place.

    ``taps`` and ``weights`` are those that whitened them, and ``kept`` is the level's memory.
    """
    k, order = len(white), taps.size - 1
    gaps, at, offsets = _offsets(taps, kept, known, weights)
    factor, free = np.zeros((gaps.size, order + 1)), np.zeros((gaps.size, k))
    for g in range(gaps.size):  # factor[g, d] is L[g, g - d]
        own, start, reach = offsets[at[g] : at[g + 1]], gaps[g], min(g, order)
        for j in range(k):
            total = 0.0
            for t in range(own.size):
                total += own[t] * white[j, index(start + t)]
            free[g, j] = total
        for d in range(reach, -1, -1):
            total = dot(own, offsets[at[g - d] + start - gaps[g - d] : at[g - d + 1]])
            for e in range(d + 1, reach + 1):
                total -= factor[g, e] * factor[g - d, e - d]
            share = factor[g, d] = total / factor[g - d, 0] if d else np.sqrt(max(total, 1e-12))
            for j in range(k if d else 0):
                free[g, j] -= share * free[g - d, j]
        for j in range(k):
            free[g, j] /= share
    for g in range(gaps.size - 1, -1, -1):
        own, start, pivot = offsets[at[g] : at[g + 1]], gaps[g], factor[g, 0]
        for j in range(k):
            free[g, j] /= pivot
        for d in range(1, min(order, g) + 1):
            share = factor[g, d]
            for j in range(k):
                free[g - d, j] -= share * free[g, j]
        for j in range(k):
            size = free[g, j]
            for t in range(own.size):
                white[j, index(start + t)] -= size * own[t]


@compiled
def _offsets(taps: Floats, kept: float, known: Mask, weights: Floats) -> tuple[Ints, Ints, Floats]:
    """Return the unknown rows, and their whitened offsets end to end with the bounds of each."""
    n, order = known.size, taps.size - 1
    gaps, count, decay = np.zeros(n + 1, np.int64), 0, np.zeros(n)
    for t in range(n):
        gaps[count], count = t, count + (not known[t])
    gaps[count], decay[0] = n, 1.0
    for t in range(1, n):
        decay[t] = kept * decay[t - 1] if decay[t - 1] > 1e-12 else 0.0
    offsets, at = np.zeros(n + count * order), np.zeros(count + 1, np.int64)
    for g in range(count):
        start, stop = gaps[g], gaps[g + 1]
        at[g + 1] = at[g] + min(stop + order, n) - start
        convolve(decay[: stop - start], taps, weights[start:], offsets[at[g] : at[g + 1]])
    return gaps[:count], at, offsets
