import struct

import mne
import numpy as np
import pytest
from writers import LIGHT, NAMES, SOURCES, listed, write_nirx

import mne_kfa as kfa

MARKS = [("1.0", 10, 1), ("6.0", 30, 1), ("1.0", 50, 1), ("6.0", 70, 1)]
LEDS = "Amplitude details=\nS01    :   2.0%   2.0%\nS01 #2 : 100.0% 100.0%\ntriggers"
CABLE = "2020-01-02T10:00:00.820157;{};4;4;{};420\n"  # the longer rows of Aurora 2021.9.6
NIRSTAR = {
    "version 14.2": {".hdr": ("15.2", "14.2")},
    "version 15.1": {".hdr": ("15.2", "15.1")},
    "remarks": {".hdr": ('Notes=""', 'Notes="cap #2, 50%\nmüde\nDate=never\n[sic]"')},
    "decimal comma": {".hdr": ("Rate=5.0", "Rate=5,0")},
    "Windows line ends": {".hdr": ("\n", "\r\n"), ".evt": ("\n", "\r\n\r\n")},
    "only what matters": dict.fromkeys((".set", ".tpl", ".dat", "_config.txt", ".inf")),
    "markers only in the header": {".evt": None},
    "an age in months": {".inf": ("30", '"8 months"')},
}
AURORA = {
    "an odd count of #": {".hdr": ("triggers", LEDS)},
    "a new version": {".hdr": ("2021.9", "2031.1")},
    "no last line end": {".hdr": ("9-1\n", "9-1")},
    "blank last lines": {".hdr": ("9-1\n", "9-1\n\n\n")},
    "an empty trigger file": {".tri": ""},
    "the same trigger twice": {"_net.tri": CABLE.format(51, 1)},
    "no descriptions": {"_config.json": None, "_description.json": None},
}


@pytest.mark.parametrize("aurora", [False, True])
def test_a_plain_folder_is_what_mne_reads(read, tmp_path, aurora):
    folder = write_nirx(tmp_path, aurora)
    before, theirs = sorted(folder.iterdir()), mne.io.read_raw_nirx(folder)
    for ours in (read(folder), read(folder / "r.hdr")):
        assert not mne.utils.object_diff(ours.info, theirs.info)
        assert listed(ours) == listed(theirs) == MARKS
        np.testing.assert_array_equal(ours.get_data(), theirs.get_data())
    assert sorted(folder.iterdir()) == before


@pytest.mark.parametrize("quirk", NIRSTAR | AURORA)
def test_quirks_that_have_no_bearing_on_the_data(read, tmp_path, quirk):
    folder = write_nirx(tmp_path / "run [1]", quirk in AURORA, (NIRSTAR | AURORA)[quirk])
    (folder / "._r.hdr").write_bytes(bytes(9))  # macOS leaves these on other disks
    raw = read(folder)
    assert raw.ch_names == NAMES and raw.info["sfreq"] == 5 and listed(raw) == MARKS
    assert raw.info["meas_date"].isoformat() == "2020-01-02T10:00:00.500000+00:00"
    np.testing.assert_array_equal(raw.get_data(), LIGHT)


def test_triggers_by_cable_and_by_network_are_joined(read, tmp_path):
    raw = read(write_nirx(tmp_path, True, {".tri": CABLE.format(10, 3)}), "r.tri, r_lsl.tri")
    assert listed(raw) == [("3.0", 2, 1), *MARKS]


def test_saturation_is_marked(read, tmp_path):
    light = write_nirx(tmp_path).joinpath("r.wl1").read_text()
    changes = {".nosatflags_wl1": light, ".wl1": (str(LIGHT[2, 5]), "NaN")}
    raw = read(write_nirx(tmp_path, changes=changes))
    assert listed(raw) == [("BAD_SATURATED", 1, 0.2), *MARKS]
    assert raw.annotations.ch_names[0] == tuple(NAMES[2:4])


def test_a_damaged_probe_file_is_kept_from_scipy(tmp_path):
    """An unknown code for the numbers' type ends the interpreter there."""
    path = write_nirx(tmp_path) / "r_probeInfo.mat"
    doubles = struct.pack("<2i", 9, SOURCES.nbytes)
    path.write_bytes(path.read_bytes().replace(doubles, struct.pack("<2i", 999, SOURCES.nbytes)))
    with pytest.raises(ValueError, match=r"r_probeInfo\.mat is cut short or damaged"):
        kfa.read_raw(tmp_path)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({".hdr": ("S-D-Key", "x")}, "lacks s-d-key"),
        ({"2.hdr": ""}, "2 .hdr"),
        ({".wl2": None}, "wl2"),
    ],
)
def test_what_is_lacking_is_named(tmp_path, changes, cause):
    with pytest.raises(ValueError, match=cause):
        kfa.read_raw(write_nirx(tmp_path, changes=changes))
