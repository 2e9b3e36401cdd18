"""The scores of a comparison, summarised and plotted."""

from typing import TYPE_CHECKING, Any

import pandas as pd
from sklearn.metrics import auc, roc_curve

from .._arrays import Floats
from .._viz.style import HAEMOGLOBIN_LOOKS, finish, make_axes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DETECTION_LEVEL = 0.05  # the level at which a channel counts as detected
ERRORS = ["rmse", "E", "amplitude_error", "latency_error"]
METHOD_LOOKS = {
    "joint": ("Default", "C3"),
    "kfa": ("KFA", "C2"),
    "ca": ("CA", "C7"),
    "rca": ("rCA", "C0"),
    "remcoba": ("ReMCoBA", "C4"),
    "glm": ("GLM", "C1"),
}


class MethodComparison:
    """How each method did on planted responses. Made by `compare_methods`."""

    def __init__(self, scores: pd.DataFrame) -> None:
        self._scores = scores

    def __repr__(self) -> str:
        return f"<MethodComparison>\n{self.to_dataframe().to_string(float_format='{:.3g}'.format)}"

    @property
    def scores(self) -> pd.DataFrame:
        """A copy of the scores, with a row for each ``method``, ``draw`` and channel.

        The columns are those of `response_errors` except ``Condition``, with the method's ``t``
        and two-sided ``p_value``.
        """
        return self._scores.copy()

    def to_dataframe(self) -> pd.DataFrame:
        """Summarise the scores.

        Returns
        -------
        table : pandas.DataFrame
            A row for each ``method`` and ``Chroma``. ``rmse`` (molar), ``E``, ``amplitude_error``
            and ``latency_error`` (per cent) are medians over the responding channels. ``auc`` is
            the area under the ROC curve. ``true_positive_rate`` and ``false_positive_rate`` are
            the shares of the responding and of the silent channels with p < 0.05.
        """
        rows = []
        for (method, chroma), scores in self._scores.groupby(["method", "Chroma"], sort=False):
            responding = scores["responding"]
            found = scores["p_value"] < DETECTION_LEVEL
            row = {"method": method, "Chroma": chroma, **scores.loc[responding, ERRORS].median()}
            row |= {"auc": auc(*_roc(scores)), "true_positive_rate": found[responding].mean()}
            rows.append(row | {"false_positive_rate": found[~responding].mean()})
        return pd.DataFrame(rows)

    def plot(self, *, axes: Any = None, show: bool = True) -> "Figure":
        """Plot each method's error, ROC curve and false-positive rate.

        Parameters
        ----------
        axes : array of matplotlib.axes.Axes | None
            Where to draw: three for each chromophore.
        show : bool
            Whether to show the figure.

        Returns
        -------
        figure : matplotlib.figure.Figure
        """
        summary = self.to_dataframe()
        chromas = sorted(set(summary["Chroma"]))
        figure, grid = make_axes(axes, len(chromas), 3, (11, 3.3 * len(chromas)))
        for chroma, (error, roc, rate) in zip(chromas, grid, strict=True):
            title = HAEMOGLOBIN_LOOKS[chroma].label
            rows = summary[summary["Chroma"] == chroma]
            own = self._scores[self._scores["Chroma"] == chroma]
            for k, row in enumerate(rows.itertuples()):
                label, colour = METHOD_LOOKS[row.method]
                scores = own[own["method"] == row.method]
                rmse = 1e9 * scores.loc[scores["responding"], "rmse"]
                error.barh(k, rmse.median(), color=colour)
                error.plot(rmse.quantile([0.25, 0.75]), [k, k], color="k", lw=1)
                false, true = _roc(scores)
                roc.plot(100 * false, 100 * true, color=colour, label=f"{label}, {row.auc:.2f}")
                rate.bar_label(
                    rate.barh(k, 100 * row.false_positive_rate, color=colour), fmt=" %.0f"
                )
            for bars in (error, rate):
                bars.set_yticks(
                    range(len(rows)), [METHOD_LOOKS[name][0] for name in rows["method"]]
                )
                bars.invert_yaxis()
            error.set(title=f"{title}: error", xlabel="RMSE (nM), median and quartiles")
            roc.plot([0, 100], [0, 100], "k:", lw=0.8)
            roc.set(title=f"{title}: detection", aspect="equal")
            roc.set(xlabel="False positives (%)", ylabel="True positives (%)")
            roc.legend(title="Area", fontsize="small", title_fontsize="small", loc="lower right")
            rate.axvline(100 * DETECTION_LEVEL, color="k", ls=":", lw=0.8)
            rate.set_xlim(0, 115 * max(rows["false_positive_rate"].max(), 3 * DETECTION_LEVEL))
            rate.set(title=f"{title}: false positives")
            rate.set(xlabel=f"Silent channels with p < {DETECTION_LEVEL:g} (%)")
        return finish(figure, show)


def _roc(scores: pd.DataFrame) -> tuple[Floats, Floats]:
    """Return the false and the true positive rate at every threshold on p."""
    certainty = -scores["p_value"].fillna(1)
    return roc_curve(scores["responding"], certainty, drop_intermediate=False)[:2]
