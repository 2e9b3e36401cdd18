"""The heartbeat that the channels share, and regressors from its rate and strength.

Those predict much of the slow scalp signal, and come from a band where no response lies. One
oscillator of ``oscillators`` follows the beat. Its angle's speed is the rate, and its radius the
strength.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d, grey_opening, maximum_filter1d, uniform_filter1d
from scipy.signal import butter, sosfiltfilt

from .._arrays import Floats, Mask, count_true, power, zero_nan
from .._kalman.filter import kalman_filter
from .._kalman.model import Filtered
from .._recording.grid import Grid
from .._recording.recording import Recording
from .._recording.samples import robust_spread
from .._recording.timeline import Timeline
from .._settings import LOST, PULSE_MEMORY, PULSE_RANGE, RATE_LAGS, STRENGTH_LAGS
from .oscillators import IN_PHASE, QUADRATURE, Band, spectrum_of_steps, track

SLOWEST = 1.1  # Hz; data that end below it hold no adult's pulse with room for its changes
LEAST_RUN = 5.0  # s; a shorter run has too few beats


class Pulse(NamedTuple):
    """The pulse at every sample. Where it is not ``locked``, the rate and strength are bridged.

    Attributes
    ----------
    wave : array, shape (2, n_times)
        The beat and its quadrature.
    rate : array, shape (n_times,)
        In Hz.
    strength, locked : array, shape (n_times,)
    """

    wave: Floats
    rate: Floats
    strength: Floats
    locked: Mask


def track_pulse(
    recording: Recording, run_filter: Callable[..., Filtered] = kalman_filter
) -> Pulse | None:
    """Follow the pulse in the short channels, or else in the long; None if neither shows one."""
    timeline = recording.timeline
    highest = min(PULSE_RANGE[1], 0.45 * timeline.sfreq, recording.inst.info["lowpass"])
    if highest < SLOWEST or np.diff(timeline.bounds).max() < LEAST_RUN * timeline.sfreq:
        return None
    for data, kinds, usable in (
        (recording.short, recording.short_kinds, True),
        (recording.long, recording.kinds, recording.trusted),
    ):
        rows = np.array([kind != "hbr" for kind in kinds], bool)  # HbO beats most
        rows = usable & (rows | ~rows.any())
        if rows.any():
            pulse = _follow(_shared_beat(data[rows], timeline), timeline, highest, run_filter)
            if pulse is not None:
                return pulse
    return None


def _shared_beat(data: Floats, timeline: Timeline) -> Floats:
    """Return the first principal component of the fast changes; NaN in gaps and motion."""
    changes, sfreq = np.diff(data, prepend=np.nan), timeline.sfreq
    changes[:, timeline.bounds[:-1]] = np.nan
    size = robust_spread(changes)
    changes[np.abs(changes) > 5 * size[:, None]] = np.nan  # motion, which would ring in the filter
    fast = sosfiltfilt(_band_pass(sfreq), zero_nan(changes), padlen=0)
    fast[np.isnan(changes)] = np.nan
    spread = robust_spread(fast)
    # With a twentieth of its changes left in this band, a channel has been low-passed.
    fast /= np.where(spread > size / 20, spread, np.inf)[:, None]
    unsound = 2 * count_true(~(np.abs(fast) < 4), axis=0) > len(fast)
    fast = zero_nan(fast).clip(-3, 3)
    beat = np.linalg.eigh(fast @ fast.T)[1][:, -1] @ fast
    return np.where(maximum_filter1d(unsound, 3), np.nan, beat / np.sqrt(len(fast)))


@cache
def _band_pass(sfreq: float) -> Floats:
    low, high = 0.8 * PULSE_RANGE[0], 1.3 * PULSE_RANGE[1]
    band = ((low, high), "bandpass") if high < 0.45 * sfreq else (low, "highpass")
    return butter(2, *band, fs=sfreq, output="sos")


def _follow(
    beat: Floats, timeline: Timeline, highest: float, run_filter: Callable[..., Filtered]
) -> Pulse | None:
    """Track the beat. There is a pulse if the filter holds on to it for most of the time."""
    sfreq, known = timeline.sfreq, ~np.isnan(beat)
    if power(beat[known]) == 0:
        return None
    frequencies, spectrum, _ = spectrum_of_steps(beat, sfreq)
    # Over the frequency, so that the beat outweighs its harmonics in the twice differenced data.
    height = gaussian_filter1d(spectrum, 1) / np.sin(np.pi * frequencies / sfreq) ** 2 / frequencies
    usual = frequencies[
        np.argmax(height * (frequencies > PULSE_RANGE[0]) * (frequencies < highest))
    ]
    band = Band("cardiac", 0.55 * usual, min(1.9 * usual, 0.49 * sfreq), 0.01, PULSE_MEMORY)
    overtone = band._replace(low=2 * band.low, high=2 * band.high, overtone=True)
    _, states, errors = track(beat, sfreq, timeline.bounds, (band, overtone), run_filter)
    wave = np.array([states[:, IN_PHASE][:, 0], states[:, QUADRATURE][:, 0]])
    strength, (innovation, variance, spread) = np.hypot(*wave), errors.T

    # The phase's variance is the pair's over its squared radius, and more after a surprise.
    surprise = uniform_filter1d(zero_nan(innovation**2 / variance), round(2 * sfreq))
    lost = known & (spread * np.maximum(surprise, 1) > (LOST * strength) ** 2)
    # A filter that follows mere noise loses its phase every second or two.
    if 2 * np.sum(known & ~maximum_filter1d(lost, round(4 * sfreq))) <= known.sum():
        return None
    # The smoother keeps the count of beats across a gap of a few seconds.
    gaps = grey_opening(~known, round(3 * sfreq) | 1)
    locked = ~maximum_filter1d(lost | gaps, round(2 * sfreq))
    locked[timeline.bounds[:-1]] = False
    turns = np.diff(np.unwrap(np.arctan2(wave[1], wave[0])), prepend=0) * sfreq / (2 * np.pi)
    total, count = gaussian_filter1d([turns * locked, 1.0 * locked], 0.8 * sfreq)
    held, samples = np.flatnonzero(locked), np.arange(beat.size)
    rate = np.interp(samples, held, total[held] / count[held])
    return Pulse(wave, rate, np.interp(samples, held, strength[held]), locked)


def pulse_regressors(pulse: Pulse, grid: Grid) -> Floats:
    """Return the changes of the rate and the strength at each of their lags, (n, n_rows)."""
    order, rows = np.argsort(grid.clock, kind="stable"), []
    points = grid.average(np.array([pulse.rate, pulse.strength]))[:, order]
    for values, lags in zip(points, (RATE_LAGS, STRENGTH_LAGS), strict=True):
        rows += [np.interp(grid.clock - lag, grid.clock[order], values) for lag in lags]
    return zero_nan(grid.changes(np.array(rows)))
