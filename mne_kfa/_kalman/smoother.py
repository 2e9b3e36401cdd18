"""The Rauch-Tung-Striebel smoother, for the output of any of the filters."""

import numpy as np

from .._arrays import Floats, compiled
from .model import Belief, Filtered
from .steps import cholesky, copy_matrix, solve_cholesky


def smooth(forward: Filtered, *, covariances: bool = True) -> Belief:
    """Return the state at each time given all the data.

    With the gain ``G = C[k] P[k+1|k]^-1``, where C is the cross-covariance, going backward:
    ``x[k] += G (x[k+1] - x[k+1|k])`` and ``P[k] += G (P[k+1] - P[k+1|k]) G'``.
    The means alone are several times cheaper; without ``covariances`` that array is empty.
    """
    mean, covariance = forward.filtered
    if len(covariance) != len(mean):
        raise ValueError("Smoothing needs the filter's covariances. Filter with history=True.")
    smoothed = Belief(mean.copy(), (covariance if covariances else covariance[:0]).copy())
    _backward(*smoothed, *forward.predicted, forward.cross)
    return smoothed


@compiled
def _backward(
    mean: Floats,
    covariance: Floats,
    predicted_mean: Floats,
    predicted_covariance: Floats,
    cross: Floats,
) -> None:
    n = mean.shape[1]
    factor, gain, product = np.empty((n, n)), np.empty((n, n)), np.empty((n, n))
    change = np.empty(n)
    for k in range(len(mean) - 2, -1, -1):
        cholesky(predicted_covariance[k], factor)
        for i in range(n):
            change[i] = mean[k + 1, i] - predicted_mean[k, i]
        solve_cholesky(factor, change)
        for i in range(n):
            for j in range(n):
                mean[k, i] += cross[k, i, j] * change[j]
        if not len(covariance):
            continue
        copy_matrix(cross[k], gain)
        product[:] = 0.0
        for i in range(n):
            solve_cholesky(factor, gain[i])
            for a in range(n):
                for j in range(n):
                    learnt = covariance[k + 1, a, j] - predicted_covariance[k, a, j]
                    product[i, j] += gain[i, a] * learnt
        for i in range(n):
            for j in range(i + 1):
                total = covariance[k, i, j]
                for a in range(n):
                    total += product[i, a] * gain[j, a]
                covariance[k, i, j] = covariance[k, j, i] = total
