"""The mixture prior, against dense Gaussian algebra and a covariance that is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from mne_kfa._response.prior import Estimate, fit_components, learn, posterior_mean
from mne_kfa._settings import AGREEMENT, SCALES


def covariances(rng, *shape):
    roots = rng.normal(size=(*shape, shape[-1] + 2))
    return roots @ roots.mT / shape[-1]


@pytest.mark.parametrize("n_conditions", [1, 3])
def test_components_equal_the_dense_posterior(n_conditions):
    rng = np.random.default_rng(0)
    estimate = Estimate(rng.normal(size=(2, n_conditions, 4)), covariances(rng, 2, n_conditions, 4))
    prior, between = covariances(rng, 4), AGREEMENT + (1 - AGREEMENT) * np.eye(n_conditions)
    found = fit_components(estimate, prior)
    for k, scale in enumerate(SCALES):
        means = posterior_mean(np.outer(np.eye(len(SCALES))[k], [1, 1]), found, estimate)
        for pair, (y, error) in enumerate(zip(*estimate, strict=True)):
            dense = scale**2 * np.kron(between, prior)
            total = dense + block_diag(*error)
            density = (
                multivariate_normal.logpdf(y.ravel(), cov=total) + y.size * np.log(2 * np.pi) / 2
            )
            assert found.log_likelihood[k, pair] == pytest.approx(density)
            assert_allclose(means[pair].ravel(), dense @ np.linalg.solve(total, y.ravel()))
            blocks = np.linalg.inv(total).reshape(*y.shape, *y.shape)
            assert_allclose(found.precision[k, pair], np.einsum("cd,cidj->ij", between, blocks))


def test_learning_finds_the_covariance_and_the_silent_pairs():
    rng, true = np.random.default_rng(1), np.array([[1.0, 0.8], [0.8, 1.0]])
    responds = np.arange(3000) % 3 == 0
    values = responds[:, None] * rng.multivariate_normal([0, 0], true, 3000)
    values += rng.normal(0, 0.1, values.shape)
    estimate = Estimate(values[:, None], np.tile(0.01 * np.eye(2), (3000, 1, 1, 1)))
    found = np.eye(2)
    for _ in range(3):  # a fit stops early, so that it does not learn its noise
        found, _, responsibility = learn([estimate], [found], np.ones(3000))
    assert_allclose(found / found[0, 0], true, atol=0.08)
    assert responsibility.sum(axis=(0, 1)).mean() == pytest.approx(1 / 3, abs=0.02)
