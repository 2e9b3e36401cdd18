"""Channel values projected on fsaverage's cortex, and drawn without a 3-D back end."""

from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import mne
import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .._arrays import Floats, Ints
from .._recording.channels import pair_of
from .._recording.checks import check_choice, listing, warn
from .._recording.positions import head_positions, on_scalp, template
from .style import make_axes, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each view's directions to the right of the page and to its top, and the sides that it shows.
VIEWS = {
    "left": ((0, -1, 0), (0, 0, 1), "L "),
    "front": ((-1, 0, 0), (0, 0, 1), "RL"),
    "top": ((1, 0, 0), (0, 1, 0), "LR"),
    "back": ((1, 0, 0), (0, 0, 1), "LR"),
    "right": ((0, 1, 0), (0, 0, 1), " R"),
}
BRAIN_CENTRE, BRAIN_RADIUS = np.array([0.0, -18, 15]), 70.0  # mm, as are all lengths here
REACH, BLEND = 15.0, 6.0  # how far from its place a pair colours; the SD of its weight there
OFF_CORTEX = 40.0  # a pair that is further from the cortex lies over none
IN_SIGHT = 0.5  # the cosine of the angle up to which a view shows a place well
PIXELS_PER_MM = 3


class Cortex(NamedTuple):
    """Both pial surfaces in MNI coordinates. ``depth`` is positive in the sulci."""

    vertices: Floats
    triangles: Ints
    normals: Floats
    depth: Floats


def plot_projection(
    info: mne.Info,
    values: Floats,
    *,
    title: str | None,
    label: str,
    limit: float | None,
    views: list[str] | None,
    axes: Any,
) -> "Figure":
    """Colour the cortex under each channel by its value. What no value covers stays grey."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    places = cortical_places(info)
    if lost := listing(map(pair_of, np.array(info.ch_names)[np.isnan(places[:, 0])]), 8):
        warn(f"These pairs have no position over the cortex, and are not drawn: {lost}.")
    if views is None:
        views = _best_views(places, None if axes is None else np.size(axes))
    boxes = [np.ptp(_cortex().vertices @ _rotation(view).T, axis=0) for view in views]
    widths, height = [box[0] for box in boxes], max(box[1] for box in boxes)
    size = (7.0, min(5.6 * height / sum(widths), 3.4) + 0.9)
    figure, [panels] = make_axes(axes, 1, len(views), size)
    shown = np.isfinite(values) & np.isfinite(places[:, 0])
    largest = np.abs(values[shown]).max(initial=0.0)
    limit = limit or largest or 1.0
    scale = ScalarMappable(Normalize(-limit, limit), "RdBu_r")
    colours = _paint(places[shown], values[shown], scale)
    for panel, view in zip(panels, views, strict=True):
        _draw(panel, view, colours)
    extend = "both" if limit < largest else "neither"
    figure.colorbar(scale, ax=list(panels), label=plain(label), extend=extend, shrink=0.7)
    if axes is None:
        panels[0].get_gridspec().set_width_ratios(widths)
        figure.supxlabel("Projection on fsaverage; grey: no result", fontsize="small")
        figure.suptitle(plain(title or ""))
    else:
        caption = "Projection;\ngrey: no result"  # a wide one would squeeze its panel
        panels[0].annotate(caption, (0, 0), xycoords="axes fraction", va="top", fontsize="x-small")
        panels[0].set_title(plain(title or ""))
    return figure


def cortical_places(info: mne.Info) -> Floats:
    """Return the cortex nearest to each channel's midpoint, in MNI coordinates; NaN if none."""
    middles = head_positions(info, np.arange(info["nchan"]), "A view of the brain").mean(axis=1)
    scalp = on_scalp(np.nan_to_num(middles))
    scalp = 1e3 * mne.transforms.apply_trans(np.linalg.inv(template().to_head), scalp)
    # The mean of many vertices, since the nearest one jumps from one gyrus to the next.
    apart, nearest = KDTree(_cortex().vertices).query(scalp, 40)
    over = (apart[:, :1] < OFF_CORTEX) & np.isfinite(middles)
    return np.where(over, _cortex().vertices[nearest].mean(axis=1), np.nan)


