"""The command on files as labs have them, and the files that it writes."""

from pathlib import Path

import h5py
import mne
import numpy as np
import pandas as pd
import pytest
from scene import add_channel, block, task
from studies import ABSORPTION
from writers import DETECTORS, SOURCES, listed, snirf_fields, write_bids, write_hitachi, write_snirf

import mne_kfa as kfa
from mne_kfa._cli.export import write_recording
from mne_kfa._cli.main import main
from mne_kfa._cli.sources import find_sources

OUT = Path("mne-kfa-results")
TIMES, ONSETS = np.arange(1500) / 5, np.array([20.0, 55, 98, 131, 176, 209, 252])
SIZE = 1e-6


def fields(trials=None, start=0.0, kept=slice(None)):
    """Return a SNIRF file with a response in S1_D1, and no heartbeat in S2_D1."""
    response = SIZE * sum(block(TIMES - onset, 10) for onset in ONSETS)
    density = 1e-3 * np.random.default_rng(0).normal(size=(6, TIMES.size))
    density[[0, 1, 4, 5]] += 3e-3 * np.sin(2 * np.pi * 1.1 * TIMES)
    density[:2] += 6 * 0.03 * ABSORPTION @ np.outer([1, -1 / 3], response)
    found = snirf_fields(np.exp(-density)[:, kept], start + TIMES[kept])
    for k, (name, (onsets, duration)) in enumerate((trials or {"task": (ONSETS, 10)}).items(), 1):
        rows = np.column_stack(np.broadcast_arrays(start + onsets, duration, 1))
        found |= {f"stim{k}/name": name, f"stim{k}/data": rows}
    return found


def table(ending="table", name="rec"):
    return pd.read_csv(OUT / f"{name}_{ending}.csv")


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ({"start": 12.0, "kept": abs(TIMES - 120) > 6}, ""),
        ({"trials": {"3": (ONSETS, 1), "4": (ONSETS + 10, 1)}}, "--blocks task=3:4"),
        ({"trials": {"badWord": (ONSETS, 1)}}, "--rename badWord=task --duration task=10"),
        ({"trials": {"task": (ONSETS, 1)}}, "--duration 10"),
    ],
)
def test_the_planted_response_comes_back(command, content, options):
    path = write_snirf(Path("rec.snirf"), fields(**content))
    assert command("run", path, "--no-reports", *options.split()).status == 0
    row = table().iloc[0]
    assert row["Condition"] == "task" and row["theta"] == pytest.approx(SIZE, rel=0.1)


def test_the_report_states_the_options(command):
    path = write_snirf(Path("rec.snirf"), fields({"3": (ONSETS, 1), "4": (ONSETS + 10, 1)}))
    options = "--blocks a=3:4 --rename a=b --duration 9.0 --duration b=10.0 --min-sci 0.0"
    assert command("run", path, *options.split(), "--short", "none").status == 0
    assert options in (OUT / "rec_report.html").read_text("utf-8")


@pytest.mark.parametrize("options", ["--blocks a=1", "--duration x", "--rename a=b --rename a=c"])
def test_mistyped_markers_are_usage_errors(options):
    with pytest.raises(SystemExit, match="2"):
        main(["run", "a.snirf", *options.split()])


def test_an_accelerometer_at_its_own_rate_is_regressed_out(command):
    def moving(times):
        return sum(block(times - onset, 4) for onset in (30, 60, 150, 180, 255))

    content, time = fields(), np.arange(0, 300, 0.02)
    content["data1/dataTimeSeries"] *= np.exp(-0.03 * moving(TIMES)[:, None] * [1, 1, 0, 0, 0, 0])
    content |= {"aux1/name": "ACCEL_X", "aux1/time": time, "aux1/dataTimeSeries": moving(time)}
    errors = []
    for options in ([], ["--aux", "ACCEL_X"]):
        command("run", write_snirf(Path("rec.snirf"), content), "--no-reports", *options)
        errors.append(table()["se"][0])
    assert errors[1] < errors[0] / 2 and table()["theta"][0] == pytest.approx(SIZE, rel=0.1)


@pytest.mark.parametrize(
    ("options", "bad"),
    [
        ("", []),
        ("--bads poor", [1]),
        ("--min-sci 0.5", [1]),
        ("--bads S10_D2", [2]),
        ("--max-separation 35", [1]),
    ],
)
def test_poor_pairs_are_named_and_left_out_only_on_request(command, options, bad):
    wide = SOURCES * np.where(np.arange(10) == 1, [[1], [1.5], [1]], 1).T
    path = write_snirf(Path("rec.snirf"), fields(), {"probe/sourcePos3D": wide})
    result = command("run", path, "--no-reports", *options.split())
    quality = table("quality")
    assert quality["verdict"].tolist() == ["good", "poor", "good"]
    assert np.flatnonzero(quality["bad"]).tolist() == bad
    assert table()["bad"].tolist() == [False, False, 1 in bad, 1 in bad]
    assert ("marked bad: S2_D1" if 1 in bad else "were kept: S2_D1") in result.err
    assert ("No usable short" in result.err) == (2 in bad)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--bads S9_D9", "--bads names S9_D9"),
        ("--min-sci 1", "No pair is left"),
        ("--blocks a=1:2", "--blocks names 1, 2"),
    ],
)
def test_refusals(command, options, cause):
    result = command("run", write_snirf(Path("rec.snirf"), fields()), *options.split())
    assert result.status == 1 and cause in result.err and not OUT.exists()


