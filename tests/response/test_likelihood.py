"""The noise model and the likelihood, against dense algebra and the general Kalman smoother."""

from types import SimpleNamespace

import numpy as np
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from scipy.sparse import csr_array
from statsmodels.regression.linear_model import burg as reference_burg

from mne_kfa._kalman.filter import kalman_filter
from mne_kfa._kalman.model import Belief, Model, linear_observation, linear_transition
from mne_kfa._kalman.smoother import smooth
from mne_kfa._recording.grid import make_grid
from mne_kfa._recording.timeline import Timeline
from mne_kfa._response.design import Pieces
from mne_kfa._response.likelihood import regress
from mne_kfa._response.noise import Noise, burg
from mne_kfa._response.trials import banded_posterior

TAPS = np.array([1.0, -0.9, 0.4, -0.1])


def whitening_matrix(taps, weights):
    return weights[:, None] * np.tril(toeplitz(np.r_[taps, np.zeros(weights.size - taps.size)]))


def test_burg_matches_statsmodels_and_skips_gaps():
    series = lfilter([1.0], TAPS, np.random.default_rng(0).standard_normal((1, 5000)))
    known = np.ones(series.shape, bool)
    assert_allclose(
        burg(series[None], known[None], 3, 0.0)[0, 1:],
        -reference_burg(series[0], 3, demean=False)[0],
        atol=1e-3,
    )
    series[:, ::20], known[:, ::20] = 1e9, False
    assert_allclose(burg(series[None], known[None], 3, 0.0)[0], TAPS, atol=0.05)


def noise_model(known, weights, rate, ridges=()):
    return Noise(known[None], TAPS[None], weights, np.array([ridges]), np.zeros(1), None, 0.0, rate)


def test_whitening_with_gaps_is_exact():
    rng = np.random.default_rng(1)
    columns, weights = rng.standard_normal((60, 4)), rng.uniform(0.5, 2, 60)
    known = rng.random(60) > 0.3
    known[20:30] = known[-1] = False
    whiten = noise_model(known, weights, 0.5).whitener(0)
    white = whiten(columns)
    root = whitening_matrix(TAPS, weights) @ np.tril(toeplitz(np.exp(-np.arange(60) / 10)))
    covariance = np.linalg.inv(root.T @ root)[known][:, known]
    assert_allclose(white.T @ white, columns[known].T @ np.linalg.solve(covariance, columns[known]))

    rows = np.r_[5:25, 15:40]  # two trials that overlap
    pieces = Pieces(np.array([0, 20, 45]), rows, None)
    alone = [whiten(columns * (np.arange(60) >= first)[:, None]) for first in (5, 15)]
    assert_allclose(whiten(columns[rows], pieces), np.r_[alone[0][5:25], alone[1][15:40]])


def test_closed_form_equals_the_kalman_smoother():
    """The states are the couplings, the weights and the noise's last levels."""
    rng = np.random.default_rng(2)
    grid = make_grid(Timeline(1.0, np.array([0, 200]), np.zeros(1)), 0.0, 0.5)
    columns, weights = rng.standard_normal((216, 5)), rng.uniform(0.5, 2, 216)
    changes = columns @ rng.standard_normal(5) + lfilter([1.0], TAPS, rng.standard_normal(216))
    changes[~grid.fresh] = changes[90:97] = np.nan
    noise = noise_model(~np.isnan(changes), weights, 1.0, [3.0, 40.0])
    design = SimpleNamespace(matrix=columns[:, 2:], n_weights=3)
    fit = regress(changes[None], columns[:, :2], design, noise, grid)

    matrix, steps, sigma = np.zeros((8, 8)), np.zeros((216, 8, 8)), fit.sigma[0]
    matrix[:5, :5], matrix[5, 5:], matrix[6:, 5:-1] = np.eye(5), -TAPS[1:], np.eye(2)
    steps[:-1, 5, 5] = (sigma / weights[1:]) ** 2
    seen = np.column_stack([columns, np.tile([1.0, -np.exp(-1 / 20), 0], (216, 1))])[:, None]
    start = sigma**2 * np.r_[1 / 3, 1 / 40, [1e6] * 3, weights[0] ** -2, 0, 0]
    model = Model(linear_transition(matrix, steps), linear_observation(seen, np.zeros((1, 1))))
    forward = kalman_filter(changes, model, Belief(np.zeros(8), np.diag(start)))
    mean = smooth(forward).mean[100]

    covariance = np.linalg.inv(fit.likelihood.information[0])
    assert_allclose(fit.couplings[0], mean[:2], rtol=1e-6)
    assert_allclose(covariance @ fit.likelihood.score[0], mean[2:5], rtol=1e-6)
    assert_allclose(covariance, forward.filtered.covariance[-1, 2:5, 2:5], atol=1e-8)


def test_banded_trials_equal_the_dense_posterior():
    rng, x = np.random.default_rng(3), np.zeros((60, 10))
    for column, first in enumerate(np.repeat([2, 9, 14, 30, 45], 2)):
        x[first : first + 15, column] = rng.standard_normal(15)
    y, mean, variance = rng.standard_normal(60), rng.standard_normal(10), rng.uniform(0.1, 2, 10)
    gain = variance[:, None] * x.T @ np.linalg.inv(np.eye(60) + x * variance @ x.T)
    found = banded_posterior(csr_array(x), y, mean, variance)
    assert_allclose(found, [mean + gain @ (y - x @ mean), variance * (1 - np.diag(gain @ x))])
