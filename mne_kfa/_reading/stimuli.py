"""Trials as SNIRF and Homer store them: an onset, a duration and an amplitude."""

from dataclasses import dataclass, field

import mne
import numpy as np

from .._arrays import Floats
from .._recording.checks import warn
from .._recording.markers import check_event_count
from .events import fill_durations, make_extras


@dataclass(frozen=True)
class Stimulus:
    """One condition. ``rows`` has the three columns and any more, which ``labels`` may name."""

    name: str
    rows: Floats
    labels: list[str] = field(default_factory=list)


def read_stimuli(stimuli: list[Stimulus], start: float, filled: bool = False) -> mne.Annotations:
    """Return the trials from ``start``, but none of amplitude 0 if that column is ``filled``."""
    stimuli = [stimulus for stimulus in stimuli if len(stimulus.rows)]
    check_event_count(sum(len(stimulus.rows) for stimulus in stimuli))
    filled = filled or any(stimulus.rows[:, 2].any() for stimulus in stimuli)
    if stimuli and not filled:
        warn("Every trial has amplitude 0. That column was taken as unused, and all were kept.")
    onsets, durations, names, extras = [], [], [], []
    for stimulus in stimuli:
        name, rows = stimulus.name, stimulus.rows
        if not (timed := np.isfinite(rows[:, 0])).all():
            warn(f"Skipped {np.sum(~timed)} trial(s) of {name} that have no onset.")
        rows = rows[timed]
        if filled and (off := rows[:, 2] == 0).any():
            warn(f"Left out {off.sum()} trial(s) of {name} that their amplitude switches off.")
            rows = rows[~off]
        if (rows[:, 1] < 0).any():
            raise ValueError(f"A trial of {name} has a negative duration. Correct it.")
        onsets += (rows[:, 0] - start).tolist()
        durations += rows[:, 1].tolist()
        names += [name] * len(rows)
        extras += make_extras(_further_columns(stimulus, rows), len(rows))
    lengths = fill_durations(np.array(durations), np.array(names, dtype=object), "the file")
    return mne.Annotations(onsets, lengths, names, extras=extras)


def _further_columns(stimulus: Stimulus, rows: Floats) -> dict[str, list[float]]:
    columns = {}
    if np.unique(rows[np.isfinite(rows[:, 2]), 2]).size > 1 or (rows[:, 2] < 0).any():
        columns["amplitude"] = rows[:, 2].tolist()
        warn(
            f"The trials of {stimulus.name} differ in amplitude, or have a negative one. Each "
            "counts as one trial, with its amplitude among the annotation's extras."
        )
    labels = stimulus.labels
    if len(labels) == rows.shape[1] - 3:  # only the further columns are named
        labels = ["", "", "", *labels]
    for k in range(3, rows.shape[1]):
        label = labels[k].strip() if k < len(labels) else ""
        columns[label if label and label not in columns else f"column{k + 1}"] = rows[:, k].tolist()
    return columns