def test_one_persons_hitachi_probes_are_one_recording(command):
    marks = dict.fromkeys([10, 20, 40, 50, 70, 80], 1)
    paths = [write_hitachi(Path(f"P_Probe{k}.csv").absolute(), marks, probe=k) for k in (2, 1)]
    assert command("run", *paths, "--distance", 30, "--short", "none", "--no-reports").status == 0
    assert len(table(name="P")) == 88 and len(table("quality", "P")) == 44
    assert [s.subject for s in find_sources(paths, ["a", "b"])] == ["a", "b"]
    assert [s.subject for s in find_sources(paths, ["a", "a"])] == ["a"]
    with pytest.warns(RuntimeWarning, match="without its recording's other probes: P_Probe1"):
        assert not find_sources(paths[:1])[0].probes


def test_acquisitions_with_different_montages_are_not_averaged(command):
    for subject in ("01", "02"):
        for side, sign in (("left", -1), ("right", 1)):
            places = {"probe/sourcePos3D": SOURCES, "probe/detectorPos3D": DETECTORS}
            places = {
                name: (one + np.array([0.04, 0, 0])) * [sign, 1, 1] for name, one in places.items()
            }
            write_bids(Path("bids"), f"sub-{subject}_task-a_acq-{side}", fields(), places)
    result = command("run", "bids", "--no-reports")
    assert result.status == 1 and "No group results" in result.err and "--acquisition" in result.err
    assert not (OUT / "group_table.csv").exists()
    result = command("run", "bids", "--no-reports", "--acquisition", "left")
    assert result.status == 0 and "2 recordings of 2 subjects" in result.out
    for subject in ("01", "02"):  # the same montage under both labels
        for side in ("left", "right"):
            write_bids(Path("bids"), f"sub-{subject}_task-a_acq-{side}", fields())
    assert command("run", "bids", "--no-reports").status == 0


def test_exported_snirf_is_valid_and_means_the_same(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # where the validator keeps its log
    snirf = pytest.importorskip("snirf")
    raw = add_channel(task(seconds=100, n_long=2), "ACCEL_X", "misc", np.arange(400.0))
    raw.set_meas_date(0).annotations.append([3], [2], ["other"], extras=[{"load": 4, "side": "x"}])
    raw.annotations.append([40, 60], [2, 2], ["BAD_all", "BAD_own"], ch_names=[[], ["S2_D2 hbr"]])
    with pytest.warns(RuntimeWarning, match="single pairs are NaN: S2_D2"):
        write_recording(raw, path := tmp_path / "out.snirf")
    assert snirf.validateSnirf(str(path)).is_valid()
    with h5py.File(path) as file:
        stims = [group["data"][:, 2] for name, group in file["nirs"].items() if "stim" in name]
        assert set(np.concatenate(stims)) == {1}
        assert file["nirs/data1/measurementList2/dataUnit"][()] == b"mol/L"
    expected = raw.get_data()
    expected[2:4, 240:249] = np.nan
    back = kfa.read_raw(path)
    np.testing.assert_array_equal(back.get_data(), expected)
    np.testing.assert_array_equal(mne.io.read_raw_snirf(path).get_data(), expected[:-1])
    assert listed(back) == [one for one in listed(raw) if one[0] != "BAD_own"]
    assert back.annotations.extras[0] == {"load": 4}


@pytest.mark.parametrize("reader", [kfa.read_raw, mne.io.read_raw_snirf])
@pytest.mark.parametrize(("unit", "factor"), [("m", 1), ("cm", 100), ("mm", 1000)])
def test_exported_landmarks_are_in_metres(tmp_path, reader, unit, factor):
    places = np.array([[-0.08, 0, 0], [0, 0.09, 0], [0.08, 0, 0]])
    probe = {"sourcePos3D": SOURCES, "detectorPos3D": DETECTORS, "landmarkPos3D": places}
    changes = {f"probe/{name}": factor * value for name, value in probe.items()}
    changes |= {"probe/landmarkLabels": [b"LPA", b"Nz", b"RPA"], "metaDataTags/LengthUnit": unit}
    write_recording(
        reader(write_snirf(tmp_path / "a.snirf", changes=changes)), tmp_path / "b.snirf"
    )
    with h5py.File(tmp_path / "b.snirf") as file:
        np.testing.assert_allclose(file["nirs/probe/landmarkPos3D"], places, rtol=1e-6)


def test_landmarks_are_rescaled_with_the_optodes(command):
    places = np.array([[-0.08, 0, 0], [0, 0.09, 0], [0.08, 0, 0]])
    probe = {"sourcePos3D": SOURCES, "detectorPos3D": DETECTORS, "landmarkPos3D": places}
    changes = {f"probe/{name}": 1e3 * value for name, value in probe.items()}
    path = write_snirf(Path("rec.snirf"), fields(), changes)
    command("run", path, "--scale-positions", 1e-3, "--cleaned", "snirf", "--no-reports")
    with h5py.File(OUT / "rec_cleaned.snirf") as file:
        np.testing.assert_allclose(file["nirs/probe/landmarkPos3D"], places, rtol=1e-6)
