from itertools import pairwise

import mne
import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats
from scipy.integrate import quad_vec
from scipy.linalg import expm

import mne_kfa as kfa

METHODS = ["augmented", "nominal", "macd", "butterworth"]
ONSETS = 20.3 + 31.7 * np.arange(8)


def boynton(times, duration=5.0, onsets=ONSETS):
    lags, step = times[:, None] - onsets - 2, stats.gamma(3, scale=1.5).cdf
    return np.sum(step(lags) - step(lags - duration), axis=1)


def as_raw(data, sfreq, onsets=ONSETS):
    names = [f"S{k // 2 + 1}_D1 {'hbr' if k % 2 else 'hbo'}" for k in range(len(data))]
    raw = mne.io.RawArray(data, mne.create_info(names, sfreq, [name[-3:] for name in names]))
    return raw.set_annotations(mne.Annotations(onsets, 5.0, "task"))


def recording(sfreq=4.0, gain=1e-6, noise=3e-7):
    truth = gain * np.outer([1, -0.3, 1, -0.3], boynton(np.arange(300 * sfreq) / sfreq))
    return as_raw(truth + np.random.default_rng(0).normal(0, noise, truth.shape), sfreq), truth


def filtered(raw, **options):
    return kfa.filter_hr(raw, **options).get_data()


@pytest.mark.parametrize(
    ("method", "ratio", "sfreq"), [("augmented", 0.5, 2), ("nominal", 3.98, 0.5)]
)
def test_matches_filterpy_with_the_stimulus_as_an_input(method, ratio, sfreq):
    """The oracle drives the lags with the gain, where the filter adds a closed-form response."""
    onsets, n = np.array([20.0, 60.0, 100.0]), 6 if method == "augmented" else 5
    data = 1e6 * recording(sfreq)[0].get_data()[:2]
    data[1, 40:50] = np.nan
    lags = np.diag([0, 0, -1, -1, -1, 0]) / 1.5 + np.diag([0, 0, 1, 1, 1], 1) / 1.5
    drift, source = lags[:n, :n], np.eye(6)[5] if n == 6 else lags[:5, 5]
    driven = drift.copy()
    driven[4, 1] = 1 / 1.5
    noise = quad_vec(lambda t: np.outer(*[expm(drift * t) @ source] * 2), 0, 1 / sfreq)[0]
    steps = expm(drift / sfreq), expm(driven / sfreq)
    expected = np.empty_like(data)
    for row, out in zip(data, expected, strict=True):
        oracle = KalmanFilter(n, 1)
        oracle.H[0, [0, 2]], oracle.R[:], oracle.Q = 1, sfreq, ratio * noise
        oracle.P = np.diag([1e4, 1e4, 0, 0, 0, 0][:n])
        for k, value in enumerate(row - row[0]):
            oracle.update(None if np.isnan(value) else value)
            out[k] = np.nan if np.isnan(value) else oracle.x[2, 0]
            lag = k / sfreq - onsets - 2
            oracle.predict(F=steps[int(((lag >= 0) & (lag < 4)).any())])
    result = filtered(as_raw(data, sfreq, onsets), method=method, duration=4.0)
    assert_allclose(result, expected, rtol=0, atol=1e-8 * np.nanmax(expected))


def test_baselines_match_their_definitions():
    raw = recording()[0]
    data = raw.get_data() - raw.get_data()[:, :1]
    sections = signal.butter(2, (0.02, 0.1), "bandpass", fs=4, output="sos")
    assert_allclose(filtered(raw, method="butterworth"), signal.sosfilt(sections, data), atol=1e-17)
    fast, slow = (signal.lfilter([a], [1, a - 1], data) for a in (2 / 25, 2 / 53))
    assert_allclose(filtered(raw, method="macd"), fast - slow, atol=1e-3 * np.ptp(fast))


