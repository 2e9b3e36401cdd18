"""A fit as a tidy table, in MNE-NIRS's columns."""

import re
from typing import Any

import mne
import numpy as np
import pandas as pd
from scipy.special import stdtr

from .._arrays import Floats
from .._recording.channels import chromas, marked_bad
from .._recording.checks import check_type
from .regions import Region, precision_shares
from .state import FitState
from .waveforms import mean_responses


def label_columns(
    info: mne.Info, conditions: list[str], regions: list[Region] | None = None
) -> dict[str, Any]:
    """Return the columns that name each row: by channel or region, and within that by condition."""
    if regions is None:
        names, kinds = info.ch_names, chromas(info)
        found = [re.match(r"S(\d+)_D(\d+)", name) for name in names]
        numbers = np.array([list(map(int, m.groups())) if m else [np.nan] * 2 for m in found])
    else:
        names, kinds = [region.name for region in regions], [region.chroma for region in regions]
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
    """Return the columns of a two-sided t test, from arrays that broadcast together."""
    theta, se, df = (np.ravel(values) for values in np.broadcast_arrays(theta, se, df))
    t = theta / se
    return {"theta": theta, "se": se, "t": t, "df": df, "p_value": 2 * stdtr(df, -np.abs(t))}


def with_fdr(table: pd.DataFrame, fdr: bool) -> pd.DataFrame:
    """Add, if asked, Benjamini and Hochberg's adjusted p-values over the rows that have a test."""
    check_type("fdr", fdr, (bool, np.bool_), "True or False")
    if fdr:
        from scipy.stats import false_discovery_control

        adjusted = table["p_value"].to_numpy(copy=True)
        tested = ~np.isnan(adjusted)
        adjusted[tested] = false_discovery_control(adjusted[tested])
        table.insert(table.columns.get_loc("p_value") + 1, "p_fdr", adjusted)
    return table


def channel_table(state: FitState) -> pd.DataFrame:
    """Return a row for each channel and condition."""
    fits = state.channels
    se = np.sqrt(np.diagonal(fits.theta_covariance, axis1=1, axis2=2))
    return pd.DataFrame(
        label_columns(state.info, list(state.event_id))
        | t_test_columns(fits.theta, se, fits.df[:, None])
        | _descriptions(
            fits.p_any_shape,
            mean_responses(state),
            state.times,
            fits.physiology_share[:, None],
            fits.scalp_theta,
            state.scalp_p,
        )
        | {"bad": np.repeat(marked_bad(state.info), se.shape[1])},
        copy=True,
    )


def combined_table(
    state: FitState, labels: list[str], contrasts: Floats, regions: list[Region] | None
) -> pd.DataFrame:
    """Return a row for each channel or region, and each of (n_labels, n_conditions) contrasts."""
    fits = state.channels
    se = np.sqrt(np.einsum("ci,nij,cj->nc", contrasts, fits.theta_covariance, contrasts))
    values = [
        fits.theta @ contrasts.T,
        np.broadcast_to(fits.df[:, None], se.shape),
        contrasts @ mean_responses(state),
        np.broadcast_to(fits.physiology_share[:, None], se.shape),
        fits.scalp_theta @ contrasts.T,
    ]
    if regions is not None:
        se, values = _average_regions(state, regions, se, values)
    theta, df, responses, physiology_share, scalp_theta = values
    # A response in the scalp to any of the conditions involved, by Bonferroni's bound.
    involved = [state.scalp_p[weights != 0] for weights in contrasts]
    scalp_p = np.minimum([p.size * p.min() for p in involved], 1)
    bad = marked_bad(state.info) if regions is None else np.zeros(len(regions), bool)
    untested = np.full(se.shape, np.nan)
    return pd.DataFrame(
        label_columns(state.info, labels, regions)
        | t_test_columns(theta, se, df)
        | _descriptions(untested, responses, state.times, physiology_share, scalp_theta, scalp_p)
        | {"bad": np.repeat(bad, len(labels))},
        copy=True,
    )


def _average_regions(
    state: FitState, regions: list[Region], se: Floats, values: list[Floats]
) -> tuple[Floats, list[Floats]]:
    """Return each region's standard errors, and its mean of each of (n_channels, n_labels, ...)."""
    usable = ~np.array(marked_bad(state.info)) & ~np.isnan(se).any(axis=1)
    errors = np.full((len(regions), se.shape[1]), np.nan)
    means = [np.full((len(regions), *each.shape[1:]), np.nan) for each in values]
    for i, region in enumerate(regions):
        picks = region.picks[usable[region.picks]]
        if picks.size:
            shares = precision_shares(se[picks].T ** 2)
            patterns = (shares * se[picks].T) @ state.channels.noise_patterns[picks]
            errors[i] = np.linalg.norm(patterns, axis=1)
            for mean, each in zip(means, values, strict=True):
                mean[i] = np.einsum("cn,nc...->c...", shares, each[picks])
    return errors, means


def _descriptions(
    p_any_shape: Floats,
    responses: Floats,
    times: Floats,
    physiology_share: Floats,
    scalp_theta: Floats,
    scalp_p: Floats,
) -> dict[str, Floats]:
    peak = np.abs(responses).argmax(axis=2)
    amplitude = np.take_along_axis(responses, peak[..., None], axis=2).ravel()
    return {
        "p_any_shape": p_any_shape.ravel(),
        "peak_amplitude": amplitude,
        "peak_latency": np.where(np.isnan(amplitude), np.nan, times[peak.ravel()]),
        "physiology_share": np.broadcast_to(physiology_share, peak.shape).ravel(),
        "scalp_theta": scalp_theta.ravel(),
        "scalp_p_value": np.tile(scalp_p, len(responses)),
    }
