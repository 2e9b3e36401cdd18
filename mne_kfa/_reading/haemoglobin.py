"""The command's way to haemoglobin. Remedies name its flags."""

from itertools import compress

import mne
import numpy as np
from mne.io import BaseRaw
from mne.preprocessing import nirs

from .._arrays import Floats, Ints
from .._recording import channels
from .._recording.channels import DENSITY, INTENSITY, PLAUSIBLE_DISTANCES, SHORT_DISTANCE
from .._recording.checks import listing, warn
from .._recording.timeline import is_marker

FREQUENCY_DOMAIN = ("fnirs_fd_ac_amplitude", "fnirs_fd_phase")
LARGEST_MOLAR = 1e-3  # M; tissue holds about a tenth of this in all
HEAD_RADIUS = 0.09  # m
KNOWN_WAVELENGTHS = (250, 1000)  # nm; the extent of MNE's extinction coefficients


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
    marks, partners = raw.annotations, channels.find_partners(raw.info)
    for k in np.flatnonzero(~is_marker(marks.description)):  # before a third wavelength is dropped
        marks.ch_names[k] = channels.with_partners(marks.ch_names[k], partners)
    if not {INTENSITY, DENSITY} & set(types):
        if np.mean(np.abs(raw.get_data(picks)) > LARGEST_MOLAR) > 0.5:
            warn(
                "The concentrations are far too large to be molar, so the file probably omits its "
                "unit. The p-values hold, but amplitudes are mislabelled by that unit's factor."
            )
        return raw
    apart = _separations(raw, picks, millimetres)
    raw.info["bads"] = list(compress(raw.ch_names, channels.marked_bad(raw.info)))  # whole pairs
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
    if len(ppf) not in (1, count := len(wavelengths)):
        raise ValueError(f"--ppf takes one factor, or one for each of {count} wavelengths.")
    given = {} if (channels.distances(raw.info, picks) > 0).all() else {"sd_distances": apart}
    raw = nirs.beer_lambert_law(raw, ppf if len(ppf) > 1 else ppf[0], **given)
    for i, name in enumerate(raw.ch_names):
        if (gap := gaps.get(channels.pair_of(name))) is not None:
            raw[i, :] = np.where(gap, np.nan, raw[i][0])
    return raw


def _separations(raw: BaseRaw, picks: Ints, millimetres: float | None) -> Floats:
    """Return each channel's distance in metres. Concentrations scale with it, so never guess."""
    apart = channels.distances(raw.info, picks)
    unknown = ~(apart > 0)
    if unknown.any() and millimetres is None:
        pairs = dict.fromkeys(channels.pair_of(raw.ch_names[i]) for i in picks[unknown])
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
        pair = channels.pair_of(raw.ch_names[i])
        if (gap := ~np.isfinite(row) | (intensity & (row <= 0))).any():
            raw[i, :] = np.where(gap, 1.0 if gap.all() else np.median(row[~gap]), row)
            gaps[pair] = gap | gaps.get(pair, False)
    if gaps:
        what = "are NaN or show no light" if intensity else "are NaN"
        warn(f"Samples that {what} were treated as missing, in {listing(gaps, 10)}.")
    return gaps
