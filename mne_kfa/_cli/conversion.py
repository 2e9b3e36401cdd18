"""From light intensity or optical density to haemoglobin."""

import mne
import numpy as np
from mne.io import BaseRaw
from mne.preprocessing import nirs

from .._arrays import Floats, Ints
from .._recording.channels import (
    PLAUSIBLE_DISTANCES,
    SHORT_DISTANCE,
    distances,
    marked_bad,
    pair_of,
)
from .._recording.checks import listing, warn
from .options import DEFAULT_PPF, Analysis

FREQUENCY_DOMAIN = ("fnirs_fd_ac_amplitude", "fnirs_fd_phase")
LARGEST_MOLAR = 1e-3  # M; tissue holds about a tenth of this in all
COUPLED = 0.5  # the scalp coupling index below which MNE's tutorial rejects a pair
HEART_RATE = 3.6  # Hz; the sampling rate that the index's cardiac filter needs


def to_haemoglobin(raw: BaseRaw, analysis: Analysis) -> BaseRaw:
    """Return the recording in molar. ``raw`` may be changed."""
    types = raw.get_channel_types()
    if unused := [n for n, t in zip(raw.ch_names, types, strict=True) if t in FREQUENCY_DOMAIN]:
        raw.drop_channels(unused)
        warn("Only the intensity was used, not the frequency-domain amplitude and phase.")
    picks = mne.pick_types(raw.info, fnirs=True, exclude=[])
    if not picks.size:
        raise ValueError(
            f"No fNIRS channels, only {listing(sorted(set(types)))}. Give an fNIRS recording."
        )
    for i in picks:
        raw.info["chs"][i]["loc"][:9] *= analysis.scale_positions or 1.0
    if not {"fnirs_cw_amplitude", "fnirs_od"} & set(types):
        _check_converted(raw, picks, analysis)
        return raw
    apart = _separations(raw, picks, analysis.distance)
    raw.info["bads"] = np.array(raw.ch_names)[marked_bad(raw.info)].tolist()  # MNE wants pairs
    gaps = _bridge_gaps(raw, picks, intensity="fnirs_cw_amplitude" in types)
    if "fnirs_cw_amplitude" in types:
        raw = nirs.optical_density(raw)
    _note_poor_contact(raw)
    ppf = analysis.ppf or [DEFAULT_PPF]
    n_wavelengths = len({raw.ch_names[i].split()[-1] for i in picks})
    if len(ppf) not in (1, n_wavelengths):
        raise ValueError(f"--ppf takes one factor, or one for each of {n_wavelengths} wavelengths.")
    given = {} if (distances(raw.info, picks) > 0).all() else {"sd_distances": apart}
    raw = nirs.beer_lambert_law(raw, ppf if len(ppf) > 1 else ppf[0], **given)
    for i, name in enumerate(raw.ch_names):
        if (gap := gaps.get(pair_of(name))) is not None:
            raw[i, :] = np.where(gap, np.nan, raw[i][0])
    return raw


def _check_converted(raw: BaseRaw, picks: Ints, analysis: Analysis) -> None:
    if analysis.ppf or analysis.distance or analysis.scale_positions:
        warn("The recording is haemoglobin already, so no option changes its concentrations.")
    values = np.abs(raw.get_data(picks))
    if np.mean(values > LARGEST_MOLAR) > 0.5:
        warn(
            "The concentrations are far too large to be molar, so the file probably omits its "
            "unit. The p-values hold, but amplitudes are mislabelled by that unit's factor."
        )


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


def _note_poor_contact(density: BaseRaw) -> None:
    if density.info["sfreq"] <= HEART_RATE or density.info["lowpass"] < HEART_RATE / 2:
        return
    with np.errstate(all="ignore"):
        coupled = np.mean(nirs.scalp_coupling_index(density, verbose="error") >= COUPLED)
    if coupled < 0.5:
        warn(
            f"{100 * (1 - coupled):.0f} % of the pairs show no heartbeat (a scalp coupling index "
            f"under {COUPLED:g}). The optodes may have had poor contact: distrust the results."
        )
