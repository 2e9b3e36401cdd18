"""Each subject's amplitudes, behind the group's estimate and its confidence interval."""

from textwrap import fill
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
import pandas as pd

from .._recording.checks import check_limit
from .style import GREY, LOOKS, PAGE, SMALL, frame, is_new, looks, make_axes, plain, units

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PANELS = 60
SPREAD = 0.18  # of the step between conditions or levels, over which subjects stand side by side
SITE = ["ch_name", "Chroma"]


def plot_subjects(
    info: mne.Info,
    subjects: pd.DataFrame,
    means: pd.DataFrame,
    covariate: str | None = None,
    axes: Any = None,
) -> "Figure":
    """Draw a panel for each channel or region, across conditions or across a covariate.

    With a ``covariate``, both tables hold its values as ``level``, and each condition has panels.
    """
    across = "Condition" if covariate is None else "level"
    keys = SITE if covariate is None else ["Condition", *SITE]
    sites, levels = means.groupby(keys, sort=False), means[across].unique().tolist()
    check_limit("panels", len(sites), MOST_PANELS, "Choose some with picks=, regions= or chroma=.")
    is_number = pd.api.types.is_float_dtype(means[across])
    width = 1.75 if is_number else max(0.7 + 0.4 * len(levels), 1.4)
    n_columns = min(len(sites), max(2 * int(PAGE / width / 2), 1))
    n_rows = -(-len(sites) // n_columns)
    size = (max(n_columns * width, 3.5), 2.0 * n_rows + 0.3)
    shape = (n_rows, n_columns) if is_new(axes) else (1, len(sites))
    figure, panels = make_axes(axes, *shape, size)
    (scale, unit), style = units(info), LOOKS | looks(info)
    each = dict(iter(subjects.groupby(keys)))
    for k, (panel, (key, mean)) in enumerate(zip(panels.flat, sites, strict=False)):
        *condition, name, chroma = map(str, key)
        own, colour = each.get(key, subjects[:0]), style[chroma].colour
        y = scale * own["theta"]
        theta, low, high = scale * mean[["theta", "ci_low", "ci_high"]].to_numpy().T
        panel.axhline(0, color=GREY, lw=0.5)
        dots: dict[str, Any] = {"color": "0.72", "mfc": "0.5", "mec": "none", "ms": 3.5, "lw": 0.6}
        if is_number:
            x = own[across]
            panel.plot(x, y, "o", **dots)
            panel.fill_between(mean[across], low, high, color=colour, alpha=0.18, lw=0)
            panel.plot(mean[across], theta, color=colour)
        else:
            who = pd.factorize(own["subject"])[0]
            x = own[across].map(levels.index) + SPREAD * (2 * who / who.max(initial=1) - 1)
            for person in np.unique(who):  # a line joins one subject's conditions
                panel.plot(x[who == person], y[who == person], "o-", **dots)
            errors = np.array([theta - low, high - theta])
            panel.errorbar(range(len(levels)), theta, errors, fmt="D", ms=4, color=colour, zorder=3)
            slant = {"rotation": 30, "ha": "right"} if max(map(len, levels)) > 7 else {}
            panel.set_xticks(range(len(levels)), list(map(plain, levels)), **slant)
            panel.set_xlim(-0.5, len(levels) - 0.5)
        for i in own.index[own["decisive"]]:
            label = plain(own["subject"][i])
            panel.annotate(label, (x[i], y[i]), (4, 0), textcoords="offset points", size=SMALL)
        title = f"{name.removesuffix(f' {chroma}')}, {style[chroma].label}"
        ylabel = f"Amplitude ({unit})" * (k % shape[1] == 0)
        title = "\n".join(fill(line, 24) for line in [*condition, title])
        frame(panel, title, covariate or "", ylabel)
    for panel in panels.flat[len(sites) :]:
        panel.set_axis_off()
    if is_new(axes):
        estimate = "Line: the fit" if is_number else "Diamonds: the mean"
        figure.supxlabel(f"Dots: subjects. {estimate}, with its 95 % interval.", size=SMALL)
    return figure
