"""The unscented Kalman filter, which needs no Jacobians."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from .._arrays import Floats, compiled
from .filter import RECURSION, run_recursion
from .model import Belief, Filtered, Model
from .steps import cholesky, copy_matrix, update_vector


def unscented_filter(
    data: Floats, model: Model, start: Belief, *, history: bool = True
) -> Filtered:
    """Filter forward, passing sigma points through the model. Arguments as in `kalman_filter`.

    The sigma points are the mean and the mean plus and minus each column of the covariance's
    Cholesky factor: the scaled transform with alpha 1, beta 2 and kappa 1 - n. They stay within one
    standard deviation however many states there are, and the square of a Gaussian gets its exact
    mean and variance. `smooth` on the result is the unscented Rauch-Tung-Striebel smoother.
    """
    return run_recursion(_unscented(), data, model, start, history)


@cache
def _unscented() -> Any:
    return compiled(_unscented_recursion, RECURSION)


@compiled
def _transform(
    function: Callable[..., None],
    constants: Floats,
    inputs: Floats,
    mean: Floats,
    factor: Floats,
    value: Floats,
    slopes: Floats,
    remainder: Floats,
    point: Floats,
    work: Floats,
) -> None:
    """Write the function's mean and its slopes, and add what they miss to ``remainder``.

    Along column j of the factor the slope is ``d = (f+ - f-) / 2`` and the bend is
    ``b = (f+ + f-) / 2 - f0``. With ``B`` the sum of the bends, the mean is ``f0 + B`` and the
    covariance ``sum(d d') + sum(b b') + B B'``. Unlike the usual weighted sum, whose central weight
    is negative, this is a sum of squares, so it stays positive. ``work`` has shape (3, n_values).
    """
    centre, ahead, behind, no_jacobian = work[0], work[1], work[2], work[:0]
    function(mean, constants, inputs, centre, no_jacobian)
    value[:] = 0.0
    for j in range(mean.size):
        if factor[j, j] == 0.0:
            slopes[j] = 0.0
            continue
        for i in range(mean.size):
            point[i] = mean[i] + factor[i, j]
        function(point, constants, inputs, ahead, no_jacobian)
        for i in range(mean.size):
            point[i] = mean[i] - factor[i, j]
        function(point, constants, inputs, behind, no_jacobian)
        for i in range(value.size):
            slopes[j, i] = 0.5 * (ahead[i] - behind[i])
            ahead[i] = 0.5 * (ahead[i] + behind[i]) - centre[i]
            value[i] += ahead[i]
        _add_square(remainder, ahead)
    _add_square(remainder, value)
    for i in range(value.size):
        value[i] += centre[i]


@compiled
def _add_square(matrix: Floats, vector: Floats) -> None:
    for i in range(vector.size):
        if vector[i] != 0.0:
            for j in range(vector.size):
                matrix[i, j] += vector[i] * vector[j]


@compiled
def _regress(factor: Floats, slopes: Floats, design: Floats) -> None:
    """Solve ``H L = slopes'`` for the linear observation H that the sigma points imply."""
    m, n = design.shape
    for i in range(m):
        for j in range(n - 1, -1, -1):
            total = slopes[j, i]
            for k in range(j + 1, n):
                total -= design[i, k] * factor[k, j]
            design[i, j] = total / factor[j, j] if factor[j, j] > 0.0 else 0.0


def _unscented_recursion(
    data: Floats,
    advance: Callable[..., None],
    advance_constants: Floats,
    advance_inputs: Floats,
    process_noise: Floats,
    observe: Callable[..., None],
    observe_constants: Floats,
    observe_inputs: Floats,
    observation_noise: Floats,
    mean: Floats,
    covariance: Floats,
    filtered_mean: Floats,
    filtered_covariance: Floats,
    predicted_mean: Floats,
    predicted_covariance: Floats,
    cross: Floats,
    innovation: Floats,
    variance: Floats,
) -> float:
    n, m = mean.size, data.shape[1]
    factor, slopes, work = np.empty((n, n)), np.empty((n, n)), np.empty((3, n))
    seen_slopes, seen_work = np.empty((n, m)), np.empty((3, m))
    design, noise, point = np.empty((m, n)), np.empty((m, m)), np.empty(n)
    log_likelihood = 0.0
    for k in range(len(data)):
        cholesky(covariance, factor)
        copy_matrix(observation_noise[k % len(observation_noise)], noise)
        inputs, error = observe_inputs[k % len(observe_inputs)], innovation[k]
        _transform(
            observe, observe_constants, inputs, mean, factor,
            error, seen_slopes, noise, point, seen_work,
        )  # fmt: skip
        _regress(factor, seen_slopes, design)
        for i in range(m):
            error[i] = data[k, i] - error[i]
        log_likelihood += update_vector(mean, covariance, design, error, noise, variance[k], work)
        if len(cross):
            copy_matrix(covariance, filtered_covariance[k])

        cholesky(covariance, factor)
        copy_matrix(process_noise[k % len(process_noise)], covariance)
        inputs = advance_inputs[k % len(advance_inputs)]
        _transform(
            advance, advance_constants, inputs, mean, factor,
            predicted_mean[k], slopes, covariance, point, work,
        )  # fmt: skip
        for i in range(n):
            filtered_mean[k, i], mean[i] = mean[i], predicted_mean[k, i]
            _add_square(covariance, slopes[i])
        if len(cross):
            copy_matrix(covariance, predicted_covariance[k])
            for i in range(n):
                cross[k, i] = 0.0
                for a in range(i + 1):
                    for j in range(n):
                        cross[k, i, j] += factor[i, a] * slopes[a, j]
    return log_likelihood
