"""The stimulus as pieces of constant height, so that onsets need not fall on samples."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Ints
from .._recording.checks import check_memory, listing
from .._recording.timeline import Timeline
from .._recording.trials import Trials, check_duration

IMPULSE = 1e-3  # s; an event of no duration packs the area of a 1 s stimulus into this time

Durations = float | Mapping[str, float] | None


class Stimulus(NamedTuple):
    """The input between the samples of a grid.

    Attributes
    ----------
    pieces : array, shape (n_pieces, 1 + n_conditions)
        Seconds, and each condition's height.
    spans : array, shape (n_samples, 2)
        The range of pieces from each sample to the next; empty at the end of a run.
    samples : array, shape (n_samples,)
        Where the grid's samples are in the recording.
    interval : float
        Seconds between them.
    """

    pieces: Floats
    spans: Floats
    samples: Ints
    interval: float


def build_stimulus(trials: Trials, timeline: Timeline, step: int = 1) -> Stimulus:
    """Cut the trials up along every ``step``-th sample of each run. Overlapping trials add."""
    samples = np.concatenate([np.arange(run.start, run.stop, step) for run in timeline.runs()])
    clock = timeline.clock()[samples]
    brief = trials.duration == 0
    ends = trials.onset + np.where(brief, IMPULSE, trials.duration)
    edges = np.unique(np.r_[clock, trials.onset, ends])
    remedy = "Pool conditions, or choose some with event_id=."
    check_memory("The stimulus", 4.0 * edges.size * len(trials.names), remedy)
    changes = np.zeros((edges.size, len(trials.names)))
    height = np.where(brief, 1 / IMPULSE, 1.0)
    np.add.at(changes, (np.searchsorted(edges, trials.onset), trials.condition), height)
    np.add.at(changes, (np.searchsorted(edges, ends), trials.condition), -height)
    pieces = np.column_stack([np.diff(edges), changes.cumsum(axis=0)[:-1]])
    first = np.searchsorted(edges, clock)
    run_goes_on = np.diff(timeline.run_of(samples), append=-1) == 0
    stop = np.where(run_goes_on, np.roll(first, -1), first)
    spans = np.column_stack([first, stop]).astype(float)
    return Stimulus(pieces, spans, samples, step / timeline.sfreq)


def set_durations(trials: Trials, duration: Durations) -> Trials:
    """Replace the markers' durations, of all conditions or of those named."""
    if duration is None:
        return trials
    given = duration if isinstance(duration, Mapping) else dict.fromkeys(trials.names, duration)
    durations = trials.duration.copy()
    for name, seconds in given.items():
        if name not in trials.names:
            raise ValueError(
                f"duration names {name!r}, but the conditions are {listing(trials.names)}."
            )
        chosen = trials.condition == trials.names.index(name)
        durations[chosen] = check_duration(seconds)
    return replace(trials, duration=durations)


def with_conditions(trials: Trials, names: list[str]) -> Trials:
    """Number the conditions as in ``names``, some of which may then have no trial."""
    if unknown := [name for name in trials.names if name not in names]:
        raise ValueError(
            f"The model was fitted to {listing(names)}, and not to {listing(unknown)}. Choose "
            "among the fitted conditions with event_id=."
        )
    index = np.array([names.index(name) for name in trials.names])
    return replace(trials, condition=index[trials.condition], names=names)
