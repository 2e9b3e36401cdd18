import weakref
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scene import assert_rate, background, bump, onsets_in, plant
from scipy import stats

import mne_kfa as kfa

KEYS, STATISTICS = ["ch_name", "Condition"], ["theta", "se", "df", "p_value"]


@pytest.fixture(scope="module")
def simulated():
    return [kfa.simulate_recording(n_trials=20, sfreq=2, seed=seed) for seed in range(10)]


@pytest.fixture(scope="module")
def fits(simulated):
    return [kfa.fit_hr(raw) for raw, _ in simulated]


@pytest.fixture(scope="module")
def group(fits):
    return kfa.fit_group(fits)


def indexed(results):
    return results.to_dataframe().set_index(KEYS).sort_index()


def changed(fit, **arrays):
    return kfa.HRResults(replace(fit._state, channels=replace(fit._state.channels, **arrays)))


def test_finds_the_responses_and_little_else(group, simulated):
    table, truth = group.to_dataframe(fdr=True), simulated[0][1]
    responds = np.array([ch in truth.responding[c] for ch, c in table[KEYS].to_numpy()])
    assert np.mean(table["p_fdr"][responds] < 0.05) > 0.8
    assert_rate(table["p_value"][~responds])
    assert table["df"].between(1, 9).all()
    assert set(table["term"]) == {"Intercept"}
    row = group.contrast("right - left", regions={"a": ["S1_D1", "S2_D1", "S3_D1"]}).iloc[0]
    assert row["theta"] == pytest.approx(360e-9, rel=0.15)
    assert row["p_value"] < 1e-3


def test_bands_cover_the_truth(simulated, fits):
    # With no shape assumed, closely spaced trials leave the gain of ten subjects 8 % uncertain.
    more = [kfa.simulate_recording(n_trials=20, sfreq=2, seed=seed) for seed in range(10, 40)]
    group, simulated = kfa.fit_group(fits + [kfa.fit_hr(raw) for raw, _ in more]), simulated + more
    means, sds = group.to_evokeds(), group.to_evokeds(kind="sd")
    covered, gains = [], []
    for name in ("left", "right"):
        picks = simulated[0][1].responding[name]
        mean, sd = (each[name].get_data(picks, tmin=1, tmax=12) for each in (means, sds))
        truth = np.mean([t.evokeds[name].get_data(picks, tmin=1, tmax=12) for _, t in simulated], 0)
        covered.append(np.abs(mean - truth) < 1.96 * sd)
        gains.append(np.sum(mean * truth) / np.sum(truth**2))
    assert np.mean(covered) > 0.88
    assert np.mean(gains) == pytest.approx(1, abs=0.1)
    assert means["left"].nave == 40


@pytest.mark.filterwarnings("ignore:The same fit")
def test_the_band_of_equally_precise_subjects_is_the_t_interval(fits):
    gains = np.array([0.5, 1.0, 1.2, 2.0])
    scaled = [changed(fits[0], estimate=gain * fits[0]._state.channels.estimate) for gain in gains]
    group = kfa.fit_group(scaled)
    mean, sd = (group.to_evokeds(kind=kind)["left"].data for kind in ("mean", "sd"))
    reach = stats.t.ppf(0.975, 3) * stats.sem(gains) / gains.mean()
    assert_allclose(1.96 * sd, reach * np.abs(mean), rtol=1e-4, atol=1e-18)


def test_channels_marked_bad_in_the_group_are_left_out(fits):
    group = kfa.fit_group(fits[:4])
    rest = group.to_dataframe(regions={"a": "S2_D1"})
    group.info["bads"] = ["S1_D1 hbr"]
    table = group.to_dataframe(fdr=True)
    assert set(table["ch_name"][table["p_fdr"].isna()]) == {"S1_D1 hbo", "S1_D1 hbr"}
    assert np.isnan(group.to_evokeds()["left"].data[:2]).all()
    both = group.to_dataframe(regions={"a": ["S1_D1", "S2_D1"]})
    pd.testing.assert_frame_equal(both, rest, atol=0)


@pytest.mark.filterwarnings("ignore:The standard errors")
def test_a_noisy_subject_counts_for_little(fits):
    own = fits[0]._state.channels
    louder = {"theta_covariance": 1e4 * own.theta_covariance, "information": own.information / 1e4}
    noisy = changed(fits[0], theta=100 * own.theta, score=own.score / 100, **louder)
    groups = [noisy, *fits[1:]], fits[1:]
    with_it, without = (indexed(kfa.fit_group(each)) for each in groups)
    assert np.median(np.abs(with_it["theta"] - without["theta"]) / without["se"]) < 0.25
    with_it, without = (indexed(kfa.fit_group(each, shape=5.3)) for each in groups)
    assert_allclose(with_it["theta"], without["theta"], atol=5e-9)
    assert with_it["df"].max() < 8.1


