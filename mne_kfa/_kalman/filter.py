"""The Kalman filter: exact for linear models, extended for the others."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import types

from .._arrays import Floats, as_floats, compiled
from .model import FUNCTION, MATRIX, STACK, VECTOR, Belief, Filtered, Model
from .steps import copy_matrix, predict_covariance, update_vector

_EQUATION = (FUNCTION, VECTOR, MATRIX, STACK)
_OUTPUTS = (MATRIX, STACK, MATRIX, STACK, STACK, MATRIX, MATRIX)
RECURSION = types.float64(MATRIX, *_EQUATION, *_EQUATION, VECTOR, MATRIX, *_OUTPUTS)


def kalman_filter(data: Floats, model: Model, start: Belief, *, history: bool = True) -> Filtered:
    """Filter forward, linearising the model at each estimate.

    Parameters
    ----------
    data : array, shape (n_times,) or (n_times, n_observed)
        NaN marks a missing value.
    model : Model
    start : Belief
        The prior of the first sample.
    history : bool
        Whether to keep the covariances over time, which the smoother needs.
    """
    return run_recursion(_extended(), data, model, start, history)


def run_recursion(
    recursion: Callable[..., float], data: Floats, model: Model, start: Belief, history: bool
) -> Filtered:
    """Check the shapes, allocate the outputs and run a compiled loop of type ``RECURSION``."""
    data = as_floats(data[:, None] if data.ndim == 1 else data)
    mean, covariance = as_floats(start.mean).copy(), as_floats(start.covariance, 2).copy()
    (n_times, n_observed), n = data.shape, mean.size
    if covariance.shape != (n, n):
        raise ValueError(f"{n} states need a {n} by {n} covariance, not {covariance.shape}.")
    kept = (n_times if history else 0, n, n)
    filtered, predicted = (Belief(np.empty((n_times, n)), np.empty(kept)) for _ in range(2))
    outputs = np.empty(kept), np.empty_like(data), np.empty_like(data)
    log_likelihood = recursion(
        data,
        *model.transition.arguments(n, n_times),
        *model.observation.arguments(n_observed, n_times),
        *(mean, covariance, *filtered, *predicted, *outputs),
    )
    return Filtered(filtered, predicted, *outputs, log_likelihood, Belief(mean, covariance))


@cache
def _extended() -> Any:
    return compiled(_extended_recursion, RECURSION)


def _extended_recursion(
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
    jacobian, lagged, work = np.empty((n, n)), np.empty((n, n)), np.empty((2, n))
    design, noise = np.empty((m, n)), np.empty((m, m))
    log_likelihood = 0.0
    for k in range(len(data)):
        design[:] = 0.0
        inputs = observe_inputs[k % len(observe_inputs)]
        observe(mean, observe_constants, inputs, innovation[k], design)
        for i in range(m):
            innovation[k, i] = data[k, i] - innovation[k, i]
        copy_matrix(observation_noise[k % len(observation_noise)], noise)
        log_likelihood += update_vector(
            mean, covariance, design, innovation[k], noise, variance[k], work
        )
        if len(cross):
            copy_matrix(covariance, filtered_covariance[k])

        jacobian[:] = 0.0
        inputs = advance_inputs[k % len(advance_inputs)]
        advance(mean, advance_constants, inputs, predicted_mean[k], jacobian)
        for i in range(n):
            filtered_mean[k, i], mean[i] = mean[i], predicted_mean[k, i]
        predict_covariance(covariance, jacobian, process_noise[k % len(process_noise)], lagged)
        if len(cross):
            copy_matrix(covariance, predicted_covariance[k])
            for i in range(n):
                for j in range(n):
                    cross[k, i, j] = lagged[j, i]
    return log_likelihood
