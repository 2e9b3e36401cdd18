"""Trial amplitudes as states, and slopes on a number that each trial has."""

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scene import assert_rate, background, block, bump, onsets_in, plant, relative_error
from statsmodels.tsa.statespace.structural import UnobservedComponents

import mne_kfa as kfa
from mne_kfa._response.trends import local_level

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
REGION = {"front": ["S1_D1", "S2_D2", "S3_D3"]}


def test_the_local_level_equals_statsmodels():
    y = np.random.default_rng(0).standard_normal((2, 24)).cumsum(axis=1)
    y[1, [3, 4, 12]] = np.nan
    first = np.arange(24) % 12 == 0
    likelihood, mean, variance = local_level(y, np.array(0.7), first, np.where(first, 9.0, 0.2))
    for series in range(2):
        total = 0
        for part in (slice(12), slice(12, 24)):
            model = UnobservedComponents(y[series, part], "local level", loglikelihood_burn=0)
            model.initialize_known(np.zeros(1), 9 * np.eye(1))
            expected = model.smooth([0.7, 0.2])
            assert_allclose(mean[series, part], expected.smoothed_state[0])
            assert_allclose(variance[series, part], expected.smoothed_state_cov[0, 0])
            total += expected.llf_obs.sum()
        assert likelihood[series] == pytest.approx(total)


def varying(seed, size, spread=0.0, fading=0.0):
    raw = background(seed, seconds=500)
    onsets = onsets_in(raw, seed)
    gains = np.random.default_rng(seed).normal(1, spread, onsets.size)
    gains -= fading * np.linspace(-1, 1, onsets.size)
    return plant(raw, onsets, gains=gains, size=size), gains


def test_habituation_is_followed():
    raw, gains = varying(0, 0.3e-6, fading=0.6)
    fit = kfa.fit_hr(raw)
    truth = 0.3e-6 * np.outer(gains, bump(fit.times))
    constant = relative_error(np.broadcast_to(truth.mean(axis=0), truth.shape), truth)
    assert relative_error(fit.to_epochs().get_data("S1_D1 hbo")[:, 0], truth) < 0.7 * constant
    table = fit.to_trial_dataframe(regions=REGION).query("Chroma == 'hbo'")
    assert relative_error(table.trend, 0.3e-6 * gains) < 0.15
    assert_allclose(table.onset, raw.annotations.onset)
    lines = fit.plot_trials(regions=REGION).axes[0].lines
    assert any(np.array_equal(line.get_ydata(), 1e6 * table.trend) for line in lines)
    assert fit.plot_trials().axes[0].get_title() in REGION["front"]


def test_a_trend_that_pairs_share_is_followed_better_than_one_of_a_single_pair():
    errors = []
    for seed in range(5):
        for pairs in ([1], range(1, 13)):
            raw = background(seed, seconds=500, n_long=12)
            gains = np.linspace(1.6, 0.4, onsets_in(raw, seed).size)
            plant(raw, onsets_in(raw, seed), gains=gains, size=0.1e-6, pairs=pairs)
            found = kfa.fit_hr(raw).to_trial_dataframe().amplitude[: gains.size]
            errors.append(relative_error(found / found.mean(), gains))
    alone, together = np.reshape(errors, (-1, 2)).mean(axis=0)
    assert together < 0.6 * alone


@pytest.mark.parametrize("size, spread, fading", [(0.3e-6, 0.4, 0), (1e-6, 0.2, 0.5)])
def test_the_intervals_cover_each_trial(size, spread, fading):
    channels, regions = [], []
    for seed in range(12):
        raw, gains = varying(seed, size, spread, fading)
        fit, truth = kfa.fit_hr(raw), size * np.outer([1, -1 / 3], gains).ravel()
        table = fit.to_trial_dataframe()[: 3 * truth.size]
        channels += list(np.abs(table.amplitude - np.tile(truth, 3)) < 1.96 * table.se)
        table = fit.to_trial_dataframe(regions=REGION)
        regions += list(np.abs(table.amplitude - truth) < 1.96 * table.se)
    assert 0.9 <= np.mean(channels) < 1 and np.mean(regions) >= 0.9


