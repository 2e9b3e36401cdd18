"""Markers as labs write them, turned into trials: blocks, names and durations."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from mne.io import BaseRaw

from .._arrays import Floats, Ints
from .._recording.checks import check_type, listing, warn
from .._recording.timeline import is_marker, read_timeline
from .._recording.trials import check_duration

ALIKE = 0.05  # share of their median by which blocks of one planned length may differ
MOST_SEARCHED = 2000  # marks; among more, only the last is tried as the one without a partner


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
        if np.abs(lengths / np.median(lengths) - 1).max() <= ALIKE:
            return first, last
    raise ValueError(
        f"The {marks.size} marks {code} should be starts and ends in turn, but one is missing, and "
        "the blocks are too unlike to tell which. List the blocks with events_table=."
    )
