import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from statsmodels.regression.linear_model import burg as reference_burg

from mne_kfa._kalman.filter import kalman_filter
from mne_kfa._kalman.model import Belief, Model, linear_observation, linear_transition
from mne_kfa._kalman.smoother import smooth
from mne_kfa._recording.grid import make_grid
from mne_kfa._recording.timeline import Timeline
from mne_kfa._response.design.regressors import Design
from mne_kfa._response.matrices import invert, lower_gram
from mne_kfa._response.noise.gaps import remove_gaps
from mne_kfa._response.noise.likelihood import weigh_evidence
from mne_kfa._response.noise.whitening import burg, filter_rows, level_kept, to_levels
from mne_kfa._response.pairs import arrange_pairs
from mne_kfa._response.trials.banded import add_trials, solve_trials

TAPS = np.array([1.0, -0.9, 0.4, -0.1])


def whitening_matrix(taps, weights):
    return weights[:, None] * np.tril(toeplitz(np.r_[taps, np.zeros(weights.size - taps.size)]))


def test_burg_matches_statsmodels_and_skips_gaps():
    series = lfilter([1.0], TAPS, np.random.default_rng(0).standard_normal((1, 5000)))
    known = np.ones(series.shape, bool)
    assert_allclose(
        burg(series, known, 3, 0.0)[1:], -reference_burg(series[0], 3, demean=False)[0], atol=1e-3
    )
    series[:, ::20], known[:, ::20] = 1e9, False
    assert_allclose(burg(series, known, 3, 0.0), TAPS, atol=0.05)


def test_whitening_with_gaps_is_exact():
    rng = np.random.default_rng(1)
    columns, weights, known = (
        rng.standard_normal((60, 4)),
        rng.uniform(0.5, 2, 60),
        rng.random(60) > 0.3,
    )
    known[20:30] = known[-1] = False
    white = filter_rows(to_levels(columns.T, 0.5), TAPS, weights)
    remove_gaps(white, TAPS, level_kept(0.5), known, weights)
    root = whitening_matrix(TAPS, weights) @ np.tril(toeplitz(np.exp(-np.arange(60) / 10)))
    covariance = np.linalg.inv(root.T @ root)[known][:, known]
    assert_allclose(white @ white.T, columns[known].T @ np.linalg.solve(covariance, columns[known]))


def test_closed_form_equals_the_kalman_smoother():
    """The states are the couplings, the weights and the noise's last levels."""
    rng = np.random.default_rng(2)
    grid = make_grid(Timeline(1.0, np.array([0, 200]), np.zeros(1)), 0.0, 0.5)
    columns = rng.standard_normal((grid.fresh.size, 5))
    changes = columns @ rng.standard_normal(5) + lfilter(
        [1.0], TAPS, rng.standard_normal(len(columns))
    )
    changes[~grid.fresh] = changes[90:97] = np.nan
    pairs = arrange_pairs(["S1_D1"], ["hbo"], np.ones(1, bool))
    evidence = weigh_evidence(changes[None], columns[:, :2], columns[:, 2:], pairs, grid)
    first, noise = evidence.screening, evidence.noise[0]

    size = 5 + first.order
    matrix, steps = np.zeros((size, size)), np.zeros((len(columns), size, size))
    matrix[:5, :5], matrix[5, 5:] = np.eye(5), -evidence.taps[0, 1:]
    matrix[6:, 5:-1] = np.eye(first.order - 1)
    steps[:-1, 5, 5] = (noise / first.weights[1:]) ** 2
    change = np.r_[1.0, -level_kept(1.0), np.zeros(first.order - 2)]
    design = np.column_stack([columns, np.tile(change, (len(columns), 1))])[:, None]
    start = np.r_[
        noise**2 / first.ridges[0], (noise / first.weights[0]) ** 2, [0] * (first.order - 1)
    ]
    model = Model(linear_transition(matrix, steps), linear_observation(design, np.zeros((1, 1))))
    data = np.where(first.known[0], changes, np.nan)
    forward = kalman_filter(data, model, Belief(np.zeros(size), np.diag(start)))
    mean = smooth(forward).mean[100]

    covariance = np.linalg.inv(evidence.likelihood.information[0])
    assert_allclose(evidence.couplings[0], mean[:2], rtol=1e-6)
    assert_allclose(covariance @ evidence.likelihood.score[0], mean[2:5], rtol=1e-6)
    assert_allclose(covariance, forward.filtered.covariance[-1, 2:5, 2:5], atol=1e-8)


def test_banded_trials_equal_the_dense_posterior():
    rng = np.random.default_rng(3)
    first, bounds = np.array([30, 2, 9, 14, 52]), 8 * np.arange(6)
    pieces, modes = rng.standard_normal((40, 3)), rng.standard_normal((1, 1, 2, 3))
    data, weights, known = rng.standard_normal(60), rng.uniform(0.5, 2, 60), rng.random(60) > 0.2
    known[20:22] = False
    trials = Design([], [], None, np.zeros((60, 3)), np.zeros(5, int), None, first, bounds, pieces)
    start, prior = rng.standard_normal(10), rng.uniform(0.1, 2, 10)
    mean, variance = start.reshape(1, 5, 2).copy(), prior.reshape(1, 5, 2).copy()
    solve_trials(trials, weights, data[None], known[None], TAPS[None], modes, mean, variance)
    design = np.zeros((60, 5, 2))
    for i, row in enumerate(first):
        design[row : row + 8, i] = pieces[8 * i : 8 * i + 8] @ modes[0, 0].T
    root, design = whitening_matrix(TAPS, weights), design.reshape(60, 10)
    covariance = (np.linalg.inv(root.T @ root) + design * prior @ design.T)[known][:, known]
    gain = prior[:, None] * design[known].T @ np.linalg.inv(covariance)
    expected = start + gain @ (data - design @ start)[known]
    assert_allclose(mean.ravel(), expected, atol=1e-7)
    assert_allclose(variance.ravel(), prior * (1 - np.diag(gain @ design[known])), atol=1e-7)
    assert_allclose(add_trials(mean, modes, trials)[0], design @ expected, atol=1e-6)


@pytest.mark.parametrize("size", [1, 7, 70])
def test_inverses_match_lapack(size):
    roots = np.random.default_rng(size).standard_normal((2, 3, size, size + 3))
    stack = roots @ roots.swapaxes(2, 3)
    inverse, log_determinant = invert(stack)
    assert_allclose(inverse @ stack, np.broadcast_to(np.eye(size), stack.shape), atol=1e-9)
    assert_allclose(log_determinant, np.log(np.linalg.eigvalsh(stack)).sum(axis=2))


@pytest.mark.parametrize("size", [3, 6, 21, 300])
def test_the_gram_matrix_in_blocks_is_whole(size):
    rows, gram = np.random.default_rng(size).standard_normal((size, 40)), np.zeros((size, size))
    lower_gram(rows, gram)
    assert_allclose(np.tril(gram), np.tril(rows @ rows.T), atol=1e-12)


@pytest.mark.parametrize("order", [0, 5, 8, 9, 20])
@pytest.mark.parametrize("n_times", [3, 50])
def test_filters_of_any_order_match_scipy(order, n_times):
    rng = np.random.default_rng(order)
    series, taps, weights = rng.random((3, n_times)), rng.random(order + 1), rng.random(n_times)
    assert_allclose(filter_rows(series, taps, weights), weights * lfilter(taps, [1.0], series))
