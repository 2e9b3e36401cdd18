"""The results of a group study."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import mne
import pandas as pd
from mne.utils import logger

from .._recording.channels import pair_of
from .._recording.checks import Seed, check_choice, check_number
from .._results.base import AMPLITUDE, KINDS, Query
from .._results.contrasts import Conditions, Contrast, read_conditions, read_contrast
from .._results.corrections import PERMUTATIONS, read_correction
from .._results.figures import DrawnResults, Evokeds
from .._results.files import FileName
from .._results.results import HRResults
from .._results.sites import EQUAL, Chromas, Regions
from .._results.unshrunk import Window
from .._results.waveforms import ALPHA, BAND_KINDS
from .._viz.responses import Beside
from .._viz.style import finish, pick_channels
from .._viz.subjects import plot_subjects
from .refine import Refiner
from .study import GroupState
from .tables import f_table, spread_tables, subject_table, t_table
from .waveforms import THRESHOLD, Neighbours, cluster_table, group_waveforms

if TYPE_CHECKING:
    from matplotlib.figure import Figure

GLM_COLUMNS = {"theta": "Coef.", "se": "Std.Err.", "t": "z", "p_value": "P>|z|"}
GLM_COLUMNS |= {"ci_low": "[0.025", "ci_high": "0.975]"}


class GroupResults(DrawnResults):
    """Responses and statistics across subjects, from :func:`fit_group`.

    Results hold every channel and condition that any fit has, in the fits' units. Where too few
    subjects have data they are NaN. A channel is placed as in the first fit that places it.
    Waveforms span the times that all the fits cover, at the lowest of their rates.

    Notes
    -----
    The tables of :meth:`to_dataframe` and :meth:`contrast` have these further columns:

    ``term``
        One of :attr:`terms`. Without covariates, ``"Intercept"`` is the group's mean.
    ``tau``, ``n_subjects``
        The SD of the true amplitude between subjects, and how many had data.
    ``effect_size``
        ``theta`` over the SD of the subjects' estimates about the model: Cohen's d.
    ``partial_r``
        If the formula has a number, its partial correlation with the subjects' estimates.

    ``df`` is at most the number of subjects less the number of terms, and is lower where a few
    subjects carry the weight. ``table.attrs["notes"]`` names a subject who alone decides a result.
    """

    def __init__(self, state: GroupState) -> None:
        study = state.study
        super().__init__(study.info, study.conditions, study.times, state.notes)
        self._state = state
        self._refiner = Refiner(state)

    def __repr__(self) -> str:
        return (
            f"<GroupResults | {len(self.subjects)} subjects, {len(self.ch_names)} channels, "
            f"conditions: {', '.join(self.conditions)}; terms: {', '.join(self.terms)}>"
        )

    @property
    def subjects(self) -> list[str]:
        """The subjects that were used; by default the fits' positions, from ``"0"``."""
        return list(self._state.people.names)

    @property
    def terms(self) -> list[str]:
        """The formula's coefficients, named as in statsmodels; ``["Intercept"]`` without one."""
        return list(self._state.design.terms)

    @property
    def notes(self) -> list[str]:
        """What was missing, left out, merged or noticed, and who alone decides a result."""
        return self._notes + self._influence

    @cached_property
    def _influence(self) -> list[str]:
        query = self._query(read_conditions(None, self.conditions))
        return t_table(self._state, query, with_notes=True).attrs["notes"]

    def to_glm(self, *, conditions: Conditions = None, term: str | None = None) -> pd.DataFrame:
        """Return the table that MNE-NIRS's group plots take, as ``statsmodels_to_results`` does.

        Parameters
        ----------
        conditions, term
            As in :meth:`to_evokeds`.

        Returns
        -------
        table : pandas.DataFrame
            ``Coef.`` is ``theta``, in the data's units, and ``z`` is ``t``. The p-values and the
            intervals keep their degrees of freedom. Pairs without a result are left out.

        Examples
        --------
        >>> table = group.to_glm(conditions="left").query("Chroma == 'hbo'")  # doctest: +SKIP
        """
        table = self._term_table(self._query(read_conditions(conditions, self.conditions)), term)
        pairs = [table["ch_name"].map(pair_of), table["Condition"]]
        table = table[table["theta"].notna().groupby(pairs).transform("all")]
        table = table.rename(columns=GLM_COLUMNS).assign(Significant=table["p_value"] < ALPHA)
        kept = [*GLM_COLUMNS.values(), "ch_name", "Chroma", "Condition", "Significant"]
        return table[kept].reset_index(drop=True)

    def to_subject_dataframe(
        self,
        *,
        conditions: Conditions = None,
        regions: Regions | None = None,
        region_weights: str = EQUAL,
        between: Conditions = None,
        window: Window | None = None,
        chroma: Chromas = None,
        measure: str = AMPLITUDE,
    ) -> pd.DataFrame:
        """Return the estimates that the group's tests are made of, for R, JASP or a plot.

        Parameters
        ----------
        conditions : str | dict | list | None
            Conditions, or contrasts as in :meth:`contrast`. By default every condition.
        regions, region_weights, between, window, chroma, measure
            As in :meth:`to_dataframe`.

        Returns
        -------
        table : pandas.DataFrame
            A row for each subject, channel and condition that has data, named as in
            :meth:`to_dataframe`, and followed by the subject's covariates.

            ``subject``, ``theta``, ``se``
                The subject's estimate, over all their runs. Along the study's own shapes it is a
                jackknife pseudo-value, whose spread includes the choice of shape. ``se`` is then
                approximate, as it is where channels are combined.
            ``ci_low``, ``ci_high``
                1.96 of ``se`` on either side.
            ``trial_type``, ``within``
                The two parts of ``Condition``, if the fits were labelled with ``within``.
            ``weight``
                The subject's share of the group's weight.
            ``decisive``
                Whether this subject takes a term's estimate out of the others' 95 % interval.
        """
        contrasts = read_conditions(conditions, self.conditions)
        query = self._query(contrasts, regions, region_weights, between, window, chroma, measure)
        return subject_table(self._state, query)

    @mne.verbose
    def cluster_test(
        self,
        contrast: Contrast,
        *,
        term: str | None = None,
        regions: Regions | None = None,
        region_weights: str = EQUAL,
        between: Conditions = None,
        window: Window | None = None,
        chroma: Chromas = None,
        neighbours: Neighbours = None,
        threshold: float = THRESHOLD,
        n_permutations: int = PERMUTATIONS,
        seed: Seed = 0,
        rng: Seed = None,
        verbose: Any = None,
    ) -> pd.DataFrame:
        """Test a waveform against zero, by clusters over time and neighbouring channels.

        A significant cluster shows that there is an effect. It does not show that every channel
        and time in it has one, or when the effect starts.
        See :doc:`/methods/group`.

        Parameters
        ----------
        contrast : str | dict
            A condition, or a contrast as in :meth:`contrast`.
        term : str | None
            As in :meth:`to_evokeds`. Beside covariates, the default's rows have the ``term``
            ``"mean"``.
        regions, region_weights, between, chroma, n_permutations, seed, rng, verbose
            As in :meth:`to_dataframe`. The correction covers all the chromophores tested.
        window : tuple of float | None
            The seconds to search, in steps of 0.5. By default all after the onset.
        neighbours : dict | None
            Each pair's neighbours, such as ``{"S1_D1": ["S2_D1"]}``; ``{}`` for none. By default
            pairs that share an optode, or whose midpoints are closer than either pair is wide.
        threshold : float
            The two-sided p-value below which a channel and time joins a cluster.

        Returns
        -------
        table : pandas.DataFrame
            A row for each cluster, the largest first: ``Condition``, ``term``, ``Chroma``, the list
            ``ch_names``, ``tmin``, ``tmax``, ``mass`` (t summed over channels and seconds, with its
            sign) and ``p_corrected``.
        """
        contrasts = dict([read_contrast(contrast, self.conditions)])
        query = self._query(contrasts, regions, region_weights, between, window, chroma)
        query = query._replace(correction=read_correction(False, None, n_permutations, seed, rng))
        threshold = check_number("threshold (a p-value)", threshold, 0, 0.5, strict=True)
        return cluster_table(*self._choose_term(term), query, neighbours, threshold)

    def refine(
        self,
        fit: HRResults | FileName,
        *,
        subject: Any = None,
        within: Any = None,
        covariates: Mapping[str, Any] | pd.Series | None = None,
    ) -> HRResults:
        """Return one person's fit, with curves that use what the study knows of responses.

        The other subjects give each pair a mean response, and show how people differ from it.
        That prior replaces the fit's own, except where the person is unlike the study. A response
        needs three other subjects. See :ref:`refining`.

        Parameters
        ----------
        fit : HRResults or path-like
            A result of :func:`fit_hr`, or its file. One of the group's own is recognised, and all
            its subject's runs stay out of the prior. Any other is taken for a new person's.
        subject : str | None
            For a further recording of one of :attr:`subjects`, whose it is.
        within : str | tuple | None
            For a fit that is not in the group, its label, if the group's fits have labels.
        covariates : dict | pandas.Series | None
            A new person's values, such as ``{"group": "patient", "age": 61}``. Without them the
            prior is that of all subjects together.

        Returns
        -------
        refined : HRResults
            A copy with new curves, bands and peaks, and a note. These lean toward the study, so do
            not test them across subjects. ``theta``, every test, and what :func:`fit_group` makes
            of the fit are unchanged.

        References
        ----------
        Friston, Penny, Phillips, Kiebel, Hinton and Ashburner (2002), Classical and Bayesian
        inference in neuroimaging: theory, *NeuroImage* 16, 465-483.
        """
        return self._refiner.refine(fit, subject, within, covariates)

    def to_evokeds(
        self,
        *,
        conditions: Conditions = None,
        regions: Regions | None = None,
        region_weights: str = EQUAL,
        kind: str = "mean",
        term: str | None = None,
        band: str = "pointwise",
    ) -> dict[str, mne.Evoked]:
        """Return the group's waveforms, from each subject's unshrunk curve.

        Parameters
        ----------
        conditions : str | dict | list | None
            Conditions, or contrasts as in :meth:`contrast`. By default every condition.
        regions, region_weights
            Regions in place of channels, as in :meth:`to_dataframe`. Their channels have names
            such as ``"hand hbo"``, and their bands allow for the noise that channels share.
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
        query = self._query(read_conditions(conditions, self.conditions), regions, region_weights)
        means, sds, _ = self._curves(query, band, term, False)
        return means if kind == "mean" else sds

    def plot_subjects(
        self,
        *,
        conditions: Conditions = None,
        regions: Regions | None = None,
        region_weights: str = EQUAL,
        between: Conditions = None,
        window: Window | None = None,
        chroma: Chromas = None,
        covariate: str | None = None,
        picks: Any = None,
        axes: Any = None,
        show: bool = True,
    ) -> "Figure":
        """Plot each subject's amplitudes behind the mean of all, naming any who decides a result.

        Parameters
        ----------
        conditions, regions, region_weights, between, window, chroma
            As in :meth:`to_subject_dataframe`.
        covariate : str | None
            A column of the group's covariates, to draw across in place of the conditions. A factor
            has a mean for each level, and a number a line. Both come from the group's model with
            this covariate alone, so they are not adjusted for any other.
        picks : str | list | slice | None
            Channels as in MNE, or pairs such as ``"S1_D1"``, in place of ``regions``.
        axes : array of matplotlib.axes.Axes | None
            One for each channel, or for each region and chromophore. By default a new figure.
        show : bool
            Show the figure.

        Returns
        -------
        figure : matplotlib.figure.Figure
        """
        contrasts = read_conditions(conditions, self.conditions)
        query = self._query(contrasts, regions, region_weights, between, window, chroma)
        if picks is not None:
            chosen = set(mne.pick_channels(self.ch_names, pick_channels(self.info, picks)))
            sites = [site for site in query.sites if site.pair and chosen.issuperset(site.picks)]
            if not sites:
                raise ValueError("picks leaves nothing to plot. Name whole pairs, without regions.")
            query = query._replace(sites=sites)
        subjects, means = spread_tables(self._state, query, covariate)
        return finish(plot_subjects(self.info, subjects, means, covariate, axes), show)

    def _choose_term(self, term: str | None) -> tuple[GroupState, str]:
        if term is None:
            state = self._state.without_covariates()
            return state, state.design.terms[0]
        return self._state, check_choice("term", term, self.terms)

    def _t_table(self, query: Query) -> pd.DataFrame:
        table = t_table(self._state, query, with_notes=True)
        for note in table.attrs["notes"]:
            logger.info(note)
        return table

    def _f_table(self, query: Query) -> pd.DataFrame:
        return f_table(self._state, query)

    def _facts(self) -> dict[str, str]:
        return {"Group results": f"{len(self.subjects)} subject(s)", "Terms": ", ".join(self.terms)}

    def _term_table(self, query: Query, term: str | None) -> pd.DataFrame:
        state, name = self._choose_term(term)
        table = t_table(state, query)
        return table[table["term"] == name]

    def _curves(
        self, query: Query, band: str, term: str | None, subjects: bool
    ) -> tuple[Evokeds, Evokeds, tuple[Beside, ...]]:
        check_choice("band", band, BAND_KINDS)
        if subjects and term is not None:
            raise ValueError("Subjects are drawn behind the mean of all. Leave term out.")
        each = group_waveforms(*self._choose_term(term), query, band)
        means, sds = {}, {}
        for label, one in each.items():
            means[label] = self._evoked(one.mean, label, one.nave, "mean", query.sites)
            sds[label] = self._evoked(one.sd, label, one.nave, "sd", query.sites)
        people = {label: one.subjects for label, one in each.items()}
        return means, sds, (Beside("subject", people, opacity=0.35),) * subjects


def group_state(group: GroupResults) -> GroupState:
    """Return what a group consists of. Other subpackages reach it only this way."""
    return group._state