def test_recovers_both_signs_and_draws_nothing_in_noise():
    raw, truth = recording()
    result = filtered(raw, q_over_r=1e-3)[:, 400:]
    error = result - truth[:, 400:]
    assert error.std(axis=1).max() < 0.2 * 3e-7
    assert_allclose(np.polyfit(truth[0, 400:], result.T, 1)[0], [1, -0.3, 1, -0.3], atol=0.08)

    noise = recording(gain=0)[0]
    learnt, fixed = (filtered(noise, q_over_r=1e-5, amplitude=size) for size in (None, 1e-6))
    assert np.abs(np.polyfit(truth[0, 400:], learnt[:, 400:].T, 1)[0]).max() < 0.1
    assert_allclose(np.polyfit(truth[0], fixed.T, 1)[0], [1, -1 / 3, 1, -1 / 3], atol=0.05)


@pytest.mark.parametrize("method", METHODS)
def test_frequency_response_is_the_filters_own_at_any_rate(method):
    freqs, gains = np.array([0.02, 0.05, 0.1]), []
    for sfreq in (2.0, 20.0):
        table = kfa.frequency_response(sfreq, method=method, freqs=freqs)
        waves = np.exp(2j * np.pi * freqs[:, None] * np.arange(6000 * sfreq) / sfreq)
        online = kfa.OnlineFilter(as_raw(waves.imag, sfreq).info, method=method)
        last = int(100 * sfreq)
        measured = 2j * np.mean((online.process(waves.imag) / waves)[:, -last:], axis=1)
        assert_allclose(measured, table.gain * np.exp(1j * np.radians(table.phase)), atol=2e-3)
        gains.append(table.gain)
    assert_allclose(*gains, rtol=0.1)


@pytest.mark.parametrize("ratio", [1e-8, 1e8])
@pytest.mark.parametrize("sfreq", [0.5, 100.0])
def test_extreme_settings_stay_finite(ratio, sfreq):
    assert np.abs(filtered(recording(sfreq)[0], q_over_r=ratio, tau=0.1)).max() < 1e-5
    assert np.isfinite(kfa.frequency_response(sfreq, q_over_r=ratio).gain).all()


@pytest.mark.parametrize(
    "options", [*({"method": name} for name in METHODS), {"detect_onsets": True, "short": []}]
)
def test_causal_whatever_the_chunks(options):
    raw = recording()[0]
    raw[1, 100:130], raw[2, :7], raw[3, 500] = np.nan, np.nan, np.inf
    data, whole = raw.get_data(), filtered(raw, **options)
    assert_array_equal(np.isfinite(whole), np.isfinite(data))
    assert_allclose(filtered(raw.copy().crop(0, 116), **options), whole[:, :465], atol=1e-16)

    online, pieces = kfa.OnlineFilter(raw.info, **options), []
    waiting = [] if "short" in options else list(ONSETS)
    for start, stop in pairwise([0, 0, 1, 2, *range(5, 1200, 7), 1200]):
        while waiting and waiting[0] < online.time:  # markers come late, though within the delay
            online.mark(waiting.pop(0), duration=5)
        pieces.append(online.process(data[:, start:stop]))
    assert_allclose(np.hstack(pieces), whole, rtol=0, atol=1e-16)


def test_later_markers_do_not_change_one_at_the_first_sample():
    raw = recording()[0].set_annotations(mne.Annotations([0, 60, 120], [3, 9, 9], "task"))
    assert_allclose(filtered(raw.copy().crop(0, 62)), filtered(raw)[:, :249], rtol=0, atol=1e-16)


def test_units_offset_order_and_labels_change_nothing():
    raw = recording()[0]
    before, expected = raw.get_data(), filtered(raw)
    assert_array_equal(raw.get_data(), before)
    assert_allclose(filtered(as_raw(1e6 * before + 40, 4.0)), 1e6 * expected, atol=1e-9)
    assert_allclose(filtered(raw.copy().pick([3, 0, 2, 1])), expected[[3, 0, 2, 1]], atol=1e-16)
    twice = mne.Annotations([*ONSETS, ONSETS[0]], 5.0, list("abababab" + "b"))
    assert_array_equal(filtered(raw.copy().set_annotations(twice)), expected)


@pytest.mark.parametrize("date", [None, 1e9])
def test_cropped_data_keep_their_markers_in_place(date):
    raw = recording()[0].set_meas_date(date).crop(10)
    fresh = as_raw(raw.get_data(), 4.0, ONSETS - 10)
    assert_allclose(filtered(raw), filtered(fresh), atol=1e-12)
    found = [
        out.annotations.onset[out.annotations.description == "detected"] - out.first_time
        for out in (kfa.filter_hr(x, detect_onsets=True, short=[]) for x in (raw, fresh))
    ]
    assert found[0].size
    assert_allclose(*found, atol=1e-5)


