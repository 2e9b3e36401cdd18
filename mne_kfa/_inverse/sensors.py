"""The observation equation: the usable data, and the lead field as MNE whitens and weighs it."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import mne
import numpy as np
from mne import BaseEpochs, Covariance, Evoked, Forward
from mne.io import BaseRaw
from mne.io.constants import FIFF
from mne.minimum_norm import make_inverse_operator, prepare_inverse_operator

from .._arrays import Floats, Ints, Mask
from .._recording.checks import check_choice, check_memory, check_type, listing, warn
from .._recording.outputs import replace_channels
from .._recording.samples import load, read_unmarked, read_values
from .._recording.timeline import read_timeline, stretches

Measured: TypeAlias = Evoked | BaseRaw | BaseEpochs

MOVED = 0.005  # m; a sensor this far from where the forward model has it spoils a focal estimate

LEAD_FIELD_COPIES = 6  # that MNE holds at once while it decomposes the lead field

# By the kind of source space: the classes for amplitudes and for vectors.
ESTIMATE_CLASSES = {
    "surface": (mne.SourceEstimate, mne.VectorSourceEstimate),
    "volume": (mne.VolSourceEstimate, mne.VolVectorSourceEstimate),
    "discrete": (mne.VolSourceEstimate, mne.VolVectorSourceEstimate),
    "mixed": (mne.MixedSourceEstimate, mne.MixedVectorSourceEstimate),
}


@dataclass(frozen=True)
class Sensors:
    """The usable part of a recording."""

    inst: Measured  # in memory; it may be the caller's own object
    picks: Ints
    data: Floats  # (n_channels, n_times), epochs end to end; a missing sample is NaN throughout
    starts: Mask  # true at the first sample of each run or epoch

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
    references = (p for p in info["projs"] if p["kind"] == FIFF.FIFFV_PROJ_ITEM_EEG_AVREF)
    averaged = {name for projector in references for name in projector["data"]["col_names"]}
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


@dataclass(frozen=True)
class Head:
    """The observation equation, in units in which the noise and the sources have unit variance."""

    leads: Floats  # (n_sources, n_orientations, rank)
    whitener: Floats  # (rank, n_channels); it applies the projectors too
    colourer: Floats  # (n_channels, rank)
    readout: Floats  # (n_sources, n_components, n_orientations): to the output, in A·m
    src: mne.SourceSpaces
    vector: bool  # whether the components are returned one by one

    def source_estimate(self, data: Floats, tmin: float, sfreq: float) -> Any:
        """Wrap an array of shape (n_sources, [3,] n_times)."""
        vertices = [space["vertno"].copy() for space in self.src]
        subject = self.src[0].get("subject_his_id")
        return ESTIMATE_CLASSES[self.src.kind][self.vector](
            data, vertices, tmin, 1 / sfreq, subject
        )


def read_head(
    sensors: Sensors,
    forward: Forward,
    noise_cov: Covariance,
    pick_ori: str | None,
    loose: Any,
    depth: Any,
    rank: Any,
) -> Head:
    """Take the weights and the whitener from a minimum-norm operator, so that they are MNE's."""
    info = mne.pick_info(sensors.inst.info, sensors.picks)
    _check_values(info, forward, noise_cov)
    size = LEAD_FIELD_COPIES * forward["sol"]["data"].size
    check_memory("The lead field", size, "Use a coarser source space.")
    if pick_ori is not None:
        check_choice("pick_ori", pick_ori, ("normal", "vector"))
    if pick_ori == "normal" and forward["src"].kind not in ("surface", "discrete"):
        raise ValueError(
            f'A {forward["src"].kind} source space has no normals. Use pick_ori=None or "vector".'
        )
    if mne.forward.is_fixed_orient(forward):
        loose = 0.0 if loose == "auto" else loose
        depth = depth if isinstance(depth, dict) else {"exp": depth}
        depth = {"allow_fixed_depth": True, **depth}
    elif pick_ori == "normal" and not forward["surf_ori"]:
        forward = mne.convert_forward_solution(forward, surf_ori=True)

    operator = make_inverse_operator(info, forward, noise_cov, loose, depth, rank=rank)
    nave = sensors.inst.nave if isinstance(sensors.inst, Evoked) else 1
    operator = prepare_inverse_operator(operator, nave, lambda2=1.0, method="MNE", copy=False)
    kept = operator["noise_cov"]["eig"] > 0
    fields = operator["sing"][:, None] * operator["eigen_fields"]["data"][:, kept]
    n_sources = operator["nsource"]
    leads = (operator["eigen_leads"]["data"] @ fields).reshape(n_sources, -1, kept.sum())

    n_orientations = leads.shape[1]
    if pick_ori == "vector":
        axes = operator["source_nn"].reshape(n_sources, n_orientations, 3).swapaxes(1, 2)
    else:  # In surface coordinates the normal comes last.
        axes = np.eye(n_orientations)[-1 if pick_ori == "normal" else 0 :]
    readout = axes * np.sqrt(operator["source_cov"]["data"]).reshape(n_sources, 1, -1)
    whitener = operator["whitener"][kept] @ operator["proj"]
    colourer = operator["colorer"][:, kept]
    return Head(leads, whitener, colourer, readout, operator["src"], pick_ori == "vector")


def _check_values(info: mne.Info, forward: Forward, noise_cov: Covariance) -> None:
    if not np.isfinite(forward["sol"]["data"]).all():
        raise ValueError(
            "The forward model holds NaN or infinity. Check the sensors' positions, and keep "
            "sources off the centre of a sphere model (exclude= in setup_volume_source_space)."
        )
    used = mne.pick_channels_cov(noise_cov, info.ch_names, exclude=[]).data
    if not (np.isfinite(used).all() and used.any()):
        raise ValueError(
            "The noise covariance is zero, NaN or infinite. Compute it from finite data that "
            "hold noise, or use mne.make_ad_hoc_cov."
        )
