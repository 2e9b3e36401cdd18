"""Regions, chromophores, conditions and trials that differ, as they do in real studies."""

import re
import warnings
from functools import partial

import mne
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import compute_regressor
from numpy.testing import assert_allclose
from scene import (
    add,
    assert_rate,
    background,
    block,
    bump,
    curves,
    onsets_in,
    plant,
    response_error,
    task,
)
from scipy.signal import lfilter

import mne_kfa as kfa

# Responses have many latencies here. The note on that has a test of its own.
pytestmark = pytest.mark.filterwarnings(
    "error:(?!.*th(an|at) theta assumes):RuntimeWarning", "ignore:.*th(an|at) theta assumes"
)


def two_sets(raw, seed, interval=(12, 20)):
    onsets = np.random.default_rng(seed).permutation(onsets_in(raw, seed, interval))
    return np.sort(onsets[::2]), np.sort(onsets[1::2])


def signal(raw, onsets, shape=bump):
    return sum(shape(raw.times - onset) for onset in onsets)


def p_values(tables):
    return pd.concat(tables).p_value


def test_equal_responses_do_not_differ_because_other_pairs_respond_later():
    fits = []
    for seed in range(20):
        raw = background(seed, n_long=10)
        a, b = two_sets(raw, seed)
        plant(plant(raw, a, name="A", size=0.3e-6), b, name="B", size=0.3e-6)
        add(raw, slice(8, 20, 2), 0.4e-6 * signal(raw, b, partial(bump, peak=8)))
        fits.append(kfa.fit_hr(raw))
    assert_rate(p_values(fit.contrast("A - B")[:6] for fit in fits))
    assert kfa.fit_group(fits).contrast("A - B").p_value[:6].min() > 0.01


def test_variation_between_trials_counts_as_error():
    """With little noise, a contrast is the t test of the trials' true amplitudes."""
    ratios = []
    for seed in range(12):
        raw, rng, gains = background(seed, n_long=4), np.random.default_rng(seed), []
        for name, onsets in zip("AB", two_sets(raw, seed), strict=True):
            gains.append(rng.normal(1, 0.4, onsets.size))
            plant(raw, onsets, name=name, size=1e-6, gains=gains[-1])
        fit = kfa.fit_hr(raw)
        true = 1e-6 * np.sqrt(sum(np.var(each, ddof=1) / each.size for each in gains))
        region = fit.contrast("A - B", regions={"x": ["S1_D1", "S2_D2", "S3_D3"]})
        ratios.append([fit.contrast("A - B").se[0] / true, region.se[0] / true])
    assert_allclose(np.mean(ratios, axis=0), 1, atol=0.15)


@pytest.mark.parametrize("delay", [3, 5])
def test_with_its_own_shape_a_late_region_keeps_its_amplitude(delay):
    tables = []
    for seed in range(4):
        raw = background(seed, n_long=12)
        onsets = onsets_in(raw, seed)
        add(raw, slice(18, 24, 2), 0.2e-6 * signal(raw, onsets, partial(bump, peak=5 + delay)))
        fit = kfa.fit_hr(plant(raw, onsets, size=0.2e-6, pairs=range(1, 9)), shape="own")
        tables.append(fit.to_dataframe()[18:24:2])
    table = pd.concat(tables)
    assert table.theta.mean() == pytest.approx(0.2e-6, rel=0.15)
    assert table.peak_latency.mean() == pytest.approx(5 + delay, abs=0.6)


@pytest.mark.parametrize("lag", [-1, 0, 2])
def test_the_lag_of_hbr_is_learnt(lag):
    found = []
    for seed in range(4):
        raw = background(seed, n_long=8)
        onsets = onsets_in(raw, seed)
        add(raw, slice(0, 10, 2), 0.2e-6 * signal(raw, onsets))
        add(raw, slice(1, 10, 2), -0.05e-6 * signal(raw, onsets, partial(bump, peak=5 + lag)))
        latency = kfa.fit_hr(plant(raw, onsets, size=0)).to_dataframe().peak_latency.to_numpy()
        found.append(np.mean(latency[1:10:2] - latency[0:10:2]))
    assert np.mean(found) == pytest.approx(lag, abs=0.3)


