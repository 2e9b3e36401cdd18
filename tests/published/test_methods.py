import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import butter, savgol_filter, sosfiltfilt

import mne_kfa as kfa

METHODS = ["kfa", "ca", "rca", "remcoba"]
PICKS = [0, 1, 20, 21, 22, 23]  # one long pair, which responds to "right", and the short ones


def simulate(**options):
    raw, truth = kfa.simulate_recording(**{"n_trials": 30, "seed": 0, **options})
    return raw.pick(PICKS), truth


def mean(raw, method, **options):
    trials = kfa.estimate_hr(raw, method=method, **{"tmax": 12, **options})
    return trials["right"].get_data().mean(axis=0)


def differ(found, expected):
    return np.abs(found - expected).max() / np.abs(expected).max()


@pytest.mark.parametrize("method", ["ca", "rca"])
def test_averaging_is_chapter_2(method):
    raw, _ = simulate()
    sfreq = raw.info["sfreq"]
    band = butter(3, [0.01, 1.25], "bandpass", fs=sfreq, output="sos")
    y, *shorts = sosfiltfilt(band, raw.get_data("hbo"), padtype="even", padlen=781)
    if method == "rca":
        best = max(shorts, key=lambda short: np.corrcoef(short, y)[0, 1])
        y = y - best * (best @ y) / (best @ best)
    starts = mne.events_from_annotations(raw, {"right": 1})[0][:, 0]
    expected = savgol_filter(np.mean([y[k : k + 95] for k in starts], axis=0), 23, 3)
    assert differ(mean(raw, method)[0], expected - expected[:4].mean()) < 0.01


@pytest.mark.parametrize("method", ["rca", "remcoba"])
def test_a_reference_below_the_gate_is_not_used(method):
    raw, _ = simulate()
    rng, results = np.random.default_rng(0), []
    for _ in range(2):
        raw[2:, :] = raw.get_data()[2:] + rng.normal(0, 5e-6, (4, raw.n_times))
        results.append(mean(raw, method))
    assert_array_equal(*results)


