import pickle
import shutil
from copy import deepcopy
from dataclasses import asdict, fields, replace
from functools import partial
from pathlib import Path

import h5py
import mne
import numpy as np
import pandas as pd
import pytest
from dateutil.tz import tzoffset
from numpy.testing import assert_allclose, assert_array_equal

import mne_kfa as kfa
from mne_kfa._results.files import atomic_write

VERSION_1 = Path(__file__).with_name("version1-hr.h5")
VERSION_2 = Path(__file__).with_name("version2-hr.h5")
VERSION_3 = Path(__file__).with_name("version3-hr.h5")


def assert_same(one, other):
    a, b = one._state, other._state
    assert mne.utils.object_diff(a.info, b.info) == ""
    pd.testing.assert_frame_equal(a.metadata, b.metadata, check_exact=True)
    assert list(a.event_id) == list(b.event_id)
    np.testing.assert_equal(a.single_trials.get(), b.single_trials.get())
    compared = ("info", "metadata", "single_trials", "signals", "channels", "curves")
    plain = [f.name for f in fields(a) if f.name not in compared]
    np.testing.assert_equal(*([getattr(state, name) for name in plain] for state in (a, b)))
    np.testing.assert_equal(*(list(map(asdict, [s.channels, *s.curves])) for s in (a, b)))
    np.testing.assert_equal(*(s.signals and s.signals.get() for s in (a, b)))
    pd.testing.assert_frame_equal(one.to_dataframe(), other.to_dataframe(), check_exact=True)
    assert_array_equal(one.to_epochs().get_data(), other.to_epochs().get_data())


def round_trip(fit, folder):
    fit.save(folder / "x-hr.h5")
    return kfa.read_hr(folder / "x-hr.h5")


def test_round_trip_and_pickle_are_exact(damaged_fit, tmp_path):
    again = round_trip(damaged_fit, tmp_path)
    assert_same(damaged_fit, again)
    assert_same(damaged_fit, pickle.loads(pickle.dumps(again)))
    assert again.version == kfa.__version__
    assert again.options["tmax"] == again.times[-1]
    assert again.info["bads"] == ["S2_D1 hbo", "S2_D1 hbr"]


def test_round_trip_of_a_real_recording(tapping, tmp_path):
    fit = kfa.fit_hr(tapping)
    assert_same(fit, round_trip(fit, tmp_path))


def test_odd_names_unequal_durations_and_a_single_trial(recording, tmp_path):
    raw, onsets = recording.copy(), recording.annotations.onset
    names = ["../a/b", "1.0", "é 手 <b>"] * 6 + ["1.0", "once"]
    raw.set_annotations(mne.Annotations(onsets, np.resize([2, 5], 20), names))
    with pytest.warns(RuntimeWarning, match="one trial"):
        fit = kfa.fit_hr(raw)
    assert_same(fit, round_trip(fit, tmp_path))


