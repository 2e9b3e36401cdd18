"""What a SNIRF or Homer file holds, and the Raw that it makes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

import mne
import numpy as np
from mne.io import BaseRaw

from .._arrays import Floats, Ints
from .._recording.channels import HAEMOGLOBIN, ROLE, SAID_LONG, SAID_SHORT, SHORT_DISTANCE
from .._recording.checks import (
    MAX_CHANNELS,
    check_event_count,
    check_limit,
    check_memory,
    listing,
    warn,
)
from .._recording.positions import FIDUCIALS, in_head_frame, make_dig, read_fiducials
from .._recording.timeline import GAP, stretches
from .clock import Clock, check_times, read_clock
from .events import add_events
from .probe import Probe
from .units import guess_molar, is_stated, metres_in, molar_in, volts_in

LIGHT = (100, 10_000)  # nm; outside these, a number is no wavelength in that unit
MNE_FIDUCIALS = {name: name for name in FIDUCIALS} | {"nz": "nasion", "al": "lpa", "ar": "rpa"}
STAND_INS = {"hbo": 1.0, "hbr": 2.0}  # what MNE stores in place of their wavelength


@dataclass(frozen=True)
class Channel:
    """One column of the data. Optodes count from 1, and ``kind`` is MNE's channel type."""

    source: int
    detector: int
    kind: str
    wavelength: float  # nm; NaN for haemoglobin
    unit: str
    short: bool | None = None

    @property
    def pair(self) -> str:
        """The pair's name, as MNE gives it."""
        return f"S{self.source}_D{self.detector}"

    @property
    def name(self) -> str:
        """The pair's name, and the chromophore or the wavelength."""
        return f"{self.pair} {self.kind if self.kind in HAEMOGLOBIN else int(self.wavelength)}"


@dataclass(frozen=True)
class Auxiliary:
    """A signal at its own times."""

    name: str
    times: Floats
    values: Floats


@dataclass(frozen=True)
class Measurement:
    """A recording as it is stored."""

    channels: list[Channel]
    data: Floats  # (n_channels, n_times)
    times: Floats  # s
    probe: Probe
    events: mne.Annotations  # in seconds from the first sample
    aux: list[Auxiliary]
    bads: set[str]  # pairs, or auxiliary channels
    date: datetime | None = None
    subject: dict[str, Any] = field(default_factory=dict)
    tags: dict[str, str] = field(default_factory=dict)  # what the file and its sidecars say of it
    aliases: dict[str, str] = field(default_factory=dict)  # the pair for each name in a sidecar


def make_channels(
    indices: Floats, kinds: Sequence[str], units: Sequence[str], wavelengths: Floats
) -> list[Channel]:
    """Return the channels. ``indices`` has a row each for source, detector and wavelength."""
    own = [np.nan] * len(kinds)
    if kinds[0] not in HAEMOGLOBIN:
        if not wavelengths.size:
            raise ValueError("It lists no wavelengths, and haemoglobin depends on them. Add them.")
        own = wavelengths.ravel()[
            _as_index("wavelength", indices[2], wavelengths.size) - 1
        ].tolist()
        if wrong := [value for value in own if not LIGHT[0] <= value <= LIGHT[1]]:
            raise ValueError(f"It has a wavelength of {wrong[0]:g} nm. Give the true ones, in nm.")
    sources, detectors = _as_index("source", indices[0]), _as_index("detector", indices[1])
    return list(map(Channel, sources.tolist(), detectors.tolist(), kinds, own, units))


def _as_index(what: str, values: Floats, count: int = 2**31) -> Ints:
    """Return whole numbers that count from 1, up to ``count``."""
    wrong = ~((values >= 1) & (values <= count) & (values == np.round(values)))
    if wrong.any():
        bounds = "from 1" + (f" to {count}" if count < 2**31 else "")
        raise ValueError(
            f"A channel's {what} is number {values[wrong][0]:g}, but they count {bounds}. "
            "Correct the measurement list."
        )
    return values.astype(int)


