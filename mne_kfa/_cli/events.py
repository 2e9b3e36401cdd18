"""A recording's trials, from a table, a stim channel or its own annotations."""

from collections import Counter
from pathlib import Path

import mne
import numpy as np
from mne.io import BaseRaw

from .._arrays import Floats
from .._recording.checks import listing, warn
from .._recording.timeline import is_marker
from .options import split_names
from .sheets import Sheet, read_sheet, spelling, split_heading

ONSET = ("onset", "onsets", "onset_time")
DURATION = ("duration", "durations")
CONDITION = ("condition", "conditions", "trial_type", "trialtype", "description")
RECORDING = ("subject", "participant", "participant_id", "recording", "file", "session", "run")
SECONDS = dict.fromkeys(("", "s", "sec", "secs", "seconds"), 1.0) | {"ms": 1e-3, "min": 60.0}


def read_events(path: Path, encoding: str | None = None) -> mne.Annotations:
    """Read a table of onset, duration and condition, in seconds from the first sample."""
    sheet = read_sheet(path, ONSET, encoding)
    for name in RECORDING:
        if (column := sheet.find([name])) is not None and len({*sheet.texts(column)} - {None}) > 1:
            raise ValueError(
                f"{path.name} holds the events of more than one {name}. Make a table for each "
                "recording, and put {name} in the path after --events."
            )
    onsets, durations = _seconds(sheet, ONSET), _seconds(sheet, DURATION)
    _check_duration_unit(sheet, durations)
    labels = np.array([text or "" for text in sheet.texts(_require(sheet, CONDITION))])
    if (durations < 0).any():
        row = int(np.argmax(durations < 0))
        raise sheet.error(row, _require(sheet, DURATION), "is negative. Correct it.")
    keep = ~np.isnan(onsets) & (labels != "")
    if not keep.any():
        raise ValueError(f"No row of {path.name} has both an onset and a condition. Fill them in.")
    if lines := listing(np.array(sheet.lines)[~keep], 8):
        warn(f"Skipped the rows of {path.name} without an onset or a condition: line {lines}.")
    onsets, durations, labels = onsets[keep], durations[keep], labels[keep]
    _fill_durations(durations, labels, path.name)
    _note_odd_names(np.unique(labels), path.name)
    return mne.Annotations(onsets, durations, labels)


def replace_events(raw: BaseRaw, events: mne.Annotations) -> None:
    """Put ``events`` in place of the recording's own. Its bad spans and joins stay."""
    inside = (events.onset >= 0) & (events.onset <= raw.times[-1])
    if inside.mean() < 0.5:
        raise ValueError(
            f"Most events lie outside the recording: their onsets run from {events.onset.min():g} "
            f"to {events.onset.max():g}, and it lasts {raw.times[-1]:.1f} s. Give --events in "
            "seconds from the first sample."
        )
    if outside := listing((f"{onset:g}" for onset in events.onset[~inside]), 8):
        warn(f"Dropped the events outside the recording, at {outside} s.")
    events = events[inside]
    raw.annotations.delete(np.flatnonzero(is_marker(raw.annotations.description)))
    raw.annotations.append(events.onset + raw.first_time, events.duration, events.description)


def use_stim_channel(raw: BaseRaw, channel: str | None) -> None:
    """Take the events from ``channel``; without one, only if no annotation is an event."""
    if channel is None and _conditions(raw):
        return
    stims = [raw.ch_names[i] for i in mne.pick_types(raw.info, stim=True, exclude=[])]
    if channel is not None and channel not in stims:
        raise ValueError(
            f"--stim names {channel}, but the stim channels are: {listing(stims) or 'none'}. "
            "Name one of those, or use --events TABLE."
        )
    found = {
        name: events
        for name in (stims if channel is None else [channel])
        if len(events := mne.find_events(raw, name, consecutive=True, shortest_event=1))
    }
    if not found:
        where = f"{channel} has none" if channel else "no annotation or stim channel has any"
        raise ValueError(
            f"No events, so there is no response to fit: {where}. Give a table of onset, duration "
            "and condition with --events TABLE."
        )
    if len(found) > 1:
        raise ValueError(f"Several channels hold events: {listing(found)}. Choose one with --stim.")
    [(name, events)] = found.items()
    if channel is None:
        warn(f"No annotated events, so the {len(events)} on the stim channel {name} were used.")
    onsets = (events[:, 0] - raw.first_samp) / raw.info["sfreq"]
    replace_events(raw, mne.Annotations(onsets, 0.0, events[:, 2].astype(str)))


def choose_conditions(raw: BaseRaw, wanted: list[str] | None) -> list[str]:
    """Return those of the ``--conditions`` that this recording has. A name may hold commas."""
    present = _conditions(raw)
    if wanted is None:
        return present
    names = [name for text in wanted for name in ([text] if text in present else split_names(text))]
    if absent := [name for name in names if name not in present]:
        problem = f"--conditions names {listing(absent)}, but the recording has {listing(present)}."
        if len(absent) == len(names):
            raise ValueError(f"{problem} Use those names.")
        warn(f"{problem} Fitting the rest.")
    return [name for name in dict.fromkeys(names) if name in present]


def _conditions(raw: BaseRaw) -> list[str]:
    labels = raw.annotations.description
    return sorted(set(labels[is_marker(labels)].tolist()))


def _require(sheet: Sheet, names: tuple[str, ...]) -> int:
    if (column := sheet.find(names)) is None:
        raise ValueError(
            f"{sheet.name} has no {names[0]} column, only {listing(sheet.header)}. It needs "
            "onset, duration (0 or n/a if unknown) and condition."
        )
    return column


def _unit(sheet: Sheet, names: tuple[str, ...]) -> str:
    return split_heading(sheet.header[_require(sheet, names)])[1]


def _seconds(sheet: Sheet, names: tuple[str, ...]) -> Floats:
    if (unit := _unit(sheet, names)) not in SECONDS:
        raise ValueError(f"{sheet.name} gives {names[0]} in {unit}. Convert it to seconds.")
    return SECONDS[unit] * sheet.numbers(_require(sheet, names))


def _check_duration_unit(sheet: Sheet, durations: Floats) -> None:
    unit = _unit(sheet, ONSET)
    if SECONDS[unit] != 1 and not _unit(sheet, DURATION) and (durations > 0).any():
        raise ValueError(
            f"{sheet.name} gives onsets in {unit}, and durations without a unit. Call that column "
            f"'duration (s)' or 'duration ({unit})'."
        )


def _fill_durations(durations: Floats, labels: np.ndarray, table: str) -> None:
    for label in np.unique(labels[np.isnan(durations)]):
        known = durations[(labels == label) & ~np.isnan(durations)]
        usual = np.median(known) if known.size else 0.0
        durations[(labels == label) & np.isnan(durations)] = usual
        warn(f"Where {table} has no duration for {label}, it was taken as {usual:g} s.")


def _note_odd_names(names: np.ndarray, table: str) -> None:
    if spans := listing(names[~is_marker(names)]):
        warn(
            f"As in MNE, names that start with bad or edge mark data to skip, not trials: {spans}. "
            f"If they are conditions, rename them in {table}."
        )
    counts = Counter(map(spelling, names))
    if alike := listing(name for name in names if counts[spelling(name)] > 1):
        warn(f"These are spelt almost alike, but are separate conditions in {table}: {alike}.")
