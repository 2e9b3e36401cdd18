"""BOLD channels or fNIRS pairs, checked and turned into what the filters take."""

from typing import Any, NamedTuple

import mne
import numpy as np
from mne.io import BaseRaw
from mne.utils import logger
from scipy.signal import resample_poly

from .._arrays import Floats, Ints
from .._recording.channels import HAEMOGLOBIN, Names, find_roles, pair_of, require_long
from .._recording.checks import check_choice, listing, warn
from .._recording.samples import fill_gaps, read_samples
from .._recording.timeline import Timeline
from .._settings import WORKING_RATE
from .parameters import SERIES

NARROWEST_BAND = (0.015, 0.15)  # Hz; a filter that cuts into this band reshapes a response
MOST_MISSING = 0.4  # share of a thinned sample that may come from filled gaps

UNITS = ("auto", "fraction", "percent", "scanner")
SCANNER_LEVEL = 10.0  # a mean above this, and well above the SD, is an image intensity
LARGEST_SD = 0.08  # of fractional BOLD; the model's own signal cannot pass about 0.1 at its peak


class Channels(NamedTuple):
    """What is fitted. ``picks`` are indices into the recording, shape (n_names, n_series)."""

    signal: str
    names: list[str]
    picks: Ints
    bads: list[str]


def find_channels(info: mne.Info, signal: str | None, picks: Any, short: Names) -> Channels:
    """Return the ``misc`` channels for BOLD, or the long pairs' HbO and HbR."""
    types = np.array(info.get_channel_types())
    if signal is None:
        fnirs = any(kind in HAEMOGLOBIN or kind.startswith("fnirs") for kind in types)
        signal = "haemo" if fnirs else "bold"
    if check_choice("signal", signal, SERIES) == "bold":
        groups = {info.ch_names[i]: [int(i)] for i in np.flatnonzero(types == "misc")}
        if not groups:
            raise ValueError(
                f"BOLD comes as misc channels, and the data hold only {listing(np.unique(types))}. "
                'Use raw.set_channel_types, or signal="haemo" for fNIRS.'
            )
    else:
        groups = _find_pairs(info, short)
    if picks is not None:
        groups = {name: groups[name] for name in pick_groups(info, groups, picks)}
    bads = [name for name in groups if any(info.ch_names[i] in info["bads"] for i in groups[name])]
    return Channels(signal, list(groups), np.array(list(groups.values())), bads)


def pick_groups(info: mne.Info, groups: dict[str, list[int]], picks: Any) -> list[str]:
    """Return the groups of channels that ``picks`` names, or of which it picks a member."""
    items = list(picks) if isinstance(picks, list | tuple | np.ndarray) else [picks]
    if all(isinstance(item, str) for item in items):
        picks = [info.ch_names[groups[item][0]] if item in groups else item for item in items]
    # MNE resolves picks only on objects with data.
    holder = mne.io.RawArray(np.zeros((info["nchan"], 1)), info, verbose="error")
    chosen = set(holder.pick(picks).ch_names)
    kept = [name for name in groups if any(info.ch_names[i] in chosen for i in groups[name])]
    if not kept:
        raise ValueError(f"picks holds nothing to fit. Choose from {listing(groups)}.")
    return kept


class Series(NamedTuple):
    """The data as ``levels + unit * change``, each (n_names, n_series, n_times)."""

    change: Floats  # in molar or a fraction; NaN where missing
    levels: Floats  # each run's mean
    unit: Floats


def read_series(
    raw: BaseRaw, channels: Channels, timeline: Timeline, units: str, notes: list[str]
) -> Series:
    """Read the channels, and bring BOLD to fractional change."""
    haemo = channels.signal == "haemo"
    if check_choice("units", units, UNITS) != "auto" and haemo:
        raise ValueError("units is for BOLD only. Leave it out for fNIRS.")
    # Scanners store whole numbers, so in BOLD a value that holds for a while is no dropout.
    data = read_samples(raw, channels.picks.ravel(), dropouts=haemo)
    data = data.reshape(*channels.picks.shape, -1)
    levels = _run_levels(data, timeline)
    if units == "auto" and not haemo:
        units = _recognise_units(data, levels, notes)
    if units == "scanner" and (levels <= 0).any():
        raise ValueError(
            "Scanner units need a positive mean in every channel and run. Extract the signals "
            "without detrending or standardising, and leave out what is not BOLD with picks=."
        )
    unit = levels if units == "scanner" else np.array(100.0 if units == "percent" else 1.0)
    return Series((data - levels) / unit, levels, np.broadcast_to(unit, data.shape))


