"""Least-squares sinusoids, which start KFA's filter and are ReMCoBA's model of physiology."""

import numpy as np

from .._arrays import Floats


def waves(frequencies: Floats, times: Floats) -> Floats:
    """Return a sine and a cosine of each frequency, shape (*frequencies.shape, n_times, 2)."""
    phase = 2 * np.pi * np.multiply.outer(frequencies, times)
    return np.stack([np.sin(phase), np.cos(phase)], axis=-1)


class FrequencySearch:
    """Sinusoids at a grid of frequencies, prepared once for any data sampled at ``times``."""

    def __init__(self, grid: Floats, times: Floats) -> None:
        candidates = waves(grid, times)
        bases = np.linalg.qr(candidates - candidates.mean(axis=1, keepdims=True)).Q
        self._grid = grid
        self._bases = np.ascontiguousarray(bases.transpose(1, 2, 0))

    def strongest(self, data: Floats) -> Floats:
        """Return, for each row, the frequency whose sinusoid explains most beside a constant."""
        power = np.sum(np.tensordot(data, self._bases, axes=1) ** 2, axis=-2)
        return self._grid[power.argmax(axis=-1)]
