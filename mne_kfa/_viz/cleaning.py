"""Traces and spectra before and after cleaning."""

from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from scipy.signal import welch

from .._arrays import Floats, Ints, Mask
from .._recording.channels import chromas, marked_bad, pair_of, pick_fnirs
from .._recording.samples import fill_gaps, load, read_samples
from .._recording.timeline import Instance, read_timeline
from .style import TAIL, finish, looks, pick_channels, plain, units

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WELCH_SECONDS = 100.0  # resolves Mayer waves (0.1 Hz) from the slower oscillations
GREY = "0.6"


@mne.verbose
def plot_cleaning(
    before: Instance, after: Instance, *, picks: Any = None, show: bool = True, verbose: Any = None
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
    show : bool
        Show the figure.
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    figure : matplotlib.figure.Figure
        Traces in µM or optical density, about each run's mean and without gaps and bad spans.
    """
    import matplotlib.pyplot as plt

    before, after = load(before), load(after)
    names = _shared_channels(before, after, picks)
    old, new = (read_samples(inst, _indices(inst, names)) for inst in (before, after))
    keep = np.isfinite(old + new).sum(axis=1) > 0
    if picks is None:
        keep = _prefer(keep, ~np.array(marked_bad(after.info))[_indices(after, names)])
        keep = _prefer(keep, np.nansum(np.abs(old - new), axis=1) > 0)
    if not keep.any():
        raise ValueError("The channels to plot are all flat or NaN. Choose others with picks=.")
    info = mne.pick_info(after.info, _indices(after, names)[keep])
    scale, unit = units(info)
    old, new = (scale * _centred(data[keep], after) for data in (old, new))

    kinds = np.array(chromas(info))
    style = looks(after.info)
    present = [chroma for chroma in style if chroma in kinds]
    pairs = np.array([pair_of(name) for name in info.ch_names])
    remaining = np.nanvar(new, axis=1) / np.nanvar(old, axis=1)
    typical = pairs[_median_row(remaining, np.flatnonzero(kinds == present[0]))]
    figure, grid = plt.subplots(
        len(present),
        2,
        figsize=(11, 0.4 + 2.6 * len(present)),
        width_ratios=(2, 1),
        squeeze=False,
        layout="constrained",
    )
    times = np.arange(old.shape[1]) / info["sfreq"]
    for chroma, (trace, spectrum) in zip(present, grid, strict=True):
        look = style[chroma]
        rows = np.flatnonzero(kinds == chroma)
        own = rows[pairs[rows] == typical]
        row = _median_row(remaining, own if own.size else rows)
        for data, label, colour in ((old, "Before", GREY), (new, "After", look.colour)):
            trace.plot(times, data[row], color=colour, lw=0.7, label=label)
            spectrum.loglog(*_spectrum(data[rows], after), color=colour, lw=1.2, label=label)
        trace.set(title=plain(f"{pairs[row]}, {look.label}"), xlim=times[[0, -1]])
        low, high = np.nanquantile([old[row], new[row]], [TAIL, 1 - TAIL])
        trace.set_ylim(low - 0.2 * (high - low), high + 0.3 * (high - low))
        trace.set(xlabel="Time (s)", ylabel=f"{look.label} ({unit})")
        trace.legend(loc="upper right", ncols=2, fontsize="small")
        which = f"median of {rows.size} channels" if rows.size > 1 else plain(pairs[row])
        spectrum.set(title=f"{look.label}, {which}")
        spectrum.set(xlabel="Frequency (Hz)", ylabel=f"Power ({unit}²/Hz)")
    return finish(figure, show)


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
    sfreq, n_times = inst.info["sfreq"], len(inst.times)
    length = min(round(WELCH_SECONDS * sfreq), n_times)
    powers = [
        welch(row.reshape(-1, n_times), sfreq, nperseg=length)[1].mean(axis=0)
        for row in fill_gaps(data)
    ]
    return np.fft.rfftfreq(length, 1 / sfreq)[1:], np.median(powers, axis=0)[1:]
