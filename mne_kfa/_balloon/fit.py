"""Fitting the Balloon model to a recording."""

import logging
from collections.abc import Mapping
from typing import Any

import mne
import numpy as np
from joblib import Parallel, delayed
from mne.io import BaseRaw
from mne.utils import logger
from tqdm.auto import tqdm

from .._arrays import one_blas_thread
from .._kalman.filter import kalman_filter
from .._kalman.unscented import unscented_filter
from .._recording.channels import Names
from .._recording.checks import MAX_CHANNELS, check_choice, check_count, check_memory, listing, warn
from .._recording.samples import load
from .._recording.timeline import read_timeline
from .._recording.trials import EventId, Trials, read_trials
from . import signals
from .estimate import ChannelFit, Problem, fit_channel
from .parameters import build_prior, model_keys, read_choices
from .results import BalloonResults
from .stimulus import StimDur, build_stimulus, set_durations

FILTERS = {"ekf": kalman_filter, "ukf": unscented_filter}
LEAST_SAMPLES = 20  # at the working rate: about two for each unknown


@mne.verbose
def fit_balloon(
    raw: BaseRaw,
    *,
    method: str = "ekf",
    signal: str | None = None,
    events: Any = None,
    event_id: EventId = None,
    stim_dur: StimDur = None,
    picks: Any = None,
    short: Names = None,
    units: str = "auto",
    fixed: Mapping[str, Any] | None = None,
    priors: Mapping[str, Any] | None = None,
    max_iter: int = 100,
    n_jobs: int | None = None,
    verbose: bool | str | int | None = None,
) -> BalloonResults:
    """Estimate blood flow, volume and the Balloon model's parameters from BOLD or fNIRS.

    Each BOLD channel, or each long fNIRS pair, is fitted on its own, together with its baseline,
    drift and noise levels. See :doc:`/methods/balloon` for the model.

    Parameters
    ----------
    raw : mne.io.Raw
        BOLD as ``misc`` channels, or HbO and HbR, best after `regress_physiology`. Its annotations
        are the stimulus. Do not filter it first.
    method : "ekf" or "ukf"
        The extended or the unscented filter.
    signal : "bold", "haemo" or None
        By default ``"haemo"`` if there are fNIRS channels, and otherwise ``"bold"``.
    events : array of int, shape (n_events, 3), or None
        MNE events, to use instead of the annotations.
    event_id : dict, str, list of str or None
        The conditions to model. By default, all.
    stim_dur : float, dict or None
        Seconds that the stimulus lasts, or a dict of them by condition. By default each event has
        its annotation's duration. Zero is an impulse with the area of a 1 s stimulus. A wrong
        duration biases the time constants.
    picks : str, list, slice or None
        Channels or pairs to fit. By default, all ``misc`` channels or all long pairs.
    short : str, list of str or None
        The short fNIRS channels, which are left out. By default, those under 15 mm.
    units : "auto", "fraction", "percent" or "scanner"
        What BOLD is measured in. ``"auto"`` judges by its mean and SD.
    fixed : dict or None
        Values to hold, by name: ``epsilon`` (a number, or a dict by condition), ``tau_s``,
        ``tau_f``, ``tau_0`` (seconds), ``E0``, and for fNIRS ``scale_hbt`` and ``scale_hbr``
        (molar). With ``neural_noise`` at 0, the states follow the stimulus alone.
    priors : dict or None
        ``(centre, sd)`` by the same names and in the same units, to replace the default priors.
    max_iter : int
        The most updates of the parameters, at each stage of the fit.
    n_jobs : int or None
        Channels to fit at once; -1 for one on each core.
    verbose : bool, str, int or None
        The level of MNE's logging.

    Returns
    -------
    results : BalloonResults

    See Also
    --------
    simulate_balloon
    """
    check_choice("method", method, FILTERS)
    check_count("max_iter", max_iter, 1)
    if n_jobs is not None and check_count("n_jobs", n_jobs, -MAX_CHANNELS) == 0:
        raise ValueError("n_jobs cannot be 0. Give 1 or more, or -1 for every core.")
    raw = load(raw, epochs=False)
    channels = signals.find_channels(raw.info, signal, picks, short)
    timeline = read_timeline(raw)
    trials = set_durations(read_trials(raw, timeline, events, event_id), stim_dur)
    choices = read_choices(fixed, priors, model_keys(channels.signal, trials.names))
    step, notes = signals.working_step(raw.info), list(trials.notes)
    _check_size(raw, channels, len(trials.names), step)
    _note_impulses(trials, notes, doubtful=channels.signal == "haemo" and stim_dur is None)
    signals.check_band(raw.info, notes)
    series = signals.read_series(raw, channels, timeline, units, notes)

    working, full = build_stimulus(trials, timeline, step), build_stimulus(trials, timeline)
    durations = dict(zip(trials.names, trials.median_durations(), strict=True))
    problems = {}
    for name, change in zip(channels.names, series.change, strict=True):
        data = signals.thin(change, timeline, step)
        if np.sum(~np.isnan(data), axis=1).min() >= LEAST_SAMPLES:
            spreads = np.nanstd(data, axis=1)
            prior = build_prior(channels.signal, durations, spreads, choices)
            problems[name] = Problem(data.T.copy(), working, spreads, prior, FILTERS[method])
    if not problems:
        raise ValueError(
            f"No channel has {LEAST_SAMPLES * working.interval:g} s of usable data: they are too "
            "short, flat, NaN or under a bad annotation. Check the data and the annotations."
        )
    fits = _fit_all(problems, n_jobs, full, max_iter, ("neural_noise", "") not in choices)
    _note_failures(channels.names, list(problems), fits, notes)
    times = raw.times[working.samples]
    return BalloonResults(raw, channels, series, trials, stim_dur, fits, times, notes)


