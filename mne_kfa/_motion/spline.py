"""Motion artefacts: detection by moving standard deviation, and correction by spline.

After Scholkmann et al. (2010), as section 5.1 of Ambrosin (2013) uses it.
"""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
import pandas as pd
from mne.io import BaseRaw
from mne.utils import logger
from scipy.interpolate import splev, splrep
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d

from .._arrays import Floats, Ints, Mask
from .._recording.channels import pick_fnirs
from .._recording.checks import check_number, listing, warn
from .._recording.outputs import replace_channels
from .._recording.samples import MAD_TO_SD, load, read_samples
from .._recording.timeline import Timeline, read_timeline, stretches

SLOW_WINDOW = 10.0  # s; a Mayer wave's period, and so the span of physiology's usual swing
LEAST_WINDOW = 3  # samples
STEADY_WINDOW = 7  # samples; a standard deviation of fewer scatters widely
SUDDEN = 0.6  # of the swing over three windows, made in one; a canonical response makes 0.4 in 1 s
MOST_SUDDEN = 0.9  # the largest such share that is asked, at the lowest rates
STEP_THRESHOLD = 3.0  # standard deviations of the usual change in level, for a shift to count
MOST_COMPARED = 2000  # samples that estimate the usual change in level


@dataclass(frozen=True)
class Detector:
    """What counts as motion; see `annotate_motion`."""

    window: float = 1.0  # s; tMotion of section 5.1
    margin: float = 0.5  # s; its tMask
    std_threshold: float = 3.0  # times a channel's usual moving standard deviation
    amplitude_threshold: float = 1.0  # times its usual swing

    def __post_init__(self) -> None:
        check_number("window (seconds)", self.window, 0, SLOW_WINDOW, strict=True)
        check_number("margin (seconds)", self.margin, 0, SLOW_WINDOW)
        check_number("std_threshold", self.std_threshold, 1, strict=True)
        check_number("amplitude_threshold", self.amplitude_threshold, 0)


@mne.verbose
def correct_motion(
    raw: BaseRaw,
    *,
    window: float = Detector.window,
    margin: float = Detector.margin,
    std_threshold: float = Detector.std_threshold,
    amplitude_threshold: float = Detector.amplitude_threshold,
    verbose: Any = None,
) -> BaseRaw:
    """Remove motion spikes and baseline steps with splines (Ambrosin 2013, section 5.1).

    A smoothing spline is subtracted from each span that `annotate_motion` finds. Where the level
    has stepped, the rest of the run is shifted back. Every other sample stays as it was.
    See :doc:`/methods/motion`.

    Parameters
    ----------
    raw : mne.io.Raw
        Optical density or haemoglobin. Gaps and bad spans are not searched.
    window, margin, std_threshold, amplitude_threshold : float
        What counts as motion, as in `annotate_motion`.
    verbose : bool | str | int | None
        The logging level, as in MNE.

    Returns
    -------
    corrected : mne.io.Raw
        A copy, with the long and the short channels corrected.

    Examples
    --------
    >>> haemo, truth = simulate_recording(n_trials=18, motion_steps=2, seed=0)
    >>> corrected = correct_motion(haemo)
    """
    detector = Detector(window, margin, std_threshold, amplitude_threshold)
    raw, picks, data = _read(raw)
    motion = estimate_motion(data, read_timeline(raw), detector)
    logger.info(f"Corrected motion in {motion.any(axis=1).sum()} of {len(picks)} channels.")
    return replace_channels(raw, picks, np.subtract(raw.get_data(picks), motion, out=motion))


