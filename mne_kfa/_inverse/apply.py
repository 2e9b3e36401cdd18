"""Source imaging: from a recording to the modes, and from those to the currents."""

from collections.abc import Callable
from typing import Any

import mne
import numpy as np
from mne import BaseEpochs, Covariance, Forward
from mne.utils import logger
from sklearn.utils import gen_batches

from .._arrays import Floats, one_blas_thread
from .._recording.checks import check_choice, check_flag, check_memory, check_number
from .modes import Tracks, mix, track_modes
from .priors import Bands, Prior, learn_sparse_prior, random_walk_prior, split_into_bands
from .sensors import Head, Measured, Sensors, read_head, read_sensors

LAMBDA2 = 1 / 9  # MNE's default, for an amplitude signal-to-noise ratio of 3
DATA_COPIES = 6  # of the sensor data, held at once

BLOCK_VALUES = 2**22  # values computed at once, which bounds the temporary arrays


@mne.verbose
def apply_kalman_inverse(
    inst: Measured,
    forward: Forward,
    noise_cov: Covariance,
    *,
    method: str = "sparse",
    smooth: bool = True,
    lambda2: float | None = None,
    process_noise: float | None = None,
    loose: float | str | dict[str, float] = "auto",
    depth: float | dict[str, Any] | None = 0.8,
    rank: str | dict[str, int] | None = None,
    pick_ori: str | None = None,
    return_variance: bool = False,
    return_residual: bool = False,
    verbose: bool | str | int | None = None,
) -> Any:
    """Estimate the sources of EEG or MEG with a Kalman filter or smoother.

    Parameters
    ----------
    inst : Evoked | Raw | Epochs
        The data. EEG needs the average reference as a projector. Each epoch, and each run of a
        concatenated Raw, is filtered by itself, under one model learnt from all of them. A sample
        that is NaN, infinite or under a ``BAD`` annotation in any used channel counts as missing.
    forward : Forward
        On a surface, volume, discrete or mixed source space. It must cover all the good channels
        of the types that it models; other types are ignored.
    noise_cov : Covariance
        The noise of a single trial; for an Evoked it is divided by ``nave``. The default method
        uses its shape and learns its scale.
    method : "sparse" | "static" | "dynamic"
        ``"sparse"`` learns each source's variance, the sources' dynamics and the noise level,
        and is focal: most sources come out as exactly zero. The others are the filter of Li, Liu
        and Shi (2009), with sources that are constant or follow a random walk. They are as
        spread out as a minimum-norm estimate.
    smooth : bool
        Whether the estimate at each time uses all the samples, or only those up to it. Whatever
        is learnt is learnt from all of them.
    lambda2 : float | None
        For ``"static"`` and ``"dynamic"``: the regularisation of the first sample, as in
        :func:`mne.minimum_norm.apply_inverse`. None means 1/9.
    process_noise : float | None
        For ``"dynamic"``: the variance that a source gains in a second, as a multiple of its
        starting variance. None learns it by maximum likelihood.
    loose : float | "auto" | dict
        The variance of the tangential components relative to the normal one: 0 fixes the
        orientation and 1 frees it. ``"auto"`` is 0.2 on a surface, 0 for a forward model of fixed
        orientation, and 1 otherwise.
    depth : float | dict | None
        Depth weighting, as in :func:`mne.minimum_norm.make_inverse_operator`. For ``"sparse"``
        it sets only the variances from which learning starts.
    rank : None | "info" | "full" | dict
        The rank of the noise covariance, as in :func:`mne.compute_rank`. None estimates it.
    pick_ori : None | "normal" | "vector"
        None gives the length of the current, or its signed value if the orientation is fixed;
        ``"normal"`` its component along the surface normal; ``"vector"`` all three components.
    return_variance, return_residual : bool
        Whether to return the posterior variance, and the residual.
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    stc : source estimate | list of source estimate
        Currents in A·m, shape (n_sources, [3,] n_times), in the class that
        :func:`mne.minimum_norm.apply_inverse` would return. For Epochs, a list.
    variance : source estimate | list of source estimate
        Only with ``return_variance``. Like ``stc``, in (A·m)²; where ``stc`` is a length, the sum
        over the three components. It takes the learnt model as true, so it leaves out the
        uncertainty about where a sparse source lies.
    residual : Evoked | Raw | Epochs
        Only with ``return_residual``. A copy of ``inst`` with the sources' field subtracted from
        the channels that were used.

    Notes
    -----
    :doc:`/methods/inverse` gives the model and its limits.

    Examples
    --------
    >>> stc = apply_kalman_inverse(evoked, forward, noise_cov)  # doctest: +SKIP
    >>> vertex, time = stc.get_peak()  # doctest: +SKIP
    """
    lambda2, process_noise = _check_method(method, lambda2, process_noise)
    check_flag("smooth", smooth)
    check_flag("return_variance", return_variance)
    check_flag("return_residual", return_residual)
    sensors = read_sensors(inst, forward, noise_cov)
    rows = forward["nsource"] * (3 if pick_ori == "vector" else 1) * (1 + return_variance)
    check_memory(
        "The source estimate",
        (rows + DATA_COPIES * len(sensors.picks)) * len(sensors.starts),
        "Crop or decimate the data, pass fewer epochs, or use a coarser source space.",
    )
    head = read_head(sensors, forward, noise_cov, pick_ori, loose, depth, rank)
    data = head.whitener @ sensors.data
    sfreq = inst.info["sfreq"]

    with one_blas_thread():
        if method == "sparse":
            prior = learn_sparse_prior(head.leads, _read_bands(data, sensors))
        else:
            step = _read_bands(data, sensors) if process_noise is None else process_noise / sfreq
            prior = random_walk_prior(head.leads, lambda2, step)
            logger.info(f"process_noise is {prior.dynamics.process_noise * lambda2 * sfreq:.6g}.")
        tracks = track_modes(data, sensors.starts, prior.modes, prior.dynamics, prior.noise, smooth)
    posterior = Posterior(head, prior, tracks)

    def estimates(values: Callable[[slice], Floats]) -> Any:
        n_times = len(inst.times)
        found = [
            head.source_estimate(values(slice(first, first + n_times)), inst.times[0], sfreq)
            for first in range(0, data.shape[1], n_times)
        ]
        return found if isinstance(inst, BaseEpochs) else found[0]

    results = [estimates(posterior.mean)]
    if return_variance:
        results.append(estimates(posterior.variance))
    if return_residual:
        fitted = head.colourer @ (prior.modes.vectors * prior.modes.gains) @ tracks.mean
        results.append(sensors.subtract(fitted))
    return tuple(results) if len(results) > 1 else results[0]


