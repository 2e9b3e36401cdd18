"""Markers as labs write them, turned into trials.

They may be on a channel or in the trials' further columns, and may need pairing into blocks, new
names and durations.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any

import mne
import numpy as np
from mne.io import BaseRaw

from .._arrays import Floats, Ints
from .._recording.channels import pair_of
from .._recording.checks import check_type, listing, warn
from .._recording.timeline import is_marker, read_timeline, stretches
from .._recording.trials import check_duration
from .events import PAIR, conditions_of, held_marks, replace_events, stim_events
from .measurement import Auxiliary

TRIGGER = re.compile("mark|trig|stim|event|ttl", re.IGNORECASE)  # in such a channel's name
CATEGORY = re.compile("cond|type|code", re.IGNORECASE)  # in the name of a column of conditions
STEADY = 0.75  # share of a trigger channel's samples that are not on an edge
RESTING_QUANTILE = 0.2  # the quantile that is the resting voltage, be the pulses upward or downward
BLOCK_JITTER = 0.05  # share of their median by which blocks of one planned length may differ
MOST_SEARCHED = 2000  # marks; among more, only the last is tried as the one without a partner


def use_stim(raw: BaseRaw, aux: list[Auxiliary], name: str, *, required: bool = True) -> None:
    """Take the events from a channel's codes, or name the trials by their columns."""
    channels, columns = _on_channels(raw, aux), _in_columns(raw.annotations)
    if len(channels.get(name, ())):
        replace_events(raw, channels[name])
    elif name in columns:
        names = [columns[name].get(i, own) for i, own in enumerate(raw.annotations.description)]
        raw.annotations.description = np.array(names, np.dtypes.StringDType())
    elif name not in channels:
        raise ValueError(
            f"stim= names {name}, but the channels and columns that may hold events are: "
            f"{listing([*channels, *columns]) or 'none'}. Name one of those, or use events_table=."
        )
    elif required:
        raise ValueError(
            f"No events, so there is no response to fit: {name} has no codes or pulses. Give a "
            "table of onset, duration and condition with events_table=."
        )


def find_stim(raw: BaseRaw, aux: list[Auxiliary]) -> None:
    """Point out what ``stim=`` could name. Without events, use the one channel meant for them."""
    if conditions_of(raw):
        if hidden := listing(_in_columns(raw.annotations, likely=True)):
            columns = listing(dict.fromkeys(key for one in raw.annotations.extras for key in one))
            warn(
                f"Trials that differ in their columns ({columns}) count as one condition. To tell "
                f"them apart, name one of these with stim=: {hidden}."
            )
        return
    found = {name: events for name, events in _on_channels(raw, aux).items() if len(events)}
    meant = [name for name in found if name in stim_events(raw) or TRIGGER.search(name)]
    if len(meant) == 1:
        events = found[meant[0]]
        warn(f"No annotated events, so the {len(events)} on the stim channel {meant[0]} were used.")
        replace_events(raw, events)
    elif counts := listing(f"{name} ({len(events)})" for name, events in found.items()):
        warn(f"No annotated events, but there are pulses on {counts}. To use one, give stim=.")


def confine_spans(raw: BaseRaw, pairs: Mapping[str, str]) -> None:
    """Limit each bad span to its ``channel`` column. ``pairs`` has a sidecar's names for them."""
    marks, unknown, trials = raw.annotations, set(), set()
    for i, marker in enumerate(is_marker(marks.description)):
        if cell := str(marks.extras[i].get("channel") or marks.extras[i].get("channels") or ""):
            named = {pairs.get(one.strip()) or one.strip() for one in re.split("[,;|]", cell)}
            named |= {f"S{source}_D{detector}" for source, detector in PAIR.findall(cell)}
            own = tuple(one for one in raw.ch_names if {one, pair_of(one)} & named)
            if not marker:
                marks.ch_names[i] = own
                unknown |= set() if own else {cell}
            elif own:
                trials.add(marks.description[i])
    if unknown:
        warn(f"No channel is called {listing(sorted(unknown), 8)}, so those spans cover all.")
    if trials:
        warn(
            f"The events {listing(sorted(trials))} name channels, but count as trials in all. If "
            "they mark artefacts, give them a name that starts with BAD with rename=."
        )


def _on_channels(raw: BaseRaw, aux: list[Auxiliary]) -> dict[str, mne.Annotations]:
    """Return each channel's events. ``aux`` are at their own rate, where no pulse is lost."""
    found, own = {}, {signal.name: signal for signal in aux[::-1]}
    for name, events in stim_events(raw).items():
        onsets = (events[:, 0] - raw.first_samp) / raw.info["sfreq"]
        found[name] = mne.Annotations(onsets, 0.0, events[:, 2].astype(str))
    for i in mne.pick_types(raw.info, misc=True, exclude=[]):
        name = raw.ch_names[i]
        signal = own.get(name) or Auxiliary(name, raw.times, raw[i][0][0])
        rows = held_marks(_as_codes(signal.values), signal.times)
        rows = rows[(rows[:, 0] > signal.times[0]) | (rows[:, 1] == 0)]  # as on a stim channel
        found[name] = mne.Annotations(rows[:, 0], rows[:, 1], [f"{c:.0f}" for c in rows[:, 2]])
    return found


