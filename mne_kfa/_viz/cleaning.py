"""Traces and spectra before and after cleaning."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from .._arrays import Floats, Ints, Mask
from .._recording.channels import chromas, marked_bad, pair_of, pick_fnirs
from .._recording.samples import fill_gaps, load, read_samples
from .._recording.timeline import Instance, read_timeline
from .style import (
    EXTREMES,
    GREY,
    PAGE,
    SMALL,
    finish,
    frame,
    looks,
    make_axes,
    pick_channels,
    units,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WELCH_SECONDS = 100.0  # resolves Mayer waves (0.1 Hz) from the slower oscillations


@mne.verbose
def plot_cleaning(
    before: Instance,
    after: Instance,
    *,
    picks: Any = None,
    axes: Any = None,
    show: bool = True,
    verbose: Any = None,
) -> "Figure":
    """Plot traces and spectra before and after a cleaning step.

    Each chromophore or wavelength has a row. The trace is that of a typical pair: the one that
    lost the median share of its variance. The spectrum is the median over the channels.

    Parameters
    ----------
    before, after : mne.io.Raw | mne.Epochs
        Haemoglobin or optical density on the same times, such as the input and the output of
        :func:`regress_physiology` or :func:`correct_motion`. Epochs are drawn end to end.
    picks : str | list | slice | None
        Channels as in MNE, or pairs such as ``"S1_D1"``. By default those that changed and are
        not marked bad.
    axes : array of matplotlib.axes.Axes | None
        A trace and a spectrum for each row. By default a new figure.
    show : bool
        Show the figure.
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    figure : matplotlib.figure.Figure
        Traces in µM or optical density, about each run's mean and without gaps and bad spans.
    """
    before, after = load(before), load(after)
    names = _shared_channels(before, after, picks)
    old, new = (read_samples(inst, _indices(inst, names)) for inst in (before, after))
    keep = np.isfinite(old + new).sum(axis=1) > 0
    if picks is None:
        keep = _prefer(keep, ~marked_bad(after.info)[_indices(after, names)])
        keep = _prefer(keep, np.nansum(np.abs(old - new), axis=1) > 0)
    if not keep.any():
        raise ValueError("The channels to plot are all flat or NaN. Choose others with picks=.")
    info = mne.pick_info(after.info, _indices(after, names)[keep])
    old, new = (_centred(data[keep], after) for data in (old, new))
    times = np.arange(old.shape[1]) / info["sfreq"]
    figure = plot_traces(info, times, old, new, axes, lambda data: _spectrum(data, after))[0]
    return finish(figure, show)


def plot_traces(
    info: mne.Info,
    times: Floats,
    old: Floats,
    new: Floats,
    axes: Any = None,
    spectrum: Callable[[Floats], tuple[Floats, Floats]] | None = None,
) -> tuple["Figure", list[int]]:
    """Draw a typical pair before and after, and any spectra. Return the figure, and those rows."""
    (scale, unit), style, kinds = units(info), looks(info), np.array(chromas(info))
    pairs = np.array([pair_of(name) for name in info.ch_names])
    remaining = np.nanvar(new, axis=1) / np.nanvar(old, axis=1)
    typical = pairs[_median_row(remaining, np.flatnonzero(kinds == next(iter(style))))]
    size, margins = (PAGE, 1.6 * len(style)), (0.6, 0.4, 0.1, 0.2, 0.7, 0.6)
    figure, grid = make_axes(axes, len(style), 2 if spectrum else 1, size, margins)
    shown = []
    for (chroma, look), panels in zip(style.items(), grid, strict=True):
        rows = np.flatnonzero(kinds == chroma)
        own = rows[pairs[rows] == typical]
        shown.append(row := _median_row(remaining, own if own.size else rows))
        for data, label, colour in ((old, "Before", GREY), (new, "After", look.colour)):
            panels[0].plot(times, scale * data[row], color=colour, lw=0.7, label=label)
            if spectrum:
                panels[1].loglog(*spectrum(scale * data[rows]), color=colour, lw=1.2, label=label)
        low, high = scale * np.nanquantile([old[row], new[row]], [EXTREMES, 1 - EXTREMES])
        limits = (low - 0.2 * (high - low), high + 0.4 * (high - low))
        panels[0].set(xlim=times[[0, -1]], ylim=limits)
        panels[0].legend(loc="upper right", ncols=2, fontsize=SMALL, frameon=False)
        frame(panels[0], f"{pairs[row]}, {look.label}", "Time (s)", f"{look.label} ({unit})")
        if spectrum:
            which = f"median of {rows.size} channels" if rows.size > 1 else pairs[row]
            frame(panels[1], f"{look.label}, {which}", "Frequency (Hz)", f"Power ({unit}²/Hz)")
    return figure, shown


def _shared_channels(before: Instance, after: Instance, picks: Any) -> list[str]:
    for inst in (before, after):
        pick_fnirs(inst.info)  # refuses intensity, and says how to convert it
    shapes = [(read_timeline(inst).n_times, len(inst.times)) for inst in (before, after)]
    if shapes[0] != shapes[1] or before.info["sfreq"] != after.info["sfreq"]:
        raise ValueError("before and after have different times. Crop and resample them alike.")
    names = pick_channels(after.info, picks)
    if not (shared := [name for name in names if name in before.ch_names]):
        raise ValueError(
            f"before has none of the channels of after, such as {names[0]}. Pass both as "
            "haemoglobin, or both as optical density."
        )
    return shared


def _prefer(keep: Mask, wanted: Mask) -> Mask:
    """Narrow a choice of channels, unless that leaves none."""
    return keep & wanted if (keep & wanted).any() else keep


def _indices(inst: Instance, names: list[str]) -> Ints:
    return mne.pick_channels(inst.ch_names, names, ordered=True)


def _median_row(values: Floats, rows: Ints) -> int:
    return int(rows[np.argsort(values[rows])[rows.size // 2]])


def _centred(data: Floats, inst: Instance) -> Floats:
    for run in read_timeline(inst).runs():
        counts = np.maximum(np.isfinite(data[:, run]).sum(axis=1), 1)
        data[:, run] -= (np.nansum(data[:, run], axis=1) / counts)[:, None]
    return data


def _spectrum(data: Floats, inst: Instance) -> tuple[Floats, Floats]:
    """Return the frequencies above zero and the median power density at each."""
    from scipy.signal import welch

    sfreq, n_times = inst.info["sfreq"], len(inst.times)
    length = min(round(WELCH_SECONDS * sfreq), n_times)
    powers = [
        welch(row.reshape(-1, n_times), sfreq, nperseg=length)[1].mean(axis=0)
        for row in fill_gaps(data)
    ]
    return np.fft.rfftfreq(length, 1 / sfreq)[1:], np.median(powers, axis=0)[1:]
