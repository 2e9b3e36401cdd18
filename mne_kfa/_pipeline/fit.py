"""Estimate haemodynamic responses: their means with statistics, or trial by trial."""

from dataclasses import replace
from typing import Any, NamedTuple

import mne
import numpy as np
import pandas as pd

from .._arrays import Ints, one_blas_thread
from .._physiology.pulse import track_pulse
from .._published.settings import METHODS, KFASettings, check_method_options
from .._recording.channels import COMMON, Names
from .._recording.checks import check_choice, check_flag, check_names, warn
from .._recording.modulators import with_signals, with_slopes
from .._recording.others import other_trials
from .._recording.outputs import build_epochs, describe_trials
from .._recording.recording import Recording, read_recording
from .._recording.rejection import reject_trials
from .._recording.timeline import Instance
from .._recording.trials import (
    EventId,
    Trials,
    coverage,
    drop_unseen_conditions,
    marker_times,
    read_trials,
    read_window,
)
from .._response.design import unequal_durations
from .._response.shapes import OWN, Kernel, Shape, read_kernel
from .._results.results import HRResults
from .._results.state import FitState
from .._results.waveforms import single_responses
from .._version import __version__
from .joint import fit_jointly, working_grid
from .model import Model, settle_design
from .notes import data_notes, design_notes, input_notes, result_notes, unlike_durations
from .summary import summarise
from .timing import lengthen_blocks, timing_notes, weigh_members


class _Chosen(NamedTuple):
    """The selected markers, split into kept and rejected, and the arguments that selected them."""

    marked: Trials
    kept: Trials
    rejected: Trials
    events: Any
    named: bool


@mne.verbose
def fit_hr(
    inst: Instance,
    *,
    tmin: float = 0.0,
    tmax: float | None = None,
    events: Any = None,
    event_id: EventId = None,
    short: Names = None,
    aux: Names = None,
    pulse: bool = True,
    shape: Shape | None = None,
    modulators: Names = None,
    continuous: Names = None,
    keep: str | None = None,
    reject_by_annotation: bool = True,
    verbose: Any = None,
) -> HRResults:
    """Estimate each condition's haemodynamic response, with uncertainty and statistics.

    Scalp physiology, overlapping responses and noise are fitted together, and gaps and motion are
    skipped. Pass the data unfiltered and with their short channels.

    Parameters
    ----------
    inst : mne.io.Raw | mne.Epochs
        Haemoglobin or optical density. It is not changed.
    tmin : float
        Start of the results in seconds, at most 0. The response is zero before the onset.
    tmax : float | None
        End of the results in seconds. By default 20 s after the longest condition ends, or the end
        of the epochs. Raise it for a response that lasts longer.
    events : array, shape (n_events, 3) | None
        MNE's events, for Raw. By default every annotation is a trial, except those that start
        with "bad" or "edge". Durations come from the annotations at the same times.
    event_id : dict | list of str | None
        The conditions to report: annotation names, or with ``events`` a dict from names to codes.
        The other markers stay in the model, unless they mark the baseline or come with a trial.
    short : list of str | "common" | None
        The short channels or pairs; ``[]`` for none. By default those under 15 mm. ``"common"``
        lets the long channels' mean stand in, which also removes a response that they share.
    aux : list of str | None
        Other channels to regress out, such as an accelerometer, pulse or respiration.
    pulse : bool
        Track the heartbeat, and regress out the slow signal that its rate and strength predict.
        That needs unfiltered data at about 3 Hz or more; where there is no pulse, it does nothing.
    shape : float | "own" | "spm" | "glover" | callable | array | None
        The response to an instant's stimulus that ``theta`` is measured along. It is convolved with
        each marker's duration. By default it is a canonical one that peaks at 5.3 s and tolerates
        a delay of about 2 s, the same for every channel and person. A number moves its peak to
        those seconds. ``"own"`` lets each channel choose, which suits one recording but not a
        comparison between people. The others fix it, as in an ordinary GLM: a function takes an
        array of seconds, and an array starts at the onset and has the recording's rate. The curves
        do not depend on it.
    modulators : list of str | None
        Numbers that each trial has, by their names in the annotations' ``extras`` or the Epochs'
        metadata, or ``"time"`` for its onset in seconds. Each adds a condition such as
        ``"tap:rating"``, whose ``theta`` is the slope for one unit. Values are centred within a
        condition, and a trial that lacks any of them counts only for the mean.
    continuous : list of str | None
        Channels of a Raw that drive a response, such as a story's loudness. Each is a condition,
        whose curve and ``theta`` are the response to one unit for 1 s. No events are needed then.
    keep : str | None
        A rule for the trials to keep, such as ``"look >= 4 and side != 'left'"``. It compares the
        names that ``modulators`` takes, ``condition`` and ``duration``, and is never run as code.
        The others, and those that lack a value, are rejected: modelled, but not reported.
    reject_by_annotation : bool
        Reject a trial if a bad annotation overlaps its stimulus and names no channels. The samples
        under a bad annotation are skipped either way.
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    fit : HRResults
        Mean responses, single trials and the table of statistics, for the long channels.

    See Also
    --------
    estimate_hr, regress_physiology, fit_group

    Notes
    -----
    Each long channel is ``y = X w + Z c + v``: smooth responses, scalp regressors and
    autoregressive noise. See :doc:`/methods/joint`.

    Examples
    --------
    >>> import mne_kfa as kfa
    >>> haemo, truth = kfa.simulate_recording(seed=0)
    >>> fit = kfa.fit_hr(haemo, tmax=14)
    >>> table = fit.contrast("left - right", fdr=True)
    """
    recording = read_recording(inst, short=short, aux=aux)
    signals = [] if continuous is None else [*dict.fromkeys(check_names("continuous", continuous))]
    chosen = _choose(recording, events, event_id, keep, reject_by_annotation, required=not signals)
    trials = with_slopes(recording.inst, recording.timeline, chosen.kept, modulators)
    trials, kernel = with_signals(recording, trials, signals), read_kernel(shape, recording.sfreq)
    state = _fit(recording, chosen._replace(kept=trials), (tmin, tmax), kernel, pulse, short)
    if shape is not None:
        given = kernel.values.tolist() if kernel.fixed else kernel.latency
        state.options["shape"] = shape if isinstance(shape, str) else given
    if modulators is not None:
        state.options["modulators"] = check_names("modulators", modulators)
    state.options.update({k: v for k, v in [("continuous", signals), ("keep", keep)] if v})
    return HRResults(state)


