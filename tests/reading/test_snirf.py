import h5py
import mne
import numpy as np
import pytest
from mne.preprocessing import nirs
from writers import (
    DETECTORS,
    LIGHT,
    N_TIMES,
    NAMES,
    RATE,
    SOURCES,
    TIMES,
    TRIALS,
    listed,
    snirf_fields,
    trials,
    write_snirf,
)

import mne_kfa as kfa

FIELDS = snirf_fields()
LISTS = [name for name in FIELDS if "measurementList" in name]
AS_ARRAYS = dict.fromkeys(LISTS) | {
    f"data1/measurementLists/{field}": [FIELDS[name] for name in LISTS if name.endswith(field)]
    for field in ("sourceIndex", "detectorIndex", "wavelengthIndex", "dataType")
}
TIME, UNIT, STIM = "data1/time", "metaDataTags/TimeUnit", "stim1/data"
DATA, LENGTH = "data1/dataTimeSeries", "metaDataTags/LengthUnit"
LATE = TRIALS + np.array([12, 0, 0])
IN_MM = {"probe/sourcePos3D": 1e3 * SOURCES, "probe/detectorPos3D": 1e3 * DETECTORS}
JITTER = np.random.default_rng(0).uniform(-0.06, 0.06, N_TIMES) * (TIMES > 0)


def every_channel(field, value):
    return {f"data1/measurementList{k + 1}/{field}": value for k in range(len(NAMES))}


def with_rows(*rows):
    return {STIM: np.vstack([TRIALS, rows])}


# Each holds the plain file's recording. The strings are the notes that it must give.
SAME = {
    "late clock": [{TIME: TIMES + 12, STIM: LATE}],
    "early clock": [{TIME: TIMES - 12, STIM: TRIALS - [12, 0, 0]}],
    "start and step": [{TIME: [12, 0.2], STIM: LATE}],
    "milliseconds": [{TIME: 1e3 * (TIMES + 12), UNIT: "ms", STIM: LATE}],
    "start and step in microseconds": [{TIME: [12e6, 2e5], UNIT: "us", STIM: LATE}],
    "time as a column": [{TIME: TIMES[:, None]}],
    "wall clock": [{TIME: TIMES + 2**30, STIM: TRIALS + np.array([2**30, 0, 0])}],
    "jitter": [{TIME: TIMES + JITTER}],
    "trials from the first sample": [{TIME: TIMES + 5000}, "counted from the first sample"],
    "trials in ms": [{TIME: 1e3 * TIMES, UNIT: "ms", STIM: TRIALS * [1e3, 1e3, 1]}, "converted"],
    "no TimeUnit": [{UNIT: None}, "taken as seconds"],
    "no TimeUnit for ms": [{UNIT: None, TIME: 1e3 * TIMES}, "taken as milliseconds"],
    "offset": [{DATA: LIGHT.T - np.arange(6), "data1/dataOffset": np.arange(6.0)}],
    "measurementLists": [AS_ARRAYS],
    "amplitude 0": [with_rows([20, 5, 0], [40, 5, 0]), "2 trial(s) of task"],
    "negative amplitudes": [{STIM: TRIALS * [1, 1, -1]}, "a negative one"],
    "amplitudes of either sign": [{STIM: np.c_[TRIALS[:, :2], [1, -1, 1, -2]]}, "a negative one"],
    "light labelled RAW": [
        every_channel("dataType", 99999) | every_channel("dataTypeLabel", "RAW")
    ],
    "text as an auxiliary channel": [{"aux1/dataTimeSeries": [b"a", b"b"]}, "channel aux1"],
    "a mask of another montage": [{"metaDataTags/ChannelMask": "1,0"}, "2 values for 3 pairs"],
    "a condition off": [{"stim2/name": "b", "stim2/data": [[20, 5, 0]]}, "1 trial(s) of b"],
    "amplitudes unused": [{STIM: TRIALS * [1, 1, 0]}, "all were kept"],
    "amplitudes of 10": [{STIM: TRIALS * [1, 1, 10]}],
    "empty condition": [{"stim2/name": "b", "stim2/data": h5py.Empty("f8")}],
    "outside": [with_rows([500, 5, 1], [np.nan, 5, 1]), "at 500 s", "no onset"],
    "no duration": [{STIM: np.vstack([TRIALS[1:], [10, np.nan, 1]])}, "taken as 5 s"],
    "trials transposed": [{STIM: TRIALS.T}, "transposed"],
    "data transposed": [{DATA: LIGHT}, "transposed"],
    "positions transposed": [{"probe/sourcePos3D": SOURCES.T}, "transposed"],
    "millimetres": [IN_MM | {LENGTH: [b"mm"]}],
    "no length unit": [IN_MM | {LENGTH: None}, "taken as mm"],
    "no subject or date": [{"metaDataTags/SubjectID": None, "metaDataTags/MeasurementDate": "?"}],
    "second block": [{k.replace("data1", "data2"): v for k, v in FIELDS.items()}, "1 data block"],
}
REFUSED = {
    "time-domain moments": every_channel("dataType", 301),
    "frequency-domain": every_channel("dataType", 101),
    "HRF HbO": every_channel("dataType", 99999) | every_channel("dataTypeLabel", "HRF HbO"),
    "no wavelengths": {"probe/wavelengths": None},
    "wavelength of 0": {"probe/wavelengths": [0, 0]},
    "source is number 0": {"data1/measurementList1/sourceIndex": 0},
    "source is number 11": {f"data1/measurementList{k}/sourceIndex": 11 for k in (1, 2)},
    "twice: S1_D1 760": {"data1/measurementList2/wavelengthIndex": 1},
    "runs backwards": {TIME: TIMES % 50},
    "hours, and the limit": {TIME: TIMES + 1e8 * (TIMES > 50)},
    "nearly all gaps": {TIME: TIMES / 100 + 1e5 * (TIMES > 50)},
    "399 values for 400": {TIME: TIMES[1:]},
    "TimeUnit, 'frames'": {UNIT: "frames"},
    "negative duration": with_rows([20, -5, 1]),
    "global indices": {"probe/useLocalIndex": 1}
    | {f"data1/measurementList{k}/moduleIndex": k for k in (1, 2)},
}


