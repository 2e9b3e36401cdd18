"""Homer's ``.nirs``: a MATLAB file of light ``d``, times ``t``, probe ``SD`` and marks ``s``."""

from pathlib import Path

import mne
import numpy as np

from .._arrays import Floats
from .._recording.checks import warn
from .._recording.timeline import stretches
from .matlab import Variables, read_matlab
from .measurement import (
    INTENSITY,
    Auxiliary,
    Channel,
    Measurement,
    Probe,
    as_index,
    as_positions,
    look_up_wavelengths,
)
from .stimuli import Stimulus, read_stimuli

# Where the sources, the detectors and their unit may be: measured on the head, or else flat.
PROBES = (
    ("SD3D/SrcPos", "SD3D/DetPos", "SD3D/SpatialUnit"),
    ("SD/SrcPos3D", "SD/DetPos3D", "SD/SpatialUnit"),
    ("SD/SrcPos", "SD/DetPos", "SD/SpatialUnit"),
)
NUMBERS = (
    *("d", "t", "s", "ml", "aux", "aux10", "tIncMan", "SD/Lambda", "SD/MeasList", "SD/MeasListAct"),
    *(name for probe in PROBES for name in probe[:2]),
)
TEXTS = ("CondNames", "SD/SpatialUnit", "SD3D/SpatialUnit")
EXCLUDED = "BAD_manual"  # the spans that were excluded by hand in Homer


def read_homer(path: Path) -> tuple[Measurement, mne.Annotations]:
    """Return the recording, and its trials in seconds from the first sample."""
    numbers, texts = variables = read_matlab(path, NUMBERS, TEXTS)
    times = numbers["t"].ravel()
    listed = numbers["SD/MeasList"] if numbers["SD/MeasList"].size else numbers["ml"]
    if not (times.size and numbers["d"].size and listed.ndim == 2 and listed.shape[1] >= 4):
        raise ValueError(
            "A Homer file needs d, t and the four columns of SD.MeasList. Save it with them all."
        )
    data = _by_time("d", numbers["d"], times.size)
    if len(data) != len(listed):
        raise ValueError(f"d has {len(data)} channels, and SD.MeasList {len(listed)}. Correct one.")
    sources, detectors = as_index("source", listed[:, 0]), as_index("detector", listed[:, 1])
    wavelengths = look_up_wavelengths(listed[:, 3], numbers["SD/Lambda"])
    channels = list(map(Channel, sources, detectors, [INTENSITY] * len(data), wavelengths))
    active = numbers["SD/MeasListAct"].ravel()
    bads: frozenset[str] = frozenset()
    if active.size == len(channels):
        bads = frozenset(channels[i].pair for i in np.flatnonzero(active == 0))
    measurement = Measurement(
        channels, data, times, _read_probe(variables), _read_auxiliary(numbers, times), bads
    )
    marks = _by_time("s", numbers["s"], times.size)
    names = dict(enumerate(texts["CondNames"]))
    stimuli = [
        Stimulus(names.get(k) or str(k + 1), _trials(row, times)) for k, row in enumerate(marks)
    ]
    if numbers["tIncMan"].size == times.size:
        first, stop = stretches(numbers["tIncMan"].ravel() == 0).T
        ends = times[np.minimum(np.maximum(stop - 1, first + 1), times.size - 1)]
        spans = np.column_stack([times[first], np.abs(ends - times[first]), np.ones(first.size)])
        stimuli.append(Stimulus(EXCLUDED, spans))
    return measurement, read_stimuli(stimuli, times[0])


def _by_time(name: str, values: Floats, n_times: int) -> Floats:
    """Return (n_columns, n_times)."""
    if not values.size:
        return np.zeros((0, n_times))
    if values.ndim != 2 or n_times not in values.shape:
        raise ValueError(f"{name} has the shape {values.shape}, for {n_times} times. Correct it.")
    return values.T if len(values) == n_times else values


def _trials(marks: Floats, times: Floats) -> Floats:
    """Return rows of onset, duration and amplitude. A mark that is held is one lasting trial."""
    marks = np.nan_to_num(marks)
    changes = np.flatnonzero(np.diff(marks, prepend=0, append=0))
    first, stop = changes[:-1], changes[1:]
    first, stop = first[marks[first] != 0], stop[marks[first] != 0]
    held = np.abs(times[np.minimum(stop, times.size - 1)] - times[first])
    return np.column_stack([times[first], np.where(stop - first > 1, held, 0.0), marks[first]])


def _read_probe(variables: Variables) -> Probe:
    numbers, texts = variables
    for source, detector, unit in PROBES:
        sources = as_positions("source", numbers[source], (2, 3))
        detectors = as_positions("detector", numbers[detector], (2, 3))
        if len(sources) or len(detectors):
            return Probe(sources, detectors, next(iter(texts[unit]), ""))
    return Probe(sources, detectors, "")


def _read_auxiliary(numbers: dict[str, Floats], times: Floats) -> list[Auxiliary]:
    values = numbers["aux"] if numbers["aux"].size else numbers["aux10"]
    if values.size and (values.ndim != 2 or times.size not in values.shape):
        warn("Left out the auxiliary channels, which do not have a value for each time.")
        return []
    rows = _by_time("aux", values, times.size)
    return [Auxiliary(f"aux{k}", times, row) for k, row in enumerate(rows, 1)]
