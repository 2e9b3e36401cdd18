"""theta and its tests, against dense references."""

from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scene import add, background, bump, onsets_in, plant
from scipy.linalg import block_diag, solve_toeplitz
from scipy.stats import gamma
from statsmodels.sandbox.regression.gmm import IV2SLS

import mne_kfa as kfa
from mne_kfa._pipeline import joint
from mne_kfa._response.amplitudes import read_amplitudes
from mne_kfa._response.likelihood import Likelihood


def canonical(times):
    """The manual's formula."""
    grid = np.linspace(0, 32, 3201)
    curve = gamma.pdf(grid, 7, scale=5.3 / 6) - 0.1 * gamma.pdf(grid, 16, scale=14.3 / 15)
    return np.interp(times, grid, curve / curve.max(), 0, 0)


@pytest.mark.filterwarnings("ignore:The responses to")
def test_with_the_noise_model_held_theta_is_linear(monkeypatch):
    raw = background(n_long=8)
    a, b = onsets_in(raw)[::2], onsets_in(raw)[1::2]
    plant(plant(raw, a, name="A", size=0.2e-6), b, name="B", size=0.1e-6)
    models, learn = [], joint.learn_noise
    monkeypatch.setattr(joint, "learn_noise", lambda *a: (models.append(learn(*a)), models[0])[1])

    def change(shape, onsets, picks):
        more = raw.copy()
        add(more, picks, 1e-6 * sum(shape(raw.times - onset) for onset in onsets))
        before, after = (kfa.fit_hr(r).to_dataframe().theta.to_numpy() for r in (raw, more))
        return 1e6 * (after - before).reshape(16, 2)

    expected = np.zeros((16, 2))
    expected[[0, 9], 0] = 1
    assert_allclose(change(canonical, a, [0, 9]), expected, atol=0.01)
    late = partial(bump, peak=11)
    once, thrice = (change(lambda t, k=k: k * late(t), b, slice(8, 16)) for k in (1, 3))
    assert_allclose(once[:8], 0, atol=1e-9)
    assert_allclose(thrice, 3 * once, atol=1e-9)


@pytest.mark.parametrize("tolerant", [False, True])
def test_amplitudes_are_least_squares_or_instrumental_variables(tolerant):
    rng = np.random.default_rng(0)
    x, y, usual = rng.normal(size=(80, 8)), rng.normal(size=80), rng.normal(size=(2, 4))
    broad = usual + tolerant * rng.normal(0, 0.4, usual.shape)
    found = read_amplitudes(Likelihood((x.T @ x)[None], (x.T @ y)[None]), usual, broad)
    regressors, instruments = (x @ block_diag(*each).T for each in (usual, broad))
    peer = (IV2SLS(y, regressors, instruments) if tolerant else sm.OLS(y, regressors)).fit()
    assert_allclose(found.theta[0], peer.params)
    assert_allclose(found.covariance[0], peer.normalized_cov_params)


def test_t_is_that_of_generalised_least_squares_with_the_true_noise():
    raw = background(seconds=3000, n_long=10, n_short=0, scalp=0)
    onsets = onsets_in(raw)
    table = kfa.fit_hr(plant(raw, onsets, size=0.01e-6), short=[], shape=bump).to_dataframe()
    x = sum(bump(raw.times - onset) for onset in onsets).reshape(-1, 4).mean(axis=1)
    lags = np.abs(np.arange(4)[:, None] - np.arange(raw.n_times))
    row = (np.exp(-lags / 12) + 0.25 * (lags == 0)).reshape(4, -1, 4).mean(axis=(0, 2))
    weighted = solve_toeplitz(1e-14 * row, x)
    y = raw.get_data("hbo").reshape(10, -1, 4).mean(axis=2)
    se = (x @ weighted) ** -0.5
    # A difference of half a standard error is a quarter more variance than the best possible.
    assert np.std(table.theta[::2] - se**2 * y @ weighted) < 0.5 * se
    assert_allclose(table.se[::2], se, rtol=0.15)
