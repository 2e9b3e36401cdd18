"""Maps of the probe: a labelled mark for each pair, on the line from its source to its detector.

Nothing is interpolated, since a probe says nothing about the head between its patches.
"""

from typing import TYPE_CHECKING, Any, cast

import mne
import numpy as np
import pandas as pd

from .._arrays import Floats, Mask
from .._recording.channels import distances, pair_of
from .._recording.checks import check_limit
from .probe import grid_cells, head_outline, mark_places, project
from .style import LOOKS, NORMAL, PAGE, SMALL, is_new, looks, make_axes, plain, units

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_MAPS = 24  # in a row
SIDES = (1.6, 2.8)  # inches: the least and the most of a map that shares its row
CROWDED = 36  # pairs, above which a single map takes the whole width
RADII = (6.5, 9.5)  # points: the least that holds a label, and the most
PACKING = 0.42  # the radius at which marks fit without crowding, over the side of each one's square
SEPARATING_ROUNDS = 40
OFF_SCALE = 3.0  # times the 90th percentile; larger values do not stretch the colour scale
SHADES = 41  # from 50 on, Matplotlib would write the colour bar as a bitmap
NO_RESULT = "#cccccc"


class ProbeMap:
    """Where each pair lies: on a head, on a plane, or without positions in rows."""

    def __init__(self, info: mne.Info) -> None:
        picks = mne.pick_types(info, fnirs=True, exclude=[])
        leaders = {pair_of(info.ch_names[i]): i for i in picks}
        self.pairs, picks = list(leaders), np.array(list(leaders.values()))
        self._outline: list[Floats] = []
        self.view = "Positions are missing, so the pairs stand in rows."
        if (distances(info, picks) > 0).all():
            self._ends, on_head = project(info, picks)
            self._places = mark_places(self._ends)
            self._outline = head_outline() if on_head else []
            self.view = "The probe is drawn flat, as its place on the head is unknown."
        else:
            self._places = grid_cells(len(picks))[:, ::-1] * [1.0, -1.0]
            self._ends = np.repeat(self._places[:, None], 2, axis=1)
        # On a whole head, the marks of a dense patch would be too small for their labels.
        self._box = _bounds([*self._ends, *self._outline])
        self._enlarged = bool(self._outline) and self._room(self.size(1)) < RADII[0]
        if self._enlarged:
            self._box = _bounds(list(self._ends))
            self.view = "The probe is enlarged; the small head, with its nose up, shows its place."
        elif self._outline:
            self.view = "The head is seen from above, with the nose up."

    @property
    def is_large(self) -> bool:
        """Whether a map needs a page's whole width."""
        width, height = np.ptp(self._box, axis=0)
        return len(self.pairs) > CROWDED or width > 3 * height

    def size(self, n_columns: int) -> Floats:
        """Return the inches of each of so many maps in a row."""
        side = np.clip((PAGE - 0.8) / n_columns, *SIDES)
        room = np.array([PAGE - 0.8, 4.4] if self.is_large and n_columns == 1 else [side, side])
        return np.array([room[0], self._scale(room) * np.ptp(self._box[:, 1]) / 72 + 0.35])

    def draw(self, axes: Any, colours: Any, ringed: Mask, labels: bool = True) -> None:
        """Draw a mark for each pair; where its colour is transparent, a grey one."""
        from matplotlib.collections import LineCollection
        from matplotlib.colors import to_rgba_array

        size = axes.bbox.size / axes.get_figure(root=True).dpi
        scale = self._scale(size)
        places, radius = _separated(scale * self._places, self._room(size))
        places, colours = places / scale, to_rgba_array(colours)
        known, area = colours[:, 3] > 0, (2 * radius) ** 2
        axes.add_collection(LineCollection(list(self._ends), colors="0.7", lw=0.8, zorder=1))
        filled = np.where(known[:, None], colours, to_rgba_array(NO_RESULT))
        axes.scatter(*places.T, area, filled, edgecolors="0.5", lw=0.4 * known)
        if ringed.any():  # Matplotlib 3.10 writes a stray mark for an empty scatter
            axes.scatter(*places[ringed].T, area, "none", edgecolors="k", lw=radius / 5)
        dark = known & (colours[:, :3].mean(axis=1) < 0.53)
        for pair, place, is_dark in zip(self.pairs, places, dark, strict=True):
            if labels and radius >= RADII[0]:
                lines = plain(pair).split("_", 1)
                points = radius * min(0.75, 2.3 / max(map(len, lines)))
                where = {"ha": "center", "va": "center", "linespacing": 0.95}
                axes.text(*place, "\n".join(lines), size=points, color="kw"[int(is_dark)], **where)
        head = axes.inset_axes((-0.04, 0.84, 0.16, 0.18)) if self._enlarged else axes
        for line in self._outline:
            head.plot(*line.T, color="k", lw=0.5 if self._enlarged else 0.9, zorder=0)
        if self._enlarged:
            head.add_collection(LineCollection(list(self._ends), colors="k", lw=0.4))
            head.set_aspect("equal")
            head.set_axis_off()
        (left, bottom), (right, top) = self._box.mean(axis=0) + np.outer([-36, 36], size) / scale
        axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
        axes.set_axis_off()

    def _scale(self, size: Floats) -> float:
        """Return the points for one unit of the projection, in a map of so many inches."""
        inside = np.maximum(72 * size - 2.5 * RADII[1], 36 * size)
        return float(np.min(inside / np.maximum(np.ptp(self._box, axis=0), 1e-9)))

    def _room(self, size: Floats) -> float:
        """Return the largest radius at which all the marks fit where the pairs lie."""
        sides = self._scale(size) * np.ptp(self._places, axis=0) + 2 * RADII[0]
        return PACKING * float(np.sqrt(sides.prod() / len(self.pairs)))