def test_dead_channels_and_trials_in_gaps_leave_the_table_whole():
    raw, _ = varying(0, 1e-6, 0.3)
    raw[0] = np.nan
    raw.annotations.append(raw.annotations.onset[4] - 1, 20, "BAD_gap")
    with pytest.warns(RuntimeWarning):
        fit = kfa.fit_hr(raw)
    table = fit.to_trial_dataframe().set_index(["ch_name", "trial"])
    assert table.amplitude["S1_D1 hbo"].isna().all() and table.se["S2_D2 hbo"].idxmax() == 4
    regions = fit.to_trial_dataframe(regions=REGION | {"dead": "S1_D1 hbo"})
    assert regions.amplitude.isna().tolist() == (regions.ch_name == "dead").tolist()


def rated(seed=0, slope=0.1e-6, missing=()):
    """Responses that grow with a reaction time in ms, by ``slope`` for each 100."""
    raw = background(seed, seconds=600)
    onsets = onsets_in(raw, seed, (12, 20))
    times = np.random.default_rng(seed).uniform(300, 700, onsets.size)
    plant(raw, onsets, size=1, gains=0.5e-6 + slope * (times - times.mean()) / 100)
    raw.annotations.extras = [{} if i in missing else {"rt": t} for i, t in enumerate(times)]
    return raw, times


def slopes(results, name="task:rt"):
    return results.to_dataframe().query("Condition == @name").reset_index()


def test_a_slope_is_for_one_unit_and_leaves_the_mean():
    raw, times = rated()
    fit = kfa.fit_hr(raw, modulators=["rt"])
    assert fit.conditions == ["task", "task:rt"] and fit.options["modulators"] == ["rt"]
    assert slopes(fit).theta[:6:2].mean() == pytest.approx(1e-9, rel=0.2)
    assert slopes(fit, "task").theta[:6:2].mean() == pytest.approx(0.5e-6, rel=0.1)
    assert fit.to_evokeds()["task:rt"].data[:6:2].max(axis=1).mean() == pytest.approx(1e-9, rel=0.3)
    window = fit.contrast("100 * task:rt", regions=REGION, window=(4, 6)).theta[0]
    assert window == pytest.approx(0.1e-6 * bump(np.linspace(4, 6)).mean(), rel=0.25)
    truth = 0.5e-6 + 1e-9 * (times - times.mean())
    assert relative_error(fit.to_epochs().get_data()[:, 0].max(axis=1), truth) < 0.1
    assert relative_error(fit.to_trial_dataframe().amplitude[: times.size], truth) < 0.1
    assert list(fit.to_glm().design.columns) == fit.conditions


def test_slopes_are_honest_saved_and_pooled(tmp_path):
    flat = pd.concat(slopes(kfa.fit_hr(rated(seed, 0)[0], modulators="rt")) for seed in range(15))
    assert_rate(flat.p_value)
    paths = [tmp_path / f"{seed}-hr.h5" for seed in range(5)]
    for seed, path in enumerate(paths):
        (fit := kfa.fit_hr(rated(seed)[0], modulators="rt")).save(path)
    pd.testing.assert_frame_equal(kfa.read_hr(path).to_trial_dataframe(), fit.to_trial_dataframe())
    assert_allclose(slopes(kfa.fit_group(paths)).theta[:6:2], 1e-9, rtol=0.25)


@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_metadata_and_extras_agree_and_time_needs_neither():
    raw, times = rated()
    epochs = mne.Epochs(raw, tmin=-2, tmax=20, metadata=pd.DataFrame({"s": times / 1000}))
    table = kfa.fit_hr(epochs, modulators=["s"]).to_dataframe().query("Condition == 'task:s'")
    extras = slopes(kfa.fit_hr(epochs, modulators=["rt"]))
    assert_allclose(table.theta, 1000 * extras.theta, rtol=1e-6)
    raw, _ = varying(0, 0.5e-6, fading=0.6)
    found = slopes(kfa.fit_hr(raw, modulators=["time"]), "task:time").theta[:6:2].mean()
    assert found == pytest.approx(-0.6e-6 / np.ptp(raw.annotations.onset), rel=0.2)