def test_the_latency_has_a_standard_error():
    errors = []
    for seed in range(25):
        raw, peak = background(seed), np.random.default_rng(seed).uniform(4, 7)
        plant(raw, onsets_in(raw, seed), partial(bump, peak=peak), size=0.2e-6)
        table = kfa.fit_hr(raw).to_dataframe()
        errors += list((table.peak_latency[:6] - peak) / table.peak_latency_se[:6])
        assert table.peak_latency_se[:6].max() < table.peak_latency_se[6:].median()
    assert 0.4 < np.sqrt(np.mean(np.square(errors))) < 1  # like the bands, it allows for any shape


def test_the_latency_claims_no_more_than_the_samples_and_the_window_allow():
    raw = background()
    plant(raw, onsets_in(raw), partial(bump, peak=7.1), size=10e-6)
    whole, cut = (kfa.fit_hr(raw, tmax=tmax).to_dataframe()[:6] for tmax in (20, 5))
    for table in (whole, cut):
        assert (np.abs(table.peak_latency - 7.1) < 2 * table.peak_latency_se).all()
    assert whole.peak_latency_se.max() < 0.2


def test_a_fixed_period_leaves_amplitudes_and_p_values_right():
    amplitudes, findings = [], []
    for seed in range(40):
        raw = background(seed, n_long=12)
        period = 8 + seed % 5
        fit = kfa.fit_hr(plant(raw, onsets_in(raw, seed, (period, period)), size=0))
        findings += list(fit.to_dataframe().p_value)
    for seed in range(8):
        raw = background(seed)
        fit = kfa.fit_hr(plant(raw, onsets_in(raw, seed, (8, 8))))
        amplitudes += list(fit.to_dataframe().theta[1:6:2])
    for level in (0.05, 0.005):
        assert_rate(findings, level, conservative=True)
    assert np.mean(amplitudes) == pytest.approx(-0.5e-6 / 3, rel=0.15)


def test_the_band_holds_a_lone_responses_peak():
    held = []
    for seed in range(60):
        raw, size = background(seed, n_long=12), (0.04 + 0.002 * seed) * 1e-6
        fit = kfa.fit_hr(plant(raw, onsets_in(raw, seed), size=size, pairs=[1]))
        mean, sd = (fit.to_evokeds(kind=kind)["task"].data[:2, 20] for kind in ("mean", "sd"))
        held += list(np.abs(mean - [size, -size / 3]) < 1.96 * sd)
    assert np.mean(held) >= 0.9


def test_a_silent_condition_just_after_another_stays_silent_in_a_group():
    fits = []
    for seed in range(16):
        raw = background(seed)
        onsets = onsets_in(raw, seed, (22, 30))
        plant(raw, onsets, partial(bump, peak=4.5 + seed / 8), name="A")
        with pytest.warns(RuntimeWarning, match="B come at a fixed time"):
            fits.append(kfa.fit_hr(plant(raw, onsets + 3, name="B", size=0)))
    mean, sd = (kfa.fit_group(fits).to_evokeds(kind=k)["B"].data[:6, 1:] for k in ("mean", "sd"))
    assert np.mean(np.abs(mean) > 1.96 * sd) < 0.12


def test_a_scalp_response_that_couples_differently_is_noted_and_counted_as_error():
    tables, noted = [], []
    for seed in range(12):
        raw = background(seed, n_long=10, n_short=8)
        onsets, data = onsets_in(raw, seed), raw.get_data()
        couplings = data @ data[20] / (data[20] @ data[20])
        couplings *= np.random.default_rng(seed).normal(1, 0.3, couplings.size)
        add(raw, slice(None), 0.5e-6 * np.outer(couplings, signal(raw, onsets)))
        raw.annotations.append(onsets, 0 * onsets, ["task"] * onsets.size)
        fit = kfa.fit_hr(raw)
        tables.append(fit.to_dataframe())
        noted.append(any("follow the task in: task" in note for note in fit.notes))
    assert all(noted)
    assert_rate(p_values(tables))


def test_a_channel_that_theta_does_not_describe_is_flagged():
    raw = background(n_long=8)
    onsets = onsets_in(raw)
    add(raw, [10], 0.3e-6 * signal(raw, onsets, lambda t: bump(t, 4, 10) + bump(t, 14, 60)))
    fit = kfa.fit_hr(plant(raw, onsets))
    assert np.flatnonzero(fit.to_dataframe().shape_mismatch).tolist() == [10]
    assert not fit.to_dataframe(window=(2, 16)).shape_mismatch.any()


