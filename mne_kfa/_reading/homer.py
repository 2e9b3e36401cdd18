"""Homer's ``.nirs``: a MATLAB file of light ``d``, times ``t``, probe ``SD`` and marks ``s``."""

from pathlib import Path

import mne
import numpy as np

from .._arrays import Floats
from .._recording.timeline import stretches
from .events import held_marks
from .matlab import Variables, read_matlab
from .measurement import (
    INTENSITY,
    Channel,
    Measurement,
    Probe,
    as_auxiliary,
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
REJECTED = {-1.0, -2.0}  # the marks with which Homer switches a trial off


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
    aux = as_auxiliary("aux", times, numbers["aux" if numbers["aux"].size else "aux10"], "")
    measurement = Measurement(channels, data, times, _read_probe(variables), aux, bads)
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
    return measurement, read_stimuli(stimuli, times[0], filled=True)


def _by_time(name: str, values: Floats, n_times: int) -> Floats:
    """Return (n_columns, n_times)."""
    if not values.size:
        return np.zeros((0, n_times))
    if values.ndim != 2 or n_times not in values.shape:
        raise ValueError(f"{name} has the shape {values.shape}, for {n_times} times. Correct it.")
    return values.T if len(values) == n_times else values


def _trials(marks: Floats, times: Floats) -> Floats:
    """Return `held_marks`, with amplitude 0 for negative ones that are not on a signed scale."""
    rows = held_marks(marks, times)
    above, below = (set(rows[sign * rows[:, 2] > 0, 2].tolist()) for sign in (1, -1))
    if not (len(above) > 1 and (not below <= REJECTED or {-one for one in below} <= above)):
        rows[:, 2] = rows[:, 2].clip(0)
    return rows


def _read_probe(variables: Variables) -> Probe:
    numbers, texts = variables
    for source, detector, unit in PROBES:
        sources = as_positions("source", numbers[source], (2, 3))
        detectors = as_positions("detector", numbers[detector], (2, 3))
        if sources.any() or detectors.any():
            return Probe(sources, detectors, next(iter(texts[unit]), ""))
    return Probe(sources, detectors, "")
