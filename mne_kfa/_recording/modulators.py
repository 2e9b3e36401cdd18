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

    Values are centred within a condition. A trial without one gets the mean, so it counts for the
    mean response and not for the slope.
    """
    if modulators is None:
        return trials
    table = _describe(inst, timeline, trials)
    slopes: list[Slope] = []
    notes = []
    for name in dict.fromkeys(check_names("modulators", modulators)):
        if name not in table:
            raise ValueError(
                f"modulators names {name!r}, but the trials have only {listing(table.columns)}. "
                "Put its values in the annotations' extras, or in the Epochs' metadata."
            )
        values, before = _as_numbers(table[name], name), len(slopes)
        for k, condition in enumerate(trials.names):
            own, label = trials.condition == k, f"{condition}:{name}"
            given = own & ~np.isnan(values)
            if label in trials.names:
                raise ValueError(f"A condition is called {label}, as a slope would be. Rename it.")
            if given.sum() < FEWEST_VALUES or not np.ptp(values[given]):
                notes.append(
                    f"{name} hardly varies or is missing in {condition}, which gets no slope."
                )
                continue
            if lacking := own.sum() - given.sum():
                notes.append(
                    f"{lacking} of the {own.sum()} trials of {condition} have no {name}. They "
                    "count for its mean response, and not for the slope."
                )
            centred = np.where(given, values - values[given].mean(), 0.0)
            unit = float(np.sqrt(np.mean(centred[given] ** 2)))
            slopes.append(Slope(label, k, centred / unit, unit))
        if len(slopes) == before:
            raise ValueError(
                f"The modulator {name!r} varies in no condition with {FEWEST_VALUES} or more "
                "values, so it has no slope. To compare conditions, use a contrast."
            )
    return replace(trials, slopes=slopes, notes=[*trials.notes, *map(warn, notes)])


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