def test_joins_bad_spans_dead_and_foreign_channels():
    raw = recording()[0]
    shifted = as_raw(raw.get_data() + 1e-4, 4.0)
    joined = filtered(mne.concatenate_raws([raw.copy(), shifted]))
    assert_allclose(joined, np.tile(filtered(raw), 2), atol=1e-14)

    raw.annotations.append(100, 5, "BAD_motion")
    expected = filtered(raw)
    raw[:, 401:419], raw[3] = 1.0, 0.0
    pulse = mne.io.RawArray(np.sin([raw.times]), mne.create_info(["pulse"], 4.0, "misc"))
    with pytest.warns(RuntimeWarning, match="S2_D1 hbr"):
        result = filtered(raw.add_channels([pulse]))
    assert np.isfinite(result[:3]).all() and np.isnan(result[3]).all()
    assert_array_equal(result[:3], expected[:3])
    assert_array_equal(result[4], pulse.get_data()[0])


def test_macd_detects_each_onset():
    raw = recording(noise=1e-7)[0].set_annotations(None)
    out = kfa.filter_hr(raw, detect_onsets=True, short=[], duration=5.0)
    found = out.annotations.onset
    assert_allclose(found[(found > ONSETS[0]) & (found < ONSETS[-1] + 20)], ONSETS + 2, atol=1.5)
    with pytest.warns(RuntimeWarning, match="No events"):
        unaided = filtered(raw)
    truth = recording()[1][0]
    assert np.std(out.get_data()[0] - truth) < np.std(unaided[0] - truth)


def test_an_empty_chunk_reports_no_onset_again():
    raw = recording(noise=1e-7)[0]
    online = kfa.OnlineFilter(raw.info, detect_onsets=True, short=[])
    online.process(raw.get_data())
    assert online.detected.size >= ONSETS.size
    assert online.process(np.zeros((4, 0))).shape == (4, 0)
    assert not online.detected.size


def test_warns_when_durations_give_the_labels_away():
    raw = recording()[0].set_annotations(mne.Annotations(ONSETS, [5, 9] * 4, ["5", "9"] * 4))
    with pytest.warns(RuntimeWarning, match="differ in duration"):
        kfa.filter_hr(raw)
    assert_array_equal(filtered(raw, duration=5), filtered(recording()[0]))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "iir"}, ValueError, "method must be one of"),
        ({"q_over_r": 0}, ValueError, "q_over_r must be"),
        ({"q_over_r": "esi"}, TypeError, "q_over_r must be a number"),
        ({"method": "macd", "q_over_r": 1}, ValueError, "has no Q/R"),
        ({"method": "macd", "amplitude": 1e-6}, ValueError, "takes no stimulus"),
        ({"tau": -1}, ValueError, "tau"),
        ({"delay": np.nan}, ValueError, "delay"),
        ({"duration": -1}, ValueError, "duration"),
        ({"detect_onsets": True}, ValueError, "positions are missing"),
        ({"detect_onsets": True, "event_id": "task"}, ValueError, "ignores the markers"),
    ],
)
def test_refuses_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        kfa.filter_hr(recording()[0], **options)


@pytest.mark.parametrize("method", METHODS)
def test_a_motion_spike_is_forgotten(method):
    raw = recording()[0]
    expected = filtered(raw, method=method)
    raw[:, 352:356] = 3e-4
    assert np.abs(filtered(raw, method=method) - expected)[:, 800:].max() < 3e-7


def test_events_array_and_data_on_disk(tmp_path):
    raw = recording()[0].set_annotations(mne.Annotations(np.round(ONSETS), 5.0, "task"))
    events = mne.events_from_annotations(raw)[0]
    raw.copy().set_annotations(None).save(tmp_path / "a_raw.fif", fmt="double")
    on_disk = mne.io.read_raw_fif(tmp_path / "a_raw.fif")
    assert_allclose(filtered(on_disk, events=events, duration=5), filtered(raw), atol=1e-16)
    assert not on_disk.preload
