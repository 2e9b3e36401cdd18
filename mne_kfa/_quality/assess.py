"""`assess_quality`: each pair's measures, and a verdict."""

from typing import Any

import mne
import numpy as np
import pandas as pd
from mne.io import BaseRaw

from .._arrays import Floats, Ints
from .._motion.spline import SLOW_WINDOW, Detector, Trace
from .._recording.channels import HAEMOGLOBIN, distances, marked_bad, pick_fnirs, rows_by_pair
from .._recording.checks import check_number, check_type
from .._recording.recording import LEAST_PRESENT
from .._recording.samples import CLIPPED_SHARE, HELD_SAMPLES, load, read_samples, read_values
from .._recording.timeline import Timeline, read_timeline
from .heartbeat import CARDIAC_BANDS, TRANSITION, WINDOW, Band, measure_heartbeat

LEAST_SCI = 0.5  # the scalp coupling index below which MNE's tutorial rejects a pair
LEAST_PEAK_POWER = 0.1  # Pollonini's limit, on that paper's scale and not the column's
MOST_MOTION = 0.25  # share of the time; as much as a regressor may have missing
SATURATED = "BAD_SATURATED"  # how MNE's reader passes on what a NIRx instrument flags
GOOD, POOR, UNKNOWN = "good", "poor", "unknown"


@mne.verbose
def assess_quality(
    raw: BaseRaw,
    *,
    min_sci: float = LEAST_SCI,
    max_separation: float | None = None,
    cardiac: tuple[float, float] | None = None,
    verbose: bool | str | int | None = None,
) -> pd.DataFrame:
    """Measure each pair's signal, and say which pairs are poor and why.

    Nothing is marked or left out. See :doc:`/quality`.

    Parameters
    ----------
    raw : mne.io.Raw
        Intensity or optical density, unfiltered. Haemoglobin has no wavelengths to compare, so
        its coupling is not judged.
    min_sci : float
        The scalp coupling index below which a pair is poor.
    max_separation : float | None
        The metres beyond which a pair is poor; by default, no limit.
    cardiac : (float, float) | None
        The band of the heartbeat, in Hz. By default, whichever shows it best of 0.7 to 1.5
        (adults), 1.2 to 2.3 (children) and 1.8 to 3.5 (infants).
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    pandas.DataFrame
        A row for each ``pair``, with its ``separation`` in metres; ``sci`` and ``peak_power``,
        the medians over windows of 10 s; ``saturation``, ``missing`` and ``motion``, shares of
        the time; ``verdict``, which is ``"good"``, ``"poor"``, or ``"unknown"`` where nothing
        is wrong but the coupling could not be judged; and the ``reason``. ``peak_power`` is on
        MNE-NIRS's scale, about seven times that of the paper, on which the verdict rests.
        ``attrs["cardiac"]`` is the band that was used, or None.

    References
    ----------
    Pollonini, Bortfeld and Oghalai (2016). PHOEBE: a method for real time mapping of
    optodes-scalp coupling in functional near-infrared spectroscopy. Biomedical Optics Express 7,
    5104-5119.

    Examples
    --------
    >>> quality = assess_quality(raw)  # doctest: +SKIP
    >>> quality.query("verdict == 'poor'")[["pair", "reason"]]  # doctest: +SKIP
    """
    min_sci = check_number("min_sci", min_sci, -1, 1)
    if max_separation is not None:
        check_number("max_separation (metres)", max_separation, 0, 1, strict=True)
    bands = list(CARDIAC_BANDS) if cardiac is None else [_check_band(cardiac)]
    raw = load(raw, epochs=False)
    types, timeline = raw.get_channel_types(), read_timeline(raw)
    picks, members, pairs = _read_pairs(raw)
    rows, firsts = list(members.values()), picks[[own[0] for own in members.values()]]
    saturation = _saturation(raw, picks)
    converted = types[picks[0]] in HAEMOGLOBIN
    heartbeat = None if converted else measure_heartbeat(pairs, raw.info, bands)
    if heartbeat:
        mne.utils.logger.info("Looked for the heartbeat from {} to {} Hz.".format(*heartbeat.band))
    table = pd.DataFrame(
        {
            "pair": list(members),
            "separation": distances(raw.info, firsts),
            "sci": heartbeat.sci if heartbeat else np.nan,
            "peak_power": heartbeat.peak_power if heartbeat else np.nan,
            "saturation": [saturation[own].max() for own in rows],
            "missing": [np.isnan(pair).any(axis=0).mean() for pair in pairs],
            "motion": [_motion(pair, timeline) for pair in pairs],
        }
    )
    unjudged = "coupling not judged: the sampling rate or a filter excludes the heartbeat"
    if converted:
        unjudged = "coupling not judged: haemoglobin has no wavelengths"
    elif heartbeat:
        unjudged = f"coupling not judged: it takes two wavelengths for {WINDOW:g} s"
    marked = marked_bad(raw.info)[firsts]
    measures = table.assign(paper_power=heartbeat.paper_power if heartbeat else np.nan)
    faults = [
        _faults(pair, is_marked, min_sci, max_separation)
        for pair, is_marked in zip(measures.itertuples(), marked, strict=True)
    ]
    poor, judged = np.array(faults) != "", table["sci"].notna()
    table["verdict"] = np.where(poor, POOR, np.where(judged, GOOD, UNKNOWN))
    table["reason"] = np.where(poor | judged, faults, unjudged)
    table.attrs["cardiac"] = heartbeat.band if heartbeat and judged.any() else None
    return table