def test_a_low_pass_filter_that_info_lacks_leaves_p_values_honest():
    tables = []
    for seed in range(6):
        raw = background(seed, n_long=20)
        data = raw.copy().filter(None, 0.15, h_trans_bandwidth=0.1).get_data()
        raw[:] = data + 1e-10 * np.random.default_rng(seed).standard_normal(data.shape)
        with pytest.warns(RuntimeWarning, match="low-passed outside MNE"):
            fit = kfa.fit_hr(plant(raw, onsets_in(raw, seed), size=0))
        tables.append(fit.to_dataframe())
    assert_rate(p_values(tables), conservative=True)


@pytest.mark.parametrize("name", ["spm", "glover"])
@pytest.mark.parametrize("durations", [[0.0], [6.0], [2.0, 5.0, 9.0]])
def test_a_canonical_shape_gives_the_peak_of_nilearns_regressor(name, durations):
    raw = background(noise=0.005e-6, scalp=0)
    onsets = onsets_in(raw)
    lengths = np.resize(durations, onsets.size)

    def regressor(*events):
        return compute_regressor(np.array(events), name, raw.times)[0][:, 0]

    peak = regressor([10.0], [np.median(lengths)], [1.0]).max()
    add(raw, [0], 1e-6 * regressor(onsets, lengths, np.ones(onsets.size)) / peak)
    raw.annotations.append(onsets, lengths, ["task"] * onsets.size)
    fit = kfa.fit_hr(raw, shape=name)
    assert fit.to_dataframe().theta[0] == pytest.approx(1e-6, rel=0.02)
    assert fit.options["shape"] == name


def test_a_curve_fixes_the_shape_in_every_channel():
    raw, late = background(noise=0.02e-6), partial(bump, peak=9)
    onsets = onsets_in(raw)
    add(raw, [8], 0.5e-6 * signal(raw, onsets))
    plant(raw, onsets, late)
    with pytest.warns(RuntimeWarning, match="measure theta in different ways"):
        fits = [kfa.fit_hr(raw, shape=each) for each in (late, 3 * late(np.arange(120) / 4), "own")]
        kfa.fit_group(fits[::2])
    given, sampled, own = (fit.to_dataframe().theta for fit in fits)
    assert_allclose([given[:6:2], sampled[:6:2]], 0.5e-6, rtol=0.04)
    assert abs(given[8]) < 0.25e-6 and own[8] == pytest.approx(0.5e-6, rel=0.1)


@pytest.mark.parametrize("peak, word", [(3.3, "earlier"), (9, "later")])
def test_one_note_says_how_late_the_responses_are_and_its_remedy_works(peak, word):
    raw = background()
    plant(raw, onsets_in(raw), partial(bump, peak=peak))
    with pytest.warns(RuntimeWarning, match=f"s {word} than theta assumes"):
        fit = kfa.fit_hr(raw)
    (note,) = fit.notes
    delay, share, advice = map(float, re.findall(r"\d[\d.]*", note))
    assert delay == pytest.approx(abs(peak - 5.3), abs=0.5)
    assert fit.to_dataframe().theta[:6:2].mean() / 0.5e-6 == pytest.approx(share / 100, abs=0.15)
    again = kfa.fit_hr(raw, shape=advice)
    assert_allclose(again.to_dataframe().theta[:6:2], 0.5e-6, rtol=0.15)
    assert not again.notes and again.options["shape"] == advice


def test_own_shapes_have_honest_p_values():
    raws = (background(seed, n_long=25) for seed in range(12))
    fits = (kfa.fit_hr(plant(raw, onsets_in(raw), size=0), shape="own") for raw in raws)
    assert_rate(p_values(fit.to_dataframe() for fit in fits), conservative=True)


def test_the_band_holds_a_weak_late_response():
    held, late = [], partial(bump, peak=12, order=18)
    for seed in range(20):
        raw = background(seed)
        with warnings.catch_warnings(action="ignore"):
            fit = kfa.fit_hr(plant(raw, onsets_in(raw, seed), late, size=0.08e-6))
        mean, sd = (fit.to_evokeds(kind=kind)["task"].data[:6:2, 48] for kind in ("mean", "sd"))
        held += list(np.abs(mean - 0.08e-6) < 1.96 * sd)
    assert np.mean(held) >= 0.9


