"""The streaming regressors: short channels without their artefacts, and their rhythms."""

import math

import numpy as np

from .._arrays import Floats, Mask, compiled
from .._kalman.filter import kalman_filter
from .._kalman.model import Belief, Model
from .._kalman.steps import cholesky, solve_cholesky
from .._physiology.oscillators import IN_PHASE, QUADRATURE, fit_oscillators, usable_bands
from .boynton import CLIP, GATE, VARIANCE_SECONDS, settling_samples

LEVEL_SECONDS = 1.6  # time constant of the level from which swings are measured (0.1 Hz)
FILL_RIDGE = 0.01  # share of each variance added, so that near twins give a stable prediction

REFIT_SECONDS = 30.0  # of data before the EKF starts, and between refits of its parameters
REFIT_SAMPLES = 30  # the least number of samples for the same
REFIT_HISTORY = 4  # such stretches that a fit looks back on


class ShortRepair:
    """Replaces the short channels' gaps and artefacts by what the other short channels predict.

    The couplings then hold while a channel is away, and its spikes reach no long channel.
    ``shares`` weighs the channels, once standardised, in the mean that the EKF is to track.
    """

    def __init__(self, sfreq: float, shares: Floats) -> None:
        n = shares.size
        self._sfreq = sfreq
        self._shares = shares
        self._memory = *np.zeros((5, n)), np.zeros((n, n)), np.zeros(1)  # as _repair unpacks it

    def advance(self, data: Floats) -> tuple[Floats, Floats, Mask]:
        """Return (n_channels, n_times) repaired, their mean, and when that rests on any data."""
        return _repair(data, self._shares, self._sfreq, settling_samples(self._sfreq), self._memory)


@compiled
def _repair(
    data: Floats, shares: Floats, sfreq: float, settle: int, memory: tuple[Floats, ...]
) -> tuple[Floats, Floats, Mask]:
    """Follow each channel's level, and the covariance of the swings about the levels."""
    repaired, mean = np.empty(data.shape), np.empty(data.shape[1])
    known_mean = np.empty(data.shape[1], np.bool_)
    offset, level, value, n_used, n_unused, covariance, pooled = memory
    n = len(data)
    follow = 1 - math.exp(-1 / (LEVEL_SECONDS * sfreq))
    swing = np.empty(n)
    usable = np.empty(n, np.bool_)
    work = np.empty((2, n, n))
    for k in range(data.shape[1]):
        for i in range(n):
            # A jump that lasts, or the end of a long gap, sets a new offset.
            if n_used[i] == 0 or n_unused[i] >= settle:
                offset[i] = data[i, k] - value[i]
            swing[i] = data[i, k] - offset[i] - level[i]
            known = n_used[i] >= settle and covariance[i, i] > 0 and n_unused[i] < settle
            usable[i] = abs(swing[i]) <= (GATE * math.sqrt(covariance[i, i]) if known else math.inf)
            n_used[i] += usable[i]
            n_unused[i] = 0 if usable[i] else n_unused[i] + 1
        if not usable.all():
            _predict_unusable(swing, usable, covariance, work)

        total = weights = 0.0
        rate = 1 / min(n_used.max(), VARIANCE_SECONDS * sfreq) if usable.any() else 0.0
        for i in range(n):
            # One rate for all entries, predicted swings included, keeps the matrix positive.
            before = covariance[i, i]
            for j in range(n):
                covariance[i, j] += rate * (swing[i] * swing[j] - covariance[i, j])
            if not usable[i]:  # widen the gate, or a channel that grew noisier stays shut out
                growth = 0.0 if math.isnan(data[i, k]) else rate * (CLIP**2 - 1)
                covariance[i, i] = max(covariance[i, i], before * (1 + growth))
            # The mean is built from steps, so that a change of weights leaves no jump in it.
            if usable[i] and covariance[i, i] > 0:
                weight = shares[i] / math.sqrt(covariance[i, i])
                total += weight * (level[i] + swing[i] - value[i])
                weights += weight
            repaired[i, k] = value[i] = level[i] + swing[i]
            level[i] += follow * swing[i]
        pooled[0] += total / weights if weights else 0.0
        mean[k] = pooled[0]
        known_mean[k] = weights > 0
    return repaired, mean, known_mean


@compiled
def _predict_unusable(swing: Floats, usable: Mask, covariance: Floats, work: Floats) -> None:
    """Overwrite the unusable swings with their expectation given the others."""
    n = swing.size
    weights = np.zeros(n)
    for i in range(n):
        for j in range(n):
            work[0, i, j] = covariance[i, j] if usable[i] and usable[j] else 0.0
        work[0, i, i] *= 1 + FILL_RIDGE
        weights[i] = swing[i] if usable[i] else 0.0
    cholesky(work[0], work[1])
    solve_cholesky(work[1], weights)
    for i in range(n):
        if not usable[i]:
            swing[i] = 0.0
            for j in range(n):
                swing[i] += covariance[i, j] * weights[j]


class Tracker:
    """The EKF, refitted to the recent spectrum at samples that no chunking can move."""

    def __init__(self, sfreq: float, lowpass: float) -> None:
        self._sfreq = sfreq
        self._bands = usable_bands(sfreq, lowpass)
        self._period = max(round(REFIT_SECONDS * sfreq), REFIT_SAMPLES)
        self._history = np.full((REFIT_HISTORY, self._period), np.nan)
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
