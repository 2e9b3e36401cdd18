"""Homer, Hitachi, and what cannot be analysed."""

import struct

import h5py
import mne
import numpy as np
import pytest
from mne.preprocessing import nirs
from scipy import sparse
from writers import (
    LIGHT,
    N_TIMES,
    NAMES,
    TIMES,
    homer_variables,
    listed,
    trials,
    write_hitachi,
    write_homer,
)

import mne_kfa as kfa

BLOCKS = {10: 1, 30: 1, 40: 2, 45: 2, 55: 1, 75: 1}


def assert_light(raw):
    assert raw.ch_names[:6] == NAMES and raw.info["sfreq"] == 5
    np.testing.assert_array_equal(raw.get_data()[:6], LIGHT)
    apart = nirs.source_detector_distances(raw.info, picks=[0, 2, 4])
    np.testing.assert_allclose(apart, [0.03, 0.03, 0.008])


@pytest.mark.parametrize("compress", [False, True])
def test_homer(read, tmp_path, compress):
    marks, included = np.zeros((N_TIMES, 3)), np.ones(N_TIMES)
    marks[[50, 100], 0], marks[150, 0], marks[200:225, 2], included[300:311] = 1, -1, 1, 0
    path = write_homer(
        tmp_path / "a.nirs",
        compress,
        t=TIMES + 12,
        s=sparse.csc_array(marks) if compress else marks,
        CondNames=np.array(["tap", "unused", "déjà"], dtype=object),
        aux=LIGHT[:2].T,
        tIncMan=included,
        SD={"MeasListAct": [1, 1, 0, 1, 1, 1]},
    )
    raw = read(path, "1 trial(s) of tap")
    assert_light(raw)
    assert listed(raw) == [*trials("tap", [10, 20], 0), ("déjà", 40, 5), ("BAD_manual", 60, 2)]
    assert raw.info["bads"] == NAMES[2:4]
    np.testing.assert_array_equal(raw.get_data(["aux1", "aux2"]), LIGHT[:2])


def test_homer_with_three_axes_of_aux_and_every_trial_rejected(read, tmp_path):
    path = write_homer(
        tmp_path / "a.nirs", aux=LIGHT.reshape(3, 2, -1).T, s=-homer_variables()["s"]
    )
    raw = read(path, "Left out 4 trial(s)")
    np.testing.assert_array_equal(raw.get_data([f"aux{k + 1}" for k in range(6)]), LIGHT)
    assert not listed(raw)


def test_homer_in_centimetres_without_saying_so(read, tmp_path):
    probe = homer_variables()["SD"]
    changes = {"SpatialUnit": "", "SrcPos": probe["SrcPos"] / 10, "DetPos": probe["DetPos"] / 10}
    raw = read(write_homer(tmp_path / "a.nirs", SD=changes), "taken as cm")
    assert_light(raw)
    assert listed(raw) == trials("1", duration=0)


def test_homer_saved_as_hdf5(read, tmp_path):
    def stored(value):
        return (
            np.uint16([[ord(c)] for c in value]) if isinstance(value, str) else np.transpose(value)
        )

    variables = homer_variables()
    with h5py.File(path := tmp_path / "a.nirs", "w", userblock_size=512) as file:
        file.update({f"SD/{name}": stored(value) for name, value in variables.pop("SD").items()})
        file.update({name: stored(value) for name, value in variables.items()})
        file["#refs#/a"] = stored("tap")
        file.create_dataset("CondNames", data=[[file["#refs#/a"].ref]], dtype=h5py.ref_dtype)
        file.create_dataset("aux", data=np.uint64([0, 0])).attrs["MATLAB_empty"] = 1
    assert_light(raw := read(path))
    assert listed(raw) == trials("tap", duration=0)


def test_a_small_homer_file_that_declares_a_huge_array(tmp_path):
    path = write_homer(tmp_path / "a.nirs", CondNames=np.array(["a"] * 7, dtype=object))
    shape = struct.pack("<4i", 5, 8, 1, 7)
    path.write_bytes(path.read_bytes().replace(shape, struct.pack("<4i", 5, 8, 2**15, 2**15)))
    with pytest.raises(ValueError, match="too few for the size"):
        kfa.read_raw(path)
    with pytest.raises(ValueError, match="too few for the size"):
        kfa.read_raw(write_homer(path, s=sparse.csc_array((2**30, 1))))


