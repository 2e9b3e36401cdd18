"""The working grid: a recording averaged to about 1 Hz, as changes from one point to the next.

Working with changes removes every level. A join, a gap and a baseline step then all come to the
same thing, a change that is unknown.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.fft import dct, idct

from .._arrays import Floats, Ints, Mask, compiled, index
from .._settings import WORKING_RATE
from .timeline import Timeline

HIGHPASS_MIDDLE = 0.8  # of its edge, where a typical filter passes half: MNE 0.5, Butterworth 1
FILTER_REACH = 100.0  # s around each epoch from which a high-pass filter brings responses into it
LEAD_IN = 16.0  # s of unknown rows before each run, in which noise forgets the run before


@dataclass(frozen=True)
class Grid:
    """Points that each average a few samples, laid out in rows with a lead-in before each run."""

    timeline: Timeline
    stride: int  # samples between points
    bounds: Ints  # run r holds the points from bounds[r] up to bounds[r + 1]
    centres: Ints  # the sample at the middle of each point
    rows: Ints  # the row that holds the change into each point
    fresh: Mask  # which rows are changes within a run that no earlier epoch holds too
    highpass: float  # Hz below which the data were filtered away

    @property
    def rate(self) -> float:
        """Points a second."""
        return self.timeline.sfreq / self.stride

    @property
    def kernel(self) -> Floats:
        """The triangular average, which keeps the pulse from aliasing into the response's band."""
        return (self.stride - np.abs(np.arange(1 - self.stride, self.stride))) / self.stride**2

    def average(self, data: Floats) -> Floats:
        """Return (n_channels, n_times) at the points; NaN where a third is missing."""
        points = np.empty((len(data), self.centres.size))
        _average(np.ascontiguousarray(data), self.centres + 1 - self.stride, self.kernel, points)
        return points

    def changes(self, points: Floats) -> Floats:
        """Return (n_channels, n_rows), NaN in the lead-in and at the first point of each run."""
        steps = np.empty(points.shape)
        steps[:, 0] = np.nan
        np.subtract(points[:, 1:], points[:, :-1], out=steps[:, 1:])
        return steps.take(self._arrivals, axis=1)

    @cached_property
    def _arrivals(self) -> Ints:
        """The point that each row's change leads to, or 0 if it has none."""
        points = np.zeros(self.fresh.size, np.int64)
        points[self.rows] = np.arange(self.rows.size)
        points[self.rows[self.bounds[:-1][np.diff(self.bounds) > 0]]] = 0
        return points

    def accumulate(self, changes: Floats) -> Floats:
        """Undo `changes`, taking NaN as no change. Each run's mean is zero."""
        points = changes[:, self.rows]
        points = np.cumsum(np.where(np.isnan(points), 0.0, points), axis=1)
        counts = np.diff(self.bounds)
        means = np.add.reduceat(points, self.bounds[:-1][counts > 0], axis=1) / counts[counts > 0]
        return points - np.repeat(means, counts[counts > 0], axis=1)

    def expand(self, points: Floats) -> Floats:
        """Undo `average` for smooth signals: return (n_channels, n_times). Needs finite points."""
        from scipy.interpolate import CubicSpline

        if self.stride == 1:
            return points.copy()
        out = np.zeros((len(points), self.timeline.n_times))
        blur = (1 - self.stride**-2) / 12  # half the kernel's variance, in points squared
        for run, samples in enumerate(self.timeline.runs()):
            own = slice(self.bounds[run], self.bounds[run + 1])
            values, centres = points[:, own].copy(), self.centres[own]
            if centres.size > 1:
                values[:, 1:-1] -= blur * np.diff(values, 2)
                spline = CubicSpline(centres, values, axis=1, bc_type="natural")
                out[:, samples] = spline(np.clip(np.r_[samples], centres[0], centres[-1]))
            elif centres.size:
                out[:, samples] = values
        return out

    @property
    def emptied(self) -> float:
        """The share of the grid's band that the high-pass filter removed."""
        return min(2 * HIGHPASS_MIDDLE * self.highpass / self.rate, 0.45)

    @cached_property
    def clock(self) -> Floats:
        """The clock time of each point."""
        return self.timeline.clock()[self.centres]

    def filtered_away(self, changes: Floats, changes_on: Callable[["Grid"], Floats]) -> Floats:
        """Return what the high-pass filter took from (n_rows, n) of ``changes``.

        Epochs were cut after filtering, so it saw the time between them too: ``changes_on`` gives
        them on a wider grid. Its shape is taken to be typical, as ``info`` keeps only the edge.
        """
        whole = self
        if self.bounds.size > 2:
            whole = _lay_out(self.timeline.widened(FILTER_REACH), self.stride, self.highpass)
            changes = changes_on(whole)
        place = np.arange(whole.fresh.size) / whole.fresh.size / self.emptied
        slow = idct(dct(changes.T) * np.cos(np.pi / 2 * np.clip(place - 0.5, 0, 1)) ** 2)
        removed = np.zeros((self.fresh.size, len(slow)))
        for k, row in enumerate(slow):
            removed[self.rows, k] = np.interp(self.clock, whole.clock, row[whole.rows])
        return removed * self.fresh[:, None]

    def refill(self, changes: Floats) -> Floats:
        """Mirror (n, n_rows) into the band that the high-pass filter removed.

        An autoregression fitted across that hole would take the noise beside it for too weak.
        """
        size = min(round(self.emptied / HIGHPASS_MIDDLE * self.fresh.size), self.fresh.size // 2)
        if not size:
            return changes
        spectrum = dct(changes)
        spectrum[:, :size] = spectrum[:, size : 2 * size][:, ::-1]
        return idct(spectrum)

    def spread(self, flags: Mask) -> Mask:
        """Return which samples, (n_channels, n_times), go into a flagged row's change."""
        points = flags[:, self.rows]
        points[:, :-1] |= points[:, 1:].copy()
        middles = (self.centres[1:] + self.centres[:-1]) / 2
        return points[:, np.searchsorted(middles, np.arange(self.timeline.n_times))]


def make_grid(timeline: Timeline, highpass: float, lowpass: float) -> Grid:
    """Lay out the grid. It goes no faster than filtered data do, or noise would look too weak."""
    stride = max(1, round(timeline.sfreq / WORKING_RATE), round(timeline.sfreq / (2 * lowpass)))
    if _count_points(timeline, stride).sum() < 2:
        raise ValueError(
            f"The data are too short, or low-passed too far ({lowpass:g} Hz), to hold a change. "
            "Use a longer recording or longer epochs, and filter after the analysis."
        )
    return _lay_out(timeline, stride, highpass)


def _count_points(timeline: Timeline, stride: int) -> Ints:
    return np.maximum((np.diff(timeline.bounds) + 1) // stride - 1, 0)


def _lay_out(timeline: Timeline, stride: int, highpass: float) -> Grid:
    counts = _count_points(timeline, stride)
    bounds = np.append(0, counts.cumsum())
    run = np.repeat(np.arange(counts.size), counts)
    place = np.arange(run.size) - bounds[run]
    centres = timeline.bounds[run] + (place + 1) * stride - 1
    rows = np.arange(run.size) + (run + 1) * round(LEAD_IN * timeline.sfreq / stride)
    fresh = np.zeros(rows[-1] + 1, bool)
    fresh[rows] = (place > 0) & ~timeline.repeated()[centres]
    return Grid(timeline, stride, bounds, centres, rows, fresh, highpass)


@compiled
def _average(data: Floats, starts: Ints, kernel: Floats, points: Floats) -> None:
    for channel in range(len(data)):
        for point in range(starts.size):
            total, weight = 0.0, 0.0
            for i in range(kernel.size):
                value = data[channel, index(starts[point] + i)]
                if not np.isnan(value):
                    total += kernel[i] * value
                    weight += kernel[i]
            points[channel, point] = total / weight if weight > 0.66 else np.nan
