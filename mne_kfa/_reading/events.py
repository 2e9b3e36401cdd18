"""A recording's trials, from a table or from the stimuli that SNIRF and Homer store."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd
from mne.io import BaseRaw

from .._arrays import Floats, Ints
from .._recording.checks import check_event_count, listing, warn
from .._recording.timeline import is_marker
from .sheets import Sheet, looks_numeric, read_sheet, spelling, split_heading

ONSET = ("onset", "onsets", "onset_time")
DURATION = ("duration", "durations")
CONDITION = ("condition", "conditions", "trial_type", "trialtype", "description")
NEEDED = "onset, duration (0 or n/a if unknown) and condition"
RECORDING_COLUMNS: tuple[str, ...] = ("subject", "participant", "participant_id")
RECORDING_COLUMNS += ("recording", "file", "session", "run")
SECONDS = dict.fromkeys(("", "s", "sec", "secs", "seconds"), 1.0)
SECONDS |= dict.fromkeys(("ms", "msec", "milliseconds"), 1e-3) | {"min": 60.0, "minutes": 60.0}
RESERVED = ("onset", "duration", "description", "ch_names", "hed_string")  # not in MNE's extras
PAIR = re.compile(r"(?<![a-z])S0*(\d+)[ _-]*D0*(\d+)", re.IGNORECASE)
SAME_ONSET = 0.5  # s within which two records of an event are taken for one


@dataclass(frozen=True)
class Stimulus:
    """One condition. ``rows`` has the three columns and any more, which ``labels`` may name."""

    name: str
    rows: Floats
    labels: list[str] = field(default_factory=list)


def read_event_table(path: Path, encoding: str | None = None) -> mne.Annotations:
    """Read a table of onset, duration and condition, in seconds from the first sample."""
    sheet = read_sheet(path, ONSET, encoding)
    for name in RECORDING_COLUMNS:
        if (column := sheet.find([name])) is not None and len({*sheet.texts(column)} - {None}) > 1:
            raise ValueError(
                f"{path.name} holds the events of more than one {name}. Make a table for each "
                "recording; in the command, {name} in the table's path stands for each."
            )
    onsets, durations = read_times(sheet)
    labels = np.array([text or "" for text in sheet.texts(sheet.require(CONDITION, NEEDED))])
    if (np.isnan(onsets) | (labels == "")).all():
        raise ValueError(f"No row of {path.name} has both an onset and a condition. Fill them in.")
    return as_events(sheet, onsets, durations, labels, [CONDITION])


def as_events(
    sheet: Sheet, onsets: Floats, durations: Floats, labels: np.ndarray, used: list[Sequence[str]]
) -> mne.Annotations:
    """Return a table's whole rows. Columns other than the times and those ``used`` are extras."""
    keep = ~np.isnan(onsets) & (labels != "")
    if lines := listing(np.array(sheet.lines)[~keep], 8):
        warn(f"Skipped the rows of {sheet.name} without an onset or a condition: line {lines}.")
    labels, names = labels[keep], np.unique(labels[keep])
    counts = Counter(map(spelling, names))
    if alike := listing(name for name in names if counts[spelling(name)] > 1):
        warn(f"These are spelt almost alike, but are separate conditions in {sheet.name}: {alike}.")
    extras = _read_extras(sheet, [sheet.find(names) for names in (ONSET, DURATION, *used)])
    durations = _fill_durations(durations[keep], labels, sheet.name)
    kept = [extras[i] for i in np.flatnonzero(keep)]
    return mne.Annotations(onsets[keep], durations, labels.tolist(), extras=kept)


def read_times(sheet: Sheet) -> tuple[Floats, Floats]:
    """Return a table's onsets and durations in seconds, with NaN for those that are missing."""
    check_event_count(len(sheet.rows))
    times, units = [], []
    for names in (ONSET, DURATION):
        column = sheet.require(names, NEEDED)
        units.append(unit := split_heading(sheet.header[column])[1])
        if unit not in SECONDS:
            raise ValueError(f"{sheet.name} gives {names[0]} in {unit}. Convert it to seconds.")
        times.append(SECONDS[unit] * sheet.numbers(column))
    onsets, durations = times
    if SECONDS[units[0]] != 1 and not units[1] and (durations > 0).any():
        raise ValueError(
            f"{sheet.name} gives onsets in {units[0]}, and durations without a unit. Call that "
            f"column 'duration (s)' or 'duration ({units[0]})'."
        )
    if (durations < 0).any():
        raise sheet.error(int(np.argmax(durations < 0)), column, "is negative. Correct it.")
    return onsets, durations


