"""Rejected trials: bad spans, the rule in keep=, and the counts that follow."""

import mne
import numpy as np
import pandas as pd
import pytest
from scene import background, block, onsets_in, plant, response_error

import mne_kfa as kfa
from mne_kfa._results.results import fit_state

pytestmark = pytest.mark.filterwarnings("ignore:Rejected trials", "ignore:. of .* trials l")
ACTIVE = [f"S{pair}_D{pair} hbo" for pair in (1, 2, 3)]


def infant(seed=0, away=slice(1, None, 3), seconds=500):
    """Return a recording, and the onsets of the trials that were not watched and evoked nothing."""
    raw = background(seed, seconds=seconds)
    onsets = onsets_in(raw, seed, (24, 30))
    gains = np.ones(onsets.size)
    gains[away] = 0
    plant(raw, onsets, lambda t: block(t, 8) / block(t, 8).max(), duration=8, gains=gains)
    raw.annotations.extras = [{"look": 1 + 8 * gain} for gain in gains]
    return raw, onsets[away]


def marked(raw, onsets, duration, name="BAD_look", **more):
    raw = raw.copy()
    raw.annotations.append(onsets + raw.first_time, duration, name, **more)
    return raw


def theta(fit):
    return fit.to_dataframe().set_index("ch_name")["theta"][ACTIVE].mean() / 0.5e-6


@pytest.mark.parametrize("start, duration", [(0, 8), (3, 2), (-2, 3), (0, 0), (0, 20)])
def test_a_bad_span_over_the_stimulus_rejects_the_trial(start, duration):
    raw, away = infant()
    with pytest.warns(RuntimeWarning, match="Rejected trials: 6 of 17 in task .6 under a bad"):
        fit = kfa.fit_hr(marked(raw, away + start, duration))
    assert fit.conditions == ["task"] and theta(fit) == pytest.approx(1, abs=0.1)
    assert response_error(fit, lambda t: block(t, 8) / block(t, 8).max()) < 0.15
    assert set(fit.to_dataframe()["n_trials"]) == {11} and len(fit.to_epochs()) == 11
    assert fit.to_evokeds()["task"].nave == 11


@pytest.mark.filterwarnings("ignore:Not every trial")
def test_other_spans_only_hide_their_samples():
    raw, away = infant()
    for kept in (
        kfa.fit_hr(marked(raw, away, 2), reject_by_annotation=False),
        kfa.fit_hr(marked(raw, away, 2, "BAD_motion", ch_names=[raw.ch_names] * away.size)),
        kfa.fit_hr(marked(raw, away, 2, "BAD_gap")),
        kfa.fit_hr(marked(marked(raw, away - 3, 3), away + 8, 3)),
    ):
        assert fit_state(kept).trial_counts == {"task": (17, 0, 17)} and theta(kept) < 0.8


def test_cropped_joined_and_epoched_data_reject_the_same_trials():
    raw, away = infant()
    raw = marked(raw, away + 2, 3).crop(10)
    joined = mne.concatenate_raws([raw.copy(), marked(infant(1)[0], infant(1)[1], 1)])
    assert fit_state(kfa.fit_hr(joined)).trial_counts == {"task": (34, 12, 22)}
    events, names = mne.events_from_annotations(raw)
    for drops in (True, False):
        epochs = mne.Epochs(raw, events, names, -2, 22, baseline=None, reject_by_annotation=drops)
        fit = kfa.fit_hr(epochs)
        assert len(fit.to_epochs()) == 11 and theta(fit) == pytest.approx(1, abs=0.1)
    for options in ({}, {"blind": True}, {"method": "ca"}):
        assert len(kfa.estimate_hr(raw, **options)) == 11


def test_a_rejected_trial_that_responds_does_not_leak_into_its_neighbours():
    raw = background(seconds=600)
    onsets = onsets_in(raw, 0, (4, 10))
    loud = np.arange(onsets.size) % 2
    plant(raw, onsets, gains=1 + 3 * loud)
    raw.annotations.extras = [{"startled": bool(flag)} for flag in loud]
    assert theta(kfa.fit_hr(raw, keep="not startled")) == pytest.approx(1, abs=0.15)


