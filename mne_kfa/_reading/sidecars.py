"""What BIDS sidecars add to a SNIRF file: its channels' status and roles, and its events."""

from dataclasses import replace
from datetime import UTC, datetime
from itertools import compress
from pathlib import Path

import mne
import numpy as np

from .._recording.channels import HAEMOGLOBIN
from .._recording.checks import MAX_CHANNELS, check_limit, listing, warn
from .bids import entities, find_table, read_metadata
from .events import CONDITION, DURATION, ONSET, PAIR, SAME_ONSET, SECONDS, as_events, read_times
from .measurement import DENSITY, INTENSITY, Channel, Measurement, Probe, separations
from .sheets import Sheet, read_sheet
from .units import is_stated, metres_in, molar_in

ABSENT = ("", "n/a")  # BIDS has one word for it; a trial_type may well be "null" or "NA"
NOT_EXTRAS = ("trial_type", "stim_type", "value", "sample", "hed")
NAMED_BY = (*NOT_EXTRAS[:3], *CONDITION, "event_type", "type")
ANSWERS = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}
STATUSES = {"bad": True, "good": False}
RATE_TOLERANCE = 0.02  # share by which a sidecar's rounded rate may miss the file's
LENGTH_TOLERANCE = 0.05  # share by which its rounded positions may miss a pair's separation
NO_LIGHT = 0.1  # share of values at or below zero that no recording of intensity has


def describe(measurement: Measurement, path: Path, root: Path, encoding: str | None) -> Measurement:
    """Return the measurement with what its sidecars say."""
    about = read_metadata(path, root, "nirs")
    _check_rate(measurement, about.get("SamplingFrequency"))
    subject = {"his_id": f"sub-{entities(path)['sub']}"}
    date = _acquisition_time(path, root, encoding) or measurement.date
    tags = {key: str(value) for key, value in about.items()} | measurement.tags
    measurement = replace(measurement, subject=subject, date=date, tags=tags)
    labels: dict[str, tuple[str, str]] = {}
    if table := find_table(path, root, "channels"):
        sheet = read_sheet(table, ["name"], encoding, may_be_empty=True)
        pairs = _match_pairs(sheet, measurement)
        measurement = _with_kind(_with_roles(measurement, sheet, pairs), sheet)
        labels = dict(zip(pairs, _ends(sheet), strict=True))
    placed = measurement.probe.sources.any() or measurement.probe.detectors.any()
    try:
        if optodes := find_table(path, root, "optodes"):
            unit = read_metadata(path, root, "coordsystem").get("NIRSCoordinateUnits", "")
            places = read_sheet(optodes, ["name"], encoding)
            probe = _read_optodes(places, str(unit), labels, measurement)
            if not placed:
                return replace(measurement, probe=probe)
            _compare_optodes(measurement.channels, measurement.probe, probe, optodes.name)
    except ValueError:
        if not placed:  # otherwise the table is not needed
            raise
    return measurement


def read_bids_events(
    path: Path, root: Path, own: mne.Annotations, encoding: str | None
) -> mne.Annotations:
    """Return the table's events, which replace the file's ``own``. Names are as in MNE-BIDS."""
    if (table := find_table(path, root, "events")) is None:
        return own
    sheet = read_sheet(table, ONSET, encoding, may_be_empty=True)
    if not sheet.rows:
        warn(f"{sheet.name} has no rows, so the recording's own events were kept.")
        return own
    onsets, durations = read_times(sheet)
    described = read_metadata(path, root, "events")
    for values, names in ((onsets, ONSET), (durations, DURATION)):
        if isinstance(column := described.get(names[0]), dict):
            values *= SECONDS.get(str(column.get("Units", "")), 1.0)
    same = _same_trials(onsets, own)
    if (labels := _condition_names(sheet)) is None:
        labels = np.array([own.description[i] if i >= 0 else "n/a" for i in same], dtype=object)
        warn(
            f"{sheet.name} has no trial_type. Its rows were named as the recording's own trials at "
            f"those times, or else n/a: {listing(np.unique(labels))}."
        )
    known = set(labels[~np.isnan(durations) & ~np.isnan(onsets)]) | {""}
    lasting = np.append(own.duration, 0)[same] > 0
    borrowed = lasting & np.array([label not in known for label in labels], bool)
    durations[borrowed] = own.duration[same[borrowed]]
    if lacking := listing(dict.fromkeys(labels[borrowed])):
        warn(f"{sheet.name} has no duration for {lacking}, so those in the recording were used.")
    return as_events(sheet, onsets, durations, labels, [[name] for name in NOT_EXTRAS])


def _cells(sheet: Sheet, name: str) -> list[str]:
    """Return a column, with "" for what is absent."""
    column = sheet.find([name])
    cells = ("" if column is None else row[column] for row in sheet.rows)
    return ["" if cell.lower() in ABSENT else cell for cell in cells]