@cache
def _cortex() -> Cortex:
    from nilearn.datasets import fetch_surf_fsaverage
    from nilearn.surface import load_surf_data, load_surf_mesh

    shipped, sides = fetch_surf_fsaverage("fsaverage5"), ("left", "right")
    left, right = (load_surf_mesh(shipped[f"pial_{side}"]) for side in sides)
    vertices = np.vstack([left.coordinates, right.coordinates]).astype(float)
    triangles = np.vstack([left.faces, right.faces + len(left.coordinates)])
    a, b, c = vertices[triangles.T]
    normals = np.zeros_like(vertices)
    np.add.at(normals, triangles, np.cross(b - a, c - a)[:, None])
    depth = np.concatenate([load_surf_data(shipped[f"sulc_{side}"]) for side in sides])
    return Cortex(vertices, triangles, normals / np.linalg.norm(normals, axis=1)[:, None], depth)


def _rotation(view: str) -> Floats:
    """Return the directions to the right, to the top and to the viewer."""
    check_choice("views", view, tuple(VIEWS))
    right, up, _ = VIEWS[view]
    return np.array([right, up, np.cross(right, up)], float)


def _best_views(places: Floats, count: int | None) -> list[str]:
    """Add the view that shows most of what is unseen, until all is seen or there are ``count``."""
    outward = places[np.isfinite(places[:, 0])] - BRAIN_CENTRE
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    facing = {view: (outward @ _rotation(view)[2]).clip(0) for view in VIEWS}
    unseen = np.ones(len(outward), bool)
    for _ in range(min(count or len(VIEWS), len(VIEWS))):
        best = max(facing, key=lambda view: (facing[view][unseen].sum(), facing[view].sum()))
        unseen &= facing.pop(best) < IN_SIGHT
        if count is None and not unseen.any():
            break
    return [view for view in VIEWS if view not in facing]


def _paint(places: Floats, values: Floats, scale: Any) -> Floats:
    """Return each vertex's colour: that of the weighted mean of the values near it, or grey."""
    apart = cdist(_shallow(_cortex().vertices), _shallow(places))
    weights = np.exp(-0.5 * (apart / BLEND) ** 2) * (apart < REACH)
    covered = weights.any(axis=1)
    colours = np.full((len(apart), 3), 0.72)
    colours[covered] = scale.to_rgba((weights @ values)[covered] / weights[covered].sum(1))[:, :3]
    return colours * np.interp(_cortex().depth, (-0.6, 0.6), (1.0, 0.6))[:, None]


def _shallow(points: Floats) -> Floats:
    """Shrink differences in depth to a third, so that a sulcus is coloured with its banks."""
    radii = np.linalg.norm(points - BRAIN_CENTRE, axis=1, keepdims=True)
    return (points - BRAIN_CENTRE) * (BRAIN_RADIUS / radii) ** (2 / 3)


def _draw(axes: Any, view: str, colours: Floats) -> None:
    """Paint the triangles from back to front into one image, which keeps SVG and PDF small."""
    from matplotlib.backends.backend_agg import RendererAgg
    from matplotlib.transforms import Affine2D

    vertices, triangles, normals, _ = _cortex()
    points, facing = vertices @ _rotation(view).T, normals @ _rotation(view)[2]
    lit = np.column_stack([colours * (0.55 + 0.45 * facing.clip(0))[:, None], np.ones(len(points))])
    triangles = triangles[facing[triangles].max(axis=1) > -0.3]
    triangles = triangles[points[triangles, 2].mean(axis=1).argsort()]
    low, high = np.floor(points.min(axis=0)[:2]), np.ceil(points.max(axis=0)[:2])
    width, height = (PIXELS_PER_MM * (high - low)).astype(int)
    canvas = RendererAgg(width, height, dpi=72)
    to_pixels = Affine2D().translate(*-low).scale(PIXELS_PER_MM)
    canvas.draw_gouraud_triangles(canvas.new_gc(), points[triangles, :2], lit[triangles], to_pixels)
    extent = (low[0], high[0], low[1], high[1])
    axes.imshow(np.array(canvas.buffer_rgba()), extent=extent, origin="upper", interpolation="none")
    for x, side, align in zip((0, 1), VIEWS[view][2], ("left", "right"), strict=True):
        axes.text(x, 1, side, transform=axes.transAxes, ha=align, va="top", weight="bold")
    axes.set_axis_off()
