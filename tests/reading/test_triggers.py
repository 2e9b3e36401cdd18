"""Events on auxiliary channels, and conditions in further columns."""

import numpy as np
import pytest
from writers import TIMES, TRIALS, listed, trials, write_homer, write_snirf

import mne_kfa as kfa

ONSETS, FAST = TRIALS[:, 0], np.arange(8000) / 100
NOISE = np.random.default_rng(0).normal(size=FAST.size)


def pulses(times, width, heights=(1, 1, 1, 1)):
    since = np.round(times[:, None] - ONSETS, 6)
    return ((since >= 0) & (since < width)) @ np.array(heights, float)


def with_aux(folder, values, times=FAST, name="port"):
    """Write a file whose clock starts at 12 s, and which has no trials."""
    changes = {"aux1/name": name, "aux1/time": times + 12, "aux1/dataTimeSeries": values}
    changes |= {"data1/time": TIMES + 12, "stim1/data": None}
    return write_snirf(folder / "a.snirf", changes=changes)


# Each signal, with its times, its codes and the duration of its pulses.
SIGNALS = {
    "codes": (pulses(TIMES, 0.1, [3, 7, 3, 200]), TIMES, [3, 7, 3, 200], 0),
    "codes shorter than a sample": (pulses(FAST, 0.02, [3, 7, 3, 7]), FAST, [3, 7, 3, 7], 0.02),
    "codes at a slow rate": (pulses(TIMES[::5], 1, [4] * 4), TIMES[::5], [4] * 4, 0),
    "codes among NaN": (np.where(pulses(FAST, 1), 2, np.nan), FAST, [2] * 4, 1),
    "blocks": (pulses(FAST, 9), FAST, [1] * 4, 9),
    "a noisy voltage": (0.3 + 3.3 * pulses(FAST, 0.5) + 0.1 * NOISE, FAST, [1] * 4, 0.5),
    "a voltage that drops": (5 - 5 * pulses(FAST, 0.1) + 0.02 * NOISE, FAST, [1] * 4, 0.1),
    "several voltages": (pulses(FAST, 1, [1, 2, 5, 1]) + 0.01 * NOISE, FAST, [1, 2, 5, 1], 1),
}


@pytest.mark.parametrize("signal", SIGNALS)
def test_events_on_an_auxiliary_channel(read, tmp_path, signal):
    values, times, codes, duration = SIGNALS[signal]
    truth = [(str(code), onset, duration) for code, onset in zip(codes, ONSETS, strict=True)]
    path = with_aux(tmp_path, values, times)
    assert listed(read(path, stim="port")) == truth
    assert not listed(read(path, "pulses on port (4)"))
    assert listed(read(with_aux(tmp_path, values, times, "MARKER"), "the 4 on")) == truth


@pytest.mark.parametrize(
    "values",
    [
        NOISE,
        np.round(3 * NOISE),
        NOISE**3,
        np.sin(FAST),
        NOISE.cumsum(),
        0 * FAST + 1,
        0 * FAST + 0.5,
    ],
)
def test_other_signals_hold_no_events(read, tmp_path, values):
    path = with_aux(tmp_path, values, name="trigger")
    assert not listed(read(path))
    with pytest.raises(ValueError, match="no codes or pulses"):
        kfa.read_raw(path, stim="trigger")


def test_homers_aux_and_a_cropped_copy_of_it(read, tmp_path):
    path = write_homer(tmp_path / "a.nirs", aux=np.c_[TIMES, 4.8 * pulses(TIMES, 2)], s=[])
    assert listed(read(path, stim="aux2")) == trials("1", duration=2)
    read(path, "aux2 (4)").crop(5).save(tmp_path / "a_raw.fif")
    assert listed(read(tmp_path / "a_raw.fif", stim="aux2")) == trials("1", ONSETS - 5, 2)


LEFT = np.array([1, 0, 0, 1])
BOTH = ["left", "right", "right", "left"]


@pytest.mark.parametrize(
    ("columns", "stim", "names"),
    [
        ({"Run": [1] * 4, "Type.left": LEFT, "Type.right": 1 - LEFT}, "Type", BOTH),
        ({"Run": [1] * 4, "left": LEFT, "right": 1 - LEFT}, "task", BOTH),
        ({"condition": 2 - LEFT}, "condition", ["1", "2", "2", "1"]),
    ],
)
def test_conditions_in_stimulus_columns(read, tmp_path, columns, stim, names):
    changes = {"stim1/data": np.column_stack([TRIALS, *columns.values()])}
    changes |= {"stim1/dataLabels": ["onset", "duration", "value", *columns]}
    path = write_snirf(tmp_path / "a.snirf", changes=changes | {"stim2/data": [[75, 1, 1]]})
    assert listed(read(path, f"stim=: {stim}."))[:4] == trials()
    assert read(path, stim=stim).annotations.description.tolist() == [*names, "stim2"]


def test_a_column_that_two_markers_share_pools_neither(read, tmp_path):
    changes = {"stim1/data": np.c_[TRIALS, LEFT], "stim2/data": [[75, 1, 1, 1]]}
    raw = read(write_snirf(tmp_path / "a.snirf", changes=changes), stim="column4")
    assert raw.annotations.description.tolist()[2:] == ["task/0", "task/1", "stim2/1"]
