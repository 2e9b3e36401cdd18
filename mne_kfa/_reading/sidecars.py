"""What BIDS sidecars add to a SNIRF file: the channels' roles, the positions and the events."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime
from itertools import compress
from pathlib import Path

import mne
import numpy as np
from scipy.spatial import KDTree

from .._arrays import Floats
from .._recording.channels import DENSITY, INTENSITY
from .._recording.checks import MAX_CHANNELS, check_limit, listing, warn
from .bids import entities, find_table, read_metadata
from .events import CONDITION, DURATION, ONSET, PAIR, SAME_ONSET, SECONDS, as_events, read_times
from .measurement import Channel, Measurement, separations
from .probe import Probe, find_fiducials, find_system
from .sheets import Sheet, read_sheet
from .units import is_stated, metres_in, molar_in

ABSENT = ("", "n/a")  # BIDS has one word for it; a trial_type may well be "null" or "NA"
NOT_EXTRAS = ("trial_type", "stim_type", "value", "sample", "hed")
NAMED_BY = (*NOT_EXTRAS[:3], *CONDITION, "event_type", "type")
ANSWERS = {"true": True, "false": False, "1": True, "0": False, "yes": True, "no": False}
STATUSES = {"bad": True, "good": False}
RATE_TOLERANCE = 0.02  # share by which a sidecar's rounded rate may miss the file's
LENGTH_TOLERANCE = 0.05  # share by which its rounded positions may miss a pair's separation
NO_LIGHT = 0.1  # share of values at or below zero that no recording of intensity has


def with_sidecars(
    measurement: Measurement, path: Path, root: Path, encoding: str | None
) -> Measurement:
    """Return the measurement with what its sidecars say, apart from the events."""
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
    probe = measurement.probe
    placed = probe.sources.any() or probe.detectors.any()
    try:
        if table := find_table(path, root, "optodes"):
            unit = str(read_metadata(path, root, "coordsystem").get("NIRSCoordinateUnits", ""))
            listed = _read_optodes(read_sheet(table, ["name"], encoding), unit, labels, measurement)
            if placed:
                _compare_optodes(measurement.channels, probe, listed, table.name)
            probe = probe if placed else listed
    except ValueError:
        if not placed:  # otherwise the table is not needed
            raise
    try:
        probe = _with_frame(probe, path, root, encoding)
    except (ValueError, TypeError, OverflowError) as error:  # no fit depends on it
        warn(f"coordsystem.json was not used, so the optodes' frame may be unknown. {error}")
    return replace(measurement, probe=probe)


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
    rows = list(zip(types, values, strict=True))
    n_values = Counter(kind for kind, _ in set(rows) if kind)
    names = [f"{kind}/{value or 'na'}" if n_values[kind] > 1 else kind for kind, value in rows]
    return np.array(names, dtype=object)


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
    sources = {label: f"S{k}" for k, label in enumerate(probe.labels[0], 1)}
    detectors = {label: f"D{k}" for k, label in enumerate(probe.labels[1], 1)}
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
    matched = np.isin(readings, list(pairs)) & np.array(light, bool)
    best = np.where(matched, readings, "")[matched.sum(axis=1).argmax()]
    if unmatched := listing(compress(names, np.logical_and(light, best == "")), 8):
        warn(f"{sheet.name} lists channels that the recording lacks, to no effect: {unmatched}.")
    return best.tolist()


def _flags(sheet: Sheet, name: str, meanings: dict[str, bool]) -> list[bool | None]:
    """Return a column's answers. The first two ``meanings`` are the usual words for them."""
    cells = [cell.lower() for cell in _cells(sheet, name)]
    if unknown := [row for row, cell in enumerate(cells) if cell and cell not in meanings]:
        problem = f"is unknown. Write {listing([*meanings][:2])} or n/a."
        raise sheet.error(unknown[0], sheet.require([name], name), problem)
    return [meanings.get(cell) for cell in cells]


def _with_roles(measurement: Measurement, sheet: Sheet, pairs: list[str]) -> Measurement:
    """Add which pairs are bad and which are short, their names, a filter, and a missing unit."""
    names = _cells(sheet, "name")
    owners = (pair or name for pair, name in zip(pairs, names, strict=True))
    bads = measurement.bads | set(compress(owners, _flags(sheet, "status", STATUSES)))
    short: dict[str, bool] = {}
    for pair, flag in zip(pairs, _flags(sheet, "short_channel", ANSWERS), strict=True):
        if flag is not None:
            short[pair] = flag or short.get(pair, False)
    rows = zip(pairs, _cells(sheet, "type"), _cells(sheet, "units"), strict=True)
    units = {f"{pair} {kind.lower()[-3:]}": unit for pair, kind, unit in rows if molar_in(unit)}
    channels = []
    for one in measurement.channels:
        unit = one.unit if is_stated(one.unit) else units.get(one.name, "")
        channels.append(replace(one, short=short.get(one.pair), unit=unit))
    cutoff = max(compress(_cells(sheet, "low_cutoff"), pairs), default="")
    tags, aliases = measurement.tags | {"low_cutoff": cutoff}, dict(zip(names, pairs, strict=True))
    return replace(measurement, channels=channels, bads=bads, tags=tags, aliases=aliases)


