"""Fitting the Balloon model to a recording."""

import logging
from collections.abc import Mapping
from functools import partial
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
from .._recording.checks import check_choice, check_count, check_jobs, check_memory, listing, warn
from .._recording.samples import load
from .._recording.timeline import read_timeline
from .._recording.trials import EventId, Trials, read_trials
from . import signals
from .dynamics import N_BACKGROUND, N_BALLOON
from .estimate import ChannelFit, Problem, fit_channel
from .model import Durations, build_stimulus, set_durations
from .parameters import NEURAL, build_prior, model_keys, read_choices
from .results import BalloonResults

BALLOON_FILTERS = {"ekf": kalman_filter, "ukf": unscented_filter}
LEAST_FITTED = 20  # at the working rate: about two for each unknown


@mne.verbose
def fit_balloon(
    raw: BaseRaw,
    *,
    method: str = "ekf",
    signal: str | None = None,
    units: str = "auto",
    fixed: Mapping[str, Any] | None = None,
    priors: Mapping[str, Any] | None = None,
    max_iter: int = 100,
    events: Any = None,
    event_id: EventId = None,
    duration: Durations = None,
    picks: Any = None,
    short: Names = None,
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
    method : "ekf" | "ukf"
        The extended or the unscented filter.
    signal : "bold" | "haemo" | None
        By default ``"haemo"`` if there are fNIRS channels, and otherwise ``"bold"``.
    units : "auto" | "fraction" | "percent" | "scanner"
        What BOLD is measured in. ``"auto"`` judges by its mean and SD.
    fixed : dict | None
        Values to hold, by name: ``epsilon`` (a number, or a dict by condition), ``tau_s``,
        ``tau_f``, ``tau_0`` (seconds), ``E0``, and for fNIRS ``scale_hbt`` and ``scale_hbr``
        (molar). With ``neural_noise`` at 0, the states follow the stimulus alone.
    priors : dict | None
        ``(centre, sd)`` by the same names and in the same units, to replace the default priors.
    max_iter : int
        The most updates of the parameters, at each stage of the fit.
    events : array of int, shape (n_events, 3) | None
        MNE events, to use instead of the annotations.
    event_id : dict | str | list of str | None
        The conditions to model. By default, all.
    duration : float | dict | None
        Seconds that the stimulus lasts, or a dict of them by condition. By default each event has
        its annotation's duration. Zero is an impulse with the area of a 1 s stimulus. A wrong
        duration biases the time constants.
    picks : str | list | slice | None
        Channels or pairs to fit. By default, all ``misc`` channels or all long pairs.
    short : str | list of str | None
        The short fNIRS channels, which are left out. By default, those under 15 mm.
    n_jobs : int | None
        Channels to fit at once; -1 for one on each core.
    verbose : bool | str | int | None
        The level of MNE's logging.

    Returns
    -------
    results : BalloonResults

    See Also
    --------
    simulate_balloon

    Examples
    --------
    >>> events = mne.Annotations([10, 40, 70, 100], 8, "task")
    >>> bold, truth = simulate_balloon(events, seed=0)
    >>> table = fit_balloon(bold).to_dataframe()
    """
    check_choice("method", method, BALLOON_FILTERS)
    check_count("max_iter", max_iter, 1)
    n_jobs = check_jobs(n_jobs)
    raw = load(raw, epochs=False)
    channels = signals.find_channels(raw.info, signal, picks, short)
    timeline = read_timeline(raw)
    trials = set_durations(read_trials(raw, timeline, events, event_id), duration)
    choices = read_choices(fixed, priors, model_keys(channels.signal, trials.names))
    step = signals.working_step(raw.info)
    notes = list(trials.notes)
    _check_size(raw, channels, len(trials.names), step)
    _note_impulses(trials, notes, as_warning=channels.signal == "haemo" and duration is None)
    notes += map(warn, signals.describe_filtering(raw.info))
    series = signals.read_series(raw, channels, timeline, units, notes)

    working = build_stimulus(trials, timeline, step)
    full = build_stimulus(trials, timeline)
    medians = dict(zip(trials.names, trials.median_durations(), strict=True))
    problems = {}
    for name, change in zip(channels.names, series.change, strict=True):
        data = signals.thin(change, timeline, step)
        if np.sum(~np.isnan(data), axis=1).min() >= LEAST_FITTED:
            series_sd = np.nanstd(data, axis=1)
            prior = build_prior(channels.signal, medians, series_sd, choices)
            problems[name] = Problem(
                data.T.copy(), working, series_sd, prior, BALLOON_FILTERS[method]
            )
    if not problems:
        raise ValueError(
            f"No channel has {LEAST_FITTED * working.interval:g} s of usable data: they are too "
            "short, flat, NaN or under a bad annotation. Check the data and the annotations."
        )
    fit_one = partial(fit_channel, full=full, max_iter=max_iter, learn_neural=NEURAL not in choices)
    quiet = len(problems) < 2 or not logger.isEnabledFor(logging.INFO)
    with one_blas_thread():
        # In processes, since building each pass's model holds Python's lock.
        running = Parallel(n_jobs, return_as="generator")(map(delayed(fit_one), problems.values()))
        done = tqdm(running, "Balloon model", len(problems), disable=quiet)
        fits = {name: fit for name, fit in zip(problems, done, strict=True) if fit}
    notes += _warn_of_failures(channels.names, list(problems), fits)
    times = raw.times[working.samples]
    return BalloonResults(raw, channels, series, trials, duration, fits, times, notes)


def _check_size(raw: BaseRaw, channels: signals.Channels, n_conditions: int, step: int) -> None:
    n_states = N_BALLOON + N_BACKGROUND * channels.picks.shape[1]
    n_joint = n_states + len(model_keys(channels.signal, [])) + n_conditions
    # Every channel keeps its outputs and its joint pass; one filter's history is held at a time.
    per_sample = len(channels.names) * (30 + 2 * n_joint / step)
    per_sample += 5 * max(n_states**2, n_joint**2 / step)
    remedy = "Choose fewer channels with picks= or conditions with event_id=, or resample."
    check_memory("The Balloon model", per_sample * raw.n_times, remedy)


def _note_impulses(trials: Trials, notes: list[str], *, as_warning: bool) -> None:
    """Note the impulses. fNIRS markers often merely lack a duration, so there it is a warning."""
    with_impulses = np.unique(trials.condition[trials.duration == 0])
    if brief := listing(trials.names[k] for k in with_impulses):
        notes.append(
            f"Events of no duration are taken as impulses: {brief}. If the stimulus lasted longer, "
            "the parameters will be wrong, even in sign. Give its seconds as duration=."
        )
        (warn if as_warning else logger.info)(notes[-1])


def _warn_of_failures(names: list[str], tried: list[str], fits: dict[str, ChannelFit]) -> list[str]:
    messages = []
    if dead := listing(name for name in names if name not in tried):
        messages.append(f"These channels are flat or NaN and have no result: {dead}.")
    if broken := listing(name for name in tried if name not in fits):
        messages.append(
            f"The filter broke down, so there is no result, in {broken}. Check the units, and the "
            "values in fixed= and priors=."
        )
    if moving := listing(name for name, fit in fits.items() if not fit.posterior.converged):
        messages.append(
            f"The parameters did not settle in {moving}, so do not rely on them. Raise max_iter, "
            "or hold some with fixed= or priors=."
        )
    return list(map(warn, messages))
