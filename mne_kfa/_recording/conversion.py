"""Optical density as haemoglobin, up to each pair's scale, and back."""

from collections import defaultdict
from dataclasses import replace
from functools import cache

import mne
import numpy as np

from .._arrays import Floats, Ints
from .channels import HAEMOGLOBIN, chroma_of, pair_of
from .recording import Recording

WAVELENGTHS = range(600, 1001)  # nm; where MNE knows the extinction coefficients

Conversion = list[tuple[Ints, Floats]]  # a pair's two rows, and the matrix that converts them


def as_haemoglobin(recording: Recording) -> tuple[Recording, Conversion]:
    """Convert the arrays of every whole pair of wavelengths; return the long channels' conversion.

    Two wavelengths are nearly the same signal, where HbO and HbR differ in size and noise. Fitting
    in these terms makes cleaning before and after the Beer-Lambert law agree.
    """
    if "fnirs_od" not in recording.roles.types:
        return recording, []
    names = np.array(recording.inst.ch_names)
    long = _find_pairs(names[recording.roles.long], recording.alive)
    short = _find_pairs(names[recording.short_picks], np.ones(len(recording.short), bool))
    arrays = recording.long.copy(), recording.short.copy()
    kinds = np.array(recording.kinds, object), np.array(recording.short_kinds, object)
    for data, own, conversion in zip(arrays, kinds, (long, short), strict=True):
        for rows, matrix in conversion:
            data[rows], own[rows] = matrix @ data[rows], HAEMOGLOBIN
    converted = replace(recording, long=arrays[0], short=arrays[1])
    return replace(converted, kinds=kinds[0].tolist(), short_kinds=kinds[1].tolist()), long


def convert_back(data: Floats, conversion: Conversion) -> None:
    """Undo a conversion in place."""
    for rows, matrix in conversion:
        data[rows] = np.linalg.inv(matrix) @ data[rows]


def _find_pairs(names: np.ndarray, alive: np.ndarray) -> Conversion:
    members = defaultdict(list)
    for row in np.flatnonzero(alive):
        wavelength = chroma_of(names[row], "fnirs_od")
        if wavelength.isdigit() and int(wavelength) in WAVELENGTHS:
            members[pair_of(names[row])].append((int(wavelength), row))
    pairs = [np.array(sorted(pair)).T for pair in members.values() if len(pair) == 2]
    return [(rows, _beer_lambert(*wavelengths)) for wavelengths, rows in pairs]


@cache
def _beer_lambert(first: int, second: int) -> Floats:
    """MNE's conversion is linear, so converting an identity matrix reveals it."""
    info = mne.create_info([f"S1_D1 {first}", f"S1_D1 {second}"], 1.0, "fnirs_od")
    for channel, wavelength in zip(info["chs"], (first, second), strict=True):
        channel["loc"][:10] = [0.015, 0, 0, 0, 0, 0, 0.03, 0, 0, wavelength]
    probe = mne.io.RawArray(np.eye(2), info, verbose="error")
    with mne.use_log_level("error"):
        return mne.preprocessing.nirs.beer_lambert_law(probe).get_data()
