"""Stacks of small positive-definite matrices."""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from .._arrays import Floats, compiled, index

LANES = 48  # matrices inverted side by side, so that the arithmetic vectorises
# LAPACK is faster from LARGE rows on, or from SMALL if there are only a FEW matrices.
LARGE, SMALL, FEW = 48, 12, 6


def invert(stack: Floats) -> tuple[Floats, Floats]:
    """Return the inverses of (..., n, n), and the log-determinants of the input."""
    flat = np.ascontiguousarray(stack).reshape(-1, *stack.shape[-2:])
    inverses, log_determinants = np.empty_like(flat), np.zeros(len(flat))
    if stack.shape[-1] > (SMALL if len(flat) < FEW else LARGE):
        for i, matrix in enumerate(flat):
            inverses[i], log_determinants[i] = _invert_one(matrix)
    else:
        _sweep(flat, inverses, log_determinants)
    return inverses.reshape(stack.shape), log_determinants.reshape(stack.shape[:-2])


def apply(matrices: Floats, vectors: Floats) -> Floats:
    """Multiply (..., m, n) by (..., n)."""
    return (matrices @ vectors[..., None])[..., 0]


def power(rows: Floats) -> Any:
    """Return the sum of squares along the last axis."""
    return np.einsum("...t,...t->...", rows, rows)


def quadratic(vectors: Floats, matrix: Floats) -> Floats:
    """Return ``v @ matrix @ v`` for each of (..., n)."""
    return np.einsum("...i,...i->...", vectors @ matrix, vectors)


def outer(vectors: Floats) -> Floats:
    """Return each of (..., n) times its own transpose."""
    return vectors[..., :, None] * vectors[..., None, :]


@compiled
def lower_gram(rows: Floats, gram: Floats) -> None:
    """Write the lower triangle of ``rows @ rows.T``, for a multiple of three rows.

    Nine sums at a time stay in registers, which at these sizes is faster than BLAS.
    """
    for i in range(0, len(rows), 3):
        for j in range(0, i + 1, 3):
            ax = ay = az = bx = by = bz = cx = cy = cz = 0.0
            for t in range(rows.shape[1]):
                a, b, c = rows[index(i), t], rows[index(i + 1), t], rows[index(i + 2), t]
                x, y, z = rows[index(j), t], rows[index(j + 1), t], rows[index(j + 2), t]
                ax, ay, az = ax + a * x, ay + a * y, az + a * z
                bx, by, bz = bx + b * x, by + b * y, bz + b * z
                cx, cy, cz = cx + c * x, cy + c * y, cz + c * z
            for k, total in enumerate((ax, ay, az, bx, by, bz, cx, cy, cz)):
                gram[i + k // 3, j + k % 3] = total


def _invert_one(matrix: Floats) -> tuple[Floats, float]:
    factor, failed = dpotrf(matrix.T)
    if failed:  # rounding has left it not quite positive
        return np.linalg.inv(matrix), np.linalg.slogdet(matrix)[1]
    root = dtrtri(factor, overwrite_c=True)[0]
    return root @ root.T, -2 * np.log(root.diagonal()).sum()


@compiled
def _sweep(stack: Floats, inverses: Floats, log_determinants: Floats) -> None:
    """Invert by symmetric Gauss-Jordan elimination, on several matrices side by side."""
    count, n = stack.shape[:2]
    lanes = min(count, LANES)
    at = np.zeros((n, n), index)  # where each entry is in the packed lower triangle
    for i in range(n):
        for j in range(i + 1):
            at[i, j] = at[j, i] = i * (i + 1) // 2 + j
    lower, pivot = np.zeros((n * (n + 1) // 2, lanes)), np.zeros(lanes)
    column, scaled = np.zeros((n, lanes)), np.zeros((n, lanes))
    for first in range(0, count, lanes):
        used, given, found = min(lanes, count - first), stack[first:], inverses[first:]
        for m in range(used):
            for i in range(n):
                for j in range(i + 1):
                    lower[at[i, j], m] = given[m, i, j]
        for k in range(n):
            for i in range(n):
                entry = at[i, k]
                for m in range(used):
                    column[i, m], lower[entry, m] = lower[entry, m], 0.0
            for m in range(used):
                log_determinants[first + m] += np.log(column[k, m])
                pivot[m], column[k, m] = 1 / column[k, m], -1.0
            for i in range(n):
                for m in range(used):
                    scaled[i, m] = column[i, m] * pivot[m]
                for j in range(i + 1):
                    entry = at[i, j]
                    for m in range(used):
                        lower[entry, m] -= scaled[i, m] * column[j, m]
        for m in range(used):
            for i in range(n):
                for j in range(n):
                    found[m, i, j] = -lower[at[i, j], m]
