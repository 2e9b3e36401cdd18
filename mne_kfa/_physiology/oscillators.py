"""A scalp signal as a wandering level plus damped oscillators whose frequencies are states.

The state is ``[level, x1, y1, u1, x2, y2, u2, ...]``. Each pair (x, y) turns by
``w = low + (high - low) * sigmoid(u)`` radians a sample and decays a little, so a frequency cannot
leave its band; u drifts around its starting value. The signal is ``level + sum(x) + noise``.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from .._arrays import Floats, Ints, compiled
from .._kalman.filter import kalman_filter
from .._kalman.model import Belief, Equation, Filtered, Model, linear_observation
from .._kalman.smoother import smooth


class Band(NamedTuple):
    """An oscillator's range in Hz, and its spectral half-width as a share of its frequency.

    Its frequency forgets an excursion in ``memory`` seconds. An ``overtone`` has twice the
    range of the band before it, and turns with that band's frequency state.
    """

    name: str
    low: float
    high: float
    width: float
    memory: float = 100.0
    overtone: bool = False


# The usual physiological ranges, widened to take in infants' breathing and pulse.
RHYTHMS = (
    Band("low", 0.005, 0.04, 0.3),
    Band("mayer", 0.04, 0.15, 0.12),
    Band("respiratory", 0.15, 0.6, 0.05),
    Band("cardiac", 0.6, 3.0, 0.02),
)
FREQUENCY_SPREAD = 0.5  # SD of u, which is an eighth of the band near its middle
BIN_WIDTH, PEAK_WIDTH = 0.03, 0.2  # shares of a frequency over which the spectrum is averaged
SPECTRUM_UPDATES = 30
CHUNK = 20_000  # samples smoothed at once, which bounds the memory for covariances
MARGIN = 400.0  # s of context on each side of a chunk; the slowest oscillator forgets in 100
LEVEL = 0  # the places in the state
IN_PHASE, QUADRATURE, FREQUENCY = slice(1, None, 3), slice(2, None, 3), slice(3, None, 3)


def usable_bands(sfreq: float, lowpass: float = np.inf) -> tuple[Band, ...]:
    """Return the bands that this sampling rate and low-pass edge leave room for, cut to fit."""
    top = min(0.48 * sfreq, lowpass)
    return tuple(band._replace(high=min(band.high, top)) for band in RHYTHMS if top > 2 * band.low)


@dataclass(frozen=True)
class Oscillators:
    """The parameters of one signal's model, in the signal's units.

    Attributes
    ----------
    bands : tuple of Band
    sfreq : float
    centres, variances : array, shape (n_bands,)
        Each oscillator's typical frequency in Hz, and its variance.
    level_step, noise : float
        The variances of the level's step and of the white noise, per sample.
    """

    bands: tuple[Band, ...]
    sfreq: float
    centres: Floats
    variances: Floats
    level_step: float
    noise: float

    def model(self) -> Model:
        """Return the state-space model."""
        low, high, width = _limits(self.bands)
        to_radians = 2 * np.pi / self.sfreq
        decay = np.exp(-to_radians * width * self.centres)
        memory = np.exp([-1 / (band.memory * self.sfreq) for band in self.bands])
        driver = [3 * (k + 1 - band.overtone) for k, band in enumerate(self.bands)]
        angles = to_radians * low, to_radians * (high - low)
        constants = [decay, *angles, self._resting, memory, driver]
        steps = self._by_state(
            self.level_step, self.variances * (1 - decay**2), FREQUENCY_SPREAD**2 * (1 - memory**2)
        )
        design = self._by_state(1.0, 1.0, 0.0)
        design[QUADRATURE] = 0.0
        return Model(
            Equation(rotate, np.diag(steps), np.column_stack(constants).ravel()),
            linear_observation(design, np.array(self.noise)),
        )

    def start(self, first: float) -> Belief:
        """Return the prior of a run whose first value is ``first``."""
        vague = 100 * (self.variances.sum() + self.noise + self.level_step)
        spread = self._by_state(vague, self.variances, FREQUENCY_SPREAD**2)
        return Belief(self._by_state(first, 0.0, self._resting), np.diag(spread))

    def frequencies(self, states: Floats) -> Floats:
        """Return the frequencies in Hz, (n_times, n_bands), of states (n_times, n_states)."""
        low, high, _ = _limits(self.bands)
        return low + (high - low) * expit(states[:, FREQUENCY])

    @cached_property
    def _resting(self) -> Floats:
        low, high, _ = _limits(self.bands)
        return logit(((self.centres - low) / (high - low)).clip(0.05, 0.95))

    def _by_state(self, level: float, pair: float | Floats, frequency: float | Floats) -> Floats:
        values = np.full(1 + 3 * len(self.bands), level)
        values[IN_PHASE] = values[QUADRATURE] = pair
        values[FREQUENCY] = frequency
        return values


def track(
    signal: Floats,
    sfreq: float,
    bounds: Ints,
    bands: tuple[Band, ...],
    run_filter: Callable[..., Filtered] = kalman_filter,
) -> tuple[Oscillators, Floats, Floats]:
    """Return the model, its smoothed states and its errors, each by time. Each run starts afresh.

    The errors are the innovation, its variance, and the filtered variance of the first quadrature.
    """
    oscillators = fit_oscillators(np.insert(signal, bounds[1:-1], np.nan), sfreq, bands)
    model, margin = oscillators.model(), round(MARGIN * sfreq)
    states, errors = np.empty((signal.size, 1 + 3 * len(bands))), np.empty((signal.size, 3))
    for first, last in pairwise(bounds):
        for start in range(first, last, CHUNK):
            stop, before = min(start + CHUNK, last), max(start - margin, first)
            piece = signal[before : min(stop + margin, last)]
            prior = oscillators.start(np.nan_to_num(piece[np.isfinite(piece).argmax()]))
            forward, own = run_filter(piece, model, prior), slice(start - before, stop - before)
            states[start:stop] = smooth(forward, covariances=False).mean[own]
            spread = forward.filtered.covariance[:, 2, 2]
            found = forward.innovation, forward.innovation_variance, spread
            errors[start:stop] = np.column_stack(found)[own]
    return oscillators, states, errors


def fit_oscillators(signal: Floats, sfreq: float, bands: tuple[Band, ...]) -> Oscillators:
    """Read the parameters from the spectrum of a signal, in which NaN marks gaps and joins.

    Each centre is its band's peak. The variances then maximise Whittle's likelihood, by the
    multiplicative updates that keep them positive.
    """
    freqs, power, counts = spectrum_of_steps(signal, sfreq)
    low, high, width = _limits(bands)
    place = np.log(freqs) / PEAK_WIDTH
    blur = np.maximum(1 - np.abs(place[:, None] - place), 0)
    # The steps' spectrum rises as f squared; over f, a 1/f background is level.
    height = blur @ (counts * power / freqs) / (blur @ counts)
    inside = (freqs >= low[:, None]) & (freqs <= high[:, None])
    peaks = freqs[np.argmax(inside * height, axis=1)]
    centres = np.where(inside.any(axis=1), peaks, np.sqrt(low * high))
    centres = np.where([band.overtone for band in bands], 2 * np.roll(centres, 1), centres)

    angle, centre = 2 * np.pi * freqs / sfreq, 2 * np.pi * centres[:, None] / sfreq
    decay = np.exp(-width[:, None] * centre)
    cosines = np.cos([angle - centre, angle + centre])
    lines = (0.5 * (1 - decay**2) / (1 + decay**2 - 2 * decay * cosines)).sum(axis=0)
    differencing = 2 - 2 * np.cos(angle)
    shapes = np.vstack([lines * differencing, np.ones_like(angle), differencing])
    sizes = np.sort(power / shapes, axis=1)[:, freqs.size // 4] / 2
    for _ in range(SPECTRUM_UPDATES):
        fitted = sizes @ shapes
        sizes *= shapes @ (counts * power / fitted**2) / (shapes @ (counts / fitted))
    sizes = np.maximum(sizes, 1e-8 * sizes.max())
    return Oscillators(bands, sfreq, centres, sizes[:-2], sizes[-2], sizes[-1])


@compiled
def rotate(state: Floats, constants: Floats, _: Floats, value: Floats, jacobian: Floats) -> None:
    """Advance the state by one sample."""
    value[0] = state[0]
    if jacobian.size:
        jacobian[0, 0] = 1.0
    for band in range(state.size // 3):
        decay, low, span = constants[6 * band], constants[6 * band + 1], constants[6 * band + 2]
        resting, memory = constants[6 * band + 3], constants[6 * band + 4]
        x, y, u, driver = 3 * band + 1, 3 * band + 2, 3 * band + 3, int(constants[6 * band + 5])
        place = 1.0 / (1.0 + math.exp(-state[driver]))
        cos, sin = decay * math.cos(low + span * place), decay * math.sin(low + span * place)
        value[x] = cos * state[x] - sin * state[y]
        value[y] = sin * state[x] + cos * state[y]
        value[u] = resting + memory * (state[u] - resting)
        if jacobian.size:
            slope = span * place * (1.0 - place)
            jacobian[x, x], jacobian[x, y], jacobian[x, driver] = cos, -sin, -slope * value[y]
            jacobian[y, x], jacobian[y, y], jacobian[y, driver] = sin, cos, slope * value[x]
            jacobian[u, u] = memory


@cache
def _limits(bands: tuple[Band, ...]) -> Floats:
    return np.array([band[1:4] for band in bands]).reshape(-1, 3).T


def spectrum_of_steps(signal: Floats, sfreq: float) -> tuple[Floats, Floats, Floats]:
    """Return frequencies, power and counts of the differences' periodogram, in bins."""
    steps = np.diff(signal)
    known = np.isfinite(steps)
    power = np.abs(np.fft.rfft(np.where(known, steps, 0.0), max(steps.size, 16))[1:]) ** 2
    power = power / max(known.sum(), 1)
    power += 1e-12 * (power.mean() or 1.0)
    freqs = np.arange(1, power.size + 1) * sfreq / max(steps.size, 16)
    place = np.floor(np.log(freqs) / BIN_WIDTH)
    bins = np.append(0, np.cumsum(place[1:] > place[:-1]))
    counts = np.bincount(bins).astype(float)
    return np.bincount(bins, freqs) / counts, np.bincount(bins, power) / counts, counts
