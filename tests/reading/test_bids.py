import json
from datetime import UTC, datetime

import numpy as np
import pytest
from mne.preprocessing import nirs
from writers import (
    DETECTORS,
    LIGHT,
    PAIRS,
    SOURCES,
    TIMES,
    listed,
    snirf_fields,
    trials,
    write_bids,
    write_snirf,
    write_tsv,
)

import mne_kfa as kfa
from mne_kfa._reading.covariates import read_covariate_table
from mne_kfa._recording.channels import find_roles
from mne_kfa._recording.samples import read_unmarked

HEAD = "onset|duration|trial_type;"
LABELS = {
    "probe/sourceLabels": [f"Tx{k}".encode() for k in range(1, 11)],
    "probe/detectorLabels": [b"Rx1", b"Rx2"],
}


def channels(name="S{s}_D{d} {w}", kind="NIRSCWAMPLITUDE", units="V", **columns):
    """Return channels.tsv. Further columns have a value for each pair."""
    rows = ["|".join(["name", "type", "source", "detector", "units", *columns])]
    for k, (s, d) in enumerate(PAIRS):
        for w, chroma in ((760, "HBO"), (850, "HBR")):
            cells = [
                name.format(s=s, d=d, w=w, k=k),
                kind.format(chroma),
                f"Tx{s}",
                f"Rx{d}",
                units,
            ]
            rows.append("|".join(cells + [values[k] for values in columns.values()]))
    return ";".join(rows)


def test_one_file_gets_its_sidecars_and_nothing_is_written(read, tmp_path):
    events = "onset|duration|trial_type|rating|side;3|2|null|1.5|left;9|n/a|null|n/a|right"
    path = write_bids(
        tmp_path, "sub-01_ses-1_task-a", changes={"data1/time": TIMES + 5}, events=events
    )
    scans = f"filename|acq_time;nirs/{path.name}|1920-03-04T05:06:07Z"
    write_tsv(path.parents[1] / "sub-01_ses-1_scans.tsv", scans)
    before = sorted(tmp_path.rglob("*"))
    raw = read(path, "taken as 2 s")
    assert listed(raw) == trials("null", [3, 9], 2)  # from the first sample, whatever the clock
    assert raw.annotations.extras == [{"rating": 1.5, "side": "left"}, {"side": "right"}]
    assert raw.info["meas_date"] == datetime(1920, 3, 4, 5, 6, 7, tzinfo=UTC)
    assert sorted(tmp_path.rglob("*")) == before


def test_the_inheritance_principle(read, tmp_path):
    path = write_bids(tmp_path, "sub-01_task-a_run-01")
    for name in (
        "task-a_acq-x",
        "task-b",
        "sub-01/nirs/sub-01_task-a_acq-x_run-01",
        "task-a_run-2",
    ):
        write_tsv(tmp_path / f"{name}_events.tsv", HEAD + "1|1|other")
    assert listed(read(path)) == trials()
    for k, name in enumerate(
        ["task-a", "task-a_run-1", "sub-01/sub-01", "sub-01/nirs/sub-01_task-a"]
    ):
        write_tsv(tmp_path / f"{name}_events.tsv", HEAD + f"{k}|1|near")
        assert listed(read(path)) == [("near", k, 1)]
    (tmp_path / "events.json").write_text(json.dumps({"duration": {"Units": "min"}}))
    assert listed(read(path)) == [("near", 3, 60)]
    write_tsv(path.with_name("sub-01_run-1_events.tsv"), HEAD + "1|1|rival")
    with pytest.raises(ValueError, match="More than one sidecar"):
        kfa.read_raw(path)


def test_outside_a_data_set_a_table_is_pointed_out(read, tmp_path):
    write_bids(tmp_path)
    path = write_snirf(tmp_path / "sourcedata/sub-01/nirs/sub-01_task-a_nirs.snirf")
    write_tsv(path.with_name("sub-01_task-a_events.tsv"), HEAD + "1|1|other")
    assert listed(read(path, "was not used")) == trials()


