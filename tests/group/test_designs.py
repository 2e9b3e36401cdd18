"""With equal weights, a group's tests are the textbook's."""

from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.anova import AnovaRM
from statsmodels.stats.multivariate import test_mvmean as hotelling
from statsmodels.stats.multivariate import test_mvmean_2indep as hotelling_of_two
from statsmodels.stats.oneway import anova_oneway

import mne_kfa as kfa

THETA = np.random.default_rng(0).normal(0.3, 1, (16, 20, 3))
SIDES = {"one": ["S1_D1", "S2_D1"], "two": ["S6_D2", "S7_D2"]}


def test_sessions_are_a_paired_test_of_those_who_have_both(alike):
    subjects, within = np.repeat(range(8), 2), ["pre", "post"] * 8
    group = kfa.fit_group(alike(THETA[:15]), subjects=subjects[:15], within=within[:15])
    table = group.contrast("left/post - left/pre")
    peer = stats.ttest_rel(THETA[1:14:2, :, 1], THETA[0:14:2, :, 1])
    assert_allclose(table[["t", "p_value"]].T, [peer.statistic, peer.pvalue])
    assert set(table["n_subjects"]) == {7}
    assert set(group.contrast("left/pre")["n_subjects"]) == {8}
    assert "No data for 'left/post' from these subjects: 7." in group.notes


def test_a_subject_whose_regions_coincide_has_no_contrast_between_them(alike):
    fits = alike(THETA[:6])
    fits[0].info["bads"] = ["S2_D1 hbo"]
    options = {"regions": {"a": "S1_D1", "b": ["S1_D1", "S2_D1"]}, "between": "a - b"}
    assert fits[0].contrast("left", **options)["theta"].isna().all()
    row = kfa.fit_group(fits).contrast("left", **options).iloc[0]
    peer = stats.ttest_rel(THETA[1:6, 0, 1], THETA[1:6, 2, 1])
    assert (row["n_subjects"], row["t"]) == (5, pytest.approx(peer.statistic))


def test_two_factors_within_subjects_match_anova_rm(alike):
    cells = pd.DataFrame({"s": np.repeat(range(4), 4), "a": [*"xxyy"] * 4, "b": [1, 2] * 8})
    group = kfa.fit_group(alike(THETA), subjects=cells["s"], within=cells[["a", "b"]])
    row = group.f_test("left/x/1 - left/x/2 - left/y/1 + left/y/2").iloc[0]
    peer = AnovaRM(cells.assign(y=THETA[:, 0, 1]), "y", "s", ["a", "b"]).fit().anova_table
    assert_allclose(row[["F", "df_num", "df", "p_value"]].astype(float), peer.loc["a:b"])


def test_session_by_group_is_a_t_test_of_the_changes(alike):
    people = {"subject": range(8), "group": [*"aaaabbbb"]}
    design = {"subjects": np.repeat(range(8), 2), "within": [1, 2] * 8, "covariates": people}
    group, change = kfa.fit_group(alike(THETA), **design), np.diff(THETA[..., 1], axis=0)[::2]
    peer = stats.ttest_ind(change[4:], change[:4]).pvalue
    assert_allclose(group.contrast("left/2 - left/1").query("term != 'Intercept'")["p_value"], peer)
    assert_allclose(group.f_test("left/2 - left/1").query("term == 'group'")["p_value"], peer)


@pytest.mark.filterwarnings("ignore:The groups are too small")
def test_f_over_conditions_chromophores_and_regions_is_hotellings(alike):
    group, contrasts = kfa.fit_group(alike(THETA)), ["left - control", "right - left"]
    regions = {"regions": {k: f"S{i}_D1" for i, k in enumerate("abc", 1)}}
    for table, values in (
        (group.f_test([*contrasts, "right - control"]), np.diff(THETA[:, 0])),
        (group.f_test("left", chroma="joint"), THETA[:, :2, 1]),
        (group.f_test("left", between=["a - b", "b - c"], **regions), np.diff(THETA[:, :6:2, 1])),
    ):
        peer = hotelling(values)
        found = table.loc[0, ["F", "df_num", "df", "p_value"]].astype(float)
        assert_allclose(found, [peer.statistic, *peer.df, peer.pvalue])
    halves = kfa.fit_group(alike(THETA), covariates={"g": [*"ab"] * 8}).f_test(contrasts)
    peer = hotelling_of_two(np.diff(THETA[::2, 0]), np.diff(THETA[1::2, 0]))
    assert_allclose(halves.query("term == 'g'")["p_value"].iloc[0], peer.pvalue)
    with pytest.raises(ValueError, match="at least 4 subjects"):
        kfa.fit_group(alike(THETA[:3])).f_test(group.conditions)
    with pytest.warns(RuntimeWarning, match="too small for an F test of 4"):
        table = kfa.fit_group(alike(THETA[:6]), covariates={"g": [*"abc"] * 2}).f_test(contrasts)
    assert table.query("term == 'g'")["p_value"].isna().all()


