"""A whole recording over time: its motion and trials, and the physiology that was removed."""

import numpy as np
import pandas as pd

from ..._arrays import Floats
from ..._recording.channels import pair_of
from ..._viz.style import TAIL
from .axes import LOOKS, MICRO, Axes, add_legend, spanning
from .drawing import GREY, INK, WIDTH, Drawing, Figure

ORANGE, LOST = "#e08214", "#b2182b"
LEFT, ROW = 110.0, 16.0  # points: the margin that holds conditions' names, and one's row
LONGEST_NAME = 16  # characters that fit there


def draw_motion(motion: pd.DataFrame, trials: pd.DataFrame) -> Figure:
    """Draw the shares of pairs that have ``motion`` or are ``missing``, above the trials."""
    names = list(dict.fromkeys(trials["Condition"]))
    times = motion["time"].to_numpy()
    drawing = Drawing(205 + ROW * len(names))
    axes = Axes(drawing, LEFT, 30, WIDTH - LEFT - 15, 120, (0, times[-1]), (0, 100))
    for column, colour in (("missing", GREY), ("motion", ORANGE)):
        drawing.area(axes.x(times), axes.y(0), axes.y(100 * motion[column].to_numpy()), colour, 0.8)
    axes.frame()
    drawing.text(LEFT - 42, 90, "Pairs (%)", upright=False)
    for k, name in enumerate(names):
        y = 172 + ROW * k
        short = name if len(name) <= LONGEST_NAME else f"{name[: LONGEST_NAME - 1]}…"
        drawing.text(LEFT - 6, y + 9, short, 11, "end")
        for trial in trials[trials["Condition"] == name].itertuples():
            start, stop = axes.x(np.clip([trial.time, trial.time + trial.duration], 0, times[-1]))
            drawing.area([start, max(stop, start + 2)], y, y + 10, INK if trial.usable else LOST)
    drawing.text(LEFT + axes.width / 2, drawing.height - 10, "Time from the first sample (s)")
    kinds = {"motion": ORANGE, "missing": GREY, "usable trial": INK, "trial without data": LOST}
    add_legend(drawing, 16, [(label, colour, "dot") for label, colour in kinds.items()])
    return Figure(drawing, pd.concat([motion, trials], ignore_index=True))


def draw_cleaning(before: pd.DataFrame, after: pd.DataFrame, kinds: dict[str, str]) -> Figure:
    """Draw the channels in ``kinds``, which gives their chromophores, each in a row."""
    times = before.index.to_numpy()
    drawing = Drawing(30 + 175 * len(kinds))
    add_legend(drawing, 14, [("as measured", GREY, "thin"), ("without physiology", INK, "line")])
    parts = []
    for k, (name, chroma) in enumerate(kinds.items()):
        old, new = (one[name].to_numpy() - one[name].mean() for one in (before, after))
        limits = spanning(MICRO * np.nanquantile([old, new], [TAIL, 1 - TAIL]))
        axes = Axes(drawing, 62, 42 + 175 * k, WIDTH - 77, 120, (times[0], times[-1]), limits)
        axes.frame(pair_of(name))
        axes.label("Time (s)", f"{LOOKS[chroma].label} (µM)")
        axes.plot(times, MICRO * old, GREY, 0.8)
        axes.plot(times, MICRO * new, LOOKS[chroma].colour, 1.3)
        parts.append(pd.DataFrame({"ch_name": name, "time": times, "before": old, "after": new}))
    return Figure(drawing, pd.concat(parts))


def draw_heart_rate(times: Floats, rate: Floats) -> Figure:
    """Draw the beats a minute, which are NaN where the pulse was lost."""
    drawing = Drawing(185)
    limits = float(np.nanmin(rate)) - 2, float(np.nanmax(rate)) + 2
    axes = Axes(drawing, 62, 15, WIDTH - 77, 120, (times[0], times[-1]), limits)
    axes.frame()
    axes.label("Time (s)", "Beats a minute")
    axes.plot(times, rate, LOST, 1.0)
    return Figure(drawing, pd.DataFrame({"time": times, "heart_rate": rate}))