def test_the_methods_rank_as_in_the_thesis():
    errors = {method: [] for method in METHODS}
    for seed in range(6):
        raw, truth = simulate(n_trials=100, seed=seed)
        for method in METHODS:
            found = kfa.estimate_hr(raw, tmax=12, method=method, event_id="right").average()
            errors[method].append(kfa.response_errors(found, truth.evokeds["right"])["E"])
    hbo, hbr = ({m: np.mean(e, axis=0)[k] for m, e in errors.items()} for k in (0, 1))
    assert max(hbo["kfa"], hbo["rca"], hbo["remcoba"]) < 0.7 * hbo["ca"]
    assert hbr["kfa"] < 0.8 * hbr["rca"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("sfreq", [1.0, 25.0])
def test_a_clear_response_is_recovered_at_any_rate(method, sfreq):
    raw, truth = simulate(n_trials=15, sfreq=sfreq, noise=0.02, physiology=0.02)
    found = kfa.estimate_hr(raw, tmax=12, method=method)["right"].average()
    assert kfa.response_errors(found, truth.evokeds["right"])["E"].max() < 6


@pytest.mark.parametrize("method", METHODS)
def test_order_units_offset_first_sample_and_tmin_do_not_matter(method):
    raw, _ = simulate()
    other = mne.io.RawArray(1e6 * raw.get_data() + 40, raw.info, first_samp=1000)
    marks = raw.annotations
    other.set_annotations(mne.Annotations(marks.onset, 0, marks.description))
    found = mean(other.pick(raw.ch_names[::-1]), method, tmin=-2)[::-1, 16:] / 1e6
    assert differ(found, mean(raw, method)) < 1e-3


@pytest.mark.parametrize("method", METHODS)
def test_gaps_joins_and_a_dead_channel(method):
    raw, _ = simulate(noise=0.1, physiology=0.1)
    first = raw.annotations.onset[raw.annotations.description == "right"][0]
    broken = raw.copy()
    broken[:, round(first * 7.8125) + 20 : round(first * 7.8125) + 90] = np.nan
    broken[1, :] = 0
    second = broken.copy().apply_function(lambda row: row + 20e-6, [0, 2, 3, 4, 5])
    with pytest.warns(RuntimeWarning) as caught:
        found = kfa.estimate_hr(mne.concatenate_raws([broken, second]), tmax=12, method=method)
    assert any("2 of 60 trials lack data" in str(note.message) for note in caught)
    assert np.isfinite(found.get_data()[:, 0]).all() and np.isnan(found.get_data()[:, 1]).all()
    assert differ(found["right"].get_data().mean(axis=0)[0], mean(raw, method)[0]) < 0.08


def test_a_part_that_no_trial_covers_is_reported():
    raw, _ = simulate(n_trials=5)
    raw.annotations.append(raw.times[-1] - 5, 0, "late")
    with pytest.warns(RuntimeWarning) as caught:
        kfa.estimate_hr(raw, tmax=12, method="ca")
    assert any("No trial of late" in str(note.message) for note in caught)


def test_a_gap_in_the_reference_is_reported_by_rca():
    raw, _ = simulate(n_trials=10, noise=0.1)
    raw.annotations.append(100, 0, "once")
    raw[2:, slice(*raw.time_as_index([99, 113]))] = np.nan
    with pytest.warns(RuntimeWarning) as caught:
        found = kfa.estimate_hr(raw, tmax=12, method="rca")
    assert not found["once"].get_data().any()
    assert any("No trial of once" in str(note.message) for note in caught)


@pytest.mark.parametrize("method", ["ca", "rca", "remcoba"])
def test_a_run_too_short_for_the_high_pass_is_reported(method):
    raw = mne.concatenate_raws([simulate(n_trials=5)[0], simulate(n_trials=2)[0]])
    with pytest.warns(RuntimeWarning, match="2 of 7 trials .* high-pass"):
        mean(raw, method)


def test_epochs_work_except_for_kfa():
    raw, _ = simulate(noise=0.1, physiology=0.1)
    epochs = mne.Epochs(raw, tmin=-2, tmax=14, baseline=(None, 0), preload=True)
    for method in ("ca", "rca", "remcoba"):
        with pytest.warns(RuntimeWarning, match="high-pass"):
            assert differ(mean(epochs, method), mean(raw, method)) < 0.15
    with pytest.raises(ValueError, match="cannot take Epochs"):
        mean(epochs, "kfa")


def test_only_ca_works_without_short_channels():
    raw, _ = simulate(n_trials=5)
    assert_array_equal(mean(raw.copy().pick([0, 1]), "ca"), mean(raw, "ca"))
    for method in ("kfa", "rca", "remcoba"):
        with pytest.raises(ValueError, match="No short channels"):
            mean(raw.copy().pick([0, 1]), method)


def test_step_one_removes_slow_physiology_at_any_scale_of_the_short_channels():
    raw, truth = simulate()
    slow = ("mayer", "low", "very_low")
    true = sum(truth.components[name].get_data([0, 1]) for name in slow)
    raw.apply_function(lambda row: 5 * row, [2, 3, 4, 5])
    removed = raw.get_data() - kfa.regress_physiology(raw, method="kfa").get_data()
    assert np.all(np.var(removed[:2] - true, axis=1) < 0.25 * np.var(true, axis=1))
    assert not removed[2:].any()


def test_the_thesis_values_follow_their_unit():
    raw, _ = simulate()
    molar = mean(raw, "kfa", settings=kfa.KFASettings.thesis(unit=1e-6))
    micromolar = raw.copy().apply_function(lambda row: 1e6 * row)
    found = mean(micromolar, "kfa", settings=kfa.KFASettings.thesis(unit=1.0))
    assert_allclose(found / 1e6, molar, atol=1e-3 * molar.max())
    assert differ(molar, mean(raw, "kfa")) > 0.01


def test_kfa_corrects_motion_first():
    raw, _ = simulate(noise=0.3)
    onset = raw.annotations.onset[raw.annotations.description == "right"][3]
    moved = raw.copy().apply_function(lambda row: row + 2e-5 * (raw.times > onset + 4), [0])
    off = kfa.KFASettings(correct_motion=False)
    assert differ(mean(moved, "kfa"), mean(raw, "kfa")) < 0.25
    assert differ(mean(moved, "kfa", settings=off), mean(raw, "kfa")) > 1


@pytest.mark.parametrize("method", METHODS)
def test_on_real_haemoglobin(tapping, method):
    short = mne.preprocessing.nirs.short_channels(tapping.info, 0.015)
    raw = tapping.copy().pick([*np.flatnonzero(~short)[:8], *np.flatnonzero(short)])
    raw, truth = kfa.add_responses(raw, amplitude=1e-6, seed=0)
    found = kfa.estimate_hr(raw, tmax=14, method=method, event_id="task").average()
    assert kfa.response_errors(found, truth).groupby("Chroma")["E"].median().max() < 10
