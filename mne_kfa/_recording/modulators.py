"""Numbers that describe each trial, such as a reaction time, on which a response has a slope."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from mne import BaseEpochs

from .._arrays import Floats
from .checks import check_names, listing, warn
from .markers import annotations_at
from .timeline import Instance, Timeline
from .trials import Slope, Trials, marker_times

TIME = "time"
MISSING = ("", "n/a", "na", "nan", "none")
FEWEST_VALUES = 3  # two would be fitted exactly, by the mean and the slope


def with_slopes(inst: Instance, timeline: Timeline, trials: Trials, modulators: Any) -> Trials:
    """Return the trials with a slope for each modulator, in each condition in which it varies.

    Values are centred within a condition. A trial that lacks one counts for the mean response and
    for no slope: it would credit that modulator's effect to any other that goes with it.
    """
    if modulators is None:
        return trials
    table, names = _describe(inst, timeline, trials), check_names("modulators", modulators)
    if unknown := [name for name in names if name not in table]:
        raise ValueError(
            f"modulators names {unknown[0]!r}, but the trials have only {listing(table.columns)}. "
            "Put its values in the annotations' extras, or in the Epochs' metadata."
        )
    columns = {name: _as_numbers(table[name], name) for name in names}
    slopes: dict[str, list[Slope]] = {name: [] for name in columns}
    notes = []
    for k, condition in enumerate(trials.names):
        own = trials.condition == k
        varying = [name for name, values in columns.items() if _varies(values[own])]
        lacking = {name: own & np.isnan(columns[name]) for name in varying}
        complete = ~np.any([~own, *lacking.values()], axis=0)
        for name, values in columns.items():
            if (label := f"{condition}:{name}") in trials.names:
                raise ValueError(f"A condition is called {label}, as a slope would be. Rename it.")
            if name in varying and _varies(values[complete]):
                centred = np.where(complete, values - values[complete].mean(), 0.0)
                unit = float(np.sqrt(np.mean(centred[complete] ** 2)))
                slopes[name].append(Slope(label, k, centred / unit, unit))
            else:
                notes.append(
                    f"{name} hardly varies or is missing in {condition}, which gets no slope."
                )
        if absent := " or ".join(name for name, flags in lacking.items() if flags.any()):
            notes.append(
                f"{own.sum() - complete.sum()} of the {own.sum()} trials of {condition} have no "
                f"{absent}. They count for its mean response, and for no slope."
            )
    if flat := [name for name, found in slopes.items() if not found]:
        raise ValueError(
            f"The modulator {flat[0]!r} varies in no condition with {FEWEST_VALUES} or more "
            "trials that have every modulator, so it has no slope. To compare conditions, use a "
            "contrast."
        )
    found = [slope for each in slopes.values() for slope in each]
    return replace(trials, slopes=found, notes=[*trials.notes, *map(warn, notes)])


def duration_correlation(trials: Trials, slope: Slope) -> float:
    """Return how closely a modulator goes with its trials' durations, from 0 to 1."""
    values, durations = slope.values[slope.values != 0], trials.duration[slope.values != 0]
    return abs(float(np.corrcoef(values, durations)[0, 1])) if np.ptp(durations) else 0.0


def _varies(values: Floats) -> bool:
    given = values[~np.isnan(values)]
    return given.size >= FEWEST_VALUES and bool(np.ptp(given))


def _describe(inst: Instance, timeline: Timeline, trials: Trials) -> pd.DataFrame:
    """Return each trial's extras, overridden by its metadata, and its time unless they have one."""
    times = marker_times(inst, timeline, trials)
    found = annotations_at(inst, times, np.array(trials.names)[trials.condition])
    extras = [] if inst.annotations is None else inst.annotations.extras
    table = pd.DataFrame([dict(extras[i]) if i >= 0 else {} for i in found], range(len(trials)))
    if isinstance(inst, BaseEpochs) and inst.metadata is not None:
        own = inst.metadata.iloc[trials.source].reset_index(drop=True)
        table = own.join(table.drop(columns=own.columns, errors="ignore"))
    return table if TIME in table else table.assign(**{TIME: times})


def _as_numbers(column: pd.Series, name: str) -> Floats:
    column = column.astype(object)
    missing = column.isna() | column.map(
        lambda v: isinstance(v, str) and v.strip().lower() in MISSING
    )
    values = pd.to_numeric(column.mask(missing), errors="coerce").to_numpy(float, na_value=np.nan)
    if (wrong := ~np.isfinite(values) & ~missing.to_numpy()).any():
        raise ValueError(
            f"The modulator {name!r} must be finite numbers, but has {column[wrong].iloc[0]!r}. "
            "Code it as numbers, or make its levels conditions."
        )
    return values
