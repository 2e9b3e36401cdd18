"""Run the oscillator model through a signal, forward and back."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from .._arrays import Floats, Ints
from .._kalman.filter import kalman_filter
from .._kalman.model import Filtered
from .._kalman.smoother import smooth
from .oscillators import Band, Oscillators, fit_oscillators

CHUNK = 20_000  # samples smoothed at once, which bounds the memory for covariances
MARGIN = 400.0  # s of context on each side of a chunk; the slowest oscillator forgets in 100


def track(
    signal: Floats,
    sfreq: float,
    bounds: Ints,
    bands: tuple[Band, ...],
    run_filter: Callable[..., Filtered] = kalman_filter,
) -> tuple[Oscillators, Floats]:
    """Return the model and its smoothed states, (n_times, n_states). Each run starts afresh."""
    oscillators = fit_oscillators(np.insert(signal, bounds[1:-1], np.nan), sfreq, bands)
    model, margin = oscillators.model(), round(MARGIN * sfreq)
    states = np.empty((signal.size, 1 + 3 * len(bands)))
    for first, last in pairwise(bounds):
        for start in range(first, last, CHUNK):
            stop, before = min(start + CHUNK, last), max(start - margin, first)
            piece = signal[before : min(stop + margin, last)]
            prior = oscillators.start(np.nan_to_num(piece[np.isfinite(piece).argmax()]))
            smoothed = smooth(run_filter(piece, model, prior), covariances=False)
            states[start:stop] = smoothed.mean[start - before : stop - before]
    return oscillators, states
