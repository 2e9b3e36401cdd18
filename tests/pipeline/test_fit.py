import pickle
from functools import partial

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scene import (
    SFREQ,
    add,
    add_channel,
    assert_rate,
    assert_same_responses,
    background,
    block,
    bump,
    curves,
    onsets_in,
    plant,
    relative_error,
    response_error,
    slow_noise,
    task,
)
from threadpoolctl import threadpool_info, threadpool_limits

import mne_kfa as kfa


def test_recovers_the_response_and_its_table():
    raw = task()
    fit = kfa.fit_hr(raw, tmin=-2, tmax=18)
    assert fit.ch_names == raw.ch_names[:12]
    assert_allclose(fit.times, np.arange(-8, 73) / SFREQ)
    assert response_error(fit) < 0.12
    assert not fit.to_evokeds()["task"].data[:, fit.times <= 0].any()
    table = fit.to_dataframe().set_index("ch_name")
    row = table.loc["S2_D2 hbo"]
    assert (row.Condition, row.Source, row.Detector, row.Chroma) == ("task", 2, 2, "hbo")
    assert row.theta == pytest.approx(0.5e-6, abs=3 * row.se)
    assert row.peak_amplitude == pytest.approx(0.5e-6, rel=0.15)
    assert row.peak_latency == pytest.approx(5, abs=0.5)
    assert table.loc["S2_D2 hbr", "peak_amplitude"] == pytest.approx(-0.5e-6 / 3, rel=0.15)
    assert table.p_value[:6].max() < 1e-6 and table.p_any_shape[:6].max() < 1e-6
    assert table.p_value[6:].min() > 1e-3
    assert table.physiology_share[6:].min() > 0.97  # the noise is a tenth of the scalp signal


def test_noise_free_responses_come_back_whole():
    raw = background(noise=0, scalp=0, n_short=0, n_long=3)
    with pytest.warns(RuntimeWarning, match="next to no noise"):
        fit = kfa.fit_hr(plant(raw, onsets_in(raw)), short=[], shape=5)
    assert response_error(fit) < 0.02
    assert_allclose(fit.to_dataframe().theta[::2], 0.5e-6, rtol=0.05)


def gaussian_glm(raw, times):
    """Least squares on Gaussian bases and the short channels, whitened for the true noise."""
    centres = np.arange(2, 19, 2.0)

    def bases(lags):
        return np.exp(-0.5 * ((lags[:, None] - centres) / 1.5) ** 2) * (lags[:, None] >= 0)

    design = sum(bases(raw.times - onset) for onset in raw.annotations.onset)
    columns = np.column_stack([design, raw.get_data()[12:].T * 1e6, np.ones(raw.n_times)])
    white = [x[1:] - 0.75 * x[:-1] for x in (columns, raw.get_data()[0:6:2].T)]
    return (bases(times) @ np.linalg.lstsq(*white, rcond=None)[0][: centres.size]).T


@pytest.mark.parametrize(
    "shape",
    [
        partial(bump, peak=11, order=18),
        lambda t: bump(t, 4, 10) + bump(t, 12, 40),
        lambda t: -bump(t),
    ],
    ids=["late", "double", "inverted"],
)
@pytest.mark.filterwarnings("ignore:The responses to task")
def test_unusual_shapes_do_at_least_as_well_as_a_glm(shape):
    ours, theirs = [], []
    for seed in range(4):
        raw = background(seed)
        fit = kfa.fit_hr(plant(raw, onsets_in(raw, seed), shape, size=0.3e-6), tmax=20)
        ours.append(response_error(fit, shape, size=0.3e-6))
        theirs.append(relative_error(gaussian_glm(raw, fit.times), 0.3e-6 * shape(fit.times)))
        assert fit.to_dataframe().p_any_shape[:6].max() < 0.01
    assert np.mean(ours) <= np.mean(theirs)


