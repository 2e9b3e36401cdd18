from copy import deepcopy

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scene import background, onsets_in, plant, region_weights
from statsmodels.stats.multitest import multipletests

import mne_kfa as kfa
from mne_kfa._results.contrasts import read_contrast

WORDS, DIGITS = ["Tap/Left", "Tap/Left hand", "2-back", "rest (eyes)"], ["1", "2", "3.0", "-1"]
LEFT = {"left": ["S1_D1", "S2_D1", "S3_D1"]}


@pytest.mark.parametrize(
    ("text", "names", "weights"),
    [
        ("Tap/Left - Tap/Left hand", WORDS, [1, -1, 0, 0]),
        ("(Tap/Left+2-back)/2-rest (eyes)", WORDS, [0.5, 0, 0.5, -1]),
        ("-2*2-back + 1e-1 * 'Tap/Left'", WORDS, [0.1, 0, -2, 0]),
        ("1 - 2", DIGITS, [1, -1, 0, 0]),
        ("1-2", DIGITS, [1, -1, 0, 0]),
        ("(1 + 2) / 2 - 3.0", DIGITS, [0.5, 0.5, -1, 0]),
        ("2 * `1` - -1", DIGITS, [2, 0, 0, -1]),
        ("a - b", ["a", "b", "a-b"], [1, -1, 0]),
        ("a-b", ["a", "b", "a-b"], [0, 0, 1]),
        ("exit() - 1/0", ["exit()", "1/0"], [1, -1]),
        ({"2": -1, "1": 0.5}, DIGITS, [0.5, -1, 0, 0]),
    ],
)
def test_reading(text, names, weights):
    assert_allclose(read_contrast(text, names)[1], weights)


@pytest.mark.parametrize(
    "text",
    ["", "a -", "a b", "ab", "a - c", "a + 5", "a * b", "a / b", "a / 0", "(a", "a - a", "5",
     "2 * 1", "print(a)", "(" * 999, {"c": 1}, {}, {"a": np.nan}],
)  # fmt: skip
def test_refused(text):
    with pytest.raises(ValueError, match=r"contrast|weight"):
        read_contrast(text, ["a", "b", "1", "2"])


def test_contrast_is_the_difference_in_the_same_columns(fit):
    table, contrast = fit.to_dataframe(), fit.contrast("right - left")
    theta = table.pivot(index="ch_name", columns="Condition", values="theta").loc[fit.ch_names]
    assert list(contrast.columns) == list(table.columns)
    assert_allclose(contrast["theta"], theta["right"] - theta["left"])
    assert contrast.set_index("ch_name").loc["S1_D1 hbo", "t"] > 2
    assert contrast.set_index("ch_name").loc["S6_D2 hbo", "t"] < -2
    pd.testing.assert_frame_equal(contrast, fit.contrast({"right": 1, "left": -1}))
    alone = table.query("Condition == 'left'").reset_index(drop=True).assign(p_any_shape=np.nan)
    pd.testing.assert_frame_equal(fit.contrast("left"), alone, atol=0)


def test_regions_are_plain_means_unless_precision_is_asked_for(fit):
    table = fit.to_dataframe().query("Condition == 'right' and Chroma == 'hbo' and Source <= 3")
    regions = fit.to_dataframe(regions=LEFT)
    row = regions.query("Condition == 'right' and Chroma == 'hbo'").squeeze()
    assert list(regions.columns) == list(table.columns)
    assert row["ch_name"] == "left"
    assert_allclose(row["theta"], table["theta"].mean())
    weights = region_weights(fit, "right", table["ch_name"])
    weighted = fit.contrast("right", regions=LEFT, region_weights="precision")
    assert_allclose(weighted["theta"][0], weights @ fit.contrast("right")["theta"])
    with pytest.raises(ValueError, match="region_weights must be one of 'equal', 'precision'"):
        fit.to_dataframe(regions=LEFT, region_weights="noise")
    numbered = fit.to_dataframe(regions={"left": [[1, 1], [2, 1], [3, 1], "S1_D1 hbo"]})
    pd.testing.assert_frame_equal(regions, numbered)


def test_variation_between_trials_does_not_give_a_region_to_its_silent_channels():
    """Three of six equally noisy pairs respond, so the region has half of their amplitude."""
    ratios = []
    for seed in range(6):
        raw = background(seed)
        onsets = onsets_in(raw, seed)
        gains = np.random.default_rng(seed).normal(1, 0.4, onsets.size)
        fit = kfa.fit_hr(plant(raw, onsets, size=3e-6, gains=gains / gains.mean()))
        ratios.append(fit.to_dataframe(regions={"all": fit.ch_names})["theta"][0] / 1.5e-6)
    assert np.mean(ratios) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("shared", [0.0, 0.8])
def test_region_errors_follow_the_correlation(recording, shared):
    rng, raw = np.random.default_rng(0), recording.copy().pick("hbo")
    noise = rng.normal(size=(len(raw.ch_names) + 1, raw.n_times))
    data = 1e-7 * (np.sqrt(shared) * noise[0] + np.sqrt(1 - shared) * noise[1:])
    raw = mne.io.RawArray(data, raw.info).set_annotations(raw.annotations)
    fit = kfa.fit_hr(raw, short=[])
    region = fit.contrast("left - right", regions={"all": fit.ch_names})
    ratio = region["se"].item() / fit.contrast("left - right")["se"].mean()
    assert ratio == pytest.approx(np.sqrt(shared + (1 - shared) / len(data)), rel=0.2)


