"""A fit as a tidy table, in MNE-NIRS's columns."""

import re
from typing import Any, NamedTuple

import mne
import numpy as np
import pandas as pd
from scipy.special import stdtr

from .._arrays import Floats, Mask
from .._recording.channels import chromas, marked_bad
from .._recording.checks import check_flag
from .regions import Region, precision_shares
from .state import FitState
from .waveforms import mean_responses

OPTODES = re.compile(r"S(\d+)_D(\d+)")


class _Estimates(NamedTuple):
    """Arrays of (n_channels or n_regions, n_labels); ``responses`` has the time as a third axis."""

    theta: Floats
    se: Floats
    df: Floats
    responses: Floats
    physiology_share: Floats
    scalp_theta: Floats


def label_columns(
    info: mne.Info, conditions: list[str], regions: list[Region] | None = None
) -> dict[str, Any]:
    """Return the columns that name each row: by channel or region, and within that by condition."""
    if regions is None:
        names = info.ch_names
        kinds = chromas(info)
        found = map(OPTODES.match, names)
        numbers = np.array([(int(m[1]), int(m[2])) if m else (np.nan, np.nan) for m in found])
    else:
        names = [region.name for region in regions]
        kinds = [region.chroma for region in regions]
        numbers = np.full((len(regions), 2), np.nan)
    n = len(conditions)
    return {
        "Condition": conditions * len(names),
        "ch_name": [name for name in names for _ in range(n)],
        "Source": numbers[:, 0].repeat(n),
        "Detector": numbers[:, 1].repeat(n),
        "Chroma": [chroma for chroma in kinds for _ in range(n)],
    }


def t_test_columns(theta: Floats, se: Floats, df: Floats) -> dict[str, Floats]:
    """Return the columns of a two-sided t test, from arrays of one shape."""
    theta, se, df = theta.ravel(), se.ravel(), df.ravel()
    t = theta / se
    return {"theta": theta, "se": se, "t": t, "df": df, "p_value": 2 * stdtr(df, -np.abs(t))}


def with_fdr(table: pd.DataFrame, fdr: bool) -> pd.DataFrame:
    """Add, if asked, Benjamini and Hochberg's adjusted p-values over the rows that have a test.

    Bad channels are not among those: their small p-values would let more of the others pass.
    """
    if check_flag("fdr", fdr):
        from scipy.stats import false_discovery_control

        adjusted = np.where(table.get("bad", False), np.nan, table["p_value"])
        tested = ~np.isnan(adjusted)
        adjusted[tested] = false_discovery_control(adjusted[tested])
        table.insert(table.columns.get_loc("p_value") + 1, "p_fdr", adjusted)
    return table


def channel_table(state: FitState) -> pd.DataFrame:
    """Return a row for each channel and condition."""
    fits, n = state.channels, len(state.event_id)
    estimates = _Estimates(
        theta=fits.theta,
        se=np.sqrt(np.diagonal(fits.theta_covariance, axis1=1, axis2=2)),
        df=fits.df[:, None].repeat(n, axis=1),
        responses=mean_responses(state),
        physiology_share=fits.physiology_share[:, None].repeat(n, axis=1),
        scalp_theta=fits.scalp_theta,
    )
    labels = label_columns(state.info, list(state.event_id))
    bad = np.array(marked_bad(state.info))
    return _table(labels, estimates, state.times, fits.p_any_shape, state.scalp_p, bad)


def combined_table(
    state: FitState, contrasts: dict[str, Floats], regions: list[Region] | None
) -> pd.DataFrame:
    """Return a row for each channel or region, and each labelled contrast."""
    fits, n = state.channels, len(contrasts)
    weights = np.array(list(contrasts.values()))
    estimates = _Estimates(
        theta=fits.theta @ weights.T,
        se=np.sqrt(np.sum((weights @ fits.theta_covariance) * weights, axis=2)),
        df=fits.df[:, None].repeat(n, axis=1),
        responses=weights @ mean_responses(state),
        physiology_share=fits.physiology_share[:, None].repeat(n, axis=1),
        scalp_theta=fits.scalp_theta @ weights.T,
    )
    bad = np.array(marked_bad(state.info))
    if regions is not None:
        estimates = _average_regions(estimates, regions, bad, fits.noise_patterns)
        bad = np.zeros(len(regions), bool)
    # A response in the scalp to any of the conditions involved, by Bonferroni's bound.
    involved = [state.scalp_p[row != 0] for row in weights]
    scalp_p = np.minimum([p.size * p.min() for p in involved], 1)
    labels = label_columns(state.info, list(contrasts), regions)
    return _table(labels, estimates, state.times, np.full_like(estimates.se, np.nan), scalp_p, bad)


def _average_regions(
    channels: _Estimates, regions: list[Region], bad: Mask, noise_patterns: Floats
) -> _Estimates:
    """Average each region's good channels by precision; NaN where it has none."""
    usable = ~bad & ~np.isnan(channels.se).any(axis=1)
    means = _Estimates(*(np.full((len(regions), *each.shape[1:]), np.nan) for each in channels))
    for i, region in enumerate(regions):
        picks = region.picks[usable[region.picks]]
        if picks.size:
            se = channels.se[picks].T
            shares = precision_shares(se**2)
            for mean, each in zip(means, channels, strict=True):
                mean[i] = np.einsum("cn,nc...->c...", shares, each[picks])
            # The mean of the standard errors would hold only if the channels' noise were the same.
            means.se[i] = np.linalg.norm((shares * se) @ noise_patterns[picks], axis=1)
    return means


def _table(
    labels: dict[str, Any],
    estimates: _Estimates,
    times: Floats,
    p_any_shape: Floats,
    scalp_p: Floats,
    bad: Mask,
) -> pd.DataFrame:
    peak = np.abs(estimates.responses).argmax(axis=2)
    amplitude = np.take_along_axis(estimates.responses, peak[..., None], axis=2).ravel()
    columns = {
        **labels,
        **t_test_columns(estimates.theta, estimates.se, estimates.df),
        "p_any_shape": p_any_shape.ravel(),
        "peak_amplitude": amplitude,
        "peak_latency": np.where(np.isnan(amplitude), np.nan, times[peak.ravel()]),
        "physiology_share": estimates.physiology_share.ravel(),
        "scalp_theta": estimates.scalp_theta.ravel(),
        "scalp_p_value": np.tile(scalp_p, bad.size),
        "bad": bad.repeat(scalp_p.size),
    }
    return pd.DataFrame(columns, copy=True)
