"""Known responses: their shapes, and their sum over the trials of a recording."""

from collections.abc import Callable
from dataclasses import dataclass

import mne
import numpy as np
from mne.io import BaseRaw
from scipy.integrate import cumulative_trapezoid

from .._arrays import Floats, Ints
from .._recording.channels import pick_fnirs
from .._recording.checks import Seed, check_memory, check_number, check_seed
from .._recording.outputs import build_epochs, describe_trials, keep_channels
from .._recording.timeline import read_timeline
from .._recording.trials import RESPONSE_SECONDS, Trials
from .._settings import BRIEF
from .truth import GroundTruth

Function = Callable[[Floats], Floats]  # of seconds from the onset

GRID = np.linspace(0, 40, 4001)  # s at which a shape is tabulated
TAPER = 3.0  # s over which the canonical response is brought to zero
SHAPE_END = 1e-3  # of the peak; a shape ends where it stays below this
UNDERSHOOT = 0.097  # of the peak: that of SPM's gamma densities, of shapes 6 and 16, at 6 to 1
SLOWING_RANGE = (0.5, 2.0)  # the least and most by which jitter may multiply a trial's latency


def random_generator(seed: Seed, rng: Seed) -> np.random.Generator:
    """Return the generator for a user's ``seed`` or ``rng``."""
    given = [one for one in (seed, rng) if one is not None]
    if len(given) == 1 and isinstance(given[0], np.random.Generator):
        return given[0]
    return np.random.default_rng(check_seed(seed, rng))


def canonical(times: Floats, latency: float = 5.0, length: float = RESPONSE_SECONDS) -> Floats:
    """Return SPM's difference of two gammas, peaking at ``latency``, over by ``length``."""
    scaled = times / latency
    peak = (scaled * np.exp(1 - scaled)) ** 5
    undershoot = UNDERSHOOT * (scaled / 3 * np.exp(1 - scaled / 3)) ** 15
    return (peak - undershoot) * np.sin(np.pi / 2 * np.clip((length - times) / TAPER, 0, 1)) ** 2


class Shape:
    """The response to a brief stimulus: a function of time, tabulated on ``GRID``."""

    def __init__(self, function: Function) -> None:
        if not callable(function):
            raise TypeError(f"shape must be a function of time, not {type(function).__name__}.")
        self.values = values = np.asarray(function(GRID.copy()), float)
        if values.shape != GRID.shape or not np.isfinite(values).all() or not values.any():
            raise ValueError(
                "shape must return one finite value for each time that it is given, from 0 to "
                f"{GRID[-1]:g} s, and not only zeros."
            )
        size = np.abs(values)
        self.latency = GRID[max(size.argmax(), 1)]  # s until the peak
        self.length = GRID[size > SHAPE_END * size.max()][-1]  # s until the response is over
        self._area = cumulative_trapezoid(values, GRID, initial=0)

    def respond(self, times: Floats, duration: float, stretch: Floats | float = 1.0) -> Floats:
        """Return the response to a stimulus of ``duration``, the shape slowed by ``stretch``."""
        if duration < GRID[1]:
            return np.interp(times / stretch, GRID, self.values, left=0, right=0)
        start, end = (np.interp((times - lag) / stretch, GRID, self._area) for lag in (0, duration))
        return (start - end) * stretch * max(duration, BRIEF) / duration

    def peak(self, duration: float) -> float:
        """Return the size of the response to a stimulus of ``duration``."""
        return float(np.abs(self.respond(np.r_[GRID, GRID + duration], duration)).max())


@dataclass(frozen=True)
class Responses:
    """What to plant."""

    shapes: list[Shape]  # one for each condition
    peaks: Floats  # (n_conditions, n_long): signed amplitudes, in the recording's units
    stretch: Floats  # how much slower than its shape each channel responds
    gain: Floats  # each trial's relative amplitude
    delay: Floats  # and the seconds by which it peaks late


def draw_jitter(
    rng: np.random.Generator, n_trials: int, amplitude_jitter: float, latency_jitter: float
) -> tuple[Floats, Floats]:
    """Return each trial's gain and delay."""
    gain = rng.normal(1, check_number("amplitude_jitter", amplitude_jitter, 0, 10), n_trials)
    return gain, rng.normal(0, check_number("latency_jitter", latency_jitter, 0, 2), n_trials)


def lay_out(raw: BaseRaw, long: Ints, trials: Trials, responses: Responses) -> GroundTruth:
    """Return the responses to the trials of ``raw``, which is left as it is."""
    timeline = read_timeline(raw)
    sfreq = timeline.sfreq
    shapes = responses.shapes
    latencies = np.array([shape.latency for shape in shapes])[trials.condition]
    slowing = np.clip(1 + responses.delay / latencies, *SLOWING_RANGE)
    longest = max(shape.length for shape in shapes) * slowing.max() * responses.stretch.max()
    seconds = max(longest, RESPONSE_SECONDS) + trials.duration.max()
    times = np.arange(int(np.ceil(seconds * sfreq)) + 1) / sfreq
    n_floats = len(long) * (2.0 * len(trials) * times.size + 3 * raw.n_times)
    check_memory("The ground truth", n_floats, "Use fewer trials or channels.")

    typical = trials.median_durations()
    heights = [shape.peak(duration) for shape, duration in zip(shapes, typical, strict=True)]
    scales = responses.peaks / np.array(heights)[:, None]
    stretches, which = np.unique(responses.stretch, return_inverse=True)

    def response(i: int, at: Floats, duration: float) -> Floats:
        k = trials.condition[i]
        curves = shapes[k].respond(at, duration, slowing[i] * stretches[:, None])
        return responses.gain[i] * scales[k][:, None] * curves[which]

    clock = timeline.clock()
    fnirs = pick_fnirs(raw.info)
    rows = np.searchsorted(fnirs, long)
    total = np.zeros((len(fnirs), raw.n_times))
    single = np.empty((len(trials), len(long), times.size))
    sums = np.zeros((len(shapes), len(long), times.size))
    for i, k in enumerate(trials.condition):
        span = slice(*np.searchsorted(clock, trials.onset[i] + np.array([-1e-9, seconds])))
        total[rows, span] += response(i, clock[span] - trials.onset[i], trials.duration[i])
        single[i] = response(i, times, trials.duration[i])
        sums[k] += response(i, times, typical[k])

    info = mne.pick_info(raw.info, long)
    counts = np.bincount(trials.condition)
    events, table = describe_trials(
        raw, timeline, trials, gain=responses.gain, delay=(slowing - 1) * latencies
    )
    return GroundTruth(
        evokeds={
            name: mne.EvokedArray(sums[k] / counts[k], info, comment=name, nave=int(counts[k]))
            for k, name in enumerate(trials.names)
        },
        epochs=build_epochs(single, info, 0.0, events, trials.event_id, table),
        responding={
            name: [info.ch_names[i] for i in np.flatnonzero(peaks)]
            for name, peaks in zip(trials.names, responses.peaks, strict=True)
        },
        signal=keep_channels(raw, fnirs, total),
    )