def as_auxiliary(name: str, times: Floats, values: Floats, joint: str | None) -> list[Auxiliary]:
    """Return the signals in an array of any shape, numbered after ``joint`` unless it is None."""
    if not values.size:
        return []
    if times.size not in values.shape or values.size > MAX_CHANNELS * times.size:
        warn(f"Left out the auxiliary channel {name}, whose times do not match its samples.")
        return []
    rows = np.moveaxis(values, values.shape.index(times.size), 0).T.reshape(-1, times.size)
    names = (name if joint is None else f"{name}{joint}{k + 1}" for k in range(len(rows)))
    return list(map(Auxiliary, names, [times] * len(rows), rows))


def build_raw(measurement: Measurement) -> BaseRaw:
    """Return the recording in MNE's units, at an even rate, with its events and gaps annotated."""
    n_channels = len(measurement.channels) + len(measurement.aux)
    check_limit("channels", n_channels, MAX_CHANNELS, "Export a part of the montage.")
    measurement = _whole_pairs(measurement)
    channels = measurement.channels
    clock = read_clock(measurement.times, n_channels)
    check_memory("The recording", 2.0 * n_channels * clock.rows.size, "Export it in parts.")
    names = [channel.name for channel in channels]
    aux = _place_auxiliary(measurement, clock, names)
    data = np.vstack([clock.place(measurement.data), *aux.values()])
    data[: len(channels)] *= _scales(measurement)[:, None]

    kinds = [channel.kind for channel in channels] + ["misc"] * len(aux)
    info = mne.create_info([*names, *aux], clock.sfreq, kinds)
    info = _with_positions(info, channels, measurement.probe)
    info["bads"] = [one.name for one in channels if one.pair in measurement.bads]
    info["bads"] += [name for name in aux if name in measurement.bads]
    info["subject_info"] = measurement.subject or None
    raw = mne.io.RawArray(data, info.set_meas_date(measurement.date), verbose="error")
    first, stop = stretches(clock.lost).T / clock.sfreq
    check_event_count(first.size)
    raw.annotations.append(first, stop - first, [GAP] * first.size)
    add_events(raw, measurement.events)
    return raw


def _whole_pairs(measurement: Measurement) -> Measurement:
    """Leave out the pairs that lack a wavelength, since MNE then converts none."""
    channels = measurement.channels
    counts = Counter(channel.name for channel in channels)
    if twice := listing((name for name, count in counts.items() if count > 1), 5):
        raise ValueError(f"It lists these channels twice: {twice}. Correct the measurement list.")
    if channels[0].kind in HAEMOGLOBIN:
        return measurement
    wavelengths = sorted({int(channel.wavelength) for channel in channels})
    sizes = Counter(channel.pair for channel in channels)
    keep = [i for i, channel in enumerate(channels) if sizes[channel.pair] == len(wavelengths)]
    if len(wavelengths) < 2 or not keep:
        raise ValueError(
            "Haemoglobin takes two or more wavelengths, the same in every pair, and it has "
            f"{listing(wavelengths)} nm. Export every wavelength, each under its nominal value."
        )
    if not (partial := listing(pair for pair, size in sizes.items() if size < len(wavelengths))):
        return measurement
    warn(f"Left out the pairs that lack a wavelength: {partial}.")
    return replace(measurement, channels=[channels[i] for i in keep], data=measurement.data[keep])


def _scales(measurement: Measurement) -> Floats:
    channels = measurement.channels
    if channels[0].kind not in HAEMOGLOBIN:
        return np.array([volts_in(channel.unit) for channel in channels])
    stated = {one.unit: molar_in(one.unit) for one in channels if is_stated(one.unit)}
    if unknown := [unit for unit, scale in stated.items() if scale is None]:
        raise ValueError(
            f"Its haemoglobin is in {unknown[0]!r}, which is not a concentration. Export the light "
            "intensity instead, or divide by the path length and give dataUnit as M, mM or uM."
        )
    scales = np.array([stated.get(channel.unit, np.nan) for channel in channels], dtype=float)
    if (unstated := np.isnan(scales)).any():
        others = np.unique(scales[~unstated])
        oxy = unstated & [channel.kind == "hbo" for channel in channels]
        sample = measurement.data[oxy if oxy.any() else unstated]
        by_mne = "MNE_coordFrame" in measurement.tags
        scales[unstated] = others[0] if others.size == 1 else guess_molar(sample, by_mne)
    return scales