def plot_maps(
    info: mne.Info,
    table: pd.DataFrame,
    value: str,
    finding: str,
    title: str = "",
    labels: bool = True,
    axes: Any = None,
) -> "Figure":
    """Map ``value`` for each chromophore and condition, and ring the ``significant`` rows."""
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    probe, style = ProbeMap(info), LOOKS | looks(info)
    kinds, conditions = (table[name].unique().tolist() for name in ("Chroma", "Condition"))
    check_limit("conditions to map", len(conditions), MOST_MAPS, "Choose some with conditions=.")
    abreast = len(conditions) == 1 and len(kinds) == 2 and not probe.is_large
    n_rows, n_columns = (1, 2) if abreast else (len(kinds), len(conditions))
    top, (across, down) = 0.42 if title else 0.22, probe.size(n_columns)
    size = (n_columns * across + 0.75 * (1 + abreast), n_rows * (down + 0.2) + top + 0.15)
    figure, panels = make_axes(
        axes, n_rows, n_columns, size, (0, 0.35, 0.75, top, 0.75 * abreast, 0.2)
    )
    scale, unit = units(info) if value == "theta" else (1.0, "t")
    table = table.assign(shown=mapped_values(table, value) * scale)
    table = table.set_index(["Chroma", "Condition", table["ch_name"].map(pair_of)]).sort_index()
    for row, chroma in zip(panels.reshape(len(kinds), -1), kinds, strict=True):
        sizes = table.loc[chroma, "shown"].abs().fillna(0).to_numpy()
        limit = colour_limit(sizes)
        palette = colormaps["RdBu_r"].resampled(SHADES).with_extremes(bad="none")
        colours = ScalarMappable(Normalize(-limit, limit), palette)
        for panel, condition in zip(row, conditions, strict=True):
            own = table.loc[chroma, condition].reindex(probe.pairs)
            ringed = own["significant"].eq(True).to_numpy()
            probe.draw(panel, colours.to_rgba(own["shown"].to_numpy()), ringed, labels)
            panel.set_title(plain(f"{condition}, {style[chroma].label}"), size=NORMAL, pad=2, y=1)
        extend = "both" if limit < sizes.max() else "neither"
        bar = figure.colorbar(
            colours, row[-1].inset_axes((1.02, 0.2, 0.07 / across, 0.6)), extend=extend
        )
        cast(Any, bar.solids).set_edgecolor("face")  # or seams show between the shades
        bar.set_label(f"{style[chroma].label} ({unit})", fontsize=NORMAL)
        bar.ax.tick_params(labelsize=SMALL, length=2)
    if is_new(axes):
        grey = " Grey: bad, or no result." * bool(table["shown"].isna().any())
        key = f"Rings: {finding}.{grey}\n{probe.view}"
        figure.supxlabel(key, y=0.04 / size[1], fontsize=SMALL, color="0.3")
        figure.suptitle(plain(title), y=1 - 0.05 / size[1], fontsize=NORMAL + 1)
    return figure


def plot_verdicts(
    probe: ProbeMap, colours: list[str], ringed: Mask, key: dict[str, str], axes: Any = None
) -> "Figure":
    """Draw one map whose colours are categories. In the ``key``, white stands for the ring."""
    from matplotlib.lines import Line2D

    across, down = probe.size(1)
    width = max(across, 3.5)
    figure, panels = make_axes(axes, 1, 1, (width, down + 0.25), (0, 0.25, 0, 0, 0, 0))
    probe.draw(panels[0, 0], colours, ringed)
    dots = [
        Line2D([], [], ls="", marker="o", mfc=colour, mec="k" if colour == "w" else "none")
        for colour in key.values()
    ]
    spacing = {"ncols": len(key), "columnspacing": 0.8, "handletextpad": 0}
    figure.legend(dots, key, loc="lower center", frameon=False, fontsize=SMALL, **spacing)
    return figure


def mapped_values(table: pd.DataFrame, value: str) -> pd.Series:
    """Return a column with NaN for bad channels, whose values would set the colour scale."""
    return table[value].mask(table["bad"]) if "bad" in table else table[value]


def colour_limit(sizes: Floats) -> float:
    """Return the end of a colour scale for these absolute values."""
    return float(min(sizes.max(), OFF_SCALE * np.quantile(sizes, 0.9)) or sizes.max() or 1.0)


def _bounds(lines: list[Floats]) -> Floats:
    return np.array([bound(np.vstack(lines), axis=0) for bound in (np.min, np.max)])


def _separated(places: Floats, largest: float) -> tuple[Floats, float]:
    """Return the marks' places, pushed apart where one would hide another, and their radius."""
    places = places + 1e-3 * np.arange(len(places))[:, None]  # so that twins have a direction
    radius = 0.0
    for _ in range(SEPARATING_ROUNDS):
        offsets = places[:, None] - places
        apart = np.linalg.norm(offsets, axis=2)
        np.fill_diagonal(apart, np.inf)
        radius = radius or min(np.clip(0.46 * np.median(apart.min(axis=1)), *RADII), largest)
        overlap = np.maximum(2.15 * radius - apart, 0)
        if overlap.max() < 0.5:
            break
        places = places + np.sum(offsets * (overlap / apart / 2)[..., None], axis=1)
    return places, radius
