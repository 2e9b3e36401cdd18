"""Each kind of input that labs bring, through every function that takes a whole recording."""

import warnings
from functools import partial

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scene import (
    add,
    add_channel,
    assert_same_responses,
    background,
    curves,
    onsets_in,
    plant,
    response_error,
    task,
)

import mne_kfa as kfa

FUNCTIONS = {
    "fit": lambda raw, **k: kfa.fit_hr(raw, **k).to_evokeds()["task"],
    "regress": kfa.regress_physiology,
    "physiology": lambda raw, **k: kfa.estimate_physiology(raw, **k)["mayer"],
    "trials": kfa.estimate_hr,
    "rca": partial(kfa.estimate_hr, method="rca"),
}
every_function = pytest.mark.parametrize("run", FUNCTIONS.values(), ids=list(FUNCTIONS))
SHORT = ["S7_D7 hbo", "S7_D7 hbr", "S8_D8 hbo", "S8_D8 hbr"]


def assert_same(found, expected):
    names = [name for name in expected.ch_names if name in found.ch_names]
    wanted = expected.get_data(names)
    assert_allclose(found.get_data(names), wanted, rtol=0, atol=1e-3 * np.abs(wanted).max())


@every_function
def test_order_and_other_channels_do_not_matter(run):
    raw = task(n_long=10)  # sources 1 and 10
    other = raw.copy()
    for name in ("misc", "stim", "eeg"):
        add_channel(other, name.upper(), name, np.arange(raw.n_times, dtype=float))
    other.reorder_channels(
        [*other.ch_names[-3:], *np.random.default_rng(0).permutation(raw.ch_names)]
    )
    found = run(other)
    assert_same(found, run(raw))
    assert found.ch_names == [name for name in other.ch_names if name in found.ch_names]
    if run is kfa.regress_physiology:
        assert_array_equal(found.get_data()[:3], other.get_data()[:3])


@every_function
@pytest.mark.parametrize("date", [None, 1e9])
def test_cropped_and_unloaded_data_give_the_same_numbers(run, date, tmp_path):
    cropped = task().set_meas_date(date).crop(12.5)
    plain = mne.io.RawArray(cropped.get_data(), cropped.info).set_meas_date(None)
    plain.set_annotations(mne.Annotations(cropped.annotations.onset - 12.5, 0, "task"))
    cropped.save(tmp_path / "raw.fif", fmt="double")
    unloaded = mne.io.read_raw_fif(tmp_path / "raw.fif")
    assert_same(run(unloaded), run(plain))
    assert not unloaded.preload


@every_function
def test_bad_channels_inform_nothing_and_stay_marked(run):
    raw = task()
    raw.info["bads"] = ["S7_D7 hbr", "S6_D6 hbo"]
    spoilt = raw.copy()
    spoilt[[10, 11, 12, 13]] = 1e-4 * np.random.default_rng(0).standard_normal((4, raw.n_times))
    found, expected = run(spoilt), run(raw)
    assert_same(found, expected.drop_channels(raw.ch_names[10:14], on_missing="ignore"))
    assert found.info["bads"] == [name for name in raw.info["bads"] if name in found.ch_names]


def test_the_tables_flag_bad_pairs():
    raw = task()
    raw.info["bads"] = ["S2_D2 hbr"]
    fit = kfa.fit_hr(raw)
    for table in (fit.to_dataframe(), fit.contrast("task")):
        assert table.query("bad").ch_name.tolist() == ["S2_D2 hbo", "S2_D2 hbr"]


