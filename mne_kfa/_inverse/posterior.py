"""From the modes back to the sources and the sensors."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Floats
from .head import Head
from .modes import Tracks, mix
from .priors import Prior

BLOCK = 2**22  # values computed at once, which bounds the temporary arrays


@dataclass(frozen=True)
class Posterior:
    """The sources given the data, held as a few modes and expanded on request.

    Attributes
    ----------
    head : Head
    prior : Prior
    tracks : Tracks
    kernel : array, shape (n_active, n_components, n_modes)
        Each mode's current, in ampere-metres.
    unseen : array, shape (n_active, n_components)
        The part of the prior variance that belongs to no mode.
    """

    head: Head
    prior: Prior
    tracks: Tracks
    kernel: Floats
    unseen: Floats

    def mean(self, span: slice) -> Floats:
        """Return the currents, or their length where several components are not kept apart."""
        modes = self.tracks.mean[:, span]
        result, blocks = self._allocate(modes.shape[1])
        for block in blocks:
            current = mix(self.kernel[block], modes)
            if not self.head.vector:
                current = np.linalg.norm(current, axis=1) if current.shape[1] > 1 else current[:, 0]
            result[self.prior.active[block]] = current
        return result

    def variance(self, span: slice) -> Floats:
        """Return the variances, summed over components that are not kept apart."""
        modes = self.tracks.variance[:, span]
        result, blocks = self._allocate(modes.shape[1])
        for block in blocks:
            variance = mix(self.kernel[block] ** 2, modes)
            variance += self.unseen[block, :, None] * self.tracks.prior_variance[span]
            result[self.prior.active[block]] = (
                variance if self.head.vector else variance.sum(axis=1)
            )
        return result

    def fitted(self) -> Floats:
        """Return what the mean currents give at the sensors, shape (n_channels, n_times)."""
        patterns, gains = self.prior.modes
        return self.head.colourer @ (patterns * gains) @ self.tracks.mean

    def _allocate(self, n_times: int) -> tuple[Floats, list[slice]]:
        components = (3,) if self.head.vector else ()
        step = max(BLOCK // (3 * n_times), 1)
        blocks = [slice(first, first + step) for first in range(0, len(self.kernel), step)]
        return np.zeros((len(self.head.leads), *components, n_times)), blocks


def build_posterior(head: Head, prior: Prior, tracks: Tracks) -> Posterior:
    """Find the right singular vectors, ``V = F' U / S``, and express them as currents."""
    scales = prior.scales[:, None, None]
    readout = head.readout[prior.active] * scales
    vectors = mix(head.leads[prior.active], prior.modes.patterns / prior.modes.gains)
    kernel = (readout * scales) @ vectors
    unseen = (readout**2).sum(axis=2) - np.einsum("scm,scm->sc", kernel, kernel)
    return Posterior(head, prior, tracks, kernel, np.maximum(unseen, 0))
