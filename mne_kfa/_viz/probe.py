"""Where each pair's panel or mark goes: in rows, or as on the probe."""

import mne
import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from .._arrays import Floats, Ints
from .._recording.channels import distances, pair_of, read_ends
from .._recording.checks import listing
from .._recording.positions import find_frame, on_scalp

FLAT_PROBE = 0.02  # a probe's depth over its width, below which it is a flat drawing
CELLS_PER_PAIR = (1.5, 3.0)  # room to keep the probe's shape, yet panels large enough to read
CROSSING = 0.15  # of a pair's length; two marks that are closer would hide each other
EQUATOR = np.pi / 2  # the head's outline, as an angle from the vertex
SCALP_CENTRE = np.array([0.0, 0.02, 0.035])  # m; under Cz, at the level of Fpz, T7 and Oz


def grid_cells(n_pairs: int) -> Ints:
    """Return the (row, column) of pairs in reading order."""
    return np.column_stack(np.divmod(np.arange(n_pairs), int(np.ceil(np.sqrt(n_pairs)))))


def probe_cells(info: mne.Info, picks: Ints) -> Ints:
    """Return a (row, column) for each channel in ``picks``: near its place, and none shared."""
    places = _flatten(info, picks, 'use layout="grid"')[0].mean(axis=1)
    places = places[:, ::-1] * [-1, 1]  # rows count downward
    places -= places.min(axis=0)
    if not places.any():
        return grid_cells(len(picks))
    # Pairs that cross have one midpoint, so each takes the nearest free cell of a lattice.
    apart = cdist(places, places)
    step = np.median(np.where(apart > 1e-3 * apart.max(), apart, np.inf).min(axis=1)) / np.sqrt(2)
    fewest, most = (share * len(picks) for share in CELLS_PER_PAIR)
    while _lattice(places, step).prod() > most:
        step *= 1.05
    while _lattice(places, step).prod() < fewest:
        step /= 1.05
    shape = _lattice(places, step)
    cells = np.argwhere(np.ones(shape, bool))
    centred = places / step + (shape - 1 - places.max(axis=0) / step) / 2
    chosen = cells[linear_sum_assignment(cdist(centred, cells, "sqeuclidean"))[1]]
    return np.column_stack([_close_gaps(index) for index in chosen.T])


def _lattice(places: Floats, step: float) -> Ints:
    return np.round(places.max(axis=0) / step).astype(int) + 1


def _close_gaps(index: Ints) -> Ints:
    """Leave at most one empty row or column between panels."""
    used, inverse = np.unique(index, return_inverse=True)
    return np.r_[0, np.minimum(np.diff(used), 2).cumsum()][inverse]


def project(info: mne.Info, picks: Ints) -> tuple[Floats, bool]:
    """Return each channel's two ends, (n_picks, 2, 2), and whether they are on a head, nose up."""
    return _flatten(info, picks, "use plot()")


def mark_places(ends: Floats) -> Floats:
    """Return the pairs' midpoints. Pairs that cross share one, and move toward their sources."""
    middles = ends.mean(axis=1)
    near = CROSSING * np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1, keepdims=True)
    crosses = np.sum(cdist(middles, middles) < near, axis=1, keepdims=True) > 1
    return np.where(crosses, (middles + ends[:, 0]) / 2, middles)


def head_outline() -> list[Floats]:
    """Return the points of the head and of the nose, as `project` places them."""
    angles = np.linspace(0, 2 * np.pi, 100)
    nose = np.array([[-0.15, 0.99], [0, 1.14], [0.15, 0.99]])
    return [EQUATOR * np.column_stack([np.cos(angles), np.sin(angles)]), EQUATOR * nose]


def _sphere_centre(points: Floats) -> Floats | None:
    """Return the centre of the sphere that optodes lie on, or None if a plane fits as well."""
    middle = points.mean(axis=0)
    points = points - middle
    spread = np.linalg.svd(np.vstack([points, np.zeros(3)]), compute_uv=False)
    if spread[2] <= FLAT_PROBE * spread[0]:
        return None
    design = np.column_stack([2 * points, np.ones(len(points))])
    centre = np.linalg.lstsq(design, np.sum(points**2, axis=1))[0][:3]
    radii = np.linalg.norm(points - centre, axis=1)
    return middle + centre if np.linalg.norm(radii - radii.mean()) < spread[2] else None


def _flatten(info: mne.Info, picks: Ints, alternative: str) -> tuple[Floats, bool]:
    """Unroll a head from its vertex, as MNE's topographies do, and any other probe as it lies."""
    if (missing := ~np.isfinite(distances(info, picks))).any():
        pairs = dict.fromkeys(pair_of(info.ch_names[i]) for i in picks[missing])
        raise ValueError(
            f"Optode positions are missing for {listing(pairs, 5)}, so the probe cannot be drawn. "
            f"Set a montage before fitting, or {alternative}."
        )
    points = read_ends(info, picks).reshape(-1, 3)
    if (to_head := find_frame(info).to_head) is not None:
        points = on_scalp(mne.transforms.apply_trans(to_head, points)) - SCALP_CENTRE
    elif (centre := _sphere_centre(points)) is not None:
        points = points - centre
        points = Rotation.align_vectors([0, 0, 1], points.mean(axis=0))[0].apply(points)
    else:
        points = points - points.mean(axis=0)
        normal = np.linalg.eigh(points.T @ points)[1][:, 0]
        return np.delete(points, np.abs(normal).argmax(), axis=1).reshape(-1, 2, 2), False
    x, y, z = points.T
    from_vertex, azimuth = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    flat = from_vertex[:, None] * np.column_stack([np.cos(azimuth), np.sin(azimuth)])
    return flat.reshape(-1, 2, 2), to_head is not None
