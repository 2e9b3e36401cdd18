"""Runs, joins and bad spans: one timeline of samples for Raw and Epochs alike."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import mne
import numpy as np
from mne import BaseEpochs
from mne.io import BaseRaw

from .._arrays import Floats, Ints, Mask
from .channels import find_partners, with_partners
from .checks import MAX_WINDOW

Instance: TypeAlias = BaseRaw | BaseEpochs

# Unrelated runs sit this far apart on the clock, so that no response reaches across a join.
RUN_SEPARATION = 4 * MAX_WINDOW  # s
JOINS = ("edge", "bad boundary", "bad_boundary")
GAP = "BAD_gap"  # samples that a file lacks. The one at such a span's end was measured.


@dataclass(frozen=True)
class Timeline:
    """Samples laid end to end, in runs that each have their own level.

    A run is an epoch, or the stretch of a Raw between two joins. Runs and trials share a clock,
    in seconds, on which epochs keep their true distances and may overlap.
    """

    sfreq: float
    bounds: Ints  # run r holds the samples from bounds[r] up to bounds[r + 1]
    starts: Floats  # the clock time of each run's first sample

    @property
    def n_times(self) -> int:
        """The number of samples."""
        return int(self.bounds[-1])

    @property
    def origins(self) -> Floats:
        """How far each run's clock is ahead of the time since the very first sample."""
        return self.starts - self.bounds[:-1] / self.sfreq

    def runs(self) -> Iterator[slice]:
        """Yield each run's samples."""
        return (slice(int(a), int(b)) for a, b in pairwise(self.bounds))

    def run_of(self, samples: Ints | Floats) -> Ints:
        """Return the run that holds each sample."""
        return np.searchsorted(self.bounds[1:-1], samples, side="right")

    def on_clock(self, times: Floats) -> Floats:
        """Return the clock times of seconds from the first sample."""
        return times + self.origins[self.run_of(np.round(times * self.sfreq))]

    def remaining(self, times: Floats) -> Floats:
        """Return the seconds until its run ends, for each time from the first sample."""
        return (self.bounds[self.run_of(np.round(times * self.sfreq)) + 1] - 1) / self.sfreq - times

    def clock(self) -> Floats:
        """Return the clock time of every sample."""
        return np.repeat(self.origins, np.diff(self.bounds)) + np.arange(self.n_times) / self.sfreq

    def repeated(self) -> Mask:
        """Flag the samples that an earlier epoch holds too, which a fit must count only once."""
        order = np.argsort(self.starts, kind="stable")
        lengths = np.diff(self.bounds)
        ends = np.maximum.accumulate((self.starts + lengths / self.sfreq)[order])
        covered = np.empty(order.size)
        covered[order] = np.append(-np.inf, ends[:-1])
        return self.clock() < np.repeat(covered, lengths) - 0.5 / self.sfreq

    def widened(self, margin: float) -> "Timeline":
        """Return the timeline of the runs and ``margin`` s around them, merged where they meet."""
        order = np.argsort(self.starts)
        starts = self.starts[order] - margin
        ends = np.maximum.accumulate(starts + np.diff(self.bounds)[order] / self.sfreq + 2 * margin)
        first = np.append(True, starts[1:] > ends[:-1])
        lengths = np.ceil((ends[np.roll(first, -1)] - starts[first]) * self.sfreq).astype(np.int64)
        return Timeline(self.sfreq, np.append(0, lengths.cumsum()), starts[first])


def is_marker(descriptions: np.ndarray) -> Mask:
    """Flag the event annotations: as in MNE, all but those that start with bad or edge."""
    return np.array([not text.lower().startswith(("bad", "edge")) for text in descriptions], bool)


def read_timeline(inst: Instance) -> Timeline:
    """Find the runs. In Raw, an edge or a bad boundary annotation is a join."""
    sfreq = float(inst.info["sfreq"])
    if isinstance(inst, BaseEpochs):
        zeros = epoch_zeros(inst)
        if not _overlaps_are_real(inst, zeros):
            zeros = RUN_SEPARATION * np.arange(len(zeros))
        return Timeline(sfreq, len(inst.times) * np.arange(len(zeros) + 1), zeros + inst.times[0])
    notes = inst.annotations
    is_join = np.array([text.lower().startswith(JOINS) for text in notes.description], bool)
    joins = np.round((notes.onset[is_join] - inst.first_time) * sfreq).astype(np.int64)
    bounds = np.array(sorted({0, *joins.clip(0, inst.n_times).tolist(), inst.n_times}))
    starts = bounds[:-1] / sfreq + RUN_SEPARATION * np.arange(bounds.size - 1)
    return Timeline(sfreq, bounds, starts)


def epoch_zeros(epochs: BaseEpochs) -> Floats:
    """Return each epoch's time 0 on the annotations' clock.

    Event samples keep the original rate after decimation or resampling. MNE shows that rate only
    through the onset that it reports for an annotation, so one epoch is asked about one.
    """
    samples = epochs.events[:, 0].astype(float)
    last = int(samples.argmax())
    if samples[last] <= 0:
        return samples / epochs.info["sfreq"]
    probe = epochs[last].set_annotations(mne.Annotations(0.0, 1e12, "probe"))
    return samples * (-probe.get_annotations_per_epoch()[0][0][0] / samples[last])


def bad_spans(inst: Instance) -> Iterator[tuple[slice, tuple[str, ...]]]:
    """Yield the samples under each bad annotation, and its channels (none means all).

    A span on one channel of an fNIRS pair covers the pair, since conversion mixes the two.
    """
    notes, sfreq = inst.annotations, inst.info["sfreq"]
    if notes is None:
        return
    if isinstance(inst, BaseEpochs):
        starts, n_times = epoch_zeros(inst) + inst.times[0], len(inst.times)
    else:
        starts, n_times = np.array([inst.first_time]), inst.n_times
    partners = find_partners(inst.info) if any(map(len, notes.ch_names)) else {}
    for i in np.flatnonzero(~is_marker(notes.description) & (notes.duration > 0)):
        names = with_partners(notes.ch_names[i], partners)
        first = np.clip(np.round((notes.onset[i] - starts) * sfreq), 0, n_times)
        stop = np.round((notes.onset[i] + notes.duration[i] - starts) * sfreq)
        stop = np.clip(stop + (notes.description[i] != GAP), 0, n_times)
        for run in np.flatnonzero(stop > first):
            offset = run * n_times
            yield (slice(int(offset + first[run]), int(offset + stop[run])), names)


def stretches(flags: Mask) -> Ints:
    """Return the (start, stop) of each stretch of True, shape (n_stretches, 2)."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def _overlaps_are_real(epochs: BaseEpochs, zeros: Floats) -> bool:
    """Tell epochs cut from one recording from arrays whose event samples are only counters."""
    if epochs.annotations is not None or len(zeros) < 2:
        return True
    order = np.argsort(zeros)
    shifts = np.round(np.diff(zeros[order]) * epochs.info["sfreq"]).astype(int)
    k = shifts.argmin()
    if shifts[k] > len(epochs.times) - 3:
        return True
    if shifts[k] <= 1:
        return False
    early, late = np.nan_to_num(epochs.get_data(item=order[k : k + 2]), posinf=0, neginf=0)
    early, late = early[:, shifts[k] :], late[:, : -shifts[k]]
    return bool(np.mean(np.std(early - late, axis=1) <= 0.3 * np.std(late, axis=1)) > 0.5)