@every_function
@pytest.mark.parametrize(
    "spoil",
    [lambda x: 0 * x + 3e-6, lambda x: x * np.nan, lambda x: np.minimum(x, 0)],
    ids=["flat", "NaN", "saturated"],
)
def test_a_dead_short_channel_is_left_out_with_one_warning(run, spoil):
    raw = task()
    expected = run(raw.copy().drop_channels(SHORT[:1]))
    raw[SHORT[0]] = spoil(raw.get_data(SHORT[0]))
    with pytest.warns(RuntimeWarning, match="S7_D7 hbo") as caught:
        assert_same(run(raw), expected)
    assert len(caught) == 1 and caught[0].filename == __file__


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_a_dead_long_channel_has_no_result_and_harms_no_other(value):
    raw = task()
    expected = kfa.fit_hr(raw.copy().drop_channels(["S1_D1 hbr"]))
    raw["S1_D1 hbr"] = value
    with pytest.warns(RuntimeWarning, match="S1_D1 hbr"):
        fit, cleaned = kfa.fit_hr(raw), kfa.regress_physiology(raw)
    assert_same_responses(fit, expected)
    assert np.isnan(curves(fit)["S1_D1 hbr"]).all()
    assert fit.to_dataframe().loc[1, ["theta", "p_value", "peak_latency"]].isna().all()
    assert_array_equal(cleaned.get_data([1]), raw.get_data([1]))


def with_gap(raw):
    raw[:, 400:448] = np.nan
    raw[[0], 900:905] = np.inf


def with_bad_span(raw):
    raw[:, 400:520] = 1e-3 * np.random.default_rng(0).standard_normal((16, 120))
    raw.annotations.append(100, 30, "bad_cough")


def with_dropout(raw):
    raw[[0, 2, 4], 800:] = 0.0


def with_motion(raw):
    rng = np.random.default_rng(0)
    for at in rng.uniform(10, 390, 8):
        artefact = 3e-6 * (np.abs(raw.times - at) < 0.4) + 1.5e-6 * (raw.times > at)
        add(raw, slice(None), np.outer(rng.standard_normal(16), artefact))


def with_join(raw):
    first, second = raw.copy().crop(0, 200, include_tmax=False), raw.copy().crop(200)
    add(second, slice(None), 20e-6 * np.random.default_rng(0).standard_normal((16, 1)))
    return mne.concatenate_raws([first, second])


@pytest.mark.parametrize("spoil", [with_gap, with_bad_span, with_dropout, with_motion, with_join])
@pytest.mark.filterwarnings("ignore:Not every trial")
def test_gaps_motion_and_joins_cost_little(spoil):
    errors = []
    for seed in range(3):
        raw = task(seed)
        intact = response_error(kfa.fit_hr(raw))
        raw = spoil(raw) or raw
        fit, cleaned = kfa.fit_hr(raw), kfa.regress_physiology(raw)
        assert fit.conditions == ["task"] and np.isfinite(fit.to_epochs().get_data()).all()
        assert_array_equal(np.isfinite(cleaned.get_data()), np.isfinite(raw.get_data()))
        errors.append([intact, response_error(fit), response_error(kfa.fit_hr(cleaned))])
    intact, *spoilt = np.mean(errors, axis=0)
    assert max(spoilt) < (2 if spoil is with_dropout else 1.5) * intact  # a dropout halves the data


def test_each_run_keeps_its_own_level():
    raw = with_join(background())
    before, after = (r.get_data([0]).reshape(2, -1) for r in (raw, kfa.regress_physiology(raw)))
    assert_allclose(after.mean(axis=1), before.mean(axis=1), atol=0.02e-6)
    assert after.std(axis=1).max() < 0.2e-6


def test_a_bad_span_of_one_channel_is_its_pairs_alone():
    raw = task()
    expected = kfa.fit_hr(raw).to_dataframe().se
    raw.annotations.append(0, 300, "BAD_loose", ch_names=[["S6_D6 hbo"]])
    ratio = kfa.fit_hr(raw).to_dataframe().se / expected
    assert ratio[[10, 11]].min() > 1.5 and ratio.drop([10, 11]).between(0.9, 1.1).all()


def test_one_short_channel_or_two_identical_ones():
    raw = task().drop_channels(SHORT[1::2])
    raw[SHORT[2]] = raw.get_data(SHORT[0])
    for inst in (raw, raw.copy().drop_channels(SHORT[2])):
        assert response_error(kfa.fit_hr(inst)) < 0.15
        assert kfa.regress_physiology(inst).get_data("S6_D6 hbo").std() < 0.2e-6