def test_runs_count_once(fits):
    table = indexed(kfa.fit_group(fits[:4], subjects=list("abab"), shape=5.3))
    assert set(table["n_subjects"]) == {2}
    assert_allclose(table["df"], 1)
    own = [indexed(fit) for fit in fits[:4]]
    theta, precision = np.array([[t["theta"], t["se"] ** -2] for t in own]).transpose(1, 0, 2)
    people = kfa.fit_group(fits[:4], subjects=list("abab"), shape=5.3).to_subject_dataframe()
    people = people.set_index(["subject", *table.index.names])
    each = [people.loc[name].loc[table.index] for name in "ab"]
    for i, rows in enumerate(each):
        mean = np.average(theta[i::2], 0, precision[i::2])
        mean = np.average(theta[i::2], 0, 1 / (1 / precision[i::2] + (0.5 * mean) ** 2))
        assert_allclose(rows["theta"], mean)
    assert_allclose(table["theta"], sum(rows["theta"] * rows["weight"] for rows in each))


def varying(seed, size, n_trials=16):
    """Return a fit whose trials vary by half, with the mean amplitude of those that it has."""
    raw = background(seed, n_long=3)
    gains = size * np.random.default_rng(seed).normal(1, 0.5, n_trials)
    onsets = onsets_in(raw, seed)[:n_trials]
    return kfa.fit_hr(plant(raw, onsets, size=1e-6, gains=gains), shape=bump), 1e-6 * gains.mean()


def test_a_persons_weakest_run_does_not_decide_their_mean():
    fits, truth = zip(*(varying(seed, (2.8, 1.2)[seed % 2]) for seed in range(8)), strict=True)
    table = kfa.fit_group(fits, subjects=list("aabbccdd")).to_subject_dataframe()
    assert table.query("Chroma == 'hbo'")["theta"].mean() == pytest.approx(np.mean(truth), rel=0.1)


def test_people_whose_few_trials_were_large_count_as_much_as_the_others():
    fits, truth = zip(*(varying(seed, 2, n_trials=3) for seed in range(40)), strict=True)
    table = kfa.fit_group(fits).to_dataframe()
    assert table["theta"][::2].mean() == pytest.approx(np.mean(truth), rel=0.025)


def test_conditions_in_separate_runs(simulated):
    runs = [kfa.fit_hr(raw, event_id=[c]) for raw, _ in simulated[:3] for c in ("left", "right")]
    table = kfa.fit_group(runs, subjects=[1, 1, 2, 2, 3, 3]).contrast("right - left")
    assert set(table["n_subjects"]) == {3}
    assert table["theta"].iloc[0] > 150e-9
    assert kfa.fit_group(runs).contrast("right - left")["theta"].isna().all()


def test_missing_and_bad_channels_missing_conditions_and_other_windows(fits, simulated):
    raw = simulated[0][0].copy().drop_channels(["S1_D1 hbo", "S1_D1 hbr"]).resample(4)
    raw.reorder_channels(raw.ch_names[::-1]).info["bads"] = ["S2_D1 hbo"]
    odd = kfa.fit_hr(raw, tmin=-2, tmax=15, event_id=["right", "left"])
    group = kfa.fit_group([odd, *fits[1:5]])
    table, rest = indexed(group), indexed(kfa.fit_group(fits[1:5]))
    lacking = [ch[:3] in ("S1_", "S2_") or c == "control" for ch, c in table.index]
    assert_allclose(table["n_subjects"], np.where(lacking, 4, 5))
    assert_allclose(table.loc[lacking, STATISTICS], rest.loc[lacking, STATISTICS], rtol=1e-6)
    assert_allclose(group.times, np.arange(31) / 2)
    assert np.isfinite(group.to_evokeds()["right"].data).all()
    assert all(word in " ".join(group.notes) for word in ("'control'", "S2_D1", "windows"))
    reordered = kfa.fit_group([*fits[1:5], odd])
    assert_allclose(indexed(reordered)[STATISTICS], table[STATISTICS], rtol=1e-6)
    curves = [g.to_evokeds()["left"].get_data(group.ch_names) for g in (group, reordered)]
    assert_allclose(*curves, atol=1e-13)


def test_covariates_recover_planted_effects(fits):
    age, is_patient = np.linspace(20, 65, 10), np.arange(10) % 2 == 1
    shifts = 5e-7 * is_patient + 2e-8 * age
    shifted = [changed(f, theta=f._state.channels.theta + shifts[i]) for i, f in enumerate(fits)]
    covariates = pd.DataFrame(
        {"subject": range(10), "the group": np.where(is_patient, "ill", "fit"), "age": age}
    )
    before = covariates.copy()
    group = kfa.fit_group(shifted, subjects=range(10), covariates=covariates[::-1], shape=5.3)
    effects = group.to_dataframe().groupby("term")["theta"].mean()
    assert_allclose(effects[["the group[T.ill]", "age"]], [5e-7, 2e-8], rtol=0.1)
    pd.testing.assert_frame_equal(covariates, before)


