"""The scores of a comparison, summarised and plotted."""

from typing import TYPE_CHECKING, Any

import pandas as pd
from sklearn.metrics import auc, roc_curve

from .._arrays import Floats
from .._viz.comparison import plot_comparison

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DETECTION_LEVEL = 0.05  # the level at which a channel counts as detected
ERRORS = ["rmse", "E", "amplitude_error", "latency_error"]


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
            rows.append(
                {
                    "method": method,
                    "Chroma": chroma,
                    **scores.loc[responding, ERRORS].median(),
                    "auc": auc(*_roc(scores)),
                    "true_positive_rate": found[responding].mean(),
                    "false_positive_rate": found[~responding].mean(),
                }
            )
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
        groups = self._scores.groupby(["method", "Chroma"], sort=False)
        curves = {key: _roc(scores) for key, scores in groups}
        return plot_comparison(
            self._scores, self.to_dataframe(), curves, DETECTION_LEVEL, axes, show
        )


def _roc(scores: pd.DataFrame) -> tuple[Floats, Floats]:
    """Return the false and the true positive rate at every threshold on p."""
    certainty = -scores["p_value"].fillna(1)
    return roc_curve(scores["responding"], certainty, drop_intermediate=False)[:2]
