"""The optodes' positions, and what a file says of their frame: a system's name, and landmarks."""

import re
from dataclasses import dataclass, field

import mne
import numpy as np
from scipy.spatial.transform import Rotation

from .._arrays import Floats
from .._recording.checks import warn
from .._recording.positions import CTF, HEAD, MNI, UNSTATED, to_metres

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
LEAST_SPREAD, MOST_MISFIT = 0.02, 0.015  # m; of 10-20 points about a line, and from their places


@dataclass(frozen=True)
class Probe:
    """The positions as a file gives them."""

    sources: Floats  # (n_sources, 3), or no rows
    detectors: Floats
    unit: str
    fiducials: Floats | None = None  # the nasion and both ears, in metres
    system: int | None = None  # the frame that a coordinate system's name stands for
    frame: int = UNSTATED  # the frame that the program which wrote the file uses
    landmarks: Landmarks = field(default_factory=list)
    labels: tuple[list[str], list[str]] = ([], [])  # of the sources, and of the detectors


def as_positions(what: str, values: Floats, widths: tuple[int, ...]) -> Floats:
    """Return (n_optodes, 3) from a table with one of ``widths``. A flat layout gets z = 0."""
    lone = values.size in widths and np.isfinite(values).all()  # one optode may be at the origin
    if not lone and not np.nan_to_num(values).any():
        return np.zeros((0, 3))
    values = np.atleast_2d(values)
    if values.ndim == 2 and values.shape[1] not in widths and len(values) in widths:
        warn(f"The {what} positions are stored transposed, and were turned round.")
        values = values.T
    if values.ndim != 2 or values.shape[1] not in widths:
        raise ValueError(f"Its {what} positions have the shape {values.shape}. Give each a row.")
    return np.pad(values, ((0, 0), (0, 1)))[:, :3]


def find_system(name: str) -> int | None:
    """Return the frame of a coordinate system, if it is a known one."""
    return next((frame for frame in SYSTEMS if _plain(name).startswith(SYSTEMS[frame])), None)


def find_fiducials(landmarks: Landmarks) -> Floats | None:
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