def test_metadata_keep_their_types(recording, tmp_path):
    events, event_id = mne.events_from_annotations(recording)
    n = len(events)
    own = pd.DataFrame(
        {
            "rt/s": np.r_[np.nan, np.arange(n - 1) / 3].astype("float32"),
            "correct": np.arange(n) % 2 == 0,
            "word": ["ü", None] * (n // 2),
            "count": pd.array([2**60 + 1, None] * (n // 2), "Int64"),
            "level": pd.Categorical(["hi", None] * (n // 2), ["lo", "hi"], ordered=True),
            "when": pd.date_range("2020", periods=n, tz="Europe/Rome"),
            "wait": pd.to_timedelta([1, None] * (n // 2), "ms"),
            7: [1, "a", None, [1, 2.5]] * (n // 4),
        }
    )
    epochs = mne.Epochs(recording, events, event_id, -2, 12, metadata=own, preload=True)
    fit = kfa.fit_hr(epochs)
    again = round_trip(fit, tmp_path)
    assert_same(fit, again)
    pd.testing.assert_frame_equal(again.to_epochs().metadata[own.columns], own)


def test_python_objects_become_text_with_a_warning(fit, tmp_path):
    state = replace(fit._state, metadata=fit._state.metadata.assign(file=Path("a")))
    with pytest.warns(RuntimeWarning, match="'file' holds Python objects"):
        again = round_trip(kfa.HRResults(state), tmp_path)
    assert set(again.to_epochs().metadata["file"]) == {"a"}


def test_what_is_saved_can_be_read(fit, tmp_path):
    """None of these can be made again from the name or the JSON that its library gives it."""
    state = deepcopy(fit._state)
    n = len(state.metadata)
    state.info["temp"] = [[1], [2, 3]]
    state.metadata["when"] = pd.date_range("2020", periods=n, tz=tzoffset("Rome", 3600))
    state.metadata["sparse"] = pd.arrays.SparseArray(np.arange(n), fill_value=3)
    again = round_trip(kfa.HRResults(state), tmp_path)
    metadata = again.to_epochs().metadata
    assert (metadata["when"] == state.metadata["when"]).all()
    assert metadata["sparse"].tolist() == list(range(n))
    assert "temp" in state.info and "temp" not in again.info


def test_nothing_is_overwritten_unasked(fit, tmp_path):
    path = tmp_path / "x-hr.h5"
    path.write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        fit.save(path)
    with pytest.raises(TypeError, match="overwrite"):
        fit.save(path, overwrite="no")
    assert path.read_text() == "mine"
    fit.save(str(path), overwrite=True)
    assert kfa.read_hr(path).conditions == fit.conditions
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(FileNotFoundError, match="does not exist"):
        fit.save(tmp_path / "absent" / "x-hr.h5")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path, overwrite=True) as partial:
        partial.write(b"half")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    path = tmp_path / "table.csv"
    with pytest.raises(FileExistsError), atomic_write(path) as partial:
        partial.write(b"second")
        path.write_text("first")
    assert path.read_text() == "first"


@pytest.fixture
def copy(tmp_path):
    return Path(shutil.copy(VERSION_1, tmp_path))


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.999])
def test_truncated(copy, share):
    copy.write_bytes(copy.read_bytes()[: int(share * copy.stat().st_size)])
    with pytest.raises(ValueError, match="truncated"):
        kfa.read_hr(copy)


def test_a_changed_number_is_noticed(copy):
    with h5py.File(copy) as file:
        place = file["channels/theta"].id.get_chunk_info(0).byte_offset
    content = bytearray(copy.read_bytes())
    content[place + 5] ^= 1
    copy.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        kfa.read_hr(copy)


def test_foreign_newer_and_inconsistent_files(copy):
    with h5py.File(copy, "r+") as file:
        del file["channels/df"]
        file["channels/df"] = [1.0]
    with pytest.raises(ValueError, match="channels/df"):
        kfa.read_hr(copy)
    with h5py.File(copy, "r+") as file:
        file.attrs["format_version"] = 4
    with pytest.raises(ValueError, match=r"version 4, newer.*Upgrade"):
        kfa.read_hr(copy)
    with h5py.File(copy, "r+") as file:
        del file.attrs["format"]
    with pytest.raises(ValueError, match="not a saved fit"):
        kfa.read_hr(copy)
    copy.write_text("onset,duration")
    with pytest.raises(ValueError, match="not a saved fit"):
        kfa.read_hr(copy)
    with pytest.raises(FileNotFoundError):
        kfa.read_hr(copy.with_name("absent-hr.h5"))


def test_version_1_opens_and_means_what_the_format_page_says():
    """Never write this file anew: it stands for the fits that users have saved."""
    fit = kfa.read_hr(VERSION_1)
    assert fit.version == "0.1.0"
    assert fit.conditions == ["left", "right"]
    assert fit.ch_names == ["S1_D1 hbo", "S1_D1 hbr"]
    with h5py.File(VERSION_1) as file:
        assert_array_equal(fit.to_dataframe()["theta"], file["channels/theta"][()].ravel())
        for k, evoked in enumerate(fit.to_evokeds().values()):
            lags = file["conditions/step"][k] * np.arange(len(file[f"curves/{k}"]))
            curve = file[f"curves/{k}"][()] @ file["channels/mean"][0, k]
            expected = np.interp(fit.times, lags, curve)
            if file["conditions/cumulative"][k]:
                expected -= np.interp(fit.times - file["conditions/duration"][k], lags, curve)
            assert_allclose(evoked.data[0], expected, atol=1e-18)
        assert list(file["conditions/cumulative"]) == [1, 0]
    assert len(fit.to_epochs()["right"]) == 8


def test_version_1_keeps_its_numbers(copy):
    """These come from the release that wrote the file. No change to the model may move them."""
    with h5py.File(copy, "r+") as file:
        assert file["trials/duration"][0] == 1
        file["trials/duration"][0] = 0  # which the format reads as 1 s
        file["channels/added_later"] = [1.0, 2.0]
    fit = kfa.read_hr(copy)
    for kind, at_6_s in (("mean", [-40.32922, 173.2528]), ("sd", [49.62708, 121.4542])):
        evokeds = fit.to_evokeds(kind=kind).values()
        assert_allclose([1e9 * evoked.data[0, 6] for evoked in evokeds], at_6_s, rtol=1e-6)
    trials = 1e9 * fit.to_epochs().get_data()[[0, 3, 4, 12], 0, 6]
    assert_allclose(trials, [-2.214964, -166.971, 187.0787, -32.32111], rtol=1e-6)
    assert_allclose(fit.to_dataframe()["p_value"][:2], [0.1452139, 0.1625017], rtol=1e-6)
    assert_allclose(fit.contrast("left - right")["t"], [-2.121712, 0.1525907], rtol=1e-6)
    assert fit.info["sfreq"] == 1 and fit.info.get_channel_types() == ["hbo", "hbr"]
    assert_allclose(fit.info["chs"][0]["loc"][3:6], [-0.0722788, 0.0144364, 0.0916465], atol=1e-7)
    assert fit.to_epochs().metadata.iloc[1].tolist() == ["left", 67, 1]


def test_version_2_opens_and_means_what_the_format_page_says():
    """Never write this file anew either."""
    fit = kfa.read_hr(VERSION_2)
    assert fit.version == "0.2.0" and fit.conditions == ["left", "right", "left:load"]
    with h5py.File(VERSION_2) as file:
        theta, loads = file["channels/theta"][()], file["trials/modulators"][:, 0]
        assert_array_equal(fit.to_dataframe()["theta"], theta.ravel())
        assert list(file["conditions/parent"]) == [0, 1, 0]
        amplitudes = file["channels/amplitudes"][..., 2] + np.outer(theta[:, 2], loads)
        assert_allclose(fit.to_trial_dataframe()["amplitude"], amplitudes.ravel())
        fitted = file["signals/design"][()] @ file["signals/coefficients"][()].T
        assert_allclose(fit.get_signals(kind="fitted"), fitted, atol=1e-18)
        window = file["curves/1"][40:61].mean(axis=0) @ file["channels/estimate"][0, 1]
    assert fit.to_dataframe(window=(4, 6))["theta"][1] == pytest.approx(window, rel=0.01)


def test_version_3_opens_and_means_what_the_format_page_says():
    """Nor this one."""
    fit = kfa.read_hr(VERSION_3)
    assert fit.version == "0.3.0" and fit.conditions == ["left", "right", "left:load", "sound"]
    assert fit._state.trial_counts["right"] == (5, 1, 4)
    with h5py.File(VERSION_3) as file:
        own = {name: values[0] for name, values in file["channels"].items()}
        assert_array_equal(fit.to_dataframe()["theta"], file["channels/theta"][()].ravel())
        assert list(file["conditions/parent"]) == [0, 1, 0, 3]
        mean = file["curves/1"][40:61].mean(axis=0)
    added = own["added_covariance"][1, 1] * (mean @ own["shape"][1]) ** 2
    expected = mean @ own["estimate"][1], np.sqrt(mean @ own["estimate_blocks"][1] @ mean + added)
    assert_allclose(fit.to_dataframe(window=(4, 6))[["theta", "se"]].iloc[1], expected, rtol=0.01)


def test_version_2_keeps_its_windows_errors_when_saved_again(tmp_path):
    with h5py.File(VERSION_2) as file:
        mean = file["curves/1"][40:61].mean(axis=0)
        se = np.sqrt(mean @ file["channels/estimate_covariance"][0, 1, :, 1] @ mean)
    old = kfa.read_hr(VERSION_2)
    assert_same(old, again := round_trip(old, tmp_path))
    assert again.to_dataframe(window=(4, 6))["se"][1] == pytest.approx(se, rel=0.01)


def test_version_1_joins_new_fits_and_says_what_it_lacks(tmp_path):
    old, new = kfa.read_hr(VERSION_1), kfa.read_hr(VERSION_2)
    assert_same(old, round_trip(old, tmp_path))
    with pytest.warns(RuntimeWarning) as caught:
        group = kfa.fit_group([old, new])
    assert not any("in different ways" in str(each.message) for each in caught)
    assert np.isfinite(group.contrast("left")["theta"]).all()
    assert group.contrast("left")["n_subjects"].tolist() == [2, 2]
    windows = (partial(results.to_dataframe, window=(4, 8)) for results in (old, group))
    for call in (*windows, old.to_trial_dataframe, old.get_design, old.get_signals):
        with pytest.raises(ValueError, match=r"release 0\.1\.0, which did not keep.*again"):
            call()
