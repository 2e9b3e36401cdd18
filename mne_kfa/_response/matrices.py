"""Stacks of small positive-definite matrices."""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from .._arrays import Floats, compiled, index
from .._kalman.steps import copy_matrix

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
    """Write the lower triangle of ``rows @ rows.T``, in panels: half the work of the whole."""
    panel = 8 * (1 + len(rows) // 128)
    for first in range(0, len(rows), panel):
        part = np.dot(rows[first : first + panel], rows[: first + panel].T)
        copy_matrix(part, gram[first:])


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