def test_one_odd_pair_keeps_its_own_shape():
    raw, late = background(), partial(bump, peak=11, order=18)
    plant(raw, onsets_in(raw), late, pairs=[6]).set_annotations(None)
    fit = kfa.fit_hr(plant(raw, onsets_in(raw), pairs=range(1, 6)))
    assert response_error(fit, late, pairs=[6]) < 0.3


@pytest.mark.parametrize(
    "prepare",
    [
        lambda raw: raw,
        lambda raw: raw.filter(None, 0.2, h_trans_bandwidth=0.1),
        lambda raw: raw.resample(0.5),
        lambda raw: raw.filter(0.02, None),
        lambda raw: mne.Epochs(raw, tmin=-5, tmax=30, preload=True),
    ],
    ids=["plain", "low-passed", "resampled", "high-passed", "overlapping epochs"],
)
def test_pure_noise_gives_honest_p_values_and_flat_curves(prepare):
    tables = []
    for seed in range(6):
        raw = background(seed, n_long=40)
        tables.append(kfa.fit_hr(prepare(plant(raw, onsets_in(raw, seed), size=0))).to_dataframe())
    table = pd.concat(tables)
    assert_rate(table.p_value)
    assert_rate(table.p_any_shape, conservative=True)
    assert np.mean(table.peak_amplitude.abs() / table.se) < 0.5


def test_bands_cover_the_truth():
    covered = []
    for seed in range(8):
        raw, truth = kfa.simulate_recording(n_trials=50, sfreq=4.0, seed=seed)
        fit = kfa.fit_hr(raw, tmax=14)
        means, sds = fit.to_evokeds(), fit.to_evokeds(kind="sd")
        for name in ("left", "right"):
            true = truth.evokeds[name].get_data(truth.responding[name])[:, 1 : fit.times.size]
            mean, sd = (e[name].get_data(truth.responding[name])[:, 1:] for e in (means, sds))
            covered.append(np.mean(np.abs(mean - true) < 1.96 * sd))
    assert np.mean(covered) >= 0.95


def test_a_band_is_about_as_wide_as_the_error_without_shrinkage():
    raw = background(n_long=40)
    fit = kfa.fit_hr(plant(raw, onsets_in(raw), size=0))
    peak = fit.to_dataframe(window=(4.9, 5.1), chroma="hbo").theta
    assert 0.7 < np.median(fit.to_evokeds(kind="sd")["task"].data[::2, 20]) / peak.std() < 1.6


def test_overlapping_conditions_are_separated():
    raw, late = background(seconds=600), partial(bump, peak=7)
    onsets = onsets_in(raw, interval=(2, 9))
    first = np.random.default_rng(1).random(onsets.size) < 0.5
    plant(raw, onsets[first], name="a", pairs=(1, 2, 3))
    fit = kfa.fit_hr(plant(raw, onsets[~first], late, name="b", size=0.3e-6, pairs=(3, 4)))
    assert response_error(fit, condition="a") < 0.15
    assert response_error(fit, late, "b", 0.3e-6, (3, 4)) < 0.2
    assert np.abs(curves(fit, "b")["S1_D1 hbo"]).max() < 0.05e-6


@pytest.mark.parametrize("durations", [[60.0], [2.0, 6.0, 14.0], [20.0, 40.0, 60.0]])
def test_each_trial_has_its_own_duration(durations):
    raw, longest = background(seconds=900), max(durations)
    onsets = onsets_in(raw, interval=(longest + 15, longest + 30), margin=longest + 25)
    lengths = np.resize(durations, onsets.size)
    shapes = [partial(block, duration=length) for length in lengths]
    fit = kfa.fit_hr(plant(raw, onsets, shapes, duration=lengths))
    usual = partial(block, duration=np.median(lengths))
    assert fit.times[-1] == np.median(lengths) + 20
    assert response_error(fit, usual) < 0.12
    assert fit.to_dataframe().theta[0] == pytest.approx(0.5e-6 * usual(fit.times).max(), rel=0.15)
    single = fit.to_epochs().get_data("S1_D1 hbo")[:, 0]
    assert relative_error(single, [0.5e-6 * shape(fit.times) for shape in shapes]) < 0.2


