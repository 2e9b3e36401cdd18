"""What `fit_balloon` returns."""

from copy import copy
from typing import Any

import mne
import numpy as np
import pandas as pd
from mne.io import BaseRaw

from .._arrays import Floats
from .._recording.checks import check_choice, check_type, listing
from .._recording.outputs import keep_channels
from .._recording.timeline import read_timeline
from .._recording.trials import EventId, Trials, read_trials
from .dynamics import N_BALLOON
from .estimate import ChannelFit
from .model import run_model
from .outputs import ESTIMATES, like, noise_levels, state_raws, summarise
from .parameters import model_keys, to_natural
from .signals import Channels, Series
from .stimulus import StimDur, build_stimulus, set_durations, with_conditions


class BalloonResults:
    """States and parameters of the Balloon model. Made by `fit_balloon`.

    Attributes
    ----------
    ch_names : list of str
        The BOLD channels, or the fNIRS pairs (``"S1_D1"``).
    conditions : list of str
    states : dict of mne.io.Raw
        The flow-inducing signal ``"s"`` (1/s), and flow ``"f"``, volume ``"v"`` and
        deoxyhaemoglobin ``"q"`` as ratios to rest, given all the data. Each has a ``misc`` channel
        for each of ``ch_names``, on the input's times.
    states_sd : dict of mne.io.Raw
        Their standard deviations, which include the uncertainty of the parameters.
    fitted : mne.io.Raw
        The signal that the states give, plus baseline and drift, in the input's channels and units.
    converged : pandas.Series
        Whether each channel's parameters settled.
    noise : pandas.DataFrame
        The learnt noise levels, a row for each channel.
    notes : list of str
        What was assumed, left out or warned of.
    """

    def __init__(
        self,
        raw: BaseRaw,
        channels: Channels,
        series: Series,
        trials: Trials,
        stim_dur: StimDur,
        fits: dict[str, ChannelFit],
        track_times: Floats,
        notes: list[str],
    ) -> None:
        self.ch_names, self.conditions, self.notes = channels.names, trials.names, notes
        self._keys, self._track_times = model_keys(channels.signal, trials.names), track_times
        self._stim_dur, self._unit = copy(stim_dur), series.unit.mean(axis=-1, keepdims=True)
        # A trial that cropping cut into began before its run's first sample.
        early = np.maximum(read_timeline(raw).clock()[trials.sample] - trials.onset, 0)
        shown = np.maximum(trials.duration - early, 0)
        self._blocks = np.column_stack([raw.times[trials.sample], shown])
        self._order, picks = channels.picks.ravel().argsort(), np.sort(channels.picks.ravel())
        self._series = np.array(raw.ch_names)[channels.picks].tolist()
        self._observed = series.levels + series.unit * series.change

        out = np.full(
            (len(self.ch_names), N_BALLOON + channels.picks.shape[1], raw.n_times), np.nan
        )
        sd = out[:, :N_BALLOON].copy()
        for i, name in enumerate(self.ch_names):
            if name in fits:
                out[i], sd[i] = fits[name].out, fits[name].sd
        self.states = state_raws(raw, self.ch_names, channels.bads, out[:, :N_BALLOON])
        self.states_sd = state_raws(raw, self.ch_names, channels.bads, sd)
        fitted = series.levels + series.unit * out[:, N_BALLOON:]
        self.fitted = keep_channels(raw, picks, self._in_order(fitted))

        # The time series now live in Raw objects, so only the rest is kept.
        self._fits = {
            name: fit._replace(out=np.empty(0), sd=np.empty(0)) for name, fit in fits.items()
        }
        index = pd.Index(self.ch_names, name="ch_name")
        settled = [name in fits and fits[name].posterior.converged for name in index]
        self.converged = pd.Series(settled, index, name="converged")
        levels = [noise_levels(fits[name]) if name in fits else {} for name in index]
        self.noise = pd.DataFrame(levels, index)

    def __repr__(self) -> str:
        return (
            f"<BalloonResults | {len(self.ch_names)} channel(s), {self.converged.sum()} converged; "
            f"conditions: {listing(self.conditions)}>"
        )

    def to_dataframe(self) -> pd.DataFrame:
        """Return the parameters, a row for each channel and parameter.

        Returns
        -------
        table : pandas.DataFrame
            With these columns:

            ``ch_name``, ``parameter``, ``Condition``
                The parameters are ``tau_s``, ``tau_f``, ``tau_0`` (seconds), ``E0``, for fNIRS
                ``scale_hbt`` and ``scale_hbr`` (molar), and ``epsilon`` (1/s²), which has a row for
                each condition. ``Condition`` is empty in the other rows.
            ``estimate``, ``se``
                The posterior's mode and standard deviation. A fixed parameter has an ``se`` of 0.
            ``ci_low``, ``ci_high``
                The 95 % interval, which need not be symmetric.
            ``contraction``
                The share of the prior's variance that the data removed. Near 0, the estimate only
                repeats the prior. NaN for a fixed parameter.
            ``converged``
                Whether the channel's parameters settled.
        """
        tables = []
        for ch_name in self.ch_names:
            fit = self._fits.get(ch_name)
            table = pd.DataFrame(self._keys, columns=["parameter", "Condition"])
            table.insert(0, "ch_name", ch_name)
            table[list(ESTIMATES)] = summarise(fit) if fit else np.nan
            tables.append(table.assign(converged=self.converged[ch_name]))
        return pd.concat(tables, ignore_index=True)

    def predict(
        self,
        raw: BaseRaw,
        *,
        events: Any = None,
        event_id: EventId = None,
        stim_dur: StimDur = None,
    ) -> BaseRaw:
        """Predict the response to a recording's stimulus, without looking at its data.

        Parameters
        ----------
        raw : mne.io.Raw
            Gives the times and the annotations. Each run starts from rest.
        events : array of int, shape (n_events, 3), or None
            MNE events, to use instead of the annotations.
        event_id : dict, str, list of str or None
            The conditions to use, which must be among those fitted. By default, all.
        stim_dur : float, dict or None
            As in `fit_balloon`. By default, what was given there.

        Returns
        -------
        response : mne.io.Raw
            The change from rest, in the channels and units of ``fitted``.
        """
        check_type("raw", raw, BaseRaw, "Raw")
        timeline = read_timeline(raw)
        trials = with_conditions(read_trials(raw, timeline, events, event_id), self.conditions)
        trials = set_durations(trials, self._stim_dur if stim_dur is None else stim_dur)
        stimulus, n_series = build_stimulus(trials, timeline), len(self._series[0])
        data = np.full((len(self.ch_names), n_series, raw.n_times), np.nan)
        for i, name in enumerate(self.ch_names):
            if name in self._fits:
                parameters = self._fits[name].posterior.values[: len(self._keys)]
                data[i] = run_model(parameters, stimulus, n_series)[N_BALLOON:]
        info = mne.create_info(
            self.fitted.ch_names, raw.info["sfreq"], self.fitted.get_channel_types()
        )
        for channel, fitted in zip(info["chs"], self.fitted.info["chs"], strict=True):
            channel["loc"] = fitted["loc"].copy()
        info["bads"] = list(self.fitted.info["bads"])
        return like(raw, info, self._in_order(self._unit * data))

    def plot(
        self,
        ch_name: str | None = None,
        *,
        truth: dict[str, BaseRaw] | None = None,
        axes: Any = None,
        show: bool = True,
    ) -> Any:
        """Plot a channel's data and fit, and its states with their 95 % bands.

        Parameters
        ----------
        ch_name : str or None
            One of ``ch_names``; by default the first that has a result.
        truth : dict of mne.io.Raw, or None
            The true states, from `simulate_balloon`. They are drawn too, with the errors beside.
        axes : array of matplotlib.axes.Axes, or None
            Five to draw in; with ``truth``, five rows of two.
        show : bool
            Whether to show the figure.

        Returns
        -------
        figure : matplotlib.figure.Figure
        """
        from .._viz.balloon import plot_states

        name = self._choose(ch_name)
        i = self.ch_names.index(name)
        fitted = self.fitted.copy().pick([self.fitted.ch_names.index(n) for n in self._series[i]])
        states = self.states, self.states_sd
        return plot_states(
            name, self._observed[i], fitted, self._blocks, *states, truth, axes, show
        )

    def plot_parameters(
        self, ch_name: str | None = None, *, axes: Any = None, show: bool = True
    ) -> Any:
        """Plot how a joint pass learns each parameter over time, against the final estimate.

        The joint pass has the parameters among the filter's states. It shows which part of the
        recording is informative, but its band is too narrow and it can go astray.

        Parameters
        ----------
        ch_name : str or None
            One of ``ch_names``; by default the first that has a result.
        axes : array of matplotlib.axes.Axes, or None
            One for each of the channel's rows in `to_dataframe`.
        show : bool
            Whether to show the figure.

        Returns
        -------
        figure : matplotlib.figure.Figure
        """
        from .._viz.balloon import plot_parameters

        name = self._choose(ch_name)
        mean, sd = self._fits[name].track
        bands = mean + np.array([-1.96, 0.0, 1.96])[:, None, None] * sd
        tracks = [to_natural(key[0], bands[..., j]) for j, key in enumerate(self._keys)]
        finals = pd.DataFrame(summarise(self._fits[name]), columns=ESTIMATES).to_dict("records")
        return plot_parameters(name, self._keys, self._track_times, tracks, finals, axes, show)

    def _choose(self, ch_name: str | None) -> str:
        if not self._fits:
            raise ValueError("No channel has a result to plot. The notes say why.")
        return check_choice(
            "ch_name", next(iter(self._fits)) if ch_name is None else ch_name, self._fits
        )

    def _in_order(self, data: Floats) -> Floats:
        """Turn (n_names, n_series, n_times) into channels in the input's order."""
        return data.reshape(-1, data.shape[-1])[self._order]
