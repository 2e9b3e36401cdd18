"""Events outside the standard fields: on a channel, or in the trials' further columns."""

import re
from collections import defaultdict
from collections.abc import Mapping

import mne
import numpy as np
from mne.io import BaseRaw

from .._arrays import Floats
from .._recording.channels import pair_of
from .._recording.checks import listing, warn
from .._recording.timeline import is_marker, stretches
from .events import PAIR, conditions_of, held_marks, replace_events, stim_events
from .measurement import Auxiliary

TRIGGER = re.compile("mark|trig|stim|event|ttl", re.IGNORECASE)  # in such a channel's name
CATEGORY = re.compile("cond|type|code", re.IGNORECASE)  # in the name of a column of conditions
STEADY = 0.75  # share of a trigger channel's samples that are not on an edge
AT_REST = 0.2  # the quantile that is the resting voltage, be the pulses upward or downward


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
    heights = np.where(known, np.abs(values - np.quantile(values[known], AT_REST)), 0.0)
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
