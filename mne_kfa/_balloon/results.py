"""What `fit_balloon` returns."""

from typing import Any

import mne
import numpy as np
import pandas as pd
from mne.io import BaseRaw

from .._arrays import Floats
from .._recording.channels import marked_bad
from .._recording.checks import check_choice, check_type, listing
from .._recording.outputs import keep_channels
from .._recording.timeline import read_timeline
from .._recording.trials import EventId, read_trials
from .dynamics import N_BALLOON
from .estimate import ChannelFit
from .model import run_model
from .outputs import ESTIMATES, like, state_raws, summarise
from .parameters import model_keys, to_natural
from .signals import Channels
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
        conditions: list[str],
        fits: list[ChannelFit | None],
        levels: Floats,
        unit: Floats,
        track_times: Floats,
        notes: list[str],
    ) -> None:
        self.ch_names, self.conditions, self.notes = channels.names, conditions, notes
        self._keys, self._track_times = model_keys(channels.signal, conditions), track_times
        self._unit, self._order = (
            unit.mean(axis=-1, keepdims=True),
            channels.picks.ravel().argsort(),
        )
        self._series = np.array(raw.ch_names)[channels.picks].tolist()
        # The time series move into Raw objects, so only the rest is kept.
        self._fits = [fit and fit._replace(out=np.empty(0), sd=np.empty(0)) for fit in fits]
        out = np.full((len(fits), N_BALLOON + levels.shape[1], raw.n_times), np.nan)
        sd = np.full((len(fits), N_BALLOON, raw.n_times), np.nan)
        for i, fit in enumerate(fits):
            if fit:
                out[i], sd[i] = fit.out, fit.sd

        flags = (
            marked_bad(raw.info)
            if channels.signal == "haemo"
            else np.isin(raw.ch_names, raw.info["bads"])
        )
        bads = [
            name
            for name, group in zip(self.ch_names, channels.picks, strict=True)
            if flags[group[0]]
        ]
        self.states = state_raws(raw, self.ch_names, bads, out[:, :N_BALLOON].swapaxes(0, 1))
        self.states_sd = state_raws(raw, self.ch_names, bads, sd.swapaxes(0, 1))
        picks = np.sort(channels.picks.ravel())
        self.fitted = keep_channels(raw, picks, self._in_order(levels + unit * out[:, N_BALLOON:]))
        self._observed = raw.get_data(picks)
        index = pd.Index(self.ch_names, name="ch_name")
        settled = [bool(fit and fit.posterior.converged) for fit in fits]
        self.converged = pd.Series(settled, index, name="converged")
        self.noise = pd.DataFrame([_noise_levels(fit) if fit else {} for fit in fits], index)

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
        missing = [dict.fromkeys(ESTIMATES, np.nan)] * len(self._keys)
        return pd.DataFrame(
            {"ch_name": ch_name, "parameter": name, "Condition": condition}
            | row
            | {"converged": self.converged[ch_name]}
            for ch_name, fit in zip(self.ch_names, self._fits, strict=True)
            for (name, condition), row in zip(
                self._keys, summarise(fit) if fit else missing, strict=True
            )
        )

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
        events, event_id, stim_dur
            As in `fit_balloon`. The conditions must be among those fitted.

        Returns
        -------
        response : mne.io.Raw
            The change from rest, in the channels and units of ``fitted``.
        """
        check_type("raw", raw, BaseRaw, "Raw")
        timeline = read_timeline(raw)
        trials = set_durations(read_trials(raw, timeline, events, event_id), stim_dur)
        stimulus = build_stimulus(with_conditions(trials, self.conditions), timeline)
        n_series = len(self._series[0])
        data = np.full((len(self._fits), n_series, raw.n_times), np.nan)
        for i, fit in enumerate(self._fits):
            if fit:
                parameters = fit.posterior.values[: len(self._keys)]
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

        i = self._index(ch_name)
        rows = [self.fitted.ch_names.index(name) for name in self._series[i]]
        fitted, observed = self.fitted.copy().pick(rows), self._observed[rows]
        return plot_states(
            self.ch_names[i], observed, fitted, self.states, self.states_sd, truth, axes, show
        )

    def plot_parameters(
        self, ch_name: str | None = None, *, axes: Any = None, show: bool = True
    ) -> Any:
        """Plot how a joint pass learns each parameter over time, against the final estimate.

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

        i = self._index(ch_name)
        fit = self._fits[i]
        assert fit is not None
        mean, sd = fit.track
        bands = mean + np.array([-1.96, 0.0, 1.96])[:, None, None] * sd
        tracks = [to_natural(name, bands[..., j]) for j, (name, _) in enumerate(self._keys)]
        return plot_parameters(
            self.ch_names[i], self._keys, self._track_times, tracks, summarise(fit), axes, show
        )

    def _index(self, ch_name: str | None) -> int:
        alive = [name for name, fit in zip(self.ch_names, self._fits, strict=True) if fit]
        if not alive:
            raise ValueError("No channel has a result to plot. The notes say why.")
        name = alive[0] if ch_name is None else check_choice("ch_name", ch_name, alive)
        return self.ch_names.index(name)

    def _in_order(self, data: Floats) -> Floats:
        """Turn (n_names, n_series, n_times) into channels in the input's order."""
        return data.reshape(-1, data.shape[-1])[self._order]


def _noise_levels(fit: ChannelFit) -> dict[str, float]:
    entries = list(zip(fit.prior.keys, fit.posterior.values, strict=True))[fit.prior.n_model :]
    return {
        name if series in ("", "bold") else f"{name}_{series}": float(to_natural(name, value))
        for (name, series), value in entries
    }
