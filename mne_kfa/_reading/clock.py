"""From each sample's own time to the even samples of a Raw."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Floats, Ints, Mask
from .._recording.checks import MAX_HOURS, check_memory, warn
from .._recording.timeline import stretches
from .hdf5 import ANY_FILE, WORKING_COPIES

PERIODS = (1e-4, 10.0)  # s between samples; no instrument is faster, and no response that slow
EVEN = 0.45  # periods from a straight line; a single lost sample moves some time by 0.5
NEIGHBOURS = 1.5  # periods; samples further apart have lost one between them
ON_THE_BEAT = 0.2  # periods by which a step may miss a whole number of them
MOSTLY = 0.9  # share of the steps that are on the beat, where the times themselves are exact
JITTER = 0.5  # s; times that stray less were stamped late or coarsely, not sampled so
PAUSE_STEPS = 5  # mean steps, and at least twice the jitter, that make a pause
MOST_EMPTY = 20  # samples of a large Raw for each one that was measured


@dataclass(frozen=True)
class Clock:
    """Even samples from ``start``, in the file's seconds.

    ``rows`` gives the file's sample that is nearest to each, and ``lost`` where none is near.
    """

    start: float
    sfreq: float
    rows: Ints
    lost: Mask

    @property
    def times(self) -> Floats:
        """Each sample's time on the file's clock."""
        return self.start + np.arange(self.rows.size) / self.sfreq

    def place(self, data: Floats) -> Floats:
        """Return (n_channels, n_times) on this clock.

        Gaps get straight lines, as one NaN would spoil a whole channel in MNE's conversions.
        """
        placed = data[:, self.rows]
        if self.lost.any():
            gaps, known = np.flatnonzero(self.lost), np.flatnonzero(~self.lost)
            for row in placed:
                if (finite := known[np.isfinite(row[known])]).size:
                    row[gaps] = np.interp(gaps, finite, row[finite])
        return placed

    def resample(self, times: Floats, values: Floats) -> Floats:
        """Return a signal that has its own times on this clock; NaN where it was not measured.

        A faster one is averaged over each sample, so that it does not alias.
        """
        own, known = self.times, np.isfinite(values)
        step = float(np.median(np.diff(times)))
        times, values = times[known], values[known]
        if not times.size:
            return np.full(own.size, np.nan)
        result = np.interp(own, times, values)
        if step * self.sfreq * NEIGHBOURS < 1:
            slots = np.round((times - self.start) * self.sfreq)
            inside = (slots >= 0) & (slots < own.size)
            counts, sums = (
                np.bincount(slots[inside].astype(int), weights, own.size)
                for weights in (None, values[inside])
            )
            np.divide(sums, counts, out=result, where=counts > 0)
        apart = np.abs(times[_nearest(times, own)] - own)
        return np.where(apart <= NEIGHBOURS * max(step, 1 / self.sfreq), result, np.nan)


def check_times(times: Floats) -> None:
    """Refuse times that no clock gives."""
    if times.size < 2 or not np.isfinite(times).all():
        raise ValueError("It needs a time for each of two or more samples. Correct the export.")
    if (back := np.flatnonzero(np.diff(times) < 0)).size:
        raise ValueError(
            f"Its clock runs backwards, from {times[back[0]]:g} to {times[back[0] + 1]:g} s, so "
            "the events cannot be placed. Export each run as a file of its own."
        )
    if (hours := (times[-1] - times[0]) / 3600) > MAX_HOURS:
        raise ValueError(
            f"Its times span {hours:,.6g} hours, and the limit is {MAX_HOURS}. Check their unit, "
            "and whether the clock jumps."
        )


def read_clock(times: Floats, n_channels: int) -> Clock:
    """Find the rate and the gaps. No value is changed, nor moved by more than a sample."""
    check_times(times)
    start, times = float(times[0]), times - times[0]
    if _is_even(times):
        period = np.ptp(_straighten(times)) / (times.size - 1)
        return Clock(start, _rate(period), np.arange(times.size), np.zeros(times.size, bool))
    steps = np.diff(times)
    pauses = steps > max(2 * JITTER, PAUSE_STEPS * min(steps.mean(), np.quantile(steps, MOSTLY)))
    parts = np.split(times, np.flatnonzero(pauses) + 1)
    only_pauses = all(map(_is_even, parts))
    if only_pauses or not _keeps_a_beat(steps[~pauses]):
        times = _without_jitter(parts)
        steps = np.diff(times)
        if not only_pauses:
            warn(
                "The samples' times are uneven, so each went to the nearest place at an even rate."
            )
    sfreq = _rate(np.median(steps))
    beats = np.round(steps[~pauses] * sfreq)
    sfreq = _rate(steps[~pauses].sum() / max(beats.sum(), 1))
    n_times = round(times[-1] * sfreq) + 1
    _check_room(n_times, times.size, n_channels, steps.max())
    even = np.arange(n_times) / sfreq
    rows = _nearest(times, even)
    around = steps[np.clip(np.searchsorted(times, even) - 1, 0, steps.size - 1)]
    lost = (np.abs(times[rows] - even) * sfreq > 0.5) & (around * sfreq > NEIGHBOURS)
    if lost.any():
        lengths = np.diff(stretches(lost)) / sfreq
        warn(
            f"Samples are absent in {lengths.size} place(s), {lengths.sum():.1f} s in all and at "
            f"most {lengths.max():.1f} s at once. They count as missing."
        )
    if spare := times.size - np.unique(rows[~lost]).size:
        warn(f"Left out {spare} sample(s) whose time is another's, or nearly.")
    return Clock(start, sfreq, rows, lost)


def _straighten(times: Floats) -> Floats:
    """Return the least-squares line through the times."""
    index = np.arange(times.size) - (times.size - 1) / 2
    return times.mean() + index * (index @ (times - times.mean())) / max(index @ index, 0.5)


def _is_even(times: Floats) -> bool:
    line = _straighten(times)
    return bool(np.abs(times - line).max() * (times.size - 1) <= EVEN * np.ptp(line))


def _keeps_a_beat(steps: Floats) -> bool:
    """Tell exact times with some samples lost from times that are themselves inexact."""
    if not (usual := np.median(steps)) > PERIODS[0]:
        return False
    beats = steps / usual
    exact = np.abs(beats - np.maximum(np.round(beats), 1)) < ON_THE_BEAT
    return bool(exact.mean() >= MOSTLY and beats.mean() < 2)


def _without_jitter(parts: list[Floats]) -> Floats:
    lines = [_straighten(part) for part in parts]
    chosen = [
        line if np.abs(line - part).max() <= JITTER else part
        for line, part in zip(lines, parts, strict=True)
    ]
    return np.concatenate(chosen) - chosen[0][0]


def _rate(period: float) -> float:
    if not PERIODS[0] <= period <= PERIODS[1]:
        raise ValueError(
            f"Its samples are {period:g} s apart, which is no rate of fNIRS. Correct the times "
            "or their unit."
        )
    return float(f"{1 / period:.12g}")  # without the rounding error, so that 10 Hz is 10


def _check_room(n_times: int, n_measured: int, n_channels: int, longest: float) -> None:
    size = n_times * (n_channels + WORKING_COPIES)
    if n_times > MOST_EMPTY * n_measured and 8 * size > ANY_FILE:
        raise ValueError(
            f"It is nearly all gaps, of up to {longest:,.0f} s. Export each run as a file of its "
            "own, or correct the clock."
        )
    check_memory("The recording with its gaps", WORKING_COPIES * size, "Export it in parts.")


def _nearest(times: Floats, wanted: Floats) -> Ints:
    return np.searchsorted((times[1:] + times[:-1]) / 2, wanted)
