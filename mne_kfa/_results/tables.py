"""A fit as tidy tables: its tests in MNE-NIRS's columns, and its signals over time."""

from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from mne.utils import ProgressBar
from scipy.sparse import csr_array
from scipy.special import chdtrc

from .._arrays import Floats, Mask, zero_nan
from .base import Query
from .contrasts import span
from .corrections import corrected, f_test_columns, interval_columns, t_test_columns, wald
from .pooling import Amplitudes, Pooled, parts_of, pool, split_covariance, square_root
from .sites import Site, label_columns
from .state import FitState, Signals
from .unshrunk import window_means
from .waveforms import latency_errors, mean_responses, mismatched_shapes

DRAWS_AT_ONCE = 250
SIGNALS = ("data", "responses", "physiology", "fitted", "residuals")


def t_table(state: FitState, query: Query) -> pd.DataFrame:
    """Return a row for each site and each labelled contrast."""
    amplitudes, sites = _amplitudes(state, query), query.sites
    contrasts = [weights[None] for weights in query.contrasts.values()]
    pooled = [pool(amplitudes, weights, sites) for weights in contrasts]
    responses = mean_responses(state)
    each = [
        _t_columns(state, query, weights[0], estimates, responses)
        for weights, estimates in zip(contrasts, pooled, strict=True)
    ]
    columns = {name: np.stack([own[name] for own in each], axis=1).ravel() for name in each[0]}
    table = pd.DataFrame(label_columns(sites, list(query.contrasts)) | columns, copy=True)
    return corrected(table, query.correction, partial(_least_p, state, query, contrasts, pooled))


def f_table(state: FitState, query: Query) -> pd.DataFrame:
    """Return a row for each site: F = y' V^-1 y / q, for q independent contrasts."""
    contrasts, sites = span(query.contrasts), query.sites
    pooled = pool(_amplitudes(state, query), contrasts, sites)
    q = pooled.value.shape[2]
    df = _mean(_channel_weights(pooled, sites, state), state.channels.df, len(sites[0].sums))
    columns = label_columns(sites, [", ".join(query.contrasts)])
    columns |= f_test_columns(wald(pooled.value, pooled.covariance)[:, 0] / q, q, df)
    table = pd.DataFrame(columns | {"bad": [site.bad for site in sites]})
    least_p = partial(_least_p, state, query, [contrasts], [pooled])
    return corrected(table, query.correction, least_p)


def _amplitudes(state: FitState, query: Query) -> Amplitudes:
    if query.latency:
        raise ValueError("One fit has no test of a latency. See its table's peak_latency.")
    theta, covariance = state.channels.theta, state.channels.theta_covariance
    if query.window is not None:
        theta, covariance = window_means(state, query.window)

    def correlate(picks: Any, loads: Floats) -> Floats:
        patterns = zero_nan(state.channels.noise_patterns[picks])
        return patterns @ (patterns.T @ loads)

    parts = parts_of(covariance, split_covariance(state.channels))
    return Amplitudes(theta[:, None], covariance[:, None], parts[:, :, None], correlate)


def _t_columns(
    state: FitState, query: Query, contrast: Floats, pooled: Pooled, responses: Floats
) -> dict[str, Any]:
    """Return one contrast's test at each site, and what describes its response."""
    fits, sites = state.channels, query.sites
    weights = _channel_weights(pooled, sites, state)
    theta, used = pooled.value[:, 0, 0], np.flatnonzero(contrast)
    blank = np.where(np.isnan(theta), np.nan, 1.0)
    unknown = np.full(len(sites), np.nan)
    curves = weights @ (contrast[used] @ responses[:, used])
    peak = np.abs(curves).argmax(axis=1)
    is_channel = np.array([bool(site.pair) and site.picks.size == 1 for site in sites])
    p_any_shape = np.where(is_channel, blank * (weights @ fits.p_any_shape[:, used[0]]), np.nan)
    scalp_theta = blank * (weights @ (fits.scalp_theta[:, used] @ contrast[used]))
    # A response in the scalp to any of the conditions involved, by Bonferroni's bound.
    scalp_p = min(used.size * state.scalp_p[used].min(), 1.0)
    latency_se = unknown.copy()
    if used.size == 1 and is_channel.any():
        picks = [site.picks[0] for site in compress(sites, is_channel)]
        peaks = np.zeros(len(fits.df), int)
        peaks[picks] = peak[is_channel]
        latency_se[is_channel] = latency_errors(state, used[0], peaks)[picks]
    mismatched = mismatched_shapes(state) & (query.window is None)
    test = theta, np.sqrt(pooled.variance), _mean(weights, fits.df)
    return {
        **t_test_columns(*test),
        "p_any_shape": p_any_shape if query.of_conditions else unknown,
        "peak_amplitude": blank * curves[np.arange(len(sites)), peak],
        "peak_latency": blank * state.times[peak],
        "physiology_share": _mean(weights, fits.physiology_share),
        "scalp_theta": scalp_theta if query.window is None else unknown,
        "scalp_p_value": np.full(len(sites), scalp_p),
        "bad": np.array([site.bad for site in sites]),
        "peak_latency_se": blank * latency_se,
        "shape_mismatch": abs(weights) @ mismatched[:, used].any(axis=1)
        > 0.5 * abs(weights).sum(axis=1),
        "n_trials": np.full(len(sites), state.usable_trials[np.unique(state.parents[used])].sum()),
        **interval_columns(*test),
    }


