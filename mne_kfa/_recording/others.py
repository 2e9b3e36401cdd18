"""Markers that were not selected. Their responses are in the data, so they stay in the model."""

from typing import Any

import numpy as np
from mne import BaseEpochs

from .._arrays import Floats, Mask
from .markers import from_annotations, from_events
from .timeline import Instance, Timeline, epoch_zeros, is_marker
from .trials import LEAST_FOLLOWING, MAIN_RESPONSE, Trials, assemble_trials

LONGEST_OTHER = 120.0  # s; a longer annotation describes a phase of the recording, not a trial
LONGEST_PAUSE = 30.0  # s of one pause that count as baseline; a join between runs looks endless
FILLED = 0.85  # share of the time under stimuli, beyond which there is no baseline left
SECONDS_PER_CONDITION, MOST_CONDITIONS = 40.0, 50  # what a recording can afford
POOLED = "other markers"


def affordable_conditions(timeline: Timeline) -> int:
    """Return how many responses can be fitted without leaving too little data for the rest."""
    seconds = timeline.n_times / timeline.sfreq
    return int(max(1, min(seconds / SECONDS_PER_CONDITION, MOST_CONDITIONS)))


def with_other_markers(inst: Instance, timeline: Timeline, trials: Trials, events: Any) -> Trials:
    """Return ``trials`` followed by the other markers' conditions, but for any that is baseline."""
    if isinstance(inst, BaseEpochs):
        onsets, durations, labels = _beside_epochs(inst, trials)
    else:
        markers = (
            from_annotations(inst, None) if events is None else from_events(inst, events, None)
        )
        times, durations, labels, _ = markers
        chosen = trials.names if events is None else list(map(str, trials.codes))
        run = timeline.run_of(np.round(times * timeline.sfreq).astype(np.int64))
        following = (timeline.bounds[run + 1] - 1) / timeline.sfreq - times
        keep = ~np.isin(labels, chosen) & (times >= 0) & (following >= LEAST_FOLLOWING)
        onsets, durations, labels = (
            (times + timeline.origins[run])[keep],
            durations[keep],
            labels[keep],
        )
    durations = np.where(durations > 0, durations, 0.0)
    keep = durations <= LONGEST_OTHER
    keep[keep] = ~_is_baseline(onsets[keep], durations[keep], labels[keep], trials)
    if not keep.any():
        return trials
    room = max(affordable_conditions(timeline) - len(trials.names), 1)
    names, index, counts = np.unique(labels[keep], return_inverse=True, return_counts=True)
    own = np.argsort(-counts, kind="stable")[: room if names.size <= room else room - 1]
    labels = np.where(np.isin(index, own), labels[keep], POOLED)
    # Pooled markers get one duration: trials of unequal ones would each be modelled with its own.
    durations = np.where(labels == POOLED, 0.0, durations[keep])
    codes = dict.fromkeys(labels.tolist(), 0)
    return trials.joined(assemble_trials(onsets[keep], 0 * index, durations, labels, codes, []))


def fills_the_time(onsets: Floats, durations: Floats) -> bool:
    """Tell whether stimuli follow each other with next to no pause."""
    order = np.argsort(onsets)
    starts, ends = onsets[order], np.maximum.accumulate((onsets + durations)[order])
    pauses = np.maximum(starts[1:] - ends[:-1], 0)
    covered = ends[-1] - starts[0] - pauses.sum()
    return bool(
        covered > FILLED * (covered + np.minimum(pauses, LONGEST_PAUSE).sum()) and pauses.size
    )


def _is_baseline(onsets: Floats, durations: Floats, labels: np.ndarray, trials: Trials) -> Mask:
    """Flag the commonest condition that fills the pauses, if none are left."""

    def filled(keep: Mask) -> bool:
        return fills_the_time(
            np.r_[trials.onset, onsets[keep]], np.r_[trials.duration, durations[keep]]
        )

    if labels.size and filled(np.ones(labels.size, bool)):
        names, index = np.unique(labels, return_inverse=True)
        for k in np.lexsort((np.bincount(index, durations), np.bincount(index)))[::-1][
            :MOST_CONDITIONS
        ]:
            if not filled(labels != names[k]):
                return labels == names[k]
    return np.zeros(labels.size, bool)


def _beside_epochs(epochs: BaseEpochs, trials: Trials) -> tuple[Floats, Floats, np.ndarray]:
    """Return the markers that are no epoch's own, and whose responses reach into one."""
    notes, reach = epochs.annotations, 0.51 / epochs.info["sfreq"]
    if notes is None or not len(notes):
        return np.zeros(0), np.zeros(0), np.zeros(0, str)
    zeros, labels = np.sort(epoch_zeros(epochs)), np.array(notes.description.tolist(), str)

    def count(low: Floats, high: Floats) -> np.ndarray:
        return np.searchsorted(zeros, high, "right") - np.searchsorted(zeros, low)

    own = count(notes.onset - reach, notes.onset + reach) > 0
    near = count(
        notes.onset - epochs.tmax + LEAST_FOLLOWING,
        notes.onset + notes.duration + MAIN_RESPONSE - epochs.tmin,
    )
    # Epochs that are locked to something else may be to these very markers, at another time.
    keep = ~own & (near > 0) & is_marker(labels) & (own.sum() >= zeros.size)
    return notes.onset[keep], notes.duration[keep], labels[keep]