def _as_codes(values: Floats) -> Floats:
    """Return whole numbers as they are, and a voltage's pulses in multiples of the lowest."""
    known, codes = np.isfinite(values), np.zeros(values.size)
    plain = np.where(known, values, 0.0)
    if (plain == plain.round()).all() and np.mean(plain[1:] == plain[:-1]) > STEADY:
        return plain
    heights = np.where(known, np.abs(values - np.quantile(values[known], RESTING_QUANTILE)), 0.0)
    threshold = max(0.1 * heights.max(), 8 * np.median(np.abs(np.diff(heights))))  # above noise
    for start, stop in stretches(pulses := heights > threshold):
        codes[start:stop] = heights[start:stop].max()
    lowest = codes[pulses].min(initial=np.inf)
    if 1.5 * threshold < lowest < np.inf and np.median(heights[pulses] / codes[pulses]) > 0.85:
        return np.round(codes / lowest)  # each stands clear of the rest, and has a flat top
    return np.zeros(values.size)


def _in_columns(marks: mne.Annotations, *, likely: bool = False) -> dict[str, dict[int, str]]:
    """Return, for each column or set of columns, the new names that it gives to trials.

    Columns of ones and zeros are a set if they share a stem, as ``Type.left`` and ``Type.right``
    do, or else go by their marker's name. ``likely`` keeps those that seem to split a condition.
    """
    found: dict[str, dict[int, str]] = defaultdict(dict)
    for name in np.unique(marks.description[is_marker(marks.description)]).tolist():
        extras = {int(i): marks.extras[i] for i in np.flatnonzero(marks.description == name)}
        flags: dict[str, list[tuple[int, str]]] = defaultdict(list)
        for column in dict.fromkeys(key for one in extras.values() for key in one):
            values = {i: one[column] for i, one in extras.items() if one.get(column) is not None}
            seen, (stem, _, level) = set(values.values()), column.rpartition(".")
            if seen == {0, 1} or (stem and seen <= {0, 1}):
                flags[stem or name] += [(i, level) for i, value in values.items() if value]
            if not likely or (len(seen) > 1 and not stem and CATEGORY.search(column)):
                found[column] |= {i: f"{value}".removesuffix(".0") for i, value in values.items()}
        for stem, ones in flags.items():
            if len(levels := dict(ones)) == len(ones) and len(set(levels.values())) > likely:
                found[stem] |= levels
    return {key: _apart(marks, names) for key, names in found.items()}


def _apart(marks: mne.Annotations, names: dict[int, str]) -> dict[int, str]:
    """Keep the markers' own names in front, where new ones would pool them."""
    several = len(set(marks.description[list(names)])) > 1
    return {i: f"{marks.description[i]}/{name}" if several else name for i, name in names.items()}


def make_blocks(raw: BaseRaw, blocks: Any, *, toggles: bool) -> None:
    """Put a trial in place of each start and its stop.

    With ``toggles``, each code that ``blocks`` does not pair marks a block's start and its end.
    """
    check_type("blocks", blocks, Mapping, 'a dict such as {"walking": ("3", "4")}')
    asked = {}
    for name, ends in blocks.items():
        check_type(f"blocks[{name!r}]", ends, (tuple, list), "a start and a stop marker")
        if len(ends) != 2:
            raise ValueError(f"blocks[{name!r}] must be a start and a stop marker, not {ends}.")
        asked[_name("blocks", name)] = _name("blocks", ends[0]), _name("blocks", ends[1])
    found = _find("blocks", [marker for ends in asked.values() for marker in ends], raw)
    pairs = {name: (found[a], found.get(b, b)) for name, (a, b) in asked.items() if a in found}
    if asked and not pairs:
        raise ValueError("No block can start: the recording has only the stops of blocks=.")
    if toggles:
        codes, counts = np.unique(raw.annotations.description.tolist(), return_counts=True)
        free = [code for code in codes[counts > 1].tolist() if code not in found.values()]
        _pair_markers(raw, {code: (code, code) for code in free})
    _pair_markers(raw, pairs)


def rename_markers(raw: BaseRaw, rename: Any) -> None:
    """Give markers new names, in place."""
    check_type("rename", rename, Mapping, 'a dict such as {"1": "left"}')
    names = {_name("rename", old): _name("rename", new) for old, new in rename.items()}
    if found := _find("rename", names, raw):
        raw.annotations.rename({own: names[old] for old, own in found.items()})


