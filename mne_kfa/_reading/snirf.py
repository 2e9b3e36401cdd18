"""SNIRF, by its specification, version 1.1 with the later ``dataOffset`` and ``measurementLists``.

MNE's reader refuses or misreads many valid files before anything could be corrected, so the file
is read here. A plain file gives the Raw that MNE gives.
"""

import re
from contextlib import suppress
from datetime import UTC, date, datetime
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np

from .._arrays import Floats
from .._recording.channels import DENSITY, HAEMOGLOBIN, INTENSITY
from .._recording.checks import MAX_CHANNELS, check_limit, listing, warn
from .._recording.positions import HEAD, MNI, UNSTATED
from .events import Stimulus, read_stimuli
from .hdf5 import Group, open_hdf5
from .measurement import Auxiliary, Channel, Measurement, as_auxiliary, make_channels
from .probe import Landmarks, Probe, as_positions, find_fiducials, find_system
from .units import seconds_in

INDEX_FIELDS = ("sourceIndex", "detectorIndex", "wavelengthIndex")
CONTINUOUS_WAVE, PROCESSED = 1, 99999  # values of dataType
LABELLED = {"raw": INTENSITY, "raw-dc": INTENSITY, "dod": DENSITY, "od": DENSITY}
LABELLED |= {"hbo": "hbo", "o2hb": "hbo", "hbr": "hbr", "hhb": "hbr"}
# What the other values of dataType hold, by their hundreds.
OTHER_TYPES = (
    "fluorescence",
    "frequency-domain amplitude and phase",
    "time-domain gates",
    "time-domain moments",
    "diffuse correlation",
)
FAMILIES = ((INTENSITY,), (DENSITY,), HAEMOGLOBIN)  # a Raw holds one; the least processed is taken
SEX_CODES = {"1": 1, "m": 1, "male": 1, "2": 2, "f": 2, "female": 2, "0": 0, "u": 0}  # MNE's codes
FRAMES = {str(int(frame)): frame for frame in (UNSTATED, HEAD, MNI)}  # by MNE_coordFrame


class Block(NamedTuple):
    """A data block's channels that can be analysed, and the names of what else it holds."""

    channels: list[Channel]
    data: Floats
    times: Floats
    others: list[str]


def read_snirf(path: Path, person: int | str | None) -> Measurement:
    """Return one person's recording."""
    with open_hdf5(path) as file:
        root = _choose(file.numbered("nirs"), person)
        tags, probe = root.group("metaDataTags"), root.group("probe")
        channels, data, times, _ = _join([_read_block(one, probe) for one in root.numbered("data")])
        step = float(np.median(np.diff(times))) if times.size > 1 else 0.0
        second = seconds_in(tags.text("TimeUnit"), step)
        texts = {name: ",".join(tags.texts(name)).strip() for name in tags.names()}
        return Measurement(
            channels,
            data,
            second * times,
            _read_probe(probe, tags),
            _read_events(root.numbered("stim"), second * times, second),
            [signal for aux in root.numbered("aux") for signal in _read_auxiliary(aux, second)],
            _read_mask(texts.get("ChannelMask", ""), channels),
            _read_date(tags),
            _read_subject(tags),
            texts,
        )


def _choose(roots: list[Group], person: int | str | None) -> Group:
    """Return the recording that has this SubjectID, or else this number."""
    if not roots:
        raise ValueError("It is HDF5 without a /nirs group, so not SNIRF. Check the file.")
    names = [root.group("metaDataTags").text("SubjectID") for root in roots]
    held = listing(f"{k} ({name or 'unnamed'})" for k, name in enumerate(names, 1))
    if person is None and len(roots) > 1:
        warn(f"The file holds {held}, and only {roots[0].name} was read. Choose with person=.")
    found = [root for root, name in zip(roots, names, strict=True) if name == person]
    found = found or [root for k, root in enumerate(roots, 1) if str(k) == str(person)]
    if person is not None and len(found) != 1:
        raise ValueError(f"person= names {person}, but it holds {held}. Give one of the numbers.")
    return (found or roots)[0]


