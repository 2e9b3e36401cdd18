"""The results of fitting one recording."""

from copy import deepcopy
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
import pandas as pd

from .._arrays import Floats
from .._recording.checks import check_choice
from .._recording.outputs import build_epochs
from .contrasts import Contrast, read_contrast
from .files import FileName, as_path, atomic_write
from .glm import build_glm
from .regions import Regions, read_regions
from .state import FitState
from .storage import read_state, write_state
from .tables import channel_table, combined_table, with_fdr
from .waveforms import mean_responses, response_sds, single_responses

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class HRResults:
    """Haemodynamic responses and their statistics, from :func:`fit_hr` or :func:`read_hr`.

    Results hold the long channels, in the input's order and units. Time 0 is a trial's onset.
    A channel without usable data is NaN throughout.
    """

    def __init__(self, state: FitState) -> None:
        self._state = state

    def __repr__(self) -> str:
        return (
            f"<HRResults | {len(self.ch_names)} channels, {self._state.condition.size} trials of "
            f"{', '.join(self.conditions)}, {self.times[0]:g} to {self.times[-1]:g} s>"
        )

    @property
    def info(self) -> mne.Info:
        """The measurement info of the long channels."""
        return self._state.info

    @property
    def ch_names(self) -> list[str]:
        """The long channels' names."""
        return list(self.info.ch_names)

    @property
    def conditions(self) -> list[str]:
        """The conditions' names."""
        return list(self._state.event_id)

    @property
    def times(self) -> Floats:
        """Seconds from the onset, at the input's rate."""
        return self._state.times.copy()

    @property
    def notes(self) -> list[str]:
        """What was left out, merged or noticed during the fit."""
        return list(self._state.notes)

    @property
    def options(self) -> dict[str, Any]:
        """The window and the short and auxiliary channels that the fit used."""
        return deepcopy(self._state.options)

    @property
    def version(self) -> str:
        """The release of this package that made the fit."""
        return self._state.version

    def to_evokeds(self, *, kind: str = "mean") -> dict[str, mne.Evoked]:
        """Return each condition's response to a trial of its median duration.

        Parameters
        ----------
        kind : "mean" | "sd"
            The posterior mean, or its standard deviation. The mean plus or minus 1.96 standard
            deviations is a 95 % band at each time.

        Returns
        -------
        evokeds : dict of mne.Evoked
            By condition. Before the onset the model has no response, so both kinds are zero there.
        """
        is_mean = check_choice("kind", kind, ("mean", "sd")) == "mean"
        data = mean_responses(self._state) if is_mean else response_sds(self._state)
        counts = np.bincount(self._state.condition)
        return {
            name: mne.EvokedArray(
                data[:, k],
                self.info,
                self.times[0],
                comment=name,
                nave=int(counts[k]),
                kind="average" if is_mean else "standard_error",
                verbose="error",
            )
            for k, name in enumerate(self.conditions)
        }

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
        return build_epochs(
            single_responses(state),
            self.info,
            self.times[0],
            state.events,
            state.event_id,
            state.metadata,
        )

    def to_dataframe(self, *, regions: Regions | None = None, fdr: bool = False) -> pd.DataFrame:
        """Return the statistics, with a row for each channel and condition.

        Parameters
        ----------
        regions : dict | None
            Regions to report in place of channels, such as ``{"left": ["S1_D1", "S2_D1"]}``.
            Members are pairs, channels or ``[source, detector]`` numbers. Good channels are
            averaged by precision for each chromophore, and ``se`` allows for their correlation.
            ``ch_name`` is then the region; ``Source``, ``Detector`` and ``p_any_shape`` are NaN.
        fdr : bool
            Add ``p_fdr``: ``p_value`` adjusted for the false discovery rate over the whole table.

        Returns
        -------
        table : pandas.DataFrame
            Amplitudes are in the data's units, molar for haemoglobin.

            ``Condition``, ``ch_name``, ``Source``, ``Detector``, ``Chroma``
                As in MNE-NIRS.
            ``theta``, ``se``, ``t``, ``df``, ``p_value``
                The unshrunk peak amplitude along a shape that the other channels chose, and its
                two-sided test, not corrected for multiple comparisons.
            ``p_any_shape``
                The p-value of an F test for any smooth response.
            ``peak_amplitude``, ``peak_latency``
                The largest excursion of the curve from :meth:`to_evokeds`, and its time in s.
            ``physiology_share``
                The share of the channel's variance, below 0.5 Hz and without slow drift, that the
                scalp regressors explain.
            ``scalp_theta``, ``scalp_p_value``
                The amplitude of the task-locked scalp signal that was kept out of ``theta``, and
                the p-value of any response to the condition in the short channels.
            ``bad``
                Whether the channel or its partner is in ``info["bads"]``. Such a channel is fitted
                and listed, but regions and groups leave it out.
        """
        if regions is None:
            return with_fdr(channel_table(self._state), fdr)
        each, found = np.eye(len(self.conditions)), read_regions(regions, self.info)
        return with_fdr(combined_table(self._state, self.conditions, each, found), fdr)

    def contrast(
        self, contrast: Contrast, *, regions: Regions | None = None, fdr: bool = False
    ) -> pd.DataFrame:
        """Test a weighted sum of the conditions' amplitudes.

        Parameters
        ----------
        contrast : str | dict
            Such as ``"left - right"``, ``"(Tap/Left + Tap/Right) / 2 - rest"`` or
            ``{"left": 1, "right": -1}``. Names may hold any character, and may be put in quotes.
        regions : dict | None
            As in :meth:`to_dataframe`.
        fdr : bool
            As in :meth:`to_dataframe`.

        Returns
        -------
        table : pandas.DataFrame
            The columns of :meth:`to_dataframe`, with the contrast as ``Condition``. The test is
            two-sided, the peak is that of the combined curve, and ``p_any_shape`` is NaN.
        """
        label, weights = read_contrast(contrast, self.conditions)
        found = None if regions is None else read_regions(regions, self.info)
        return with_fdr(combined_table(self._state, [label], weights[None], found), fdr)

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

    def plot(
        self, *, picks: Any = None, conditions: Any = None, layout: str = "grid", show: bool = True
    ) -> "Figure":
        """Plot the mean responses with their 95 % bands, in a panel for each pair.

        Parameters
        ----------
        picks : str | list of str | None
            The channels or pairs to show. By default all.
        conditions : str | list of str | None
            The conditions to show. By default all.
        layout : "grid" | "probe"
            Panels in rows, or where the pairs are on the head.
        show : bool
            Show the figure.

        Returns
        -------
        figure : matplotlib.figure.Figure
        """
        from .._viz.responses import plot_responses

        means, sds = self.to_evokeds(), self.to_evokeds(kind="sd")
        return plot_responses(
            means, sds, picks=picks, conditions=conditions, layout=layout, show=show
        )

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
