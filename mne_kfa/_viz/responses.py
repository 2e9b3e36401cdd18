"""Mean responses with their bands, for each pair or region."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import mne
import numpy as np

from .._arrays import Floats, Ints, Mask
from .._recording.channels import chromas, marked_bad, pair_of
from .._recording.checks import check_choice, check_limit
from .probe import grid_cells, probe_cells
from .style import (
    BAND,
    COLOURS,
    GREY,
    NORMAL,
    PAGE,
    SMALL,
    frame,
    is_new,
    looks,
    make_axes,
    new_figure,
    pick_channels,
    plain,
    units,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PAIRS = 400
LAYOUTS = ("grid", "probe", "compact")
MARGINS = (0.55, 0.42, 0.02, 0.02)  # inches: left, bottom, right, and top without the legend
PANEL_GAP = (0.14, 0.26)  # inches between panels, across and down
PANEL_WIDTH = (0.8, 2.9)  # inches: the least and the most
PER_ROW = 6  # of the compact layout
LEGEND_ROW, LETTER_WIDTH = 0.16, 0.062  # inches
TIME_LABEL = "Time from onset (s)"


class Beside(NamedTuple):
    """Thin curves by condition, each (n_curves, n_channels, n_times), such as the subjects'."""

    label: str
    curves: Mapping[str, Floats]
    dashes: str = "-"
    opacity: float = 1.0


class _Curve(NamedTuple):
    """One channel's response to one condition, in the plot's units. ``place`` counts pairs."""

    place: int
    label: str
    colour: str
    dashes: Any
    mean: Floats
    band: Floats
    beside: list[tuple[Floats, Beside]]


def plot_responses(
    means: Mapping[str, mne.Evoked],
    sds: Mapping[str, mne.Evoked],
    *,
    beside: tuple[Beside, ...] = (),
    picks: Any = None,
    layout: str = "grid",
    axes: Any = None,
) -> "Figure":
    """Draw each of ``means``, with a 95 % band if it is in ``sds``, all pairs on one scale.

    Colour tells the chromophore and dashes the condition; with one chromophore, both tell the
    condition. Pairs that are marked bad are shaded, and do not set the scale.
    """
    check_choice("layout", layout, LAYOUTS)
    first = next(iter(means.values()))
    rows = mne.pick_channels(first.ch_names, pick_channels(first.info, picks), ordered=True)
    leaders = {pair_of(first.ch_names[i]): i for i in rows}
    check_limit("pairs to plot", len(leaders), MOST_PAIRS, "Choose some with picks=.")
    curves, entries = _gather(means, sds, beside, rows, list(leaders))
    bad = marked_bad(first.info)[list(leaders.values())]
    known = {curve.place for curve in curves if np.isfinite(curve.mean).any()}
    empty = np.array([place not in known for place in range(len(leaders))])
    titles = [pair + " (bad)" * is_bad for pair, is_bad in zip(leaders, bad.tolist(), strict=True)]
    limits, label = _limits(curves, bad), f"Response ({units(first.info)[1]})"

    if layout == "probe":
        cells = probe_cells(first.info, np.array(list(leaders.values())))
    elif layout == "compact" or len(leaders) <= 4:
        cells = np.column_stack(np.divmod(np.arange(len(leaders)), PER_ROW))
    else:
        cells = grid_cells(len(leaders))
    figure, panels, n_entries = _make_panels(axes, cells, layout == "compact", entries)
    if layout == "compact":
        _draw_compact(panels[0], curves, first.times, limits, cells, titles, bad | empty)
    else:
        for place, panel in enumerate(panels):
            own = [curve for curve in curves if curve.place == place]
            _draw_panel(panel, own, first.times, limits, titles[place], bad[place], empty[place])
    legend = {"frameon": False, "fontsize": SMALL, "columnspacing": 1.2, "handletextpad": 0.5}
    if is_new(axes):
        width, height = figure.get_size_inches()
        figure.legend(*zip(*entries, strict=True), loc="upper center", ncols=n_entries, **legend)
        figure.supxlabel(
            TIME_LABEL, x=0.5 + MARGINS[0] / 2 / width, y=0.04 / height, fontsize=NORMAL
        )
        figure.supylabel(label, x=0.04 / width, fontsize=NORMAL)
    else:
        panels[0].legend(*zip(*entries, strict=True), **legend)
        panels[0].set_ylabel(label, fontsize=NORMAL)
        for panel in panels:
            panel.set_xlabel(TIME_LABEL, fontsize=NORMAL)
    return figure