@pytest.mark.parametrize("options", [{}, {"stim": "Mark"}])
def test_hitachi_blocks(read, tmp_path, options):
    raw = read(write_hitachi(tmp_path / "a.csv", BLOCKS), "2 block(s) of 20.0", "of 5.0", **options)
    assert listed(raw) == [("1", 10, 20), ("2", 40, 5), ("1", 55, 20)]


def test_hitachi_events_and_the_users_own_blocks(read, tmp_path):
    path = write_hitachi(tmp_path / "a.csv", BLOCKS, mode="EVENT")
    assert listed(read(path)) == [(str(code), time, 0) for time, code in BLOCKS.items()]
    raw = read(write_hitachi(path, {10: 1, 30: 2, 50: 1, 70: 2}), blocks={"task": (1, 2)})
    assert listed(raw) == trials("task", [10, 50], 20)


@pytest.mark.parametrize(("lost", "onsets"), [(80, [10, 40]), (40, [10, 70]), (20, [40, 70])])
def test_a_lost_hitachi_mark_turns_no_rest_into_a_block(read, tmp_path, lost, onsets):
    marks = {time: 1 for time in (10, 20, 40, 50, 70, 80) if time != lost}
    raw = read(write_hitachi(tmp_path / "a.csv", marks), "lack a start or a stop", "in turn")
    assert listed(raw) == trials("1", onsets, 10)


def test_hitachi_probes_are_one_recording_if_of_one_person(read, tmp_path):
    one, two = (write_hitachi(tmp_path / f"P_MES_Probe{k}.csv", probe=k) for k in (1, 2))
    alone = [read([path]).get_data("fnirs") for path in (one, two)]
    for raw in (read(two, "one recording"), read([two, one])):
        np.testing.assert_array_equal(raw.get_data("fnirs"), np.vstack(alone))
    write_hitachi(two, probe=2, name="B")
    assert len(read(one).get_data("fnirs")) == 44
    with pytest.raises(ValueError, match="differ in ID, name or date"):
        kfa.read_raw([one, two])


@pytest.mark.parametrize(
    ("name", "content", "way"),
    [
        ("a.txt", b" [File Information]  \t\t [Data Line]\t36\n", "Shimadzu.*labnirs2snirf"),
        ("a.csv", b"Time(sec),Task,Mark,Count,oxyHb\n", "Shimadzu"),
        ("a.OMM", bytes(99), "Shimadzu"),
        ("a.txt", "OxySoft export of:\tx.oxy4".encode("utf-16"), "Artinis.*SNIRF"),
        ("a.oxy4", bytes(99), "Artinis"),
        ("a.nir", b"", "Biopac.*SNIRF"),
        ("a.txt", b"fnirUSB.dll log file\nStart Time:", "Biopac"),
        ("a.txt", b"1 2 3\n", "format is unknown.*SNIRF"),
    ],
)
def test_other_vendors_files_are_recognised(tmp_path, name, content, way):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=way):
        kfa.read_raw(tmp_path / name)


def test_what_cannot_be_analysed_is_refused_with_its_cause(tmp_path):
    (tmp_path / "a.txt").write_text("BOXY.EXE: ISS Imagent Program Version 0.84\n")
    (tmp_path / "a.csv").write_text("Header\nData\nProbe1(Oxy),CH1,CH2,Mark\n")
    (tmp_path / "a.nirs").write_text("text")
    for name, kind in (
        ("S1_D1 DC", "fnirs_cw_amplitude"),
        ("S1_D1 moment1", "fnirs_td_moments_mean"),
    ):
        raw = mne.io.RawArray(LIGHT[:1], mne.create_info([name], 5.0, kind))
        raw.save(tmp_path / f"{kind[6:8]}_raw.fif")
    causes = {"a.txt": "BOXY.*wavelength", "a.csv": "_MES_", "a.nirs": "not a MATLAB file"}
    causes |= {"cw_raw.fif": "which wavelength", "td_raw.fif": "time_domain_moments"}
    for name, cause in causes.items():
        with pytest.raises(ValueError, match=cause):
            kfa.read_raw(tmp_path / name)
    with pytest.raises(FileNotFoundError, match="does not exist"):
        kfa.read_raw(tmp_path / "absent.snirf")
