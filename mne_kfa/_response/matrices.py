"""Stacks of small positive-definite matrices."""

import numpy as np

from .._arrays import Floats, compiled

LANES = 48  # matrices inverted side by side, so that the arithmetic vectorises
LARGE, FEW = 48, 6  # LAPACK is faster for more rows, or for fewer matrices


def invert(stack: Floats) -> tuple[Floats, Floats]:
    """Return the inverses of (..., n, n), and the log-determinants of the input."""
    if stack.shape[-1] > LARGE or stack.size < FEW * stack.shape[-1] ** 2:
        return np.linalg.inv(stack), np.linalg.slogdet(stack)[1]
    flat = np.ascontiguousarray(stack).reshape(-1, *stack.shape[-2:])
    inverses, log_determinants = np.empty_like(flat), np.zeros(len(flat))
    _sweep(flat, inverses, log_determinants)
    return inverses.reshape(stack.shape), log_determinants.reshape(stack.shape[:-2])


def apply(matrices: Floats, vectors: Floats) -> Floats:
    """Multiply (..., m, n) by (..., n)."""
    return (matrices @ vectors[..., None])[..., 0]


def outer(vectors: Floats) -> Floats:
    """Return each of (..., n) times its own transpose."""
    return vectors[..., :, None] * vectors[..., None, :]


@compiled
def _sweep(stack: Floats, inverses: Floats, log_determinants: Floats) -> None:
    """Invert by symmetric Gauss-Jordan elimination, on several matrices side by side."""
    count, n = stack.shape[:2]
    lanes = min(count, LANES)
    lower, column = np.ones((n * (n + 1) // 2, lanes)), np.zeros((n, lanes))
    scaled = np.zeros((n, lanes))
    for first in range(0, count, lanes):
        used = min(lanes, count - first)
        for m in range(used):
            for i in range(n):
                for j in range(i + 1):
                    lower[_at(i, j), m] = stack[first + m, i, j]
        for k in range(n):
            for i in range(n):
                for m in range(used):
                    column[i, m] = lower[_at(i, k), m]
                    lower[_at(i, k), m] = 0.0
            for m in range(used):
                log_determinants[first + m] += np.log(column[k, m])
                scaled[k, m], column[k, m] = -1 / column[k, m], -1.0
            for i in range(n):
                if i != k:
                    for m in range(used):
                        scaled[i, m] = -column[i, m] * scaled[k, m]
            for i in range(n):
                for j in range(i + 1):
                    at = np.uint64(_at(i, j))
                    for m in range(used):
                        lower[at, m] -= scaled[i, m] * column[j, m]
        for m in range(used):
            for i in range(n):
                for j in range(n):
                    inverses[first + m, i, j] = -lower[_at(i, j), m]


@compiled
def _at(i: int, j: int) -> int:
    """Return where entry (i, j) of a symmetric matrix is in its packed lower triangle."""
    return max(i, j) * (max(i, j) + 1) // 2 + min(i, j)
