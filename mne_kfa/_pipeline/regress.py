"""Remove scalp physiology from the long channels."""

from typing import Any

import mne
import numpy as np

from .._arrays import Floats, Mask, one_blas_thread
from .._physiology.pulse import Pulse, track_pulse
from .._physiology.scalp import Scalp
from .._published.settings import KFASettings, check_method_options
from .._recording.channels import Names
from .._recording.checks import check_choice, check_flag, warn
from .._recording.grid import Grid
from .._recording.others import affordable_conditions, other_trials
from .._recording.outputs import replace_channels
from .._recording.recording import Recording, as_haemoglobin, convert_back, read_recording
from .._recording.samples import fill_gaps, read_values
from .._recording.timeline import Instance
from .._recording.trials import RESPONSE_SECONDS, EventId, Trials, read_trials
from .._response.design import build_design
from .._settings import MOST_SIGNALS
from .joint import JointFit, fit_jointly, working_grid
from .notes import unlike_durations

N_DELAYED = 4  # leading components whose slopes let the pulse arrive earlier or later
BLOCK = 64  # channels expanded at once, which bounds the memory


@mne.verbose
def regress_physiology(
    inst: Instance,
    *,
    method: str = "joint",
    events: Any = None,
    event_id: EventId = None,
    short: Names = None,
    aux: Names = None,
    pulse: bool = True,
    settings: KFASettings | None = None,
    verbose: Any = None,
) -> Instance:
    """Remove from the long channels the physiology that the short channels and the pulse show.

    Where there are events, the couplings are estimated together with the responses, so a scalp
    signal that follows the task does not take the response with it. Only physiology is
    subtracted: responses, drift, gaps and a long channel's own artefacts stay. Without short
    channels only the pulse is left to go by, and the cleaning is partial.
    See :doc:`/methods/joint`.

    Parameters
    ----------
    inst : mne.io.Raw | mne.Epochs
        Optical density or haemoglobin. It is not changed.
    method : "joint" | "kfa"
        The model of :func:`fit_hr`, or step 1 of Ambrosin's (2013) method, which takes only Raw
        and uses no events.
    events : array, shape (n_events, 3) | None
        As in :func:`fit_hr`. A recording without events is cleaned too.
    event_id : dict | list of str | None
        By default all trials count as one condition, so that the result holds no trace of their
        labels and can be decoded. Conditions named here, as in :func:`fit_hr`, each get their own
        response, which matters if their durations differ. ``[]`` ignores all annotated events.
    short, aux, pulse
        As in :func:`fit_hr`.
    settings : KFASettings | None
        The variances of ``method="kfa"``. By default they scale with the data.
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    cleaned : mne.io.Raw | mne.Epochs
        A copy with the same channels, times and annotations. Only the long channels differ.

    See Also
    --------
    fit_hr, estimate_physiology, plot_cleaning

    Examples
    --------
    >>> import mne_kfa as kfa
    >>> haemo, truth = kfa.simulate_recording(seed=0)
    >>> clean = kfa.regress_physiology(haemo)
    """
    check_choice("method", method, ("joint", "kfa"))
    check_method_options(method, short, aux, settings)
    if method == "kfa" and not (events is None and event_id is None):
        raise ValueError('method="kfa" cleans without events. Leave out events and event_id.')
    recording = read_recording(inst, short=short, aux=aux)
    converted, conversion = as_haemoglobin(recording) if method == "joint" else (recording, [])
    heart = track_pulse(converted) if check_flag("pulse", pulse) and method == "joint" else None
    if not (recording.roles.common or len(recording.aux) or len(recording.short)):
        if heart is None:
            no_pulse = "There is no pulse to track. " * (pulse and method == "joint")
            recording.require_short(stand_in=method == "joint", also=no_pulse)
        warn(
            "Without short channels the cleaning is partial: it removes the pulse, and the slow "
            "signal that its rate and strength predict. Other scalp signals stay."
        )
    if method == "kfa":
        from .._published.methods import clean_long

        physiology = clean_long(recording, settings)
    else:
        trials = read_trials(recording.inst, recording.timeline, events, event_id, required=False)
        trials = _protected(converted, trials, events, event_id)
        physiology = _joint_physiology(converted, trials, heart)
        convert_back(physiology, conversion)
    _restore_baseline(recording.inst, physiology)
    cleaned = read_values(recording.inst, recording.roles.long)
    for row, removed, usable in zip(cleaned, physiology, recording.long, strict=True):
        held = np.r_[False, row[1:] == row[:-1]]
        # A channel that has dropped out holds no physiology, and must stay recognisably flat.
        row -= np.where(np.isnan(usable) & (held | np.roll(held, -1)), 0.0, removed)
    del physiology
    return replace_channels(recording.inst, recording.roles.long, cleaned)


