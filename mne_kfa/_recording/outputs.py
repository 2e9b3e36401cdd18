"""MNE objects, built once on the way out."""

import mne
import numpy as np
import pandas as pd
from mne import BaseEpochs

from .._arrays import Floats, Ints
from .timeline import Instance, Timeline
from .trials import Trials


def replace_channels(inst: Instance, picks: Ints, data: Floats) -> Instance:
    """Return a copy of loaded data in which ``picks`` hold ``data``, (n_picks, n_times)."""
    if isinstance(inst, BaseEpochs):
        data = data.reshape(len(picks), len(inst), len(inst.times)).transpose(1, 0, 2)
        return inst.copy().apply_function(lambda _: data, picks, channel_wise=False)
    out = inst.copy()
    out[picks, :] = data
    return out


def keep_channels(inst: Instance, picks: Ints, data: Floats) -> Instance:
    """Return a copy with only ``picks``, which hold ``data``. Times and annotations stay."""
    return replace_channels(inst.copy().pick(picks), np.arange(len(picks)), data)


def describe_trials(
    inst: Instance, timeline: Timeline, trials: Trials, **more: Floats
) -> tuple[Ints, pd.DataFrame]:
    """Return the events array and the metadata of the trials' Epochs, with ``more`` columns."""
    condition = np.array(trials.names)[trials.condition]
    if isinstance(inst, BaseEpochs):
        table = pd.DataFrame({"condition": condition, "duration": trials.duration, **more})
        if inst.metadata is not None:
            own = inst.metadata.iloc[trials.source].reset_index(drop=True)
            table = own.join(table.drop(columns=own.columns, errors="ignore"))
        return inst.events[trials.source], table
    onset = trials.onset - timeline.origins[timeline.run_of(trials.sample)]
    table = pd.DataFrame(
        {"condition": condition, "onset": onset, "duration": trials.duration, **more}
    )
    # Epochs need distinct samples, so simultaneous trials move on by one each.
    index, codes = np.arange(len(trials)), np.array(trials.codes, np.int64)
    samples = np.maximum.accumulate(trials.sample - index) + index + inst.first_samp
    return np.column_stack([samples, 0 * index, codes[trials.condition]]), table


def build_epochs(
    data: Floats,
    info: mne.Info,
    tmin: float,
    events: Ints,
    event_id: dict[str, int],
    metadata: pd.DataFrame,
) -> BaseEpochs:
    """Return (n_trials, n_channels, n_times) as Epochs. Inactive projectors stay so."""
    return mne.EpochsArray(
        data,
        info,
        events.copy(),
        tmin,
        dict(event_id),
        metadata=metadata.copy(),
        proj=False,
        verbose="error",
    )
