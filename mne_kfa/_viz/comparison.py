"""The plot of methods compared on planted responses."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .style import finish

METHODS = {
    "joint": ("Joint", "C3"),
    "kfa": ("KFA", "C2"),
    "ca": ("CA", "C7"),
    "rca": ("rCA", "C0"),
    "remcoba": ("ReMCoBA", "C4"),
    "glm": ("GLM", "C1"),
}
CHROMAS = {"hbo": "HbO", "hbr": "HbR"}


def plot_comparison(
    scores: pd.DataFrame,
    summary: pd.DataFrame,
    curves: Mapping[Any, pd.DataFrame],
    alpha: float,
    axes: Any,
    show: bool,
) -> Any:
    """Draw error, ROC and false positives in a row for each chromophore.

    ``curves`` holds the ROC of each (method, chromophore).
    """
    import matplotlib.pyplot as plt

    chromas = sorted(set(summary["Chroma"]))
    if axes is None:
        axes = plt.subplots(
            len(chromas), 3, figsize=(11, 3.3 * len(chromas)), layout="constrained"
        )[1]
    if np.size(axes) != 3 * len(chromas):
        raise ValueError(f"axes must hold {3 * len(chromas)} axes, not {np.size(axes)}.")
    grid = np.reshape(axes, (-1, 3))
    for chroma, (error, roc, rate) in zip(chromas, grid, strict=True):
        rows = summary[summary["Chroma"] == chroma]
        responding = scores[(scores["Chroma"] == chroma) & scores["responding"]]
        for k, row in enumerate(rows.itertuples()):
            label, colour = METHODS[row.method]
            rmse = 1e9 * responding.loc[responding["method"] == row.method, "rmse"]
            error.barh(k, rmse.median(), color=colour)
            error.plot(rmse.quantile([0.25, 0.75]), [k, k], color="k", lw=1)
            curve = 100 * curves[row.method, chroma].to_numpy().T
            roc.plot(*curve, color=colour, label=f"{label}, {row.auc:.2f}")
            rate.bar_label(rate.barh(k, 100 * row.false_positive_rate, color=colour), fmt=" %.0f")
        for bars in (error, rate):
            bars.set_yticks(range(len(rows)), [METHODS[name][0] for name in rows["method"]])
            bars.invert_yaxis()
        error.set(title=f"{CHROMAS[chroma]}: error", xlabel="RMSE (nM), median and quartiles")
        roc.plot([0, 100], [0, 100], "k:", lw=0.8)
        roc.set(title=f"{CHROMAS[chroma]}: detection", aspect="equal")
        roc.set(xlabel="False positives (%)", ylabel="True positives (%)")
        roc.legend(title="Area", fontsize="small", title_fontsize="small", loc="lower right")
        rate.axvline(100 * alpha, color="k", ls=":", lw=0.8)
        rate.set_xlim(0, 115 * max(rows["false_positive_rate"].max(), 3 * alpha))
        rate.set(title=f"{CHROMAS[chroma]}: false positives")
        rate.set(xlabel=f"Silent channels with p < {alpha:g} (%)")
    return finish(grid[0, 0].figure, show)
