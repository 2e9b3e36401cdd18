"""Plots of the Balloon model's states and parameters."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from mne.io import BaseRaw

from .._arrays import Floats
from .style import BAND, HAEMOGLOBIN_LOOKS, Look, finish, make_axes, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STATE_LABELS = {"s": "Signal s (1/s)", "f": "Flow f", "v": "Volume v", "q": "Deoxy-Hb q"}
PARAMETER_LABELS = {
    "tau_s": r"$\tau_s$ (s)",
    "tau_f": r"$\tau_f$ (s)",
    "tau_0": r"$\tau_0$ (s)",
    "E0": "$E_0$",
    "epsilon": r"$\varepsilon$ (1/s²)",
    "scale_hbt": "HbT scale (M)",
    "scale_hbr": "HbR scale (M)",
}
SERIES_LOOKS = {"misc": Look("BOLD", "C0"), **HAEMOGLOBIN_LOOKS}


def normal_band(mean: Floats, sd: Floats) -> Floats:
    """Stack the low end of the 95 % band, the mean and the high end."""
    return np.array([mean - BAND * sd, mean, mean + BAND * sd])


def plot_states(
    name: str,
    observed: Floats,
    fitted: BaseRaw,
    blocks: Floats,
    states: Mapping[str, BaseRaw],
    sds: Mapping[str, BaseRaw],
    truth: Mapping[str, BaseRaw] | None,
    axes: Any,
    show: bool,
) -> "Figure":
    """Draw the data and the four states in rows; with ``truth``, their errors beside them.

    ``blocks`` holds each trial's onset and duration, to be shaded.
    """
    times = fitted.times
    true = None if truth is None else _read_truth(truth, name, times.size)
    axes = _stacked_axes(axes, 5, 1 if true is None else 2, 1.5)
    kinds = fitted.get_channel_types()
    scale, label = (1.0, "BOLD") if kinds == ["misc"] else (1e6, "Change (µM)")
    for kind, data, fit in zip(kinds, scale * observed, scale * fitted.get_data(), strict=True):
        series, colour = SERIES_LOOKS[kind]
        axes[0, 0].plot(times, data, color=colour, alpha=0.3, lw=0.6)
        axes[0, 0].plot(times, fit, color=colour, lw=1.2, label=f"{series}, fitted")
        if true is not None:
            axes[0, 1].plot(times, data - fit, color=colour, lw=0.6)
            axes[0, 1].set(title="Errors", ylabel="Data − fit")
    axes[0, 0].set(title=plain(name), ylabel=label)
    for row, (state, label) in zip(axes[1:], STATE_LABELS.items(), strict=True):
        low, mean, high = normal_band(_channel(states[state], name), _channel(sds[state], name))
        possible = low if state == "s" else np.maximum(low, 0.0)
        row[0].fill_between(times, possible, high, color="C2", alpha=0.25, lw=0, label="95 % band")
        row[0].plot(times, mean, color="C2", lw=1.2, label="Estimate")
        row[0].set(ylabel=label)
        if true is not None:
            row[0].plot(times, true[state], "k--", lw=0.7, label="Truth")
            row[1].fill_between(times, low - mean, high - mean, color="C2", alpha=0.25, lw=0)
            row[1].plot(times, mean - true[state], color="k", lw=0.7)
    for ax in axes[:, 0]:
        for onset, duration in blocks:
            ax.axvspan(onset, onset + duration, color="0.9", lw=0.5, zorder=0)
    for ax in axes[:2, 0]:
        ax.legend(loc="upper right", ncols=3, fontsize="x-small")
    return _label_times(axes, times, show)


def plot_parameters(
    name: str,
    keys: list[tuple[str, str]],
    times: Floats,
    tracks: list[Floats],
    finals: list[dict[str, Any]],
    axes: Any,
    show: bool,
) -> "Figure":
    """Draw each parameter's track, (low, middle, high) over time, and its final interval."""
    axes = _stacked_axes(axes, len(keys), 1, 1.3)
    for ax, key, (low, middle, high), final in zip(axes[:, 0], keys, tracks, finals, strict=True):
        ax.fill_between(times, low, high, color="C0", alpha=0.2, lw=0)
        ax.plot(times, middle, color="C0", label="Joint pass")
        ax.axhspan(final["ci_low"], final["ci_high"], color="C1", alpha=0.25, lw=0)
        ax.axhline(final["estimate"], color="C1", label="Settled estimate")
        ax.set_ylabel(f"{PARAMETER_LABELS[key[0]]}\n{plain(key[1])}".strip())
        if key[0].startswith("scale"):
            ax.set_yscale("log")
    axes[0, 0].set_title(f"{plain(name)}: parameters with 95 % intervals")
    axes[0, 0].legend(loc="upper right", ncols=2, fontsize="x-small")
    return _label_times(axes, times, show)


def _channel(raw: BaseRaw, name: str) -> Floats:
    return raw.get_data([raw.ch_names.index(name)])[0]


def _read_truth(truth: Any, name: str, n_times: int) -> dict[str, Floats]:
    if not isinstance(truth, Mapping) or not all(
        isinstance(truth.get(state), BaseRaw) for state in STATE_LABELS
    ):
        raise TypeError("truth must be a dict of Raw for s, f, v and q, as simulate_balloon gives.")
    if any(name not in truth[s].ch_names or truth[s].n_times != n_times for s in STATE_LABELS):
        raise ValueError(f"truth must hold the channel {name}, with the fit's {n_times} samples.")
    return {state: _channel(truth[state], name) for state in STATE_LABELS}


def _stacked_axes(axes: Any, n_rows: int, n_columns: int, height: float) -> np.ndarray:
    """Return the user's axes, or new ones that share their times, each ``height`` inches high."""
    panels = make_axes(axes, n_rows, n_columns, (5 + 3 * n_columns, 0.6 + height * n_rows))[1]
    if axes is None:
        for ax in panels[:-1].flat:
            ax.tick_params(labelbottom=False)
        for ax in panels.flat[1:]:
            ax.sharex(panels[0, 0])
    return panels


def _label_times(axes: np.ndarray, times: Floats, show: bool) -> "Figure":
    for ax in axes.flat:
        ax.set_xlim(times[0], times[-1])
    for ax in axes[-1]:
        ax.set_xlabel("Time (s)")
    return finish(axes[0, 0].figure, show)
