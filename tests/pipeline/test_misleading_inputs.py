"""Inputs that could give a wrong number that looks right."""

from functools import partial

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scene import (
    SFREQ,
    assert_rate,
    assert_same_responses,
    background,
    block,
    bump,
    onsets_in,
    plant,
    task,
)

import mne_kfa as kfa


@pytest.mark.parametrize("marked", [6, 10, 20])
def test_markers_that_last_too_long_get_a_note_and_leave_an_own_shape_right(marked):
    raw = background(seconds=600)
    plant(raw, onsets_in(raw), duration=marked)
    with pytest.warns(RuntimeWarning, match=f"stimulus took 1 s, not {marked} s"):
        kfa.fit_hr(raw)
    assert_allclose(kfa.fit_hr(raw, shape="own").to_dataframe().theta[:6:2], 0.5e-6, rtol=0.2)


def test_an_odd_shape_gets_a_warning():
    raw = background()
    plant(raw, onsets_in(raw), lambda t: bump(t, 5.3) - 1.3 * bump(t, 15, 60), size=0.15e-6)
    with pytest.warns(RuntimeWarning, match="unlike the shape that theta assumes"):
        kfa.fit_hr(raw)


def test_markers_cut_by_cropping_keep_their_duration():
    raw, shape = background(), partial(block, duration=15)
    onsets = onsets_in(raw)
    plant(raw, onsets, shape, duration=15)
    fit = kfa.fit_hr(raw.copy().crop(onsets[0] + 3, onsets[-1] + 8))
    assert set(fit.to_epochs().metadata.duration) == {15} and not fit.notes
    raw.annotations.duration[4] = 3
    silent = background().set_annotations(raw.annotations)
    with pytest.warns(
        RuntimeWarning, match=f"1 of the {onsets.size} markers of task do not last 15"
    ):
        kfa.fit_hr(silent)


def test_a_short_first_marker_among_unequal_ones_is_left_alone():
    durations = np.tile([2, 6, 14], 4)
    shapes = [partial(block, duration=duration) for duration in durations]
    fit = kfa.fit_hr(plant(background(), np.arange(0, 360, 30), shapes, duration=durations))
    assert fit.to_epochs().metadata.duration[0] == 2 and not fit.notes


@pytest.mark.parametrize("size", [0.5e-6, 8e-6])
@pytest.mark.parametrize("durations", [(2, 6, 14), (10, 18, 26), "up to the next marker"])
def test_responses_that_ignore_unequal_durations_get_a_warning(durations, size):
    raw = background(seconds=600)
    onsets = onsets_in(raw, interval=(20, 36))
    filling = np.diff(onsets, append=onsets[-1] + 20)
    durations = np.resize(filling if "up" in durations else durations, onsets.size)
    plant(raw, onsets, duration=durations, size=size)
    with pytest.warns(RuntimeWarning) as caught:
        kfa.fit_hr(raw)
    assert "do not grow with it as the fit assumes, so theta is distorted" in str(caught[0].message)


@pytest.mark.filterwarnings("ignore:The high-pass filter")
@pytest.mark.parametrize("band", [(0.01, 0.2), (0.02, 0.5)])
def test_epochs_of_filtered_data_keep_their_amplitude(band):
    """The filter saw the time between the epochs, where the responses end."""
    shape = partial(block, duration=8)
    raw = background(seconds=900, noise=0.03e-6)
    plant(raw, onsets_in(raw, interval=(26, 36)), shape, duration=8).filter(*band)
    fit = kfa.fit_hr(mne.Epochs(raw, tmin=-5, tmax=15, preload=True))
    mean = 0.5e-6 * shape(np.linspace(6, 12)).mean()
    assert_allclose(fit.to_dataframe(window=(6, 12)).theta[:6:2], mean, rtol=0.08)


@pytest.mark.parametrize(
    "duration, band, named", [(20, (0.02, None), "high-pass"), (1, (None, 0.09), "low-pass")]
)
def test_a_filter_that_takes_part_of_this_response_gets_a_note(duration, band, named):
    raw = background(seconds=600)
    plant(raw, onsets_in(raw, interval=(40, 50)), partial(block, duration=duration))
    raw.annotations.duration[:] = duration
    with pytest.warns(RuntimeWarning, match=f"The {named} filter"):
        kfa.fit_hr(raw.copy().filter(*band, method="iir"))
    assert not kfa.fit_hr(raw.filter(0.01, 0.3, h_trans_bandwidth=1)).notes


