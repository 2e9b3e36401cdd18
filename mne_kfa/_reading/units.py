"""Units as files spell them, and what to take where they give none."""

import re

import numpy as np

from .._arrays import Floats
from .._recording.checks import warn
from .clock import PERIODS

PREFIXES = {"": 1.0, "d": 0.1, "c": 1e-2, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
SPELT_OUT = {"centi": "c", "milli": "m", "micro": "u", "nano": "n", "µ": "u", "μ": "u"}
UNSTATED = {"", "unknown", "n/a", "none", "a.u.", "au", "arbitrary", "unitless"}
LONG_TIMES = dict.fromkeys(("min", "minute", "minutes"), 60.0) | {"h": 3600.0}
USUAL_SEPARATIONS = (0.007, 0.07)  # m; a factor of ten, so that only one unit can fit
USUAL_CHANGE = 0.5e-6  # M; HbO's SD, which units a thousandfold apart miss by far
SURELY_NOT_MOLAR = 1e-4  # M; all the haemoglobin that tissue holds
BEYOND_MNE = 1e-2  # M; more than a wrong pathlength factor or length unit makes of molar data


def is_stated(unit: str) -> bool:
    """Tell a unit from the words that stand for none."""
    return unit.strip().lower() not in UNSTATED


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


def spreads_of(data: Floats) -> Floats:
    """Return the standard deviation of each row that varies."""
    spreads = np.array([np.std(known) for row in data if (known := row[np.isfinite(row)]).size])
    return spreads[(spreads > 0) & np.isfinite(spreads)]


def guess_molar(data: Floats, by_mne: bool) -> float:
    """Return the unit that makes haemoglobin, (n_channels, n_times), change as it usually does."""
    spread = float(np.median(spreads)) if (spreads := spreads_of(data)).size else 0.0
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


def _prefix(unit: str, base: str) -> float | None:
    unit = "".join(unit.lower().split())
    for word, letter in SPELT_OUT.items():
        unit = unit.replace(word, letter)
    match = re.fullmatch(f"([{''.join(PREFIXES)}]??)(?:{base})", unit)
    return PREFIXES[match[1]] if match else None
