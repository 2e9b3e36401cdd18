"""Markers that were not selected. Their responses are in the data, so they stay in the model."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from mne import BaseEpochs

from .._arrays import Floats, Ints, Mask
from .markers import Markers, annotations_at, from_events
from .timeline import Instance, Timeline, is_marker
from .trials import (
    LEAST_FOLLOWING,
    LONGEST_TRIAL,
    MAIN_RESPONSE,
    Trials,
    assemble_trials,
    marker_times,
)

# s from an onset, within which a marker cannot be told from the trial. In a dense design only the
# first is beyond chance.
SAME_TRIAL = (0.2, 2.0)
BEYOND_CHANCE = 3.0  # standard errors, of the share of a condition's markers that are so near
LONGEST_PAUSE = 30.0  # s of one pause that count as baseline; a join between runs looks endless
FILLED = 0.85  # share of the time under stimuli, beyond which there is no baseline left
SECONDS_PER_CONDITION, MOST_CONDITIONS = 40.0, 50  # what a recording can afford
RARE_MARKERS = "other markers"
REST = re.compile(r"(rest|pause|baseline)(?![a-z]).*", re.IGNORECASE)
LEAST_BLOCK, DEVICE_DURATION = 8.0, 10.0  # s; NIRx gives every marker 1 or 10 s


def affordable_conditions(timeline: Timeline) -> int:
    """Return how many responses can be fitted without leaving too little data for the rest."""
    seconds = timeline.n_times / timeline.sfreq
    return int(max(1, min(seconds / SECONDS_PER_CONDITION, MOST_CONDITIONS)))


def other_trials(
    inst: Instance, timeline: Timeline, trials: Trials, events: Any, rejected: Trials | None = None
) -> tuple[Trials, str | None]:
    """Return the trials to allow for, and any condition that is the baseline.

    They are the markers that are not among ``trials``, and those of them that were ``rejected``.
    """
    markers = _with_data(inst, timeline, trials, _unselected(inst, timeline, trials, events))
    markers = markers.select(~_part_of_trials(markers, trials))
    baseline = _find_baseline(markers, trials)
    markers = markers.select(markers.label != baseline)
    if rejected is not None:
        labels = np.array([f"{name} (rejected)" for name in rejected.labels], str)
        markers = markers.joined(Markers(rejected.onset, rejected.duration, labels))

    room = max(affordable_conditions(timeline) - len(trials.names), 1)
    names, index, counts = np.unique(markers.label, return_inverse=True, return_counts=True)
    own = np.isin(index, np.argsort(-counts, kind="stable")[: room - (names.size > room)])
    # Pooled markers get one duration: trials of unequal ones would each be modelled with its own.
    markers = Markers(
        markers.onset, markers.duration * own, np.where(own, markers.label, RARE_MARKERS)
    )
    others = assemble_trials(markers, 0 * index, dict.fromkeys(markers.label.tolist(), 0), [])
    distinct = [f"{name} (others)" if name in trials.names else name for name in others.names]
    return replace(others, names=distinct), baseline


def fills_the_time(onsets: Floats, durations: Floats) -> bool:
    """Tell whether stimuli follow each other with next to no pause."""
    if onsets.size < 2:
        return False
    order = np.argsort(onsets)
    starts, ends = onsets[order], np.maximum.accumulate((onsets + durations)[order])
    pauses = np.maximum(starts[1:] - ends[:-1], 0)
    covered = ends[-1] - starts[0] - pauses.sum()
    baseline = np.minimum(pauses, LONGEST_PAUSE).sum()
    return bool(covered > FILLED * (covered + baseline))


def _unselected(inst: Instance, timeline: Timeline, trials: Trials, events: Any) -> Markers:
    """Return the other events and annotations, on the annotations' clock."""
    if events is None:
        markers = Markers(np.zeros(0), np.zeros(0), np.zeros(0, str))
        times = marker_times(inst, timeline, trials)
    else:
        markers = from_events(inst, events, None)[0]
        times, selected = markers.onset + inst.first_time, list(map(str, trials.codes))
        markers = markers._replace(onset=times).select(~np.isin(markers.label, selected))
    notes = inst.annotations
    if notes is None:
        return markers
    labels = np.array(notes.description.tolist(), str)
    keep = is_marker(labels)
    if events is None and not isinstance(inst, BaseEpochs):
        keep &= ~np.isin(labels, trials.names)
    else:
        # Events that are not at the annotations may stand for those very ones, at another time.
        keep &= np.mean(annotations_at(inst, times, times) >= 0) >= 0.5
        keep &= ~_count_near(times, notes.onset, 0.51 / timeline.sfreq).astype(bool)
    found = Markers(notes.onset, np.where(notes.duration > 0, notes.duration, 0.0), labels)
    return markers.joined(found.select(keep))


