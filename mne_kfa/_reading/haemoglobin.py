"""What a recording's values are, and the way to haemoglobin. Remedies name the command's flags."""

import re

import mne
import numpy as np
from mne.io import BaseRaw
from mne.preprocessing import nirs

from .._arrays import Floats, Ints
from .._recording.channels import (
    PLAUSIBLE_DISTANCES,
    SHORT_DISTANCE,
    distances,
    find_partners,
    marked_bad,
    pair_of,
    with_partners,
)
from .._recording.checks import listing, warn
from .._recording.timeline import is_marker
from .measurement import DENSITY, INTENSITY
from .units import spreads_of

FREQUENCY_DOMAIN = ("fnirs_fd_ac_amplitude", "fnirs_fd_phase")
LARGEST_MOLAR = 1e-3  # M; tissue holds about a tenth of this in all
HEAD_RADIUS = 0.09  # m
KNOWN_WAVELENGTHS = (250, 1000)  # nm; the extent of MNE's extinction coefficients
ABSOLUTE = 0.2  # a change of optical density averages far less, and an absolute one more
MOST = 0.75  # of the channels; in z-scores their standard deviations are 1, to within 1 %
DECADIC = re.compile("artinis|oxysoft|fieldtrip", re.IGNORECASE)  # these write density in log10
Z_SCORED = re.compile("(?<![a-z])z[ _-]?(norm|scor|transf)", re.IGNORECASE)
HIGH_PASSED = re.compile(r"(high|band).?pass|low_cutoff|THP(BW|GLM|FFT)|\bHPF", re.IGNORECASE)
SWITCHED_OFF = re.compile(r"[0.]*( ?hz)?|none|off|no|false|n/a", re.IGNORECASE)
LATER_STEPS = {INTENSITY: (" OD", " CC"), DENSITY: (" CC",)}  # Satori's tags for other data


def settle_scale(raw: BaseRaw, tags: dict[str, str]) -> None:
    """Convert a SNIRF file's density from log10, in place, and say what else alters amplitudes."""
    picks = mne.pick_types(raw.info, fnirs=True, exclude=[])
    kind = raw.get_channel_types(picks)[0]
    said = [
        f"{name}: {text}"
        for name, text in tags.items()
        if not name.endswith(LATER_STEPS.get(kind, ())) and not SWITCHED_OFF.fullmatch(text)
    ]
    if steps := listing(text[:200] for text in said if HIGH_PASSED.search(text)):
        warn(
            f"The data were high-pass filtered ({steps}), which can shrink the responses. Give "
            "the unfiltered recording if you have it."
        )
    if kind == INTENSITY or not (spreads := spreads_of(data := raw.get_data(picks))).size:
        return
    unit = 1e3 ** np.round(np.log10(np.median(spreads)) / 3)
    levels = np.ma.masked_invalid(data).mean(axis=1).filled(0)
    if np.mean(np.abs(spreads / unit - 1) < 0.01) > MOST or any(map(Z_SCORED.search, said)):
        warn(
            "The data are z-scores, whatever unit they state. The p-values hold, but amplitudes "
            "are in each channel's standard deviations. Give the recording before that step."
        )
    elif kind == DENSITY:
        absolute = np.median(np.abs(levels)) > max(ABSOLUTE, 3 * np.median(spreads))
        if absolute and tags:
            raw[picks, :] = np.log(10) * (data - levels[:, None])
            warn(
                "The optical density is absolute, as Artinis and FieldTrip write it in log10, so "
                "its changes were multiplied by 2.303. If it was in natural logarithms, divide "
                "the amplitudes by that."
            )
        elif absolute or any(map(DECADIC.search, said)):
            warn(
                "The optical density was taken as natural logarithms, but may be in log10, as "
                "Artinis and FieldTrip write it. If so, multiply the amplitudes by 2.303."
            )


def scale_positions(raw: BaseRaw, factor: float) -> None:
    """Multiply the optodes' positions in place, and the landmarks if they share the fault."""
    for i in mne.pick_types(raw.info, fnirs=True, exclude=[]):
        raw.info["chs"][i]["loc"][:9] *= factor
    points = raw.info["dig"] or []
    if sizes := [size for point in points if (size := np.linalg.norm(point["r"])) > 0]:
        misfit = np.log(np.median(sizes) / HEAD_RADIUS)
        if abs(misfit + np.log(factor)) < abs(misfit):
            for point in points:
                point["r"] = factor * point["r"]


