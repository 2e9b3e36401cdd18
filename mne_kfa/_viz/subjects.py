"""Each subject's amplitudes, behind the group's mean and its confidence interval."""

from typing import TYPE_CHECKING, Any

import mne
import numpy as np
import pandas as pd
from scipy.special import stdtrit

from .._recording.checks import check_limit
from .style import TOTAL_LOOK, finish, looks, make_axes, plain, units

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_PANELS = 60
COLUMNS = 4
SPREAD = 0.18  # of the step between conditions, over which subjects are set side by side


def plot_subjects(
    info: mne.Info, subjects: pd.DataFrame, means: pd.DataFrame, axes: Any, show: bool
) -> "Figure":
    """Draw a panel for each channel or region. A line joins one subject's conditions."""
    sites = means.groupby(["ch_name", "Chroma"], sort=False)
    check_limit("panels", len(sites), MAX_PANELS, "Choose some with picks=, regions= or chroma=.")
    conditions = list(dict.fromkeys(means["Condition"]))
    n_columns = min(len(sites), COLUMNS)
    n_rows = -(-len(sites) // n_columns)
    size = (max(n_columns * (1.4 + 0.6 * len(conditions)), 4.5), 2.6 * n_rows + 0.4)
    figure, panels = make_axes(
        axes, *((n_rows, n_columns) if axes is None else (1, len(sites))), size
    )
    scale, unit = units(info)
    people = list(dict.fromkeys(subjects["subject"]))
    places = np.arange(len(conditions))
    for panel, ((name, chroma), mean) in zip(panels.flat, sites, strict=False):
        own = subjects[(subjects["ch_name"] == name) & (subjects["Chroma"] == chroma)]
        x = places[:, None] + np.linspace(-SPREAD, SPREAD, len(people))
        theta = own.pivot(index="Condition", columns="subject", values="theta")
        y = scale * theta.reindex(index=conditions, columns=people).to_numpy(float)
        panel.axhline(0, color="0.6", lw=0.5)
        panel.plot(x, y, "o-", color="0.72", mfc="0.5", mec="none", ms=3.5, lw=0.6)
        for subject, condition in own.loc[own["decisive"], ["subject", "Condition"]].to_numpy():
            at = conditions.index(condition), people.index(subject)
            panel.annotate(
                plain(subject), (x[at], y[at]), (4, 0), textcoords="offset points", size=7
            )
        look = looks(info).get(chroma, TOTAL_LOOK)
        reach = scale * mean["se"] * stdtrit(mean["df"], 0.975)
        panel.errorbar(places, scale * mean["theta"], reach, fmt="D", color=look.colour, zorder=3)
        panel.set_title(f"{plain(name.removesuffix(f' {chroma}'))}, {look.label}", fontsize=10)
        panel.set_xticks(places, list(map(plain, conditions)), rotation=30, ha="right")
        panel.set_xlim(-0.5, len(conditions) - 0.5)
        panel.spines[["top", "right"]].set_visible(False)
    for panel in panels[:, 0]:
        panel.set_ylabel(f"Amplitude ({unit})")
    for panel in panels.flat[len(sites) :]:
        panel.set_axis_off()
    if axes is None:
        figure.supxlabel("Dots: subjects. Diamonds: the mean, with its 95 % interval.", fontsize=9)
    return finish(figure, show)