@pytest.fixture
def write(tmp_path):
    return lambda changes=(), fields=None, **more: write_snirf(
        tmp_path / "a.snirf", fields, changes, **more
    )


def assert_plain(raw):
    assert raw.ch_names == NAMES and listed(raw) == trials()
    assert raw.info["sfreq"] == pytest.approx(RATE, rel=1e-3)
    np.testing.assert_allclose(raw.get_data(), LIGHT)
    np.testing.assert_allclose(nirs.source_detector_distances(raw.info)[::2], [0.03, 0.03, 0.008])


def test_a_plain_file_is_what_mne_reads_and_stays_as_it_was(read, write):
    path = write()
    before = path.read_bytes()
    ours, theirs = read(path), mne.io.read_raw_snirf(path)
    assert_plain(ours)
    assert listed(ours) == listed(theirs) and ours.info["meas_date"] == theirs.info["meas_date"]
    for own, other in zip(ours.info["chs"], theirs.info["chs"], strict=True):
        np.testing.assert_equal(own, other)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("form", SAME)
def test_other_forms_of_one_recording(read, write, form):
    changes, *notes = SAME[form]
    assert_plain(read(write(changes), *notes))


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals_give_the_real_cause(write, cause):
    with pytest.raises(ValueError, match=f"Cannot read a.snirf.*{cause}") as error:
        kfa.read_raw(write(REFUSED[cause]))
    assert "as SNIRF" not in str(error.value)


@pytest.mark.parametrize("data", [[0.0], 0, [[0, 0, 0]], np.uint64([0, 0]), [np.nan] * 3, ""])
def test_an_unused_condition(read, write, data):
    unused = {"stim2/name": "b", "stim2/data": data}
    assert_plain(read(write(unused)))
    assert not listed(read(write(unused | {STIM: None})))