@pytest.mark.parametrize("formula", ["g", "C(g, Sum)"])
def test_f_over_a_factor_is_welchs_anova(alike, formula):
    labels = np.repeat([*"abcd"], [3, 4, 6, 3])
    theta = THETA * np.where(labels == "a", 4, 1)[:, None, None]
    table = kfa.fit_group(alike(theta), covariates={"g": labels}, formula=formula).f_test("left")
    found = table[table["term"] == formula].iloc[0][["F", "df_num", "df", "p_value"]]
    peer = anova_oneway(theta[:, 0, 1], labels, use_var="unequal")
    assert_allclose(found.astype(float), [peer.statistic, *peer.df, peer.pvalue])


def test_regions_and_hbt_are_combined_within_subjects(alike):
    table = kfa.fit_group(alike(THETA)).contrast(
        "right - left", regions=SIDES, between="one - two", chroma="hbt"
    )
    change = THETA[..., 2] - THETA[..., 1]
    values = (change[:, :4].sum(axis=1) - change[:, 10:14].sum(axis=1)) / 2
    assert_allclose(table["theta"], 1e-6 * values.mean())
    assert_allclose(table["p_value"], stats.ttest_1samp(values, 0).pvalue)


def test_the_largest_statistic_matches_scipy(alike):
    group, values = kfa.fit_group(alike(THETA[:7] + 0.7)), THETA[:7, :, 1] + 0.7
    null = stats.permutation_test(
        (np.ones(7),),
        lambda signs: np.abs(stats.ttest_1samp(signs[:, None] * values, 0).statistic).max(),
        permutation_type="samples",
    ).null_distribution
    for table in (
        group.contrast("left", correction="permutation"),
        group.f_test("left", correction="permutation"),
    ):
        t = np.abs(stats.ttest_1samp(values, 0).statistic)
        assert_allclose(table["p_corrected"], np.mean(null >= t[:, None] * (1 - 1e-9), axis=1))


def test_permutations_are_seeded_and_find_a_difference_between_groups(alike):
    theta = THETA.copy()
    theta[8:, 0] += 5
    group = kfa.fit_group(alike(theta), covariates={"g": np.repeat([*"ab"], 8)})
    one, again, other = (
        group.contrast("left", correction="permutation", n_permutations=500, seed=seed)
        .query("term != 'Intercept'")["p_corrected"]
        .to_numpy()
        for seed in (1, 1, 2)
    )
    assert list(np.flatnonzero(one < 0.05)) == [0]
    assert np.array_equal(one, again) and not np.array_equal(one, other)


def test_each_subjects_numbers(alike):
    people = {"subject": [*"abcdefgh"], "theta": np.linspace(20, 60, 8), "sex": [*"fm"] * 4}
    design = {"subjects": np.repeat(people["subject"], 2)[:15], "within": ([1, 2] * 8)[:15]}
    group = kfa.fit_group(alike(THETA[:15]), covariates=people, formula="sex", **design)
    table = group.to_subject_dataframe()
    assert len(table) == THETA[:15].size
    row = table.query("subject == 'b' and Condition == 'left/2' and ch_name == 'S1_D1 hbr'").iloc[0]
    assert list(row[["trial_type", "within", "sex"]]) == ["left", "2", "m"]
    expected = [1e-6 * THETA[3, 1, 1], 1e-8, 1 / 7, people["theta"][1]]
    assert_allclose(row[["theta", "se", "weight", "theta_covariate"]].astype(float), expected)

    panel = group.plot_subjects(conditions="left/1", picks="S1_D1 hbo", show=False).axes[0]
    drawn = [line.get_ydata()[0] for line in panel.lines[1:]]
    assert_allclose(np.array(drawn, float), [*THETA[::2, 0, 1], THETA[::2, 0, 1].mean()])


def test_a_subject_who_decides_a_result_is_named(alike):
    theta, names = THETA[:10].copy(), [f"p{i}" for i in range(10)]
    theta[4, 2, 1] = 30
    group = kfa.fit_group(alike(theta), subjects=names)
    assert any("p4" in note and "'left' in S2_D1 hbo:" in note for note in group.notes)
    (note,) = group.contrast("left - right", regions=SIDES).attrs["notes"]
    assert "p4" in note and "one hbo" in note
    others = (np.delete(theta, i, axis=0) for i in range(10))
    outside = [stats.ttest_1samp(rest, theta.mean(axis=0)[None]).pvalue < 0.05 for rest in others]
    assert list(group.to_subject_dataframe()["decisive"]) == list(np.ravel(outside))
    panel = group.plot_subjects(regions=SIDES, show=False).axes[0]
    assert [text.get_text() for text in panel.texts] == ["p4"]


@pytest.fixture(scope="module")
def study():
    made = [kfa.simulate_recording(n_trials=12, sfreq=2, seed=seed) for seed in range(8)]
    return [kfa.fit_hr(raw, tmax=14) for raw, _ in made], [truth for _, truth in made]