def _read_block(block: Group, probe: Group) -> Block:
    fields = _read_measurement_list(block)
    types = zip(fields["dataType"], fields["dataTypeLabel"], strict=True)
    kinds = np.array([_kind(code, label) for code, label in types], dtype=object)
    family = next((one for one in FAMILIES if set(one) & set(kinds)), ())
    used = np.flatnonzero([kind in family for kind in kinds])
    words = {DENSITY: "dOD", "hbo": "HbO", "hbr": "HbR"}
    others = [words.get(kind, kind) for kind in dict.fromkeys(kinds) if kind not in family]
    if not used.size:
        return Block([], np.zeros((0, 0)), np.zeros(0), others)
    if probe.numbers("useLocalIndex").any() and _has_modules(block):
        raise ValueError(
            "It numbers its optodes within each module (useLocalIndex), and does not say where "
            "the modules are. Export it with global indices."
        )
    indices = np.array([fields[name][used] for name in INDEX_FIELDS])
    wavelengths = np.zeros(0) if family == HAEMOGLOBIN else probe.numbers("wavelengths")
    channels = make_channels(indices, [*kinds[used]], [*fields["dataUnit"][used]], wavelengths)
    data = _read_series(block, len(kinds))
    return Block(channels, data[used], _read_times(block, data.shape[1]), others)


def _read_measurement_list(block: Group) -> dict[str, np.ndarray]:
    """Return each field for every channel, from either form of the list."""
    lists, arrays = block.numbered("measurementList"), block.group("measurementLists")
    count = len(lists) or arrays.numbers("sourceIndex").size
    check_limit("channels", count, MAX_CHANNELS, "Export a part of the montage.")
    fields: dict[str, np.ndarray] = {}
    for name in (*INDEX_FIELDS, "dataType"):
        values = [next(one.numbers(name).flat, np.nan) for one in lists]
        fields[name] = np.array(values) if lists else arrays.numbers(name).ravel()
    for name in ("dataTypeLabel", "dataUnit"):
        texts = [one.text(name) for one in lists] or arrays.texts(name) or [""]
        fields[name] = np.array(texts * count if len(texts) == 1 else texts, dtype=object)
    if not fields["wavelengthIndex"].size:  # haemoglobin needs none
        fields["wavelengthIndex"] = np.full(count, np.nan)
    if uneven := [name for name, values in fields.items() if values.size != count]:
        raise ValueError(f"{arrays.name}/{uneven[0]} needs a value for each of {count} channels.")
    return fields


def _has_modules(block: Group) -> bool:
    lists = [*block.numbered("measurementList"), block.group("measurementLists")]
    names = ("moduleIndex", "sourceModuleIndex", "detectorModuleIndex")
    return len({n for one in lists for name in names for n in one.numbers(name).flat}) > 1


