import math

import numpy as np
import pytest
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from kalman.test_filter import model_of, random_problem
from numpy.testing import assert_allclose, assert_array_equal

from mne_kfa._arrays import compiled
from mne_kfa._kalman.filter import kalman_filter
from mne_kfa._kalman.model import Belief, Equation, Model, linear_transition
from mne_kfa._kalman.smoother import smooth
from mne_kfa._kalman.unscented import unscented_filter


@compiled
def swing(state, constants, inputs, value, jacobian):
    """A pendulum whose stiffness is the third state."""
    value[0] = state[0] + 0.1 * state[1]
    value[1] = state[1] - 0.1 * state[2] * math.sin(state[0])
    value[2] = state[2]


@compiled
def watch(state, constants, inputs, value, jacobian):
    value[0] = state[0] ** 2
    value[1] = math.sin(state[0]) + state[1] * state[2]


def call(function, state, size):
    value = np.empty(size)
    function(np.ascontiguousarray(state), np.empty(0), np.empty(0), value, np.empty((0, 0)))
    return value


def assert_same(found, expected):
    close = {"rtol": 0, "atol": 1e-8}
    for a, b in zip(smooth(found), smooth(expected), strict=True):
        assert_allclose(a, b, **close)
    assert_allclose(found.filtered.mean, expected.filtered.mean, **close)
    assert_allclose(found.innovation, expected.innovation, **close)
    assert_allclose(found.log_likelihood, expected.log_likelihood, **close)


@pytest.mark.parametrize("seed", range(8))
def test_equals_the_linear_filter_on_linear_models(seed):
    data, transition, observation, start = random_problem(seed)
    problem = data, model_of(transition, observation), start
    assert_same(unscented_filter(*problem), kalman_filter(*problem))


def test_accepts_states_without_variance():
    model = model_of((np.eye(3), np.zeros((3, 3))), ([[1.0, 1.0, 2.0]], [[1.0]]))
    start = Belief(np.array([2.0, 0, 0]), np.array([[0.0, 0, 0], [0, 1, 1], [0, 1, 1]]))
    problem = np.full(9, 5.0), model, start
    assert_same(unscented_filter(*problem), kalman_filter(*problem))


def test_matches_filterpy_on_a_pendulum():
    rng = np.random.default_rng(0)
    process, sensor = np.diag([1e-4, 1e-3, 1e-5]), np.array([[0.02, 0.01], [0.01, 0.03]])
    state, data = np.array([1.0, 0.0, 2.0]), []
    for _ in range(60):
        data.append(call(watch, state, 2) + rng.multivariate_normal([0, 0], sensor))
        state = call(swing, state, 3)
    start = Belief(np.array([0.8, 0.1, 1.5]), np.diag([0.1, 0.1, 0.5]))

    points = MerweScaledSigmaPoints(3, alpha=1, beta=2, kappa=-2)
    oracle = UnscentedKalmanFilter(
        3, 2, 1.0, lambda x: call(watch, x, 2), lambda x, _: call(swing, x, 3), points
    )
    (oracle.x, oracle.P), oracle.Q, oracle.R = start, process, sensor
    means, covariances, log_likelihood = [], [], 0.0
    for sample in data:
        # filterpy would reuse the predicted points, which lack the process noise.
        oracle.sigmas_f = points.sigma_points(oracle.x, oracle.P)
        oracle.update(sample)
        means.append(oracle.x.copy())
        covariances.append(oracle.P.copy())
        log_likelihood += oracle.log_likelihood
        oracle.predict()
    expected = oracle.rts_smoother(np.array(means), np.array(covariances))

    model = Model(Equation(swing, process), Equation(watch, sensor))
    forward = unscented_filter(np.array(data), model, start)
    assert_allclose(forward.filtered.mean, means, atol=1e-9)
    assert_allclose(forward.filtered.covariance, covariances, atol=1e-9)
    assert_allclose(forward.log_likelihood, log_likelihood)
    assert_allclose(smooth(forward).mean, expected[0], atol=1e-9)
    assert_allclose(smooth(forward).covariance, expected[1], atol=1e-9)


def test_square_of_a_gaussian_has_its_exact_moments():
    model = Model(linear_transition(np.eye(3), np.eye(3)), Equation(watch, np.zeros((2, 2))))
    start = Belief(np.array([3.0, 0, 0]), np.diag([0.5, 1, 1]))
    forward = unscented_filter(np.zeros((1, 2)), model, start, history=False)
    assert -forward.innovation[0, 0] == pytest.approx(3**2 + 0.5)
    assert forward.innovation_variance[0, 0] == pytest.approx(4 * 3**2 * 0.5 + 2 * 0.5**2)


def test_covariances_stay_positive_with_a_precise_sensor():
    model = model_of(
        (np.array([[1.0, 1.0], [0.0, 1.0]]), np.diag([0.0, 1e-16])), ([[1.0, 0.0]], [[1e-8]])
    )
    data = 1e-4 * np.random.default_rng(0).standard_normal(100_000)
    forward = unscented_filter(data, model, Belief(np.zeros(2), 1e4 * np.eye(2)))
    covariance = forward.filtered.covariance
    assert_array_equal(covariance, covariance.transpose(0, 2, 1))
    assert covariance[:, 0, 0].min() > 0
    assert (covariance[:, 0, 0] * covariance[:, 1, 1] > covariance[:, 0, 1] ** 2).all()
