"""Event markers as they come, from annotations or from MNE's events array."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._arrays import Floats, Ints
from .checks import check_count, check_event_count, check_names, listing
from .timeline import Instance, Timeline, is_marker

EventId = Mapping[str, int] | str | Iterable[str] | None
Markers = tuple[Floats, Floats, np.ndarray, dict[str, int]]  # times, durations, labels, codes


def from_annotations(raw: Instance, event_id: EventId) -> Markers:
    """Return the event annotations, with times from the first sample."""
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
    keep = np.isin(labels, list(codes))
    return notes.onset[keep] - raw.first_time, notes.duration[keep], labels[keep], codes


def from_events(raw: Instance, events: Any, event_id: EventId) -> Markers:
    """Return the events, with times from the first sample."""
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
    times = events[:, 0] / raw.info["sfreq"]
    labels = label_events(events, codes)
    return times - raw.first_time, marked_durations(raw, times, labels), labels, codes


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


def marked_durations(inst: Instance, times: Floats, labels: np.ndarray) -> Floats:
    """Take each event's duration from its annotation, or zero."""
    durations = [] if inst.annotations is None else inst.annotations.duration
    return np.append(durations, 0.0)[annotations_at(inst, times, labels)]


def restore_clipped(
    times: Floats, durations: Floats, labels: np.ndarray, following: Floats, timeline: Timeline
) -> None:
    """Give markers cropped at either end of a run their condition's duration, in place."""
    sample = 1 / timeline.sfreq
    at_start = np.isin(np.round(times * timeline.sfreq), timeline.bounds[:-1]) & (durations > 0)
    at_end = np.abs(following + sample - durations) < 1.5 * sample
    for i in np.flatnonzero(at_start | at_end):
        whole = durations[(labels == labels[i]) & ~at_start & ~at_end]
        if whole.size < 2 or np.ptp(whole) > sample:  # then a short marker may be meant
            continue
        lost = max(float(np.median(whole) - durations[i]), 0.0)
        durations[i] += lost
        times[i] -= lost * at_start[i]


def label_events(events: Ints, codes: Mapping[str, int]) -> np.ndarray:
    """Return the name of each event's condition."""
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
