"""Units as files spell them, what to take where they give none, and other clues to scale."""

import re

import mne
import numpy as np
from mne.io import BaseRaw

from .._arrays import Floats
from .._recording.channels import DENSITY, INTENSITY
from .._recording.checks import listing, warn
from .clock import PERIODS

PREFIXES = {"": 1.0, "d": 0.1, "c": 1e-2, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
SPELT_OUT = {"centi": "c", "milli": "m", "micro": "u", "nano": "n", "µ": "u", "μ": "u"}
NO_UNIT = {"", "unknown", "n/a", "none", "a.u.", "au", "arbitrary", "unitless"}
LONG_TIMES = dict.fromkeys(("min", "minute", "minutes"), 60.0) | {"h": 3600.0}
USUAL_SEPARATIONS = (0.007, 0.07)  # m; a factor of ten, so that only one unit can fit
USUAL_CHANGE = 0.5e-6  # M; HbO's SD, which units a thousandfold apart miss by far
SURELY_NOT_MOLAR = 1e-4  # M; all the haemoglobin that tissue holds
BEYOND_MNE = 1e-2  # M; more than a wrong pathlength factor or length unit makes of molar data
ABSOLUTE = 0.2  # a change of optical density averages far less, and an absolute one more
Z_SHARE = 0.75  # of the channels; in z-scores their standard deviations are 1, to within 1 %
DECADIC = re.compile("artinis|oxysoft|fieldtrip", re.IGNORECASE)  # these write density in log10
Z_SCORED = re.compile("(?<![a-z])z[ _-]?(norm|scor|transf)", re.IGNORECASE)
HIGH_PASSED = re.compile(r"(high|band).?pass|low_cutoff|THP(BW|GLM|FFT)|\bHPF", re.IGNORECASE)
SWITCHED_OFF = re.compile(r"[0.]*( ?hz)?|none|off|no|false|n/a", re.IGNORECASE)
LATER_STEPS = {INTENSITY: (" OD", " CC"), DENSITY: (" CC",)}  # Satori's tags for other data


def is_stated(unit: str) -> bool:
    """Tell a unit from the words that stand for none."""
    return unit.strip().lower() not in NO_UNIT


def seconds_in(unit: str, step: float) -> float:
    """Return the length of a time unit. ``step`` is the usual one between samples."""
    if not is_stated(unit):
        if step > PERIODS[1]:
            warn(f"The file has no TimeUnit. Samples {step:g} apart were taken as milliseconds.")
            return 1e-3
        if not unit:  # Homer writes "unknown" in every file, and means seconds
            warn("The file has no TimeUnit, so its times were taken as seconds.")
        return 1.0
    if factor := _prefix(unit, "s|secs?|seconds?") or LONG_TIMES.get(unit.strip().lower()):
        return factor
    raise ValueError(f"Its TimeUnit, {unit!r}, is unknown. Correct it to s or ms.")


def metres_in(unit: str, separations: Floats) -> float:
    """Return the length of a unit; without one, of the unit that makes the pairs plausible."""
    if is_stated(unit):
        if factor := _prefix(unit, "m|met(?:er|re)s?"):
            return factor
        raise ValueError(f"Its length unit, {unit!r}, is unknown. Correct it to m, cm or mm.")
    if not (known := separations[separations > 0]).size:
        return 1.0
    usual = np.median(known)
    for name, factor in (("m", 1.0), ("cm", 1e-2), ("mm", 1e-3)):
        if USUAL_SEPARATIONS[0] <= usual * factor < USUAL_SEPARATIONS[1]:
            warn(f"The file has no length unit. Pairs {usual:.3g} apart were taken as {name}.")
            return factor
    warn(f"The file has no length unit, and its pairs are {usual:.3g} apart. It was taken as m.")
    return 1.0


def volts_in(unit: str) -> float:
    """Return the scale of an intensity, on which no result depends."""
    return _prefix(unit, "v") or 1.0


def molar_in(unit: str) -> float | None:
    """Return a concentration's unit in molar, or None if it is no such unit."""
    if per_cubic_metre := _prefix(unit, r"mol/m\^?3"):
        return per_cubic_metre / 1e3
    if re.fullmatch(r"\s*[cm]?m\s*", unit):  # in small letters, a length
        return None
    return _prefix(unit, r"m|molar|mole?s?(?:/(?:l|lit(?:er|re)|dm\^?3))?")


def _spreads_of(data: Floats) -> Floats:
    """Return the standard deviation of each row that varies."""
    spreads = np.array([np.std(known) for row in data if (known := row[np.isfinite(row)]).size])
    return spreads[(spreads > 0) & np.isfinite(spreads)]


def guess_molar(data: Floats, by_mne: bool) -> float:
    """Return the unit that makes haemoglobin, (n_channels, n_times), change as it usually does."""
    spread = float(np.median(spreads)) if (spreads := _spreads_of(data)).size else 0.0
    if by_mne and spread < BEYOND_MNE:
        if spread > SURELY_NOT_MOLAR:
            warn(
                f"MNE-NIRS wrote the file, so it was taken as molar. It varies by {spread:.2g} M, "
                "too much for tissue: check the pathlength factor and the positions' unit."
            )
        return 1.0
    names = ["M", "mM", "µM", "nM"]
    power = 0
    if spread > SURELY_NOT_MOLAR:
        power = min(round(np.log(spread / USUAL_CHANGE) / np.log(1e3)), len(names) - 1)
    warn(
        f"The file gives its haemoglobin no unit. It varies by about {spread:.2g}, so it was "
        f"taken as {names[power]}. If that is wrong the p-values hold, but not the amplitudes."
    )
    return 1e-3**power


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
    if kind == INTENSITY or not (spreads := _spreads_of(data := raw.get_data(picks))).size:
        return
    unit = 1e3 ** np.round(np.log10(np.median(spreads)) / 3)
    levels = np.ma.masked_invalid(data).mean(axis=1).filled(0)
    if np.mean(np.abs(spreads / unit - 1) < 0.01) > Z_SHARE or any(map(Z_SCORED.search, said)):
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


def _prefix(unit: str, base: str) -> float | None:
    unit = "".join(unit.lower().split())
    for word, letter in SPELT_OUT.items():
        unit = unit.replace(word, letter)
    match = re.fullmatch(f"([{''.join(PREFIXES)}]??)(?:{base})", unit)
    return PREFIXES[match[1]] if match else None
