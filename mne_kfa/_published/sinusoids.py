"""Least-squares sinusoids, which start KFA's filter and are ReMCoBA's model of physiology."""

import numpy as np

from .._arrays import Floats


def waves(frequencies: Floats, times: Floats) -> Floats:
    """Return a sine and a cosine of each frequency, shape (*frequencies.shape, n_times, 2)."""
    phase = 2 * np.pi * np.multiply.outer(frequencies, times)
    return np.stack([np.sin(phase), np.cos(phase)], axis=-1)


def strongest_frequency(data: Floats, times: Floats, grid: Floats) -> Floats:
    """Return, for each row, the frequency whose sinusoid explains most beside a constant."""
    candidates = waves(grid, times)
    bases = np.linalg.qr(candidates - candidates.mean(axis=1, keepdims=True)).Q
    power = np.sum(np.tensordot(data, bases, axes=(-1, 1)) ** 2, axis=-1)
    return grid[power.argmax(axis=-1)]
