"""Every marker is accounted for: too short, not selected, for rest, stray, or with a movement."""

from contextlib import nullcontext
from functools import partial

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scene import add, assert_rate, background, block, bump, onsets_in, plant, response_error, task

import mne_kfa as kfa

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def mark(raw, onsets, name, duration=0.0):
    raw.annotations.append(onsets, np.full(len(onsets), duration), [name] * len(onsets))
    return raw


def blocks(seconds, marked, seed=0):
    raw, shape = background(seed, seconds=700), partial(block, duration=seconds)
    onsets = onsets_in(raw, seed, (2 * seconds, 2 * seconds), 2 * seconds)
    return plant(raw, onsets, shape, duration=marked), onsets, shape


@pytest.mark.parametrize("delay", [1, 2.5])
def test_the_span_follows_a_late_response_too(delay):
    raw = background(seconds=700)
    plant(raw, onsets_in(raw, 0, (40, 40), 40), lambda t: block(t - delay, 20), duration=1)
    with pytest.warns(RuntimeWarning, match="responses to task last"):
        assert_allclose(kfa.fit_hr(raw).to_dataframe().theta[:6:2], 0.5e-6, rtol=0.2)


@pytest.mark.parametrize("seconds, marked", [(10, 1), (15, 0), (20, 1), (30, 10), (45, 1)])
def test_the_span_follows_blocks_that_outlast_their_markers(seconds, marked):
    raw, _, shape = blocks(seconds, marked)
    with pytest.warns(RuntimeWarning, match=f"responses to task last.*markers say {marked} s"):
        fit = kfa.fit_hr(raw)
    assert fit.times[-1] == pytest.approx(seconds + 20, abs=3)
    assert_allclose(fit.to_dataframe().theta[:6:2], 0.5e-6, rtol=0.2)
    assert response_error(fit, shape) < 0.2
    assert (fit.to_epochs().metadata.duration == marked).all()


def overlapping(seed):
    raw = background(seed, n_long=4)
    onsets = np.random.default_rng(seed).permutation(onsets_in(raw, seed, (6, 10)))
    return plant(mark(raw, onsets[::2], "A"), onsets[1::2], name="B")


@pytest.mark.parametrize("form", ["annotations", "events", "epochs"])
def test_conditions_that_are_not_selected_stay_in_the_model(form):
    tables = []
    for seed in range(12):
        raw = overlapping(seed)
        events, codes = mne.events_from_annotations(raw)
        inst, options = {
            "annotations": (raw, {"event_id": ["A"]}),
            "events": (raw, {"events": events, "event_id": {"A": codes["A"]}}),
            "epochs": (mne.Epochs(raw, tmin=-2, tmax=20)["A"], {}),
        }[form]
        fit = kfa.fit_hr(inst, **options)
        assert fit.conditions == ["A"] and set(fit.to_epochs().metadata.condition) == {"A"}
        tables.append(fit.to_dataframe()[:6])
    assert_rate(pd.concat(tables).p_value)


def test_selecting_a_condition_does_not_change_its_result():
    raw = overlapping(0)
    whole = kfa.fit_hr(raw).to_dataframe().query("Condition == 'B'")
    alone = kfa.fit_hr(raw, event_id="B").to_dataframe()
    assert_allclose(alone.theta, whole.theta, rtol=1e-4)
    assert_allclose(alone.se, whole.se, rtol=1e-4)


def test_rest_is_baseline_unless_it_is_selected_and_then_it_is_pointed_out():
    raw, onsets, _ = blocks(20, 20)
    alone = kfa.fit_hr(raw).to_dataframe()
    mark(raw, onsets + 20, "rest", 20)
    pd.testing.assert_frame_equal(kfa.fit_hr(raw, event_id=["task"]).to_dataframe(), alone)
    with pytest.warns(RuntimeWarning, match="rest, task fill the time.*differences"):
        difference = kfa.fit_hr(raw).contrast("task - rest")
    assert_allclose(difference.theta[:6:2], 0.5e-6, rtol=0.25)