def _read_extras(sheet: Sheet, used: list[int | None]) -> list[dict[str, Any]]:
    """Return `_make_extras` of a table's other columns, as numbers where they all are."""
    found: dict[str, list] = {}
    for k, heading in enumerate(sheet.header):
        if heading and k not in used:
            found[heading] = cells = sheet.texts(k)
            if all(cell is None or looks_numeric(cell) for cell in cells):
                try:
                    found[heading] = sheet.numbers(k).tolist()
                except ValueError as error:  # left as text, 1.250 would later pass for 1.25
                    del found[heading]
                    warn(f"Left out the column {heading}. {error}")
    return _make_extras(found, len(sheet.rows))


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
        extras += _make_extras(_further_columns(stimulus, rows), len(rows))
    lengths = _fill_durations(np.array(durations), np.array(names, dtype=object), "the file")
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


def _make_extras(columns: Mapping[str, list], n_rows: int) -> list[dict[str, Any]]:
    """Return each trial's further values, without those that are missing."""
    named = {f"{name}_" if name in RESERVED else name: cells for name, cells in columns.items()}
    return [
        {name: cells[i] for name, cells in named.items() if not pd.isna(cells[i])}
        for i in range(n_rows)
    ]


def _fill_durations(durations: Floats, labels: np.ndarray, source: str) -> Floats:
    """Return the durations, with their condition's median for those that are NaN, or else 0."""
    filled = durations.copy()
    for label in np.unique(labels[np.isnan(durations)]):
        known = durations[(labels == label) & ~np.isnan(durations)]
        usual = np.median(known) if known.size else 0.0
        filled[(labels == label) & np.isnan(durations)] = usual
        warn(f"Where {source} has no duration for {label}, it was taken as {usual:g} s.")
    return filled


def add_events(raw: BaseRaw, events: mne.Annotations) -> None:
    """Add a file's own events, counted from the first sample, cut to the recording as in MNE."""
    end = raw.n_times / raw.info["sfreq"]
    stops = events.onset + events.duration
    inside = (stops >= 0) & (events.onset <= end)
    _note_outside(events.onset[~inside])
    events, stops = events[inside], stops[inside]
    onsets, is_cut = events.onset.clip(0), (events.onset < 0) | (stops > end)
    durations = np.where(is_cut, stops.clip(0, end) - onsets, events.duration)
    raw.annotations.append(onsets, durations, events.description, extras=events.extras)


def replace_events(raw: BaseRaw, events: mne.Annotations) -> None:
    """Put ``events`` in place of the recording's own. Its bad spans and joins stay."""
    inside = (events.onset >= 0) & (events.onset <= raw.times[-1])
    if inside.mean() < 0.5:
        raise ValueError(
            f"Most events lie outside the recording: their onsets run from {events.onset.min():g} "
            f"to {events.onset.max():g}, and it lasts {raw.times[-1]:.1f} s. Give them in "
            "seconds from the first sample."
        )
    _note_outside(events.onset[~inside])
    events, onsets = events[inside], events.onset[inside] + raw.first_time
    raw.annotations.delete(np.flatnonzero(is_marker(raw.annotations.description)))
    raw.annotations.append(onsets, events.duration, events.description, extras=events.extras)


def held_marks(marks: Floats, times: Floats) -> Floats:
    """Return rows of onset, duration and code. A mark that is held is one lasting trial."""
    marks = np.nan_to_num(marks)
    changes = np.flatnonzero(np.diff(marks, prepend=0, append=0))
    first, stop = changes[:-1], changes[1:]
    first, stop = first[marks[first] != 0], stop[marks[first] != 0]
    held = np.abs(times[np.minimum(stop, times.size - 1)] - times[first])
    return np.column_stack([times[first], np.where(stop - first > 1, held, 0.0), marks[first]])


def stim_events(raw: BaseRaw) -> dict[str, Ints]:
    """Return MNE's events of each stim channel. A code that is held from the start is none."""
    found = {}
    for i in mne.pick_types(raw.info, stim=True, exclude=[]):
        name, first = raw.ch_names[i], raw[i, :2][0].ravel()
        pulse = bool(first[0] != first[-1])
        found[name] = mne.find_events(
            raw, name, consecutive=True, shortest_event=1, initial_event=pulse, verbose="error"
        )
    return found


def conditions_of(raw: BaseRaw) -> list[str]:
    """Return the names of the annotations that are events."""
    labels = raw.annotations.description
    return sorted(set(labels[is_marker(labels)].tolist()))


def _note_outside(onsets: Floats) -> None:
    if outside := listing((f"{onset:g}" for onset in onsets), 8):
        warn(f"Dropped the events outside the recording, at {outside} s.")