@pytest.mark.parametrize("shape", [(3,), (1, 3), (2,)])
@pytest.mark.parametrize(("lone", "other"), [("source", "detector"), ("detector", "source")])
def test_one_optode_at_the_origin(read, write, lone, other, shape):
    ring, ending = np.array([[0.03, 0, 0], [0, 0.02, 0], [-0.008, 0, 0]]), f"Pos{shape[-1]}D"
    changes = every_channel(f"{lone}Index", 1) | dict.fromkeys(IN_MM)
    changes |= {f"data1/measurementList{k + 1}/{other}Index": k // 2 + 1 for k in range(6)}
    changes |= {f"probe/{lone}{ending}": np.zeros(shape)}
    changes |= {f"probe/{other}{ending}": ring[:, : shape[-1]]}
    raw = read(write(changes), *["only 2-D"] * (shape == (2,)))
    np.testing.assert_allclose(nirs.source_detector_distances(raw.info)[::2], [0.03, 0.02, 0.008])


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_that_is_open(read, write, mode):
    with h5py.File(path := write(), mode) as file:
        assert_plain(read(path))
        assert file[f"nirs/{DATA}"].shape == LIGHT.T.shape


@pytest.mark.parametrize("mask", ["1,0,1", [b"1, 0, 1,"], [1, 0, 1], [1.0, 1, 1, 0, 1, 1]])
def test_pairs_that_satori_rejected(read, write, mask):
    assert read(write({"metaDataTags/ChannelMask": mask})).info["bads"] == NAMES[2:4]


def test_an_auxiliary_array_with_three_axes(read, write):
    cube = LIGHT.reshape(3, 2, N_TIMES).T
    raw = read(write({"aux1/name": "a", "aux1/time": TIMES, "aux1/dataTimeSeries": cube}))
    np.testing.assert_array_equal(raw.get_data([f"a_{k + 1}" for k in range(6)]), LIGHT)


@pytest.mark.parametrize("width", [2, 3, 5])
def test_three_trials_are_not_taken_for_a_transposed_table(read, write, width):
    rows = np.array([[onset, 5, 10, 11, 12] for onset in (1, 30, 50)])[:, :width]
    raw = read(write({STIM: rows, "stim1/dataLabels": [b"onset", b"duration", b"amplitude"]}))
    assert listed(raw) == trials(onsets=[1, 30, 50])


def test_numbered_recordings(read, write):
    assert_plain(read(path := write(root="nirs1")))
    with h5py.File(path, "r+") as file:
        file.copy("nirs1", "nirs2")
        file[f"nirs2/{DATA}"][...] *= 2
        file["nirs2/metaDataTags/SubjectID"][()] = "child"
        file["nirs2/stim1/name"][()] = "listen"
    assert_plain(read(path, "1 (x), 2 (child), and only /nirs1"))
    assert_plain(read(path, person=1))
    for person in (2, "2", "child"):
        raw = read(path, person=person)
        np.testing.assert_array_equal(raw.get_data(), 2 * LIGHT)
        assert listed(raw) == trials("listen") and raw.info["subject_info"]["his_id"] == "child"
    for person in (0, 3, "mother", True):
        with pytest.raises(ValueError, match=r"holds 1 \(x\), 2 \(child\)"):
            kfa.read_raw(path, person=person)
    with pytest.raises(ValueError, match="Only a SNIRF file"):
        kfa.read_raw(path.rename(path.with_suffix(".nirs")), person=2)


@pytest.mark.parametrize("later", [True, False])
def test_blocks_that_continue_or_add_channels(read, write, later):
    second = {k.replace("data1", "data2"): v for k, v in FIELDS.items() if "data1" in k}
    if later:
        second |= {"data2/time": TIMES[150:], "data2/dataTimeSeries": LIGHT.T[150:]}
        second |= {TIME: TIMES[:150], DATA: LIGHT.T[:150]}
    else:
        second |= {name: None for name in second if "List" in name and name[21] in "1234"}
        second |= {name: None for name in LISTS if name[21] in "56"}
        second |= {DATA: LIGHT.T[:, :4], "data2/dataTimeSeries": LIGHT.T[:, 4:]}
    assert_plain(read(write(second)))


def test_gaps_keep_every_sample_in_place_through_mnes_conversion(read, write):
    from mne_kfa._recording.samples import read_unmarked

    kept = np.ones(N_TIMES, bool)
    kept[[7, 20, 21, *range(100, 160)]] = False
    raw = read(write({TIME: TIMES[kept], DATA: LIGHT.T[kept]}), "3 place(s), 12.6 s")
    gaps = [("BAD_gap", 1.4, 0.2), ("BAD_gap", 4.0, 0.4), ("BAD_gap", 20.0, 12.0)]
    assert sorted(listed(raw)) == gaps + trials()
    np.testing.assert_array_equal(raw.get_data()[:, kept], LIGHT[:, kept])
    haemo = nirs.beer_lambert_law(nirs.optical_density(raw))
    assert (np.isnan(read_unmarked(haemo, np.arange(6))) == ~kept).all()


def test_further_columns_and_graded_amplitudes_are_extras(read, write):
    rows = np.column_stack([TRIALS[:, :2], [-1, 1, 2, -2], [4, 5, 6, np.nan], [7] * 4])
    labels = [b"onset", b"duration", b"value", b"rating", b""]
    raw = read(write({STIM: rows, "stim1/dataLabels": labels}), "differ in amplitude")
    assert listed(raw) == trials()
    assert raw.annotations.extras[0] == {"amplitude": -1, "rating": 4, "column5": 7}
    assert raw.annotations.extras[3] == {"amplitude": -2, "column5": 7}


@pytest.mark.parametrize(
    ("unit", "factor"),
    [
        ("mM", 1e3),
        ("umol/L", 1e6),
        ("µM", 1e6),
        ("mol/m^3", 1e3),
        (None, 1),
        (None, 1e3),
        ("a.u.", 1e6),
    ],
)
def test_haemoglobin_is_molar_and_without_its_total(read, write, unit, factor):
    molar = 0.7e-6 * np.random.default_rng(0).normal(size=(9, N_TIMES))
    fields = snirf_fields(factor * molar, labels=["HbT", "HbO", "HbR"], unit=unit)
    notes = ["HbT"] + ["no unit"] * (unit in (None, "a.u."))
    raw = read(write({"probe/wavelengths": np.zeros(0)}, fields), *notes)
    assert raw.ch_names[:3] == ["S1_D1 hbo", "S1_D1 hbr", "S2_D1 hbo"]
    np.testing.assert_allclose(raw.get_data(), molar[np.arange(9) % 3 > 0])


def test_each_channel_has_its_own_unit_which_must_be_a_concentration(read, write):
    fields = snirf_fields(labels=["HbO", "HbR"], unit="uM")
    raw = read(write({"data1/measurementList2/dataUnit": "nM"}, fields))
    np.testing.assert_allclose(raw.get_data()[:2], LIGHT[:2] * [[1e-6], [1e-9]])
    with pytest.raises(ValueError, match="not a concentration"):
        kfa.read_raw(write(every_channel("dataUnit", "mM*mm"), fields))


def test_a_pair_with_one_wavelength_does_not_stop_the_others(read, write):
    raw = read(write({"data1/measurementList1/dataType": 102}), "frequency-domain", "S1_D1")
    np.testing.assert_array_equal(raw.get_data(), LIGHT[2:])


@pytest.mark.parametrize("rate", [1.0, RATE, 100.0])
def test_auxiliary_channels_at_their_own_rate(read, write, rate):
    time = np.arange(2, 72, 1 / rate)  # on a clock that starts at 12, so it ends early
    slow = np.sin(0.2 * time)
    hum = np.cos(2 * np.pi * 25 * time) * (rate == 100)  # it would alias to a constant
    changes = {TIME: 1e3 * (TIMES + 12), UNIT: "ms", STIM: LATE}
    changes |= {"aux1/name": "ACCEL_X", "aux1/time": 1e3 * time, "aux1/dataTimeSeries": slow + hum}
    changes |= {"aux2/name": "gyro", "aux2/time": [2e3, 1e3 / rate]}
    changes |= {"aux2/dataTimeSeries": np.column_stack([slow, -slow])}
    changes |= {"aux3/name": "odd", "aux3/time": [1, 2, 3], "aux3/dataTimeSeries": np.ones(5)}
    raw = read(write(changes), "auxiliary channel odd")
    assert raw.ch_names[6:] == ["ACCEL_X", "gyro_1", "gyro_2"]
    found, truth = raw.get_data("misc"), np.sin(0.2 * (TIMES + 12)) * [[1], [1], [-1]]
    np.testing.assert_allclose(found[:, :290], truth[:, :290], atol=0.06)
    assert np.isnan(found[:, 310:]).all()


@pytest.mark.parametrize("form", ["rows", "numbered", "transposed"])
def test_landmarks_are_in_metres(read, write, form):
    places = np.array([[0, 90.0, 0], [-80, 0, 0], [80, 0, 0], [0, 0, 95], [0, -90, 0]])
    numbered = np.column_stack([places, np.arange(5) + 1])[::-1]
    table = {"rows": places, "numbered": numbered, "transposed": places.T}[form]
    labels = [b"Nz", b"LPA", b"RPA", b"Cz", b"Iz"]
    changes = IN_MM | {LENGTH: "mm", "probe/landmarkPos3D": table, "probe/landmarkLabels": labels}
    raw = read(write(changes), *["transposed"] * (form == "transposed"))
    assert_plain(raw)
    np.testing.assert_allclose([one["r"] for one in raw.info["dig"][:3]], places[[1, 0, 2]] / 1e3)


def test_a_small_file_that_declares_a_huge_array(write):
    path = write({DATA: None})
    with h5py.File(path, "r+") as file:
        file.create_dataset(f"nirs/{DATA}", (20_000_000, 6), float, chunks=(100, 6))
    with pytest.raises(ValueError, match="too few for the size that /nirs/data1/dataTimeSeries"):
        kfa.read_raw(path)


@pytest.mark.parametrize("kind", ["external", "through a soft link", "virtual", "raw storage"])
def test_other_files_are_never_read(write, tmp_path, kind):
    other, path = str(write_snirf(tmp_path / "other.snirf")), write({DATA: None})
    name, shape = f"nirs/{DATA}", LIGHT.T.shape
    with h5py.File(path, "r+") as file:
        if kind == "external":
            file[name] = h5py.ExternalLink(other, name)
        elif kind == "through a soft link":
            file["far"], file[name] = h5py.ExternalLink(other, "/"), h5py.SoftLink(f"/far/{name}")
        elif kind == "virtual":
            layout = h5py.VirtualLayout(shape, float)
            layout[:] = h5py.VirtualSource(other, name, shape)
            file.create_virtual_dataset(name, layout)
        else:
            file.create_dataset(name, shape, float, external=[(other, 0, LIGHT.nbytes)])
    with pytest.raises(ValueError, match="another file"):
        kfa.read_raw(path)
