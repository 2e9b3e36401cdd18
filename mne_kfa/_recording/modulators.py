"""Numbers on which a response has a slope: each trial's own, or those of a continuous signal."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from mne import BaseEpochs

from .._arrays import Floats, Mask
from .channels import CONVERTED
from .checks import check_names, listing, warn
from .markers import annotations_at
from .outputs import with_metadata
from .recording import Recording
from .samples import fill_gaps, read_values
from .timeline import Instance, Timeline
from .trials import Signal, Slope, Trials, marker_times

TIME = "time"
NO_VALUE = ("", "n/a", "na", "nan", "none")
TRUTH = {"true": 1, "false": 0}
FEWEST_VALUES = 3  # two would be fitted exactly, by the mean and the slope


def with_slopes(inst: Instance, timeline: Timeline, trials: Trials, modulators: Any) -> Trials:
    """Return the trials with a slope for each modulator, in each condition in which it varies.

    Values are centred within a condition. A trial that lacks one counts for the mean response and
    for no slope: it would credit that modulator's effect to any other that goes with it.
    """
    if modulators is None:
        return trials
    table, names = trial_values(inst, timeline, trials), check_names("modulators", modulators)
    if unknown := [name for name in names if name not in table]:
        raise ValueError(
            f"modulators names {unknown[0]!r}, but the trials have only {listing(table.columns)}. "
            "Put its values in the annotations' extras, or in the Epochs' metadata."
        )
    columns = {name: as_numbers(table[name], "The modulator") for name in names}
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


def with_signals(recording: Recording, trials: Trials, names: list[str]) -> Trials:
    """Return the trials with the channels that drive a response of their own."""
    inst, roles, signals, notes = recording.inst, recording.roles, [], []
    if names and isinstance(inst, BaseEpochs):
        raise ValueError("continuous needs the signal from before each epoch. Fit the Raw.")
    each = enumerate(zip(inst.ch_names, roles.types, strict=True))
    free = {name: i for i, (name, kind) in each if kind not in CONVERTED and i not in roles.aux}
    for name in names:
        if name not in free:
            raise ValueError(
                f"continuous names {name!r}, but the channels that are neither fNIRS nor in aux "
                f"are {listing(free) or 'none'}. Add the signal with raw.add_channels."
            )
        if name in trials.effects:
            raise ValueError(f"A condition is called {name}, as the signal is. Rename one of them.")
        values = read_values(inst, np.array([free[name]]))
        known = np.isfinite(values)
        if not (known.any() and np.ptp(values[known])):
            raise ValueError(f"The signal {name} does not vary, so no response to it can show.")
        if not known.all():
            lacking = np.sum(~known) / recording.sfreq
            notes.append(f"The signal {name} is missing for {lacking:.1f} s, and was bridged.")
        values = fill_gaps(np.where(known, values, np.nan))[0]
        signals.append(Signal(name, values / values.std(), float(values.std())))
    return replace(trials, signals=signals, notes=[*trials.notes, *map(warn, notes)])


def duration_correlation(trials: Trials, slope: Slope) -> float:
    """Return how closely a modulator goes with its trials' durations, from 0 to 1."""
    values, durations = slope.values[slope.values != 0], trials.duration[slope.values != 0]
    return abs(float(np.corrcoef(values, durations)[0, 1])) if np.ptp(durations) else 0.0


def _varies(values: Floats) -> bool:
    given = values[~np.isnan(values)]
    return given.size >= FEWEST_VALUES and bool(np.ptp(given))


def trial_values(inst: Instance, timeline: Timeline, trials: Trials) -> pd.DataFrame:
    """Return each trial's extras, overridden by its metadata, and its time unless they have one."""
    times = marker_times(inst, timeline, trials)
    found = annotations_at(inst, times, trials.labels)
    extras = [] if inst.annotations is None else inst.annotations.extras
    table = pd.DataFrame([dict(extras[i]) if i >= 0 else {} for i in found], range(len(trials)))
    table, times = with_metadata(inst, trials, table), times - getattr(inst, "first_time", 0.0)
    return table if TIME in table else table.assign(**{TIME: times})


def is_missing(column: pd.Series) -> Mask:
    """Flag the cells that hold nothing, or say so."""
    return (column.isna() | column.astype(str).str.strip().str.lower().isin(NO_VALUE)).to_numpy()


def as_numbers(column: pd.Series, role: str) -> Floats:
    """Return a column as numbers, with NaN where it is missing. Errors call it by its ``role``."""
    missing = is_missing(column)
    cells = column.astype(object).map(lambda cell: TRUTH.get(str(cell).strip().lower(), cell))
    values = pd.to_numeric(cells.mask(missing), errors="coerce").to_numpy(float, na_value=np.nan)
    if (wrong := ~np.isfinite(values) & ~missing).any():
        raise ValueError(
            f"{role} {column.name!r} must be finite numbers, but has {column[wrong].iloc[0]!r}. "
            "Code it as numbers, or make its levels conditions."
        )
    return values
