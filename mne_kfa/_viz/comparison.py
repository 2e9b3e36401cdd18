"""The plot of methods compared on planted responses."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from .._arrays import Floats
from .style import HAEMOGLOBIN_LOOKS, finish, make_axes

METHOD_LOOKS = {
    "joint": ("Default", "C3"),
    "kfa": ("KFA", "C2"),
    "ca": ("CA", "C7"),
    "rca": ("rCA", "C0"),
    "remcoba": ("ReMCoBA", "C4"),
    "glm": ("GLM", "C1"),
}


def plot_comparison(
    scores: pd.DataFrame,
    summary: pd.DataFrame,
    curves: Mapping[Any, tuple[Floats, Floats]],
    alpha: float,
    axes: Any,
    show: bool,
) -> Any:
    """Draw error, ROC and false positives in a row for each chromophore.

    ``curves`` holds the ROC of each (method, chromophore).
    """
    chromas = sorted(set(summary["Chroma"]))
    figure, grid = make_axes(axes, len(chromas), 3, (11, 3.3 * len(chromas)))
    for chroma, (error, roc, rate) in zip(chromas, grid, strict=True):
        title = HAEMOGLOBIN_LOOKS[chroma].label
        rows = summary[summary["Chroma"] == chroma]
        responding = scores[(scores["Chroma"] == chroma) & scores["responding"]]
        for k, row in enumerate(rows.itertuples()):
            label, colour = METHOD_LOOKS[row.method]
            rmse = 1e9 * responding.loc[responding["method"] == row.method, "rmse"]
            error.barh(k, rmse.median(), color=colour)
            error.plot(rmse.quantile([0.25, 0.75]), [k, k], color="k", lw=1)
            false, true = curves[row.method, chroma]
            roc.plot(100 * false, 100 * true, color=colour, label=f"{label}, {row.auc:.2f}")
            rate.bar_label(rate.barh(k, 100 * row.false_positive_rate, color=colour), fmt=" %.0f")
        for bars in (error, rate):
            bars.set_yticks(range(len(rows)), [METHOD_LOOKS[name][0] for name in rows["method"]])
            bars.invert_yaxis()
        error.set(title=f"{title}: error", xlabel="RMSE (nM), median and quartiles")
        roc.plot([0, 100], [0, 100], "k:", lw=0.8)
        roc.set(title=f"{title}: detection", aspect="equal")
        roc.set(xlabel="False positives (%)", ylabel="True positives (%)")
        roc.legend(title="Area", fontsize="small", title_fontsize="small", loc="lower right")
        rate.axvline(100 * alpha, color="k", ls=":", lw=0.8)
        rate.set_xlim(0, 115 * max(rows["false_positive_rate"].max(), 3 * alpha))
        rate.set(title=f"{title}: false positives")
        rate.set(xlabel=f"Silent channels with p < {alpha:g} (%)")
    return finish(figure, show)
