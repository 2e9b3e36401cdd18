"""What a SNIRF or Homer file holds, and the Raw that it makes."""

from collections import Counter
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

import mne
import numpy as np
from mne.io import BaseRaw
from mne.io.constants import FIFF

from .._arrays import Floats
from .._recording.channels import HAEMOGLOBIN, SHORT_DISTANCE, declare_short
from .._recording.checks import MAX_CHANNELS, check_limit, check_memory, listing, warn
from .._recording.markers import check_event_count
from .._recording.timeline import GAP, stretches
from .clock import Clock, check_times, read_clock
from .units import guess_molar, is_stated, metres_in, molar_in, volts_in

INTENSITY, DENSITY = "fnirs_cw_amplitude", "fnirs_od"
LIGHT = (100, 10_000)  # nm; outside these, a number is no wavelength in that unit
STAND_INS = {"hbo": 1.0, "hbr": 2.0}  # what MNE stores in place of their wavelength


@dataclass(frozen=True)
class Channel:
    """One column of the data. Optodes count from 1, and ``kind`` is MNE's channel type."""

    source: int
    detector: int
    kind: str
    wavelength: float = np.nan
    unit: str = ""
    short: bool | None = None

    @property
    def pair(self) -> str:
        """The pair's name, as MNE gives it."""
        return f"S{self.source}_D{self.detector}"

    @property
    def chroma(self) -> str:
        """The chromophore or the wavelength, as it ends the channel's name."""
        return self.kind if self.kind in HAEMOGLOBIN else str(int(self.wavelength))


@dataclass(frozen=True)
class Probe:
    """Positions, each (n_optodes, 3), in ``unit``. Without positions there are no rows."""

    sources: Floats
    detectors: Floats
    unit: str
    landmarks: list[tuple[str, Floats]] = field(default_factory=list)
    frame: int = FIFF.FIFFV_COORD_UNKNOWN
    source_labels: list[str] = field(default_factory=list)
    detector_labels: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Auxiliary:
    """A signal at its own times."""

    name: str
    times: Floats
    values: Floats


@dataclass(frozen=True)
class Measurement:
    """A recording as stored: ``data`` is (n_channels, n_times) at ``times``, in seconds.

    ``bads`` names pairs or auxiliary channels. ``tags`` is what the file and its sidecars say of
    it, and ``aliases`` gives the pair for each name in a sidecar.
    """

    channels: list[Channel]
    data: Floats
    times: Floats
    probe: Probe
    aux: list[Auxiliary] = field(default_factory=list)
    bads: frozenset[str] = frozenset()
    date: datetime | None = None
    subject: dict[str, Any] = field(default_factory=dict)
    tags: dict[str, str] = field(default_factory=dict)
    aliases: dict[str, str] = field(default_factory=dict)


def as_index(what: str, values: Floats, count: int = 2**31) -> list[int]:
    """Return whole numbers that count from 1, up to ``count``."""
    wrong = ~((values >= 1) & (values <= count) & (values == np.round(values)))
    if wrong.any():
        bounds = "from 1" + (f" to {count}" if count < 2**31 else "")
        raise ValueError(
            f"A channel's {what} is number {values[wrong][0]:g}, but they count {bounds}. "
            "Correct the measurement list."
        )
    return values.astype(int).tolist()


def look_up_wavelengths(numbers: Floats, wavelengths: Floats) -> list[float]:
    """Return each channel's wavelength in nm, from its number among the probe's."""
    if numbers.size and not wavelengths.size:
        raise ValueError("It lists no wavelengths, and haemoglobin depends on them. Add them.")
    found = [
        float(wavelengths.flat[i - 1]) for i in as_index("wavelength", numbers, wavelengths.size)
    ]
    if wrong := [value for value in found if not LIGHT[0] <= value <= LIGHT[1]]:
        raise ValueError(f"It has a wavelength of {wrong[0]:g} nm. Give the true ones, in nm.")
    return found