def working_step(info: mne.Info) -> int:
    """Return how many samples make one of the fit's, which must hold no band left empty."""
    return max(1, int(info["sfreq"] / min(WORKING_RATE, 2 * info["lowpass"]) + 1e-6))


def describe_filtering(info: mne.Info) -> list[str]:
    """Return a note of any filtering that the model would mistake for physiology."""
    low, high = NARROWEST_BAND
    if info["highpass"] <= low and info["lowpass"] >= min(high, info["sfreq"] / 2):
        return []
    return [
        f"The data are filtered to {info['highpass']:g} to {info['lowpass']:g} Hz, which reshapes "
        "the response and biases the parameters. Fit unfiltered data: drift and noise are part of "
        "the model."
    ]


def thin(data: Floats, timeline: Timeline, step: int) -> Floats:
    """Low-pass (n_series, n_times) and keep every ``step``-th sample of each run."""
    if step == 1:
        return data
    parts = []
    for run in timeline.runs():
        part = data[:, run]
        thinned = part[:, ::step].copy()
        if part.shape[1] > step:
            thinned = resample_poly(fill_gaps(part), 1, step, axis=1, padtype="reflect")
            missing = resample_poly(1.0 * np.isnan(part), 1, step, axis=1, padtype="reflect")
            thinned[missing > MOST_MISSING] = np.nan
        parts.append(thinned)
    return np.hstack(parts)


def _find_pairs(info: mne.Info, short: Names) -> dict[str, list[int]]:
    roles = find_roles(info, short, haemoglobin=True)
    require_long(info, roles)
    found: dict[str, dict[str, int]] = {}
    for i in roles.long:
        found.setdefault(pair_of(info.ch_names[i]), {})[roles.types[i]] = i
    if single := [pair for pair, members in found.items() if len(members) < 2]:
        raise ValueError(
            f"The model needs both HbO and HbR, and one is missing from {listing(single)}. "
            "Keep both channels of a pair, or drop both."
        )
    return {pair: [members[kind] for kind in HAEMOGLOBIN] for pair, members in found.items()}


def _run_levels(data: Floats, timeline: Timeline) -> Floats:
    sums, counts = (
        np.add.reduceat(values, timeline.bounds[:-1], axis=-1, dtype=float)
        for values in (np.nan_to_num(data), ~np.isnan(data))
    )
    with np.errstate(invalid="ignore"):
        means = np.where(counts > 0, sums / counts, (sums.sum(-1) / counts.sum(-1))[..., None])
    return np.repeat(means, np.diff(timeline.bounds), axis=-1)


def _recognise_units(data: Floats, levels: Floats, notes: list[str]) -> str:
    alive = ~np.isnan(levels[:, 0, 0])
    if not alive.any():
        return "fraction"
    level = np.median(levels[alive].mean(axis=-1))
    sds = np.nanstd(data[alive] - levels[alive], axis=-1)
    sd = np.median(sds)
    if level > max(SCANNER_LEVEL, 3 * sd):
        notes.append(f"BOLD has a mean of {level:.4g}: taken as scanner units, and divided by it.")
        logger.info(notes[-1])
        return "scanner"
    if sd < LARGEST_SD:
        return "fraction"
    standardised = np.all((sds > 0.98) & (sds < 1 + 1e-6)) and abs(level) < 1e-6
    if standardised or sd > 100 * LARGEST_SD:
        raise ValueError(
            f"BOLD has a mean of {level:.2g} and an SD of {sd:.3g}, so it looks standardised or "
            "detrended, and its size as a share of the baseline is lost. Extract it again without "
            "the masker's standardize and detrend, or say what it is with units=."
        )
    notes.append(
        f"BOLD has an SD of {sd:.2g}, too large for fractional change, so it is taken as per cent. "
        'Say units="percent" or units="fraction" to settle it.'
    )
    warn(notes[-1])
    return "percent"