def test_without_any_duration_the_recordings_own_are_used(read, tmp_path):
    path = write_bids(tmp_path, events=HEAD + "10|n/a|tap;30|n/a|tap;40|n/a|key")
    raw = read(path, "for tap, so those in the recording", "for key, it was taken as 0 s")
    assert listed(raw) == [*trials("tap", [10, 30]), ("key", 40, 0)]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "table",
    [
        "onset|duration|trial_type|value;1|2|a|1;5|2|a|2;9|2|b|3;11|2|n/a|4;13|2|a|n/a",
        "onset|duration|trial_type|value;1|2|n/a|1;5|2|n/a|2",
        "onset|duration|value|onset_ms;1|2|7|1000;n/a|2|7|0",
        "onset|duration;1|2",
    ],
)
def test_conditions_are_named_as_by_mne_bids(tmp_path, table):
    mne_bids = pytest.importorskip("mne_bids")
    path = write_bids(tmp_path, events=table)
    theirs = mne_bids.events_file_to_annotation_kwargs(*path.parent.glob("*.tsv"))
    ours = kfa.read_raw(path).annotations
    assert ours.description.tolist() == theirs["description"].tolist()
    assert ours.onset.tolist() == theirs["onset"].tolist()


@pytest.mark.parametrize(
    ("name", "labels"),
    [("S{s}-D{d} {w}", {}), ("S{s}-D{d}", {}), ("Rx{d}-Tx{s} [{w}nm]", LABELS), ("{k}.{w}", {})],
)
def test_status_and_short_channels_under_any_names(read, tmp_path, name, labels):
    table = channels(name, status=["bad", "good", "n/a"], short_channel=["false", "TRUE", "n/a"])
    if labels:  # then the order of the rows does not matter
        head, *rows = table.split(";")
        table = ";".join([head, *rows[::-1]])
    raw = read(write_bids(tmp_path, changes=labels, channels=table), "S2_D1 (30 mm, short)")
    assert raw.info["bads"] == ["S1_D1 760", "S1_D1 850"]
    nirs.beer_lambert_law(nirs.optical_density(raw)).save(tmp_path / "hb_raw.fif")
    info = kfa.read_raw(tmp_path / "hb_raw.fif").info
    assert find_roles(info).short.tolist() == [2, 3, 4, 5]
    assert find_roles(info, short="S1_D1").short.tolist() == [0, 1]


def test_a_misspelt_status_is_refused(tmp_path):
    with pytest.raises(ValueError, match="line 2: status 'bda'"):
        kfa.read_raw(write_bids(tmp_path, channels=channels(status=["bda", "good", "good"])))


@pytest.mark.parametrize("labels", [["dOD"] * 2, None])
def test_optical_density(read, tmp_path, labels):
    fields, table = snirf_fields(LIGHT - 1.5, labels=labels), channels(kind="NIRSCWOPTICALDENSITY")
    raw = read(write_bids(tmp_path, fields=fields, channels=table), *["as optical"] * (not labels))
    assert set(raw.get_channel_types()) == {"fnirs_od"}
    np.testing.assert_array_equal(raw.get_data(), LIGHT - 1.5)


def test_sidecars_supply_what_the_file_lacks(read, tmp_path):
    flat = dict.fromkeys(["probe/sourcePos3D", "probe/detectorPos3D"])
    fields, table = snirf_fields(labels=["HbO", "HbR"]), channels(kind="NIRSCW{}", units="nM")
    path = write_bids(tmp_path, fields=fields, changes=flat, channels=table)
    rows = [
        "|".join([f"{name}{k}", *map(str, 100 * place)])
        for name, places in (("Tx", SOURCES), ("Rx", DETECTORS))
        for k, place in enumerate(places, 1)
    ]
    write_tsv(path.with_name("sub-01_optodes.tsv"), ";".join(["name|x|y|z", *rows]))
    path.with_name("sub-01_coordsystem.json").write_text('{"NIRSCoordinateUnits": "cm"}')
    (tmp_path / "task-a_nirs.json").write_text('{"SamplingFrequency": 50}')
    raw = read(path, "says 50 Hz")
    np.testing.assert_allclose(raw.get_data(), 1e-9 * LIGHT)
    np.testing.assert_allclose(nirs.source_detector_distances(raw.info)[::2], [0.03, 0.03, 0.008])


