"""A recording as a causal filter may see it: no sample is judged by those that follow it."""

from typing import Any, NamedTuple

import numpy as np
from mne.io import BaseRaw

from .._arrays import Floats, Ints
from .._recording.checks import check_memory
from .._recording.recording import read_recording
from .._recording.samples import read_samples
from .._recording.timeline import Timeline
from .._recording.trials import RESPONSE_SECONDS, EventId, Trials, check_duration, read_trials

WORKING_COPIES = 8  # arrays of the recording's size that filtering holds at once


class Run(NamedTuple):
    """The samples between two joins, and the markers among them in seconds from the first."""

    samples: slice
    onsets: Floats
    durations: Floats


class Replay(NamedTuple):
    """The fNIRS channels ``picks`` of loaded data, NaN where missing, bad or dead."""

    raw: BaseRaw
    picks: Ints
    data: Floats
    timeline: Timeline
    trials: Trials

    def runs(self, duration: float | None) -> list[Run]:
        """Split at the joins. A ``duration`` replaces the markers' own."""
        durations = self.trials.duration
        if duration is not None:
            durations = np.full_like(durations, check_duration(duration))
        run_of = self.timeline.run_of(self.trials.sample)
        runs = []
        for k, samples in enumerate(self.timeline.runs()):
            onsets = self.trials.onset[run_of == k] - samples.start / self.timeline.sfreq
            # Of markers that coincide the longest comes first, whatever their labels.
            order = np.lexsort((-durations[run_of == k], onsets))
            runs.append(Run(samples, onsets[order], durations[run_of == k][order]))
        return runs


def read_replay(raw: BaseRaw, events: Any, event_id: EventId, *, need_events: bool) -> Replay:
    """Check a recording, and read its samples and markers."""
    recording = read_recording(raw, short=[], epochs=False)
    raw = recording.inst
    picks = recording.roles.long
    timeline = recording.timeline
    check_memory("Filtering", WORKING_COPIES * recording.long.size, "Pick fewer channels.")
    data = read_samples(raw, picks, dropouts=False)
    data[~recording.alive] = np.nan
    # A live filter cannot know that the data are about to end, nor mend a cropped marker from later
    # ones. So the markers are read on a timeline that reaches past both ends, and stay as they are.
    end = timeline.n_times + round(RESPONSE_SECONDS * timeline.sfreq)
    unbroken = Timeline(timeline.sfreq, np.array([-1, end]), np.array([-1 / timeline.sfreq]))
    trials = read_trials(raw, unbroken, events, event_id, required=need_events)
    return Replay(raw, picks, data, timeline, trials)
