import pickle
import warnings
from itertools import pairwise

import mne
import numpy as np
import pytest
from mne.preprocessing import nirs
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import welch

import mne_kfa as kfa
from mne_kfa._kalman.filter import kalman_filter
from mne_kfa._physiology.oscillators import IN_PHASE, fit_oscillators, usable_bands
from mne_kfa._realtime.scalp import Tracker

SFREQ = 4.0
LONG, SHORT, SETTLED = slice(0, 20), slice(20, 24), slice(480, None)


@pytest.fixture(scope="module")
def rest():
    """Six minutes of physiology and a little noise, long channels first."""
    raw, truth = kfa.simulate_recording(n_trials=22, sfreq=SFREQ, noise=0.1, seed=0)
    raw[:, :] = raw.get_data() - truth.signal.get_data()
    order = np.argsort(nirs.short_channels(raw.info, 0.015), kind="stable")
    return raw.pick(order).set_annotations(None)


def run(info, data, markers=(), **options):
    regressor = kfa.OnlineRegressor(info, **options)
    for marker in markers:
        name = marker["description"]
        regressor.mark(marker["onset"], duration=marker["duration"], condition=name)
    return regressor.process(data), regressor.to_dataframe()


def band_power(data, sfreq=SFREQ):
    freqs, power = welch(data, sfreq, nperseg=int(60 * sfreq))
    return power[:, (freqs >= 0.05) & (freqs <= 0.15)].sum(axis=1)


def share_kept(difference, truth):
    truth = truth - truth.mean(axis=1, keepdims=True)
    return np.sum(difference * truth) / np.sum(truth**2)


def test_removes_physiology_and_keeps_a_response(rest):
    data = rest.get_data()
    clean = run(rest.info, data)[0]
    assert_array_equal(data, rest.get_data())
    assert_array_equal(clean[SHORT], data[SHORT])
    assert np.median(band_power(clean[0:20:2, SETTLED]) / band_power(data[0:20:2, SETTLED])) < 0.2
    planted, truth = kfa.add_responses(rest, duration=5, seed=0)
    difference = run(rest.info, planted.get_data())[0] - clean
    assert share_kept(difference[LONG, SETTLED], truth.signal.get_data()[LONG, SETTLED]) > 0.9


def test_on_a_real_recording(tapping):
    raw, sfreq = tapping.copy().set_annotations(None), tapping.info["sfreq"]
    short = nirs.short_channels(raw.info, 0.015)
    hbo = np.flatnonzero(~short & (np.array(raw.get_channel_types()) == "hbo"))[::3]
    raw.pick(np.r_[hbo, np.flatnonzero(short)])
    part = np.s_[: hbo.size, int(120 * sfreq) :]
    clean = run(raw.info, raw.get_data())[0][part]
    assert np.median(band_power(clean, sfreq) / band_power(raw.get_data()[part], sfreq)) < 0.15
    kept = []
    for seed in range(5):
        planted, truth = kfa.add_responses(raw, duration=5, seed=seed)
        difference = run(raw.info, planted.get_data())[0][part] - clean
        kept.append(share_kept(difference, truth.signal.get_data()[part]))
    assert np.mean(kept) > 0.9


def test_tracker_is_the_extended_kalman_filter(rest):
    signal = rest.get_data()[20, :240]
    fitted = fit_oscillators(signal[:120], SFREQ, usable_bands(SFREQ))
    states = kalman_filter(signal, fitted.model(), fitted.start(signal[0])).filtered.mean
    tracked = Tracker(SFREQ, np.inf).advance(signal)
    assert_allclose(tracked[0::2, 120:], states[120:, IN_PHASE].T, atol=1e-15)


