"""What a user must be told about a fit, because its numbers alone would not show it."""

import re

import numpy as np
from mne.utils import logger

from .._arrays import Floats, diagonal
from .._recording.channels import explain_no_short, marked_bad, pair_of
from .._recording.checks import listing, warn
from .._recording.modulators import duration_correlation
from .._recording.others import REST, fills_the_time
from .._recording.recording import Recording
from .._recording.trials import RESPONSE_SECONDS, Trials
from .._results.state import FitState
from .._results.unshrunk import unshrunk
from .._results.waveforms import CLEAR, mismatched_shapes
from .._settings import BRIEF, DURATION_JITTER
from . import diagnostics
from .joint import JointFit
from .model import Model
from .summary import Summary

RESPONSE_WIDTH = 5.0  # s, at half the peak, for an instant's stimulus
UNLIKE_WIDTH = 1.4  # the ratio of two responses' widths from which one shape cannot hold both
SCALP_RESPONDS = 0.01  # the p-value below which a task-locked scalp signal is noted
WHOLE_MONTAGE = 16  # pairs; fewer may all lie over one active area
RELATED = 0.4  # the correlation from which durations take a notable part of a modulator's effect
ENTANGLED = 0.03  # the share of a regressor that is its own, below which only its shape is
CROSS_TALK = 2.0  # standard errors that other responses may add to a theta without a note
# MNE's own marks are BAD_something, "BAD boundary" and "EDGE boundary". These look like conditions.
LIKE_A_CONDITION = re.compile(r"(bad|edge)[a-z0-9/]", re.IGNORECASE)


def input_notes(recording: Recording, trials: Trials, expect_short: bool) -> list[str]:
    """Warn of what makes a recording hard to fit."""
    notes, durations = [], np.r_[trials.median_durations(), [BRIEF] * len(trials.signals)]
    highpass, lowpass = recording.info["highpass"], recording.info["lowpass"]
    if expect_short and not len(recording.short):
        notes.append(
            f"{explain_no_short(recording.inst.info, recording.roles)} Fitting without them, so "
            "much of the scalp's signal stays. Pass short=[] to confirm that."
        )
    if 2 * highpass * (durations.max() + RESPONSE_SECONDS) > 1:  # half a period fits in a response
        notes.append(
            f"The high-pass filter at {highpass:g} Hz removed part of the responses, which the fit "
            "can restore only roughly. Fit the unfiltered data."
        )
    if lowpass * (durations.min() + RESPONSE_WIDTH) < 1:  # a period is wider than a response
        notes.append(
            f"The low-pass filter at {lowpass:g} Hz can flatten responses to such brief stimuli, "
            "so the amplitudes may be too small. Fit the unfiltered data."
        )
    if getattr(recording.inst, "detrend", None) == 1:
        notes.append(
            "The epochs were detrended, which removed part of the responses, so the amplitudes are "
            "too small. Cut them with detrend=None: the fit allows for drift."
        )
    if single := listing(np.array(trials.names)[np.bincount(trials.condition) == 1]):
        notes.append(f"Only one trial, so a very uncertain response, for: {single}.")
    annotations = recording.inst.annotations
    names = sorted(set([] if annotations is None else annotations.description.tolist()))
    opposites = {
        re.sub("^good", "bad", name.lower()) for name in names if name.lower().startswith("good")
    }
    if lost := listing(n for n in names if LIKE_A_CONDITION.match(n) or n.lower() in opposites):
        notes.append(
            f'As in MNE, names that start with "bad" or "edge" mark unusable data, so {lost} has '
            "no result. If it is a condition, rename it."
        )
    return list(map(warn, notes))


def unlike_durations(trials: Trials) -> str:
    """Name the shortest and longest conditions if no one response can stand for both; else ""."""
    medians = trials.median_durations()
    widths = medians + RESPONSE_WIDTH
    if widths.max() < UNLIKE_WIDTH * widths.min():
        return ""
    ends = medians.argmin(), medians.argmax()
    return " and ".join(f"{trials.names[k]} ({medians[k]:g} s)" for k in ends)