@mne.verbose
def annotate_motion(
    raw: BaseRaw,
    *,
    window: float = Detector.window,
    margin: float = Detector.margin,
    std_threshold: float = Detector.std_threshold,
    amplitude_threshold: float = Detector.amplitude_threshold,
    verbose: Any = None,
) -> mne.Annotations:
    """Find motion artefacts by their moving standard deviation (Ambrosin 2013, section 5.1).

    An artefact is abrupt and passes both thresholds. Each is a multiple of the channel's median, so
    units do not matter, and motion must fill less than half of the recording.
    See :doc:`/methods/motion`.

    Parameters
    ----------
    raw : mne.io.Raw
        Optical density or haemoglobin. Gaps and bad spans are not searched.
    window : float
        The seconds over which the moving standard deviation is taken; three samples at least.
    margin : float
        The seconds added before and after each artefact; one sample at least.
    std_threshold : float
        How many times its median the moving standard deviation must be. Where the window has
        under seven samples this rises, by up to half, so that noise does not pass.
    amplitude_threshold : float
        How many times the channel's median range over 10 s the range within ``window`` must be.
        This keeps physiology and responses from counting as motion.
    verbose : bool | str | int | None
        The logging level, as in MNE.

    Returns
    -------
    annotations : mne.Annotations
        ``BAD_motion`` spans, each with the channels that it affects. They are timed like those of
        MNE's own ``annotate_`` functions, ready for ``raw.set_annotations``.

    Examples
    --------
    >>> haemo, truth = simulate_recording(n_trials=18, motion_steps=2, seed=0)
    >>> haemo.set_annotations(haemo.annotations + annotate_motion(haemo))
    """
    detector = Detector(window, margin, std_threshold, amplitude_threshold)
    raw, picks, data = _read(raw)
    timeline = read_timeline(raw)
    channels: dict[tuple[int, int], list[str]] = {}
    for pick, row in zip(picks, data, strict=True):
        for start, stop in Trace(row, timeline, detector).artefacts():
            channels.setdefault((start, stop - 1), []).append(raw.ch_names[pick])
    logger.info(f"Found {len(channels)} spans of motion.")
    first, last = np.reshape(list(channels), (-1, 2)).T / timeline.sfreq
    date = raw.info["meas_date"]
    onsets, names = first + (0.0 if date is None else raw.first_time), list(channels.values())
    return mne.Annotations(onsets, last - first, ["BAD_motion"] * len(names), date, names)


def _read(raw: BaseRaw) -> tuple[BaseRaw, Ints, Floats]:
    """Return the loaded recording, its fNIRS channels and their samples."""
    raw = load(raw, epochs=False)
    picks = pick_fnirs(raw.info)
    data = read_samples(raw, picks)
    dead = np.isnan(data).all(axis=1)
    if dead.all() or raw.times[-1] < 2 * SLOW_WINDOW:
        raise ValueError(
            f"Telling motion from a channel's usual signal takes {2 * SLOW_WINDOW:g} s of usable "
            "data. The recording is shorter, or all flat, NaN or under bad annotations."
        )
    if dead.any():
        names = listing(raw.ch_names[pick] for pick in picks[dead])
        warn(f"These channels are flat or NaN, so were not searched for motion: {names}.")
    return raw, picks, data


