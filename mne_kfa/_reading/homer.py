"""Homer's ``.nirs``: a MATLAB file of light ``d``, times ``t``, probe ``SD`` and marks ``s``."""

from pathlib import Path

import mne
import numpy as np

from .._arrays import Floats
from .._recording.channels import INTENSITY
from .._recording.checks import warn
from .._recording.timeline import stretches
from .events import Stimulus, held_marks, read_stimuli
from .matlab import Variables, open_matlab
from .measurement import Measurement, as_auxiliary, make_channels
from .probe import Probe, as_positions, find_fiducials

VARIABLES = ["d", "t", "s", "ml", "aux", "aux10", "tIncMan", "CondNames", "SD", "SD3D"]
DOT_HUB_ORDER = ["nz", "iz", "ar", "al", "cz"]  # of the rows of SD3D.Landmarks
EXCLUDED = "BAD_manual"  # the spans that were excluded by hand in Homer
REJECTED = {-1.0, -2.0}  # the marks with which Homer switches a trial off


def read_homer(path: Path) -> Measurement:
    """Return the recording."""
    with open_matlab(path, VARIABLES) as file:
        times, data = file.numbers("t").ravel(), file.numbers("d")
        listed = _either(file, "SD/MeasList", "ml")
        if not (times.size and data.size and listed.ndim == 2 and listed.shape[1] >= 4):
            raise ValueError("It lacks d, t or the four columns of SD.MeasList. Save them all.")
        data = _by_time("d", data, times.size)
        if len(data) != len(listed):
            raise ValueError(f"d has {len(data)} channels, SD.MeasList {len(listed)}. Correct one.")
        kinds, units = [INTENSITY] * len(data), [""] * len(data)
        channels = make_channels(listed.T[[0, 1, 3]], kinds, units, file.numbers("SD/Lambda"))
        active = file.numbers("SD/MeasListAct").ravel()
        bads = {channels[i].pair for i in np.flatnonzero(active == 0) if active.size == len(data)}
        aux = as_auxiliary("aux", times, _either(file, "aux", "aux10"), "")
        probe, events = _read_probe(file), _read_events(file, times)
    return Measurement(channels, data, times, probe, events, aux, bads)


def _either(file: Variables, name: str, older: str) -> Floats:
    return values if (values := file.numbers(name)).size else file.numbers(older)


def _by_time(name: str, values: Floats, n_times: int) -> Floats:
    """Return (n_columns, n_times)."""
    if values.size and (values.ndim != 2 or n_times not in values.shape):
        raise ValueError(f"{name} has the shape {values.shape}, for {n_times} times. Correct it.")
    return values.T if len(values) == n_times else values


def _read_events(file: Variables, times: Floats) -> mne.Annotations:
    names, stimuli = dict(enumerate(file.texts("CondNames"))), []
    for k, marks in enumerate(_by_time("s", file.numbers("s"), times.size)):
        rows = held_marks(marks, times)
        # A negative mark rejects its trial, unless the marks are amplitudes on a signed scale.
        above, below = (set(rows[sign * rows[:, 2] > 0, 2].tolist()) for sign in (1, -1))
        if not (len(above) > 1 and (not below <= REJECTED or {-one for one in below} <= above)):
            rows[:, 2] = rows[:, 2].clip(0)
        stimuli.append(Stimulus(names.get(k) or str(k + 1), rows))
    if (included := file.numbers("tIncMan").ravel()).size == times.size:
        first, stop = stretches(included == 0).T
        ends = times[np.minimum(np.maximum(stop - 1, first + 1), times.size - 1)]
        spans = np.column_stack([times[first], np.abs(ends - times[first]), np.ones(first.size)])
        stimuli.append(Stimulus(EXCLUDED, spans))
    return read_stimuli(stimuli, times[0], filled=True)


def _read_probe(file: Variables) -> Probe:
    """Return the positions that were measured on the head, or else the flat ones."""
    for struct, ending in (("SD3D", "Pos"), ("SD", "Pos3D"), ("SD", "Pos")):
        sources = as_positions("source", file.numbers(f"{struct}/Src{ending}"), (2, 3))
        detectors = as_positions("detector", file.numbers(f"{struct}/Det{ending}"), (2, 3))
        if sources.any() or detectors.any():
            unit = next(iter(file.texts(f"{struct}/SpatialUnit")), "")
            return Probe(sources, detectors, unit, _read_fiducials(file))
    return Probe(sources, detectors, "")


def _read_fiducials(file: Variables) -> Floats | None:
    try:
        for table, labels in (
            (file.numbers("SD3D/Landmarks"), DOT_HUB_ORDER),
            (file.numbers("SD/Landmarks3D/pos"), file.texts("SD/Landmarks3D/labels")),
        ):
            if table.ndim == 2 and len(table) == len(labels) and table.shape[1] >= 3:
                return find_fiducials(list(zip(labels, table[:, :3], strict=True)))
    except ValueError as error:
        warn(f"Left out the landmarks. {error}")
    return None