def test_causal_whatever_the_chunks(rest):
    planted = kfa.add_responses(rest, seed=0)[0]
    data = planted.get_data()
    data[3, 200:205], data[20, 300:308], data[22, 400], data[:, 500] = np.nan, np.inf, 1e-3, np.nan
    whole, table = run(rest.info, data, planted.annotations)
    assert_array_equal(np.isfinite(whole), np.isfinite(data))

    regressor, pieces = kfa.OnlineRegressor(rest.info), []
    waiting = list(planted.annotations.onset)
    for start, stop in pairwise([0, *range(131), *range(130, rest.n_times + 7, 7)]):
        while waiting and waiting[0] < regressor.time:
            regressor.mark(waiting.pop(0))
        pieces.append(regressor.process(data[:, start:stop]))
    assert_allclose(np.hstack(pieces), whole, rtol=0, atol=1e-16)
    assert_allclose(regressor.to_dataframe()[["theta", "se"]], table[["theta", "se"]], rtol=1e-9)


def test_units_offset_order_and_other_channels_change_nothing(rest):
    data = rest.get_data()
    expected = run(rest.info, data)[0]
    assert_allclose(run(rest.info, 1e6 * data + 7)[0], 1e6 * expected + 7, atol=1e-7)
    pulse = mne.io.RawArray(np.sin([rest.times]), mne.create_info(["pulse"], SFREQ, "misc"))
    order = np.random.default_rng(0).permutation(25)
    mixed = rest.copy().add_channels([pulse], force_update_info=True).pick(order)
    expected = np.vstack([expected, pulse.get_data()])[order]
    assert_allclose(run(mixed.info, mixed.get_data())[0], expected, rtol=0, atol=1e-16)


def test_a_marker_without_a_duration_takes_the_regressors(rest):
    planted = kfa.add_responses(rest, duration=8, seed=0)[0]
    planted.info["bads"] = [planted.ch_names[0]]
    regressor = kfa.OnlineRegressor(planted.info, duration=8)
    for onset in planted.annotations.onset:
        regressor.mark(onset)
    expected = run(planted.info, planted.get_data(), planted.annotations)[0]
    assert_array_equal(regressor.process(planted.get_data()), expected)
    assert regressor.to_dataframe().query("bad").ch_name.tolist() == planted.ch_names[:2]


def test_a_bad_pair_is_never_used(rest):
    raw, data = rest.copy(), rest.get_data()
    raw.info["bads"] = [raw.ch_names[23]]
    expected = run(raw.info, data)[0]
    data[22:] = np.random.default_rng(0).normal(size=data[22:].shape)
    assert_array_equal(run(raw.info, data)[0][LONG], expected[LONG])


@pytest.mark.parametrize("value", [np.nan, 0.0, 1e-3])
@pytest.mark.parametrize("stop", [700, None])
def test_survives_channels_that_die(rest, value, stop):
    data = rest.get_data()
    data[[2, 22, 23], 500:stop] = value
    with pytest.warns(RuntimeWarning, match=rest.ch_names[22]) as caught:
        clean = run(rest.info, data)[0]
    assert len(caught) == 1
    assert_array_equal(clean[2, 520:stop], data[2, 520:stop])
    assert_array_equal(np.isfinite(clean), np.isfinite(data))
    # As good as if the pair had never been there; and better, if it came back.
    without = run(mne.pick_info(rest.info, range(22)), rest.get_data()[:22])[0]
    ratios = band_power(clean[4:20, 900:]) / band_power(without[4:20, 900:])
    assert np.median(ratios) < (1.1 if stop is None else 0.7)
    assert np.ptp(clean[4:20]) < 1.5 * np.ptp(data[4:20])


@pytest.mark.parametrize("rows", [SHORT, LONG, slice(None)])
@pytest.mark.parametrize("stop", [604, None])
def test_motion_leaves_no_trace(rest, rows, stop):
    data, artefact = rest.get_data(), np.zeros((24, rest.n_times))
    artefact[rows, 600:stop] = 2e-4
    expected = run(rest.info, data)[0]
    change = (run(rest.info, data + artefact)[0] - artefact - expected)[LONG]
    assert np.abs(change).max() < 2 * np.abs(data[LONG]).max()
    assert np.std(change[:, 720:], axis=1).max() < 0.1 * data[LONG].std(axis=1).max()


