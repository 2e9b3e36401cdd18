"""MNE objects, built once on the way out."""

import mne
import numpy as np
import pandas as pd
from mne import BaseEpochs

from .._arrays import Floats, Ints
from .markers import Codes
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
    table = pd.DataFrame({"condition": trials.labels, "duration": trials.duration, **more})
    if isinstance(inst, BaseEpochs):
        return inst.events[trials.source], with_metadata(inst, trials, table)
    table.insert(1, "onset", trials.onset - timeline.origins[timeline.run_of(trials.sample)])
    # Epochs need distinct samples, so simultaneous trials move on by one each.
    index, codes = np.arange(len(trials)), np.array(trials.codes, np.int64)
    samples = np.maximum.accumulate(trials.sample - index) + index + inst.first_samp
    return np.column_stack([samples, 0 * index, codes[trials.condition]]), table


def with_metadata(inst: Instance, trials: Trials, table: pd.DataFrame) -> pd.DataFrame:
    """Put any metadata of Epochs before a table of trials, in place of columns of their names."""
    if not isinstance(inst, BaseEpochs) or inst.metadata is None:
        return table
    own = inst.metadata.iloc[trials.source].reset_index(drop=True)
    return own.join(table.drop(columns=own.columns, errors="ignore"))


def build_epochs(
    data: Floats, info: mne.Info, tmin: float, events: Ints, event_id: Codes, metadata: pd.DataFrame
) -> BaseEpochs:
    """Return (n_trials, n_channels, n_times) as Epochs. Inactive projectors stay so."""
    events, event_id, metadata = events.copy(), dict(event_id), metadata.copy()
    return mne.EpochsArray(
        data, info, events, tmin, event_id, metadata=metadata, proj=False, verbose="error"
    )