def test_a_groups_window_is_unbiased(study):
    fits, truths = study
    picks = [name for name in truths[0].responding["right"] if name.endswith("hbo")]
    true = np.mean([t.evokeds["right"].get_data(picks, tmin=3, tmax=9.1) for t in truths])
    group = kfa.fit_group(fits)
    table = group.contrast("right", window=(3, 9)).set_index("ch_name")
    assert table["theta"][picks].mean() == pytest.approx(true, abs=2 * table["se"][picks].mean())
    own = group.to_subject_dataframe(conditions="right", window=(3, 9)).query("subject == '0'")
    columns = ["theta", "se"]
    assert_allclose(own[columns], fits[0].contrast("right", window=(3, 9))[columns])
    each, whole = (
        group.to_evokeds(kind="sd", band=band)["right"].get_data(tmin=1)
        for band in ("pointwise", "simultaneous")
    )
    assert np.all(whole > 1.3 * each)


def test_clusters_find_the_responding_neighbours():
    made = [kfa.simulate_recording(n_trials=50, sfreq=2, seed=seed) for seed in range(8)]
    truths = [truth for _, truth in made]
    group = kfa.fit_group(kfa.fit_hr(raw, tmax=14) for raw, _ in made)
    found = group.cluster_test("right", chroma="hbo").query("p_corrected < 0.05").squeeze()
    assert {n for n in truths[0].responding["right"] if "hbo" in n} <= set(found["ch_names"])
    assert all("_D1" in name for name in found["ch_names"])
    assert found["tmin"] < 5 < found["tmax"] and found["mass"] > 0
    assert group.cluster_test("control")["p_corrected"].min() > 0.05
    assert group.cluster_test("control", threshold=1e-9).empty
    sides = group.cluster_test("right", regions=SIDES, between="one - two", chroma="hbt")
    assert sides["p_corrected"][0] < 0.05
    with pytest.raises(ValueError, match="S99_D1"):
        group.cluster_test("right", neighbours={"S1_D1": "S99_D1"})


@pytest.mark.filterwarnings("ignore:The same fit")
def test_clusters_of_equally_precise_subjects_are_mnes(study):
    def equalise(fit):
        own, first = fit._state.channels, study[0][0]._state.channels
        # A variance below the noise's own has no other part that could differ.
        channels = replace(own, theta=first.theta, theta_covariance=first.theta_covariance / 100)
        return kfa.HRResults(replace(fit._state, channels=channels))

    group = kfa.fit_group(map(equalise, study[0]), shape=5.3)
    curves = group._state.study.responses(np.array([0, 1.0, 0]), np.arange(1, 29) / 2)
    ours = group.cluster_test("left", neighbours={})
    t, clusters, p, _ = mne.stats.permutation_cluster_1samp_test(
        curves.transpose(1, 0, 2),
        adjacency=mne.stats.combine_adjacency(np.eye(20), 28),
        threshold=stats.t.ppf(0.975, 7),
    )
    assert_allclose(np.sort(ours["mass"]), np.sort([t[cluster].sum() / 2 for cluster in clusters]))
    assert_allclose(ours["p_corrected"], np.sort(p), atol=1 / 128)

    split = kfa.fit_group(map(equalise, study[0]), covariates={"g": [*"ab"] * 4}, shape=5.3)
    t = stats.ttest_ind(curves[:, 1::2], curves[:, ::2], axis=1).statistic
    assert set(ours["term"]) == {"Intercept"}
    of_all = split.cluster_test("left", neighbours={})  # and not of the reference level
    pd.testing.assert_frame_equal(of_all, ours.assign(term="mean"))
    ours = split.cluster_test("left", term="g[T.b]")
    assert_allclose(ours["mass"].abs().sum(), np.sum(abs(t[abs(t) > stats.t.ppf(0.975, 6)])) / 2)


@pytest.mark.filterwarnings("error", "ignore:A group has fewer")
def test_missing_channels_leave_the_other_rows_alone(study):
    fits = [kfa.HRResults(replace(f._state, info=f.info.copy())) for f in study[0]]
    options = {"covariates": {"g": [*"aaabbbcc"]}}
    whole = kfa.fit_group(fits, **options)
    for i, fit in enumerate(fits):  # one pair is bad in everyone, and another in all of group a
        fit.info["bads"] = ["S1_D1 hbo", "S2_D1 hbo"][: 1 + (i < 3)]
    group = kfa.fit_group(fits, **options)
    few = {"n_permutations": 50}
    tables = [
        g.f_test("left", chroma="joint", correction="permutation", **few).query("term == 'g'")
        for g in (group, whole)
    ]
    assert list(tables[0]["p_corrected"].isna()) == [True] * 2 + [False] * 8
    assert_allclose(*(table["p_value"][2:] for table in tables))
    found = group.cluster_test("right", term="g[T.b]", **few)["ch_names"].explode()
    assert len(found) and not found.str.match("S[12]_").any()
    bands = group.to_evokeds(kind="sd", band="simultaneous")["left"].data
    assert list(np.isnan(bands).any(axis=1)) == [True] * 2 + [False] * 18
    regions = group.contrast("left", regions={"a": "S1_D1", "b": "S3_D1"}, between="a - b")
    assert regions["theta"].isna().all()
