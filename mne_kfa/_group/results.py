"""The results of a group study."""

from typing import TYPE_CHECKING, Any

import mne
import numpy as np
import pandas as pd

from .._arrays import one_blas_thread
from .._recording.checks import check_choice, check_number
from .._results.bands import BANDS, widening
from .._results.base import KINDS, Query, Results
from .._results.contrasts import Conditions, read_conditions
from .._results.corrections import Correction
from .effects import fit_random_effects
from .formula import INTERCEPT, GroupDesign, mean_design
from .sandwich import sandwich
from .study import Study
from .tables import f_table, subject_estimates, t_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class GroupResults(Results):
    """Responses and statistics across subjects, from :func:`fit_group`.

    Results hold every channel and condition that any fit has, in the fits' units. Where too few
    subjects have data they are NaN. A channel is placed as in the first fit that has it. Waveforms
    span the times that all the fits cover, at the lowest of their rates.

    Notes
    -----
    The tables of :meth:`to_dataframe` and :meth:`contrast` have these further columns:

    ``term``
        One of :attr:`terms`. Without covariates, ``"Intercept"`` is the group's mean.
    ``tau``, ``n_subjects``
        The SD of the true amplitude between subjects, and how many had data.

    ``df`` is at most the number of subjects less the number of terms, and is lower where a few
    subjects carry the weight.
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

    def to_evokeds(
        self,
        *,
        conditions: Conditions = None,
        kind: str = "mean",
        term: str | None = None,
        band: str = "pointwise",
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
        band : "pointwise" | "simultaneous"
            The second widens ``"sd"`` until a channel's band holds over its whole curve.

        Returns
        -------
        evokeds : dict of mne.Evoked
            By condition. ``nave`` is the number of subjects.
        """
        check_choice("kind", kind, KINDS)
        return self._waveforms(conditions, term, band)[kind]

    def plot(
        self,
        *,
        picks: Any = None,
        conditions: Conditions = None,
        term: str | None = None,
        band: str = "pointwise",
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
        band : "pointwise" | "simultaneous"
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

        waveforms = self._waveforms(conditions, term, band)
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
        query = self._query(read_conditions(conditions, self.conditions))
        table = t_table(self._study, design, query._replace(correction=Correction(fdr=True)))
        return plot_maps(self.info, table[table["term"] == name], value, alpha, term, axes, show)

    def _choose_term(self, term: str | None) -> tuple[GroupDesign, str]:
        if term is None:
            return mean_design(len(self.subjects)), INTERCEPT
        return self._design, check_choice("term", term, self.terms)

    def _t_table(self, query: Query) -> pd.DataFrame:
        return t_table(self._study, self._design, query)

    def _f_table(self, query: Query) -> pd.DataFrame:
        return f_table(self._study, self._design, query)

    def _waveforms(
        self, conditions: Conditions, term: str | None, band: str
    ) -> dict[str, dict[str, mne.Evoked]]:
        """Return each of `KINDS` by condition. A subject has one weight for its whole curve."""
        check_choice("band", band, BANDS)
        design, term = self._choose_term(term)
        waveforms: dict[str, dict[str, mne.Evoked]] = {kind: {} for kind in KINDS}
        for label, weights in read_conditions(conditions, self.conditions).items():
            estimates = subject_estimates(self._study, self._query({label: weights}))
            with one_blas_thread():
                model = fit_random_effects(*estimates, design.matrix)
            test = sandwich(model, design.combinations([term]))
            curves = self._study.responses(weights, self._times)
            mean, se, df = test.estimate(curves)
            errors = None
            if band == "simultaneous":
                errors = np.sqrt(test.loads[..., 0]) * model.whiten(curves)[1]
            se *= widening(df, errors)[:, None]
            nave = max(model.present.any(axis=0).sum(), 1)
            waveforms["mean"][label] = self._evoked(mean, label, nave, "mean")
            waveforms["sd"][label] = self._evoked(se, label, nave, "sd")
        return waveforms