def _gather(
    means: Mapping[str, mne.Evoked],
    sds: Mapping[str, mne.Evoked],
    beside: tuple[Beside, ...],
    rows: Ints,
    pairs: list[str],
) -> tuple[list[_Curve], list[tuple[Any, str]]]:
    """Return the curves of these rows, and the legend's entries."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    info = next(iter(means.values())).info
    scale, kinds = units(info)[0], np.array(chromas(info))
    style = {chroma: look for chroma, look in looks(info).items() if chroma in kinds[rows]}
    by_condition = len(style) == 1 and len(means) > 1
    entries: list[tuple[Any, str]] = [
        (Line2D([], [], color="none" if by_condition else look.colour), look.label)
        for look in style.values()
    ]
    entries += [(Patch(color="0.5", alpha=0.3, lw=0), "95 % band")] * bool(sds)
    entries += [(Line2D([], [], color="0.3", ls=one.dashes, lw=0.5), one.label) for one in beside]
    curves = []
    for k, (name, evoked) in enumerate(means.items()):
        turn, colour = divmod(k, len(COLOURS)) if by_condition else (k, None)
        dashes = ("-", "--", ":")[turn] if turn < 3 else (0, (6, 1.5) + (1, 1.5) * (turn - 2))
        line = Line2D([], [], color="k" if colour is None else COLOURS[colour], ls=dashes)
        entries.append((line, plain(name) + " (no band)" * (name not in sds)))
        band = BAND * sds[name].data if name in sds else 0 * evoked.data
        curves += [
            _Curve(
                pairs.index(pair_of(info.ch_names[i])),
                f"{info.ch_names[i]}: {name}",
                style[kinds[i]].colour if colour is None else COLOURS[colour],
                dashes,
                scale * evoked.data[i],
                scale * band[i],
                [(scale * one.curves[name][:, i], one) for one in beside if name in one.curves],
            )
            for i in rows
        ]
    return curves, entries


def _limits(curves: list[_Curve], bad: Mask) -> tuple[float, float]:
    """Span every good mean, and all but the furthest tenth of the bands and of the thin curves."""
    known = [curve for curve in curves if np.isfinite(curve.mean + curve.band).all()]
    if not (known := [curve for curve in known if not bad[curve.place]] or known):
        return -1.0, 1.0
    mean, band = np.array([c.mean for c in known]), np.array([c.band for c in known])
    band = np.minimum(band, np.quantile(band.max(axis=1), 0.9))
    low, high = min((mean - band).min(), 0), max((mean + band).max(), 0)
    if thin := [lines for curve in known for lines, _ in curve.beside]:
        lines = np.nan_to_num(np.vstack(thin))
        low = min(low, np.quantile(lines.min(axis=1), 0.1))
        high = max(high, np.quantile(lines.max(axis=1), 0.9))
    margin = 0.05 * (high - low) or 1.0
    return low - margin, high + margin


def _make_panels(
    axes: Any, cells: Ints, compact: bool, entries: list[tuple[Any, str]]
) -> tuple[Any, list[Any], int]:
    """Return the figure, its axes, and how many of the legend's entries fit in a row.

    Axes are placed by hand, since layout engines and shared axes take minutes on hundreds.
    """
    if not is_new(axes):
        figure, panels = make_axes(axes, 1, 1 if compact else len(cells), (0, 0))
        return figure, list(panels[0]), 1
    n_rows, n_columns = cells.max(axis=0) + 1
    left, bottom, right, top = MARGINS
    across = np.clip((PAGE - left - right) / n_columns, *PANEL_WIDTH)
    down, width = 0.6 * across + PANEL_GAP[1], left + n_columns * across + right
    widths = [0.45 + LETTER_WIDTH * len(label) for _, label in entries]
    n_entries = len(entries) if sum(widths) < width else max(int(width / max(widths)), 1)
    height = bottom + n_rows * down + top + LEGEND_ROW * -(-len(entries) // n_entries)
    figure = new_figure(axes, (width, height))
    to_figure = 1 / np.array([width, height, width, height])
    if compact:
        box = to_figure * [left, bottom, n_columns * across, n_rows * down]
        return figure, [figure.add_axes(box)], n_entries
    placed = []
    for row, column in cells:
        corner = left + column * across, bottom + (n_rows - 1 - row) * down
        placed.append(
            figure.add_axes(to_figure * [*corner, across - PANEL_GAP[0], down - PANEL_GAP[1]])
        )
        placed[-1].locator_params(nbins=4 if across < 2 else 6)
        placed[-1].tick_params(
            labelleft=column == cells[cells[:, 0] == row, 1].min(),
            labelbottom=row == cells[cells[:, 1] == column, 0].max(),
        )
    return figure, placed, n_entries


def _draw_panel(
    axes: Any,
    curves: list[_Curve],
    times: Floats,
    limits: tuple[float, float],
    title: str,
    bad: bool,
    empty: bool,
) -> None:
    from matplotlib.collections import LineCollection

    frame(axes, title)
    axes.set(xlim=(times[0], times[-1]), ylim=limits)
    axes.axhline(0, color=GREY, lw=0.5)
    if times[0] < 0:
        axes.axvline(0, color=GREY, lw=0.5)
    for _, label, colour, dashes, mean, band, beside in curves:
        for lines, how in beside:
            points = [np.column_stack([times, line]) for line in lines]
            thin = LineCollection(points, color=colour, lw=0.5, ls=how.dashes, alpha=how.opacity)
            axes.add_collection(thin)
        axes.fill_between(times, mean - band, mean + band, color=colour, alpha=0.18, lw=0)
        axes.plot(times, mean, label=plain(label), color=colour, ls=dashes, lw=1.4, zorder=3)
    if bad or empty:
        axes.set_facecolor("0.92")
    if empty:
        axes.text(0.5, 0.6, "no data", ha="center", fontsize=SMALL, transform=axes.transAxes)


def _draw_compact(
    axes: Any,
    curves: list[_Curve],
    times: Floats,
    limits: tuple[float, float],
    cells: Ints,
    titles: list[str],
    shaded: Mask,
) -> None:
    """Draw all the pairs on one axes, each in a cell of size 1, which is ten times as quick."""
    from matplotlib.collections import LineCollection, PolyCollection
    from matplotlib.ticker import MaxNLocator

    (low, high), span, (n_rows, n_columns) = limits, times[[0, -1]], cells.max(axis=0) + 1
    shown = slice(None, None, max(times.size // 50, 1))  # more points would not show at this size

    def points(place: int, x: Any, y: Any) -> Floats:
        y = np.where((y >= low) & (y <= high), y, np.nan)
        inside = 0.9 * (x - span[0]) / np.ptp(span), 0.78 * (y - low) / (high - low)
        return np.column_stack(np.broadcast_arrays(*inside)) + cells[place, ::-1] * [1, -1]

    places, x = range(len(cells)), times[shown]
    boxes = [points(k, span[[0, 0, 1, 1]], np.array([high, low, low, high])) for k in places]
    axes.add_collection(PolyCollection([boxes[k] for k in np.flatnonzero(shaded)], color="0.92"))
    rules = [box[:3] for box in boxes] + [points(k, span, 0.0) for k in places]
    axes.add_collection(LineCollection(rules, color=GREY, lw=0.5))
    bands, lines = [], []
    for place, _, colour, dashes, mean, band, beside in curves:
        edges = np.clip(np.r_[(mean - band)[shown], (mean + band)[shown][::-1]], low, high)
        bands.append(points(place, np.r_[x, x[::-1]], edges))
        lines.append((points(place, x, mean[shown]), colour, dashes, 1.2, 1.0))
        lines += [
            (points(place, x, line[shown]), colour, how.dashes, 0.5, how.opacity)
            for own, how in beside
            for line in own
        ]
    axes.add_collection(PolyCollection(bands, color=[c.colour for c in curves], alpha=0.18, lw=0))
    paths, colours, styles, widths, opacities = map(list, zip(*lines, strict=True))
    axes.add_collection(LineCollection(paths, color=colours, ls=styles, lw=widths, alpha=opacities))
    for box, title in zip(boxes, titles, strict=True):
        axes.text(*(box[0] + [0.45, 0.03]), plain(title), ha="center", fontsize=SMALL)

    # One scale serves all: that of the bottom left cell.
    corner = int(np.argmax(cells[:, 0]))
    x_ticks, y_ticks = (
        np.array([tick for tick in MaxNLocator(3).tick_values(a, b) if a <= tick <= b])
        for a, b in (span, limits)
    )
    axes.set_xticks(points(corner, x_ticks, 0.0)[:, 0], [f"{tick:z.3g}" for tick in x_ticks])
    axes.set_yticks(points(corner, 0.0, y_ticks)[:, 1], [f"{tick:z.3g}" for tick in y_ticks])
    frame(axes)
    axes.set(xlim=(0, n_columns), ylim=(1 - n_rows, 1), frame_on=False)
