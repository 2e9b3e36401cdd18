"""`read_raw`: the reader for each format, then the events that the user asks for."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io import BaseRaw

from .._recording.channels import CONVERTED, DENSITY, INTENSITY, chroma_of
from .._recording.checks import check_type, listing, warn
from .._recording.samples import load
from .._recording.timeline import is_marker
from . import hitachi
from .bids import find_root, is_bids
from .events import read_event_table, replace_events
from .homer import read_homer
from .markers import confine_spans, find_stim, make_blocks, rename_markers, set_durations, use_stim
from .measurement import Measurement, build_raw
from .nirx import read_nirx
from .sheets import check_encoding
from .sidecars import read_bids_events, with_sidecars
from .snirf import read_snirf
from .units import settle_scale

PathLike = str | os.PathLike
NO_WAVELENGTHS = (
    "{} does not say which wavelength each channel has, and haemoglobin depends on that. Convert "
    "it to SNIRF with the instrument's software, entering the wavelengths and the positions."
)
# Other instruments' files, by their ending or by words near their start, and the way to SNIRF.
FOREIGN = {
    r"BOXY\.EXE": NO_WAVELENGTHS.format("A BOXY file"),
    r"\A\.oxy(\d|proj)\n|oxysoft": "It is from Artinis's OxySoft. Export the recording as SNIRF "
    "there, or convert it with Artinis's oxysoft2matlab or with FieldTrip.",
    r"\A\.omm\n|\[File Information\]|Time\(sec\)\W+Task\W+Mark": "It is from a Shimadzu "
    "instrument. Export its absorbances as text, and convert that to SNIRF with labnirs2snirf.",
    r"\A\.(nir|oxy)\n|fnirUSB|COBI Studio|fnirSoft": "It is from Biopac's COBI Studio or fnirSoft. "
    "Convert the .nir file, which holds the light, to SNIRF with processFNIRS2.",
}


@mne.verbose
def read_raw(
    path: PathLike | Sequence[PathLike],
    *,
    events_table: PathLike | None = None,
    stim: str | None = None,
    blocks: Mapping[str, tuple[str | int, str | int]] | None = None,
    rename: Mapping[str, str] | None = None,
    duration: float | Mapping[Any, float] | None = None,
    encoding: str | None = None,
    person: int | str | None = None,
    verbose: bool | str | int | None = None,
) -> BaseRaw:
    """Read an fNIRS recording as its file means it, with its events and auxiliary channels.

    Whatever is assumed or left out gets a warning. Nothing is written. See :doc:`/reading`.

    Parameters
    ----------
    path : path-like | list of path-like
        A SNIRF, Homer ``.nirs``, Hitachi ``.csv`` or FIF file, or a NIRx folder. A file inside a
        BIDS data set gets its sidecars. A Hitachi ``_Probe1`` file gets the other probes of its
        recording; a list reads exactly the probes in it.
    events_table : path-like | None
        A table of onset, duration and condition, in seconds from the first sample, to replace
        the recording's own events.
    stim : str | None
        A stim or auxiliary channel, whose codes or pulses replace the recording's own events; or
        a further column of the trials, which then names their conditions.
    blocks : dict | None
        For each condition, the markers of its start and its stop. ``{"walking": ("3", "4")}``
        puts a trial in place of each ``3`` and the next ``4``. The two may be the same.
    rename : dict | None
        New names for markers, such as ``{"1": "left"}``. Two that get one name are pooled.
    duration : float | dict | None
        The seconds that every trial lasts, or those of each condition, by its new name. The
        key None stands for all the others.
    encoding : str | None
        The code page of tables that are not Unicode, such as ``"cp1250"``.
    person : int | str | None
        Whom to read from a SNIRF file that holds several, as in hyperscanning: a ``SubjectID``,
        or a number from 1. By default the first is read, with a warning.
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    mne.io.Raw
        Loaded, and not converted: intensity, optical density, or haemoglobin in molar. Auxiliary
        channels are ``misc``. Pauses and lost samples lie under ``BAD_gap`` annotations, and a
        trial's further columns are its annotation's ``extras``.

    See Also
    --------
    assess_quality

    Examples
    --------
    >>> raw = read_raw("walk.snirf", blocks={"walking": ("3", "4")})  # doctest: +SKIP
    >>> density = mne.preprocessing.nirs.optical_density(raw)  # doctest: +SKIP
    >>> fit = fit_hr(mne.preprocessing.nirs.beer_lambert_law(density))  # doctest: +SKIP
    """
    encoding = None if encoding is None else check_encoding(encoding)
    check_type("events_table", events_table, (str, os.PathLike, type(None)), "a path")
    check_type("stim", stim, (str, type(None)), "a channel's name")
    check_type("person", person, (str, int, np.integer, type(None)), "a SubjectID or a number")
    if events_table is not None and stim is not None:
        raise ValueError("The events can come from events_table= or from stim=. Give only one.")
    paths = _find_files(path)
    replaced = events_table is not None or stim is not None
    try:
        with np.errstate(all="ignore"):  # a damaged file's numbers overflow, and are then refused
            stored = _read_measurement(paths[0], encoding, person, own_events=not replaced)
            raw = build_raw(stored) if stored else _read_with_mne(paths)
            settle_scale(raw, stored.tags if stored else {})
    except ValueError as error:
        raise ValueError(f"Cannot read {paths[0].name}. {error}") from error

    aux = [replace(one, times=one.times - stored.times[0]) for one in stored.aux] if stored else []
    marked = _is_hitachi(paths[0]) and events_table is None and stim in (None, hitachi.MARK)
    spans: set[str] = set()
    if events_table is not None:
        replace_events(raw, events := read_event_table(Path(events_table).expanduser(), encoding))
        spans = set(events.description[~is_marker(events.description)].tolist())
    elif stim is not None:
        use_stim(raw, aux, stim)
    elif not marked:
        find_stim(raw, aux)
    elif hitachi.MARK in raw.ch_names:  # its other columns flag movement, not trials
        use_stim(raw, aux, hitachi.MARK, required=False)
    toggles = marked and hitachi.marks_blocks(paths[0])
    make_blocks(raw, {} if blocks is None else blocks, toggles=toggles)
    rename_markers(raw, {} if rename is None else rename)
    set_durations(raw, {} if duration is None else duration)
    confine_spans(raw, stored.aliases if stored else {})
    if names := listing(sorted(spans & set(raw.annotations.description))):
        warn(
            f"As in MNE, names that start with bad or edge mark data to skip, not trials: {names}. "
            "If they are conditions, rename them in the table of events."
        )
    return raw


def _find_files(given: Any) -> list[Path]:
    paths = []
    for one in given if isinstance(given, list | tuple) else [given]:
        check_type("path", one, (str, os.PathLike), "a path")
        paths.append(Path(one).expanduser())
        if not paths[-1].exists():
            raise FileNotFoundError(f"{paths[-1]} does not exist. Check the path.")
    are_probes = len(set(paths)) == len(paths) > 1 and all(map(_is_hitachi, paths))
    if not isinstance(given, list | tuple):
        if len(paths := hitachi.find_probes(paths[0])) > 1:
            warn(f"These probes were read as one recording: {listing(p.name for p in paths)}.")
    elif len(paths) != 1 and not are_probes:
        raise ValueError("A list must hold each probe of a Hitachi recording once. Give one path.")
    return hitachi.in_probe_order(paths)


def _is_hitachi(path: Path) -> bool:
    return path.suffix.lower() == ".csv" and path.is_file()


def _read_measurement(
    path: Path, encoding: str | None, person: int | str | None, *, own_events: bool
) -> Measurement | None:
    """Read SNIRF or Homer's format, with any sidecars. MNE reads the other formats."""
    suffix = path.suffix.lower()
    if person is not None and suffix != ".snirf":
        raise ValueError("Only a SNIRF file can hold several people. Leave out person=.")
    if suffix not in (".snirf", ".nirs") or path.is_dir():
        return None
    stored = read_snirf(path, person) if suffix == ".snirf" else read_homer(path)
    table = path.with_name(path.stem.removesuffix("_nirs") + "_events.tsv")
    if root := find_root(path):
        stored = with_sidecars(stored, path, root, encoding)
        try:
            stored = replace(stored, events=read_bids_events(path, root, stored.events, encoding))
        except ValueError:
            if own_events:  # otherwise the user's events are the remedy for this very table
                raise
    elif own_events and table.exists():
        warn(
            f"{table.name} was not used, since the recording is not inside a BIDS data set. To "
            "use it, name it with events_table=."
        )
    return stored


