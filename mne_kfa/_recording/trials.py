"""Trials, from annotations, an events array or Epochs."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mne import BaseEpochs

from .._arrays import Floats, Ints
from .checks import (
    MAX_EVENTS,
    MAX_WINDOW,
    check_count,
    check_limit,
    check_names,
    check_window,
    listing,
    warn,
)
from .timeline import Instance, Timeline, epoch_zeros, is_marker

EventId = Mapping[str, int] | str | Iterable[str] | None

RESPONSE_SECONDS = 20.0  # from the end of a stimulus until its response has died away
MAIN_RESPONSE = 10.0  # s after a stimulus ends in which most of its response lies
LONGEST_TRIAL = MAX_WINDOW - RESPONSE_SECONDS
LATEST_START = 1.0  # s after the onset, for Epochs
LEAST_FOLLOWING = 2.0  # s of data that a trial needs; before that no response has begun


@dataclass(frozen=True)
class Trials:
    """Trials in order of time; for Epochs, in their order.

    Attributes
    ----------
    onset : array
        Seconds on the timeline's clock.
    sample : array
        The nearest sample of the timeline.
    duration : array
        Seconds.
    condition : array
        Index into ``names``.
    names, codes : list
        Each condition's name and MNE event code. Every condition has a trial.
    source : array
        For Epochs, which epoch each trial is.
    notes : list of str
        What was merged or dropped.
    """

    onset: Floats
    sample: Ints
    duration: Floats
    condition: Ints
    names: list[str]
    codes: list[int]
    source: Ints
    notes: list[str]

    def __len__(self) -> int:
        return self.onset.size

    @property
    def event_id(self) -> dict[str, int]:
        """Each condition's event code."""
        return dict(zip(self.names, self.codes, strict=True))

    def pooled(self) -> "Trials":
        """Return the trials as one condition of one duration, so that nothing tells them apart."""
        durations = np.full(len(self), np.median(self.duration))
        return replace(
            self,
            condition=0 * self.condition,
            duration=durations,
            names=["all"],
            codes=[1],
        )

    def median_durations(self) -> Floats:
        """Return each condition's median duration."""
        ordered = self.duration[np.lexsort((self.duration, self.condition))]
        counts = np.bincount(self.condition)
        first = np.cumsum(counts) - counts
        return (ordered[first + (counts - 1) // 2] + ordered[first + counts // 2]) / 2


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
        return _from_epochs(inst, timeline)
    if events is None:
        times, durations, labels, codes = _from_annotations(inst, event_id)
    else:
        times, durations, labels, codes = _from_events(inst, events, event_id)
    notes = []
    order = np.lexsort((-durations, times, labels))
    times, durations, labels = times[order], durations[order], labels[order]
    twin = np.zeros(times.size, bool)
    twin[1:] = (labels[1:] == labels[:-1]) & (np.diff(times) < min(0.5 / timeline.sfreq, 0.1))
    if twin.any():
        notes.append(warn(f"Merged {twin.sum()} duplicate marker(s), at {_when(times[twin])}."))

    samples = np.round(times * timeline.sfreq).astype(np.int64)
    run = timeline.run_of(samples)
    following = (timeline.bounds[run + 1] - 1) / timeline.sfreq - times
    outside = ~twin & ((samples < 0) | (following < LEAST_FOLLOWING))
    if outside.any():
        notes.append(
            warn(
                f"Dropped {outside.sum()} event(s) outside the data or in the last "
                f"{LEAST_FOLLOWING:g} s of a run, at {_when(times[outside])}."
            )
        )
    endless = (durations > LONGEST_TRIAL) & (not required)
    if endless.any():
        notes.append(
            warn(f"Ignored {endless.sum()} annotation(s) longer than {LONGEST_TRIAL:g} s.")
        )
    keep = np.flatnonzero(~twin & ~outside & ~endless)
    keep = keep[np.argsort(times[keep], kind="stable")]
    if required and not keep.size:
        raise ValueError(
            "No events within the data, so there is no response to fit. Add annotations, or pass "
            "events= (for a stim channel, events=mne.find_events(raw))."
        )
    _restore_clipped(times, durations, labels, following, timeline)
    onsets = times + (timeline.starts - timeline.bounds[:-1] / timeline.sfreq)[run]
    return _assemble(onsets[keep], samples[keep], durations[keep], labels[keep], codes, notes)


def coverage(trials: Trials, timeline: Timeline, long: Floats) -> Floats:
    """Return the share of each trial's main response that has data, over the living channels."""
    present = np.count_nonzero(~np.isnan(long), axis=0)
    total = np.r_[0, np.cumsum(present / present.max())]
    length = np.ceil((trials.duration + MAIN_RESPONSE) * timeline.sfreq).astype(int)
    run = timeline.run_of(trials.sample)
    first = np.clip(trials.sample, 0, timeline.n_times)
    last = np.clip(trials.sample + length, first, timeline.bounds[run + 1])
    return (total[last] - total[first]) / length


def drop_unseen_conditions(trials: Trials, timeline: Timeline, long: Floats) -> Trials:
    """Leave out, with a note, the conditions whose trials all lie in gaps or bad spans."""
    seen = np.bincount(trials.condition, coverage(trials, timeline, long)) > 0
    if seen.all():
        return trials
    names, keep = np.array(trials.names), seen[trials.condition]
    message = f"No usable data in any trial of {listing(names[~seen])}"
    if not seen.any():
        raise ValueError(f"{message}. Check the bad annotations and the gaps.")
    notes = [*trials.notes, warn(f"{message}, so it is left out.")]
    kept = _assemble(
        trials.onset[keep],
        trials.sample[keep],
        trials.duration[keep],
        names[trials.condition[keep]],
        trials.event_id,
        notes,
    )
    return replace(kept, source=trials.source[keep])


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


_Markers = tuple[Floats, Floats, np.ndarray, dict[str, int]]  # times, durations, labels, codes


def _from_annotations(raw: Instance, event_id: EventId) -> _Markers:
    notes = raw.annotations
    _check_event_count(len(notes))
    labels = np.array(notes.description.tolist(), dtype=str)
    present = sorted(set(labels[is_marker(labels)].tolist()))
    if isinstance(event_id, Mapping):
        codes = _checked_codes(event_id)
    else:
        wanted = present if event_id is None else check_names("event_id", event_id)
        codes = {name: code for code, name in enumerate(dict.fromkeys(wanted), 1)}
    if unknown := [name for name in codes if name not in present]:
        raise ValueError(
            f"event_id names {listing(unknown)}, but the event annotations are "
            f"{listing(present) or 'none'}. Use those names, or pass events= too."
        )
    keep = np.isin(labels, list(codes))
    return notes.onset[keep] - raw.first_time, notes.duration[keep], labels[keep], codes


def _from_events(raw: Instance, events: Any, event_id: EventId) -> _Markers:
    events = np.asarray(events)
    if events.dtype.kind not in "iu":
        raise TypeError(f"events must be MNE's array of integers, not of {events.dtype}.")
    if events.ndim != 2 or events.shape[1] != 3:
        raise ValueError(f"events must have MNE's shape, (n_events, 3), not {events.shape}.")
    _check_event_count(len(events))
    events = events.astype(np.int64)
    present = np.unique(events[:, 2]).tolist()
    if event_id is None:
        codes = {str(code): code for code in present}
    elif isinstance(event_id, Mapping):
        codes = _checked_codes(event_id)
    else:
        raise TypeError("With events=, event_id must be a dict from names to event codes.")
    if unknown := [f"{name} ({code})" for name, code in codes.items() if code not in present]:
        raise ValueError(
            f"event_id names {listing(unknown)}, but the events have the codes "
            f"{listing(present) or 'none'}. Leave out what did not occur."
        )
    events = events[np.isin(events[:, 2], list(codes.values()))]
    times = events[:, 0] / raw.info["sfreq"]
    labels = _labels(events, codes)
    return times - raw.first_time, _marked_durations(raw, times, labels), labels, codes


def _from_epochs(epochs: BaseEpochs, timeline: Timeline) -> Trials:
    _check_event_count(len(epochs))
    if np.unique(timeline.starts).size < len(epochs):
        raise ValueError(
            "Some epochs are there more than once, which would count as simultaneous trials. Keep "
            "one of each; to resample trials, do so on the output of estimate_hr."
        )
    labels = _labels(epochs.events, epochs.event_id)
    return _assemble(
        timeline.starts - epochs.times[0],
        timeline.bounds[:-1] - round(epochs.times[0] * timeline.sfreq),
        _marked_durations(epochs, epoch_zeros(epochs), labels),
        labels,
        epochs.event_id,
        [],
    )


def _assemble(
    onsets: Floats,
    samples: Ints,
    durations: Floats,
    labels: np.ndarray,
    codes: Mapping[str, int],
    notes: list[str],
) -> Trials:
    if not (np.isfinite(durations) & (durations >= 0)).all():
        raise ValueError("Some events have a negative or NaN duration. Correct the annotations.")
    if durations.max(initial=0) > LONGEST_TRIAL:
        raise ValueError(
            f"An event of {labels[durations.argmax()]} lasts {durations.max():g} s, and the limit "
            f"is {LONGEST_TRIAL:g} s. Shorten it, or choose the conditions with "
            "event_id=."
        )
    present = set(labels.tolist())
    index = {str(name): k for k, name in enumerate(name for name in codes if name in present)}
    condition = np.array([index[label] for label in labels], dtype=np.int64)
    names = list(index)
    return Trials(
        onsets,
        samples,
        durations,
        condition,
        names,
        [int(codes[n]) for n in names],
        np.arange(onsets.size),
        notes,
    )


def _marked_durations(inst: Instance, times: Floats, labels: np.ndarray) -> Floats:
    """Take each event's duration from the annotation at its onset, best of its own name."""
    durations, notes = np.zeros(times.size), inst.annotations
    if notes is None:
        return durations
    markers = np.flatnonzero(is_marker(notes.description))
    onsets, reach = notes.onset[markers], 0.51 / inst.info["sfreq"]
    near = (
        np.searchsorted(onsets, times - reach),
        np.searchsorted(onsets, times + reach),
    )
    for i in np.flatnonzero(near[1] > near[0]):
        found = markers[near[0][i] : near[1][i]]
        named = found[notes.description[found] == str(labels[i])]
        durations[i] = notes.duration[named if named.size else found].max()
    return durations


def _restore_clipped(
    times: Floats, durations: Floats, labels: np.ndarray, following: Floats, timeline: Timeline
) -> None:
    """Give markers cropped at either end of a run their condition's duration, in place."""
    sample = 1 / timeline.sfreq
    at_start = np.isin(np.round(times * timeline.sfreq), timeline.bounds[:-1]) & (durations > 0)
    at_end = np.abs(following + sample - durations) < 1.5 * sample
    for i in np.flatnonzero(at_start | at_end):
        whole = durations[(labels == labels[i]) & ~at_start & ~at_end]
        lost = max(float(np.median(whole) - durations[i]), 0.0) if whole.size else 0.0
        durations[i] += lost
        times[i] -= lost * at_start[i]


def _labels(events: Ints, codes: Mapping[str, int]) -> np.ndarray:
    names = {code: name for name, code in codes.items()}
    return np.array([names[code] for code in events[:, 2]], dtype=str)


def _checked_codes(event_id: Mapping[str, int]) -> dict[str, int]:
    names = check_names("Each key of event_id", list(event_id))
    codes = {name: check_count(f"event_id[{name!r}]", event_id[name]) for name in names}
    if len(set(codes.values())) < len(codes):
        raise ValueError(
            "event_id gives two names the same code. Give each its own; to pool conditions, "
            "rename their annotations."
        )
    return codes


def _check_event_count(count: int) -> None:
    check_limit(
        "events",
        count,
        MAX_EVENTS,
        "Keep only the markers of trials, or crop the data.",
    )


def _when(times: Floats) -> str:
    return listing((f"{time:.1f}" for time in np.sort(times)), 8) + " s"