def test_without_short_channels_each_function_says_so():
    raw = task(n_short=0, scalp=0.1e-6)
    with pytest.warns(RuntimeWarning, match="No short channels"):
        fit = kfa.fit_hr(raw)
    assert response_error(fit) < 0.25 and "No short channels" in fit.notes[0]
    with pytest.warns(RuntimeWarning, match="No short channels.*long channels are tracked"):
        assert kfa.estimate_physiology(raw)["mayer"].ch_names == raw.ch_names
    with pytest.raises(ValueError, match=r"No short channels.*short=\[\.\.\.\]"):
        kfa.regress_physiology(raw, pulse=False)


@every_function
@pytest.mark.parametrize(
    "factor, cause",
    [(0, "missing"), (np.nan, "missing"), (1e3, "length unit"), (0.1, "length unit")],
)
def test_wrong_positions_are_named_and_short_gets_past_them(run, factor, cause):
    raw = task()
    expected = run(raw)
    for channel in raw.info["chs"]:
        channel["loc"][:9] *= factor
    with pytest.raises(ValueError, match=cause):
        run(raw)
    assert_same(run(raw, short=["S7_D7", "S8_D8 hbo"]), expected)


def test_odd_markers_are_handled_with_a_note():
    raw = task()
    expected = kfa.fit_hr(raw)
    raw.annotations.append([raw.annotations.onset[3], raw.times[-1]], [0, 0], ["task", "task"])
    with pytest.warns(RuntimeWarning) as caught:
        fit = kfa.fit_hr(raw)
    assert_same_responses(fit, expected)
    assert fit.notes == [str(warning.message) for warning in caught]
    assert "Merged 1 duplicate" in fit.notes[0] and "Dropped 1 event" in fit.notes[1]
    raw = task()
    raw.annotations.append(raw.annotations.onset[5], 0, "once")
    with pytest.warns(RuntimeWarning, match=r"one trial.*once"):
        epochs = kfa.estimate_hr(raw)
    assert len(epochs["once"]) == 1 and np.isfinite(epochs.get_data()).all()


@pytest.mark.filterwarnings("ignore:Not every trial")
def test_a_condition_with_no_usable_data_is_dropped_with_a_note():
    raw = task(seconds=800)
    raw.annotations.append([100, 101, 104], [40, 0, 0], ["BAD", "lost", "lost"])
    with pytest.warns(RuntimeWarning, match="lost"):
        fit = kfa.fit_hr(raw)
    assert fit.conditions == ["task"] and response_error(fit) < 0.15


def test_trials_report_how_much_data_they_had():
    raw = task()
    raw.annotations.append(raw.annotations.onset[2] + 5, 10, "BAD")
    assert_allclose(kfa.estimate_hr(raw).metadata.coverage[:4], [1, 1, 0.5, 1], atol=0.03)


def test_cleaning_copes_with_markers_that_are_no_conditions():
    raw = background(seconds=700)
    raw.annotations.append(np.arange(300), np.zeros(300), [f"key {n}" for n in range(300)])
    raw.annotations.append(0, 650, "session")
    with pytest.warns(RuntimeWarning, match=r"share one response|longer than 580 s"):
        assert kfa.regress_physiology(raw).get_data("S6_D6 hbo").std() < 0.2e-6


def test_conditions_that_always_coincide_are_refused():
    raw = task()
    raw.annotations.append(
        raw.annotations.onset.copy(),
        np.zeros(len(raw.annotations)),
        ["twin"] * len(raw.annotations),
    )
    with pytest.raises(ValueError, match=r"task.*twin.*event_id"):
        kfa.fit_hr(raw)
    assert response_error(kfa.fit_hr(raw, event_id="task")) < 0.15
    assert kfa.regress_physiology(raw).get_data("S6_D6 hbo").std() < 0.2e-6