def set_durations(raw: BaseRaw, duration: Any) -> None:
    """Set the seconds of all trials, or of each condition, where None stands for all the others."""
    given = duration if isinstance(duration, Mapping) else {None: duration}
    marks = raw.annotations
    if None in given:
        marks.duration[is_marker(marks.description)] = check_duration(given[None])
    named = {_name("duration", k): check_duration(given[k]) for k in given if k is not None}
    for name, own in _find("duration", named, raw).items():
        marks.duration[marks.description == own] = named[name]


def _name(option: str, value: Any) -> str:
    """Take a marker's name, or its whole-number code."""
    if isinstance(value, bool) or not isinstance(value, str | int | np.integer):
        raise TypeError(f"Each name in {option} must be text or a code, not {value!r}.")
    if not str(value).strip():
        raise ValueError(f"{option}= has an empty name. Give each marker and condition one.")
    return str(value)


def _find(option: str, names: Collection[str], raw: BaseRaw) -> dict[str, str]:
    """Return each name as the file spells it: ``1`` finds the ``1.0`` of NIRx."""
    present = sorted(set(raw.annotations.description.tolist()))
    plain = {own.removesuffix(".0"): own for own in present} | {own: own for own in present}
    found = {name: plain[name] for name in names if name in plain}
    if absent := listing(name for name in dict.fromkeys(names) if name not in found):
        problem = f"{option}= names {absent}, but the markers are: {listing(present) or 'none'}."
        if not found:
            raise ValueError(f"{problem} Use those names.")
        warn(f"{problem} The rest were used.")
    return found


def _pair_markers(raw: BaseRaw, blocks: dict[str, tuple[str, str]]) -> None:
    if not blocks:
        return
    marks, timeline = raw.annotations.copy(), read_timeline(raw)
    samples = np.round((marks.onset - raw.first_time) * timeline.sfreq).astype(np.int64)
    runs = timeline.run_of(samples)

    def where(names: Collection[str]) -> Ints:
        """Return the markers of these names, but one of those that share a sample."""
        index = np.flatnonzero([text in names for text in marks.description])
        return index[np.unique(samples[index], return_index=True)[1]]

    used = {marker for ends in blocks.values() for marker in ends}
    raw.annotations.delete(np.flatnonzero([text in used for text in marks.description]))
    for name, (start, stop) in blocks.items():
        starts, stops = where([start]), where([stop])
        if start == stop:
            first, last = _alternate(marks.onset, starts, start)
        else:
            rivals = where([other for other, end in blocks.values() if end == stop != other])
            first, last = _next_stops(samples, starts, stops, rivals)
        first, last = (ends[runs[first] == runs[last]] for ends in (first, last))
        if not first.size:
            raise ValueError(
                f"No marker {start} is followed by a marker {stop}, so {name} has no block. "
                "Check blocks= against the recording's markers."
            )
        shared = sum(stop in ends for ends in blocks.values()) > 1  # others use the spare stops
        alone = np.setdiff1d(starts if shared else [*starts, *stops], [*first, *last])
        if alone.size:
            when = listing((f"{time:.1f}" for time in marks.onset[alone] - raw.first_time), 8)
            warn(f"Left out the markers of {name} that lack a start or a stop, at {when} s.")
        lengths = marks.onset[last] - marks.onset[first]
        if start == stop:
            warn(
                f"The marks {start} were taken as starts and ends in turn: {first.size} block(s) "
                f"of {lengths.min():.1f} to {lengths.max():.1f} s."
            )
        extras = [dict(marks.extras[i]) for i in first]
        raw.annotations.append(marks.onset[first], lengths, [name] * first.size, extras=extras)


def _next_stops(samples: Ints, starts: Ints, stops: Ints, rivals: Ints) -> tuple[Ints, Ints]:
    """Pair each start with the next stop, unless another start that awaits it comes first."""
    following = np.searchsorted(samples[stops], samples[starts], side="right")
    starts, stops = starts[following < stops.size], stops[following[following < stops.size]]
    next_rival = np.searchsorted(samples[rivals], samples[starts], side="right")
    whole = np.append(samples[rivals], np.inf)[next_rival] >= samples[stops]
    return starts[whole], stops[whole]


def _alternate(onsets: Floats, marks: Ints, code: str) -> tuple[Ints, Ints]:
    """Pair marks in turn. One that is lost would turn every later rest into a block."""
    if marks.size % 2 == 0 or marks.size == 1:
        return marks[:-1:2], marks[1::2]
    lowest = 0 if marks.size <= MOST_SEARCHED else marks.size - 1
    for odd in range(marks.size - 1, lowest - 1, -2):
        first, last = np.delete(marks, odd).reshape(-1, 2).T
        lengths = onsets[last] - onsets[first]
        if np.abs(lengths / np.median(lengths) - 1).max() <= BLOCK_JITTER:
            return first, last
    raise ValueError(
        f"The {marks.size} marks {code} should be starts and ends in turn, but one is missing, and "
        "the blocks are too unlike to tell which. List the blocks with events_table=."
    )