def _place_auxiliary(measurement: Measurement, clock: Clock, taken: list[str]) -> dict[str, Floats]:
    """Return each signal on the clock. A flawed one does not keep the light from being read."""
    placed: dict[str, Floats] = {}
    for signal in measurement.aux:
        try:
            check_times(signal.times)
        except ValueError:
            warn(f"Left out the auxiliary channel {signal.name}, whose times are not in order.")
            continue
        if np.array_equal(signal.times, measurement.times):
            [values] = clock.place(signal.values[None])
        else:
            values = clock.resample(signal.times, signal.values)
        if np.isnan(values).all():
            warn(f"Left out the auxiliary channel {signal.name}, which misses the recording.")
            continue
        name, count = signal.name, 1
        while name in placed or name in taken:
            count += 1
            name = f"{signal.name}_{count}"
        placed[name] = values
    return placed


def _with_positions(info: mne.Info, channels: list[Channel], probe: Probe) -> mne.Info:
    """Add the optodes and the landmarks, in the head frame if the way there can be found."""
    sources, detectors = _ends(channels, probe)
    scale, frame = metres_in(probe.unit, separations(channels, probe)), probe.system or probe.frame
    places = scale * np.hstack([(sources + detectors) / 2, sources, detectors])
    overruled = {}
    for entry, channel, place in zip(info["chs"], channels, places, strict=False):
        entry["loc"][:9], entry["coord_frame"] = place, frame
        entry["loc"][9] = STAND_INS.get(channel.kind) or int(channel.wavelength)
        if channel.short is not None:
            entry["loc"][ROLE] = SAID_SHORT if channel.short else SAID_LONG
            apart = np.linalg.norm(place[3:6] - place[6:])
            if apart > 0 and channel.short == (apart >= SHORT_DISTANCE):
                role = "short" if channel.short else "long"
                overruled[channel.pair] = f"{channel.pair} ({1e3 * apart:.0f} mm, {role})"
    if pairs := listing(overruled.values(), 8):
        warn(f"The sidecar's short_channel overrules the separation of {pairs}.")

    points = [(label.lower(), scale * place) for label, place in probe.landmarks]
    named = {MNE_FIDUCIALS[label]: place for label, place in points if label in MNE_FIDUCIALS}
    others = [place for label, place in points if label not in MNE_FIDUCIALS]
    if points:  # set_montage would move the optodes too
        info = mne.Info(info, dig=make_dig(named, others, probe.frame))
    if probe.fiducials is not None and np.isnan(read_fiducials(info)[0]).any():
        found = dict(zip(FIDUCIALS, probe.fiducials, strict=True))
        info = mne.Info(info, dig=make_dig(found, others, frame))
    return in_head_frame(info) or info


def separations(channels: list[Channel], probe: Probe) -> Floats:
    """Return each channel's source-detector distance, in the probe's unit."""
    return np.linalg.norm(np.subtract(*_ends(channels, probe)), axis=1)


def _ends(channels: list[Channel], probe: Probe) -> Floats:
    """Return the sources' and the detectors' places, (2, n_channels, 3), or NaN."""
    found = np.full((2, len(channels), 3), np.nan)
    for k, (end, places) in enumerate([("source", probe.sources), ("detector", probe.detectors)]):
        if len(places):
            numbers = np.array([getattr(channel, end) for channel in channels])
            found[k] = places[_as_index(end, numbers, len(places)) - 1]
    return np.where(np.isfinite(found), found, np.nan)
