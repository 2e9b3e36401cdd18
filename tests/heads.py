"""A probe over both motor cortices, in each frame that files use."""

import mne
import numpy as np
from mne.transforms import apply_trans, get_ras_to_neuromag_trans
from scipy.spatial.transform import Rotation
from writers import N_TIMES, snirf_fields

# The first pair has C3 in its middle.
PAIRS = [("FCC3", "CCP3"), ("F3", "FC3"), ("CP3", "P3"), ("C1", "Cz"), ("C5", "T7")]
PAIRS += [("FCC4", "CCP4"), ("F4", "FC4"), ("CP4", "P4")]
STANDARD = mne.channels.make_standard_montage("colin27_1005").get_positions()
MNI = STANDARD["ch_pos"] | {
    "Nz": STANDARD["nasion"],
    "LPA": STANDARD["lpa"],
    "RPA": STANDARD["rpa"],
}
FIDUCIALS = ("Nz", "LPA", "RPA")
TO_HEAD = get_ras_to_neuromag_trans(*(MNI[name] for name in FIDUCIALS))


def places(frame, names=PAIRS):
    """Return the named points in metres."""
    mni = np.array([MNI[name] for name in np.ravel(names)])
    x, y, z = (head := apply_trans(TO_HEAD, mni)).T
    found = {
        "mri": mni,
        "head": head,
        "ctf": np.column_stack([y, -x, z]),
        "digitiser": Rotation.from_rotvec([2.0, -1, 0.5]).apply(head) + np.array([0.2, -0.1, 0.3]),
        "mirrored": head * [-1, 1, 1],
    }
    return found[frame].reshape(*np.shape(names), 3)


def probe_fields(frame, landmarks=(), labels=None, data=None, **probe):
    """Return a SNIRF file's fields, with lengths in millimetres."""
    if data is None:
        data = np.random.default_rng(0).uniform(1, 2, (2 * len(PAIRS), N_TIMES))
    fields = {k: v for k, v in snirf_fields(data).items() if "measurementList" not in k}
    for k in range(len(data)):
        entry = dict.fromkeys(("sourceIndex", "detectorIndex"), k // 2 + 1)
        entry |= {"wavelengthIndex": k % 2 + 1, "dataType": 1}
        fields |= {f"data1/measurementList{k + 1}/{name}": v for name, v in entry.items()}
    probe["sourcePos3D"], probe["detectorPos3D"] = 1e3 * places(frame).swapaxes(0, 1)
    if landmarks:
        probe["landmarkPos3D"] = 1e3 * places(frame, landmarks)
        probe["landmarkLabels"] = [label.encode() for label in labels or landmarks]
    return fields | {f"probe/{k}": v for k, v in probe.items()} | {"metaDataTags/LengthUnit": "mm"}