def _fit_all(problems: dict[str, Problem], n_jobs: int | None, *how: Any) -> dict[str, ChannelFit]:
    """Run `fit_channel` in processes, since building each pass's model holds Python's lock."""
    quiet = len(problems) < 2 or not logger.isEnabledFor(logging.INFO)
    with one_blas_thread():
        jobs = (delayed(fit_channel)(problem, *how) for problem in problems.values())
        running = Parallel(n_jobs, return_as="generator")(jobs)
        fits = tqdm(running, "Balloon model", len(problems), disable=quiet)
        return {name: fit for name, fit in zip(problems, fits, strict=True) if fit}


def _check_size(raw: BaseRaw, channels: signals.Channels, n_conditions: int, step: int) -> None:
    n_states = 4 + 3 * channels.picks.shape[1]
    n_joint = n_states + len(model_keys(channels.signal, [])) + n_conditions
    per_sample = len(channels.names) * (30 + 2 * n_joint / step)
    per_sample += 5 * max(n_states**2, n_joint**2 / step)
    remedy = "Choose fewer channels with picks= or conditions with event_id=, or resample."
    check_memory("The Balloon model", per_sample * raw.n_times, remedy)


def _note_impulses(trials: Trials, notes: list[str], *, doubtful: bool) -> None:
    """Note the impulses, and warn if ``doubtful``: fNIRS markers often merely lack a duration."""
    if brief := listing(trials.names[k] for k in np.unique(trials.condition[trials.duration == 0])):
        notes.append(
            f"Events of no duration are taken as impulses: {brief}. If the stimulus lasted longer, "
            "the parameters will be wrong, even in sign. Give its duration as stim_dur=."
        )
        (warn if doubtful else logger.info)(notes[-1])


def _note_failures(
    names: list[str], tried: list[str], fits: dict[str, ChannelFit], notes: list[str]
) -> None:
    if dead := listing(name for name in names if name not in tried):
        notes.append(warn(f"These channels are flat or NaN and have no result: {dead}."))
    if broken := listing(name for name in tried if name not in fits):
        notes.append(
            warn(
                f"The filter broke down, so there is no result, in {broken}. Check the units, and "
                "the values in fixed= and priors=."
            )
        )
    if moving := listing(name for name, fit in fits.items() if not fit.posterior.converged):
        notes.append(
            warn(
                f"The parameters did not settle in {moving}, so do not rely on them. Raise "
                "max_iter, or hold some with fixed= or priors=."
            )
        )
