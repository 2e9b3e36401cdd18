"""Finding and correcting motion artefacts in a Raw."""

from typing import Any

import mne
import numpy as np
from mne.io import BaseRaw
from mne.utils import logger

from .._arrays import Floats, Ints
from .._recording.channels import pick_fnirs
from .._recording.checks import listing, warn
from .._recording.outputs import replace_channels
from .._recording.samples import load, read_samples
from .._recording.timeline import read_timeline
from .spline import SLOW_WINDOW, Detector, Trace, estimate_motion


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

    References
    ----------
    Scholkmann et al. (2010), How to detect and reduce movement artifacts in near-infrared imaging
    using moving standard deviation and spline interpolation, *Physiol. Meas.* 31, 649-662.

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

    References
    ----------
    Scholkmann et al. (2010), How to detect and reduce movement artifacts in near-infrared imaging
    using moving standard deviation and spline interpolation, *Physiol. Meas.* 31, 649-662.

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
    return mne.Annotations(
        first + (0.0 if date is None else raw.first_time),
        last - first,
        ["BAD_motion"] * len(channels),
        orig_time=date,
        ch_names=list(channels.values()),
    )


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
