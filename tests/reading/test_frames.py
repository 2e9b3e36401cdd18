import json

import h5py
import mne
import numpy as np
import pytest
from heads import FIDUCIALS, PAIRS, places, probe_fields
from mne.io.constants import FIFF
from writers import N_TIMES, write_bids, write_homer, write_snirf

import mne_kfa as kfa
from mne_kfa._recording.positions import find_frame, head_positions
from mne_kfa._viz.probe import project

HEAD = places("head")
FIRSTS = np.arange(0, 2 * len(PAIRS), 2)


def stored(info):
    return np.array([info["chs"][i]["loc"][3:9] for i in FIRSTS]).reshape(-1, 2, 3)


def separations(ends):
    return np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)


def assert_on_head(info, truth=HEAD):
    np.testing.assert_allclose(stored(info), truth, atol=1e-6)
    np.testing.assert_allclose(separations(stored(info)), separations(truth), atol=1e-8)
    np.testing.assert_allclose(head_positions(info, FIRSTS, ""), truth, atol=1e-6)
    assert info["chs"][0]["coord_frame"] == FIFF.FIFFV_COORD_HEAD
    flat, on_head = project(info, FIRSTS)
    assert on_head and (flat[0, :, 0] < 0).all() and flat[1, 0, 1] > 0 > flat[2, 1, 1]


@pytest.mark.parametrize(
    "fields",
    [
        probe_fields("head", coordinateSystem="CapTrak"),
        probe_fields("head") | {"metaDataTags/MNE_coordFrame": [4]},
        probe_fields("ctf", coordinateSystem="CTF"),
        probe_fields("ctf", coordinateSystem="EEGLAB"),
        probe_fields("mri", coordinateSystem="MNI152NLin2009bAsym"),
        probe_fields("mri"),
        probe_fields("ctf", FIDUCIALS),
        probe_fields("ctf", FIDUCIALS) | {"metaDataTags/MNE_coordFrame": [4]},
        probe_fields("digitiser", FIDUCIALS, ["NAS", "Left ear", "right_ear"]),
        probe_fields("digitiser", FIDUCIALS, ["nz", "a1", "a2"]),
        probe_fields("digitiser", FIDUCIALS)
        | {"probe/landmarkPos3D": places("digitiser", FIDUCIALS)},
        probe_fields("digitiser", ["Nz", "Cz", "T7", "T8", "Oz"], ["Nas", "CZ", "T3", "T4", "Oz"]),
    ],
)
def test_snirf_comes_in_the_head_frame(read, tmp_path, fields):
    assert_on_head(read(write_snirf(tmp_path / "a.snirf", fields)).info)


def test_mni_positions_keep_their_place_whatever_the_templates_ears(read, tmp_path):
    """Aurora's ears are 16 mm below fsaverage's, and its folders are read without them."""
    fields = probe_fields("mri", FIDUCIALS)
    fields["probe/landmarkPos3D"] += [0, 8, -16]
    assert_on_head(read(write_snirf(tmp_path / "a.snirf", fields)).info)


def test_each_person_has_their_own_frame(read, tmp_path):
    path = write_snirf(
        tmp_path / "a.snirf", probe_fields("ctf", coordinateSystem="CTF"), (), "nirs1"
    )
    with h5py.File(path, "r+") as file:
        file.create_group("nirs2").update(probe_fields("head", coordinateSystem="CapTrak"))
    assert_on_head(read(path, person=2).info)