def test_too_few_low_passed_data_are_blamed_on_the_filter():
    with pytest.raises(ValueError, match=r"too short.*fit the unfiltered data"):
        kfa.fit_hr(mne.Epochs(task().filter(None, 0.09), tmin=0, tmax=18, baseline=None))


def test_the_overlap_of_epochs_is_not_taken_for_motion():
    raw = background()
    plant(raw, np.arange(10, 350, 38), partial(block, duration=30), duration=30, size=3e-6)
    assert not kfa.fit_hr(mne.Epochs(raw, tmin=-5, tmax=45)).notes


def test_detrended_epochs_get_a_note():
    with pytest.warns(RuntimeWarning) as caught:
        kfa.fit_hr(mne.Epochs(task(), tmin=-5, tmax=15, detrend=1))
    assert "detrend=None" in str(caught[0].message)


@pytest.mark.parametrize("size", [2e-6, 10e-6])
def test_strong_variable_trials_keep_their_mean(size):
    raw = background()
    gains = np.random.default_rng(0).uniform(0, 2, onsets_in(raw).size)
    fit = kfa.fit_hr(plant(raw, onsets_in(raw), gains=gains / gains.mean(), size=size))
    assert_allclose(fit.to_dataframe().theta[:6:2], size, rtol=0.15)


def test_one_large_trial_is_not_taken_for_motion():
    raw = background()
    gains = np.where(np.arange(onsets_in(raw).size) == 5, 2.0, 0.5)
    epochs = kfa.estimate_hr(plant(raw, onsets_in(raw), gains=gains, size=1e-6))
    assert_allclose(epochs.get_data()[5, :6:2].max(axis=1), 2e-6, rtol=0.2)


@pytest.mark.parametrize("n_conditions, seconds", [(20, 500), (20, 330), (1, 60)])
@pytest.mark.filterwarnings("ignore:The trials of .* too densely")
def test_p_values_stay_honest_with_many_weights(n_conditions, seconds):
    tables = []
    for seed in range(2 if n_conditions > 1 else 20):
        raw = background(seed, seconds, n_long=8)
        onsets = onsets_in(raw, seed, (4, 8), 15)
        labels = np.random.default_rng(seed).permutation(onsets.size) % n_conditions
        raw.annotations.append(onsets, 0 * onsets, labels.astype(str))
        tables.append(kfa.fit_hr(raw).to_dataframe())
    for column in ("p_value", "p_any_shape"):
        assert_rate(pd.concat(tables)[column], conservative=True)


def test_a_filter_that_info_does_not_know_of_gets_a_warning():
    raw = task()
    raw[:] = mne.filter.filter_data(raw.get_data(), SFREQ, None, 0.2, h_trans_bandwidth=0.1)
    with pytest.warns(RuntimeWarning, match="low-passed outside MNE"):
        kfa.fit_hr(raw)
    assert not kfa.fit_hr(raw.filter(None, 0.2, h_trans_bandwidth=0.1)).notes


def test_bad_marks_without_duration_are_no_joins():
    raw = task()
    expected, onsets = kfa.fit_hr(raw), raw.annotations.onset + 3
    raw.annotations.append(onsets, 0 * onsets, ["bad_response"] * onsets.size)
    assert_same_responses(kfa.fit_hr(raw), expected)


def test_epochs_that_would_mislead_are_refused():
    epochs = mne.Epochs(task(), tmin=-2, tmax=20, baseline=None, preload=True)
    with pytest.raises(ValueError, match="more than once"):
        kfa.fit_hr(epochs[[0, 1, 1, 2, 3, 4]])
    with pytest.raises(ValueError, match="start 6 s after the onset"):
        kfa.fit_hr(epochs.crop(6))


def test_a_response_in_the_whole_montage_may_be_the_scalp():
    raw = background(n_long=16, n_short=0, scalp=0)
    onsets = onsets_in(raw)
    assert not kfa.fit_hr(plant(raw.copy(), onsets, pairs=range(1, 9)), short=[]).notes
    with pytest.warns(RuntimeWarning, match="HbO falls in 16 of 16 pairs.*may be the scalp"):
        kfa.fit_hr(plant(raw, onsets, size=-0.5e-6, pairs=range(1, 17)), short=[])