def test_events_on_a_stim_channel():
    raw = background()
    onsets = np.round(onsets_in(raw))
    expected = kfa.fit_hr(plant(raw, onsets))
    add_channel(raw.set_annotations(None), "STI", "stim", 7.0 * np.isin(raw.times, onsets))
    with pytest.raises(ValueError, match=r"No events.*find_events"):
        kfa.fit_hr(raw)
    assert_same_responses(
        kfa.fit_hr(raw, events=mne.find_events(raw), event_id={"task": 7}), expected
    )


@every_function
def test_intensity_gets_the_conversion_to_run(run):
    raw = mne.io.RawArray(np.ones((2, 400)), mne.create_info(2, 4.0, "fnirs_cw_amplitude"))
    with pytest.raises(ValueError, match=r"optical_density.*beer_lambert_law"):
        run(raw)
    with pytest.raises(TypeError, match="must be Raw"):
        run(np.ones((2, 400)))


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"tmax": -1}, ValueError, "tmax.*at least 1"),
        ({"tmax": 1e9}, ValueError, "tmax.*at most 600"),
        ({"tmax": np.nan}, ValueError, "tmax"),
        ({"tmax": 500}, ValueError, "too short"),
        ({"tmax": "20"}, TypeError, "tmax.*number"),
        ({"tmin": 3}, ValueError, "tmin.*at most 0"),
        ({"short": ["S9_D99"]}, ValueError, "S9_D99"),
        ({"short": 0.01}, TypeError, "short"),
        ({"aux": ["S1_D1 hbo"]}, ValueError, "other than fNIRS"),
        ({"event_id": ["rest"]}, ValueError, "rest.*task"),
        ({"events": np.ones((3, 2), int)}, ValueError, "shape"),
        ({"events": np.ones((3, 3))}, TypeError, "integers"),
        ({"events": np.ones((100_001, 3), int)}, ValueError, "Too many events"),
        (
            {"events": np.c_[np.arange(1500), np.zeros(1500, int), np.arange(1500)]},
            ValueError,
            "Too many weights",
        ),
    ],
)
def test_nonsensical_options_get_a_message(options, error, message):
    with pytest.raises(error, match=message):
        kfa.fit_hr(task(), **options)


def test_sizes_past_the_limits_are_refused(monkeypatch):
    days = mne.io.RawArray(np.zeros((1, 2000)), mne.create_info(1, 0.01, "hbo"))
    with pytest.raises(ValueError, match="Too many hours"):
        kfa.fit_hr(days)
    with pytest.raises(ValueError, match="too short for its model"):
        kfa.fit_hr(plant(background(seconds=22), [1.0]))
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"available": 1000}))
    with pytest.raises(ValueError, match="GB of memory"):
        kfa.regress_physiology(background(seconds=12_000))


@pytest.mark.parametrize(
    "name, refusal",
    [
        ("fnirs/dense_tapping_raw.fif", {}),
        ("fnirs/tapping_sub2_run1_raw.fif", {}),
        ("fnirs/nirsport2_no_events.snirf", {"fit": "No events"}),
        ("vendors/no_shorts_20hz.snirf", {}),
        ("vendors/no_shorts_event_related.snirf", {}),
        ("vendors/wrong_length_unit.snirf", {"fit": "length unit", "regress": "length unit"}),
        ("vendors/nirsport2_poor_contact.snirf", {"fit": "too short"}),
    ],
)
def test_real_files_give_finite_results_or_a_reason(data_folder, name, refusal):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        density = mne.preprocessing.nirs.optical_density(mne.io.read_raw(data_folder / name))
        raw = mne.preprocessing.nirs.beer_lambert_law(density, ppf=6.0)
        for key, run in {"fit": kfa.estimate_hr, "regress": kfa.regress_physiology}.items():
            if key in refusal:
                with pytest.raises(ValueError, match=refusal[key]):
                    run(raw)
            else:
                result = run(raw)
                alive = [n for n in result.ch_names if np.mean(np.diff(raw.get_data(n)) == 0) < 0.5]
                assert np.isfinite(result.get_data(alive)).all()