def as_positions(what: str, values: Floats, widths: tuple[int, ...]) -> Floats:
    """Return (n_optodes, 3) from a table with one of ``widths``. A flat layout gets z = 0."""
    lone = values.size in widths and np.isfinite(values).all()  # one optode may be at the origin
    if not lone and not np.nan_to_num(values).any():
        return np.zeros((0, 3))
    values = np.atleast_2d(values)
    if values.ndim == 2 and values.shape[1] not in widths and len(values) in widths:
        warn(f"The {what} positions are stored transposed, and were turned round.")
        values = values.T
    if values.ndim != 2 or values.shape[1] not in widths:
        raise ValueError(f"Its {what} positions have the shape {values.shape}. Give each a row.")
    return np.pad(values, ((0, 0), (0, 1)))[:, :3]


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
    """Return the recording in MNE's units, at an even rate, with its gaps annotated."""
    n_channels = len(measurement.channels) + len(measurement.aux)
    check_limit("channels", n_channels, MAX_CHANNELS, "Export a part of the montage.")
    measurement = _whole_pairs(measurement)
    channels = measurement.channels
    clock = read_clock(measurement.times, n_channels)
    check_memory("The recording", 2.0 * n_channels * clock.rows.size, "Export it in parts.")
    names = [f"{channel.pair} {channel.chroma}" for channel in channels]
    aux = _place_auxiliary(measurement, clock, names)
    data = np.vstack([clock.place(measurement.data), *aux.values()])
    data[: len(channels)] *= _scales(measurement)[:, None]

    kinds = [channel.kind for channel in channels] + ["misc"] * len(aux)
    info = _with_positions(mne.create_info([*names, *aux], clock.sfreq, kinds), measurement)
    owners = [channel.pair for channel in channels] + list(aux)
    info["bads"] = [
        n for n, of in zip(info.ch_names, owners, strict=True) if of in measurement.bads
    ]
    info["subject_info"] = measurement.subject or None
    raw = mne.io.RawArray(data, info.set_meas_date(measurement.date), verbose="error")
    first, stop = stretches(clock.lost).T / clock.sfreq
    check_event_count(first.size)
    raw.annotations.append(first, stop - first, [GAP] * first.size)
    return raw


def _whole_pairs(measurement: Measurement) -> Measurement:
    """Leave out the pairs that lack a wavelength, since MNE then converts none."""
    channels = measurement.channels
    counts = Counter(f"{channel.pair} {channel.chroma}" for channel in channels)
    if twice := listing((name for name, count in counts.items() if count > 1), 5):
        raise ValueError(f"It lists these channels twice: {twice}. Correct the measurement list.")
    if channels[0].kind in HAEMOGLOBIN:
        return measurement
    chromas = sorted({channel.chroma for channel in channels})
    sizes = Counter(channel.pair for channel in channels)
    keep = [i for i, channel in enumerate(channels) if sizes[channel.pair] == len(chromas)]
    if len(chromas) < 2 or not keep:
        raise ValueError(
            "Haemoglobin takes two or more wavelengths, the same in every pair, and it has "
            f"{listing(chromas)} nm. Export every wavelength, each under its nominal value."
        )
    if len(keep) == len(channels):
        return measurement
    partial = (pair for pair, size in sizes.items() if size < len(chromas))
    warn(f"Left out the pairs that lack a wavelength: {listing(partial)}.")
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


def _with_positions(info: mne.Info, measurement: Measurement) -> mne.Info:
    channels, probe = measurement.channels, measurement.probe
    sources, detectors = _ends(channels, probe)
    scale = metres_in(probe.unit, apart := separations(channels, probe))
    places = scale * np.hstack([(sources + detectors) / 2, sources, detectors])
    for entry, channel, place in zip(info["chs"], channels, places, strict=False):
        entry["loc"][:10] = [
            *place,
            STAND_INS.get(channel.kind, int(np.nan_to_num(channel.wavelength))),
        ]
        entry["coord_frame"] = probe.frame
        if channel.short is not None:
            declare_short(entry, channel.short)
    _note_declared(channels, scale * apart)
    landmarks = [(label.lower(), scale * place) for label, place in probe.landmarks]
    if not landmarks:
        return info
    fiducials = {"nasion": ("nasion", "nz"), "lpa": ("lpa", "al"), "rpa": ("rpa", "ar")}
    role = {label: name for name, labels in fiducials.items() for label in labels}
    others = [place for label, place in landmarks if label not in role]
    montage = mne.channels.make_dig_montage(
        {str(k): place for k, place in enumerate(others, 1)},
        **{role[label]: place for label, place in landmarks if label in role},
    )
    for point in montage.dig:
        point["coord_frame"] = probe.frame
    return mne.Info(info, dig=montage.dig)  # set_montage would move the optodes too


def _note_declared(channels: list[Channel], metres: Floats) -> None:
    unusual = {
        f"{channel.pair} ({1e3 * apart:.0f} mm, {'short' if channel.short else 'long'})": None
        for channel, apart in zip(channels, metres.tolist(), strict=True)
        if apart > 0 and channel.short == (apart >= SHORT_DISTANCE)
    }
    if unusual:
        warn(f"The sidecar's short_channel overrules the separation of {listing(unusual, 8)}.")


def separations(channels: list[Channel], probe: Probe) -> Floats:
    """Return each channel's source-detector distance, in the probe's unit."""
    return np.linalg.norm(np.subtract(*_ends(channels, probe)), axis=1)


def _ends(channels: list[Channel], probe: Probe) -> Floats:
    """Return the sources' and the detectors' places, (2, n_channels, 3), or NaN."""
    found = np.full((2, len(channels), 3), np.nan)
    for k, (end, places) in enumerate([("source", probe.sources), ("detector", probe.detectors)]):
        if len(places):
            numbers = np.array([getattr(channel, end) for channel in channels])
            found[k] = places[np.array(as_index(end, numbers, len(places))) - 1]
    return np.where(np.isfinite(found), found, np.nan)