def test_waveforms_of_a_term_and_of_a_contrast(fits, group):
    doubled = [changed(f, estimate=2 * f._state.channels.estimate) for f in fits[5:]]
    both = kfa.fit_group(fits[:5] + doubled, covariates={"g": [0] * 5 + [1] * 5})
    assert both.to_evokeds(term="g")["right"].data[0].max() == pytest.approx(360e-9, rel=0.5)
    assert both.to_evokeds()["right"].data[0].max() == pytest.approx(540e-9, rel=0.25)
    curve = group.to_evokeds(conditions="left - right")["left - right"].data[0]
    assert curve.min() == pytest.approx(-360e-9, rel=0.25)
    (weighted,) = group.to_evokeds(conditions={"left": 1, "right": -1}).values()
    assert_allclose(weighted.data[0], curve)


@pytest.mark.parametrize("index", [list("cab"), pd.Index([3, 1, 2], name="subject")])
def test_labelled_covariates_are_not_taken_in_order_silently(fits, index):
    with pytest.warns(RuntimeWarning, match="order of fits, not by their index"):
        kfa.fit_group(fits[:3], covariates=pd.DataFrame({"age": [1, 2, 4]}, index))


def test_a_subject_without_a_covariate_is_left_out_aloud(fits):
    covariates = {"age": [np.nan, 1, 2, 4, 8], "unused": [np.nan] * 5}
    with pytest.warns(RuntimeWarning, match="left out: 0"):
        group = kfa.fit_group(fits[:5], covariates=covariates, formula="age")
    assert group.subjects == ["1", "2", "3", "4"]
    rest = kfa.fit_group(fits[1:5], covariates={"age": [1, 2, 4, 8]})
    pd.testing.assert_frame_equal(group.to_dataframe(), rest.to_dataframe(), atol=0)


def test_files_and_generators_are_read_one_at_a_time(fits, tmp_path):
    paths, seen = [tmp_path / f"{i}-hr.h5" for i in range(3)], []
    for fit, path in zip(fits, paths, strict=False):
        fit.save(path)

    def read(path):
        assert all(reference() is None for reference in seen)
        fit = kfa.read_hr(path)
        seen.append(weakref.ref(fit._state.channels.noise_patterns))
        return fit

    for source in (paths, map(read, paths)):
        pd.testing.assert_frame_equal(
            indexed(kfa.fit_group(source)), indexed(kfa.fit_group(fits[:3])), atol=0
        )


def test_copies_and_other_units_are_noticed(fits):
    with pytest.warns(RuntimeWarning, match="more than once"):
        table = kfa.fit_group([fits[0]] * 3, shape=5.3).to_dataframe()
    assert_allclose(table["se"], fits[0].to_dataframe()["se"] / np.sqrt(3))
    micromolar = changed(fits[2], theta_covariance=1e12 * fits[2]._state.channels.theta_covariance)
    with pytest.warns(RuntimeWarning, match="of 2 are on another scale"):
        kfa.fit_group([*fits[:2], micromolar])


@pytest.mark.parametrize(("n_scaled", "named"), [(1, "0"), (2, "0, 1")])
def test_another_pathlength_factor_is_noticed(fits, simulated, n_scaled, named):
    raws = [raw.copy().apply_function(lambda x: x * 6 / 0.1) for raw, _ in simulated[:n_scaled]]
    with pytest.warns(RuntimeWarning, match=f"of {named} are on another scale"):
        kfa.fit_group([*map(kfa.fit_hr, raws), *fits[n_scaled:4]])


def test_bad_arguments(fits, group):
    for call, error, cause in [
        (lambda: kfa.fit_group([]), ValueError, "two subjects"),
        (
            lambda: kfa.fit_group(fits[:2], subjects=["a", "a"], formula="1"),
            ValueError,
            "two subjects",
        ),
        (lambda: kfa.fit_group(fits, subjects=["a"]), ValueError, "1 labels for 10"),
        (lambda: kfa.fit_group(fits[:2], subjects=["a", None]), ValueError, "missing label"),
        (lambda: kfa.fit_group(fits[0]), TypeError, "list"),
        (lambda: kfa.fit_group(set(fits)), TypeError, "list"),
        (lambda: kfa.fit_group([1, 2]), TypeError, "fit_hr"),
        (lambda: kfa.fit_group(fits, formula="age"), ValueError, "covariates="),
        (lambda: kfa.fit_group(fits, covariates={"g": ["a"] * 10}), ValueError, "same 'g'"),
        (lambda: group.to_evokeds(term="age"), ValueError, "Intercept"),
        (lambda: group.plot_topo(axes=plt.subplots()[1]), ValueError, "need 6"),
    ]:
        with pytest.raises(error, match=cause):
            call()


def test_plots_show_the_results(group):
    figure = group.plot(picks="S1_D1 hbo", conditions="right", show=False)
    assert_allclose(figure.axes[0].lines[-1].get_ydata(), 1e6 * group.to_evokeds()["right"].data[0])
    panel = group.plot_topo(conditions="right - left", show=False).axes[0]
    _, channels, dots = panel.collections
    table = group.contrast("right - left", fdr=True).query("Chroma == 'hbo'")
    assert len(dots.get_offsets()) == np.sum(table["p_fdr"] < 0.05)
    is_red = channels.get_facecolors()[:, 0] > channels.get_facecolors()[:, 2]
    assert list(is_red) == list(channels.get_offsets()[:, 0] < 0) == [True] * 5 + [False] * 5