@pytest.mark.parametrize("name, marked, lasting", [("2", 20, 10), ("2", 20, 0), ("Rest", 10, 10)])
def test_rest_is_baseline_whatever_duration_the_device_gave_it(name, marked, lasting):
    raw, onsets, _ = blocks(marked, marked)
    alone = kfa.fit_hr(raw).to_dataframe()
    mark(raw, onsets + marked + 4 * name.isalpha(), name, lasting)
    with nullcontext() if name.isalpha() else pytest.warns(RuntimeWarning, match="the pauses"):
        fit = kfa.fit_hr(raw, event_id="task")
    pd.testing.assert_frame_equal(fit.to_dataframe(), alone)
    assert f"{name} mark the pauses" in fit.notes[0]


def test_conditions_with_alike_markers_are_lengthened_together():
    raw, onsets, _ = blocks(20, 1)
    mark(raw, onsets[-1:] + 40, "silent", 1).annotations.description[:-1:2] = "more"
    with pytest.warns(RuntimeWarning) as caught:
        fit = kfa.fit_hr(raw)
    assert "more, silent, task last as if the stimulus took 20 s" in str(caught[-1].message)
    assert_allclose(fit.contrast("more").theta[:6:2], 0.5e-6, rtol=0.2)


def test_of_two_conditions_that_are_not_selected_only_rest_is_baseline():
    raw, onsets, shape = blocks(20, 20)
    raw.annotations.description[1::2] = "more"
    fit = kfa.fit_hr(mark(raw, onsets + 20, "rest", 20), event_id=["task"])
    assert {name.split()[0] for name in fit.get_design()} == {"task", "more", "physiology"}
    assert response_error(fit, shape) < 0.2


def test_no_other_marker_stops_a_fit():
    raw = task()
    mark(raw, raw.annotations.onset, "copy")
    mark(raw, [0.0], "whole run", 399)
    mark(raw, [399.5], "end")
    assert response_error(kfa.fit_hr(raw, event_id=["task"])) < 0.15
    for k, onset in enumerate(np.random.default_rng(0).uniform(0, 390, 150)):
        mark(raw, [onset], f"word {k}")
    assert response_error(kfa.fit_hr(raw, event_id=["task"])) < 0.25


def test_other_markers_give_way_if_the_recording_is_too_short_for_them():
    raw = mark(plant(background(seconds=42), [2.0, 12.0]), [7.0, 20.0], "other")
    with pytest.warns(RuntimeWarning, match="too few data to allow for the markers other"):
        assert kfa.fit_hr(raw, event_id=["task"]).conditions == ["task"]


def test_stray_markers_that_coincide_are_left_out_unless_they_were_asked_for():
    raw = task()
    expected = kfa.fit_hr(raw).to_dataframe()
    for k, name in enumerate("xyz"):
        mark(raw, [370 + 0.02 * k], name)
    with pytest.warns(RuntimeWarning, match="one-off markers x, y, z"):
        pd.testing.assert_frame_equal(kfa.fit_hr(raw).to_dataframe(), expected)
        assert len(kfa.estimate_hr(raw)) == len(kfa.estimate_hr(raw, blind=True)) - 3 == 16
    with pytest.raises(ValueError, match="No data can separate x, y, z"):
        kfa.fit_hr(raw, event_id=["task", "x", "y", "z"])


@pytest.mark.parametrize("name", ["badWord", "Edges", "bad/left"])
def test_a_condition_that_mne_takes_for_bad_data_is_named(name):
    raw = mark(task(), [14.0, 300.0], name)
    with pytest.warns(RuntimeWarning, match=f"{name} has no result"):
        kfa.fit_hr(raw)
    with pytest.raises(ValueError, match="Rename the condition"):
        kfa.fit_hr(raw, event_id=[name])


def test_the_table_counts_the_trials_that_had_data():
    raw = task()
    mark(raw, raw.annotations.onset[:3], "BAD_motion", 12)
    with pytest.warns(RuntimeWarning, match="only 13 of 16 in task"):
        assert set(kfa.fit_hr(raw, reject_by_annotation=False).to_dataframe().n_trials) == {13}


