"""The predict and update steps, compiled and in place, that every filter is made of."""

import math

from .._arrays import Floats, compiled


@compiled
def predict_covariance(covariance: Floats, jacobian: Floats, noise: Floats, lagged: Floats) -> None:
    """Set ``P = F P F' + Q``, and leave ``F P`` in ``lagged``. Zeros in F cost nothing."""
    n = len(covariance)
    lagged[:] = 0.0
    for i in range(n):
        for k in range(n):
            weight = jacobian[i, k]
            if weight != 0.0:
                for j in range(n):
                    lagged[i, j] += weight * covariance[k, j]
    for i in range(n):
        for j in range(i + 1):
            covariance[i, j] = noise[i, j]
        for k in range(n):
            weight = jacobian[i, k]
            if weight != 0.0:
                for j in range(i + 1):
                    covariance[i, j] += weight * lagged[j, k]
        for j in range(i):
            covariance[j, i] = covariance[i, j]


@compiled
def update(
    mean: Floats,
    covariance: Floats,
    row: Floats,
    innovation: float,
    noise: float,
    gate: float,
    work: Floats,
) -> float:
    """Absorb one scalar observation, and return its innovation's variance ``S = h P h' + r``.

    With ``K = P h' / S``, this sets ``x += K e`` and, in Joseph's form, which stays positive under
    rounding, ``P = (I - K h) P (I - K h)' + r K K'``. An innovation that is NaN, or more than
    ``gate`` standard deviations, changes nothing. ``work`` has shape (2, n_states).
    """
    n = mean.size
    variance = noise
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += covariance[i, j] * row[j]
        work[0, i] = total
        variance += row[i] * total
    if not (variance > 0.0 and abs(innovation) <= gate * math.sqrt(variance)):
        return variance
    precision = 1 / variance
    for i in range(n):
        gain = work[0, i] * precision
        mean[i] += gain * innovation
        total = 0.0
        for j in range(n):
            covariance[i, j] -= gain * work[0, j]
            total += covariance[i, j] * row[j]
        work[1, i] = (noise * gain - total) * precision
    for i in range(n):
        for j in range(i + 1):
            lower = covariance[i, j] + work[1, i] * work[0, j]
            upper = covariance[j, i] + work[1, j] * work[0, i]
            covariance[i, j] = covariance[j, i] = 0.5 * (lower + upper)
    return variance


@compiled
def update_vector(
    mean: Floats,
    covariance: Floats,
    design: Floats,
    innovation: Floats,
    noise: Floats,
    variance: Floats,
    work: Floats,
) -> float:
    """Absorb several observations one at a time, and return their log-likelihood.

    Each absorbed observation is eliminated from the later ones, which takes care of correlated
    noise under any pattern of gaps. ``design`` and ``noise`` are overwritten; ``innovation`` and
    ``variance`` end up conditional on the earlier entries.
    """
    m, n = design.shape
    log_likelihood = 0.0
    for i in range(m):
        if not math.isfinite(innovation[i]):
            innovation[i] = variance[i] = math.nan
            continue
        variance[i] = update(
            mean, covariance, design[i], innovation[i], noise[i, i], math.inf, work
        )
        if not variance[i] > 0.0:
            continue
        step = innovation[i] / variance[i]
        log_likelihood -= 0.5 * (math.log(2 * math.pi * variance[i]) + innovation[i] * step)
        for j in range(i + 1, m):
            if noise[j, i] != 0.0:
                share = noise[j, i] / noise[i, i]
                innovation[j] -= share * innovation[i]
                for k in range(n):
                    design[j, k] -= share * design[i, k]
                for k in range(i + 1, m):
                    noise[j, k] -= share * noise[i, k]
            for k in range(n):
                innovation[j] -= design[j, k] * work[0, k] * step
    return log_likelihood


@compiled
def copy_matrix(source: Floats, target: Floats) -> None:
    """Copy element by element, which compiles and runs far faster than slice assignment."""
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@compiled
def cholesky(matrix: Floats, factor: Floats) -> None:
    """Write the lower Cholesky factor, with a zero column for each direction without variance."""
    n = len(factor)
    for j in range(n):
        total = matrix[j, j]
        for k in range(j):
            total -= factor[j, k] ** 2
        factor[j, j] = math.sqrt(total) if total > 1e-14 * matrix[j, j] else 0.0
        scale = 1 / factor[j, j] if factor[j, j] > 0.0 else 0.0
        for i in range(j + 1, n):
            total = matrix[i, j]
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            factor[i, j], factor[j, i] = scale * total, 0.0


@compiled
def solve_cholesky(factor: Floats, vector: Floats) -> None:
    """Overwrite ``b`` with a solution of ``L L' x = b``."""
    n = vector.size
    for i in range(n):
        total = vector[i]
        for k in range(i):
            total -= factor[i, k] * vector[k]
        vector[i] = total / factor[i, i] if factor[i, i] > 0.0 else 0.0
    for i in range(n - 1, -1, -1):
        vector[i] = vector[i] / factor[i, i] if factor[i, i] > 0.0 else 0.0
        for k in range(i):
            vector[k] -= factor[i, k] * vector[i]
