import numpy as np
import pytest
from numpy.testing import assert_allclose
from scene import assert_rate
from scipy import optimize, stats
from statsmodels.regression.linear_model import WLS

from mne_kfa._group.effects import fit_random_effects
from mne_kfa._group.sandwich import sandwich


def estimate(theta, variance, design, combination):
    model = fit_random_effects(theta, variance, design)
    value, se, df = sandwich(model, np.array(combination, float)).estimate(theta[..., None])
    return value[:, 0], se[:, 0], df, model.tau


def test_equal_precision_is_the_t_test():
    theta = np.random.default_rng(0).normal(size=(5, 7))
    value, se, df, _ = estimate(theta, np.full((5, 7), 0.3), np.ones((7, 1)), [1])
    assert_allclose(value / se, stats.ttest_1samp(theta, 0, axis=1).statistic)
    assert_allclose(df, 6)


def test_against_dense_formulas_and_statsmodels():
    rng = np.random.default_rng(1)
    design, variance = np.c_[np.ones(12), rng.normal(size=12)], rng.lognormal(size=12)
    theta = rng.normal(size=12) * np.sqrt(variance + 4)

    def deviance(between):
        w = 1 / (variance + between)
        determinant = np.linalg.slogdet(design.T * w @ design)[1]
        return WLS(theta, design, w).fit().ssr - np.log(w).sum() + determinant

    between = optimize.minimize_scalar(deviance, bounds=(0, 50), options={"xatol": 1e-9}).x
    peer = WLS(theta, design, 1 / (variance + between)).fit()
    white = peer.model.wexog
    residual = np.eye(12) - white @ np.linalg.pinv(white)
    loads = np.linalg.pinv(white)[1] ** 2 / np.diag(residual)
    eigenvalues = np.linalg.eigvalsh(residual * loads @ residual)
    df = eigenvalues.sum() ** 2 / np.sum(eigenvalues**2)
    found = estimate(1e-7 * theta[None], 1e-14 * variance[None], design, [0, 1])
    expected = [1e-7 * peer.params[1], 1e-7 * peer.HC2_se[1], df, 1e-7 * np.sqrt(between)]
    assert_allclose(np.ravel(found), expected, rtol=1e-5)


@pytest.mark.parametrize(("n", "tau"), [(3, 0.7), (5, 0.7), (9, 0.0), (9, 0.7), (9, 2.0)])
def test_false_positives_with_very_unequal_precision(n, tau):
    rng = np.random.default_rng(2)
    variance = rng.lognormal(0, 1.8, (2000, n))
    theta = rng.normal(size=variance.shape) * np.sqrt(variance + tau**2)
    value, se, df, _ = estimate(theta, variance, np.ones((n, 1)), [1])
    assert_rate(2 * stats.t.sf(np.abs(value / se), df), conservative=n < 9 or not tau)


def test_a_small_group_that_varies_more():
    rng, is_patient = np.random.default_rng(3), np.arange(12) < 4
    theta = rng.normal(size=(2000, 12)) * np.where(is_patient, 3, 1)
    value, se, df, _ = estimate(theta, np.ones_like(theta), np.c_[np.ones(12), is_patient], [0, 1])
    # Four people estimate their own variance poorly: the manual says so.
    assert_rate(2 * stats.t.sf(np.abs(value / se), df), allowed=0.075, conservative=True)


def test_a_subject_alone_in_a_group_takes_the_others_spread():
    theta, design = np.array([[5.0, 1, 2, 0, 1.5]]), np.c_[np.ones(5), np.arange(5) == 0]
    value, se, df, _ = estimate(theta, np.ones((1, 5)), design, [0, 1])
    assert_allclose(value / se, stats.ttest_ind(theta[0, :1], theta[0, 1:]).statistic)
    assert_allclose(df, 3)


def test_absent_subjects_and_terms_that_they_take_with_them():
    theta = np.tile([1.0, 2.0, 4.0, 7.0, 9.0], (3, 1))
    theta[0, 3:] = theta[1, 1:] = theta[2] = np.nan
    variance, design = 1 + 0 * theta, np.c_[np.ones(5), np.arange(5) >= 3]
    assert_allclose(estimate(theta, variance, design, [1, 0])[0], [7 / 3, np.nan, np.nan])
    assert np.isnan(estimate(theta, variance, design, [0, 1])[:3]).all()


@pytest.mark.parametrize("sizes", [(3, 3, 4), (5, 6, 9)])
def test_several_values_in_small_groups_that_vary_unequally(sizes):
    """Groups of three are tested conservatively."""
    rng, groups = np.random.default_rng(4), np.repeat(range(3), sizes)
    theta = rng.normal(size=(1500, groups.size, 2)) * np.where(groups == 0, 2.0, 1.0)[:, None]
    model = fit_random_effects(theta, np.ones(theta.shape[:2]), np.eye(3)[groups])
    test = sandwich(model, np.diff(np.eye(3), axis=0))
    divisor, df_num, df = test.reference(theta, groups)
    f = test.wald(model.whiten(theta)[0][:, :, None])[:, 0] / divisor
    assert_rate(stats.f.sf(f, df_num, df), conservative=min(sizes) == 3)
