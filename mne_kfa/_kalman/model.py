"""State-space models, and what a filter returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import types

from .._arrays import Floats, as_floats, compiled

VECTOR, MATRIX, STACK = (types.Array(types.float64, ndim, "C") for ndim in (1, 2, 3))

# Filters take model functions by this fixed type. That keeps one cached, compiled filter for all
# models: specialising on each function would compile again in every process.
FUNCTION = types.FunctionType(types.void(VECTOR, VECTOR, VECTOR, VECTOR, MATRIX))


@dataclass(frozen=True)
class Equation:
    """One side of a model: ``value = function(state, constants, inputs[k]) + noise[k]``.

    Attributes
    ----------
    function : compiled function
        ``function(state, constants, inputs, value, jacobian)`` fills ``value`` and, unless it is
        empty, ``jacobian``, which arrives as zeros.
    noise : array, shape (n, n) or (n_times, n, n)
        Covariance of the additive noise.
    constants : array, shape (n_constants,)
    inputs : array, shape (n_inputs,) or (n_times, n_inputs)
    """

    function: Callable[..., None]
    noise: Floats
    constants: Floats = field(default_factory=lambda: np.zeros(0))
    inputs: Floats = field(default_factory=lambda: np.zeros(0))

    def arguments(self, size: int, n_times: int) -> tuple[Any, Floats, Floats, Floats]:
        """Return function, constants, inputs and noise, checked, since compiled code does not."""
        inputs, noise = as_floats(self.inputs, 2), as_floats(self.noise, 3)
        if noise.shape[1:] != (size, size) or not {len(inputs), len(noise)} <= {1, n_times}:
            raise ValueError(
                f"Inputs of shape {inputs.shape} and noise of shape {noise.shape} do not fit "
                f"{size} values at {n_times} times. Give one entry, or one for each time."
            )
        return _by_address(self.function), as_floats(self.constants), inputs, noise


@cache
def _by_address(function: Any) -> Any:
    """Look a compiled function up once, where numba would do so at every call of a filter."""
    found = types.CompileResultWAP(function.get_compile_result(FUNCTION.signature))
    found._numba_type_ = FUNCTION  # numba's hook for objects that know their type
    return found


class Model(NamedTuple):
    """A state-space model. Row k of the transition's inputs and noise leads from k to k + 1."""

    transition: Equation
    observation: Equation


class Belief(NamedTuple):
    """A Gaussian over the state, or one for each time along a leading axis."""

    mean: Floats
    covariance: Floats


class Filtered(NamedTuple):
    """A forward pass. Covariances over time are empty if the history was not kept.

    Attributes
    ----------
    filtered : Belief
        The state at each time, given the data up to it.
    predicted : Belief
        Entry k is the state at k + 1, given the data up to k.
    cross : array, shape (n_times, n_states, n_states)
        Covariance between the states at k and k + 1, given the data up to k.
    innovation, innovation_variance : array, shape (n_times, n_observed)
        Each observation's prediction error given all before it, and its variance. NaN if missing.
    log_likelihood : float
    following : Belief
        The prior of the sample after the last: start from it to filter the next chunk.
    """

    filtered: Belief
    predicted: Belief
    cross: Floats
    innovation: Floats
    innovation_variance: Floats
    log_likelihood: float
    following: Belief


@compiled
def _affine(matrix: Floats, state: Floats, value: Floats, jacobian: Floats) -> None:
    n = state.size
    for i in range(value.size):
        value[i] = 0.0
        for j in range(n):
            value[i] += matrix[i * n + j] * state[j]
            if jacobian.size:
                jacobian[i, j] = matrix[i * n + j]


@compiled
def _linear_transition(
    state: Floats, matrix: Floats, _: Floats, value: Floats, jacobian: Floats
) -> None:
    _affine(matrix, state, value, jacobian)


@compiled
def _linear_observation(
    state: Floats, _: Floats, design: Floats, value: Floats, jacobian: Floats
) -> None:
    _affine(design, state, value, jacobian)


def linear_transition(matrix: Floats, noise: Floats) -> Equation:
    """Return ``x[k + 1] = matrix @ x[k] + noise``."""
    return Equation(_linear_transition, noise, np.ravel(matrix))


def linear_observation(design: Floats, noise: Floats) -> Equation:
    """Return ``y[k] = design[k] @ x[k] + noise``; design is ([n_times,] n_observed, n_states)."""
    design = as_floats(design, 3)
    rows = design.reshape(len(design), design.shape[1] * design.shape[2])
    return Equation(_linear_observation, noise, inputs=rows)
