"""The results of a group study."""

from typing import TYPE_CHECKING, Any

import mne
import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from .._arrays import Floats, one_blas_thread
from .._recording.checks import check_choice, check_number
from .._results.base import KINDS, Results
from .._results.contrasts import Conditions, Contrast, read_conditions, read_contrast
from .._results.regions import Regions, read_regions
from .._results.tables import label_columns, t_test_columns, with_fdr
from .effects import fit_random_effects
from .formula import INTERCEPT, GroupDesign, mean_design
from .study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BAND_QUANTILE = 0.975  # the upper edge of a 95 % band


class GroupResults(Results):
    """Responses and statistics across subjects, from :func:`fit_group`.

    Results hold every channel and condition that any fit has, in the fits' units. Where too few
    subjects have data they are NaN. A channel is placed as in the first fit that has it. Waveforms
    span the times that all the fits cover, at the lowest of their rates.
    """

    def __init__(
        self, study: Study, design: GroupDesign, subjects: list[str], notes: list[str]
    ) -> None:
        super().__init__(study.info, study.conditions, study.times, notes)
        self._study = study
        self._design = design
        self._subjects = subjects

    def __repr__(self) -> str:
        return (
            f"<GroupResults | {len(self.subjects)} subjects, {len(self.ch_names)} channels, "
            f"conditions: {', '.join(self.conditions)}; terms: {', '.join(self.terms)}>"
        )

    @property
    def subjects(self) -> list[str]:
        """The subjects that were used; by default the fits' positions, from ``"0"``."""
        return list(self._subjects)

    @property
    def terms(self) -> list[str]:
        """The formula's coefficients, named as in statsmodels; ``["Intercept"]`` without one."""
        return list(self._design.terms)

    def to_dataframe(self, *, regions: Regions | None = None, fdr: bool = False) -> pd.DataFrame:
        """Return the statistics, with a row for each term, channel and condition.

        Parameters
        ----------
        regions : dict | None
            Regions to report in place of channels, as in :meth:`HRResults.to_dataframe`. Channels
            are averaged within each subject first.
        fdr : bool
            Add ``p_fdr``: ``p_value`` adjusted for the false discovery rate over each term's rows.

        Returns
        -------
        table : pandas.DataFrame
            Amplitudes are in the fits' units, molar for haemoglobin.

            ``Condition``, ``ch_name``, ``Source``, ``Detector``, ``Chroma``
                As for one fit.
            ``term``
                One of :attr:`terms`. Without covariates, ``"Intercept"`` is the group's mean.
            ``theta``, ``se``, ``t``, ``df``, ``p_value``
                The coefficient and its two-sided test. ``df`` is at most the number of subjects
                less the number of terms, and is lower where a few subjects carry the weight.
            ``tau``, ``n_subjects``
                The SD of the true amplitude between subjects, and how many had data.
        """
        return self._table(read_conditions(None, self.conditions), self._design, regions, fdr)

    def contrast(
        self, contrast: Contrast, *, regions: Regions | None = None, fdr: bool = False
    ) -> pd.DataFrame:
        """Test a weighted sum of conditions, taken within each subject who has them all.

        Parameters
        ----------
        contrast : str | dict
            Such as ``"left - right"``, as in :meth:`HRResults.contrast`.
        regions : dict | None
            As in :meth:`to_dataframe`.
        fdr : bool
            As in :meth:`to_dataframe`.

        Returns
        -------
        table : pandas.DataFrame
            The columns of :meth:`to_dataframe`, with the contrast as ``Condition``.
        """
        label, weights = read_contrast(contrast, self.conditions)
        return self._table({label: weights}, self._design, regions, fdr)

    def to_evokeds(
        self, *, conditions: Conditions = None, kind: str = "mean", term: str | None = None
    ) -> dict[str, mne.Evoked]:
        """Return the group's waveforms, from each subject's unshrunk curve.

        Parameters
        ----------
        conditions : str | dict | list | None
            Conditions, or contrasts as in :meth:`contrast`. By default every condition.
        kind : "mean" | "sd"
            The estimate, or its uncertainty: the mean plus or minus 1.96 of that is a 95 % band at
            each time, as for one fit. It is the standard error, widened for the degrees of freedom.
            For the spread between subjects, see ``tau`` in :meth:`to_dataframe`.
        term : str | None
            One of :attr:`terms`, such as a difference between groups. By default the mean of all
            subjects, without covariates.

        Returns
        -------
        evokeds : dict of mne.Evoked
            By condition. ``nave`` is the number of subjects.
        """
        check_choice("kind", kind, KINDS)
        return self._waveforms(conditions, term)[kind]

    def plot(
        self,
        *,
        picks: Any = None,
        conditions: Conditions = None,
        term: str | None = None,
        layout: str = "grid",
        show: bool = True,
    ) -> "Figure":
        """Plot the group's waveforms with their 95 % bands, in a panel for each pair.

        Parameters
        ----------
        picks : str | list | slice | None
            Channels as in MNE, or pairs such as ``"S1_D1"``. By default all.
        conditions : str | dict | list | None
            As in :meth:`to_evokeds`.
        term : str | None
            As in :meth:`to_evokeds`.
        layout : "grid" | "probe"
            Panels in rows, or where the pairs are on the head.
        show : bool
            Show the figure.

        Returns
        -------
        figure : matplotlib.figure.Figure
        """
        from .._viz.responses import plot_responses

        waveforms = self._waveforms(conditions, term)
        return plot_responses(
            waveforms["mean"], waveforms["sd"], picks=picks, layout=layout, show=show
        )

    def plot_topo(
        self,
        *,
        conditions: Conditions = None,
        term: str | None = None,
        value: str = "theta",
        alpha: float = 0.05,
        axes: Any = None,
        show: bool = True,
    ) -> "Figure":
        """Map the amplitudes, with a row for each chromophore and a column for each condition.

        Parameters
        ----------
        conditions : str | dict | list | None
            As in :meth:`to_evokeds`.
        term : str | None
            As in :meth:`to_evokeds`.
        value : "theta" | "t"
            What the colours show.
        alpha : float
            Mark the channels that pass this false discovery rate, over all those in the figure.
        axes : array of matplotlib.axes.Axes | None
            One for each map, row by row. By default a new figure.
        show : bool
            Show the figure.

        Returns
        -------
        figure : matplotlib.figure.Figure
        """
        from .._viz.group import plot_maps

        check_choice("value", value, ("theta", "t"))
        alpha = check_number("alpha", alpha, 0, 1)
        design, name = self._choose_term(term)
        table = self._table(read_conditions(conditions, self.conditions), design, None, fdr=True)
        return plot_maps(self.info, table[table["term"] == name], value, alpha, term, axes, show)

    def _choose_term(self, term: str | None) -> tuple[GroupDesign, str]:
        if term is None:
            return mean_design(len(self.subjects)), INTERCEPT
        return self._design, check_choice("term", term, self.terms)

    def _table(
        self, contrasts: dict[str, Floats], design: GroupDesign, regions: Regions | None, fdr: bool
    ) -> pd.DataFrame:
        found = None if regions is None else read_regions(regions, self.info)
        amplitudes = [self._study.amplitudes(weights, found) for weights in contrasts.values()]
        theta, variance = np.stack(amplitudes, axis=2).reshape(2, -1, len(self.subjects))
        with one_blas_thread():
            model = fit_random_effects(theta, variance, design.matrix)
        labels = label_columns(self.info, list(contrasts), found)
        tables = []
        for term in design.terms:
            value, se, df = model.estimate(theta[..., None], design.combination(term))
            columns = labels | {"term": term} | t_test_columns(value[:, 0], se[:, 0], df)
            columns |= {"tau": model.tau, "n_subjects": model.present.sum(axis=1)}
            tables.append(with_fdr(pd.DataFrame(columns), fdr))
        return pd.concat(tables, ignore_index=True)

    def _waveforms(
        self, conditions: Conditions, term: str | None
    ) -> dict[str, dict[str, mne.Evoked]]:
        """Return each of `KINDS` by condition. A subject has one weight for its whole curve."""
        design, term = self._choose_term(term)
        waveforms: dict[str, dict[str, mne.Evoked]] = {kind: {} for kind in KINDS}
        for label, weights in read_conditions(conditions, self.conditions).items():
            with one_blas_thread():
                model = fit_random_effects(*self._study.amplitudes(weights), design.matrix)
            mean, se, df = model.estimate(self._study.responses(weights), design.combination(term))
            widening = stdtrit(df, BAND_QUANTILE) / ndtri(BAND_QUANTILE)
            nave = max(model.present.any(axis=0).sum(), 1)
            waveforms["mean"][label] = self._evoked(mean, label, nave, "mean")
            waveforms["sd"][label] = self._evoked(se * widening[:, None], label, nave, "sd")
        return waveforms
