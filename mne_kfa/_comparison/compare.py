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
from tqdm.auto import trange

from .._arrays import Floats, Ints
from .._pipeline.fit import fit_hr
from .._published.methods import clean_long, estimate_trials
from .._published.segments import cut
from .._published.settings import METHODS as PUBLISHED
from .._recording.channels import Names, pair_of
from .._recording.checks import check_choice, check_count, check_names, check_number
from .._recording.recording import Recording, read_recording
from .._recording.timeline import is_marker
from .._recording.trials import Trials, read_trials, read_window
from .._simulation.errors import response_errors
from .._simulation.planting import add_responses
from .._simulation.responses import Function, Seed, Shape, canonical, random_generator
from .._simulation.truth import GroundTruth
from .glm import fit_glm
from .results import MethodComparison

METHODS = ("joint", *PUBLISHED, "glm")
WITHOUT_SHORT = ("joint", "ca", "glm")
CONDITION = "the planted response"  # a name that no recording's own annotations will have
LATENCIES = (4.0, 7.0)  # s, the range of the planted peaks (Ambrosin 2013, section 1.3.1)
VARIABILITY = {"amplitude_jitter": 0.2, "latency_jitter": 0.2, "spread": 0.3}
LEAST_TRIALS = 3  # for a t test across them
LEAST_SEEN = 0.5  # share of its window that a trial needs in a channel, to count in that test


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
    paradigm = {"amplitude": {CONDITION: amplitude}, "duration": duration, "interval": interval}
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
    planted, truth = add_responses(
        recording.inst,
        picks=rng.permutation(pairs)[: len(pairs) // 2],
        shape=partial(canonical, latency=rng.uniform(*LATENCIES)) if shape is None else shape,
        seed=rng,
        **VARIABILITY,
        **options,
    )
    if len(truth.epochs) < LEAST_TRIALS:
        raise ValueError(
            f"Only {len(truth.epochs)} trial(s) fit in the recording, and a comparison needs "
            f"{LEAST_TRIALS}. Use a longer one, or shorten interval or duration."
        )
    # Left in, they would be modelled by fit_hr and by no other method, which would flatter it.
    names = planted.annotations.description
    planted.annotations.delete(np.flatnonzero(is_marker(names) & (names != CONDITION)))
    return planted, truth


def _choose_methods(recording: Recording, methods: Iterable[str] | None) -> list[str]:
    if methods is None:
        if len(recording.short):
            return list(METHODS)
        logger.info(f"No usable short channels, so only {', '.join(WITHOUT_SHORT)} are compared.")
        return list(WITHOUT_SHORT)
    chosen = [check_choice("methods", name, METHODS) for name in check_names("methods", methods)]
    if not chosen:
        raise ValueError(f"methods is empty. Choose among {', '.join(METHODS)}.")
    if not set(chosen) <= set(WITHOUT_SHORT):
        recording.require_short()
    return list(dict.fromkeys(chosen))


def _analyse(
    raw: BaseRaw, method: str, tmax: float | None, short: Names
) -> tuple[mne.Evoked, Floats, Floats]:
    """Return a method's mean response, and each long channel's t and p."""
    if method == "joint":
        fit = fit_hr(raw, tmax=tmax, event_id=CONDITION, short=short)
        evoked = fit.to_evokeds()[CONDITION]
        table = fit.to_dataframe().set_index("ch_name").reindex(evoked.ch_names)
        return evoked, table["t"].to_numpy(), table["p_value"].to_numpy()
    recording = read_recording(raw, short=short)
    trials = read_trials(raw, recording.timeline, event_id=CONDITION)
    times = read_window(raw, trials, 0.0, tmax)
    if method == "glm":
        curves, t, df = fit_glm(recording, trials, times)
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
    sizes = pd.DataFrame(single @ Shape.of(canonical).respond(times, trials.duration[0]))
    # A trial in a gap is a copy of the others' mean, and would pass for agreement with them.
    missing = np.isnan(cut(recording.long, recording.timeline, trials, np.arange(times.size)))
    sizes = sizes.where(np.mean(~missing, axis=-1) >= LEAST_SEEN)
    return (sizes.mean() / sizes.sem()).to_numpy(), sizes.count().to_numpy() - 1