def _read_with_mne(paths: list[Path]) -> BaseRaw:
    path = paths[0]
    folder = path.parent if path.suffix in (".hdr", ".wl1", ".wl2") else path
    is_nirx = folder.is_dir() and any(folder.glob("*.wl1"))
    if path.is_dir() and not is_nirx and not path.suffix:
        what = "a whole BIDS data set" if is_bids(path) else "neither a NIRx recording nor BIDS"
        raise ValueError(
            f"This folder is {what}. Give the recordings' own files, such as "
            f"{Path(path.name, '*.snirf')}."
        )
    if path.is_file() and not is_nirx and ".fif" not in path.suffixes:
        with path.open("rb") as file:
            start = path.suffix + "\n" + file.read(4000).replace(b"\0", b"").decode("latin-1")
        for signature, advice in FOREIGN.items():
            if re.search(signature, start, re.IGNORECASE):
                raise ValueError(advice)
    if _is_hitachi(path):
        hitachi.check_hitachi(paths)
    try:
        if is_nirx:
            raw = read_nirx(folder)
        else:
            raw = mne.io.read_raw_hitachi(paths) if _is_hitachi(path) else mne.io.read_raw(path)
        raw, types = load(raw, epochs=False), raw.get_channel_types()
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # MNE's readers fail on damaged files with every kind of error
        cause = re.split(r"\.? Consider ", str(error))[0].rstrip(".") or "Its format is unknown"
        raise ValueError(
            f"{cause}. It must be a whole, continuous recording: SNIRF, Homer's .nirs, NIRx, "
            "Hitachi CSV or FIF. Have the instrument's software export it as SNIRF."
        ) from error
    _check_convertible(raw.ch_names, types)
    return raw


def _check_convertible(names: list[str], types: list[str]) -> None:
    """Refuse what MNE can read, but no conversion can turn into haemoglobin."""
    if not {INTENSITY, *CONVERTED} & set(types):
        found = listing(sorted({kind.replace("_td_", "_time_domain_") for kind in types}))
        raise ValueError(
            f"No fNIRS channels of continuous-wave intensity, optical density or haemoglobin, only "
            f"{found}. Give a recording that has one of those."
        )
    for name, kind in zip(names, types, strict=True):
        if kind in (INTENSITY, DENSITY) and not chroma_of(name, kind).replace(".", "").isdigit():
            raise ValueError(NO_WAVELENGTHS.format(f"With names such as {name!r}, it"))
