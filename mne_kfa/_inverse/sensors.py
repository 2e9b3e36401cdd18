"""The recording: which channels and samples count, and whether the three inputs belong together."""

from dataclasses import dataclass
from typing import TypeAlias

import mne
import numpy as np
from mne import BaseEpochs, Covariance, Evoked, Forward
from mne.io import BaseRaw
from mne.io.constants import FIFF

from .._arrays import Floats, Ints, Mask
from .._recording.checks import check_type, listing, warn
from .._recording.outputs import replace_channels
from .._recording.samples import load, read_unmarked, read_values
from .._recording.timeline import read_timeline, stretches

Measured: TypeAlias = Evoked | BaseRaw | BaseEpochs

MOVED = 0.005  # m; a sensor this far from where the forward model has it spoils a focal estimate


@dataclass(frozen=True)
class Sensors:
    """The usable part of a recording.

    Attributes
    ----------
    inst : Evoked, Raw or Epochs
        In memory. It may be the caller's own object.
    picks : array, shape (n_channels,)
    data : array, shape (n_channels, n_times)
        Epochs lie end to end. A missing sample is NaN in every channel.
    starts : array, shape (n_times,)
        True at the first sample of each run or epoch.
    """

    inst: Measured
    picks: Ints
    data: Floats
    starts: Mask

    def unbroken(self) -> list[slice]:
        """Return the stretches that hold neither a missing sample nor a join."""
        known = ~np.isnan(self.data[0])
        firsts = np.flatnonzero(self.starts)
        return [
            slice(first + start, first + stop)
            for first, run in zip(firsts, np.split(known, firsts[1:]), strict=True)
            for start, stop in stretches(run)
        ]

    def subtract(self, fitted: Floats) -> Measured:
        """Return a copy of the recording less an array shaped like ``data``."""
        if isinstance(self.inst, Evoked):
            residual = self.inst.copy()
            residual.data[self.picks] -= fitted
            return residual
        return replace_channels(self.inst, self.picks, read_values(self.inst, self.picks) - fitted)


def read_sensors(inst: Measured, forward: Forward, noise_cov: Covariance) -> Sensors:
    """Check the inputs against each other, and read the good channels of the modelled types."""
    check_type("inst", inst, (Evoked, BaseRaw, BaseEpochs), "Evoked, Raw or Epochs")
    check_type("forward", forward, Forward, "a Forward, from mne.make_forward_solution")
    check_type("noise_cov", noise_cov, Covariance, "a Covariance, such as mne.make_ad_hoc_cov's")
    picks = _match_channels(inst.info, forward, noise_cov)
    _check_reference(inst.info, picks)
    _check_positions(inst.info, picks, forward["info"])
    inst = inst if isinstance(inst, Evoked) else load(inst)
    if np.iscomplexobj(inst.get_data(picks[:1])):
        raise ValueError("The data are complex. Pass them as they were before apply_hilbert.")
    if isinstance(inst, Evoked):
        data = inst.data[picks].astype(float)
        firsts = np.zeros(1, int)
    else:
        data = read_unmarked(inst, picks)
        firsts = read_timeline(inst).bounds[:-1]

    finite = np.isfinite(data)
    alive = finite.any(axis=1)
    missing = ~finite[alive].all(axis=0)
    if not alive.any() or missing.all():
        raise ValueError(
            "Every sample is NaN, infinite or under a BAD annotation in some channel. "
            'Add the channels with gaps to info["bads"], or remove the annotations.'
        )
    if not alive.all():
        dead = listing(inst.ch_names[pick] for pick in picks[~alive])
        warn(f"Left out, having no usable sample: {dead}.")
    if missing.any():
        warn(
            f"{missing.sum()} of {missing.size} samples are NaN, infinite or under a BAD "
            "annotation in some channel. The sources there are predicted from the other samples."
        )
    data = data[alive]
    data[:, missing] = np.nan
    return Sensors(inst, picks[alive], data, np.isin(np.arange(missing.size), firsts))


def _match_channels(info: mne.Info, forward: Forward, noise_cov: Covariance) -> Ints:
    modelled = sorted(set(forward["info"].get_channel_types()))
    bads = {*info["bads"], *noise_cov["bads"]}
    kinds = dict(zip(info.ch_names, info.get_channel_types(), strict=True))
    names = [name for name, kind in kinds.items() if kind in modelled and name not in bads]
    if not names:
        raise ValueError(
            f"The forward model is for {listing(modelled)} channels, and the data have no good "
            'one. Check info["bads"], noise_cov["bads"] and that the model is this recording\'s.'
        )
    for what, known in (
        ("forward model", forward.ch_names),
        ("noise covariance", noise_cov.ch_names),
    ):
        if absent := [name for name in names if name not in known]:
            raise ValueError(
                f"The {what} lacks {len(absent)} of the data's {len(names)} good channels: "
                f'{listing(absent)}. Compute it from this recording, or add them to info["bads"].'
            )
    return mne.pick_channels(info.ch_names, names, ordered=True)


def _check_reference(info: mne.Info, picks: Ints) -> None:
    """Demand what MNE does: a projector, the one reference that reaches the lead field too."""
    eeg = {info.ch_names[pick] for pick in picks if mne.channel_type(info, pick) == "eeg"}
    averaged = {
        name
        for projector in info["projs"]
        if projector["kind"] == FIFF.FIFFV_PROJ_ITEM_EEG_AVREF
        for name in projector["data"]["col_names"]
    }
    if eeg and (info["custom_ref_applied"] or not eeg <= averaged):
        raise ValueError(
            "EEG needs the average reference as a projector, and no custom reference, so that the "
            "forward model can be given the same one. Call set_eeg_reference(projection=True)."
        )


def _check_positions(info: mne.Info, picks: Ints, modelled: mne.Info) -> None:
    def position(info: mne.Info, name: str) -> Floats:
        channel = info["chs"][info.ch_names.index(name)]
        if channel["coord_frame"] != FIFF.FIFFV_COORD_DEVICE or info["dev_head_t"] is None:
            return channel["loc"][:3]
        return mne.transforms.apply_trans(info["dev_head_t"], channel["loc"][:3])

    names = [info.ch_names[pick] for pick in picks if info["chs"][pick]["loc"][:3].any()]
    shifts = np.array([np.linalg.norm(position(info, n) - position(modelled, n)) for n in names])
    if (shifts > MOVED).any():
        warn(
            f"{(shifts > MOVED).sum()} sensors are up to {1e3 * np.nanmax(shifts):.0f} mm from "
            "where the forward model has them. Compute it from this recording's info."
        )