def design_notes(model: Model, joint: JointFit) -> list[str]:
    """Warn of markers that cannot give the numbers that a user would expect of them."""
    trials, notes = model.trials, list(model.notes)
    names, medians = np.array(trials.names), trials.median_durations()
    for k, curves in enumerate(joint.design.curves[: model.n_selected]):
        durations = trials.duration[trials.condition == k]
        odd = np.sum(np.abs(durations - medians[k]) > DURATION_JITTER * medians[k])
        if curves.cumulative and diagnostics.lacks_constant_part(joint, trials, k):
            notes.append(
                f"The markers of {names[k]} differ in duration, and the responses do not grow with "
                "it as the fit assumes, so theta is distorted. Correct any wrong or missing "
                "durations, or make them equal and test their effect with modulators=."
            )
        elif curves.cumulative and 0 < odd <= durations.size / 5:
            notes.append(
                f"{odd} of the {durations.size} markers of {names[k]} do not last "
                f"{medians[k]:g} s, so every trial is modelled with its marker's duration. "
                "If they are mistakes, make the durations equal."
            )
        elif curves.cumulative and (zeros := np.sum(durations == 0)):
            notes.append(
                f"{zeros} of the {durations.size} markers of {names[k]} have no duration, so they "
                "count as lasting 1 s. If their durations are missing, fill them in."
            )
    if related := listing(
        slope.name
        for slope in trials.slopes
        if model.unequal[slope.condition] and duration_correlation(trials, slope) > RELATED
    ):
        notes.append(
            f"The values of {related} go with the markers' durations, so the slope is only the "
            "change beyond what a longer stimulus brings. For the whole change, make the "
            "durations equal."
        )
    if names.size > 1 and fills_the_time(trials.onset, trials.duration):
        notes.append(
            f"The conditions {listing(names)} fill the time and leave no baseline, so only their "
            "differences are measured well. Test a contrast, or leave rest out with event_id=."
        )
    elif names.size + len(trials.signals) > 1:
        own = model.reported[joint.design.parent[model.reported] == model.reported]  # no slopes
        shares = diagnostics.own_shares(joint.design)[own]
        if entangled := listing(np.array(trials.effects)[own][shares < ENTANGLED]):
            notes.append(
                f"The stimuli of {entangled} come at a fixed time from others, or too densely, "
                "so only the assumed shapes separate their responses. Distrust their amplitudes, "
                "also in a group, and leave out any marker that is only a cue."
            )
    notes = list(map(warn, notes))
    if model.baseline is not None:
        notes.append(
            f"The markers {model.baseline} mark the pauses, so they count as the baseline, and "
            "every amplitude is a difference from them. If they are a task, select them too."
        )
        (logger.info if REST.fullmatch(model.baseline) else warn)(notes[-1])
    return notes


