"""The paper's two baselines, MACD and Butterworth, and the onset detector built on MACD."""

import math

import numpy as np
from scipy.signal import butter

from .._arrays import Floats, Ints, compiled

# The paper gives neither the spans nor the order. These spans put MACD's peak at 0.036 Hz, inside
# the Butterworth filter's band.
FAST_SPAN, SLOW_SPAN, SIGNAL_SPAN = 6.0, 13.0, 5.0  # s
PASS_BAND = (0.02, 0.1)  # Hz, from Durantin et al. (2016)
BUTTERWORTH_ORDER = 2  # at each edge
THRESHOLD_SPAN = 120.0  # s over which the detector learns how far MACD usually swings


def moving_average(span: float, sfreq: float) -> Floats:
    """Return an exponential moving average as a second-order section.

    Its weight is the exact counterpart of the usual 2 / (N + 1), for a span of N samples.
    """
    kept = math.exp(-2 / (span * sfreq))
    return np.array([[1 - kept, 0, 0, 1, -kept, 0]])


def design_baseline(method: str, sfreq: float) -> Floats:
    """Return the second-order sections of ``"macd"`` or ``"butterworth"``."""
    if method == "macd":
        fast, slow = (-moving_average(span, sfreq)[0, 4] for span in (FAST_SPAN, SLOW_SPAN))
        return np.array([[slow - fast, fast - slow, 0, 1, -fast - slow, fast * slow]])
    if sfreq <= 2 * PASS_BAND[1]:
        raise ValueError(
            f"The Butterworth filter passes up to {PASS_BAND[1]:g} Hz, which a sampling rate of "
            f"{sfreq:g} Hz cannot hold. Use another method."
        )
    return butter(BUTTERWORTH_ORDER, PASS_BAND, "bandpass", fs=sfreq, output="sos")


class SectionFilter:
    """A recursive filter that starts from rest and keeps its state between chunks."""

    def __init__(self, sections: Floats, n_channels: int) -> None:
        self._sections = sections
        self._state = np.zeros((n_channels, len(sections), 2))
        self._last = np.zeros(n_channels)

    def advance(self, data: Floats) -> Floats:
        """Filter (n_channels, n_times), holding the last value across NaN."""
        filtered = np.empty(data.shape)
        _run_sections(self._sections, data, self._state, self._last, filtered)
        return filtered


@compiled
def _run_sections(sections: Floats, data: Floats, state: Floats, last: Floats, out: Floats) -> None:
    """Do as ``scipy.signal.sosfilt``, which spreads NaN and is slow to call for one sample."""
    for c in range(len(data)):
        for k in range(data.shape[1]):
            value = last[c] = last[c] if math.isnan(data[c, k]) else data[c, k]
            for s in range(len(sections)):
                result = sections[s, 0] * value + state[c, s, 0]
                state[c, s, 0] = sections[s, 1] * value - sections[s, 4] * result + state[c, s, 1]
                state[c, s, 1] = sections[s, 2] * value - sections[s, 5] * result
                value = result
            out[c, k] = value


class OnsetDetector:
    """Finds where the channels' mean MACD rises above its own moving average, the signal line.

    The pulse would cross that line at every beat. So the gap must pass its running root mean
    square, and close again before the next onset.
    """

    def __init__(self, sfreq: float, n_channels: int) -> None:
        self._macd = SectionFilter(design_baseline("macd", sfreq), n_channels)
        self._signal = SectionFilter(moving_average(SIGNAL_SPAN, sfreq), 1)
        self._power = SectionFilter(moving_average(THRESHOLD_SPAN, sfreq), 2)
        self._armed = False

    def advance(self, data: Floats) -> Ints:
        """Return the samples of (n_channels, n_times) at which a rise is detected."""
        line = self._macd.advance(data).mean(axis=0, keepdims=True)
        gap = (line - self._signal.advance(line))[0]
        power, weight = self._power.advance(np.array([gap**2, np.ones_like(gap)]))
        crossings = np.flatnonzero((gap < 0) | (gap**2 > power / weight))
        below = np.r_[self._armed, gap[crossings] < 0]
        self._armed = bool(below[-1])
        return crossings[below[:-1] & ~below[1:]]
