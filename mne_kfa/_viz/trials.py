"""Trial amplitudes over the recording."""

from typing import TYPE_CHECKING, Any

import mne
import pandas as pd

from .._recording.checks import check_limit
from .style import BAND, finish, looks, make_axes, plain, units

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_PANELS = 12
MARKERS = "os^Dv<>"


def plot_amplitudes(
    table: pd.DataFrame, places: pd.Series, info: mne.Info, axes: Any, show: bool
) -> "Figure":
    """Draw each trial with its 95 % interval, and the trend, in a panel for each of ``places``."""
    panels, conditions = table.groupby(places, sort=False), list(dict.fromkeys(table["Condition"]))
    check_limit("panels", len(panels), MAX_PANELS, "Choose some with picks=, or give regions=.")
    figure, grid = make_axes(axes, len(panels), 1, (8, 1.2 + 2 * len(panels)))
    (scale, unit), style = units(info), looks(info)
    for panel, (place, rows) in zip(grid[:, 0], panels, strict=True):
        for (chroma, condition), own in rows.groupby(["Chroma", "Condition"], sort=False):
            own, k, look = own.sort_values("onset"), conditions.index(condition), style[chroma]
            panel.errorbar(
                *(own["onset"], scale * own["amplitude"], scale * BAND * own["se"]),
                fmt=MARKERS[k % len(MARKERS)],
                color=look.colour,
                markerfacecolor="white" if k % 2 else None,
                markersize=4,
                linewidth=0.7,
                label=f"{look.label}, {plain(condition)}",
            )
            panel.plot(
                own["onset"], scale * own["trend"], "--" if k % 2 else "-", color=look.colour
            )
        panel.axhline(0, color="0.6", lw=0.5)
        panel.set(title=plain(place), ylabel=f"Amplitude ({unit})")
        panel.spines[["top", "right"]].set_visible(False)
    grid[0, 0].legend(frameon=False, fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
    grid[-1, 0].set_xlabel("Onset (s). Bars are 95 % intervals, and lines the trend.")
    return finish(figure, show)
