"""Event markers as they come, from annotations or from MNE's events array."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Floats, Ints, Mask
from .checks import check_count, check_event_count, check_names, listing
from .timeline import Instance, Timeline, is_marker

EventId = Mapping[str, int] | str | Iterable[str] | None
Codes = dict[str, int]


class Markers(NamedTuple):
    """Each marker's onset and duration in seconds, and its name."""

    onset: Floats
    duration: Floats
    label: np.ndarray

    def select(self, index: Mask | Ints) -> "Markers":
        """Return some of the markers."""
        return Markers(self.onset[index], self.duration[index], self.label[index])

    def joined(self, other: "Markers") -> "Markers":
        """Return these markers followed by others."""
        return Markers(*map(np.concatenate, zip(self, other, strict=True)))


def from_annotations(raw: Instance, event_id: EventId) -> tuple[Markers, Codes]:
    """Return the event annotations, with times from the first sample, and their codes."""
    notes = raw.annotations
    check_event_count(len(notes))
    labels = np.array(notes.description.tolist(), dtype=str)
    present = sorted(set(labels[is_marker(labels)].tolist()))
    if isinstance(event_id, Mapping):
        codes = _checked_codes(event_id)
    else:
        wanted = present if event_id is None else check_names("event_id", event_id)
        codes = {name: code for code, name in enumerate(dict.fromkeys(wanted), 1)}
    if reserved := [name for name in codes if name in labels and name not in present]:
        raise ValueError(
            f'event_id names {listing(reserved)}, but in MNE names that start with "bad" or "edge" '
            "mark unusable data. Rename the condition."
        )
    if unknown := [name for name in codes if name not in present]:
        raise ValueError(
            f"event_id names {listing(unknown)}, but the event annotations are "
            f"{listing(present) or 'none'}. Use those names, or pass events= too."
        )
    markers = Markers(notes.onset - raw.first_time, notes.duration, labels)
    return markers.select(np.isin(labels, list(codes))), codes


def from_events(raw: Instance, events: Any, event_id: EventId) -> tuple[Markers, Codes]:
    """Return the events, with times from the first sample, and their codes."""
    events = np.asarray(events)
    if events.dtype.kind not in "iu":
        raise TypeError(f"events must be MNE's array of integers, not of {events.dtype}.")
    if events.ndim != 2 or events.shape[1] != 3:
        raise ValueError(f"events must have MNE's shape, (n_events, 3), not {events.shape}.")
    check_event_count(len(events))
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
    markers = mark_events(raw, events[:, 0] / raw.info["sfreq"], events, codes)
    return markers._replace(onset=markers.onset - raw.first_time), codes


def annotations_at(inst: Instance, times: Floats, labels: np.ndarray) -> Ints:
    """Find the longest annotation at each event's onset, best of its own name; -1 if none is."""
    chosen, notes = np.full(times.size, -1), inst.annotations
    if notes is None:
        return chosen
    markers = np.flatnonzero(is_marker(notes.description))
    onsets, reach = notes.onset[markers], 0.51 / inst.info["sfreq"]
    near = (np.searchsorted(onsets, times - reach), np.searchsorted(onsets, times + reach))
    for i in np.flatnonzero(near[1] > near[0]):
        found = markers[near[0][i] : near[1][i]]
        named = found[notes.description[found] == str(labels[i])]
        found = named if named.size else found
        chosen[i] = found[notes.duration[found].argmax()]
    return chosen


def mark_events(inst: Instance, times: Floats, events: Ints, codes: Codes) -> Markers:
    """Name MNE's events, and give each the duration of the annotation at its time, or zero."""
    names = {code: name for name, code in codes.items()}
    labels = np.array([names[code] for code in events[:, 2]], dtype=str)
    durations = [] if inst.annotations is None else inst.annotations.duration
    return Markers(times, np.append(durations, 0.0)[annotations_at(inst, times, labels)], labels)


def restore_clipped(markers: Markers, timeline: Timeline) -> None:
    """Give markers cropped at either end of a run their condition's duration, in place."""
    (times, durations, labels), sample = markers, 1 / timeline.sfreq
    at_start = np.isin(np.round(times * timeline.sfreq), timeline.bounds[:-1]) & (durations > 0)
    at_end = np.abs(timeline.remaining(times) + sample - durations) < 1.5 * sample
    for i in np.flatnonzero(at_start | at_end):
        whole = durations[(labels == labels[i]) & ~at_start & ~at_end]
        if whole.size < 2 or np.ptp(whole) > sample:  # then a short marker may be meant
            continue
        lost = max(float(np.median(whole) - durations[i]), 0.0)
        durations[i] += lost
        times[i] -= lost * at_start[i]


def _checked_codes(event_id: Mapping[str, int]) -> Codes:
    names = check_names("Each key of event_id", list(event_id))
    codes = {name: check_count(f"event_id[{name!r}]", event_id[name]) for name in names}
    if len(set(codes.values())) < len(codes):
        raise ValueError(
            "event_id gives two names the same code. Give each its own; to pool conditions, "
            "rename their annotations."
        )
    return codes
