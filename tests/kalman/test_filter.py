import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from mne_kfa._kalman.filter import kalman_filter
from mne_kfa._kalman.model import Belief, Model, linear_observation, linear_transition
from mne_kfa._kalman.smoother import smooth


def random_problem(seed, n_times=80):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 7), rng.integers(1, 5)

    def positive(size):
        root = rng.standard_normal((size, size))
        return root @ root.T + 0.1 * np.eye(size)

    matrix = rng.standard_normal((n, n))
    matrix *= 0.95 / np.abs(np.linalg.eigvals(matrix)).max()
    data = rng.standard_normal((n_times, m))
    data[rng.random(data.shape) < 0.2] = np.nan
    data[30:40] = np.nan
    transition = matrix, positive(n)
    observation = rng.standard_normal((n_times, m, n)), positive(m)
    return data, transition, observation, Belief(rng.standard_normal(n), positive(n))


def model_of(transition, observation):
    return Model(linear_transition(*transition), linear_observation(*observation))


@pytest.mark.parametrize("seed", range(12))
def test_matches_statsmodels(seed):
    data, transition, observation, start = random_problem(seed)
    n = start.mean.size
    oracle = KalmanSmoother(data.shape[1], n, tolerance=0)
    oracle.bind(data.copy())
    oracle["transition"], oracle["state_cov"] = transition
    oracle["selection"] = np.eye(n)
    oracle["design"], oracle["obs_cov"] = observation[0].transpose(1, 2, 0), observation[1]
    oracle.initialize_known(*start)
    expected = oracle.smooth()

    forward = kalman_filter(data, model_of(transition, observation), start)
    smoothed = smooth(forward)
    close = {"rtol": 0, "atol": 1e-8}
    assert_allclose(forward.filtered.mean.T, expected.filtered_state, **close)
    assert_allclose(forward.filtered.covariance.T, expected.filtered_state_cov, **close)
    assert_allclose(smoothed.mean.T, expected.smoothed_state, **close)
    assert_allclose(smoothed.covariance.T, expected.smoothed_state_cov, **close)
    assert_allclose(forward.log_likelihood, expected.llf_obs.sum(), **close)
    assert_array_equal(smooth(forward, covariances=False).mean, smoothed.mean)


def test_chunks_continue_exactly():
    data, (matrix, noise), (design, sensor), start = random_problem(3)
    model = model_of((matrix, noise), (design[0], sensor))
    first = kalman_filter(data[:33], model, start, history=False)
    second = kalman_filter(data[33:], model, first.following, history=False)
    assert_array_equal(second.filtered.mean, kalman_filter(data, model, start).filtered.mean[33:])
    with pytest.raises(ValueError, match="history=True"):
        smooth(first)


def test_covariances_stay_positive_for_a_million_steps():
    """A precise sensor on a vague, nearly noiseless ramp breaks the textbook update."""
    model = model_of(
        (np.array([[1.0, 1.0], [0.0, 1.0]]), np.diag([0.0, 1e-16])), ([[1.0, 0.0]], [[1e-8]])
    )
    data = 1e-4 * np.random.default_rng(0).standard_normal(1_000_000)
    forward = kalman_filter(data, model, Belief(np.zeros(2), 1e6 * np.eye(2)))
    for covariance in (forward.filtered.covariance, smooth(forward).covariance[1:]):
        assert_array_equal(covariance, covariance.transpose(0, 2, 1))
        assert covariance[:, 0, 0].min() > 0
        assert (covariance[:, 0, 0] * covariance[:, 1, 1] > covariance[:, 0, 1] ** 2).all()


def test_smoother_accepts_a_state_without_variance():
    model = model_of((np.eye(2), np.zeros((2, 2))), ([[1.0, 1.0]], [[1.0]]))
    forward = kalman_filter(np.full(9, 5.0), model, Belief(np.array([2.0, 0.0]), np.diag([0, 1.0])))
    assert_allclose(smooth(forward).mean, np.tile([2.0, 2.7], (9, 1)))


def test_mismatched_shapes_are_refused():
    data, transition, observation, start = random_problem(1)
    with pytest.raises(ValueError, match="do not fit"):
        kalman_filter(data[:10], model_of(transition, observation), start)