def to_haemoglobin(raw: BaseRaw, ppf: list[float], millimetres: float | None) -> BaseRaw:
    """Return the recording in molar. ``raw`` may be changed.

    ``millimetres`` is the separation of the pairs that have no positions.
    """
    types = raw.get_channel_types()
    if unused := [n for n, t in zip(raw.ch_names, types, strict=True) if t in FREQUENCY_DOMAIN]:
        raw.drop_channels(unused)
        warn("Only the intensity was used, not the frequency-domain amplitude and phase.")
    picks = mne.pick_types(raw.info, fnirs=True, exclude=[])
    marks, partners = raw.annotations, find_partners(raw.info)
    for k in np.flatnonzero(~is_marker(marks.description)):  # before a third wavelength is dropped
        marks.ch_names[k] = with_partners(marks.ch_names[k], partners)
    if not {INTENSITY, DENSITY} & set(types):
        if np.mean(np.abs(raw.get_data(picks)) > LARGEST_MOLAR) > 0.5:
            warn(
                "The concentrations are far too large to be molar, so the file probably omits its "
                "unit. The p-values hold, but amplitudes are mislabelled by that unit's factor."
            )
        return raw
    apart = _separations(raw, picks, millimetres)
    raw.info["bads"] = np.array(raw.ch_names)[marked_bad(raw.info)].tolist()  # MNE wants pairs
    gaps = _bridge_gaps(raw, picks, intensity=INTENSITY in types)
    if INTENSITY in types:
        raw = nirs.optical_density(raw)
    wavelengths = {float(raw.ch_names[i].split()[-1]) for i in picks}
    low, high = KNOWN_WAVELENGTHS
    if unknown := listing(f"{one:g}" for one in sorted(wavelengths) if not low <= one <= high):
        raise ValueError(
            f"Haemoglobin's absorption is tabulated from {low} to {high} nm, and the recording has "
            f"{unknown} nm. Correct its wavelengths, or export it without that one."
        )
    n_wavelengths = len(wavelengths)
    if len(ppf) not in (1, n_wavelengths):
        raise ValueError(f"--ppf takes one factor, or one for each of {n_wavelengths} wavelengths.")
    given = {} if (distances(raw.info, picks) > 0).all() else {"sd_distances": apart}
    raw = nirs.beer_lambert_law(raw, ppf if len(ppf) > 1 else ppf[0], **given)
    for i, name in enumerate(raw.ch_names):
        if (gap := gaps.get(pair_of(name))) is not None:
            raw[i, :] = np.where(gap, np.nan, raw[i][0])
    return raw


def _separations(raw: BaseRaw, picks: Ints, millimetres: float | None) -> Floats:
    """Return each channel's distance in metres. Concentrations scale with it, so never guess."""
    apart = distances(raw.info, picks)
    unknown = ~(apart > 0)
    if unknown.any() and millimetres is None:
        pairs = dict.fromkeys(pair_of(raw.ch_names[i]) for i in picks[unknown])
        raise ValueError(
            f"Optode positions are missing for {listing(pairs, 5)}, and concentrations depend on "
            "the separation. Give it with --distance MM, and name the short pairs with --short "
            "NAMES (--short none if there are none)."
        )
    if millimetres is not None:
        if not unknown.any():
            warn("Every pair has its positions, so --distance has no effect.")
        apart[unknown] = millimetres / 1e3
    if apart.max() < SHORT_DISTANCE or np.median(apart) > PLAUSIBLE_DISTANCES[1]:
        remedy = (
            "Give --distance in millimetres."
            if unknown.all()
            else "If the positions are in the wrong length unit, multiply them with "
            "--scale-positions FACTOR."
        )
        raise ValueError(
            f"The pairs are {1e3 * apart.min():.4g} to {1e3 * apart.max():.4g} mm apart, where "
            f"long ones are usually about 30 mm. {remedy}"
        )
    by_channel = np.full(raw.info["nchan"], np.nan)
    by_channel[picks] = apart
    return by_channel


def _bridge_gaps(raw: BaseRaw, picks: Ints, *, intensity: bool) -> dict[str, np.ndarray]:
    """Fill impossible samples, and return them by pair.

    MNE would spread one NaN over its whole channel, and take a negative intensity as positive.
    """
    gaps: dict[str, np.ndarray] = {}
    for i in picks:
        row = raw[i][0][0]
        pair = pair_of(raw.ch_names[i])
        if (gap := ~np.isfinite(row) | (intensity & (row <= 0))).any():
            raw[i, :] = np.where(gap, 1.0 if gap.all() else np.median(row[~gap]), row)
            gaps[pair] = gap | gaps.get(pair, False)
    if gaps:
        what = "are NaN or show no light" if intensity else "are NaN"
        warn(f"Samples that {what} were treated as missing, in {listing(gaps, 10)}.")
    return gaps
