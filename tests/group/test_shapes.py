"""Groups that learn their shapes, and what a paper prints, against planted responses."""

from functools import partial

import mne
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from mne_nirs.visualisation import plot_glm_group_topo
from numpy.testing import assert_allclose
from scene import assert_rate, background, bump, onsets_in, plant
from scipy import stats

import mne_kfa as kfa
from mne_kfa._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore:The responses to")
HAND = {"hand": ["S1_D1", "S2_D2", "S3_D3"]}
PEOPLE = pd.DataFrame({"group": ["a"] * 10 + ["b"] * 10, "age": np.arange(20.0) % 7})


def recording(seed, peak=5.0, n_long=12, **options):
    raw, rng = background(seed, n_long=n_long, **options), np.random.default_rng([1, seed])
    shape = partial(bump, peak=peak + rng.normal(0, 0.3))
    return plant(raw, onsets_in(raw, seed), shape, size=0.3e-6 * rng.normal(1, 0.1))


@pytest.fixture(scope="module")
def fits():
    """Group b responds as strongly as group a, 3 s later, with twice the noise."""
    return [
        kfa.fit_hr(recording(k, 5 + 3 * (k >= 10), noise=0.1e-6 * (1 + (k >= 10))))
        for k in range(20)
    ]


@pytest.fixture(scope="module")
def group(fits):
    return kfa.fit_group(fits, covariates=PEOPLE, formula="group")


def in_hand(results, **options):
    return results.to_dataframe(regions=HAND, chroma="hbo", **options)


def test_a_later_group_is_later_and_not_weaker(fits, group):
    assert_allclose(in_hand(group).theta, [0.3e-6, 0], atol=0.04e-6)
    latency = in_hand(group, measure="latency")
    assert_allclose(latency.theta, [5, 3], atol=0.4)
    assert latency.p_value[1] < 1e-4 and latency.ci_low[1] < 3 < latency.ci_high[1]
    fixed = kfa.fit_group(fits, covariates=PEOPLE, formula="group", shape=5.3)
    assert in_hand(fixed).theta[1] < -0.12e-6


def test_silent_channels_have_honest_p_values_and_no_latency(group):
    silent = group.to_dataframe().query("Source > 3")
    assert_rate(silent.p_value)
    latency = group.to_dataframe(measure="latency").query("Source > 3").theta
    assert latency.notna().mean() < 0.05  # a test decides who responds, so a few pass by chance


def test_a_stated_shape_is_respected_wherever_it_is_given(fits):
    stated = [kfa.fit_hr(recording(k, 8, noise=0.2e-6), shape=8) for k in range(10, 15)]
    people = kfa.fit_group(stated).to_subject_dataframe()
    assert_allclose(people.theta, np.ravel([fit.to_dataframe().theta for fit in stated]))
    assert_allclose(kfa.fit_group(fits[10:15], shape=8).to_subject_dataframe().theta, people.theta)
    with pytest.warns(RuntimeWarning, match="in different ways"):
        kfa.fit_group([*fits[:2], *stated[:2]])


def test_intervals_effect_sizes_and_partial_correlations(fits):
    group = kfa.fit_group(fits, covariates=PEOPLE)
    table = in_hand(group).set_index("term")
    people = group.to_subject_dataframe(regions=HAND, chroma="hbo").assign(
        y=lambda t: 1e6 * t.theta
    )
    peer = smf.ols("y ~ group + age", people).fit()
    assert_allclose(table.effect_size, 1e6 * table.theta / np.sqrt(peer.scale))
    t = peer.tvalues["age"]
    assert_allclose(table.partial_r, [np.nan, np.nan, t / np.sqrt(t**2 + peer.df_resid)])
    for each in (table, fits[0].to_dataframe()):
        limits = stats.t.interval(0.95, each.df, each.theta, each.se)
        assert_allclose([each.ci_low, each.ci_high], limits)


def test_region_waveforms(fits):
    for results in (fits[0], kfa.fit_group(fits[:10])):
        mean, sd = (results.to_evokeds(regions=HAND, kind=k)["task"] for k in ("mean", "sd"))
        assert mean.ch_names == ["hand hbo", "hand hbr"]
        assert np.mean(np.abs(mean.data[0] - 0.3e-6 * bump(mean.times)) <= 1.96 * sd.data[0]) > 0.85
        alone = results.to_evokeds(kind="sd")["task"].data[:6:2, 20].mean()
        assert 0.4 * alone < sd.data[0, 20] < alone
        figure = results.plot(regions=HAND, band="simultaneous", show=False)
        assert [axes.get_title() for axes in figure.axes] == ["hand"]
    own = fits[0].to_evokeds()["task"].data[:6:2].mean(axis=0)
    assert_allclose(fits[0].to_evokeds(regions=HAND)["task"].data[0], own)


