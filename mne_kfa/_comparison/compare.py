"""Which method suits a recording, judged on responses planted in it."""

import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import mne
import numpy as np
import pandas as pd
from mne.io import BaseRaw
from mne.utils import logger
from scipy import stats
from scipy.signal import fftconvolve
from tqdm.auto import trange

from .._arrays import Floats, Ints, one_blas_thread
from .._pipeline.fit import fit_hr
from .._published.methods import clean_long, estimate_trials
from .._published.settings import METHODS
from .._published.signals import cut
from .._recording.channels import Names, pair_of
from .._recording.checks import check_choice, check_count, check_names, check_number
from .._recording.recording import Recording, read_recording
from .._recording.samples import fill_gaps
from .._recording.timeline import is_marker
from .._recording.trials import Trials, read_trials, read_window
from .._settings import BRIEF
from .._simulation.errors import response_errors
from .._simulation.planting import add_responses
from .._simulation.responses import Function, Seed, Shape, canonical, random_generator
from .._simulation.truth import GroundTruth
from .results import MethodComparison

COMPARED = ("joint", *METHODS, "glm")
WITHOUT_SHORT = ("joint", "ca", "glm")
PLANTED = "the planted response"  # a name that no recording's own annotations will have
PLANTED_PEAKS = (4.0, 7.0)  # s, the range of the planted peaks (Ambrosin 2013, section 1.3.1)
VARIABILITY = {"amplitude_jitter": 0.2, "latency_jitter": 0.2, "spread": 0.3}
LEAST_TESTED = 3  # for a t test across them
LEAST_SEEN = 0.5  # share of its window that a trial needs in a channel, to count in that test

GAUSSIAN_SPACING = 2.0  # s between the Gaussians that draw the waveform
GAUSSIAN_SD = 1.5  # s, their standard deviation
DRIFT_BELOW = 0.01  # Hz, below which cosines take up the drift