@mne.verbose
def estimate_hr(
    inst: Instance,
    *,
    tmin: float = 0.0,
    tmax: float | None = None,
    method: str = "joint",
    events: Any = None,
    event_id: EventId = None,
    short: Names = None,
    aux: Names = None,
    pulse: bool = True,
    blind: bool = False,
    keep: str | None = None,
    reject_by_annotation: bool = True,
    settings: KFASettings | None = None,
    verbose: Any = None,
) -> mne.BaseEpochs:
    """Estimate the haemodynamic response of every single trial.

    See :doc:`/methods/joint`.

    Parameters
    ----------
    inst : mne.io.Raw | mne.Epochs
        Haemoglobin or optical density. It is not changed.
    tmin, tmax : float
        The window in seconds from the onset, as in :func:`fit_hr`.
    method : "joint" | "kfa" | "ca" | "rca" | "remcoba"
        The model of :func:`fit_hr`, or one of the methods in Ambrosin (2013). ``"kfa"`` takes only
        Raw, and its trials all start from their mean, so they cannot be tested against each other.
    events, event_id, short
        As in :func:`fit_hr`.
    aux, pulse
        As in :func:`fit_hr`; only for ``method="joint"``.
    blind : bool
        Estimate as if all trials had one condition and one duration, and label them afterwards.
        Use it to decode or compare conditions of about one duration: otherwise each trial leans
        toward its own condition's mean, and a classifier reads the labels back even from pure
        noise. Blind trials still lean toward their common mean, so take the sizes of differences,
        and tests against zero, from :func:`fit_hr`.
    keep, reject_by_annotation
        As in :func:`fit_hr`. A rejected trial has no epoch.
    settings : KFASettings | None
        The variances of ``method="kfa"``. By default they scale with the data.
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    epochs : mne.Epochs
        The long channels at the input's rate, indexable by condition. The metadata give each
        trial's ``condition``, ``onset`` (for Raw, in seconds from its first sample), ``duration``
        and ``coverage``, the share of it that had usable data. The lower that is, the more the
        trial is its condition's mean.

    See Also
    --------
    fit_hr

    Examples
    --------
    >>> import mne_kfa as kfa
    >>> haemo, truth = kfa.simulate_recording(seed=0)
    >>> left = kfa.estimate_hr(haemo, blind=True)["left"].get_data()
    """
    check_choice("method", method, ("joint", *METHODS))
    check_flag("blind", blind), check_flag("pulse", pulse)
    check_method_options(method, short, aux, settings)
    recording = read_recording(inst, short=short, aux=aux)
    chosen = _choose(recording, events, event_id, keep, reject_by_annotation)
    trials = chosen.kept
    if blind:
        chosen = chosen._replace(kept=trials.pooled(), rejected=chosen.rejected.pooled())
    if blind and method == "joint" and (unlike := unlike_durations(trials)):
        warn(
            f"Blind trials all have one shape, which cannot hold both {unlike}. Their differences "
            "may then have either sign. Compare such conditions with fit_hr."
        )
    if method == "joint":
        kernel = read_kernel(OWN, recording.sfreq)
        state = _fit(recording, chosen, (tmin, tmax), kernel, pulse, short)
        responses, times = single_responses(state), state.times
        if not blind:  # stray markers may have been left out
            trials = trials.select(np.isin(trials.names, list(state.event_id))[trials.condition])
    else:
        from .._published.methods import estimate_trials

        times = read_window(recording.inst, trials, tmin, tmax)
        responses = estimate_trials(recording, chosen.kept, times, method, settings)
    marks, metadata = _describe_trials(recording, trials)
    return build_epochs(responses, recording.info, times[0], marks, trials.event_id, metadata)


