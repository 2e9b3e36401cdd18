"""What a file says of the frame of its positions: a coordinate system's name, and landmarks."""

import re
from pathlib import Path

import mne
import numpy as np
from mne.io import BaseRaw
from mne.io.constants import FIFF
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from .._arrays import Floats
from .._recording import positions
from .._recording.checks import warn
from .._recording.positions import CTF, HEAD, MNI, to_metres
from .bids import find_table, read_metadata
from .hdf5 import open_hdf5
from .matlab import read_matlab
from .measurement import Probe
from .sheets import read_sheet

Landmarks = list[tuple[str, Floats]]
# How the names of BIDS's systems start, which SNIRF uses too.
SYSTEMS = {
    HEAD: ("captrak", "elekta", "neuromag", "chieti", "itab"),
    CTF: ("ctf", "4d", "bti", "kit", "yokogawa", "eeglab"),
    MNI: ("mni", "icbm", "fsaverage", "ixi549", "colin"),
}
# Labels of the nasion and each ear, the surest first. Homer calls the ears A1 and A2.
SPELLINGS = (
    ("nasion", "nas", "nz", "na", "fidnz"),
    ("lpa", "al", "leftpreauricular", "leftear", "fidt9", "a1"),
    ("rpa", "ar", "rightpreauricular", "rightear", "fidt10", "a2"),
)
DOT_HUB_ORDER = ("nz", "iz", "ar", "al", "cz")  # of the rows of SD3D.Landmarks
LEAST_SPREAD, MOST_MISFIT = 0.02, 0.015  # m; of 10-20 points about a line, and from their places


def set_frame(raw: BaseRaw, probe: Probe, path: Path, root: Path | None) -> None:
    """Move the optodes to the head frame in place, if the file or its BIDS ``root`` shows how."""
    system, landmarks = _from_file(probe, path)
    try:
        stated, listed = _from_bids(probe, path, root) if root else ("", [])
    except (ValueError, TypeError) as error:  # no fit depends on it
        warn(f"coordsystem.json was not used, so the optodes' frame may be unknown. {error}")
        stated, listed = "", []
    names = (_plain(system), _plain(stated))  # MNE-BIDS says CapTrak of frames it does not know
    frame = next((f for n in names for f in SYSTEMS if n.startswith(SYSTEMS[f])), probe.frame)
    for i in mne.pick_types(raw.info, fnirs=True, exclude=[]):
        raw.info["chs"][i]["coord_frame"] = frame
    found = [own for each in (landmarks, listed) if (own := _find_fiducials(each)) is not None]
    if found and np.isnan(positions.read_fiducials(raw.info)[0]).any():
        others = [p for p in raw.info["dig"] or [] if p["kind"] != FIFF.FIFFV_POINT_CARDINAL]
        raw.info = mne.Info(raw.info, dig=positions.make_dig(found[0], frame) + others)
    raw.info = positions.in_head_frame(raw.info) or raw.info


def _from_file(probe: Probe, path: Path) -> tuple[str, Landmarks]:
    if path.suffix.lower() == ".snirf":
        with open_hdf5(path) as file:
            for group in (root.group("probe") for root in file.numbered("nirs")):
                # The name is of no use to another person's positions, or to those of a sidecar.
                stored = np.sort(group.numbers("sourcePos3D"), axis=None)
                if np.array_equal(stored, np.sort(probe.sources, axis=None), equal_nan=True):
                    return group.text("coordinateSystem"), probe.landmarks
        return "", probe.landmarks
    tables, labels = ("SD3D/Landmarks", "SD/Landmarks3D/pos"), "SD/Landmarks3D/labels"
    try:
        numbers, texts = read_matlab(path, tables, [labels])
    except ValueError as error:
        warn(f"Left out the landmarks. {error}")
        return "", []
    for table, names in zip(numbers.values(), (DOT_HUB_ORDER, texts[labels]), strict=True):
        if table.ndim == 2 and len(table) == len(names) and table.shape[1] >= 3:
            return "", list(zip(names, table[:, :3], strict=True))
    return "", []


def _from_bids(probe: Probe, path: Path, root: Path) -> tuple[str, Landmarks]:
    """Read coordsystem.json. It describes optodes.tsv, which may be in another frame than SNIRF."""
    said = read_metadata(path, root, "coordsystem")
    if said and (table := find_table(path, root, "optodes")) and not _lists(table, probe):
        return "", []
    system, landmarks = str(said.get("NIRSCoordinateSystem", "")), []
    for kind in ("AnatomicalLandmark", "Fiducials"):
        if said.get(f"{kind}CoordinateSystem", system) == system:
            for label, place in dict(said.get(f"{kind}Coordinates", {})).items():
                landmarks.append((label, np.array(place, float).reshape(3)))
    return system, landmarks


def _lists(table: Path, probe: Probe) -> bool:
    """Tell whether a table has the probe's own positions, in any unit."""
    sheet, own = read_sheet(table, ["name"], None), np.vstack([probe.sources, probe.detectors])
    own = own[np.isfinite(own).all(axis=1) & own.any(axis=1)]
    for prefix in ("", "template_"):
        columns = [k for axis in "xyz" if (k := sheet.find([prefix + axis])) is not None]
        if len(columns) == 3 and own.size:
            tree = KDTree(np.nan_to_num(np.column_stack([sheet.numbers(k) for k in columns])))
            misses = (np.median(tree.query(own * 10.0**k)[0]) / 10.0**k for k in range(-3, 4))
            if min(misses) < 0.01 * np.abs(own).max():
                return True
    return False


def _find_fiducials(landmarks: Landmarks) -> Floats | None:
    """Return the nasion and ears in metres: by their labels, or from a fit of 10-20 points."""
    places = {_plain(label): p for label, p in landmarks if np.isfinite(p).all()}
    named = [next((places[s] for s in one if s in places), None) for one in SPELLINGS]
    if all(place is not None for place in named):
        return np.array(named) * to_metres(np.array(named))
    if len(places) < 3:
        return None
    standard = mne.channels.make_standard_montage("colin27_1005").get_positions()
    fiducials = np.array([standard[name] for name in ("nasion", "lpa", "rpa")])
    pairs = [(p, places[n.lower()]) for n, p in standard["ch_pos"].items() if n.lower() in places]
    pairs += [(p, own) for p, own in zip(fiducials, named, strict=True) if own is not None]
    if len(pairs) < 3:
        return None
    centres = np.mean(pairs, axis=0)
    usual, own = (np.array(pairs) - centres).swapaxes(0, 1)
    size = np.linalg.norm(own) / np.linalg.norm(usual)
    # Points on the midline alone cannot tell left from right in a mirrored frame.
    spread = min(np.linalg.svd(usual, compute_uv=False)[1], np.ptp(usual[:, 0]))
    if spread < LEAST_SPREAD or not 0 < size < np.inf:
        return None
    turn, misfit = Rotation.align_vectors(own / size, usual)[:2]
    fitted = size * turn.apply(fiducials - centres[0]) + centres[1]
    return fitted * to_metres(fitted) if misfit / np.sqrt(len(own)) < MOST_MISFIT else None


def _plain(label: str) -> str:
    return re.sub(r"[^a-z0-9]|point", "", label.lower())
