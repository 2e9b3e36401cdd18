"""The forward EKF on the oscillator model, for a signal that arrives in pieces."""

import numpy as np

from .._arrays import Floats
from .._kalman.filter import kalman_filter
from .._kalman.model import Belief, Model
from .._physiology.oscillators import IN_PHASE, QUADRATURE, fit_oscillators, usable_bands

FIT_SECONDS = 30.0  # of data before the EKF starts, and between refits of its parameters
FIT_SAMPLES = 30  # the least number of samples for the same
FIT_HISTORY = 4  # such stretches that a fit looks back on


class Tracker:
    """The EKF, refitted to the recent spectrum at samples that no chunking can move."""

    def __init__(self, sfreq: float, lowpass: float) -> None:
        self._sfreq = sfreq
        self._bands = usable_bands(sfreq, lowpass)
        self._period = max(round(FIT_SECONDS * sfreq), FIT_SAMPLES)
        self._history = np.full((FIT_HISTORY, self._period), np.nan)
        self._filled = 0
        self._filter: tuple[Model, Belief] | None = None
        self.n_outputs = 2 * len(self._bands)

    def advance(self, signal: Floats) -> Floats:
        """Return each oscillator in phase and in quadrature, (n_outputs, n_times); 0 at first."""
        outputs = np.zeros((self.n_outputs, signal.size))
        start = 0
        while self._bands and start < signal.size:
            piece = signal[start : start + self._period - self._filled]
            if self._filter:
                states = self._run(piece, *self._filter)
                outputs[0::2, start : start + piece.size] = states[IN_PHASE]
                outputs[1::2, start : start + piece.size] = states[QUADRATURE]
            self._history[-1, self._filled : self._filled + piece.size] = piece
            self._filled = self._filled + piece.size
            start = start + piece.size
            if self._filled == self._period:
                self._refit(self._history.ravel())
                self._history = np.roll(self._history, -1, axis=0)
                self._filled = 0
        return outputs

    def _refit(self, history: Floats) -> None:
        """Start a new filter on the history, so that it has settled and no lost lock lasts."""
        if np.count_nonzero(np.abs(np.diff(history)) > 0) < self._period // 2:
            return
        history = history[np.isnan(history).argmin() :]
        fitted = fit_oscillators(history, self._sfreq, self._bands)
        self._run(history, fitted.model(), fitted.start(history[0]))

    def _run(self, signal: Floats, model: Model, start: Belief) -> Floats:
        """Return the states, (n_states, n_times), and keep where the filter has got to."""
        forward = kalman_filter(signal, model, start, history=False)
        self._filter = model, forward.following
        return forward.filtered.mean.T