def test_somewhat_wrong_durations_leave_the_curves_right_and_get_a_note():
    raw, shape = background(), partial(block, duration=10)
    with pytest.warns(RuntimeWarning, match="stimulus took 10 s, not 2 s, so theta is about"):
        fit = kfa.fit_hr(plant(raw, onsets_in(raw, interval=(25, 35)), shape, duration=2), tmax=24)
    assert response_error(fit, shape) < 0.15
    own = kfa.fit_hr(raw, tmax=24, shape="own")
    assert own.to_dataframe().theta[0] == pytest.approx(0.5e-6, rel=0.2) and not own.notes


def test_a_short_window_crops_the_response_without_bias():
    assert response_error(kfa.fit_hr(task(), tmax=6)) < 0.1


def test_events_equal_annotations():
    raw = background()
    plant(raw, np.round(onsets_in(raw)), duration=3.0).crop(10)
    events, event_id = mne.events_from_annotations(raw)
    assert_same_responses(kfa.fit_hr(raw, events=events, event_id=event_id), kfa.fit_hr(raw))
    assert kfa.fit_hr(raw.set_annotations(None), events=events).conditions == ["1"]


@pytest.mark.parametrize("options", [{}, {"decim": 2}, {"baseline": None}, {"tmax": 35}])
@pytest.mark.filterwarnings("ignore:The measurement information indicates")
def test_epochs_give_the_response(options):
    epochs = mne.Epochs(task(seconds=800), **{"tmin": -3, "tmax": 20} | options)
    fit = kfa.fit_hr(epochs)
    assert not epochs.preload and fit.times[-1] == epochs.tmax
    assert response_error(fit) < 0.15


def test_array_epochs_do_not_count_as_overlapping():
    epochs = mne.Epochs(task(), tmin=-3, tmax=20, preload=True)
    loose = mne.EpochsArray(epochs.get_data(), epochs.info, tmin=-3)
    assert response_error(kfa.fit_hr(loose), condition="1") < 0.15


def test_a_scalp_that_follows_the_task_is_reported_and_leaves_the_response():
    raw = task()
    own = sum(bump(raw.times - onset) for onset in raw.annotations.onset)
    data = raw.get_data()
    couplings = data @ data[12] / (data[12] @ data[12])
    add(raw, slice(None), 2e-6 * np.outer(couplings, own))
    fit = kfa.fit_hr(raw)
    table = fit.to_dataframe()
    assert response_error(fit) < 0.15
    assert "follow the task" in fit.notes[0] and table.scalp_p_value[0] < 0.01
    assert table.scalp_theta[0] == pytest.approx(2e-6 * couplings[0], rel=0.35)
    assert not kfa.fit_hr(task()).notes


def test_auxiliary_channels_are_regressed_out():
    raw = task()
    sway = slow_noise(np.random.default_rng(9), raw.n_times)
    add(raw, slice(0, 12), 2e-6 * sway)
    add_channel(raw, "accelerometer", "misc", 9.8 + 0.01 * sway)
    assert response_error(kfa.fit_hr(raw, aux="accelerometer")) < 0.12
    assert response_error(kfa.fit_hr(raw)) > 0.3
    cleaned = kfa.regress_physiology(raw, aux=["accelerometer"]).get_data("S6_D6 hbo")
    assert cleaned.std() < 0.2e-6


