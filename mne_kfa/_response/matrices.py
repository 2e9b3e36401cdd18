"""Stacks of small positive-definite matrices."""

import numpy as np

from .._arrays import Floats, compiled

LARGE = 64  # rows from which LAPACK beats a compiled loop


def invert(stack: Floats) -> tuple[Floats, Floats]:
    """Return the inverses of (..., n, n), and the log-determinants of the input."""
    if stack.shape[-1] > LARGE:
        return np.linalg.inv(stack), np.linalg.slogdet(stack)[1]
    inverses = np.array(stack, order="C").reshape(-1, *stack.shape[-2:])
    log_determinants = _sweep(inverses)
    return inverses.reshape(stack.shape), log_determinants.reshape(stack.shape[:-2])


def apply(matrices: Floats, vectors: Floats) -> Floats:
    """Multiply (..., m, n) by (..., n)."""
    return (matrices @ vectors[..., None])[..., 0]


def outer(vectors: Floats) -> Floats:
    """Return each of (..., n) times its own transpose."""
    return vectors[..., :, None] * vectors[..., None, :]


@compiled
def _sweep(stack: Floats) -> Floats:
    """Invert in place by Gauss-Jordan elimination, which needs no pivoting on such matrices."""
    n = stack.shape[1]
    log_determinants, row = np.zeros(len(stack)), np.empty(n)
    for m in range(len(stack)):
        matrix = stack[m]
        for k in range(n):
            pivot = matrix[k, k]
            log_determinants[m] += np.log(pivot)
            matrix[k, k] = 1.0
            for j in range(n):
                row[j] = matrix[k, j] / pivot
            for i in range(n):
                factor = matrix[i, k]
                matrix[i, k] = 0.0
                for j in range(n):
                    matrix[i, j] -= factor * row[j]
            for j in range(n):
                matrix[k, j] = row[j]
    return log_determinants
