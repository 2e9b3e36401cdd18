"""Where the optodes are in MNE's head frame, or why that cannot be known.

That frame has its origin between the ears, x to the right, y to the nasion and z up. A channel's
``coord_frame`` is weak evidence, since ``create_info`` and MNE's FIF reader call everything "head".
So landmarks come first, and the result has to lie on a head.
"""

from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.transforms import apply_trans, get_ras_to_neuromag_trans
from scipy.spatial import KDTree

from .._arrays import Floats, Ints, Mask
from .channels import distances, read_ends

HEAD, MNI = FIFF.FIFFV_COORD_HEAD, FIFF.FIFFV_COORD_MRI
CTF, UNSTATED = FIFF.FIFFV_MNE_COORD_CTF_HEAD, FIFF.FIFFV_COORD_UNKNOWN
FIDUCIALS = {"nasion": 2, "lpa": 1, "rpa": 3}  # with MNE's numbers for them
QUARTER_TURN = np.array([[0.0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])  # from CTF
EAR_TO_EAR = 0.13  # m; it tells the landmarks' unit, to a power of ten
SMALLEST_HEAD = 0.45  # of fsaverage's; a preterm infant's
ABOVE_SCALP = 0.02  # m over fsaverage's scalp, for a large head; twice that with landmarks
TEMPLATE_SCATTER = 0.004  # m; the RMS height over that scalp of positions from an MNI template
FEWEST_TO_TELL = 12  # optodes; fewer can fit that scalp by chance when turned
TEMPLATE_FIDUCIALS = 0.025  # m; MNI templates put their fiducials this near to fsaverage's


class Template(NamedTuple):
    """fsaverage in MNI coordinates: its scalp's vertices and normals, and its fiducials."""

    scalp: Floats
    normals: Floats
    fiducials: Floats
    to_head: Floats


class Frame(NamedTuple):
    """The rigid 4 x 4 transform into the head frame, or else None and the reason."""

    to_head: Floats | None
    reason: str = ""


@cache
def template() -> Template:
    """Read the head that MNE ships."""
    file = files("mne") / "data" / "fsaverage" / "fsaverage-head.fif"
    [head] = mne.read_bem_surfaces(str(file), verbose="error")
    places = {p["ident"]: p["r"] for p in mne.coreg.get_mni_fiducials("fsaverage", verbose="error")}
    fiducials = np.array([places[number] for number in FIDUCIALS.values()], float)
    return Template(head["rr"], head["nn"], fiducials, get_ras_to_neuromag_trans(*fiducials))


def find_frame(info: mne.Info) -> Frame:
    """Find the way from the positions of the fNIRS channels to the head frame."""
    picks = mne.pick_types(info, fnirs=True, exclude=[])
    if not (picks := picks[np.isfinite(distances(info, picks))]).size:
        return Frame(None, "the recording has no positions")
    optodes = np.unique(read_ends(info, picks).reshape(-1, 3), axis=0)
    if not optodes[:, 2].any():
        return Frame(None, "the positions are a flat drawing")
    stated, fsaverage = info["chs"][picks[0]]["coord_frame"], template()
    known = {HEAD: np.eye(4), CTF: QUARTER_TURN, MNI: fsaverage.to_head}
    fiducials, _, their_frame = read_fiducials(info)
    in_mni = np.linalg.norm(fiducials - fsaverage.fiducials, axis=1).max() < TEMPLATE_FIDUCIALS
    # MNE's SNIRF reader makes up MNI fiducials, or leaves them behind, and calls them "head".
    marked = np.isfinite(fiducials).all() and not (in_mni and their_frame == HEAD)
    # Aurora writes MNI coordinates and does not say so, but they lie right on the template's scalp.
    fitting = [frame for frame in known if _on_template(apply_trans(known[frame], optodes))]
    if (in_mni and MNI in fitting) if marked else (fitting == [MNI] and stated != CTF):
        return Frame(known[MNI])
    if marked:
        to_head, by = get_ras_to_neuromag_trans(*fiducials), "landmarks"
    elif stated == HEAD and fitting == [CTF] and len(optodes) >= FEWEST_TO_TELL:
        return Frame(None, "they look like CTF coordinates, and are stated to be in the head frame")
    elif stated in known:
        to_head, by = known[stated], "stated frame"
    else:
        return Frame(None, "the recording gives neither a known frame nor the nasion and ears")
    slack = 2 * ABOVE_SCALP if marked and not in_mni else ABOVE_SCALP
    placed = apply_trans(to_head, optodes)
    if _is_astray(placed, slack).mean() > 0.1 or np.median(placed[:, 2]) < 0:
        return Frame(None, f"by the recording's {by}, the optodes do not lie on a head")
    return Frame(to_head)


def head_positions(info: mne.Info, picks: Ints, purpose: str) -> Floats:
    """Return the pairs' ends, (n_picks, 2, 3), NaN if off the head; or refuse ``purpose``."""
    to_head, reason = find_frame(info)
    if to_head is None:
        raise ValueError(
            f"{purpose} needs positions on a head, but {reason}. Before fitting, give "
            "raw.set_montage the optodes' 3-D positions in metres, with the nasion and both ears."
        )
    ends = apply_trans(to_head, read_ends(info, picks))
    astray = _is_astray(np.nan_to_num(ends).reshape(-1, 3), 2 * ABOVE_SCALP).reshape(-1, 2)
    ends[astray.any(axis=1) | np.isnan(distances(info, picks))] = np.nan
    return ends


def in_head_frame(info: mne.Info) -> mne.Info | None:
    """Return a copy whose optodes and landmarks are in the head frame, if that can be found."""
    if (to_head := find_frame(info).to_head) is None:
        return None
    info, picks = info.copy(), mne.pick_types(info, fnirs=True, exclude=[])
    for i, apart in zip(picks, distances(info, picks), strict=True):
        info["chs"][i]["coord_frame"], place = HEAD, info["chs"][i]["loc"][:9]
        if np.isfinite(apart):
            place[:] = apply_trans(to_head, place.reshape(3, 3)).ravel()
    # Unless the recording's fiducials define the frame, fsaverage's do, as in MNE's NIRx reader.
    own, unit, _ = read_fiducials(info)
    if np.isnan(own).any() or not np.array_equal(to_head, get_ras_to_neuromag_trans(*own)):
        own = template().fiducials
    others = [point for point in info["dig"] or [] if point["kind"] != FIFF.FIFFV_POINT_CARDINAL]
    for point in others:
        point.update(r=apply_trans(to_head, unit * point["r"]), coord_frame=HEAD)
    own = apply_trans(get_ras_to_neuromag_trans(*own), own)
    return mne.Info(info, dig=make_dig(dict(zip(FIDUCIALS, own, strict=True)), [], HEAD) + others)


def make_dig(fiducials: dict[str, Floats], others: list[Floats], frame: int) -> list[Any]:
    """Return MNE's points for the nasion and the ears, and for other landmarks."""
    numbered = {str(k): place for k, place in enumerate(others, 1)}
    points = mne.channels.make_dig_montage(numbered, **fiducials).dig
    for point in points:
        point["coord_frame"] = frame
    return points


def read_fiducials(info: mne.Info) -> tuple[Floats, float, int]:
    """Return the nasion and both ears in metres or NaN, their unit, and the frame they claim."""
    points = {p["ident"]: p for p in info["dig"] or [] if p["kind"] == FIFF.FIFFV_POINT_CARDINAL}
    if points.keys() >= set(FIDUCIALS.values()):
        places = np.array([points[number]["r"] for number in FIDUCIALS.values()], float)
        if 0 < np.linalg.norm(np.cross(*(places[1:] - places[0]))) < np.inf:
            unit = to_metres(places)
            return unit * places, unit, points[FIDUCIALS["nasion"]]["coord_frame"]
    return np.full((3, 3), np.nan), 1.0, UNSTATED


def to_metres(fiducials: Floats) -> float:
    """Return the landmarks' unit. Files differ in it, and MNE's SNIRF reader inverts it."""
    return 10 ** -np.round(np.log10(np.linalg.norm(fiducials[1] - fiducials[2]) / EAR_TO_EAR))


def on_scalp(points: Floats) -> Floats:
    """Move points of the head frame to fsaverage's scalp, along their lines from the origin."""
    radii = np.linalg.norm(scalp := apply_trans(template().to_head, template().scalp), axis=1)
    directions = points / np.linalg.norm(points, axis=1, keepdims=True).clip(1e-9)
    nearest = KDTree(scalp / radii[:, None]).query(directions, 3)[1]
    return directions * radii[nearest].mean(axis=1, keepdims=True)


def _is_astray(points: Floats, slack: float) -> Mask:
    own, usual = (np.linalg.norm(each, axis=1) for each in (points, on_scalp(points)))
    return (own <= SMALLEST_HEAD * usual) | (own > usual + slack)


def _on_template(points: Floats) -> bool:
    scalp, normals, _, to_head = template()
    points = apply_trans(np.linalg.inv(to_head), points).clip(-1, 1)
    nearest = KDTree(scalp).query(points)[1]
    heights = np.vecdot(points - scalp[nearest], normals[nearest])
    is_sphere = np.ptp(np.linalg.norm(points, axis=1)) < 1e-3  # a patch of one can fit by chance
    return bool(np.mean(heights**2) < TEMPLATE_SCATTER**2 and not is_sphere)
