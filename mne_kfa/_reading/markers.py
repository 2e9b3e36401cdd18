"""Markers as labs write them, turned into trials: blocks, names and durations."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from mne.io import BaseRaw

from .._arrays import Floats, Ints
from .._recording.checks import check_names, check_type, listing, warn
from .._recording.timeline import is_marker, read_timeline
from .._recording.trials import check_duration

ALIKE = 0.05  # share of their median by which blocks of one planned length may differ
MOST_SEARCHED = 2000  # marks; among more, only the last is tried as the one without a partner

Blocks = dict[str, tuple[str, str]]


@dataclass(frozen=True)
class Edits:
    """What to do to a file's markers. A ``duration`` without a name is every condition's."""

    blocks: Blocks
    rename: dict[str, str]
    duration: dict[str | None, float]


def check_edits(blocks: Any, rename: Any, duration: Any) -> Edits:
    """Return the arguments of `read_raw`, checked."""
    blocks, rename = ({} if given is None else given for given in (blocks, rename))
    check_type("blocks", blocks, Mapping, 'a dict such as {"walking": ("3", "4")}')
    check_type("rename", rename, Mapping, 'a dict such as {"1": "left"}')
    if not isinstance(duration, Mapping):
        duration = {} if duration is None else {None: duration}
    pairs = {}
    for name, ends in blocks.items():
        check_type(f"blocks[{name!r}]", ends, (tuple, list), "a start and a stop marker")
        if len(ends) != 2:
            raise ValueError(f"blocks[{name!r}] must be a start and a stop marker, not {ends}.")
        pairs[_name("blocks", name)] = _name("blocks", ends[0]), _name("blocks", ends[1])
    return Edits(
        pairs,
        {_name("rename", old): _name("rename", new) for old, new in rename.items()},
        {
            None if name is None else _name("duration", name): check_duration(seconds)
            for name, seconds in duration.items()
        },
    )


def edit_markers(raw: BaseRaw, edits: Edits, *, toggles: bool = False) -> None:
    """Make the blocks, then rename, then set the durations, in place.

    With ``toggles``, each code that ``edits`` does not pair marks a block's start and its end.
    """
    asked = [marker for ends in edits.blocks.values() for marker in ends]
    found = _find("blocks", asked, raw.annotations.description)
    blocks = {
        name: (found[start], found.get(stop, stop))
        for name, (start, stop) in edits.blocks.items()
        if start in found
    }
    if edits.blocks and not blocks:
        raise ValueError("No block can start: the recording has only the stops of blocks=.")
    if toggles:
        codes, counts = np.unique(raw.annotations.description.tolist(), return_counts=True)
        free = [code for code in codes[counts > 1].tolist() if code not in found.values()]
        _make_blocks(raw, {code: (code, code) for code in free})
    _make_blocks(raw, blocks)

    marks = raw.annotations
    if found := _find("rename", edits.rename, marks.description):
        marks.rename({found[old]: new for old, new in edits.rename.items() if old in found})
    if None in edits.duration:
        marks.duration[is_marker(marks.description)] = edits.duration[None]
    named = [name for name in edits.duration if name is not None]
    for name, own in _find("duration", named, marks.description).items():
        marks.duration[marks.description == own] = edits.duration[name]


def _name(option: str, value: Any) -> str:
    """Take a marker's name, or its whole-number code."""
    is_code = isinstance(value, int | np.integer) and not isinstance(value, bool)
    check_type(f"Each name in {option}", value, (str, int, np.integer), "text or a code")
    [name] = check_names(option, str(value) if is_code else value)
    if not name.strip():
        raise ValueError(f"{option}= has an empty name. Give each marker and condition one.")
    return name


def _find(option: str, names: Collection[str], descriptions: np.ndarray) -> dict[str, str]:
    """Return each name as the file spells it: ``1`` finds the ``1.0`` of NIRx."""
    present = sorted(set(descriptions.tolist()))
    plain = {own.removesuffix(".0"): own for own in present} | {own: own for own in present}
    found = {name: plain[name] for name in names if name in plain}
    if absent := listing(name for name in dict.fromkeys(names) if name not in found):
        problem = f"{option}= names {absent}, but the markers are: {listing(present) or 'none'}."
        if not found:
            raise ValueError(f"{problem} Use those names.")
        warn(f"{problem} The rest were used.")
    return found


def _make_blocks(raw: BaseRaw, blocks: Blocks) -> None:
    """Put a trial in place of each start and its stop."""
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
