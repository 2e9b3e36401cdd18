"""What `fit_balloon` returns."""

from copy import copy
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
import pandas as pd
from mne.io import BaseRaw

from .._arrays import Floats
from .._recording.checks import check_type, listing
from .._recording.outputs import keep_channels
from .._recording.timeline import read_timeline
from .._recording.trials import EventId, Trials, read_trials
from .dynamics import N_BALLOON
from .estimate import ChannelFit
from .model import Durations, build_stimulus, run_model, set_durations, with_conditions
from .parameters import model_keys, to_natural
from .signals import Channels, Series, pick_groups

if TYPE_CHECKING:
    from matplotlib.figure import Figure

from functools import cache

from scipy.stats import norm, qmc

from .parameters import natural_slope

STATES = ("s", "f", "v", "q")
SUMMARY_COLUMNS = ("estimate", "se", "ci_low", "ci_high", "contraction")


class BalloonResults:
    """States and parameters of the Balloon model. Made by `fit_balloon`.

    Every attribute is a new copy, which can be changed without changing the results.
    """

    def __init__(
        self,
        raw: BaseRaw,
        channels: Channels,
        series: Series,
        trials: Trials,
        duration: Durations,
        fits: dict[str, ChannelFit],
        track_times: Floats,
        notes: list[str],
    ) -> None:
        self._conditions = trials.names
        self._keys = model_keys(channels.signal, trials.names)
        self._duration = copy(duration)
        self._track_times = track_times
        self._notes = notes
        self._blocks = _find_blocks(raw, trials)
        self._observed = series.levels + series.unit * series.change
        self._unit = series.unit.mean(axis=-1, keepdims=True)
        picks = np.sort(channels.picks.ravel())
        # From here on the picks point into the fitted Raw.
        self._channels = channels._replace(picks=np.searchsorted(picks, channels.picks))

        n_names, n_series = channels.picks.shape
        out = np.full((n_names, N_BALLOON + n_series, raw.n_times), np.nan)
        sd = out[:, :N_BALLOON].copy()
        self._fits = {}
        for name, fit in fits.items():
            i = channels.names.index(name)
            out[i], sd[i] = fit.out, fit.sd
            self._fits[name] = fit._replace(out=np.empty(0), sd=np.empty(0))  # Raws hold those
        self._states = state_raws(raw, channels.names, channels.bads, out[:, :N_BALLOON])
        self._states_sd = state_raws(raw, channels.names, channels.bads, sd)
        fitted = series.levels + series.unit * out[:, N_BALLOON:]
        self._fitted = keep_channels(raw, picks, self._in_order(fitted))

    def __repr__(self) -> str:
        return (
            f"<BalloonResults | {len(self.ch_names)} channel(s), {self.converged.sum()} converged; "
            f"conditions: {listing(self.conditions)}>"
        )

    @property
    def ch_names(self) -> list[str]:
        """The BOLD channels, or the fNIRS pairs, such as ``"S1_D1"``."""
        return list(self._channels.names)

    @property
    def conditions(self) -> list[str]:
        """The conditions' names."""
        return list(self._conditions)

    @property
    def notes(self) -> list[str]:
        """What was assumed, left out or warned of."""
        return list(self._notes)

    @property
    def states(self) -> dict[str, BaseRaw]:
        """The states given all the data, each a Raw with a ``misc`` channel for each name.

        ``"s"`` is the flow-inducing signal, in 1/s. Flow ``"f"``, volume ``"v"`` and
        deoxyhaemoglobin ``"q"`` are ratios to rest. Times and annotations are the input's.
        """
        return {state: raw.copy() for state, raw in self._states.items()}

    @property
    def states_sd(self) -> dict[str, BaseRaw]:
        """The states' standard deviations, which include the uncertainty of the parameters."""
        return {state: raw.copy() for state, raw in self._states_sd.items()}

    @property
    def fitted(self) -> BaseRaw:
        """The states' signal plus baseline and drift, in the input's channels and units."""
        return self._fitted.copy()

    @property
    def converged(self) -> pd.Series:
        """Whether each channel's parameters settled."""
        index = pd.Index(self.ch_names, name="ch_name")
        settled = [name in self._fits and self._fits[name].posterior.converged for name in index]
        return pd.Series(settled, index, name="converged")

    @property
    def noise(self) -> pd.DataFrame:
        """The learnt noise, a row for each channel.

        ``white_noise`` and ``coloured_noise`` are standard deviations in the data once thinned to
        about 1 Hz, which lowers the white noise. ``drift`` is that of the baseline's departure
        from a straight line in 100 s. For BOLD the three are in fractional change. For fNIRS they
        are in the data's units and end in ``_hbo`` or ``_hbr``; ``white_correlation`` joins the two
        chromophores' white noise, and ``slow_correlation`` the rest. ``coloured_seconds`` is the
        coloured noise's time constant, and ``neural_noise`` the root of the spectral density of
        the white noise that drives ``s``.
        """
        index = pd.Index(self.ch_names, name="ch_name")
        levels = [_noise_levels(self._fits[name]) if name in self._fits else {} for name in index]
        return pd.DataFrame(levels, index)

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
            ``bad``
                Whether the channel, or either one of the pair, is in ``info["bads"]``.
        """
        tables = []
        for ch_name, converged in self.converged.items():
            fit = self._fits.get(ch_name)
            table = pd.DataFrame(self._keys, columns=["parameter", "Condition"])
            table.insert(0, "ch_name", ch_name)
            table[list(SUMMARY_COLUMNS)] = _summarise(fit) if fit else np.nan
            tables.append(table.assign(converged=converged, bad=ch_name in self._channels.bads))
        return pd.concat(tables, ignore_index=True)

    @mne.verbose
    def predict(
        self,
        raw: BaseRaw,
        *,
        events: Any = None,
        event_id: EventId = None,
        duration: Durations = None,
        verbose: bool | str | int | None = None,
    ) -> BaseRaw:
        """Predict the response to a recording's stimulus, without looking at its data.

        Parameters
        ----------
        raw : mne.io.Raw
            Gives the times and the annotations. Each run starts from rest.
        events, event_id, duration, verbose
            As in `fit_balloon`. The conditions must be among those fitted, and ``duration`` is by
            default what was given there.

        Returns
        -------
        response : mne.io.Raw
            The change from rest, in the channels and units of ``fitted``.
        """
        check_type("raw", raw, BaseRaw, "Raw")
        timeline = read_timeline(raw)
        trials = with_conditions(read_trials(raw, timeline, events, event_id), self.conditions)
        trials = set_durations(trials, self._duration if duration is None else duration)
        stimulus = build_stimulus(trials, timeline)
        n_names, n_series = self._channels.picks.shape
        data = np.full((n_names, n_series, raw.n_times), np.nan)
        for i, name in enumerate(self.ch_names):
            if name in self._fits:
                parameters = self._fits[name].posterior.values[: len(self._keys)]
                data[i] = run_model(parameters, stimulus, n_series)[N_BALLOON:]
        fitted = self._fitted.info
        info = mne.create_info(fitted.ch_names, raw.info["sfreq"], fitted.get_channel_types())
        for channel, original in zip(info["chs"], fitted["chs"], strict=True):
            channel["loc"] = original["loc"].copy()
        info["bads"] = list(fitted["bads"])
        return on_times_of(raw, info, self._in_order(self._unit * data))

    def plot(
        self,
        *,
        picks: Any = None,
        truth: dict[str, BaseRaw] | None = None,
        axes: Any = None,
        show: bool = True,
    ) -> "Figure":
        """Plot a channel's data and fit, and its states with their 95 % bands.

        Parameters
        ----------
        picks : str | list of str | None
            One channel or pair. By default, the first that has a result.
        truth : dict of mne.io.Raw | None
            The true states, from `simulate_balloon`. They are drawn too, with the errors beside.
        axes : array of matplotlib.axes.Axes | None
            Five to draw in; with ``truth``, five rows of two.
        show : bool
            Whether to show the figure.

        Returns
        -------
        figure : matplotlib.figure.Figure
        """
        from .._viz.balloon import plot_states

        name = self._choose(picks)
        i = self.ch_names.index(name)
        observed = self._observed[i]
        fitted = self.fitted.pick(self._channels.picks[i])
        return plot_states(
            name, observed, fitted, self._blocks, self._states, self._states_sd, truth, axes, show
        )

    def plot_parameters(
        self, *, picks: Any = None, axes: Any = None, show: bool = True
    ) -> "Figure":
        """Plot how a joint pass learns each parameter over time, against the final estimate.

        The joint pass has the parameters among the filter's states. It shows which part of the
        recording is informative, but its band is too narrow and it can go astray.

        Parameters
        ----------
        picks, axes, show
            As in `plot`, with one of ``axes`` for each of the channel's rows in `to_dataframe`.

        Returns
        -------
        figure : matplotlib.figure.Figure
        """
        from .._viz.balloon import normal_band, plot_parameters

        name = self._choose(picks)
        fit = self._fits[name]
        bands = normal_band(*fit.track)
        tracks = [to_natural(key[0], bands[..., j]) for j, key in enumerate(self._keys)]
        finals = pd.DataFrame(_summarise(fit), columns=SUMMARY_COLUMNS).to_dict("records")
        return plot_parameters(name, self._keys, self._track_times, tracks, finals, axes, show)

    def _choose(self, picks: Any) -> str:
        """Return the one channel or pair to plot."""
        if not self._fits:
            raise ValueError("No channel has a result to plot. The notes say why.")
        if picks is None:
            return next(iter(self._fits))
        groups = dict(zip(self.ch_names, self._channels.picks.tolist(), strict=True))
        chosen = pick_groups(self._fitted.info, groups, picks)
        if len(chosen) > 1 or chosen[0] not in self._fits:
            raise ValueError(
                f"picks holds {listing(chosen)}, and the plot takes one channel or pair that has "
                f"a result. Choose from {listing(self._fits)}."
            )
        return chosen[0]

    def _in_order(self, data: Floats) -> Floats:
        """Turn (n_names, n_series, n_times) into channels in the input's order."""
        return data.reshape(-1, data.shape[-1])[self._channels.picks.ravel().argsort()]


