"""The lead field, whitened and weighted by MNE itself, and MNE's containers for the sources."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from mne import Covariance, Evoked, Forward
from mne.minimum_norm import make_inverse_operator, prepare_inverse_operator

from .._arrays import Floats
from .._recording.checks import check_choice, check_memory
from .sensors import Sensors

LEAD_FIELD_COPIES = 6  # that MNE holds at once while it decomposes the lead field

# By the kind of source space: the classes for amplitudes and for vectors.
ESTIMATES = {
    "surface": (mne.SourceEstimate, mne.VectorSourceEstimate),
    "volume": (mne.VolSourceEstimate, mne.VolVectorSourceEstimate),
    "discrete": (mne.VolSourceEstimate, mne.VolVectorSourceEstimate),
    "mixed": (mne.MixedSourceEstimate, mne.MixedVectorSourceEstimate),
}


@dataclass(frozen=True)
class Head:
    """The observation equation, in units in which the noise and the sources have unit variance.

    Attributes
    ----------
    leads : array, shape (n_sources, n_orientations, rank)
    whitener : array, shape (rank, n_channels)
        It applies the projectors too.
    colourer : array, shape (n_channels, rank)
    readout : array, shape (n_sources, n_components, n_orientations)
        From those units to the components that were asked for, in ampere-metres.
    src : SourceSpaces
    vector : bool
        Whether the components are returned one by one.
    """

    leads: Floats
    whitener: Floats
    colourer: Floats
    readout: Floats
    src: mne.SourceSpaces
    vector: bool

    def source_estimate(self, data: Floats, tmin: float, sfreq: float) -> Any:
        """Wrap an array of shape (n_sources, [3,] n_times)."""
        vertices = [space["vertno"].copy() for space in self.src]
        subject = self.src[0].get("subject_his_id")
        return ESTIMATES[self.src.kind][self.vector](data, vertices, tmin, 1 / sfreq, subject)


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
