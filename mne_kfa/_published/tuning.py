"""The grid search over the variances of KFA's step 1 (section 5.2.2)."""

import logging
from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from typing import Any

import mne
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from mne.io import BaseRaw
from mne.utils import logger
from tqdm.auto import tqdm

from .._arrays import Floats
from .._recording.channels import HAEMOGLOBIN
from .._recording.checks import check_jobs, check_limit, check_number, check_type
from .._recording.recording import read_recording
from .._simulation.errors import relative_error
from .._simulation.truth import GroundTruth
from .kfa import ShortChannel, variances_of, without_motion
from .settings import STEP_ONE, KFASettings

SLOW_COMPONENTS = ("mayer", "low", "very_low")  # what step 1 is to recover
MOST_FACTORS = 10  # which make 100,000 combinations

Case = tuple[ShortChannel, Floats]  # a channel and its true slow physiology


@mne.verbose
def tune_kfa(
    simulations: Iterable[tuple[BaseRaw, GroundTruth]],
    *,
    settings: KFASettings | None = None,
    factors: Iterable[float] = (1e-4, 1e-2, 1.0, 1e2, 1e4),
    n_jobs: int | None = None,
    verbose: Any = None,
) -> tuple[KFASettings, pd.DataFrame]:
    """Search a grid for the best variances of KFA's step 1 (Ambrosin 2013, section 5.2.2).

    Each of the five variances is multiplied by each factor, in every combination. The winner,
    for HbO and for HbR, has the lowest mean error against the short channels' true slow
    physiology: the Mayer wave and the two slower oscillations.

    Parameters
    ----------
    simulations : list of tuple
        Results of `simulate_recording`.
    settings : KFASettings | None
        The centre of the grid, and every setting that is not searched.
    factors : list of float
        By default the thesis's five, whose 3,125 combinations take a few minutes for each
        full-length recording. Three factors take a thirteenth of that.
    n_jobs : int | None
        The number of threads: one by default, and -1 for one on each core.
    verbose : bool | str | int | None
        The logging level, as in MNE.

    Returns
    -------
    best : KFASettings
        ``settings`` with the winning variances.
    scores : pandas.DataFrame
        A row for each ``Chroma`` and combination, best first, with its variances and the mean
        error ``E`` in per cent, which is 100 times the thesis's J.
    """
    settings = KFASettings() if settings is None else settings
    check_type("settings", settings, KFASettings, "KFASettings")
    check_type("factors", factors, Iterable, "a list of numbers")
    steps = [check_number("Each factor", factor, 0, strict=True) for factor in factors]
    check_limit("factors", len(steps), MOST_FACTORS, "Search a coarse grid, then a finer one.")
    parallel = Parallel(check_jobs(n_jobs), prefer="threads")
    cases = _read_cases(simulations, settings)
    if not steps or not all(cases.values()):
        raise ValueError("Give at least one factor, and one simulation with HbO and HbR.")

    combinations = np.array(list(product(steps, repeat=len(STEP_ONE))))
    quiet = not logger.isEnabledFor(logging.INFO)
    tables = []
    for chroma in HAEMOGLOBIN:
        grid = variances_of(settings, chroma) * combinations
        rows = tqdm(grid, chroma, disable=quiet)
        errors = parallel(delayed(_score)(cases[chroma], row) for row in rows)
        table = pd.DataFrame(grid, columns=STEP_ONE).assign(E=errors)
        table.insert(0, "Chroma", chroma)
        tables.append(table.sort_values("E", kind="stable"))
    winners: dict[str, Any] = {name: [t[name].iloc[0] for t in tables] for name in STEP_ONE}
    return replace(settings, **winners), pd.concat(tables, ignore_index=True)


def _read_cases(simulations: Any, settings: KFASettings) -> dict[str, list[Case]]:
    wanted = "a list of the (raw, truth) pairs that simulate_recording returns"
    check_type("simulations", simulations, Iterable, wanted)
    cases: dict[str, list[Case]] = {chroma: [] for chroma in HAEMOGLOBIN}
    for simulation in simulations:
        is_pair = isinstance(simulation, tuple) and len(simulation) == 2
        if not (is_pair and isinstance(simulation[1], GroundTruth)):
            raise TypeError(f"simulations must be {wanted}.")
        raw, truth = simulation
        recording = read_recording(raw, haemoglobin=True, epochs=False)
        recording.require_short()
        parts = [truth.components[name] for name in SLOW_COMPONENTS if name in truth.components]
        if not parts or parts[0].n_times != raw.n_times:
            raise ValueError(f"The true physiology is unknown or of another length. Pass {wanted}.")
        short = without_motion(recording.short, recording.timeline, settings)
        names = [raw.ch_names[pick] for pick in recording.short_picks]
        slow = np.sum([part.get_data(names) for part in parts], axis=0)
        for values, true, chroma in zip(short, slow, recording.short_kinds, strict=True):
            if not true.any():
                raise ValueError("A simulation has no physiology to recover. Raise physiology=.")
            channel = ShortChannel(values, recording.timeline, settings.unit)
            cases[chroma].append((channel, true - true.mean()))
    return cases


def _score(cases: list[Case], variances: Floats) -> float:
    errors = [relative_error(channel.track(variances), true) for channel, true in cases]
    return float(np.mean(errors))