def motion_over_time(raw: BaseRaw) -> pd.DataFrame:
    """Return the share of the pairs that have ``motion``, or are ``missing``, in each second."""
    pairs, timeline = _read_pairs(raw)[2], read_timeline(raw)
    moving = np.zeros(raw.n_times)
    for pair in pairs:
        spans = _artefacts(pair, timeline)
        for start, stop in [] if spans is None else spans:
            moving[start:stop] += 1
    missing = np.sum([np.isnan(pair).any(axis=0) for pair in pairs], axis=0)
    shares = pd.DataFrame({"motion": moving, "missing": missing}) / len(pairs)
    return shares.groupby(pd.Index(np.floor(raw.times), name="time")).max().reset_index()


def _read_pairs(raw: BaseRaw) -> tuple[Ints, dict[str, list[int]], list[Floats]]:
    """Return the channels, each pair's rows among them, and its optical density or haemoglobin."""
    light = np.flatnonzero([kind == "fnirs_cw_amplitude" for kind in raw.get_channel_types()])
    picks = light if light.size else pick_fnirs(raw.info)
    members, data = rows_by_pair(raw.ch_names[i] for i in picks), read_samples(raw, picks)
    if light.size:
        data = -np.log(np.where(data > 0, data, np.nan))
    return picks, members, [data[own] for own in members.values()]


def _check_band(cardiac: Any) -> Band:
    check_type("cardiac", cardiac, (tuple, list), "two frequencies in Hz")
    if len(cardiac) != 2:
        raise ValueError(f"cardiac must be two frequencies in Hz, not {len(cardiac)}.")
    low = check_number("cardiac's lower edge (Hz)", cardiac[0], TRANSITION, 10)
    return low, check_number("cardiac's upper edge (Hz)", cardiac[1], low, 10, strict=True)


def _saturation(raw: BaseRaw, picks: Ints) -> Floats:
    """Return the share of time that each channel sits at an extreme, or is flagged as saturated."""
    values, names = read_values(raw, picks), np.array(raw.ch_names)[picks]
    values[np.isinf(values)] = np.nan
    if "fnirs_cw_amplitude" in raw:
        values[values <= 0] = np.nan  # no light is missing, not saturated
    stuck = np.zeros(values.shape, bool)
    for bound in (np.fmin, np.fmax):
        extreme = values == bound.reduce(values, axis=1, keepdims=True)
        stuck |= extreme & (extreme.sum(axis=1, keepdims=True) > HELD_SAMPLES)
    marks = raw.annotations
    for i in np.flatnonzero(marks.description == SATURATED):
        ends = marks.onset[i] - raw.first_time + np.array([0, marks.duration[i]])
        first, stop = np.round(ends * raw.info["sfreq"]).astype(int).clip(0)
        stuck[np.isin(names, marks.ch_names[i] or names), first:stop] = True
    return stuck.mean(axis=1)


def _artefacts(pair: Floats, timeline: Timeline) -> Ints | None:
    """Return the spans that `annotate_motion` would flag; None if there are too few data to tell.

    Motion dims every wavelength alike, so their mean is searched, or the total haemoglobin.
    """
    total = pair.sum(axis=0)
    if np.count_nonzero(~np.isnan(total)) < 2 * SLOW_WINDOW * timeline.sfreq:
        return None
    return Trace(total, timeline, Detector()).artefacts()


def _motion(pair: Floats, timeline: Timeline) -> float:
    """Return the share of a pair's measured time that has artefacts."""
    if (spans := _artefacts(pair, timeline)) is None:
        return np.nan
    return float(np.diff(spans).sum() / np.count_nonzero(~np.isnan(pair.sum(axis=0))))


def _faults(pair: Any, marked: bool, min_sci: float, max_separation: float | None) -> str:
    """Return what is wrong with a row of the table, or "". A measure that is NaN is no fault."""
    limit = np.inf if max_separation is None else max_separation
    checks = (
        (marked, "marked bad"),
        (pair.separation > limit, f"{1e3 * pair.separation:.1f} mm apart, over {1e3 * limit:g}"),
        (pair.saturation > CLIPPED_SHARE, f"saturated or flat {pair.saturation:.0%} of the time"),
        (pair.missing > 1 - LEAST_PRESENT, f"missing {pair.missing:.0%} of the time"),
        (pair.sci < min_sci, f"scalp coupling index {pair.sci:.2f}, under {min_sci:g}"),
        (
            pair.paper_power < LEAST_PEAK_POWER,
            f"peak power {pair.paper_power:.3f} on Pollonini's scale, under {LEAST_PEAK_POWER:g}",
        ),
        (pair.motion > MOST_MOTION, f"motion {pair.motion:.0%} of the time"),
    )
    return "; ".join(text for is_wrong, text in checks if is_wrong)