def _with_data(inst: Instance, timeline: Timeline, trials: Trials, markers: Markers) -> Markers:
    """Keep the trials whose responses reach into the data, with onsets on the timeline's clock."""
    # Something that lasts half the recording is no trial.
    longest = min(LONGEST_TRIAL, timeline.n_times / timeline.sfreq / 2)
    markers = markers.select(markers.duration <= longest)
    if isinstance(inst, BaseEpochs):
        first = markers.onset - inst.tmax + LEAST_FOLLOWING
        last = markers.onset + markers.duration + MAIN_RESPONSE - inst.tmin
        return markers.select(_count_near(trials.onset, (first + last) / 2, (last - first) / 2) > 0)
    times = markers.onset - inst.first_time
    markers = markers._replace(onset=timeline.on_clock(times))
    return markers.select((times >= 0) & (timeline.remaining(times) >= LEAST_FOLLOWING))


def _part_of_trials(markers: Markers, trials: Trials) -> Mask:
    """Flag markers that come with selected trials more often than chance would have it.

    Those are triggers, tags, cues or key presses, and any response to them is the trial's.
    """
    gaps = np.minimum(np.diff(np.sort(trials.onset), append=np.inf), LONGEST_PAUSE)
    index = np.unique(markers.label, return_inverse=True)[1]
    counts, flags = np.bincount(index), np.zeros(index.size, bool)
    for reach in SAME_TRIAL if len(trials) else ():
        near = _count_near(trials.onset, markers.onset, reach) > 0
        chance = np.minimum(gaps, 2 * reach).sum() / gaps.sum()
        excess = np.bincount(index, near) - counts * chance
        flags |= near & (excess > BEYOND_CHANCE * np.sqrt(counts * chance * (1 - chance)))[index]
    return flags


def _find_baseline(markers: Markers, trials: Trials) -> str | None:
    """Return the condition that marks the rest between trials, if there is one.

    It fills the pauses, or its name says so. Or it comes as most blocks end, with a duration that
    a device gives every marker.
    """

    def filled(others: Markers) -> bool:
        onsets = np.append(trials.onset, others.onset)
        return fills_the_time(onsets, np.append(trials.duration, others.duration))

    names, index = np.unique(markers.label, return_inverse=True)
    order = np.lexsort((np.bincount(index, markers.duration), np.bincount(index)))[::-1]
    ends = (trials.onset + trials.duration)[trials.duration >= LEAST_BLOCK]
    candidates = names[order[:MOST_CONDITIONS]].tolist()
    if candidates and filled(markers):
        rest = (name for name in candidates if not filled(markers.select(markers.label != name)))
        if found := next(rest, None):
            return found
    for name in candidates:
        own = markers.select(markers.label == name)
        follows = ends.size and np.mean(_count_near(own.onset, ends, SAME_TRIAL[1]) > 0) > 0.75
        if REST.fullmatch(name) or (follows and np.median(own.duration) <= DEVICE_DURATION):
            return name
    return None


def _count_near(times: Floats, centres: Floats, reach: float | Floats) -> Ints:
    times = np.sort(times)
    return times.searchsorted(centres + reach, "right") - times.searchsorted(centres - reach)
