import numpy as np
import pytest
from writers import listed, trials, write_snirf

import mne_kfa as kfa


@pytest.fixture
def marked(tmp_path):
    """Write markers of 1 s, each with its onset as a further column."""

    def write(markers):
        changes = {}
        for k, (name, onsets) in enumerate(markers.items(), 1):
            rows = np.array([[onset, 1, 1, onset] for onset in onsets], float)
            changes |= {f"stim{k}/name": name, f"stim{k}/data": rows}
        return write_snirf(tmp_path / "a.snirf", changes=changes)

    return write


def test_blocks_replace_their_markers_and_keep_the_starts_extras(read, marked):
    path = marked({"3.0": [10, 10, 40], "4.0": [22, 55], "key": [15]})
    raw = read(path, blocks={"walk": ("3", 4)})
    assert listed(raw) == [("walk", 10, 12), ("key", 15, 1), ("walk", 40, 15)]
    assert raw.annotations.extras[2] == {"column4": 40}


def test_a_lost_marker_makes_no_long_block(read, marked):
    path = marked({"on": [10, 30, 70], "off": [5, 40, 45]})
    raw = read(path, "at 5.0, 10.0, 45.0, 70.0 s", blocks={"walk": ("on", "off")})
    assert listed(raw) == [("walk", 30, 10)]


def test_conditions_share_a_stop_or_follow_one_another(read, marked):
    path = marked({"1": [10, 50], "2": [30], "9": [35, 60]})
    raw = read(path, "of a that lack", blocks={"a": (1, 9), "b": (2, 9)})
    assert listed(raw) == [("b", 30, 5), ("a", 50, 10)]
    raw = read(marked({"1": [10, 50], "2": [30, 60]}), "of b", blocks={"a": (1, 2), "b": (2, 1)})
    assert listed(raw) == [("a", 10, 20), ("b", 30, 20), ("a", 50, 10)]


def test_no_block_crosses_a_join(read, marked):
    path = marked({"1": [10, 50], "2": [30, 60], "EDGE boundary": [20]})
    assert listed(read(path, "at 10.0, 30.0 s", blocks={"a": (1, 2)}))[1:] == [("a", 50, 10)]


def test_names_then_durations(read, marked):
    path = marked({"badWord": [10], "1": [30], "2": [50], "BAD_motion": [60]})
    raw = read(path, rename={"badWord": "word", "2": "1"}, duration=8)
    assert listed(raw) == [("word", 10, 8), *trials("1", [30, 50], 8), ("BAD_motion", 60, 1)]
    raw = read(path, "names other", rename={"1": "a"}, duration={"a": 3, "other": 4})
    assert raw.annotations.duration.tolist() == [1, 3, 1, 1]


def test_a_table_is_edited_like_the_files_own_markers(read, marked, tmp_path):
    (table := tmp_path / "t.csv").write_text("onset,duration,condition,load\n5,0,go,2\n9,0,end,\n")
    raw = read(marked({"old": [10]}), events_table=table, blocks={"a": ("go", "end")})
    assert listed(raw) == [("a", 5, 4)] and raw.annotations.extras == [{"load": 2}]


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"blocks": {"a": (7, 8)}}, ValueError, "names 7, 8, but the markers are: 1, 2"),
        ({"blocks": {"a": (1, 8)}}, ValueError, "followed by a marker 8"),
        ({"blocks": {"a": (7, 2)}}, ValueError, "No block can start"),
        ({"blocks": {"a": (1, 1)}}, ValueError, "too unlike"),
        ({"blocks": {"a": "1:2"}}, TypeError, "a start and a stop"),
        ({"rename": {"x": "y"}}, ValueError, "rename= names x"),
        ({"rename": {"1": " "}}, ValueError, "empty name"),
        ({"duration": -1}, ValueError, "at least 0"),
        ({"duration": "5"}, TypeError, "a number"),
        ({"encoding": "klingon"}, ValueError, "unknown"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_refusals(marked, options, error, cause):
    with pytest.raises(error, match=cause):
        kfa.read_raw(marked({"1": [1, 3, 10, 30, 70], "2": [75]}), **options)
