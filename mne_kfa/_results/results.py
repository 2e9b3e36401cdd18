"""The results of fitting one recording."""

import os
from copy import deepcopy
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from .._arrays import Floats, one_blas_thread, zero_nan
from .._recording.channels import pair_of
from .._recording.checks import check_choice, check_type, listing
from .._recording.outputs import build_epochs
from .._viz.responses import Beside
from .._viz.style import finish, pick_channels
from .._viz.traces import plot_amplitudes
from .base import KINDS, Query
from .contrasts import Conditions, read_conditions
from .figures import DrawnResults, Evokeds
from .files import FileName, as_path, atomic_write
from .glm import build_glm
from .pooling import square_root
from .sites import EQUAL, Regions, read_sites
from .state import FitState
from .storage import read_state, write_state
from .tables import SIGNALS, design_table, f_table, signal_table, site_weights, t_table
from .trials import trial_table
from .waveforms import BAND_KINDS, mean_responses, response_sd, single_responses, widening

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class HRResults(DrawnResults):
    """Haemodynamic responses and their statistics, from :func:`fit_hr` or :func:`read_hr`.

    Results hold the long channels, in the input's order and units and at its rate. Time 0 is a
    trial's onset. A channel without usable data is NaN throughout.

    Notes
    -----
    In :meth:`to_dataframe` and :meth:`contrast`, ``theta`` is the peak amplitude along the fit's
    shape, and ``se`` counts the variation between trials. One fit's tables have further columns:

    ``p_any_shape``
        The p-value of an F test for any smooth response.
    ``peak_amplitude``, ``peak_latency``
        The largest excursion of the curve from :meth:`to_evokeds`, and its time in s.
    ``physiology_share``
        The share of the channel's variance, below 0.5 Hz and without slow drift, that the scalp
        regressors explain.
    ``scalp_theta``, ``scalp_p_value``
        The amplitude of the task-locked scalp signal that was kept out of ``theta``, and the
        p-value of any response to the condition in the short channels.
    ``bad``
        Whether the channel or its partner is in ``info["bads"]``. Such a channel is fitted and
        listed, but regions, groups and corrections leave it out.
    ``peak_latency_se``
        The standard error of ``peak_latency`` in s, for one condition in one channel. It is large
        for a peak at the window's end, which may lie beyond it.
    ``shape_mismatch``
        Whether there is a clear response that ``theta`` does not describe, such as one with two
        peaks. Use ``window=`` there. In a region, whether that holds for most of its weight.
    ``n_trials``
        How many trials had usable data.
    """

    def __init__(self, state: FitState) -> None:
        super().__init__(state.info, state.effects, state.times, state.notes)
        self._state = state

    def __repr__(self) -> str:
        state = self._state
        trials = [f"{state.condition.size} trials of {', '.join(state.event_id)}"]
        stimuli = trials * bool(state.event_id) + state.options.get("continuous", [])
        return (
            f"<HRResults | {len(self.ch_names)} channels, {', '.join(stimuli)}, "
            f"{self.times[0]:zg} to {self.times[-1]:g} s>"
        )

    @property
    def options(self) -> dict[str, Any]:
        """The window, the regressors and unreported markers that were used, and other arguments."""
        return deepcopy(self._state.options)

    @property
    def version(self) -> str:
        """The release of this package that made the fit."""
        return self._state.version

    def to_evokeds(
        self,
        *,
        conditions: Conditions = None,
        regions: Regions | None = None,
        region_weights: str = EQUAL,
        kind: str = "mean",
        band: str = "pointwise",
    ) -> dict[str, mne.Evoked]:
        """Return each condition's response to a trial of its median duration.

        Parameters
        ----------
        conditions : str | dict | list | None
            Conditions, or contrasts as in :meth:`contrast`. By default every condition.
        regions, region_weights
            Regions in place of channels, as in :meth:`to_dataframe`. Their channels have names
            such as ``"hand hbo"``, and their bands allow for the noise that channels share.
        kind : "mean" | "sd"
            The posterior mean, or its standard deviation: the mean plus or minus 1.96 of that is a
            95 % band at each time. One fit has no band for a contrast between conditions.
        band : "pointwise" | "simultaneous"
            The second widens ``"sd"`` until a channel's band holds over its whole curve.

        Returns
        -------
        evokeds : dict of mne.Evoked
            By condition. ``nave`` is the number of trials. Before the onset the model has no
            response, so both kinds are zero there.
        """
        check_choice("kind", kind, KINDS)
        contrasts = read_conditions(conditions, self.conditions)
        evokeds = self._waveforms(self._query(contrasts, regions, region_weights), kind, band)
        if lacking := listing(repr(label) for label in contrasts if label not in evokeds):
            raise ValueError(
                f"One fit has no standard deviation for the curve of {lacking}, since it does not "
                "keep the covariance between conditions' curves. Use contrast() for a test."
            )
        return evokeds

    def to_epochs(self) -> mne.BaseEpochs:
        """Return each trial's own response, without its neighbours' and without noise.

        Trials shrink toward their condition's mean, so they must not be used to decode the
        condition or to test between conditions. Use ``estimate_hr(..., blind=True)`` for that.

        Returns
        -------
        epochs : mne.Epochs
            Indexable by condition, with each trial's ``condition`` and ``duration`` as metadata.
        """
        state = self._state
        trials = state.events, state.event_id, state.metadata
        return build_epochs(single_responses(state), self.info, self.times[0], *trials)

    def to_trial_dataframe(
        self, *, regions: Regions | None = None, region_weights: str = EQUAL
    ) -> pd.DataFrame:
        """Return each trial's peak amplitude, with a row for each channel and trial.

        An amplitude is a trend that wanders from trial to trial, plus a part that is new in each.
        Both are smoothed within a condition, so do not test between conditions with them.
        Where durations differ, it is the peak that the trial would have at the median one.

        Parameters
        ----------
        regions, region_weights
            As in :meth:`to_dataframe`.

        Returns
        -------
        table : pandas.DataFrame
            ``Condition``, ``ch_name``, ``Source``, ``Detector``, ``Chroma``
                As in :meth:`to_dataframe`.
            ``trial``, ``onset``
                The trial's place in :meth:`to_epochs`, and its time in s.
            ``amplitude``, ``se``, ``ci_low``, ``ci_high``
                The estimate, and its 95 % interval.
            ``trend``
                The slow part, which shows habituation.
        """
        with one_blas_thread():
            return trial_table(
                self._state, read_sites(self.info, regions, region_weights=region_weights)
            )

    def plot_trials(
        self,
        *,
        picks: Any = None,
        regions: Regions | None = None,
        region_weights: str = EQUAL,
        axes: Any = None,
        show: bool = True,
    ) -> "Figure":
        """Plot :meth:`to_trial_dataframe` over time, in a panel for each pair or region.

        Parameters
        ----------
        picks : str | list | slice | None
            Channels as in MNE, or pairs such as ``"S1_D1"``. By default that with the largest t.
        regions, region_weights
            Regions to draw in place of pairs, as in :meth:`to_dataframe`.
        axes : array of matplotlib.axes.Axes | None
            One for each panel. By default a new figure.
        show : bool
            Show the figure.

        Returns
        -------
        figure : matplotlib.figure.Figure
        """
        if picks is not None and regions is not None:
            raise ValueError("Give picks or regions, not both.")
        table = self.to_trial_dataframe(regions=regions, region_weights=region_weights)
        if regions is not None:
            return finish(plot_amplitudes(table, table["ch_name"], self.info, axes), show)
        if picks is None:
            tests = self.to_dataframe()
            picks = pair_of(tests["ch_name"][(tests["t"].abs() * ~tests["bad"]).idxmax()])
        table = table[table["ch_name"].isin(pick_channels(self.info, picks))]
        return finish(plot_amplitudes(table, table["ch_name"].map(pair_of), self.info, axes), show)

    def get_design(self) -> pd.DataFrame:
        """Return the regressors on the fit's working grid of about 1 Hz.

        Returns
        -------
        design : pandas.DataFrame
            Indexed by seconds from the first sample; epochs lie end to end. The columns are each
            condition's basis curves, such as ``"tap [0]"``, and then the ``"physiology"``. Each has
            a mean of zero in each run, because the fit uses only their changes.
        """
        return design_table(self._state)

    def get_signals(self, *, kind: str = "residuals") -> pd.DataFrame:
        """Return the data, or a part of them, at the times of :meth:`get_design`.

        Parameters
        ----------
        kind : "data" | "responses" | "physiology" | "fitted" | "residuals"
            The fitted signal is the mean responses plus the physiology. The residuals are the data
            less that, so they keep drift, motion and the variation between trials.

        Returns
        -------
        signals : pandas.DataFrame
            A column for each channel. Data and residuals are NaN in gaps.
        """
        return signal_table(self._state, check_choice("kind", kind, SIGNALS))

    def to_glm(self) -> Any:
        """Return the amplitudes as MNE-NIRS's results, in place of those from its ``run_glm``.

        Returns
        -------
        glm : mne_nirs.statistics.RegressionResults
            With this fit's ``theta``, ``se``, ``t`` and ``df``. Its ``design`` is an identity
            matrix with a column for each condition, and it holds no time series. A pair without
            a result is left out, with a warning.
        """
        return build_glm(self._state)

    def save(self, fname: FileName, *, overwrite: bool = False) -> None:
        """Save the fit as HDF5, for :func:`read_hr`.

        The file appears complete or not at all. It includes ``info``, with any details of the
        subject in it. See :doc:`/format`.

        Parameters
        ----------
        fname : path-like
            By convention it ends in ``-hr.h5``.
        overwrite : bool
            Replace a file that exists.
        """
        with atomic_write(fname, overwrite=overwrite) as partial:
            write_state(partial, self._state)

    def _t_table(self, query: Query) -> pd.DataFrame:
        return t_table(self._state, query)

    def _f_table(self, query: Query) -> pd.DataFrame:
        return f_table(self._state, query)

    def _facts(self) -> dict[str, str]:
        return {"Haemodynamic responses": f"{self._state.condition.size} trials of one recording"}

    def _term_table(self, query: Query, term: str | None) -> pd.DataFrame:
        _refuse_group_options(term, False)
        return self._t_table(query)

    def _curves(
        self, query: Query, band: str, term: str | None, subjects: bool
    ) -> tuple[Evokeds, Evokeds, tuple[Beside, ...]]:
        _refuse_group_options(term, subjects)
        return self._waveforms(query, "mean", band), self._waveforms(query, "sd", band), ()

    def _waveforms(self, query: Query, kind: str, band: str) -> dict[str, mne.Evoked]:
        """Return one kind by label. A contrast between conditions has no ``"sd"``."""
        check_choice("band", band, BAND_KINDS)
        state, responses, evokeds = self._state, mean_responses(self._state), {}
        counts = np.bincount(state.condition, minlength=len(state.effects)).clip(1)[state.parents]
        for label, contrast in query.contrasts.items():
            used, weights = np.flatnonzero(contrast), site_weights(state, contrast, query.sites)
            if kind == "mean":
                data = weights @ (contrast[used] @ responses[:, used])
            elif used.size == 1:
                data = abs(contrast[used[0]]) * self._sd(used[0], weights, band)
            else:
                continue
            data[np.diff(weights.indptr) == 0] = np.nan
            evokeds[label] = self._evoked(data, label, counts[used].sum(), kind, query.sites)
        return evokeds

    def _sd(self, condition: int, weights: csr_array, band: str) -> Floats:
        """Return the SD of weighted sums of channels, whose errors have the noise's correlation."""
        state, own = self._state, response_sd(self._state, condition)
        sd = weights @ own
        for i in np.flatnonzero(np.diff(weights.indptr) > 1):
            picks, shares = weights[[i]].indices, weights[[i]].data
            loads = state.channels.noise_patterns[picks].T * shares @ own[picks]
            sd[i] = np.linalg.norm(loads, axis=0)
        if band == "pointwise":
            return sd
        roots = square_root(zero_nan(state.channels.covariance[:, condition]))
        errors = (weights @ roots.reshape(len(roots), -1)).reshape(-1, *roots.shape[1:])
        df = np.where(np.diff(weights.indptr), weights @ state.channels.df, np.nan)
        return sd * widening(df, errors @ state.curves[condition].at(state.times).T)[:, None]


def _refuse_group_options(term: str | None, subjects: bool) -> None:
    if term is not None or subjects:
        raise ValueError("One fit has no term or subjects. Combine several with fit_group.")


def read_hr(fname: FileName) -> HRResults:
    """Read a fit that :meth:`HRResults.save` wrote, in this release or an earlier one.

    Parameters
    ----------
    fname : path-like
        The file. Nothing in it is run as code.

    Returns
    -------
    fit : HRResults
    """
    return HRResults(read_state(as_path(fname)))


def fit_state(fit: HRResults | FileName, name: str = "fit") -> FitState:
    """Return the numbers of a fit, or of its file. Other subpackages reach them only this way."""
    check_type(name, fit, (HRResults, str, os.PathLike), "a result of fit_hr or its file")
    return fit._state if isinstance(fit, HRResults) else read_state(as_path(fit))