@pytest.mark.parametrize(
    ("frame", "landmarks", "options"),
    [
        ("mri", (), {}),
        ("mri", FIDUCIALS, {}),
        ("mri", FIDUCIALS, {"optode_frame": "mri"}),
        ("head", (), {"optode_frame": "head"}),
        ("ctf", FIDUCIALS, {}),
    ],
)
def test_what_mne_read_is_understood_also_from_fif(tmp_path, frame, landmarks, options):
    path = write_snirf(tmp_path / "a.snirf", probe_fields(frame, landmarks))
    raw = mne.io.read_raw_snirf(path, **options)
    raw.save(tmp_path / "a_raw.fif")
    for info in (raw.info, kfa.read_raw(tmp_path / "a_raw.fif").info):
        np.testing.assert_allclose(head_positions(info, FIRSTS, ""), HEAD, atol=1e-4)


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        (probe_fields("ctf"), "neither a known frame"),
        (probe_fields("ctf", coordinateSystem="CapTrak"), "look like CTF"),
        (probe_fields("head", coordinateSystem="Other"), "neither a known frame"),
        (probe_fields("digitiser", ["Nz", "Cz", "Oz"]), "neither a known frame"),
        (probe_fields("mirrored", ["Fpz", "Cz", "T7", "T8", "Oz"]), "neither a known frame"),
        (probe_fields("mirrored", FIDUCIALS), "landmarks, the optodes do not lie on a head"),
        (probe_fields("digitiser", coordinateSystem="CTF"), "do not lie on a head"),
    ],
)
def test_an_unknown_frame_is_left_alone_and_gets_no_anatomy(read, tmp_path, fields, reason):
    info = read(write_snirf(tmp_path / "a.snirf", fields)).info
    np.testing.assert_allclose(1e3 * stored(info)[:, 0], fields["probe/sourcePos3D"])
    assert not project(info, FIRSTS)[1]
    with pytest.raises(ValueError, match=reason):
        head_positions(info, FIRSTS, "It")


def write_study(root, fields, table, **said):
    names = [f"{kind}{k + 1}" for k in range(len(PAIRS)) for kind in "SD"]
    rows = zip(names, places(table).reshape(-1, 3).round(7).astype(str), strict=True)
    optodes = "name|x|y|z;" + ";".join("|".join([name, *row]) for name, row in rows)
    path = write_bids(root, fields=fields, optodes=optodes)
    path.with_name("sub-01_coordsystem.json").write_text(json.dumps(said))
    return path


def test_bids(read, tmp_path):
    path = write_study(tmp_path, probe_fields("ctf"), "ctf", NIRSCoordinateSystem="CTF")
    assert_on_head(read(path).info)
    fields = probe_fields("ctf", coordinateSystem="CTF")
    assert_on_head(read(write_study(tmp_path, fields, "ctf", NIRSCoordinateSystem="CapTrak")).info)
    marks = dict(zip(["NAS", "LPA", "RPA"], places("digitiser", FIDUCIALS).tolist(), strict=True))
    said = {"NIRSCoordinateSystem": "Other", "AnatomicalLandmarkCoordinates": marks}
    assert_on_head(read(write_study(tmp_path, probe_fields("digitiser"), "digitiser", **said)).info)


def test_a_sidecar_in_another_frame_is_not_applied_to_the_file(read, tmp_path):
    path = write_study(tmp_path, probe_fields("ctf"), "head", NIRSCoordinateSystem="CapTrak")
    assert find_frame(read(path).info).to_head is None
    path.with_name("sub-01_coordsystem.json").write_text("{")
    assert find_frame(read(path, "coordsystem.json was not used").info).to_head is None


def homer_file(path, **changes):
    sources, detectors = 1e3 * places("digitiser").swapaxes(0, 1)
    listed = [[k, k, 1, w] for k in range(1, len(PAIRS) + 1) for w in (1, 2)]
    probe = {"SrcPos": sources, "DetPos": detectors, "SpatialUnit": "mm", "MeasList": listed}
    changes = {name: probe | own for name, own in ({"SD": {}} | changes).items()}
    return write_homer(path, d=np.ones((N_TIMES, len(listed))), **changes)


def test_homer(read, tmp_path):
    marks = 1e3 * places("digitiser", ["Nz", "Iz", "RPA", "LPA", "Cz"])
    assert_on_head(read(homer_file(tmp_path / "a.nirs", SD3D={"Landmarks": marks})).info)
    marks = {"pos": marks[::-1], "labels": np.array(["Cz", "LPA", "RPA", "Iz", "Nz"], object)}
    assert_on_head(read(homer_file(tmp_path / "a.nirs", SD={"Landmarks3D": marks})).info)


def test_an_infants_head_keeps_its_size(read, tmp_path):
    fields = probe_fields("digitiser", FIDUCIALS)
    fields |= {name: 0.6 * value for name, value in fields.items() if name.endswith("Pos3D")}
    assert_on_head(read(write_snirf(tmp_path / "a.snirf", fields)).info, 0.6 * HEAD)