def test_one_persons_runs_are_pooled(fits):
    with pytest.warns(RuntimeWarning, match="for that person only"):
        pooled = kfa.fit_group(fits[:4], subjects=["me"] * 4)
    table, each = pooled.to_dataframe(), [fit.to_dataframe() for fit in fits[:4]]
    assert_allclose(table.theta[:6], np.mean([t.theta[:6] for t in each], axis=0), rtol=0.03)
    assert_allclose(table.se, np.linalg.norm([t.se for t in each], axis=0) / 4, rtol=0.15)
    assert_rate(table.p_value[6:])
    assert_allclose(pooled.f_test("task").p_value, table.p_value)
    mean, sd = (pooled.to_evokeds(kind=k)["task"].data[:6:2, 20] for k in ("mean", "sd"))
    assert (np.abs(mean - 0.3e-6) < 3 * sd).all() and sd.max() < 0.05e-6
    with pytest.raises(ValueError, match="need several subjects"):
        pooled.to_dataframe(correction="permutation")


def test_mne_nirs_plots_the_table(group):
    table = group.to_glm(term="group[T.b]").query("Chroma == 'hbo'")
    ours = group.to_dataframe(chroma="hbo").query("term != 'Intercept'")
    assert_allclose(table[["Coef.", "P>|z|"]], ours[["theta", "p_value"]])
    info = mne.pick_info(group.info, mne.pick_types(group.info, fnirs="hbo"))
    for k, channel in enumerate(info["chs"]):  # the scene's pairs lie on a line
        channel["loc"][1] = 0.03 * (k % 3)
    assert len(plot_glm_group_topo(info, table).images) == 1


def test_latencies_that_mean_nothing_are_refused(fits, group):
    for call, cause in (
        (lambda: fits[0].to_dataframe(measure="latency"), "peak_latency"),
        (lambda: group.to_dataframe(measure="latency", window=(4, 8)), "no window"),
        (lambda: group.contrast("task", measure="latency", chroma="hbt"), "hbt"),
        (lambda: group.to_dataframe(measure="delay"), "'amplitude', 'latency'"),
    ):
        with pytest.raises(ValueError, match=cause):
            call()


def test_the_command_tests_latencies_and_pools_one_person(tmp_path):
    paths = [str(tmp_path / f"r{k}_raw.fif") for k in range(5)]
    for k, path in enumerate(paths):
        recording(k, 8, n_long=4).save(path)
    out = tmp_path / "out"
    run = ["run", *paths, "--no-reports", "--out", str(out)]
    assert main([*run, "--measure", "latency"]) == 0
    assert_allclose(pd.read_csv(out / "group_latency.csv").theta[:6], 8, atol=0.7)
    assert "a jackknife over subjects" in (out / "methods.md").read_text("utf-8")
    assert main([*run, "--subjects", "me,me,me,me,me"]) == 0
    assert set(pd.read_csv(out / "group_table.csv").n_subjects) == {1}
    for name in ("methods.md", "group_report.html"):
        assert "for that person only" in (out / name).read_text("utf-8")


def two_conditions(seed, peak):
    """A strong response to a, and none to b, in quiet white noise."""
    raw, rng = background(seed, noise=0, scalp=0, n_short=0), np.random.default_rng(seed)
    raw[:] = 0.2e-6 * rng.standard_normal(raw.get_data().shape)
    onsets = rng.permutation(onsets_in(raw, seed, (14, 24)))
    plant(raw, onsets[::2], partial(bump, peak=peak), "a", size=1e-6)
    return plant(raw, onsets[1::2], name="b", size=0)


@pytest.mark.filterwarnings("ignore:Other conditions")
def test_a_late_response_that_shifts_another_condition_is_noted():
    for peak in (5.3, 8):
        fit = kfa.fit_hr(two_conditions(0, peak), short=[])
        shifted = in_hand(fit).query("Condition == 'b'").t.abs().item() > 3
        assert shifted == (peak == 8) == any("shifts that of b" in note for note in fit.notes)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_groups_shape_measures_unlike_fits_alike():
    raws = [two_conditions(seed, 8) for seed in range(3)]
    fits = [kfa.fit_hr(raw, short=[], shape=shape) for shape in (None, 8) for raw in raws]
    within = {"subjects": [0, 1, 2] * 2, "within": [*"xxxyyy"]}
    difference = kfa.fit_group(fits, shape=5.3, **within).contrast("b/x - b/y").theta
    assert_allclose(difference, 0, atol=1e-12)


def test_groups_that_must_share_a_shape_are_told(fits, group):
    small = kfa.fit_group(fits[:14], covariates=PEOPLE[:14], formula="group")
    assert [any("share one shape" in n for n in one.notes) for one in (small, group)] == [1, 0]
    legend = small.plot(picks="S1_D1", term="group[T.b]", show=False).legends[0]
    assert "task: group[T.b]" in [text.get_text() for text in legend.texts]
