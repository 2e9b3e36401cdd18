import mne
import numpy as np
from scene import add, add_channel, assert_same_responses, task

import mne_kfa as kfa
from mne_kfa._recording.recording import read_recording
from mne_kfa._recording.samples import read_unmarked


def test_a_bad_span_on_one_channel_covers_its_pair():
    raw = task()
    add(raw, ["S1_D1 hbo", "S1_D1 hbr"], 3e-7 * np.sin(raw.times / 3) * (abs(raw.times - 150) < 50))
    both = raw.copy()
    both.annotations.append(100, 100, "BAD_loose", ch_names=[["S1_D1 hbo", "S1_D1 hbr"]])
    raw.annotations.append(100, 100, "BAD_loose", ch_names=[["S1_D1 hbr"]])
    assert_same_responses(kfa.fit_hr(raw), kfa.fit_hr(both), tolerance=1e-9)


def test_other_channels_have_no_partners():
    raw = task()
    for name in ("EEG 001", "EEG 002"):
        add_channel(raw, name, "eeg", raw.times)
    raw.annotations.append(100, 100, "BAD_loose", ch_names=[["EEG 001"]])
    missing = np.isnan(read_unmarked(raw, np.arange(raw.info["nchan"]))).any(axis=1)
    assert np.array(raw.ch_names)[missing].tolist() == ["EEG 001"]
    raw.set_annotations(None).info["bads"] = ["EEG 001"]
    assert len(read_recording(raw, aux=["EEG 001", "EEG 002"]).aux) == 1


def test_trials_are_not_projected():
    raw = task()
    expected = kfa.fit_hr(raw).to_epochs().get_data()
    names = raw.ch_names[:12:2]
    vector = {"nrow": 1, "ncol": 6, "row_names": None, "col_names": names, "data": np.ones((1, 6))}
    raw.add_proj(mne.Projection(data=vector, desc="mean", active=False))
    np.testing.assert_array_equal(kfa.fit_hr(raw).to_epochs().get_data(), expected)
