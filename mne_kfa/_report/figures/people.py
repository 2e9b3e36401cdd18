"""Each subject's amplitude in each region, beside the mean of all."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from .axes import LOOKS, MICRO, Axes, add_legend, spanning
from .drawing import GREY, INK, LETTER, WIDTH, Drawing, Figure

COLUMNS, DOWN = 4, 215.0  # panels across, and points from one row to the next
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00")  # Okabe and Ito's
SPREAD = 0.25  # of the step between levels, over which subjects are set side by side


def draw_subjects(
    subjects: pd.DataFrame, means: pd.DataFrame, factor: str | None, title: str
) -> Figure:
    """Draw a panel for each row of ``means``, with the subjects sorted by a covariate's levels.

    The panels of one chromophore share their scale.
    """
    reach = means["se"] * stdtrit(means["df"], 0.975)
    means = means.assign(low=means["theta"] - reach, high=means["theta"] + reach)
    level = subjects[factor].astype(str) if factor else pd.Series("subjects", subjects.index)
    levels = sorted(set(level))
    across = (WIDTH - 20) / min(max(len(means), 3), COLUMNS)
    drawing = Drawing(52 + DOWN * -(-len(means) // COLUMNS))
    drawing.text(WIDTH / 2, 16, title, 14)
    entries = [("a subject", GREY, "dot"), ("the mean of all, with its 95 % interval", INK, "line")]
    add_legend(drawing, 36, entries)
    for k, mean in enumerate(means.itertuples()):
        alike, peers = subjects["Chroma"] == mean.Chroma, means[means["Chroma"] == mean.Chroma]
        limits = spanning(MICRO * np.r_[subjects["theta"][alike], peers["low"], peers["high"]])
        corner = (72 + k % COLUMNS * across, 70 + k // COLUMNS * DOWN)
        axes = Axes(drawing, *corner, across - 62, DOWN - 52, (-0.5, len(levels) + 0.5), limits)
        axes.frame(f"{mean.ch_name}, {LOOKS[mean.Chroma].label}", x_ticks=False)
        axes.label("", "Amplitude (µM)" * (k % COLUMNS == 0))
        for i, name in enumerate([*levels, "mean"]):
            size = min(10.0, axes.width / (len(levels) + 1) / (LETTER * len(name)))
            drawing.text(axes.x(i), axes.top + axes.height + 14, name, size)
        for i, name in enumerate(levels):
            own = subjects[alike & (subjects["ch_name"] == mean.ch_name) & (level == name)]
            x = axes.x(i + np.linspace(-SPREAD, SPREAD, len(own) + 2)[1:-1])
            for place, one in zip(x, own.itertuples(), strict=True):
                y = axes.y(MICRO * one.theta)
                drawing.dot(place, y, 3.2, COLOURS[i % len(COLOURS)], "white", name=one.subject)
        x = axes.x(len(levels))
        drawing.line(x, axes.y(MICRO * np.array([mean.low, mean.high])), INK, 2)
        drawing.dot(x, axes.y(MICRO * mean.theta), 4.5, INK)
    columns = ["Condition", "ch_name", "Chroma", "theta", "se", "low", "high"]
    return Figure(drawing, pd.concat([subjects, means[columns].assign(subject="mean of all")]))
