"""Maps of a table's values, each pair drawn from its source to its detector."""

from typing import TYPE_CHECKING, Any

import mne
import numpy as np
import pandas as pd

from .._arrays import Floats, Mask
from .._recording.channels import chromas
from .._recording.checks import check_limit
from .probe import head_outline, mark_places, project
from .style import finish, looks, make_axes, plain, units

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_COLUMNS = 24
PANEL = 3.2  # inches
OUTLYING = 3.0  # times the 90th percentile; larger values do not stretch the colour scale


def plot_maps(
    info: mne.Info,
    table: pd.DataFrame,
    value: str,
    alpha: float,
    title: str | None,
    axes: Any,
    show: bool,
) -> "Figure":
    """Colour each channel by ``value``, and mark those whose ``p_fdr`` is below ``alpha``.

    Nothing is interpolated: a probe says nothing about the head between its patches.
    """
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    conditions = list(dict.fromkeys(table["Condition"]))
    style = looks(info)
    check_limit("conditions to map", len(conditions), MAX_COLUMNS, "Choose some with conditions=.")
    ends, on_head = project(info, np.arange(info["nchan"]))
    size = (PANEL * max(len(conditions), 1.4) + 1.2, PANEL * len(style) + 0.6)
    figure, panels = make_axes(axes, len(style), len(conditions), size)
    scale, unit = units(info) if value == "theta" else (1.0, "t")
    values, p_values = (
        table.pivot(index="ch_name", columns="Condition", values=name)
        .loc[info.ch_names, conditions]
        .to_numpy()
        for name in (value, "p_fdr")
    )
    for row, (chroma, look) in zip(panels, style.items(), strict=True):
        picks = np.array(chromas(info)) == chroma
        sizes = scale * np.nan_to_num(np.abs(values[picks]))
        limit = colour_limit(sizes)
        palette = colormaps["RdBu_r"].with_extremes(bad="none")
        colours = ScalarMappable(Normalize(-limit, limit), palette)
        for k, panel in enumerate(row):
            passed = p_values[picks, k] < alpha
            _draw_map(panel, ends[picks], colours.to_rgba(scale * values[picks, k]), passed)
            panel.set_title(f"{plain(conditions[k])}, {look.label}", fontsize=10)
            for line in head_outline() if on_head else []:
                panel.plot(*line.T, color="k", lw=1, zorder=0)
        label = f"{look.label} ({unit})"
        extend = "both" if limit < sizes.max() else "neither"
        figure.colorbar(colours, ax=list(row), label=label, extend=extend, shrink=0.75)
    if axes is None:
        crosses = "; crosses: no result" if np.isnan(values).any() else ""
        figure.supxlabel(f"Dots: false discovery rate below {alpha:g}{crosses}", fontsize=9)
        figure.suptitle(plain(title or "Group mean"))
    return finish(figure, show)


def colour_limit(sizes: Floats) -> float:
    """Return the end of a colour scale for these absolute values."""
    return float(min(sizes.max(), OUTLYING * np.quantile(sizes, 0.9)) or sizes.max() or 1.0)


def _draw_map(axes: Any, ends: Floats, colours: Floats, passed: Mask) -> None:
    from matplotlib.collections import LineCollection

    axes.add_collection(LineCollection(list(ends), colors="0.7", linewidths=1, zorder=1))
    known = colours[:, 3] > 0  # NaN is transparent
    places = mark_places(ends)
    area = float(np.clip(3000 / len(ends), 20, 80))
    edge = {"edgecolors": "0.35", "linewidths": 0.5}
    axes.scatter(*places[known].T, area, colours[known], zorder=2, **edge)
    axes.scatter(*places[~known].T, area / 3, "0.5", marker="x", linewidths=1, zorder=2)
    axes.scatter(*places[passed].T, area / 6, "k", edgecolors="w", linewidths=0.5, zorder=3)
    axes.set_aspect("equal")
    axes.margins(0.08)
    axes.set_axis_off()