def data_notes(
    recording: Recording, model: Model, joint: JointFit, summary: Summary
) -> tuple[list[str], list[str]]:
    """Warn of what is wrong with the signals; also return the conditions that bring motion."""
    channels, notes, moved = np.array(recording.info.ch_names), [], []
    if scarce := listing(
        np.delete(channels, joint.rows)[np.delete(recording.alive, joint.rows)], 8
    ):
        notes.append(f"These long channels have too little usable data for a result: {scarce}.")
    if joint.band_edge is not None:
        notes.append(
            f"The data have next to no noise above {joint.band_edge:.2g} Hz, as if they had been "
            "low-passed outside MNE. The fit does not rely on that band, and its curves are as "
            "blurred as the data. Fit the unfiltered data."
        )
    weights, covariance = unshrunk(summary.channels)
    for k, name in enumerate(model.trials.names[: model.n_selected]):
        own = weights[joint.rows, k], covariance[joint.rows, k]
        curves = joint.design.curves[k]
        # Durations that are unequal by mistake distort the curve in the same way.
        flags = diagnostics.find_sudden_starts(*own, curves) & (not curves.cumulative)
        flags |= diagnostics.find_locked_motion(joint, summary.responses, k)
        flagged = channels[joint.rows[flags & joint.pairs.trusted]]
        if pairs := listing(dict.fromkeys(map(pair_of, flagged)), 8):
            moved.append(name)
            notes.append(
                f"Motion follows the task in {name}: most trials bring a sudden step in {pairs}. "
                "It can pass for a response of either sign, so distrust those pairs, and check "
                "that the markers are not late."
            )
    added = diagnostics.cross_talk(joint, summary.amplitudes.readout, summary.mean)
    se = np.sqrt(diagonal(summary.amplitudes.covariance))
    crossed = (np.abs(added) > CROSS_TALK * se)[joint.pairs.trusted][:, model.reported].any(axis=0)
    if names := listing(np.array(model.trials.effects)[model.reported][crossed], 8):
        notes.append(
            f"Other conditions' responses are not quite the shape that theta assumes, which shifts "
            f"that of {names} by over twice its error in some channels. Distrust small effects "
            'there, or pass shape="own". A group with its own shapes is not affected.'
        )
    return list(map(warn, notes)), moved


def result_notes(state: FitState, explained: list[str], heart_p: Floats) -> list[str]:
    """Warn of lost trials and odd shapes, and note a scalp signal that follows the task."""
    names, notes = np.array(state.effects), []
    counts = zip(names, state.usable_trials, np.bincount(state.condition), strict=False)
    if lost := listing(f"{n} of {kept} in {name}" for name, n, kept in counts if n < kept):
        notes.append(warn(f"Not every trial had usable data: only {lost}."))
    mismatched, clear = mismatched_shapes(state), state.channels.p_any_shape < CLEAR
    odd = (mismatched.sum(axis=0) > clear.sum(axis=0) / 2 + 1) & ~np.isin(names, explained)
    if unusual := listing(names[odd]):
        notes.append(
            warn(
                f"The responses to {unusual} are unlike the shape that theta assumes, so it is not "
                "their peak. Look at the curves, check the markers' onsets and durations, and test "
                "p_any_shape or a time window. The table's shape_mismatch gives the channels."
            )
        )
    if not state.options["short"]:
        notes += map(warn, _everywhere(state))
    if following := listing(names[heart_p < SCALP_RESPONDS]):
        notes.append(
            f"The heart rate follows the task in: {following}. The scalp signal that it predicts "
            "was kept out of the responses."
        )
        logger.info(notes[-1])
    if following := listing(names[state.scalp_p < SCALP_RESPONDS]):
        notes.append(
            f"The short channels follow the task in: {following}. That scalp signal was kept out "
            "of the responses, and se allows for what may be left; scalp_theta gives its size."
        )
        logger.info(notes[-1])
    return notes


def _everywhere(state: FitState) -> list[str]:
    """Note where nine in ten of a large montage's HbO go one way, most of them significantly."""
    fits, notes = state.channels, []
    rows = np.equal(state.info.get_channel_types(), "hbo") & ~np.isnan(fits.df)
    rows &= ~marked_bad(state.info)
    t = fits.theta[rows] / np.sqrt(diagonal(fits.theta_covariance[rows]))
    for k in np.unique(state.parents) if rows.sum() >= WHOLE_MONTAGE else ():
        name, own = state.effects[k], t[:, k]
        for side, signed in (("rises", own), ("falls", -own)):
            if np.mean(signed > 0) >= 0.9 and np.mean(signed > 2) > 0.5:
                notes.append(
                    f"In {name}, HbO {side} in {np.sum(signed > 0)} of {own.size} pairs. Without "
                    "short channels that may be the scalp or blood pressure, so distrust it unless "
                    "HbR agrees, or compare places or conditions."
                )
    return notes