def _find_blocks(raw: BaseRaw, trials: Trials) -> Floats:
    """Return each trial's onset and duration on the times of ``raw``, shape (n_trials, 2)."""
    # A trial that cropping cut into began before its run's first sample.
    early = np.maximum(read_timeline(raw).clock()[trials.sample] - trials.onset, 0)
    return np.column_stack([raw.times[trials.sample], np.maximum(trials.duration - early, 0)])


def on_times_of(raw: BaseRaw, info: mne.Info, data: Floats) -> BaseRaw:
    """Return other channels on the times and annotations of ``raw``."""
    out = mne.io.RawArray(data, info, raw.first_samp, verbose="error")
    out.set_meas_date(raw.info["meas_date"])
    # An annotation on some channels only cannot be carried to other channels.
    shared = [set(names) <= set(info.ch_names) for names in raw.annotations.ch_names]
    annotations = raw.annotations[np.array(shared, bool)]
    if annotations.orig_time is None:  # then MNE adds the first sample's time again
        annotations.onset = annotations.onset - raw.first_time
    return out.set_annotations(annotations, emit_warning=False)


def state_raws(raw: BaseRaw, names: list[str], bads: list[str], data: Floats) -> dict[str, BaseRaw]:
    """Return (n_names, 4, n_times) as a Raw of ``misc`` channels for each state."""
    info = mne.create_info(names, raw.info["sfreq"], "misc")
    info["bads"] = bads
    return {name: on_times_of(raw, info, data[:, i].copy()) for i, name in enumerate(STATES)}


