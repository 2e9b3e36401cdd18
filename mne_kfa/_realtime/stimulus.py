"""Event markers, and the response to them that Boynton's model predicts."""

import numpy as np
from scipy.special import gammainc

from .._arrays import Floats
from .._recording.checks import check_number

DELAY, TAU = 2.0, 1.5  # s, from Durantin et al. (2016); an impulse's response peaks at 5 s
ORDER = 3  # first-order lags in Boynton's model
BRIEFEST = 1.0  # s; a marker that is shorter, or has no duration, stands for a stimulus this long
TAIL = 40  # time constants after which a response is below the rounding error


class Stimulus:
    """The markers whose responses are not over yet. Times are seconds from the first sample."""

    def __init__(self, sfreq: float, delay: float = DELAY, tau: float = TAU) -> None:
        self.sfreq = sfreq
        self.tau = tau
        self.delay = check_number("delay (seconds)", delay, 0, 30)
        self._spans: list[tuple[float, float]] = []
        # Of the markers that were forgotten, only the count and the total duration are kept.
        self._n_over = 0
        self._duration_over = 0.0
        self._now = -np.inf

    def add(self, onset: float, duration: float) -> None:
        """Add a stimulus of unit height, unless one begins at the same time."""
        start = onset + self.delay
        if not (self._spans and self._spans[-1][0] == start):
            self._spans.append((start, start + max(duration, BRIEFEST)))

    def respond(self, first: int, n_times: int) -> Floats:
        """Return the response from sample ``first`` on, and forget the markers that it outlasts.

        The step response of three equal lags is a gamma distribution function, so the values
        are exact wherever an onset falls between samples. A lasting stimulus gives 1.
        """
        times = np.arange(first, first + n_times) / self.sfreq
        response = np.zeros(n_times)
        # Another thread may add a marker meanwhile, so the list is copied and never replaced.
        for start, stop in self._spans.copy():
            begin, end = np.searchsorted(times, (start, stop + TAIL * self.tau))
            elapsed = np.maximum(times[begin:end] - [[start], [stop]], 0)
            rise, fall = gammainc(ORDER, elapsed / self.tau)
            response[begin:end] += rise - fall
            if end < n_times:
                self._spans.remove((start, stop))
                self._n_over += 1
                self._duration_over += stop - start
        self._now = (first + n_times - 1) / self.sfreq
        return response

    def mean_peak(self) -> float:
        """Return the peak response to the mean duration of the stimuli so far; NaN before any."""
        durations = [stop - start for start, stop in self._spans.copy() if start < self._now]
        if not (count := self._n_over + len(durations)):
            return np.nan
        length = (self._duration_over + sum(durations)) / count / self.tau
        peak = -length / np.expm1(-length / (ORDER - 1))  # where the two gamma densities meet
        return float(gammainc(ORDER, peak) - gammainc(ORDER, peak - length))