def _ends(sheet: Sheet) -> list[tuple[str, str]]:
    return list(zip(_cells(sheet, "source"), _cells(sheet, "detector"), strict=True))


def _condition_names(sheet: Sheet) -> np.ndarray | None:
    """Name each row by its type, and by its value too where the type has several."""
    columns = (_cells(sheet, name) for name in NAMED_BY)
    types, values = next(filter(any, columns), None), _cells(sheet, "value")
    if types is None:
        return None
    seen: dict[str, set[str]] = {}
    for kind, value in zip(types, values, strict=True):
        seen.setdefault(kind, set()).add(value)
    names = (
        f"{kind}/{value or 'na'}" if kind and len(seen[kind]) > 1 else kind
        for kind, value in zip(types, values, strict=True)
    )
    return np.array(list(names), dtype=object)


def _same_trials(onsets: np.ndarray, own: mne.Annotations) -> np.ndarray:
    """Return the index of the file's trial at each onset, or -1."""
    nearest = np.searchsorted((own.onset[1:] + own.onset[:-1]) / 2, onsets)
    return np.where(abs(np.append(own.onset, np.nan)[nearest] - onsets) <= SAME_ONSET, nearest, -1)


def _match_pairs(sheet: Sheet, measurement: Measurement) -> list[str]:
    """Return each row's pair, or "": by the numbers in its name, the optodes' labels, or order."""
    probe, pairs = measurement.probe, {channel.pair for channel in measurement.channels}
    names, types = _cells(sheet, "name"), _cells(sheet, "type")
    aux = {signal.name for signal in measurement.aux}
    light = [
        name not in aux and (kind.upper().startswith("NIRS") or bool(PAIR.search(name)))
        for name, kind in zip(names, types, strict=True)
    ]
    optodes = _ends(sheet)
    in_name = [(f"S{m[1]}", f"D{m[2]}") if (m := PAIR.search(n)) else ("", "") for n in names]
    sources, detectors = (
        {label: f"{letter}{k}" for k, label in enumerate(labels, 1)}
        for letter, labels in (("S", probe.source_labels), ("D", probe.detector_labels))
    )
    readings = [
        ["_".join(ends) for ends in in_name],
        *([f"{sources.get(s)}_{detectors.get(d)}" for s, d in each] for each in (optodes, in_name)),
        ["_".join(ends) for ends in optodes],
    ]
    if sum(light) == len(measurement.channels):
        channels = iter(measurement.channels)
        in_order = [next(channels).pair if is_light else "" for is_light in light]
        links = {(ends, pair) for ends, pair in zip(optodes, in_order, strict=True) if pair}
        if len(links) == len(pairs):  # each pair's rows name the same optodes
            readings.append(in_order)
    readings = [
        [
            pair if is_light and pair in pairs else ""
            for pair, is_light in zip(r, light, strict=True)
        ]
        for r in readings
    ]
    best = max(readings, key=lambda reading: sum(map(bool, reading)))
    rows = zip(names, light, best, strict=True)
    if unmatched := listing((name for name, is_light, pair in rows if is_light and not pair), 8):
        warn(f"{sheet.name} lists channels that the recording lacks, to no effect: {unmatched}.")
    return best


def _flags(sheet: Sheet, name: str, meanings: dict[str, bool]) -> list[bool | None]:
    cells = [cell.lower() for cell in _cells(sheet, name)]
    for row, cell in enumerate(cells):
        if cell and cell not in meanings:
            column = sheet.find([name])
            assert column is not None  # it has a cell
            yes, no = (next(w for w in meanings if meanings[w] is truth) for truth in (True, False))
            raise sheet.error(row, column, f"is unknown. Write {yes}, {no} or n/a.")
    return [meanings.get(cell) for cell in cells]


def _with_roles(measurement: Measurement, sheet: Sheet, pairs: list[str]) -> Measurement:
    """Add which pairs are bad and which are short, their names, a filter, and a missing unit."""
    rows = zip(pairs, _cells(sheet, "name"), _flags(sheet, "status", STATUSES), strict=True)
    bads = measurement.bads | {pair or name for pair, name, is_bad in rows if is_bad}
    short: dict[str, bool] = {}
    for pair, flag in zip(pairs, _flags(sheet, "short_channel", ANSWERS), strict=True):
        if flag is not None:
            short[pair] = flag or short.get(pair, False)
    units = {
        (pair, kind.lower()[-3:]): unit
        for pair, kind, unit in zip(
            pairs, _cells(sheet, "type"), _cells(sheet, "units"), strict=True
        )
        if molar_in(unit)
    }
    channels = [
        replace(
            one,
            short=short.get(one.pair),
            unit=one.unit if is_stated(one.unit) else units.get((one.pair, one.kind), ""),
        )
        for one in measurement.channels
    ]
    aliases = dict(zip(_cells(sheet, "name"), pairs, strict=True))
    cutoffs = sorted({*compress(_cells(sheet, "low_cutoff"), pairs)})
    tags = measurement.tags | {"low_cutoff": "".join(cutoffs[-1:])}
    return replace(measurement, channels=channels, bads=bads, tags=tags, aliases=aliases)