def _summarise(fit: ChannelFit) -> Floats:
    """Return a row of `SUMMARY_COLUMNS` for each of the model's parameters."""
    prior = fit.prior
    values, root, _, _ = fit.posterior
    sd = np.zeros(values.size)
    sd[prior.free] = np.linalg.norm(root, axis=1)
    # A step's effect is curved for epsilon in fNIRS, so the intervals are quantiles of steps.
    draws = prior.move(values, _normal_points(root.shape[1]) @ root.T)
    bounds = np.quantile(draws[:, : prior.n_model], [0.025, 0.975], axis=0).T
    rows = []
    for i, (name, _) in enumerate(prior.keys[: prior.n_model]):
        estimate = float(to_natural(name, values[i]))
        se = natural_slope(name, estimate) * sd[i] * prior.sd[i]
        contraction = max(0.0, 1 - sd[i] ** 2) if prior.free[i] else np.nan
        rows.append([estimate, se, *to_natural(name, bounds[i]), contraction])
    return np.array(rows)


def _noise_levels(fit: ChannelFit) -> dict[str, float]:
    """Return the noise's parameters by name."""
    entries = list(zip(fit.prior.keys, fit.posterior.values, strict=True))[fit.prior.n_model :]
    return {
        name if series in ("", "bold") else f"{name}_{series}": float(to_natural(name, value))
        for (name, series), value in entries
    }


@cache
def _normal_points(n: int) -> Floats:
    """Return 4096 evenly spread points of a standard normal, the same every time."""
    return norm.ppf(qmc.Sobol(n, scramble=False).random_base2(12) + 2.0**-13)