def test_the_counts_and_the_rule_are_saved(tmp_path):
    raw, _ = infant()
    plant(raw, np.array([100.0, 300.0]), name="probe", size=0)
    with pytest.warns(RuntimeWarning, match="all of 2 in probe, 6 of 17 .*2 without a value"):
        fit = kfa.fit_hr(raw, keep="look >= 4")
    fit.save(tmp_path / "a-hr.h5")
    saved = kfa.read_hr(tmp_path / "a-hr.h5")
    assert fit_state(saved).trial_counts == {"task": (17, 6, 11), "probe": (2, 2, 0)}
    assert saved.options["keep"] == "look >= 4" and theta(saved) == pytest.approx(1, abs=0.1)


@pytest.fixture(scope="module")
def epochs():
    raw = plant(background(seconds=140), np.arange(10.0, 120, 20))
    table = {
        "look": [1, 4, "6.5", "n/a", None, -2],
        "side": ["left", "right", "a&b", "left", None, "right"],
        "got it": [True, "FALSE", "true", False, True, True],
        "µ.max": [0, 5, 5, 5, 5, 5],
        "i": range(6),
    }
    events, names = mne.events_from_annotations(raw)
    return mne.Epochs(raw, events, names, -2, 16, None, metadata=pd.DataFrame(table), preload=True)


@pytest.mark.parametrize(
    "rule, kept",
    [
        ("look >= 4", [1, 2]),
        (" not look >= 4", [0, 5]),
        ("-2.5 < look <= 1e0", [0, 5]),
        ("look > 3 | side == 'left'", [0, 1, 2, 3]),
        ("look > 0 & ~(side == 'left')", [1, 2]),
        ("side in ['a&b', \"left\"]", [0, 2, 3]),
        ("side not in ('left',) and `got it`", [2, 5]),
        ("`got it` == False", [1, 3]),
        ("look < µ.max", [1, 5]),
        ("time < 60 and condition == 'task' and duration == 0", [0, 1, 2]),
    ],
)
def test_rules(epochs, rule, kept):
    assert kfa.estimate_hr(epochs, method="ca", keep=rule).metadata["i"].tolist() == kept


@pytest.mark.parametrize(
    "rule, message",
    [
        ("gaze > 4", "unknown name.* look, side"),
        ("look = 4", "not a whole comparison"),
        ("", "not a whole comparison"),
        ("look.mean() > 1", "must compare a name"),
        ("print('ran')", "must compare a name"),
        ("look > 1 + 1", "more than names"),
        ("side > 1", "'side' must be finite numbers"),
        ("(" * 240 + "look" + ")" * 240, "Cannot read"),
        ("look > 100", "all are rejected: 4 failing .* 2 without a value"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_rules(epochs, rule, message):
    with pytest.raises(ValueError, match=message):
        kfa.fit_hr(epochs, keep=rule)


def test_a_subject_needs_enough_trials_of_a_condition():
    fits = []
    for seed, n_rare in enumerate([4, 4, 4, 4, 2, 2, 2]):
        raw = background(seed, seconds=300, n_long=3)
        onsets = onsets_in(raw, seed)
        plant(plant(raw, onsets[:n_rare], name="rare"), onsets[n_rare:][: 3 if seed == 6 else 9])
        fits.append(kfa.fit_hr(raw))
    ages = {"age": [3, 1, 4, 1, 5, 9, 2]}
    with pytest.warns(RuntimeWarning, match=r"4 \(2 of rare\), 5 .* 6 \(3 of task\)"):
        group = kfa.fit_group(fits, min_trials=4, covariates=ages, formula="1")
    assert group.subjects == list("012345")
    table = group.to_dataframe().set_index("Condition")
    for name, members in (("rare", fits[:4]), ("task", fits[:6])):
        alone = kfa.fit_group(members).to_dataframe().set_index("Condition").loc[name]
        np.testing.assert_allclose(table.loc[name, "t"], alone["t"], rtol=1e-6)
    assert response_error(group.refine(fits[4]), condition="rare") < 0.3
    with pytest.warns(RuntimeWarning, match=r": e \(2 of rare\), e \(3 of task\)\.$"):
        group = kfa.fit_group(fits, subjects=list("abccdde"), min_trials=4)
    assert set(group.to_dataframe()["n_subjects"]) == {4}
    with pytest.warns(RuntimeWarning), pytest.raises(ValueError, match="Lower min_trials"):
        kfa.fit_group(fits, min_trials=50)