def test_a_trial_without_a_value_counts_for_the_mean_alone():
    with pytest.warns(RuntimeWarning, match=r"4 of the \d+ trials of task have no rt"):
        fit = kfa.fit_hr(rated(missing=range(4))[0], modulators=["rt"])
    assert slopes(fit).theta[:6:2].mean() == pytest.approx(1e-9, rel=0.25)


@pytest.mark.parametrize(
    "extra, message",
    [({"other": 1}, "only other, time"), ({"rt": "slow"}, "has 'slow'"), ({"rt": 3}, "no slope")],
)
def test_unusable_modulators_are_refused(extra, message):
    raw = rated()[0]
    raw.annotations.extras = [extra] * len(raw.annotations)
    with pytest.raises(ValueError, match=message):
        kfa.fit_hr(raw, modulators=["rt"])


def modulated(gains, duration=0.0, **columns):
    """Return 30 trials of 1 µM times ``gains``, whose markers have these numbers."""
    raw = plant(
        background(seconds=600),
        10 + 19.3 * np.arange(30),
        size=1e-6,
        gains=gains,
        duration=duration,
    )
    raw.annotations.extras = pd.DataFrame(columns).to_dict("records")
    return raw


def slope_of(fit, name):
    return 1e6 * fit.contrast({f"task:{name}": 1}).theta[:6:2].mean()


@pytest.mark.parametrize("slope", [0, 0.3])
def test_a_reaction_time_that_is_also_the_duration_has_its_whole_slope(slope):
    times = np.random.default_rng(0).uniform(0.6, 2, 30)
    raw = modulated(1 + slope * (times - 1.3), times, rt=times)
    with pytest.warns(RuntimeWarning, match="task:rt follow the markers' durations"):
        fit = kfa.fit_hr(raw, modulators="rt", shape="own")
    assert slope_of(fit, "rt") == pytest.approx(slope, abs=0.08)


def test_a_slope_does_not_hide_durations_that_have_no_effect():
    rng = np.random.default_rng(1)
    durations = rng.uniform(1, 6, 30)
    raw = modulated(1.0, durations, load=durations + rng.normal(0, 1.5, 30))
    with pytest.warns(RuntimeWarning) as caught:
        kfa.fit_hr(raw, modulators="load")
    assert "so theta is distorted" in str(caught[0].message)
    with pytest.warns(RuntimeWarning, match="task:load go with the markers' durations"):
        kfa.fit_hr(background(seconds=600).set_annotations(raw.annotations), modulators="load")


def test_a_missing_value_gives_no_slope_to_another_modulator():
    x, other = np.random.default_rng(2).normal(size=(2, 30))
    raw = modulated(1 + 0.4 * x, x=np.where(np.arange(30) % 3, x, np.nan), y=x + 0.7 * other)
    with pytest.warns(RuntimeWarning, match="10 of the 30 trials of task have no x"):
        fit = kfa.fit_hr(raw, modulators=["x", "y"])
    assert_allclose([slope_of(fit, "x"), slope_of(fit, "y")], [0.4, 0], atol=0.06)


def test_a_modulator_in_another_unit_gets_a_note_in_a_group():
    x = np.random.default_rng(3).normal(size=30)
    fits = [kfa.fit_hr(modulated(1 + 0.2 * x, x=k * x), modulators="x") for k in (1, 2, 1000)]
    with pytest.warns(RuntimeWarning, match="errors of c are on another scale"):
        kfa.fit_group(fits, subjects=list("abc"))


@pytest.mark.filterwarnings("ignore:The response")
def test_one_response_for_unlike_durations_gets_a_warning():
    raw, onsets = background(seconds=600), 10 + 36.0 * np.arange(16)
    plant(raw, onsets[::2], name="brief", duration=2)
    plant(raw, onsets[1::2], lambda t: block(t, 20), "long", 20)
    for call in (kfa.regress_physiology, lambda raw: kfa.estimate_hr(raw, blind=True)):
        with pytest.warns(RuntimeWarning, match=r"both brief \(2 s\) and long \(20 s\)"):
            call(raw)