def test_a_short_channel_that_starts_late_is_taken_up(rest):
    data = rest.get_data()
    data[SHORT, :200] = 0.0
    with pytest.warns(RuntimeWarning, match="Flat or NaN"):
        clean = run(rest.info, data)[0]
    assert np.median(band_power(clean[0:20:2, 800:]) / band_power(data[0:20:2, 800:])) < 0.25


def test_amplitudes_survive_a_scalp_that_follows_the_task(rest):
    sizes = {"low": 4e-7, "high": 8e-7}
    planted, truth = kfa.add_responses(
        rest,
        amplitude=sizes,
        duration=5,
        shape=lambda t: np.maximum(t - 2, 0) ** 2 * np.exp(-t / 1.5),
        seed=0,
    )
    # More of the scalp's own slow signal, so that it reaches each channel by its true coupling.
    data = planted.get_data()
    coupling = np.polyfit(np.diff(data[20]), np.diff(rest.get_data()).T, 1)[0]
    data += np.outer(coupling, truth.signal.get_data()[0])
    table = run(rest.info, data, planted.annotations, conditions=list(sizes))[1]
    for name, size in sizes.items():
        rows = table[(table.Condition == name) & table.ch_name.isin(rest.ch_names[:10])]
        assert_allclose(rows.groupby("Chroma").theta.median(), [size, -size / 3], rtol=0.2)


def test_standard_errors_are_honest(rest):
    assert run(rest.info, rest.get_data())[1][["theta", "se", "t"]].isna().all(axis=None)
    scores = []
    for seed in range(8):
        markers = kfa.add_responses(rest, duration=3, seed=seed)[0].annotations
        scores.append(run(rest.info, rest.get_data(), markers)[1].t)
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.3


def test_memory_is_constant(rest):
    raw = rest.copy().pick([0, 1, 20, 21])
    regressor, sizes = kfa.OnlineRegressor(raw.info), []
    for _ in range(6):
        for onset in range(0, 300, 10):
            regressor.mark(regressor.time + onset)
        regressor.process(raw.get_data())
        sizes.append(len(pickle.dumps(regressor)))
    assert max(sizes) - min(sizes) < 64


def test_refuses_bad_input(rest):
    with pytest.raises(TypeError, match="info must be"):
        kfa.OnlineRegressor(rest)
    with pytest.raises(ValueError, match="No short channels"):
        kfa.OnlineRegressor(rest.copy().pick(range(20)).info)
    with pytest.raises(ValueError, match="only offline"):
        kfa.OnlineRegressor(rest.info, short="common")
    with pytest.raises(ValueError, match="conditions is empty"):
        kfa.OnlineRegressor(rest.info, conditions=[])
    regressor = kfa.OnlineRegressor(rest.info, conditions=["a", "b"])
    with pytest.raises(ValueError, match="24 channels"):
        regressor.process(rest.get_data().T)
    with pytest.raises(TypeError, match="real numbers"):
        regressor.process(np.zeros((24, 1), complex))
    with pytest.raises(ValueError, match="which of a, b"):
        regressor.mark()
    with pytest.raises(ValueError, match="condition must be one of"):
        regressor.mark(condition="c")
    with pytest.raises(ValueError, match="onset"):
        regressor.mark(np.nan, condition="a")
    assert regressor.time == 0


@pytest.mark.parametrize("kind", ["OnlineRegressor", "OnlineFilter"])
def test_a_marker_that_comes_too_late_warns(rest, kind):
    processor = getattr(kfa, kind)(rest.info)
    processor.process(rest.get_data(tmax=20))
    with warnings.catch_warnings(action="error"):
        processor.mark(processor.time - 2)
    with pytest.warns(RuntimeWarning, match="Mark each trial as it begins"):
        processor.mark(processor.time - 6)