def _channel_weights(pooled: Pooled, sites: list[Site], state: FitState) -> csr_array:
    """Return the channels' weights in each site's sums, (n_sites * n_sums, n_channels)."""
    n_sums = len(sites[0].sums)
    picks = [site.picks for site in sites for _ in range(n_sums)]
    starts = np.cumsum([0, *map(len, picks)])
    values = np.concatenate([weights.ravel() for weights in pooled.weights])
    shape = (len(picks), len(state.channels.df))
    matrix = csr_array((values, np.concatenate(picks), starts), shape)
    matrix.eliminate_zeros()  # so that a dead channel's NaN stays out
    return matrix


def _mean(weights: csr_array, values: Floats, n_sums: int = 1) -> Floats:
    """Average a property of channels by the size of their weights; NaN at a site without any."""
    sums = abs(weights) @ np.column_stack([values, np.ones_like(values)])
    total, size = sums.reshape(-1, n_sums, 2).sum(axis=1).T
    return total / np.where(size > 0, size, np.nan)


def _least_p(
    state: FitState, query: Query, contrasts: list[Floats], pooled: list[Pooled], tested: Mask
) -> Floats:
    """Draw errors with the channels' and conditions' correlations; return each draw's least p.

    Channel i gets the errors Sigma_i^(1/2) G' r_i, where r_i is its noise pattern and G is standard
    normal. A row's statistic, scaled by its covariance in such draws, is then chi-squared.
    """
    patterns = zero_nan(state.channels.noise_patterns)
    roots = square_root(zero_nan(_amplitudes(state, query).covariance[:, 0]))
    rows = []
    for i, k in np.argwhere(tested.reshape(len(query.sites), -1)):
        picks, weights = query.sites[i].picks, pooled[k].weights[i][0]
        loads = np.einsum("mp,pac->pmac", weights, contrasts[k] @ roots[picks])
        loads = loads.reshape(picks.size, -1, roots.shape[1])
        spread = np.tensordot(loads, patterns[picks], (0, 0)).reshape(loads.shape[1], -1)
        whitener = np.linalg.inv(np.linalg.cholesky(spread @ spread.T))
        rows.append((picks, whitener @ loads))

    rng, count = np.random.default_rng(query.correction.seed), query.correction.n_permutations - 1
    largest = np.zeros(count)
    for start in ProgressBar(range(0, count, DRAWS_AT_ONCE), mesg="Permuting"):
        best = largest[start : start + DRAWS_AT_ONCE]
        noise = rng.standard_normal((patterns.shape[1], roots.shape[1], best.size))
        errors = np.tensordot(patterns, noise, 1)
        for picks, loads in rows:
            np.maximum(best, np.sum((loads @ errors[picks]).sum(axis=0) ** 2, axis=0), out=best)
    return chdtrc(pooled[0].value.shape[2], largest)


def site_weights(state: FitState, contrast: Floats, sites: list[Site]) -> csr_array:
    """Return the weight that each channel has in each site's ``theta``."""
    pooled = pool(_amplitudes(state, Query({}, sites)), contrast[None], sites)
    return _channel_weights(pooled, sites, state)


def design_table(state: FitState) -> pd.DataFrame:
    """Return a column for each regressor."""
    signals = _signals(state)
    return _over_time(signals.design, signals, signals.names)


def signal_table(state: FitState, kind: str) -> pd.DataFrame:
    """Return a column for each channel. The fit does not model a run's level, so it is removed."""
    signals = _signals(state)
    first = signals.n_responses
    parts = {"responses": slice(first), "physiology": slice(first, None)}
    own = parts.get(kind, slice(None))
    fitted = signals.design[:, own] @ signals.coefficients[:, own].T
    values = {"data": signals.data.T, "residuals": signals.data.T - fitted}.get(kind, fitted)
    table = _over_time(values, signals, state.info.ch_names)
    if kind in ("data", "residuals"):
        table -= pd.DataFrame(signals.data.T - fitted).groupby(signals.run).transform("mean").values
    return table


def _signals(state: FitState) -> Signals:
    if state.signals is None:
        raise state.too_old("the design and the signals")
    return state.signals.get()


def _over_time(values: Floats, signals: Signals, names: list[str]) -> pd.DataFrame:
    return pd.DataFrame(np.array(values), pd.Index(signals.times, name="time"), names)
