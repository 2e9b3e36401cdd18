"""Trials, from annotations, an events array or Epochs."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from mne import BaseEpochs

from .._arrays import Floats, Ints, Mask
from .checks import MAX_WINDOW, check_event_count, check_number, check_window, listing, warn
from .markers import EventId, Markers, from_annotations, from_events, mark_events, restore_clipped
from .timeline import Instance, Timeline, epoch_zeros

RESPONSE_SECONDS = 20.0  # from the end of a stimulus until its response has died away
MAIN_RESPONSE = 10.0  # s after a stimulus ends in which most of its response lies
LONGEST_TRIAL = MAX_WINDOW - RESPONSE_SECONDS
LATEST_START = 1.0  # s after the onset, for Epochs
LEAST_FOLLOWING = 2.0  # s of data that a trial needs; before that no response has begun
USABLE = 0.25  # the coverage from which a trial counts as having usable data


class Slope(NamedTuple):
    """A number that modulates one condition's trials: centred, and zero for all other trials.

    The ``values`` are in ``unit``, which is their root mean square.
    """

    name: str
    condition: int
    values: Floats
    unit: float


class Signal(NamedTuple):
    """A continuous stimulus: a value for each sample, in ``unit``, which is their SD."""

    name: str
    values: Floats
    unit: float


@dataclass(frozen=True)
class Trials:
    """Trials in order of time; for Epochs, in their order."""

    onset: Floats  # s on the timeline's clock
    sample: Ints  # the nearest one of the timeline
    duration: Floats  # s
    condition: Ints  # index into names
    names: list[str]  # of the conditions, which each have a trial
    codes: list[int]  # and their event codes in MNE
    source: Ints  # for Epochs, which epoch each trial is
    notes: list[str]  # what was merged or dropped
    slopes: list[Slope] = field(default_factory=list)
    signals: list[Signal] = field(default_factory=list)

    def __len__(self) -> int:
        return self.onset.size

    @property
    def event_id(self) -> dict[str, int]:
        """Each condition's event code."""
        return dict(zip(self.names, self.codes, strict=True))

    @property
    def labels(self) -> np.ndarray:
        """The name of each trial's condition."""
        return np.array(self.names, str)[self.condition]

    @property
    def effects(self) -> list[str]:
        """The conditions' names, then the slopes', and then the signals'."""
        return self.names + [each.name for each in self.slopes + self.signals]

    @property
    def parents(self) -> Ints:
        """The effect whose curves each effect has: a slope's condition, and otherwise itself."""
        parents = np.arange(len(self.effects))
        parents[len(self.names) :][: len(self.slopes)] = [each.condition for each in self.slopes]
        return parents

    @property
    def counts(self) -> dict[str, int]:
        """How many trials each condition has."""
        return dict(zip(self.names, np.bincount(self.condition).tolist(), strict=True))

    def select(self, keep: Mask) -> "Trials":
        """Return some trials, with only the conditions that they have."""
        kept, condition = np.unique(self.condition[keep], return_inverse=True)
        slopes = [
            Slope(name, int(np.searchsorted(kept, k)), values[keep], unit)
            for name, k, values, unit in self.slopes
            if k in kept
        ]
        arrays = self.onset[keep], self.sample[keep], self.duration[keep], condition
        names, codes = [self.names[k] for k in kept], [self.codes[k] for k in kept]
        return Trials(*arrays, names, codes, self.source[keep], self.notes, slopes, self.signals)

    def joined(self, other: "Trials") -> "Trials":
        """Return these trials followed by others, whose conditions are all new ones."""
        return Trials(
            np.r_[self.onset, other.onset],
            np.r_[self.sample, other.sample],
            np.r_[self.duration, other.duration],
            np.r_[self.condition, other.condition + len(self.names)],
            self.names + other.names,
            self.codes + other.codes,
            np.r_[self.source, other.source],
            self.notes,
            [slope._replace(values=np.pad(slope.values, (0, len(other)))) for slope in self.slopes],
            self.signals,
        )

    def pooled(self) -> "Trials":
        """Return the trials as one condition of one duration, so that nothing tells them apart."""
        if not len(self):
            return self
        durations = np.full(len(self), np.median(self.duration))
        condition = np.zeros_like(self.condition)
        return replace(self, condition=condition, duration=durations, names=["all"], codes=[1])

    def median_durations(self) -> Floats:
        """Return each condition's median duration."""
        ordered = self.duration[np.lexsort((self.duration, self.condition))]
        counts = np.bincount(self.condition)
        first = np.cumsum(counts) - counts
        return (ordered[first + (counts - 1) // 2] + ordered[first + counts // 2]) / 2


def check_duration(duration: Any) -> float:
    """Return the seconds that a stimulus lasts."""
    return check_number("duration (seconds)", duration, 0, LONGEST_TRIAL)


def read_trials(
    inst: Instance,
    timeline: Timeline,
    events: Any = None,
    event_id: EventId = None,
    *,
    required: bool = True,
) -> Trials:
    """Read the trials of loaded data, merging duplicates and dropping those that have no data."""
    if isinstance(inst, BaseEpochs):
        if events is not None or event_id is not None:
            raise ValueError("Epochs carry their own events. Select some with epochs[...] instead.")
        return _epoch_trials(inst, timeline)
    markers, codes = (
        from_annotations(inst, event_id) if events is None else from_events(inst, events, event_id)
    )
    markers = markers.select(np.lexsort((-markers.duration, markers.onset, markers.label)))
    times, durations, labels = markers
    samples = np.round(times * timeline.sfreq).astype(np.int64)
    twin = np.zeros(times.size, bool)
    twin[1:] = (labels[1:] == labels[:-1]) & (np.diff(times) < min(0.5 / timeline.sfreq, 0.1))
    outside = ~twin & ((samples < 0) | (timeline.remaining(times) < LEAST_FOLLOWING))
    endless = (durations > LONGEST_TRIAL) & (not required)
    notes = []
    if twin.any():
        notes.append(f"Merged {twin.sum()} duplicate marker(s), at {_when(times[twin])}.")
    if outside.any():
        notes.append(
            f"Dropped {outside.sum()} event(s) outside the data or in the last "
            f"{LEAST_FOLLOWING:g} s of a run, at {_when(times[outside])}."
        )
    if endless.any():
        notes.append(f"Ignored {endless.sum()} annotation(s) longer than {LONGEST_TRIAL:g} s.")
    notes = list(map(warn, notes))
    keep = np.flatnonzero(~twin & ~outside & ~endless)
    keep = keep[np.argsort(times[keep], kind="stable")]
    if required and not keep.size:
        raise ValueError(
            "No events within the data, so there is no response to fit. Add annotations, or pass "
            "events= (for a stim channel, events=mne.find_events(raw))."
        )
    restore_clipped(markers, timeline)
    markers = markers._replace(onset=times + timeline.origins[timeline.run_of(samples)])
    return assemble_trials(markers.select(keep), samples[keep], codes, notes)


def marker_times(inst: Instance, timeline: Timeline, trials: Trials) -> Floats:
    """Return the trials' onsets on the annotations' clock, which runs on across joins."""
    if isinstance(inst, BaseEpochs):
        return epoch_zeros(inst)[trials.source]
    return trials.onset - timeline.origins[timeline.run_of(trials.sample)] + inst.first_time


def coverage(trials: Trials, timeline: Timeline, present: Ints) -> Floats:
    """Return the share of each trial's main response that has data, from counts of channels."""
    total = np.append(0, np.cumsum(present)) / present.max()
    length = np.ceil((trials.duration + MAIN_RESPONSE) * timeline.sfreq).astype(int)
    run = timeline.run_of(trials.sample)
    first = np.clip(trials.sample, 0, timeline.n_times)
    last = np.clip(trials.sample + length, first, timeline.bounds[run + 1])
    return (total[last] - total[first]) / length


def drop_unseen_conditions(trials: Trials, timeline: Timeline, present: Ints) -> Trials:
    """Leave out, with a note, the conditions whose trials all lie in gaps or bad spans."""
    seen = np.bincount(trials.condition, coverage(trials, timeline, present)) > 0
    if seen.all():
        return trials
    names, keep = np.array(trials.names), seen[trials.condition]
    message = f"No usable data in any trial of {listing(names[~seen])}"
    if not seen.any():
        raise ValueError(f"{message}. Check the bad annotations and the gaps.")
    notes = [*trials.notes, warn(f"{message}, so it is left out.")]
    return replace(trials.select(keep), notes=notes)


def read_window(inst: Instance, trials: Trials, tmin: float, tmax: float | None) -> Floats:
    """Return the times of a result, at the input's rate and with a sample at 0.

    By default it ends with the epochs, or once the longest condition's response is over.
    """
    sfreq = inst.info["sfreq"]
    if tmax is None:
        longest = trials.median_durations().max(initial=0)
        tmax = inst.tmax if isinstance(inst, BaseEpochs) else longest + RESPONSE_SECONDS
    tmin, tmax = check_window(tmin, tmax)
    if isinstance(inst, BaseEpochs):
        if inst.tmin > LATEST_START + 1 / sfreq:
            raise ValueError(
                f"The epochs start {inst.tmin:g} s after the onset and miss the response's rise. "
                "Cut them from the onset or before."
            )
        if tmax > inst.tmax + 1 / sfreq:
            raise ValueError(
                f"tmax is {tmax:g} s, but the epochs end at {inst.tmax:g} s. Lower it, or cut "
                "longer epochs."
            )
    elif tmax > inst.times[-1]:
        raise ValueError(
            f"The recording is too short: {inst.times[-1]:.1f} s, for a response of {tmax:g} s. "
            "Use a longer recording, or lower tmax."
        )
    return np.arange(round(tmin * sfreq), round(tmax * sfreq) + 1) / sfreq


def _epoch_trials(epochs: BaseEpochs, timeline: Timeline) -> Trials:
    check_event_count(len(epochs))
    if np.unique(timeline.starts).size < len(epochs):
        raise ValueError(
            "Some epochs are there more than once, which would count as simultaneous trials. Keep "
            "one of each; to resample trials, do so on the output of estimate_hr."
        )
    markers = mark_events(epochs, epoch_zeros(epochs), epochs.events, epochs.event_id)
    markers = markers._replace(onset=timeline.starts - epochs.times[0])
    samples = timeline.bounds[:-1] - round(epochs.times[0] * timeline.sfreq)
    return assemble_trials(markers, samples, epochs.event_id, [])


def assemble_trials(
    markers: Markers, samples: Ints, codes: dict[str, int], notes: list[str]
) -> Trials:
    """Return trials from markers on the clock, with the conditions in the order of ``codes``."""
    onsets, durations, labels = markers
    if not (np.isfinite(durations) & (durations >= 0)).all():
        raise ValueError("Some events have a negative or NaN duration. Correct the annotations.")
    if durations.max(initial=0) > LONGEST_TRIAL:
        raise ValueError(
            f"An event of {labels[durations.argmax()]} lasts {durations.max():g} s, and the limit "
            f"is {LONGEST_TRIAL:g} s. Shorten it, or choose the conditions with event_id=."
        )
    present = set(labels.tolist())
    index = {str(name): k for k, name in enumerate(name for name in codes if name in present)}
    condition = np.array([index[label] for label in labels], dtype=np.int64)
    names, own = list(index), [int(codes[name]) for name in index]
    return Trials(onsets, samples, durations, condition, names, own, np.arange(onsets.size), notes)


def _when(times: Floats) -> str:
    return listing((f"{time:.1f}" for time in np.sort(times)), 8) + " s"
