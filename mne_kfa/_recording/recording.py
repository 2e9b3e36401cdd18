"""An fNIRS recording, checked once and held as arrays; and its optical density as haemoglobin."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cache, cached_property
from statistics import median

import mne
import numpy as np

from .._arrays import Floats, Ints, Mask, count_true
from .channels import (
    COMMON,
    DENSITY,
    HAEMOGLOBIN,
    Names,
    Roles,
    chroma_of,
    chromas,
    explain_no_short,
    find_roles,
    marked_bad,
    pair_of,
    require_long,
)
from .checks import listing, warn
from .samples import is_clipped, load, read_samples
from .timeline import Instance, Timeline, read_timeline

LEAST_PRESENT = 0.75  # share of the recording that a channel must cover to serve as a regressor
WAVELENGTHS = range(600, 1001)  # nm; where MNE knows the extinction coefficients

Conversion = list[tuple[Ints, Floats]]  # a pair's two rows, and the matrix that converts them


@dataclass(frozen=True)
class Recording:
    """Channels by role, each (n_channels, n_times) in the input's order and units.

    NaN marks every sample that is missing, under a bad annotation, or in a dead channel.
    """

    inst: Instance  # loaded, to build outputs from. It may be the caller's: never change it.
    timeline: Timeline
    roles: Roles
    long: Floats  # every long channel, those marked bad too
    short: Floats  # only those that are fit to be regressors
    aux: Floats  # likewise
    short_picks: Ints  # where the rows of short are in inst
    kinds: list[str]  # each long channel's chromophore or wavelength
    short_kinds: list[str]
    notes: list[str]  # what the user has been warned of

    @property
    def sfreq(self) -> float:
        """The sampling rate in Hz."""
        return self.timeline.sfreq

    @cached_property
    def info(self) -> mne.Info:
        """A copy of the measurement info with the long channels alone."""
        return mne.pick_info(self.inst.info, self.roles.long)

    @cached_property
    def alive(self) -> Mask:
        """Which long channels have any data."""
        return np.logical_not(np.isnan(self.long).all(axis=1))

    @cached_property
    def present(self) -> Ints:
        """How many long channels have data at each sample."""
        return count_true(~np.isnan(self.long), axis=0)

    @cached_property
    def trusted(self) -> Mask:
        """Which long channels may inform the analysis of others."""
        return self.alive & ~marked_bad(self.inst.info)[self.roles.long]

    def require_short(self, *, stand_in: bool = False, also: str = "") -> None:
        """Refuse a recording without usable short channels, naming the cause."""
        if not len(self.short):
            other = f', let the long channels\' common signal stand in with short="{COMMON}"'
            raise ValueError(
                f"{also}{explain_no_short(self.inst.info, self.roles)} Name usable ones with "
                f"short=[...]{other if stand_in else ''}, or call fit_hr, which works without them."
            )


def read_recording(
    inst: Instance,
    *,
    short: Names = None,
    aux: Names = None,
    haemoglobin: bool = False,
    epochs: bool = True,
    need_long: bool = True,
) -> Recording:
    """Check a recording and sort its channels; ``haemoglobin`` refuses optical density."""
    inst = load(inst, epochs=epochs)
    roles = find_roles(inst.info, short, aux, haemoglobin=haemoglobin)
    names, notes = np.array(inst.ch_names), []
    long = read_samples(inst, roles.long)
    counts = count_true(~np.isnan(long))
    if need_long:
        require_long(inst.info, roles)
        if not counts.any():
            raise ValueError(
                "No usable data: every long channel is flat, NaN or under a bad annotation. "
                "Check the conversion and the annotations."
            )
        if not counts.all():
            dead = listing(names[roles.long[counts == 0]])
            notes.append(warn(f"These long channels are flat or NaN and have no result: {dead}."))

    bad = marked_bad(inst.info)
    short_picks = roles.short[~bad[roles.short] & (not roles.common)]
    aux_picks = roles.aux[~bad[roles.aux]]
    shorts = read_samples(inst, short_picks)
    extra = read_samples(inst, aux_picks, dropouts=False)
    present = [count_true(~np.isnan(data)) for data in (shorts, extra)]
    reference = median(counts[counts > 0].tolist()) if counts.any() else present[0].max(initial=0)
    good_short, good_aux = (n > LEAST_PRESENT * reference for n in present)
    good_short &= ~is_clipped(shorts)
    if left_out := listing(names[np.append(short_picks[~good_short], aux_picks[~good_aux])], 200):
        notes.append(warn(f"Flat, saturated or NaN, so left out of the regressors: {left_out}."))

    short_picks, shorts, extra = short_picks[good_short], shorts[good_short], extra[good_aux]
    timeline, of_all = read_timeline(inst), np.array(chromas(inst.info))
    kinds = of_all[roles.long].tolist(), of_all[short_picks].tolist()
    return Recording(inst, timeline, roles, long, shorts, extra, short_picks, *kinds, notes)


def as_haemoglobin(recording: Recording) -> tuple[Recording, Conversion]:
    """Convert the arrays of every whole pair of wavelengths; return the long channels' conversion.

    Two wavelengths are nearly the same signal, where HbO and HbR differ in size and noise. Fitting
    in these terms makes cleaning before and after the Beer-Lambert law agree.
    """
    if DENSITY not in recording.roles.types:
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
        wavelength = chroma_of(names[row], DENSITY)
        if wavelength.isdigit() and int(wavelength) in WAVELENGTHS:
            members[pair_of(names[row])].append((int(wavelength), row))
    pairs = [np.array(sorted(pair)).T for pair in members.values() if len(pair) == 2]
    return [(rows, _beer_lambert(*wavelengths)) for wavelengths, rows in pairs]


@cache
def _beer_lambert(first: int, second: int) -> Floats:
    """MNE's conversion is linear, so converting an identity matrix reveals it."""
    info = mne.create_info([f"S1_D1 {first}", f"S1_D1 {second}"], 1.0, DENSITY)
    for channel, wavelength in zip(info["chs"], (first, second), strict=True):
        channel["loc"][:10] = [0.015, 0, 0, 0, 0, 0, 0.03, 0, 0, wavelength]
    probe = mne.io.RawArray(np.eye(2), info, verbose="error")
    with mne.use_log_level("error"):
        return mne.preprocessing.nirs.beer_lambert_law(probe).get_data()