class Trace:
    """One channel, with NaN where it is missing, searched for motion."""

    def __init__(self, values: Floats, timeline: Timeline, detector: Detector) -> None:
        self._detector = detector
        self._sfreq = timeline.sfreq
        self._width = max(round(detector.window * self._sfreq) | 1, LEAST_WINDOW)  # always odd
        self._slow_width = max(round(SLOW_WINDOW * self._sfreq), 3 * self._width)
        # Runs are laid out with missing samples between them, so that no window spans a join.
        index = np.arange(values.size)
        self._index = index + self._slow_width * timeline.run_of(index)
        self._run_ends = self._index[timeline.bounds[1:] - 1] + 1
        self._values = np.full(self._index[-1] + 1, np.nan)
        self._values[self._index] = values - _typical(values)
        series = pd.Series(self._values)
        self._windows = series.rolling(self._width, self._width // 2 + 1, center=True)
        self._moving_std = self._windows.std().to_numpy()
        self._usual_std = _typical(self._moving_std)
        self._spans = self._find_spans()

    def artefacts(self) -> Ints:
        """Return the (start, stop) samples of each artefact, shape (n_artefacts, 2)."""
        return np.searchsorted(self._index, self._spans)

    def motion(self) -> Floats:
        """Return what to subtract: each artefact's spline, and the shifts that they leave."""
        motion, shifts = np.zeros((2, self._values.size + 1))
        levels = self._windows.mean().to_numpy()
        for start, stop in self._spans:
            before, after = self._level(start - 1, -1), self._level(stop, 1)
            spline = self._spline(self._values[start:stop])
            if np.isnan(before):
                before = spline[0] if np.isnan(after) else after
            change = np.nan_to_num(after - before)
            # Levelling every artefact would turn physiology's changes into a random walk.
            if abs(change) > STEP_THRESHOLD * _usual_change(levels, stop - start + self._width):
                shifts[stop] += change
                shifts[self._run_ends[np.searchsorted(self._run_ends, stop)]] -= change
                change = 0.0
            motion[start:stop] = spline - before - change * np.linspace(0, 1, stop - start)
        return (motion + np.cumsum(shifts))[self._index]

    def _swing(self, width: int) -> Floats:
        """Return the range in each window; NaN unless over half of it is known."""
        known = ~np.isnan(self._values)
        highest = maximum_filter1d(np.where(known, self._values, -np.inf), width, mode="nearest")
        lowest = minimum_filter1d(np.where(known, self._values, np.inf), width, mode="nearest")
        count = np.round(width * uniform_filter1d(known, width, output=float, mode="constant"))
        return np.where(count > width // 2, highest - lowest, np.nan)

    def _find_spans(self) -> Ints:
        scatter = max(np.sqrt(STEADY_WINDOW / self._width), 1)
        rough = self._moving_std > self._detector.std_threshold * scatter * self._usual_std
        if not rough.any():
            return np.empty((0, 2), np.int64)
        large = self._sudden_and_large()
        flagged = np.zeros(rough.size, bool)
        for start, stop in stretches(rough):
            roughness = self._moving_std[start:stop]
            flagged[start:stop] = large[start:stop][roughness > roughness.max() / 2].any()
        margin = max(round(self._detector.margin * self._sfreq), 1)
        flagged = maximum_filter1d(flagged, 2 * margin + 1)
        # The level between two artefacts is known only if a whole window fits there.
        for start, stop in stretches(~flagged):
            if start > 0 and stop < flagged.size and stop - start < self._width:
                flagged[start:stop] = True
        spans = stretches(flagged & ~np.isnan(self._values))
        return spans[spans[:, 1] - spans[:, 0] > 1]

    def _sudden_and_large(self) -> Mask:
        """Flag the swings that neither physiology nor a response would make."""
        wanted = self._detector.window * self._sfreq
        steps = max(round(wanted), 1)
        swing = self._swing(steps + 1)
        usual = _typical(self._swing(self._slow_width))
        # Where one sample is longer than the window, responses look more sudden too.
        share = min(SUDDEN * max(steps / wanted, 1), MOST_SUDDEN)
        noise = 2 * self._usual_std  # which can add this much to the swing of a slow response
        sudden = swing - noise > share * self._swing(3 * steps + 1)
        return sudden & (swing > self._detector.amplitude_threshold * usual)

    def _level(self, edge: int, direction: int) -> float:
        """Return the mean of the window that runs from ``edge``, up to any gap; NaN if empty."""
        near = self._values[edge::direction][: self._width if edge >= 0 else 0]
        near = near[np.logical_and.accumulate(~np.isnan(near))]
        return float(near.mean()) if near.size else np.nan

    def _spline(self, segment: Floats) -> Floats:
        """Return the smoothest cubic spline that leaves no more than the channel's usual noise."""
        index = np.arange(segment.size)
        scale = self._usual_std
        if segment.size <= LEAST_WINDOW or scale == 0:
            return segment
        # With full_output, SciPy returns its closest spline without a warning if none meets s.
        knots = splrep(index, segment / scale, s=segment.size / 2, full_output=True)[0]
        return scale * splev(index, knots)


def estimate_motion(data: Floats, timeline: Timeline, detector: Detector) -> Floats:
    """Return the motion in each row of (n_channels, n_times); it is finite in gaps too."""
    return np.reshape([Trace(row, timeline, detector).motion() for row in data], data.shape)


def _usual_change(levels: Floats, lag: int) -> float:
    """Return the standard deviation of the level's change over ``lag`` samples."""
    stride = levels.size // MOST_COMPARED + 1
    return MAD_TO_SD * _typical(np.abs(levels[lag::stride] - levels[:-lag:stride]))


def _typical(values: Floats) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if known.size else np.nan