def test_single_trials_follow_their_gains_and_average_to_the_fit():
    raw = background()
    onsets = onsets_in(raw)
    gains = np.random.default_rng(2).normal(1, 0.5, onsets.size)
    plant(raw, onsets, gains=gains, size=1e-6)
    epochs = kfa.estimate_hr(raw, tmax=18)
    truth = 1e-6 * np.outer(gains, bump(epochs.times))
    flat = np.broadcast_to(truth.mean(axis=0), truth.shape)
    assert relative_error(epochs.get_data("S1_D1 hbo")[:, 0], truth) < 0.4 * relative_error(
        flat, truth
    )
    assert_allclose(
        epochs["task"].average().data,
        kfa.fit_hr(raw, tmax=18).to_evokeds()["task"].data,
        atol=1e-15,
    )
    assert_array_equal(epochs.events, mne.events_from_annotations(raw)[0])
    assert_allclose(epochs.metadata.onset, onsets, atol=0.5 / SFREQ)


def test_single_trials_follow_their_latencies():
    raw = background()
    onsets = onsets_in(raw)
    delays = np.random.default_rng(3).normal(0, 0.7, onsets.size)
    plant(raw, onsets, [lambda t, d=delay: bump(t - d) for delay in delays], size=1e-6)
    epochs = kfa.estimate_hr(raw)
    peaks = epochs.times[epochs.get_data("S1_D1 hbo")[:, 0].argmax(axis=1)]
    assert np.corrcoef(peaks, delays)[0, 1] > 0.8


def decode(epochs):
    from sklearn.model_selection import cross_val_score
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler
    from sklearn.svm import SVC

    features = epochs.get_data(tmin=3, tmax=8).mean(axis=2)
    return cross_val_score(
        make_pipeline(StandardScaler(), SVC()), features, epochs.events[:, 2]
    ).mean()


def two_conditions(seed, size):
    raw = background(seed, seconds=900)
    onsets = np.random.default_rng(seed).permutation(onsets_in(raw, seed, (12, 18)))
    return plant(plant(raw, onsets[::2], name="a", size=size), onsets[1::2], name="b", size=-size)


def test_blind_trials_decode_noise_at_chance_and_signal_above_it():
    noise = [two_conditions(seed, 0) for seed in range(12)]
    blind = [decode(kfa.estimate_hr(raw, blind=True)) for raw in noise]
    assert np.mean(blind) == pytest.approx(0.5, abs=0.08)
    # How far the labels leak differs much between recordings, so the worst one shows it best.
    assert max(blind) < 0.7 < max(decode(kfa.estimate_hr(raw)) for raw in noise)
    assert decode(kfa.estimate_hr(two_conditions(0, 0.2e-6), blind=True)) > 0.9


def test_blind_trials_do_not_depend_on_the_labels():
    raw = two_conditions(0, 0.2e-6)
    renamed = raw.copy()
    renamed.annotations.description[::3] = "c"
    assert_array_equal(*(kfa.estimate_hr(r, blind=True).get_data() for r in (raw, renamed)))


def test_epochs_keep_their_metadata():
    raw = task()
    own = pd.DataFrame({"rt": np.arange(len(raw.annotations))})
    events, event_id = mne.events_from_annotations(raw)
    single = kfa.estimate_hr(mne.Epochs(raw, events, event_id, -2, 20, metadata=own))
    assert single.metadata.rt.tolist() == own.rt.tolist()
    assert_array_equal(single.events, events)


def test_thread_settings_are_left_as_they_were():
    kfa.fit_hr(task())
    with threadpool_limits(2):
        before = threadpool_info()
        kfa.fit_hr(task())
        assert threadpool_info() == before


def test_trials_asked_for_later_are_those_of_the_moment_of_the_fit():
    raw = task()
    expected, fit = kfa.estimate_hr(raw), kfa.fit_hr(raw)
    raw[:] = 0.0
    raw.annotations.delete([0, 1])
    for copy in (pickle.loads(pickle.dumps(fit)), fit):
        assert_array_equal(copy.to_epochs().get_data(), expected.get_data())


def test_options_name_the_markers_that_have_no_result():
    raw = kfa.simulate_recording(n_trials=15, sfreq=2.0, seed=0)[0]
    options = kfa.fit_hr(raw, event_id=["left"]).options
    assert sorted(options["others"]) == ["control", "right"] and "baseline" not in options
    assert "others" not in kfa.fit_hr(raw).options