def _with_kind(measurement: Measurement, sheet: Sheet) -> Measurement:
    """Settle a file that says intensity beside a table that says optical density."""
    types = {kind.upper() for kind in _cells(sheet, "type") if kind.upper().startswith("NIRS")}
    if measurement.channels[0].kind != INTENSITY or types != {"NIRSCWOPTICALDENSITY"}:
        return measurement
    kind = DENSITY if np.mean(measurement.data <= 0) > NO_LIGHT else INTENSITY
    taken = "optical density, as many are negative" if kind == DENSITY else "intensity"
    warn(
        f"{sheet.name} says optical density, and the recording says intensity. The values were "
        f"taken as {taken}. If that is wrong, correct the recording's dataType."
    )
    return replace(measurement, channels=[replace(one, kind=kind) for one in measurement.channels])


def _read_places(optodes: Sheet) -> Iterator[Floats]:
    """Yield any measured positions, then any of a template. A flat layout has no z."""
    for prefix in ("", "template_"):
        columns = (optodes.find([prefix + axis]) for axis in "xyz")
        x, y, z = (np.array([np.nan]) if k is None else optodes.numbers(k) for k in columns)
        if np.isfinite([*x, *y, *z]).any():
            yield np.column_stack(np.broadcast_arrays(x, y, 0.0 if np.isnan(z).all() else z))


def _read_optodes(
    optodes: Sheet, unit: str, labels: dict[str, tuple[str, str]], measurement: Measurement
) -> Probe:
    """Return the measured positions, or else the template's. ``labels`` name each pair's ends."""
    table: Floats = next(_read_places(optodes), np.zeros((0, 3)))
    places, found = dict(zip(_cells(optodes, "name"), table, strict=False)), []
    for i, end in enumerate(("source", "detector")):
        numbers = {one.pair: getattr(one, end) for one in measurement.channels}
        check_limit(f"{end}s", count := max(numbers.values()), MAX_CHANNELS, "Number them from 1.")
        names = {k: f"{end[0].upper()}{k}" for k in range(1, count + 1)}
        own = enumerate(measurement.probe.labels[i][:count], 1)
        stated = [(k, labels[pair][i]) for pair, k in numbers.items() if pair in labels]
        names |= {k: name for k, name in [*own, *stated] if name in places}
        found.append([places.get(name, [np.nan] * 3) for name in names.values()])
    return Probe(np.array(found[0]), np.array(found[1]), unit)


def _with_frame(probe: Probe, path: Path, root: Path, encoding: str | None) -> Probe:
    """Add coordsystem.json. It describes optodes.tsv, which may be in another frame than SNIRF."""
    said = read_metadata(path, root, "coordsystem")
    table = find_table(path, root, "optodes") if said else None
    if table and not _has_positions(read_sheet(table, ["name"], encoding), probe):
        return probe
    system, landmarks = str(said.get("NIRSCoordinateSystem", "")), []
    for kind in ("AnatomicalLandmark", "Fiducials"):
        if said.get(f"{kind}CoordinateSystem", system) == system:
            for label, place in dict(said.get(f"{kind}Coordinates", {})).items():
                landmarks.append((label, np.array(place, float).reshape(3)))
    # The file's own word comes first: MNE-BIDS says CapTrak of frames that it does not know.
    fiducials = find_fiducials(landmarks) if probe.fiducials is None else probe.fiducials
    return replace(probe, fiducials=fiducials, system=probe.system or find_system(system))


def _has_positions(optodes: Sheet, probe: Probe) -> bool:
    """Tell whether a table has the probe's own positions, in any unit."""
    own = np.vstack([probe.sources, probe.detectors])
    own = own[np.isfinite(own).all(axis=1) & own.any(axis=1)]
    for table in _read_places(optodes) if own.size else ():
        tree = KDTree(np.nan_to_num(table))
        misses = (np.median(tree.query(own * 10.0**k)[0]) / 10.0**k for k in range(-3, 4))
        if min(misses) < 0.01 * np.abs(own).max():
            return True
    return False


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
            names, times = _cells(sheet, "filename"), _cells(sheet, "acq_time")
            for name, time in zip(names, times, strict=True):
                if time and name.rpartition("/")[2] == path.name:
                    return datetime.fromisoformat(time).astimezone(UTC)
    except (ValueError, OverflowError) as error:  # no result depends on it
        warn(f"The file's date was kept, since scans.tsv has none like 2020-01-31T10:00: {error}")
    return None
