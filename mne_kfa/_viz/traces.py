"""A whole recording over time: its trials' amplitudes, its motion, and the heart rate."""

from typing import TYPE_CHECKING, Any

import mne
import numpy as np
import pandas as pd

from .._arrays import Floats
from .._recording.checks import check_limit
from .style import BAND, GREY, PAGE, RED, SMALL, frame, looks, make_axes, plain, units

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_TRACES = 12
ORANGE = "#e08214"
LONGEST_NAME = 16  # characters that fit in the margin
SYMBOLS = "os^Dv<>"


def plot_amplitudes(table: pd.DataFrame, places: pd.Series, info: mne.Info, axes: Any) -> "Figure":
    """Draw each trial with its 95 % interval, and the trend, in a panel for each of ``places``."""
    panels, conditions = table.groupby(places, sort=False), list(dict.fromkeys(table["Condition"]))
    check_limit("panels", len(panels), MOST_TRACES, "Choose some with picks=, or give regions=.")
    figure, grid = make_axes(axes, len(panels), 1, (PAGE, 0.6 + 1.6 * len(panels)))
    (scale, unit), style = units(info), looks(info)
    for panel, (place, rows) in zip(grid[:, 0], panels, strict=True):
        for (chroma, condition), own in rows.groupby(["Chroma", "Condition"], sort=False):
            own, k, look = own.sort_values("onset"), conditions.index(condition), style[chroma]
            panel.errorbar(
                *(own["onset"], scale * own["amplitude"], scale * BAND * own["se"]),
                fmt=SYMBOLS[k % len(SYMBOLS)],
                color=look.colour,
                markerfacecolor="white" if k % 2 else None,
                markersize=4,
                linewidth=0.7,
                label=f"{look.label}, {plain(condition)}",
            )
            panel.plot(
                own["onset"], scale * own["trend"], "--" if k % 2 else "-", color=look.colour
            )
        panel.axhline(0, color=GREY, lw=0.5)
        xlabel = "Onset (s). Bars are 95 % intervals, and lines the trend."
        frame(panel, str(place), xlabel * (panel is grid[-1, 0]), f"Amplitude ({unit})")
    grid[0, 0].legend(frameon=False, fontsize=SMALL, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def plot_motion(motion: pd.DataFrame, trials: pd.DataFrame, axes: Any = None) -> "Figure":
    """Draw the shares of pairs that have ``motion`` or are ``missing``, above the trials."""
    from matplotlib.patches import Patch

    names, step = trials["Condition"].unique().tolist(), 15  # per cent, for a row of trials
    size = (PAGE, 1.6 + 0.13 * (len(names) + 1))
    figure, [[panel]] = make_axes(axes, 1, 1, size, (1.05, 0.4, 0.1, 0.3, 0, 0))
    for column, colour in (("missing", GREY), ("motion", ORANGE)):
        panel.fill_between(motion["time"], 100 * motion[column], color=colour, lw=0)
    rows = -step * (1.3 + np.arange(len(names)))
    for name, row in zip(names, rows, strict=True):
        own = trials[trials["Condition"] == name]
        spans = np.column_stack([own["time"], own["duration"].clip(motion["time"].max() / 400)])
        panel.broken_barh(spans, (row - 5, 10), fc=np.where(own["usable"], "k", RED))
    names = [n if len(n) <= LONGEST_NAME else f"{n[: LONGEST_NAME - 1]}…" for n in names]
    panel.set_yticks([0, 50, 100, *rows], ["0 %", "50 %", "100 % of pairs", *map(plain, names)])
    panel.set(xlim=(0, motion["time"].max()), ylim=(rows.min(initial=step) - step, 100))
    frame(panel, xlabel="Time from the first sample (s)")
    key = {"motion": ORANGE, "missing": GREY, "usable trial": "k", "lost trial": RED}
    patches = [Patch(color=colour) for colour in key.values()]
    figure.legend(patches, key, loc="upper center", ncols=4, frameon=False, fontsize=SMALL)
    return figure


def plot_heart_rate(times: Floats, rate: Floats, axes: Any = None) -> "Figure":
    """Draw the beats a minute, which are NaN where the pulse was lost."""
    figure, [[panel]] = make_axes(axes, 1, 1, (PAGE, 1.5), (0.6, 0.4, 0.1, 0.1, 0, 0))
    panel.plot(times, rate, color=RED, lw=0.7)
    panel.set_xlim(times[0], times[-1])
    frame(panel, "", "Time (s)", "Beats a minute")
    return figure