def _joint_physiology(recording: Recording, trials: Trials, heart: Pulse | None) -> Floats:
    grid = working_grid(recording)
    with one_blas_thread():
        joint = fit_jointly(recording, grid, build_design(trials, grid, RESPONSE_SECONDS), heart)
        fitted = np.zeros((len(recording.long), joint.grid.fresh.size))
        jumps = np.zeros(fitted.shape, bool)
        fitted[joint.rows] = _with_shared_motion(joint)
        jumps[joint.rows] = ~joint.regression.noise.known & ~np.isnan(joint.changes)
        return expand_physiology(
            fitted, recording.long, joint.points, jumps, joint.scalp, joint.grid
        )


def _protected(recording: Recording, trials: Trials, events: Any, event_id: EventId) -> Trials:
    """Return the trials whose responses are fitted beside the couplings.

    Couplings that were fitted with labels carry those into the cleaned data, so only conditions
    that the user has named are kept apart.
    """
    if not len(trials):
        return trials
    room = affordable_conditions(recording.timeline) - len(trials.names)
    if event_id is not None and room < 0:
        warn(
            f"{len(trials.names)} conditions are too many for this much data, so they share one "
            "response while the couplings are fitted. Choose fewer with event_id=."
        )
    if event_id is None and (unlike := unlike_durations(trials)):
        warn(
            f"All trials share one response while the couplings are fitted, which cannot hold both "
            f"{unlike}, so part of a response may be removed. Unless the result is for decoding, "
            "name the conditions with event_id=."
        )
    if event_id is None or room < 0:
        return trials.pooled()
    others = other_trials(recording.inst, recording.timeline, trials, events)[0]
    return trials.joined(others.pooled()) if len(others) and room else trials


def _with_shared_motion(joint: JointFit) -> Floats:
    """Return the fitted changes plus the short channels' jumps, as far as a long one shows them."""
    physiology, motion = joint.physiology, joint.scalp.motion
    expected = joint.regression.couplings[:, : motion.shape[1]] @ motion.T
    seen = joint.grid.changes(joint.points[joint.rows]) - physiology
    return physiology + np.clip(
        np.nan_to_num(seen), np.minimum(expected, 0), np.maximum(expected, 0)
    )


def _restore_baseline(inst: Instance, physiology: Floats) -> None:
    """Give the physiology the epochs' baseline, so that theirs still holds once it is gone."""
    if isinstance(inst, mne.BaseEpochs) and inst.baseline is not None:
        by_epoch = physiology.reshape(len(physiology), len(inst), -1)
        start, stop = inst.baseline
        if start <= inst.tmax and stop >= inst.tmin:  # cropping can have removed it
            mne.baseline.rescale(by_epoch, inst.times, (start, stop), copy=False, verbose="error")


def expand_physiology(
    fitted: Floats, long: Floats, points: Floats, jumps: Mask, scalp: Scalp, grid: Grid
) -> Floats:
    """Return the physiology in the ``long`` channels, (n_channels, n_times), finite throughout.

    Up to the grid's rate, where they are ``points``, that is ``fitted``, the joint model's changes.
    Faster physiology, mostly the pulse, couples differently and holds no response, so it gets a
    plain regression.
    """
    fast, physiology = _fast_components(scalp, grid), np.empty(long.shape)
    for start in range(0, len(long), BLOCK):
        rows = slice(start, start + BLOCK)
        physiology[rows] = grid.expand(grid.accumulate(fitted[rows]))
        if len(fast):
            own = _fast_part(long[rows], points[rows], jumps[rows], grid)
            couplings = own @ fast.T
            # A coupling that chance would give is dropped, or it would only add noise.
            chance = np.mean(own**2, axis=1, keepdims=True)
            couplings *= np.maximum(1 - chance / np.maximum(couplings**2, 1e-300), 0)
            physiology[rows] += couplings @ fast
    return physiology


def _fast_part(data: Floats, points: Floats, jumps: Mask, grid: Grid) -> Floats:
    """Return what the grid does not hold, with zeros at gaps and around motion."""
    fast = data - grid.expand(fill_gaps(points))
    fast[np.isnan(fast) | grid.spread(jumps | np.roll(jumps, 1, 1) | np.roll(jumps, -1, 1))] = 0.0
    return fast


def _fast_components(scalp: Scalp, grid: Grid) -> Floats:
    """Return orthonormal rows that span the scalp signals' fast parts and the leading slopes."""
    if grid.stride == 1 or not len(scalp.signals):
        return scalp.signals[:0]
    fast = _fast_part(scalp.signals, grid.average(scalp.signals), scalp.jumps, grid)
    components = _orthonormal(fast)[:MOST_SIGNALS]
    slopes = np.gradient(components[:N_DELAYED], axis=1)
    slopes[:, np.r_[grid.timeline.bounds[:-1], grid.timeline.bounds[1:] - 1]] = 0.0
    return np.vstack([components, _orthonormal(slopes - slopes @ components.T @ components)])


def _orthonormal(rows: Floats) -> Floats:
    """Return the principal components of rows scaled to equal size, the largest first."""
    rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    variances, directions = np.linalg.eigh(rows @ rows.T)
    real = np.flatnonzero(variances > 1e-9)[::-1]
    return (directions[:, real] / np.sqrt(variances[real])).T @ rows