@mne.verbose
def compare_methods(
    raw: BaseRaw,
    *,
    tmax: float | None = None,
    methods: Iterable[str] | None = None,
    amplitude: float = 0.15e-6,
    shape: Function | None = None,
    interval: tuple[float, float] = (15.0, 25.0),
    duration: float = 0.0,
    short: Names = None,
    n_draws: int = 5,
    seed: Seed = None,
    rng: Seed = None,
    verbose: Any = None,
) -> MethodComparison:
    """Plant responses in a recording, and measure how well each method recovers them.

    Each draw invents onsets and lets a random half of the long pairs respond, with amplitudes
    and latencies that differ between pairs and trials. The recording's own events are ignored,
    so their responses count as noise.

    Parameters
    ----------
    raw : mne.io.Raw
        Haemoglobin in molar. It is not changed. Bad and dead channels are not scored.
    tmax : float | None
        The seconds after the onset to estimate; by default ``duration`` + 20. Errors are taken up
        to then, or to the end of the planted response if that comes first.
    methods : list of str | None
        Any of ``"joint"`` (`fit_hr`), ``"kfa"``, ``"ca"``, ``"rca"``, ``"remcoba"`` and ``"glm"``
        (MNE-NIRS's, with autoregressive noise and every short channel; the slowest).
        :doc:`/methods/published` has the middle four. By default, all that the montage allows.
    amplitude : float
        The typical HbO peak in molar.
    shape : callable | None
        As in `add_responses`. By default each draw has a canonical one that peaks at 4 to 7 s.
    interval : tuple of float
        The least and most seconds from the end of a stimulus to the next.
    duration : float
        The stimulus's duration in seconds.
    short : list of str | None
        The short channels or pairs. By default those under 15 mm.
    n_draws : int
        How many times to plant. Rates need a few hundred channels in all to be steady.
    seed, rng : int | numpy.random.Generator | None
        Makes the draws repeatable.
    verbose : bool | str | int | None
        The logging level, as in MNE.

    Returns
    -------
    comparison : MethodComparison

    Notes
    -----
    The published methods have no test of their own. Here they get a t test across their single
    trials, of the amplitude along the canonical response. The trials of ``"kfa"`` all start from
    their average and would pass any such test, so it is tested on the data that its step 1 leaves.
    Trials that lie mostly in gaps or bad spans are left out of these tests. The GLM cannot skip
    samples, so it gets straight lines across them.

    Examples
    --------
    >>> haemo, truth = simulate_recording(n_trials=18, sfreq=4, seed=0)
    >>> compare_methods(haemo, methods=["joint", "rca"], n_draws=2, seed=0).to_dataframe()
    """
    n_draws = check_count("n_draws", n_draws, 1, 10_000)
    rng = random_generator(seed, rng)
    check_number("amplitude", amplitude, 0, strict=True)
    if short is not None and not isinstance(short, str):
        short = check_names("short", short)  # it is read many times, and may be an iterator
    paradigm = {"amplitude": {PLANTED: amplitude}, "duration": duration, "interval": interval}
    tables = []
    with _each_warning_once():
        recording = read_recording(raw, short=short, haemoglobin=True, epochs=False)
        chosen = _choose_methods(recording, methods)
        for draw in trange(n_draws, disable=not logger.isEnabledFor(logging.INFO)):
            planted, truth = _plant(recording, rng, shape, short=short, **paradigm)
            for method in chosen:
                with mne.use_log_level("warning"):
                    evoked, t, p_value = _analyse(planted, method, tmax, short)
                table = response_errors(evoked, truth).drop(columns="Condition")
                table.insert(0, "method", method)
                table.insert(1, "draw", draw)
                tables.append(table.assign(t=t, p_value=p_value)[recording.trusted])
    return MethodComparison(pd.concat(tables, ignore_index=True))


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """Hold warnings back until the end, as every draw and method would repeat them."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            warnings.filterwarnings("ignore", f"The responses to {PLANTED}")  # not the user's own
            yield
    finally:
        for one in {str(one.message): one for one in caught}.values():
            warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)


def _plant(
    recording: Recording, rng: np.random.Generator, shape: Function | None, **options: Any
) -> tuple[BaseRaw, GroundTruth]:
    """Let a random half of the good long pairs respond, and remove the recording's own events."""
    pairs = sorted(set(map(pair_of, np.array(recording.info.ch_names)[recording.trusted])))
    if len(pairs) < 2:
        raise ValueError("A comparison needs two good long pairs: one to respond, and one not to.")
    picks = rng.permutation(pairs)[: len(pairs) // 2]
    own = partial(canonical, latency=rng.uniform(*PLANTED_PEAKS)) if shape is None else shape
    planted, truth = add_responses(
        recording.inst, picks=picks, shape=own, seed=rng, **VARIABILITY, **options
    )
    if len(truth.epochs) < LEAST_TESTED:
        raise ValueError(
            f"Only {len(truth.epochs)} trial(s) fit in the recording, and a comparison needs "
            f"{LEAST_TESTED}. Use a longer one, or shorten interval or duration."
        )
    # Left in, they would be modelled by fit_hr and by no other method, which would flatter it.
    names = planted.annotations.description
    planted.annotations.delete(np.flatnonzero(is_marker(names) & (names != PLANTED)))
    return planted, truth


def _choose_methods(recording: Recording, methods: Iterable[str] | None) -> list[str]:
    if methods is None:
        if len(recording.short):
            return list(COMPARED)
        logger.info(f"No usable short channels, so only {', '.join(WITHOUT_SHORT)} are compared.")
        return list(WITHOUT_SHORT)
    chosen = [check_choice("methods", name, COMPARED) for name in check_names("methods", methods)]
    if not chosen:
        raise ValueError(f"methods is empty. Choose among {', '.join(COMPARED)}.")
    if not set(chosen) <= set(WITHOUT_SHORT):
        recording.require_short()
    return list(dict.fromkeys(chosen))


def _analyse(
    raw: BaseRaw, method: str, tmax: float | None, short: Names
) -> tuple[mne.Evoked, Floats, Floats]:
    """Return a method's mean response, and each long channel's t and p."""
    if method == "joint":
        fit = fit_hr(raw, tmax=tmax, event_id=PLANTED, short=short)
        evoked = fit.to_evokeds()[PLANTED]
        table = fit.to_dataframe().set_index("ch_name").reindex(evoked.ch_names)
        return evoked, table["t"].to_numpy(), table["p_value"].to_numpy()
    recording = read_recording(raw, short=short)
    trials = read_trials(raw, recording.timeline, event_id=PLANTED)
    times = read_window(raw, trials, 0.0, tmax)
    if method == "glm":
        curves, t, df = _fit_glm(recording, trials, times)
    else:
        single = estimate_trials(recording, trials, times, method, None)
        curves = single.mean(axis=0)
        if method == "kfa":
            cleaned = replace(recording, long=recording.long - clean_long(recording, None))
            single = estimate_trials(cleaned, trials, times, "ca", None)
        t, df = _test_trials(single, recording, trials, times)
    return mne.EvokedArray(curves, recording.info), t, 2 * stats.t.sf(np.abs(t), df)


def _test_trials(
    single: Floats, recording: Recording, trials: Trials, times: Floats
) -> tuple[Floats, Ints]:
    """Return each channel's t across trials, and its degrees of freedom."""
    sizes = pd.DataFrame(single @ Shape(canonical).respond(times, trials.duration[0]))
    # A trial in a gap is a copy of the others' mean, and would pass for agreement with them.
    missing = np.isnan(cut(recording.long, recording.timeline, trials, np.arange(times.size)))
    sizes = sizes.where(np.mean(~missing, axis=-1) >= LEAST_SEEN)
    return (sizes.mean() / sizes.sem()).to_numpy(), sizes.count().to_numpy() - 1


def _fit_glm(recording: Recording, trials: Trials, times: Floats) -> tuple[Floats, Floats, Ints]:
    """Return each long channel's waveform, t and degrees of freedom from MNE-NIRS's GLM.

    That is given autoregressive noise and every short channel. The waveform comes from a fit on
    Gaussians, and t from another on the canonical response.
    """
    from mne_nirs.experimental_design import make_first_level_design_matrix
    from mne_nirs.statistics import run_glm

    # MNE-NIRS takes neither gaps nor joins, so gaps are bridged and each run gets a constant.
    timeline = recording.timeline
    alive = recording.alive
    info = mne.pick_info(recording.info, np.flatnonzero(alive))
    info["bads"] = []
    raw = mne.io.RawArray(fill_gaps(recording.long[alive]), info, verbose="error")
    raw.set_annotations(mne.Annotations(trials.sample / timeline.sfreq, 0.0, "task"))
    duration = max(trials.duration.max(), BRIEF)  # MNE-NIRS shrinks an impulse to nothing
    design = make_first_level_design_matrix(raw, stim_dur=duration, high_pass=DRIFT_BELOW)
    short = fill_gaps(recording.short)
    short = (short - short.mean(axis=1, keepdims=True)) / short.std(axis=1, keepdims=True)
    later_runs = np.arange(1, len(timeline.starts))  # the design already has one constant
    runs = timeline.run_of(np.arange(timeline.n_times)) == later_runs[:, None]
    nuisance = np.vstack([design.drop(columns="task").to_numpy().T, short, runs])

    def fit(regressors: Floats) -> list:
        matrix = pd.DataFrame(np.vstack([regressors, nuisance]).T).rename(columns=str)
        with one_blas_thread():
            results = run_glm(raw, matrix, noise_model="auto").data
        return [results[name] for name in raw.ch_names]

    centres = np.arange(
        GAUSSIAN_SPACING, max(times[-1] - 1, GAUSSIAN_SPACING + 1), GAUSSIAN_SPACING
    )
    bases = np.exp(-0.5 * ((times - centres[:, None]) / GAUSSIAN_SD) ** 2)
    train = np.bincount(trials.sample, minlength=timeline.n_times)
    flexible = fit(fftconvolve(bases, train[None], axes=1)[:, : timeline.n_times])
    canonical = fit(design["task"].to_numpy())
    curves = np.full((alive.size, times.size), np.nan)
    curves[alive] = [result.theta[: len(bases), 0] @ bases for result in flexible]
    t = np.full(alive.size, np.nan)
    t[alive] = [np.ravel(result.t(0))[0] for result in canonical]
    return curves, t, np.full(alive.size, canonical[0].df_residuals)
