"""Each trial's amplitude, as a table."""

import numpy as np
import pandas as pd

from .._arrays import Floats, zero_nan
from .._response.trends import Measured, mean_squares, smooth_trials
from .corrections import interval_columns
from .pooling import parts_of, region_weights, split_covariance
from .sites import Site, label_columns
from .state import FitState


def trial_table(state: FitState, sites: list[Site]) -> pd.DataFrame:
    """Return a row for each channel or region, and within that for each trial."""
    state.require_trials()
    fits, trials = state.channels, state.single_trials.get()
    if trials.amplitudes is None:
        raise state.too_old("each trial's amplitude")
    measured, error, amplitude, variance, trend, shared = trials.amplitudes.transpose(2, 0, 1)
    slopes = slice(len(state.event_id), None)
    explained = fits.theta[:, slopes] @ state.modulators.T
    common = shared + np.sum(
        state.modulators @ fits.theta_covariance[:, slopes, slopes] * state.modulators, axis=2
    )
    if sites[0].pair:
        rows = [site.picks[0] for site in sites]
        amplitude, variance, trend, explained, common = (
            each[rows] for each in (amplitude, variance, trend, explained, common)
        )
    else:
        parts = parts_of(fits.theta_covariance, split_covariance(fits))
        means = [_average(state, site, parts, measured, error, explained, common) for site in sites]
        value, error, explained, common = map(np.array, zip(*means, strict=True))
        region, alive = Measured(value, error), ~np.isnan(value).all(axis=1)
        amplitude, variance, trend = np.full((3, *value.shape), np.nan)
        if alive.any():
            region = Measured(value[alive], error[alive])
            squares = mean_squares(region, state.condition)
            found = smooth_trials(
                region, squares, state.onset, state.condition, np.ones(alive.sum())
            )
            amplitude[alive], variance[alive], trend[alive] = found[:3]
    names = np.array(list(state.event_id))[state.condition].tolist()
    columns = {
        "trial": np.tile(np.arange(state.onset.size), len(sites)),
        "onset": np.tile(state.onset, len(sites)),
        "amplitude": (amplitude + explained).ravel(),
        "se": np.sqrt(variance + common).ravel(),
        "trend": (trend + explained).ravel(),
    }
    columns |= interval_columns(columns["amplitude"], columns["se"], np.array(np.inf))
    return pd.DataFrame(label_columns(sites, names) | columns)


def _average(
    state: FitState,
    site: Site,
    parts: Floats,
    value: Floats,
    error: Floats,
    explained: Floats,
    common: Floats,
) -> list[Floats]:
    """Average a region's measurements, before smoothing, with the weights that theta has there."""
    fits, picks = state.channels, site.picks
    noise, rest = np.einsum("pncc->pcn", parts[:, picks])[:, state.condition]
    shares = region_weights(site, noise, rest, ~np.isnan(value[picks]).T)
    blank = np.where(shares.any(axis=1), 1.0, np.nan)
    patterns = zero_nan(fits.noise_patterns[picks])

    def mean(values: Floats) -> Floats:
        return np.sum(shares * zero_nan(values[picks].T), axis=1)

    def spread(variances: Floats) -> Floats:
        return np.sum((shares * np.sqrt(zero_nan(variances[picks].T)) @ patterns) ** 2, axis=1)

    return [blank * mean(value), blank * spread(error), mean(explained), spread(common)]
