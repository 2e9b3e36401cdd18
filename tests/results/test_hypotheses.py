"""One fit's windows, F tests, contrasts between regions, HbT, corrections and bands."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scene
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multitest import multipletests

import mne_kfa as kfa
from mne_kfa._results.waveforms import widening

SIDES = {"one": ["S1_D1", "S2_D1", "S3_D1"], "two": ["S6_D2", "S7_D2", "S3_D1"]}


def changed(fit, **arrays):
    return kfa.HRResults(replace(fit._state, channels=replace(fit._state.channels, **arrays)))


def test_a_window_is_the_mean_of_any_shape():
    raw, lags = scene.background(seconds=600, noise=0.03e-6), np.linspace(4, 12, 200)
    shapes = {1: scene.bump, 2: lambda t: scene.bump(t, 9.0)}
    onsets = scene.onsets_in(raw)
    scene.plant(raw, onsets, shapes[1], pairs=[1])
    scene.add(raw, "S2_D2 hbo", 0.5e-6 * sum(shapes[2](raw.times - onset) for onset in onsets))
    table = kfa.fit_hr(raw).to_dataframe(window=(4, 12)).set_index("ch_name")
    for pair, shape in shapes.items():
        row = table.loc[f"S{pair}_D{pair} hbo"]
        assert abs(row["theta"] - 0.5e-6 * shape(lags).mean()) < 3 * row["se"] < 0.2 * row["theta"]
    assert table["scalp_theta"].isna().all()


def test_f_is_the_wald_statistic_however_it_is_worded(fit):
    table = fit.f_test(["left - control", "right - control"])
    weights, own = np.array([[-1, 1, 0], [-1, 0, 1]]), fit._state.channels
    value, spread = weights @ own.theta[0], weights @ own.theta_covariance[0] @ weights.T
    f = value @ np.linalg.solve(spread, value) / 2
    assert_allclose([table["F"][0], table["p_value"][0]], [f, stats.f.sf(f, 2, own.df[0])])
    for options in ({}, {"regions": SIDES, "between": "one - two", "chroma": "joint"}):
        one = fit.f_test(["left - control", "right - control"], **options)
        other = fit.f_test(["9 * (left - right)", "control - left", "right - control"], **options)
        assert_allclose(one[["F", "df_num", "df"]], other[["F", "df_num", "df"]])
    options = {"regions": SIDES, "window": (3, 9)}
    f, t = fit.f_test("left - right", **options), fit.contrast("left - right", **options)
    assert_allclose(f[["F", "p_value"]], np.c_[t["t"] ** 2, t["p_value"]])


def test_regions_and_chromophores_combine_with_their_covariance(fit):
    channels = fit.contrast("right")
    theta, se = channels["theta"].to_numpy(), channels["se"].to_numpy()
    spread = se[:, None] * fit._state.channels.noise_patterns
    covariance = spread @ spread.T

    def mean(pairs, kind):
        return np.isin(fit.ch_names, [f"{pair} {kind}" for pair in pairs]) / len(pairs)

    hbo, hbr = (mean(SIDES["one"], kind) - mean(SIDES["two"], kind) for kind in ("hbo", "hbr"))
    table = fit.contrast("right", regions=SIDES, between="one - two", chroma=["hbo", "hbt"])
    weights = np.array([hbo, hbo + hbr])
    assert table[["ch_name", "Chroma"]].to_numpy().tolist() == [
        ["one - two", "hbo"],
        ["one - two", "hbt"],
    ]
    assert_allclose(table["theta"], weights @ theta)
    assert_allclose(table["se"] ** 2, np.diag(weights @ covariance @ weights.T), rtol=1e-5)
    total = fit.contrast("right", chroma="hbt").iloc[0]
    assert (total["ch_name"], total["Source"]) == ("S1_D1 hbt", 1)
    assert_allclose(total["theta"], theta[:2].sum())
    assert_allclose(total["se"] ** 2, covariance[:2, :2].sum(), rtol=1e-5)
    joint = fit.f_test("right", chroma="joint")["F"][0]
    assert_allclose(2 * joint, theta[:2] @ np.linalg.solve(covariance[:2, :2], theta[:2]), 1e-5)


def test_dead_and_bad_channels_in_new_tests(damaged_fit):
    for table in (
        damaged_fit.contrast("left", chroma="hbt", window=(2, 8), correction="permutation"),
        damaged_fit.f_test(["left", "right"], chroma="joint", correction="permutation"),
    ):
        assert list(table["p_value"].isna()[:3]) == [True, False, False]
        assert list(table["p_corrected"].isna()[:3]) == [True, True, False]
    regions = {"bad": "S2_D1", "good": "S3_D1"}
    assert damaged_fit.f_test("left", regions=regions, between="bad - good")["F"].isna().all()


@pytest.mark.parametrize(("ours", "theirs"), [("fdr", "fdr_bh"), ("bonferroni", "bonferroni")])
def test_corrections_match_statsmodels(fit, ours, theirs):
    table = fit.to_dataframe(correction=ours, chroma="hbo")
    assert_allclose(table["p_corrected"], multipletests(table["p_value"], method=theirs)[1])


def test_the_largest_statistic_follows_the_correlations(fit):
    n = len(fit.ch_names)
    apart = changed(fit, noise_patterns=np.eye(n)).contrast("control", correction="permutation")
    assert_allclose(apart["p_corrected"], 1 - (1 - apart["p_value"]) ** n, atol=0.025)
    alike = fit._state.channels.theta_covariance[[0] * n]  # so that every error is the same
    same = changed(fit, noise_patterns=np.ones((n, 1)), theta_covariance=alike)
    same = same.contrast("control", correction="permutation")
    assert_allclose(same["p_corrected"], same["p_value"], atol=0.025)
    again = changed(fit, noise_patterns=np.eye(n)).contrast("control", correction="permutation")
    pd.testing.assert_frame_equal(apart, again, check_exact=True)


@pytest.mark.parametrize("n", [6, 30])
def test_a_simultaneous_band_holds_whole_curves(n):
    times = np.linspace(0, 20, 60)
    bumps = np.exp(-(((times - np.arange(-2, 23, 2.0)[:, None]) / 2.5) ** 2))
    curves = np.random.default_rng(0).normal(size=(2000, n, len(bumps))) @ bumps
    factor = widening(np.full(2000, n - 1.0), curves - curves.mean(axis=1, keepdims=True))
    largest = np.abs(stats.ttest_1samp(curves, 0, axis=1).statistic).max(axis=1)
    assert 0.03 < np.mean(largest > 1.96 * factor) < 0.065


def test_a_fit_widens_its_band_for_the_whole_curve(fit):
    each, whole = (
        fit.to_evokeds(kind="sd", band=band)["left"].get_data(tmin=1)
        for band in ("pointwise", "simultaneous")
    )
    assert np.all((whole > each) & (whole < 1.8 * each))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"window": (4, 400)}, "cover only"),
        ({"window": (8, 4)}, "stop after"),
        ({"window": (-1, 0)}, "after the onset"),
        ({"window": (1, 2, 3)}, "start and a stop"),
        ({"between": "one - two"}, "regions="),
        ({"regions": SIDES, "between": "one - three"}, "regions are 'one', 'two'"),
        ({"regions": {"a": "S1_D1", "b": "S1_D1"}, "between": "a - b"}, "hold the same channels"),
        ({"regions": {"a": "S1_D1 hbo"}, "chroma": "hbt"}, "whole pairs"),
        ({"chroma": "joint"}, "f_test"),
        ({"chroma": "760"}, "'hbo'"),
        ({"correction": "holm"}, "'bonferroni'"),
    ],
)
def test_refused(fit, options, cause):
    with pytest.raises(ValueError, match=cause):
        fit.contrast("left", **options)
