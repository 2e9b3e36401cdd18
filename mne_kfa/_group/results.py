"""The results of a group study."""

from typing import TYPE_CHECKING, Any

import mne
import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from .._arrays import Floats, one_blas_thread
from .._recording.channels import Names
from .._recording.checks import check_choice, check_names, check_number
from .._results.contrasts import Contrast, read_contrast
from .._results.regions import Regions, read_regions
from .._results.tables import label_columns, t_test_columns, with_fdr
from .effects import fit_random_effects
from .formula import INTERCEPT, GroupDesign, mean_design
from .study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BAND_QUANTILE = 0.975
KINDS = ("mean", "se", "sd")


class GroupResults:
    """Responses and statistics across subjects, from :func:`fit_group`.

    Results hold every channel and condition that any fit has, in the fits' units. Where too few
    subjects have data they are NaN.
    """

    def __init__(
        self, study: Study, design: GroupDesign, subjects: list[str], notes: list[str]
    ) -> None:
        self._study, self._design, self._subjects, self._notes = study, design, subjects, notes

    def __repr__(self) -> str:
        return (
            f"<GroupResults | {len(self.subjects)} subjects, {len(self.ch_names)} channels, "
            f"conditions: {', '.join(self.conditions)}; terms: {', '.join(self.terms)}>"
        )

    @property
    def info(self) -> mne.Info:
        """The channels, each placed as in the first fit that has it."""
        return self._study.info

    @property
    def ch_names(self) -> list[str]:
        """The channels' names."""
        return list(self.info.ch_names)

    @property
    def conditions(self) -> list[str]:
        """The conditions' names."""
        return list(self._study.conditions)

    @property
    def subjects(self) -> list[str]:
        """The subjects that were used; by default the fits' positions, from ``"0"``."""
        return list(self._subjects)

    @property
    def terms(self) -> list[str]:
        """The formula's coefficients, named as in statsmodels; ``["Intercept"]`` without one."""
        return list(self._design.terms)

    @property
    def times(self) -> Floats:
        """Seconds from the onset that all the fits cover, at the lowest of their rates."""
        return self._study.times.copy()

    @property
    def notes(self) -> list[str]:
        """What was missing, left out or noticed."""
        return list(self._notes)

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
        return self._table(self._contrasts(None), self._design, regions, fdr)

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
        contrasts = dict([read_contrast(contrast, self.conditions)])
        return self._table(contrasts, self._design, regions, fdr)

    def to_evokeds(
        self, *, kind: str = "mean", conditions: Names = None, term: str | None = None
    ) -> dict[str, mne.Evoked]:
        """Return the group's waveforms, from each subject's unshrunk curve.

        Parameters
        ----------
        kind : "mean" | "se" | "sd"
            The estimate; its standard error; or that error widened for the degrees of freedom, so
            that, as for one fit, the mean plus or minus 1.96 of it is a 95 % band at each time.
            For the spread between subjects, see ``tau`` in :meth:`to_dataframe`.
        conditions : str | list of str | None
            Conditions, or contrasts such as ``"left - right"``. By default every condition.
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
        conditions: Names = None,
        term: str | None = None,
        layout: str = "grid",
        show: bool = True,
    ) -> "Figure":
        """Plot the group's waveforms with their 95 % bands, in a panel for each pair.

        Parameters
        ----------
        picks : str | list of str | None
            The channels or pairs to show. By default all.
        conditions : str | list of str | None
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
        conditions: Names = None,
        term: str | None = None,
        value: str = "theta",
        alpha: float = 0.05,
        axes: Any = None,
        show: bool = True,
    ) -> "Figure":
        """Map the amplitudes, with a row for each chromophore and a column for each condition.

        Parameters
        ----------
        conditions : str | list of str | None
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
        table = self._table(self._contrasts(conditions), design, None, True)
        return plot_maps(self.info, table[table["term"] == name], value, alpha, term, axes, show)

    def _contrasts(self, conditions: Names) -> dict[str, Floats]:
        names = self.conditions if conditions is None else check_names("conditions", conditions)
        if not names:
            raise ValueError("conditions is empty. Name some, or pass None for all.")
        return dict(read_contrast(name, self.conditions) for name in names)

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
        labels, tables = label_columns(self.info, list(contrasts), found), []
        with one_blas_thread():
            model = fit_random_effects(theta, variance, design.matrix)
        for term in design.terms:
            value, se, df = model.estimate(theta[..., None], design.combination(term))
            columns = labels | {"term": term} | t_test_columns(value[:, 0], se[:, 0], df)
            columns |= {"tau": model.tau, "n_subjects": model.present.sum(axis=1)}
            tables.append(with_fdr(pd.DataFrame(columns), fdr))
        return pd.concat(tables, ignore_index=True)

    def _waveforms(self, conditions: Names, term: str | None) -> dict[str, dict[str, mne.Evoked]]:
        """Return each of `KINDS` by condition. A subject has one weight for its whole curve."""
        design, term = self._choose_term(term)
        waveforms: dict[str, dict[str, mne.Evoked]] = {kind: {} for kind in KINDS}
        for label, weights in self._contrasts(conditions).items():
            with one_blas_thread():
                model = fit_random_effects(*self._study.amplitudes(weights), design.matrix)
            mean, se, df = model.estimate(self._study.responses(weights), design.combination(term))
            widening = stdtrit(df, BAND_QUANTILE) / ndtri(BAND_QUANTILE)
            for kind, data in zip(KINDS, (mean, se, se * widening[:, None]), strict=True):
                waveforms[kind][label] = mne.EvokedArray(
                    data,
                    self.info,
                    self.times[0],
                    comment=label,
                    nave=max(int(model.present.any(axis=0).sum()), 1),
                    kind="average" if kind == "mean" else "standard_error",
                    verbose="error",
                )
        return waveforms