def _kind(code: float, label: str) -> str:
    """Return MNE's channel type, or else words for what the channel holds."""
    if code in (CONTINUOUS_WAVE, PROCESSED) and (kind := LABELLED.get(label.strip().lower())):
        return kind
    if code == CONTINUOUS_WAVE:
        return INTENSITY
    if code == PROCESSED:
        return f"processed data labelled {label!r}"
    if 1 < code <= 100 * len(OTHER_TYPES):
        return OTHER_TYPES[int(code - 1) // 100]
    return f"data of the unknown dataType {code:g}"


def _read_series(block: Group, n_channels: int) -> Floats:
    """Return (n_channels, n_times), as absolute values."""
    data = block.numbers("dataTimeSeries")
    if data.ndim != 2 or n_channels not in data.shape:
        raise ValueError(
            f"{block.name}/dataTimeSeries has the shape {data.shape}, for {n_channels} channels "
            "in the measurement list. Correct the export."
        )
    if data.shape[1] == n_channels:
        data = data.T
    else:
        warn("The data are stored transposed, and were turned round.")
    offset = block.numbers("dataOffset").reshape(-1, 1)
    if offset.size not in (0, 1, n_channels):
        raise ValueError(f"{block.name}/dataOffset needs a value for each of {len(data)} channels.")
    return data + offset if offset.size else data


def _read_times(group: Group, n_times: int) -> Floats:
    """Return each sample's time, which the file gives in full or as a start and a step."""
    times = group.numbers("time").ravel()
    if times.size == 2 and n_times != 2:
        return times[0] + times[1] * np.arange(n_times)
    if times.size != n_times:
        raise ValueError(
            f"{group.name}/time has {times.size} values for {n_times} samples. Correct the export."
        )
    return times


def _join(blocks: list[Block]) -> Block:
    """Put together the blocks that hold further channels, or a later stretch of the same ones."""
    others = listing(dict.fromkeys(what for block in blocks for what in block.others), 8)
    if not (usable := [block for block in blocks if block.channels]):
        raise ValueError(
            f"It holds {others or 'no channels'}, and the analysis needs continuous-wave "
            "intensity, optical density, or HbO and HbR. Have the instrument's software export "
            "one of those."
        )
    if others:
        warn(f"Left out of the file: {others}.")
    whole, n_left = usable[0], 0
    for block in usable[1:]:
        own, new = ([(c.name, c.unit) for c in one.channels] for one in (whole, block))
        kinds = {block.channels[0].kind, whole.channels[0].kind}
        alike = any(kinds <= set(family) for family in FAMILIES)
        repeats = dict(own).keys() & dict(new).keys()
        if alike and not repeats and np.array_equal(block.times, whole.times):
            data = np.vstack([whole.data, block.data])
            whole = whole._replace(channels=whole.channels + block.channels, data=data)
        elif alike and own == new and block.times[0] > whole.times[-1]:
            times = np.append(whole.times, block.times)
            whole = whole._replace(data=np.hstack([whole.data, block.data]), times=times)
        else:
            n_left += 1
    if n_left:
        warn(f"Left out {n_left} data block(s) that neither continue the first nor add channels.")
    return whole


def _read_probe(probe: Group, tags: Group) -> Probe:
    for ending, widths in (("Pos3D", (3,)), ("Pos2D", (2, 3)), ("Pos", (2, 3))):
        sources = as_positions("source", probe.numbers(f"source{ending}"), widths)
        detectors = as_positions("detector", probe.numbers(f"detector{ending}"), widths)
        if sources.any() or detectors.any():
            if ending == "Pos2D":
                warn("The optodes have only 2-D positions.")
            break
    frame = HEAD if tags.text("ManufacturerName") == "Gowerlabs" else UNSTATED
    frame = FRAMES.get(tags.text("MNE_coordFrame"), frame)
    system = find_system(probe.text("coordinateSystem")) if ending == "Pos3D" else None
    labels = probe.texts("sourceLabels"), probe.texts("detectorLabels")
    unit, marks = tags.text("LengthUnit") or tags.text("SpatialUnit"), _read_landmarks(probe)
    return Probe(sources, detectors, unit, find_fiducials(marks), system, frame, marks, labels)


def _read_landmarks(probe: Group) -> Landmarks:
    """Return each landmark's label and place. A fourth column numbers the labels."""
    table, labels = np.atleast_2d(probe.numbers("landmarkPos3D")), probe.texts("landmarkLabels")
    if not table.size:
        return []
    by_column = table.shape[1] not in (3, 4) or len(table) != len(labels) == table.shape[1]
    if table.ndim == 2 and by_column and len(table) in (3, 4):
        warn("The landmarks are stored transposed, and were turned round.")
        table = table.T
    if table.ndim != 2 or table.shape[1] not in (3, 4):
        warn(f"Left out the landmarks, whose positions have the shape {table.shape}.")
        return []
    numbers = table[:, 3].tolist() if table.shape[1] == 4 else range(1, len(table) + 1)
    named: dict[float, str] = dict(enumerate(labels, 1))
    return [
        (named.get(number, ""), place)
        for number, place in zip(numbers, table[:, :3], strict=True)
        if np.isfinite(place).all() and place.any()
    ]


def _read_auxiliary(aux: Group, second: float) -> list[Auxiliary]:
    name = aux.text("name").strip() or aux.name.rpartition("/")[2]
    try:
        values, times = aux.numbers("dataTimeSeries"), aux.numbers("time").ravel()
    except ValueError as error:
        warn(f"Left out the auxiliary channel {name}. {error}")
        return []
    if times.size == 2:
        times = _read_times(aux, max(values.shape, default=1))
    return as_auxiliary(name, second * times, values, "_" if values.size > times.size else None)


def _read_mask(mask: str, channels: list[Channel]) -> set[str]:
    """Return the pairs that Satori rejects, by a 0 in a list for each pair or each channel."""
    rejected = [flag in ("0", "0.0", "False") for flag in re.findall(r"[\w.]+", mask)]
    pairs = [channel.pair for channel in channels]
    pairs = pairs if len(pairs) == len(rejected) else list(dict.fromkeys(pairs))
    if any(rejected) and len(rejected) != len(pairs):
        warn(f"ChannelMask was not used: it has {len(rejected)} values for {len(pairs)} pairs.")
        return set()
    return set(compress(pairs, rejected))


def _read_stimulus(stim: Group) -> Stimulus:
    name, labels = stim.text("name") or stim.name.rpartition("/")[2], stim.texts("dataLabels")
    rows = stim.numbers("data")
    if not np.nan_to_num(rows).any():  # programs write an unused condition as zeros too
        return Stimulus(name, np.zeros((0, 3)))
    rows = np.atleast_2d(rows)
    if rows.ndim == 2 and _is_transposed(rows, len(labels)):
        warn(f"The trials of {name} are stored transposed, and were turned round.")
        rows = rows.T
    if rows.ndim != 2 or rows.shape[1] < 2:
        raise ValueError(
            f"{stim.name}/data has the shape {rows.shape}. Give each trial a row of onset, "
            "duration and amplitude."
        )
    if rows.shape[1] == 2:
        rows = np.column_stack([rows, np.ones(len(rows))])
    return Stimulus(name, rows, labels)


def _is_transposed(rows: Floats, n_labels: int) -> bool:
    """Tell rows of rising onsets, of durations and of one amplitude from so many trials."""
    if len(rows) not in (3, max(n_labels, 3)):
        return False
    return bool((np.diff(rows[0]) > 0).all() and np.unique(rows[2][rows[2] != 0]).size == 1)


def _read_events(groups: list[Group], times: Floats, second: float) -> mne.Annotations:
    """Count the trials from the first sample.

    They are in seconds from the data's origin. Another reading is taken only if that one leaves
    nearly all outside the recording, and the other none.
    """
    stimuli, start, end = list(map(_read_stimulus, groups)), times[0], times[-1]
    onsets = np.concatenate([[], *(stimulus.rows[:, 0] for stimulus in stimuli)])
    readings = np.array([onsets, second * onsets, start + onsets])
    as_stored, in_time_unit, from_first_sample = (readings >= start) & (readings <= end)
    if onsets.size and as_stored.mean() < 0.1:
        if in_time_unit.all():
            warn("The trials are in the file's TimeUnit, not in seconds, and were converted.")
            for stimulus in stimuli:
                stimulus.rows[:, :2] *= second
        elif from_first_sample.all():
            warn(
                f"The clock starts at {start:g} s, after the trials' onsets, so those were "
                "counted from the first sample."
            )
            start = 0.0
    return read_stimuli(stimuli, start)


def _read_date(tags: Group) -> datetime | None:
    day, time = tags.text("MeasurementDate").strip(), tags.text("MeasurementTime").strip()
    for text in (f"{day}T{time}", day):
        with suppress(ValueError, OverflowError):
            found = datetime.fromisoformat(text)
            return found.astimezone(UTC) if found.tzinfo else found.replace(tzinfo=UTC)
    return None


def _read_subject(tags: Group) -> dict[str, Any]:
    subject: dict[str, Any] = {"his_id": tags.text("SubjectID")}
    subject |= {f"{part}_name": tags.text(f"{part}Name") for part in ("first", "middle", "last")}
    subject["sex"] = SEX_CODES.get(tags.text("sex").lower(), "")
    with suppress(ValueError):
        subject["birthday"] = date.fromisoformat(tags.text("DateOfBirth"))
    return {key: value for key, value in subject.items() if value != ""}
