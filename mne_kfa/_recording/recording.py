"""An fNIRS recording, checked once and held as arrays."""

from dataclasses import dataclass
from functools import cached_property
from statistics import median

import mne
import numpy as np

from .._arrays import Floats, Ints, Mask, count_true
from .channels import (
    COMMON,
    Names,
    Roles,
    chroma_of,
    explain_no_short,
    find_roles,
    marked_bad,
    require_long,
)
from .checks import listing, warn
from .samples import is_clipped, load, read_samples
from .timeline import Instance, Timeline, read_timeline

LEAST_PRESENT = 0.75  # share of the recording that a channel must cover to serve as a regressor


@dataclass(frozen=True)
class Recording:
    """Channels by role, each (n_channels, n_times) in the input's order and units.

    NaN marks every sample that is missing, under a bad annotation, or in a dead channel.

    Attributes
    ----------
    inst : Raw or Epochs
        The loaded input, to build outputs from. It may be the caller's: never change it.
    timeline : Timeline
    roles : Roles
    long : array
        Every long channel, those marked bad too.
    short, aux : array
        Only the channels that are fit to be regressors.
    short_picks : array
        Where the rows of ``short`` are in ``inst``.
    kinds, short_kinds : list of str
        Each long and each short channel's chromophore or wavelength.
    notes : list of str
        What the user has been warned of.
    """

    inst: Instance
    timeline: Timeline
    roles: Roles
    long: Floats
    short: Floats
    aux: Floats
    short_picks: Ints
    kinds: list[str]
    short_kinds: list[str]
    notes: list[str]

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
        return self.alive & ~np.array(marked_bad(self.inst.info), bool)[self.roles.long]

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

    bad = np.array(marked_bad(inst.info), bool)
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

    def kinds(picks: Ints) -> list[str]:
        return [chroma_of(inst.ch_names[i], roles.types[i]) for i in picks.tolist()]

    return Recording(
        inst,
        read_timeline(inst),
        roles,
        long,
        shorts[good_short],
        extra[good_aux],
        short_picks[good_short],
        kinds(roles.long),
        kinds(short_picks[good_short]),
        notes,
    )