def _with_kind(measurement: Measurement, sheet: Sheet) -> Measurement:
    """Settle a file that says intensity beside a table that says optical density."""
    types = {kind.upper() for kind in _cells(sheet, "type") if kind.upper().startswith("NIRS")}
    kind = measurement.channels[0].kind
    if kind in (DENSITY, *HAEMOGLOBIN) or types != {"NIRSCWOPTICALDENSITY"}:
        return measurement
    kind = DENSITY if np.mean(measurement.data <= 0) > NO_LIGHT else INTENSITY
    taken = "optical density, as many are negative" if kind == DENSITY else "intensity"
    warn(
        f"{sheet.name} says optical density, and the recording says intensity. The values were "
        f"taken as {taken}. If that is wrong, correct the recording's dataType."
    )
    return replace(measurement, channels=[replace(one, kind=kind) for one in measurement.channels])


def _read_optodes(
    optodes: Sheet, unit: str, labels: dict[str, tuple[str, str]], measurement: Measurement
) -> Probe:
    """Return the measured positions, or else the template's. A flat layout has no z."""
    for prefix in ("", "template_"):
        columns = (optodes.find([prefix + axis]) for axis in "xyz")
        blank = np.full(len(optodes.rows), np.nan)
        table = np.column_stack([blank if k is None else optodes.numbers(k) for k in columns])
        if np.isfinite(table).any():
            break
    if np.isnan(table[:, 2]).all():
        table[:, 2] = 0.0
    places = dict(zip(_cells(optodes, "name"), table, strict=True))
    found, probe = [], measurement.probe
    for i, (end, own) in enumerate(
        [("source", probe.source_labels), ("detector", probe.detector_labels)]
    ):
        numbers = {one.pair: getattr(one, end) for one in measurement.channels}
        check_limit(f"{end}s", count := max(numbers.values()), MAX_CHANNELS, "Number them from 1.")
        names = {k: f"{end[0].upper()}{k}" for k in range(1, count + 1)}
        stated = [(k, labels[pair][i]) for pair, k in numbers.items() if pair in labels]
        names |= {k: name for k, name in [*enumerate(own[:count], 1), *stated] if name in places}
        found.append([places.get(name, [np.nan] * 3) for name in names.values()])
    return Probe(np.array(found[0]), np.array(found[1]), unit)


def _compare_optodes(channels: list[Channel], own: Probe, listed: Probe, table: str) -> None:
    """Compare the separations, which are the same in every frame, and which scale the results."""
    ratios = separations(channels, listed) / separations(channels, own)
    if not (ratios := ratios[(ratios > 0) & np.isfinite(ratios)]).size:
        return
    if is_stated(own.unit) and is_stated(listed.unit):
        ratios *= metres_in(listed.unit, ratios) / metres_in(own.unit, ratios)
    else:
        ratios /= 10 ** np.round(np.log10(np.median(ratios)))
    if np.abs(ratios - 1).max() > LENGTH_TOLERANCE:
        warn(
            f"In {table} the pairs are {ratios.min():.3g} to {ratios.max():.3g} times as far apart "
            "as in the recording, whose positions were used. If the table is right, correct the "
            "recording: concentrations are divided by the separation."
        )


def _check_rate(measurement: Measurement, stated: object) -> None:
    if isinstance(stated, float | int) and 0 < stated < 1e6 and measurement.times.size > 1:
        step = np.median(np.diff(measurement.times))
        if abs(step * stated - 1) > RATE_TOLERANCE:
            warn(
                f"The sidecar says {stated:g} Hz, but the recording's samples are {step:.4g} s "
                "apart. The recording's own times were used."
            )


def _acquisition_time(path: Path, root: Path, encoding: str | None) -> datetime | None:
    """Return the date in the table of scans, which an anonymised data set has shifted."""
    try:
        if table := find_table(path, root, "scans"):
            sheet = read_sheet(table, ["filename"], encoding, may_be_empty=True)
            for name, time in zip(
                _cells(sheet, "filename"), _cells(sheet, "acq_time"), strict=True
            ):
                if time and name.rpartition("/")[2] == path.name:
                    return datetime.fromisoformat(time).astimezone(UTC)
    except (ValueError, OverflowError) as error:  # no result depends on it
        warn(f"The file's date was kept, since scans.tsv has none like 2020-01-31T10:00: {error}")
    return None