def test_participants_levels_and_spellings(tmp_path):
    path, subjects = tmp_path / "participants.tsv", ["a", "b", "c"]
    write_tsv(path, "participant_id|group|sex|site|age;a|1|M|N|20;b|2.0|male|north|30;c|3|F|S|89")
    levels = {
        "group": {"1": "x", "2": "y", "3": "z"},
        "site": {"N": "North", "S": "South"},
        "age": {"89": "89 or more"},
    }
    sidecar = path.with_suffix(".json")
    sidecar.write_text(json.dumps({name: {"Levels": one} for name, one in levels.items()}))
    assert read_covariate_table(path, subjects, None).to_dict("list") == {
        "group": ["1", "2", "3"],
        "sex": ["male", "male", "female"],
        "site": ["N", "N", "S"],
        "age": [20, 30, 89],
    }
    sidecar.write_text(json.dumps({"group": {"Levels": {"1": "x", "2": "y"}}}))
    with pytest.raises(ValueError, match="line 4: group '3' is not among the Levels"):
        read_covariate_table(path, subjects, "group")


@pytest.mark.parametrize(
    ("table", "notes", "names"),
    [
        ("onset|duration|condition;10|5|a;30|5|b", [], ["a", "b"]),
        ("onset|duration|trial_type|event_type;10|5|n/a|a;30|5|n/a|b", [], ["a", "b"]),
        ("onset|duration;10.2|5;20|5", ["no trial_type"], ["task", "n/a"]),
    ],
)
def test_events_without_a_trial_type(read, tmp_path, table, notes, names):
    assert (
        read(write_bids(tmp_path, events=table), *notes).annotations.description.tolist() == names
    )


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("S{s}_D{d} {w}", "S1_D1 760"),
        ("S{s}-D{d} {w}", "S1-D1 760,S1-D1 850"),
        ("Rx{d}-Tx{s} [{w}nm]", "Rx1-Tx1 [850nm]"),
    ],
)
def test_a_bad_span_covers_only_its_channels(read, tmp_path, name, cell):
    events = f"onset|duration|trial_type|channel;10|5|task|n/a;20|4|BAD_motion|{cell}"
    raw = read(write_bids(tmp_path, changes=LABELS, channels=channels(name), events=events))
    missing = np.isnan(read_unmarked(raw, np.arange(6)))
    assert missing.sum(axis=1).tolist() == [21, 21, 0, 0, 0, 0]


def test_a_channel_column_that_cannot_be_followed_is_pointed_out(read, tmp_path):
    path = write_bids(
        tmp_path, events="onset|duration|trial_type|channel;9|1|spike|S2_D1;20|4|BAD|X"
    )
    assert read(path, "spike name channels", "called X").annotations.ch_names.tolist() == [(), ()]
    raw = read(path, "called X", rename={"spike": "BAD_spike"})
    assert raw.annotations.ch_names[0] == ("S2_D1 760", "S2_D1 850")


@pytest.mark.parametrize("unit", ["mm", "n/a"])
@pytest.mark.parametrize("letters", [("S", "D"), ("Tx", "Rx")])
@pytest.mark.parametrize(("size", "notes"), [(1, []), (0.8, ["optodes.tsv the pairs are 0.8 to"])])
def test_a_table_of_optodes_that_disagrees_with_the_file(
    read, tmp_path, unit, letters, size, notes
):
    path = write_bids(tmp_path, changes=LABELS if "Tx" in letters else ())
    rows = [
        "|".join([f"{name}{k}", *map(str, 1e3 * size * place[::-1] + 7)])  # in another frame
        for name, places in zip(letters, (SOURCES, DETECTORS), strict=True)
        for k, place in enumerate(places, 1)
    ]
    write_tsv(path.with_name("sub-01_optodes.tsv"), ";".join(["name|x|y|z", *rows]))
    path.with_name("sub-01_coordsystem.json").write_text(json.dumps({"NIRSCoordinateUnits": unit}))
    raw = read(path, *notes)
    np.testing.assert_allclose(nirs.source_detector_distances(raw.info)[::2], [0.03, 0.03, 0.008])


def test_sidecars_that_name_a_high_pass(read, tmp_path):
    read(write_bids(tmp_path, channels=channels(low_cutoff=["0.0"] * 3)))
    read(write_bids(tmp_path, channels=channels(low_cutoff=["0.02"] * 3)), "low_cutoff: 0.02")
    (tmp_path / "nirs.json").write_text('{"SoftwareFilters": {"Highpass": {"cutoff": 0.01}}}')
    read(write_bids(tmp_path, channels=channels()), "high-pass filtered (SoftwareFilters")
