"""What a user must be told about a fit, because its numbers alone would not show it."""

import numpy as np
from mne.utils import logger

from .._arrays import Floats, Mask
from .._recording.channels import explain_no_short
from .._recording.checks import listing, warn
from .._recording.recording import Recording
from .._recording.trials import Trials
from .._response.design.regressors import DURATION_JITTER
from .joint import JointFit

HARMLESS_HIGHPASS = 0.025  # Hz
SCALP_RESPONDS = 0.01  # the p-value below which a task-locked scalp signal is noted
EMPTY_BAND = 1e-3  # power in the top quarter of the grid's band, over that in the rest


def input_notes(recording: Recording, trials: Trials, expect_short: bool) -> list[str]:
    """Warn of what makes a recording hard to fit."""
    notes, highpass = [], recording.info["highpass"]
    if expect_short and not len(recording.short):
        notes.append(
            f"{explain_no_short(recording.inst.info, recording.roles)} Fitting without them, so "
            "scalp signals are not removed. Pass short=[] to confirm that."
        )
    if highpass > HARMLESS_HIGHPASS:
        notes.append(
            f"The high-pass filter at {highpass:g} Hz removed part of the responses, which the fit "
            "can restore only roughly. Fit the unfiltered data."
        )
    if single := listing(np.array(trials.names)[np.bincount(trials.condition) == 1]):
        notes.append(f"Only one trial, so a very uncertain response, for: {single}.")
    return list(map(warn, notes))


def fit_notes(joint: JointFit, trials: Trials, scalp_p: Floats, missed: Mask) -> list[str]:
    """Warn of what the fit found wrong, and note a scalp signal that follows the task."""
    names, notes = np.array(trials.names), []
    for k, curves in enumerate(joint.design.curves):
        durations = trials.duration[trials.condition == k]
        odd = np.sum(np.abs(durations - curves.duration) > DURATION_JITTER * curves.duration)
        if curves.cumulative and 0 < odd <= durations.size / 5:
            notes.append(
                f"{odd} of the {durations.size} markers of {names[k]} do not last "
                f"{curves.duration:g} s, so every trial is modelled with its marker's duration. "
                "If they are mistakes, make the durations equal."
            )
    if unusual := listing(names[missed]):
        notes.append(
            f"The responses to {unusual} are unlike any usual shape, so theta is not their peak. "
            "Look at the curves, check the markers' onsets and durations, and test p_any_shape."
        )
    if _has_empty_band(joint):
        notes.append(
            f"The data have next to no noise above {0.35 * joint.grid.rate:.2g} Hz, as if they had "
            "been low-passed outside MNE, and then p-values are too small. Fit the unfiltered "
            "data, or repeat that filter with raw.filter so that info records it."
        )
    notes = list(map(warn, notes))
    if following := listing(names[scalp_p < SCALP_RESPONDS]):
        notes.append(
            f"The short channels follow the task in: {following}. That scalp signal was kept out "
            "of the responses; the table's scalp_theta gives its size."
        )
        logger.info(notes[-1])
    return notes


def _has_empty_band(joint: JointFit) -> bool:
    # Tapered windows of 24 changes, from a few channels; those that touch a gap drop out as NaN.
    rows = joint.changes[:: 1 + len(joint.changes) // 16, : joint.changes.shape[1] // 24 * 24]
    power = np.abs(np.fft.rfft(rows.reshape(-1, 24) * np.hanning(24))) ** 2
    ratios = power[:, 9:].mean(axis=1) / (power[:, :9].mean(axis=1) + 1e-300)
    return bool(np.sum(ratios < EMPTY_BAND) > np.isfinite(ratios).sum() / 2)
