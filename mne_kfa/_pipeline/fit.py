"""Estimate haemodynamic responses: their means with statistics, or trial by trial."""

from typing import Any

import mne
import numpy as np
import pandas as pd

from .._arrays import Floats, Ints, one_blas_thread
from .._published.methods import METHODS, estimate_trials
from .._published.settings import KFASettings
from .._recording.channels import COMMON, Names
from .._recording.checks import check_choice, check_flag
from .._recording.outputs import build_epochs, describe_trials
from .._recording.recording import Recording, read_recording
from .._recording.timeline import Instance
from .._recording.trials import (
    EventId,
    Trials,
    coverage,
    drop_unseen_conditions,
    read_trials,
    read_window,
)
from .._results.results import HRResults
from .._results.state import FitState
from .._results.waveforms import single_responses
from .._version import __version__
from .joint import fit_jointly
from .notes import fit_notes, input_notes
from .options import check_method_options
from .summary import scalp_p_values, summarise_channels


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
        The conditions to fit: annotation names, or with ``events`` a dict from names to codes.
    short : list of str | "common" | None
        The short channels or pairs; ``[]`` for none. By default those under 15 mm. ``"common"``
        lets the long channels' mean stand in, which also removes a response that they share.
    aux : list of str | None
        Other channels to regress out, such as an accelerometer, pulse or respiration.
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    fit : HRResults
        Mean responses, single trials and the table of statistics, for the long channels.

    See Also
    --------
    estimate_hr, regress_physiology, fit_group
    """
    recording = read_recording(inst, short=short, aux=aux)
    trials = _read_trials(recording, events, event_id)
    times = read_window(recording.inst, trials, tmin, tmax)
    return HRResults(_fit(recording, trials, times, expect_short=short is None))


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
    blind: bool = False,
    settings: KFASettings | None = None,
    verbose: Any = None,
) -> mne.BaseEpochs:
    """Estimate the haemodynamic response of every single trial.

    Parameters
    ----------
    inst : mne.io.Raw | mne.Epochs
        Haemoglobin or optical density. It is not changed.
    tmin, tmax : float
        The window in seconds from the onset, as in :func:`fit_hr`.
    method : "joint" | "kfa" | "ca" | "rca" | "remcoba"
        The model of :func:`fit_hr`, or one of the methods in Ambrosin (2013). ``"kfa"`` takes only
        Raw, and its trials all start from their mean, so they cannot be tested against each other.
    events : array, shape (n_events, 3) | None
        As in :func:`fit_hr`.
    event_id : dict | list of str | None
        As in :func:`fit_hr`.
    short : list of str | "common" | None
        As in :func:`fit_hr`.
    aux : list of str | None
        As in :func:`fit_hr`; only for ``method="joint"``.
    blind : bool
        Estimate as if all trials had one condition and one duration, and label them afterwards.
        Use it for decoding and for tests between conditions: otherwise each trial leans toward its
        own condition's mean, and a classifier reads the labels back even from pure noise. Blind
        trials still lean toward their common mean, so test against zero only with :func:`fit_hr`.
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
    """
    check_choice("method", method, ("joint", *METHODS))
    check_flag("blind", blind)
    check_method_options(method, short, aux, settings)
    recording = read_recording(inst, short=short, aux=aux)
    trials = _read_trials(recording, events, event_id)
    seen = trials.pooled() if blind else trials
    times = read_window(recording.inst, trials, tmin, tmax)
    if method == "joint":
        responses = single_responses(_fit(recording, seen, times, expect_short=short is None))
    else:
        responses = estimate_trials(recording, seen, times, method, settings)
    marks, metadata = _describe_trials(recording, trials)
    return build_epochs(responses, recording.info, times[0], marks, trials.event_id, metadata)


def _fit(recording: Recording, trials: Trials, times: Floats, *, expect_short: bool) -> FitState:
    notes = [*recording.notes, *trials.notes, *input_notes(recording, trials, expect_short)]
    with one_blas_thread():
        joint = fit_jointly(recording, trials, times[-1])
        joint.design.require_distinct(trials.names)
        channels, single_trials, missed = summarise_channels(joint, len(recording.long))
        scalp_p = scalp_p_values(joint)
    notes += joint.notes + fit_notes(joint, trials, scalp_p, missed)
    marks, metadata = _describe_trials(recording, trials)
    names, roles = np.array(recording.inst.ch_names), recording.roles
    options = {
        "tmin": float(times[0]),
        "tmax": float(times[-1]),
        "short": COMMON if roles.common else names[recording.short_picks].tolist(),
        "aux": names[roles.aux].tolist(),
    }
    return FitState(
        info=recording.info,
        times=times,
        event_id=trials.event_id,
        curves=joint.design.curves,
        channels=channels,
        single_trials=single_trials,
        scalp_p=scalp_p,
        events=marks,
        condition=trials.condition,
        duration=trials.duration,
        metadata=metadata,
        notes=notes,
        options=options,
        version=__version__,
    )


def _read_trials(recording: Recording, events: Any, event_id: EventId) -> Trials:
    trials = read_trials(recording.inst, recording.timeline, events, event_id)
    return drop_unseen_conditions(trials, recording.timeline, recording.present)


def _describe_trials(recording: Recording, trials: Trials) -> tuple[Ints, pd.DataFrame]:
    seen = coverage(trials, recording.timeline, recording.present)
    return describe_trials(recording.inst, recording.timeline, trials, coverage=seen)