def test_regions_skip_dead_and_bad_channels(damaged_fit):
    table = damaged_fit.contrast("right", regions=LEFT | {"bad": "S2_D1"})
    only = damaged_fit.contrast("right").set_index("ch_name").loc["S3_D1 hbo"]
    assert_allclose(table.loc[0, ["theta", "se"]].astype(float), [only["theta"], only["se"]])
    assert table.query("ch_name == 'bad'")["theta"].isna().all()


@pytest.mark.parametrize(
    ("regions", "error", "cause"),
    [
        ({"a": ["S11_D3"]}, ValueError, "S11_D3"),
        ({"a": []}, ValueError, "empty"),
        ({"a": [0, 1]}, TypeError, "Indices"),
        (["S1_D1"], TypeError, "dict"),
    ],
)
def test_bad_regions(fit, regions, error, cause):
    with pytest.raises(error, match=cause):
        fit.to_dataframe(regions=regions)


def test_fdr_matches_statsmodels_without_dead_and_bad_channels(damaged_fit):
    for table in (damaged_fit.to_dataframe(fdr=True), damaged_fit.contrast("left", fdr=True)):
        counts = ~table["ch_name"].isin(["S1_D1 hbo", "S2_D1 hbo", "S2_D1 hbr"])
        expected = multipletests(table["p_value"][counts], method="fdr_bh")[1]
        assert_allclose(table["p_fdr"][counts], expected)
        assert table["p_fdr"][~counts].isna().all()
        assert table["p_value"][table["bad"]].notna().all()


def test_channels_can_be_marked_bad_after_the_fit(fit):
    marked = deepcopy(fit)
    marked.info["bads"] = ["S1_D1 hbo", "S2_D1 hbr"]
    assert marked.to_dataframe(fdr=True)["p_fdr"].isna().sum() == 4 * len(fit.conditions)
    rest = fit.to_dataframe(regions={"left": "S3_D1"})
    pd.testing.assert_frame_equal(marked.to_dataframe(regions=LEFT), rest, atol=0)
    marked.info["bads"] = marked.ch_names
    assert marked.to_dataframe(fdr=True)["p_fdr"].isna().all()


def test_what_a_fit_returns_is_not_a_view_of_it(fit):
    own = deepcopy(fit)
    table, evoked, epochs = own.to_dataframe(), own.to_evokeds()["left"], own.to_epochs()
    table.loc[:, ["theta", "p_any_shape", "scalp_theta"]] = 0.0
    evoked.data[:] = own.times[:] = 0
    evoked.info["bads"] = epochs.info["bads"] = own.ch_names
    for each in (own.conditions, own.notes, own.options, own.ch_names):
        each.clear()
    pd.testing.assert_frame_equal(own.to_dataframe(), fit.to_dataframe(), check_exact=True)
    assert own.options == fit.options


def test_waveforms_of_chosen_conditions_and_contrasts(fit):
    means, sds = fit.to_evokeds(), fit.to_evokeds(kind="sd")
    chosen = fit.to_evokeds(conditions=["right", {"left": 1, "right": -1}])
    assert list(chosen) == ["right", "left - right"]
    assert_allclose(chosen["right"].data, means["right"].data)
    assert_allclose(chosen["left - right"].data, means["left"].data - means["right"].data)
    assert chosen["left - right"].nave == means["left"].nave + means["right"].nave
    assert list(fit.to_evokeds(conditions={"left": 1, "right": -1})) == ["left - right"]
    (doubled,) = fit.to_evokeds(conditions="-2 * left", kind="sd").values()
    assert_allclose(doubled.data, 2 * sds["left"].data)
    for options, cause in [
        ({"conditions": "left - right", "kind": "sd"}, "no standard deviation"),
        ({"conditions": "rest"}, "'rest'.*'control', 'left', 'right'"),
        ({"conditions": []}, "empty"),
    ]:
        with pytest.raises(ValueError, match=cause):
            fit.to_evokeds(**options)


def test_a_contrast_is_drawn_without_a_band_and_says_so(fit):
    figure = fit.plot(picks="S1_D1 hbo", conditions=["left - right", "left"], show=False)
    difference, left = (band.get_paths()[0].vertices for band in figure.axes[0].collections)
    assert np.ptp(difference[difference[:, 0] == 5, 1]) == 0
    sd = fit.to_evokeds(kind="sd")["left"].get_data("S1_D1 hbo")[0, fit.times == 5]
    assert_allclose(np.ptp(left[left[:, 0] == 5, 1]), 2 * 1.96e6 * sd)
    labels = [text.get_text() for text in figure.legends[0].texts]
    assert labels[-2:] == ["left - right (no band)", "left"]


def test_plot_draws_the_means(fit):
    figure = fit.plot(picks="S1_D1 hbo", conditions="right", show=False)
    expected = 1e6 * fit.to_evokeds()["right"].get_data("S1_D1 hbo")[0]
    assert_allclose(figure.axes[0].lines[-1].get_ydata(), expected)


def test_a_missing_tag_is_not_a_division():
    names = ["tap", "tap/1", "tap/2"]
    with pytest.raises(ValueError, match="'tap/3' is not a condition"):
        read_contrast("tap/1 - tap/3", names)
    assert read_contrast("tap / 4 - tap/1/2", names)[1].tolist() == [0.25, -0.5, 0]