def test_a_window_in_a_regular_design_is_as_good_as_a_block_average():
    errors = []
    for seed in range(5):
        raw = background(seed, 600, n_long=10, scalp=0, n_short=0)
        add(raw, slice(None), 1e-8 * np.random.default_rng(seed).normal(size=(20, 2400)).cumsum(1))
        plant(raw, onsets_in(raw, seed, (18.5, 19.5)), duration=4, size=0)
        average = mne.Epochs(raw, tmin=-2, tmax=10).average().get_data(tmin=4).mean(axis=1)
        errors.append([kfa.fit_hr(raw, short=[]).to_dataframe(window=(4, 10)).theta, average])
    ours, theirs = np.std(errors, axis=(0, 2))
    assert ours < 1.2 * theirs


@pytest.mark.parametrize(
    "shape, message",
    [
        ("canonical", "spm"),
        (40, "at most 15"),
        ([[0, 1, 0]] * 2, "one curve"),
        (lambda t: 1.0, "a value for each"),
        ([0, np.nan, 0], "NaN"),
        ([0, -1, 0], "peak upward"),
        (np.ones(10_000), "Sample it at that rate"),
    ],
)
def test_unusable_shapes_are_refused(shape, message):
    with pytest.raises(ValueError, match=message):
        kfa.fit_hr(task(), shape=shape)


def test_a_window_is_the_mean_of_any_shape():
    raw, odd = background(noise=0.03e-6), lambda t: bump(t, 4, 10) - bump(t, 11, 30)
    with pytest.warns(RuntimeWarning, match="responses to task"):
        table = kfa.fit_hr(plant(raw, onsets_in(raw), odd)).to_dataframe(window=(8, 13))
    assert_allclose(table.theta[:6:2], 0.5e-6 * odd(np.linspace(8, 13)).mean(), rtol=0.1)


def test_the_signals_add_up_to_the_data():
    raw = task(noise=0.01e-6)
    raw.annotations.append(100, 20, "BAD_gap")
    with pytest.warns(RuntimeWarning, match="only 15 of 16 in task"):
        fit = kfa.fit_hr(raw)
    kinds = ("data", "responses", "physiology", "fitted", "residuals")
    data, responses, physiology, fitted, residuals = (fit.get_signals(kind=k) for k in kinds)
    design = fit.get_design()
    assert list(data.columns) == fit.ch_names and data.index.equals(design.index)
    assert design.columns[0] == "task [0]" and design.columns[-1].startswith("physiology")
    assert_allclose(responses + physiology, fitted, atol=1e-18)
    assert_allclose((fitted + residuals), data, atol=1e-18)
    assert residuals.loc[105:115].isna().all(axis=None) and residuals.loc[:95].notna().all(
        axis=None
    )
    true = 0.5e-6 * sum(bump(data.index - onset) for onset in onsets_in(raw))
    assert np.std(responses.iloc[:, 0] - true) < 0.15 * true.std()
    assert residuals.loc[:95].std().max() < 0.05 * data.loc[:95].std().max()


def test_a_coupling_that_drifts_is_followed():
    errors = []
    for seed in range(5):
        raw = task(seed)
        steady = kfa.fit_hr(raw)
        turn = np.cos(2 * np.pi * raw.times / raw.times[-1] + np.arange(12)[:, None])
        drift = np.diff(raw.get_data()[12:14], prepend=raw.get_data()[12:14, :1])[[0, 1] * 6] * turn
        add(raw, slice(0, 12), 0.7 * lfilter([1], [1, -1], drift))
        drifting = kfa.fit_hr(raw)
        errors.append([response_error(steady), response_error(drifting)])
    steady, drifting = np.mean(errors, axis=0)
    assert drifting < 1.5 * steady


def test_conditions_with_other_durations_keep_their_own_curves():
    raw, long = background(seconds=900), partial(block, duration=12)
    a, b = two_sets(raw, 0, (28, 36))
    fit = kfa.fit_hr(plant(plant(raw, a, name="A"), b, long, name="B", duration=12, pairs=(3, 4)))
    assert response_error(fit, condition="A") < 0.15
    assert response_error(fit, long, "B", pairs=(3, 4)) < 0.15
    assert np.abs(curves(fit, "B")["S1_D1 hbo"]).max() < 0.05e-6