def _check_method(method: Any, lambda2: Any, process_noise: Any) -> tuple[float, float | None]:
    """Return ``lambda2``, and the process noise unless it is to be learnt."""
    check_choice("method", method, ("sparse", "static", "dynamic"))
    if lambda2 is not None and method == "sparse":
        raise ValueError(
            'method="sparse" learns its regularisation. Leave lambda2 out, or use "static" or '
            '"dynamic".'
        )
    if process_noise is not None:
        if method != "dynamic":
            raise ValueError(f'process_noise is for method="dynamic", not "{method}".')
        process_noise = check_number("process_noise", process_noise, 0)
    lambda2 = LAMBDA2 if lambda2 is None else check_number("lambda2", lambda2, 0, strict=True)
    return lambda2, 0.0 if method == "static" else process_noise


def _read_bands(whitened: Floats, sensors: Sensors) -> Bands:
    bands = split_into_bands([whitened[:, span] for span in sensors.unbroken()])
    if not bands.factors.any():
        raise ValueError("The data are all zero, so nothing can be learnt. Check the recording.")
    return bands


class Posterior:
    """The sources given the data, held as a few modes and expanded on request."""

    def __init__(self, head: Head, prior: Prior, tracks: Tracks) -> None:
        self._head, self._active, self._tracks = head, prior.active, tracks
        scales = prior.scales[:, None, None]
        readout = head.readout[prior.active] * scales
        # Each mode's current in A·m, from the right singular vectors V = F' U / S.
        vectors = mix(head.leads[prior.active], prior.modes.vectors / prior.modes.gains)
        self._kernel = (readout * scales) @ vectors
        # The part of the prior variance that belongs to no mode.
        seen = np.einsum("scm,scm->sc", self._kernel, self._kernel)
        self._unseen = np.maximum((readout**2).sum(axis=2) - seen, 0)

    def mean(self, span: slice) -> Floats:
        """Return the currents, or their length where several components are not kept apart."""
        modes = self._tracks.mean[:, span]
        result, blocks = self._allocate(modes.shape[1])
        for block in blocks:
            current = mix(self._kernel[block], modes)
            if not self._head.vector:
                current = np.linalg.norm(current, axis=1) if current.shape[1] > 1 else current[:, 0]
            result[self._active[block]] = current
        return result

    def variance(self, span: slice) -> Floats:
        """Return the variances, summed over components that are not kept apart."""
        modes = self._tracks.variance[:, span]
        result, blocks = self._allocate(modes.shape[1])
        for block in blocks:
            variance = mix(self._kernel[block] ** 2, modes)
            variance += self._unseen[block, :, None] * self._tracks.prior_variance[span]
            result[self._active[block]] = variance if self._head.vector else variance.sum(axis=1)
        return result

    def _allocate(self, n_times: int) -> tuple[Floats, list[slice]]:
        components = (3,) if self._head.vector else ()
        blocks = gen_batches(len(self._kernel), max(BLOCK_VALUES // (3 * n_times), 1))
        return np.zeros((len(self._head.leads), *components, n_times)), list(blocks)