def _choose(
    recording: Recording,
    events: Any,
    event_id: EventId,
    keep: str | None,
    by_annotation: bool,
    required: bool = True,
) -> _Chosen:
    inst, timeline = recording.inst, recording.timeline
    marked = read_trials(inst, timeline, events, event_id, required=required)
    kept, rejected = reject_trials(inst, timeline, marked, keep, by_annotation)
    kept = drop_unseen_conditions(kept, timeline, recording.present)
    return _Chosen(marked, kept, rejected, events, event_id is not None)


def _fit(
    recording: Recording,
    chosen: _Chosen,
    window: tuple[float, float | None],
    kernel: Kernel,
    pulse: bool,
    short: Names,
) -> FitState:
    inst, (marked, kept, rejected, events, named) = recording.inst, chosen
    others, baseline = other_trials(inst, recording.timeline, marked, events, rejected)
    every, tmax = kept.joined(others), read_window(inst, kept, *window)[-1]
    unequal = unequal_durations(every)
    model = Model(every, len(kept.names), unequal, tmax, kernel, named, baseline, [])
    with one_blas_thread():
        grid = working_grid(recording)
        heart = track_pulse(recording) if check_flag("pulse", pulse) else None
        model, design = settle_design(model, grid)
        joint = fit_jointly(recording, grid, design, heart)
        timings = weigh_members(joint, model)
        joint = lengthen_blocks(joint, timings)
        summary = summarise(joint, model)
        trials = model.trials.select(model.trials.condition < model.n_selected)
        notes = [*recording.notes, *trials.notes, *input_notes(recording, trials, short is None)]
        notes += design_notes(model, joint)
        found, moved = data_notes(recording, model, joint, summary)
        late, explained = timing_notes(model, joint, timings, summary.amplitudes, moved)
    lasting = np.array([shapes.duration for shapes in joint.design.shapes])
    times = read_window(inst, replace(trials, duration=lasting[trials.condition]), *window)
    marks, metadata = _describe_trials(recording, trials)
    names, roles = np.array(inst.ch_names), recording.roles
    modulators = np.zeros((len(trials), len(trials.slopes + trials.signals)))
    for k, slope in enumerate(trials.slopes):
        modulators[:, k] = slope.values * slope.unit
    options: dict[str, Any] = {
        "tmin": float(times[0]),
        "tmax": float(times[-1]),
        "short": COMMON if roles.common else names[recording.short_picks].tolist(),
        "aux": names[roles.aux].tolist(),
        "pulse": heart is not None,
    }
    unreported = {"others": model.trials.names[model.n_selected :], "baseline": baseline}
    options |= {key: value for key, value in unreported.items() if value}
    state = FitState(
        info=recording.info,
        times=times,
        event_id=trials.event_id,
        slopes=dict(
            [*zip(trials.effects, trials.parents.tolist(), strict=True)][model.n_selected :]
        ),
        rejected=chosen.rejected.counts,
        curves=[joint.design.curves[k] for k in model.reported],
        lasting=lasting[model.reported],
        channels=summary.channels,
        single_trials=summary.single_trials,
        signals=summary.signals,
        scalp_p=summary.scalp_p,
        events=marks,
        condition=trials.condition,
        duration=trials.duration,
        onset=marker_times(inst, recording.timeline, trials) - getattr(inst, "first_time", 0.0),
        modulators=modulators,
        coverage=coverage(trials, recording.timeline, recording.present),
        metadata=metadata,
        notes=notes + found + late,
        options=options,
        version=__version__,
    )
    state.notes.extend(result_notes(state, explained, summary.heart_p))
    return state


def _describe_trials(recording: Recording, trials: Trials) -> tuple[Ints, pd.DataFrame]:
    seen = coverage(trials, recording.timeline, recording.present)
    return describe_trials(recording.inst, recording.timeline, trials, coverage=seen)