@pytest.mark.parametrize("size", [0.7e-6, -5e-6])
def test_motion_that_follows_the_task_is_noted(size):
    raw = task()
    gains = np.random.default_rng(0).normal(1, 0.3, 16)
    lags = raw.times - raw.annotations.onset[:, None]
    add(raw, slice(8, 12), size * gains @ ((lags > 0.5) & (lags < 3)))
    with pytest.warns(RuntimeWarning, match="Motion follows the task in task.*S5_D5, S6_D6"):
        kfa.fit_hr(raw)


def test_a_strong_sharp_response_is_no_motion():
    raw = background()
    plant(raw, onsets_in(raw), partial(bump, peak=3.5), size=2e-5)
    assert not kfa.fit_hr(raw, shape=3.5).notes


def test_cleaning_uses_no_labels_unless_they_are_named():
    raw = overlapping(0)
    shuffled = raw.copy()
    np.random.default_rng(0).shuffle(shuffled.annotations.description)
    assert_array_equal(*(kfa.regress_physiology(r).get_data() for r in (raw, shuffled)))
    named = [kfa.regress_physiology(r, event_id=["A", "B"]).get_data() for r in (raw, shuffled)]
    assert not np.array_equal(*named)


@pytest.mark.parametrize("lag, every", [(0, 1), (0.05, 1), (0.5, 1), (-0.8, 1), (0, 2)])
def test_triggers_tags_and_cues_belong_to_their_trials(lag, every):
    raw = background(seconds=700, noise=0.03e-6)
    onsets = onsets_in(raw)
    plant(
        plant(raw, onsets[::3], name="left"), np.delete(onsets, np.s_[::3]), name="right", size=1e-6
    )
    expected = kfa.fit_hr(raw, event_id="left").to_dataframe().theta[:6]
    mark(raw, onsets[::every] - lag, "trigger")
    assert_allclose(kfa.fit_hr(raw, event_id="left").to_dataframe().theta[:6], expected, rtol=0.05)


def test_annotations_count_beside_an_events_array_unless_it_is_locked_to_another_time():
    raw = overlapping(0)
    events = mne.events_from_annotations(raw, {"A": 1})[0]
    fits = [kfa.fit_hr(raw, events=each) for each in (events, np.add(events, [12, 0, 0]))]
    names = [{name.split()[0] for name in fit.get_design()} - {"physiology"} for fit in fits]
    assert names == [{"1", "B"}, {"1"}]


@pytest.mark.parametrize("name", ["rest", "2"])
def test_a_marker_at_the_end_of_a_block_does_not_hide_its_length(name):
    raw, onsets, _ = blocks(20, 0)
    with pytest.warns(RuntimeWarning) as caught:
        fit = kfa.fit_hr(mark(raw, onsets + 20, name), event_id="task")
    assert "last as if the stimulus took 20 s" in str(caught[0].message)
    assert fit.to_dataframe().theta[:6:2].mean() == pytest.approx(0.5e-6, rel=0.15)


def test_a_channel_without_data_for_one_condition_keeps_the_others():
    raw = mark(task(), [340.0], "rare")
    raw[0, 1300:] = np.nan
    with pytest.warns(RuntimeWarning, match="Only one trial"):
        table = kfa.fit_hr(raw).to_dataframe().query("Condition == 'task'")
    assert table.theta.iloc[0] == pytest.approx(0.5e-6, abs=3 * table.se.iloc[0])
    assert table.se.iloc[0] < 2 * table.se.iloc[2]


def test_missing_durations_are_pointed_out():
    raw, _, _ = blocks(10, 10)
    raw.annotations.duration[::2] = 0
    with pytest.warns(RuntimeWarning, match="wrong or missing durations"):
        kfa.fit_hr(raw)
    with pytest.warns(RuntimeWarning, match="markers of task have no duration"):
        kfa.fit_hr(background(seconds=700).set_annotations(raw.annotations))
