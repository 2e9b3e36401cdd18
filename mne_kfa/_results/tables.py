"""A fit as a tidy table, in MNE-NIRS's columns."""

import re
from typing import Any

import mne
import numpy as np
import pandas as pd
from scipy.special import stdtr

from .._arrays import Floats
from .._recording.channels import chromas
from .state import FitState
from .waveforms import mean_responses


def label_columns(info: mne.Info, conditions: list[str]) -> dict[str, Any]:
    """Return the columns that name each row: channel by channel, and within that by condition."""
    found = [re.match(r"S(\d+)_D(\d+)", name) for name in info.ch_names]
    numbers = np.array([list(map(int, m.groups())) if m else [np.nan] * 2 for m in found])
    n = len(conditions)
    return {
        "Condition": conditions * len(found),
        "ch_name": [name for name in info.ch_names for _ in range(n)],
        "Source": numbers[:, 0].repeat(n),
        "Detector": numbers[:, 1].repeat(n),
        "Chroma": [chroma for chroma in chromas(info) for _ in range(n)],
    }


def t_test_columns(theta: Floats, se: Floats, df: Floats) -> dict[str, Floats]:
    """Return the columns of a two-sided t test, from arrays that broadcast together."""
    theta, se, df = (np.ravel(values) for values in np.broadcast_arrays(theta, se, df))
    t = theta / se
    return {"theta": theta, "se": se, "t": t, "df": df, "p_value": 2 * stdtr(df, -np.abs(t))}


def channel_table(state: FitState) -> pd.DataFrame:
    """Return a row for each channel and condition."""
    fits, responses = state.channels, mean_responses(state)
    peak = np.abs(responses).argmax(axis=2)
    amplitude = np.take_along_axis(responses, peak[..., None], axis=2).ravel()
    se = np.sqrt(np.diagonal(fits.theta_covariance, axis1=1, axis2=2))
    return pd.DataFrame(
        label_columns(state.info, list(state.event_id))
        | t_test_columns(fits.theta, se, fits.df[:, None])
        | {
            "p_any_shape": fits.p_any_shape.ravel(),
            "peak_amplitude": amplitude,
            "peak_latency": np.where(np.isnan(amplitude), np.nan, state.times[peak.ravel()]),
            "physiology_share": fits.physiology_share.repeat(len(state.event_id)),
            "scalp_theta": fits.scalp_theta.ravel(),
            "scalp_p_value": np.tile(state.scalp_p, len(responses)),
        },
        copy=True,
    )
