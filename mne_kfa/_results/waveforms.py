"""A fit's weights as curves in time, and the bands of any curve.

A curve's standardised errors trace a path of length L on the unit sphere. By Hotelling's tube
formula for a t process with nu degrees of freedom::

    P(max |t| > u) <= 2 P(t > u) + (L / pi) (1 + u² / nu)^(-(nu - 1) / 2)
"""

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from .._arrays import Floats, Ints, Mask
from .._recording.checks import check_memory
from .state import FitState

PEAK_REACH = 0.5  # s on either side of a peak, over which its curvature is taken
LATENCY_MISFIT = 0.017  # of a latency: the SD of rounding it to the family's steps of 6 %
CLEAR = 1e-3  # the p_any_shape below which a channel's curve can be held against its shape
LEAST_CAPTURED = 0.7  # of a curve's power, that must lie along the shape for theta to describe it
BAND_KINDS = ("pointwise", "simultaneous")
ALPHA = 0.05
BAND_HALVINGS = 40


def mean_responses(state: FitState) -> Floats:
    """Return the posterior means, (n_channels, n_conditions, n_times)."""
    mean = state.channels.mean
    return np.stack([mean[:, k] @ c.at(state.times).T for k, c in enumerate(state.curves)], axis=1)


def response_sd(state: FitState, condition: int) -> Floats:
    """Return one condition's posterior standard deviation, (n_channels, n_times)."""
    table = state.curves[condition].at(state.times)
    variance = np.einsum("nti,ti->nt", table @ state.channels.covariance[:, condition], table)
    return np.sqrt(np.maximum(variance, 0))


def latency_errors(state: FitState, condition: int, peaks: Ints) -> Floats:
    """Return the SD of each channel's peak time, from the peaks' indices into the times.

    The slope is zero at a peak, so by the delta method that is SD(slope) / |curvature|. To that
    come the rounding to a sample and the curves' own misfit. A peak could be anywhere in the window
    if it is at the end, and no SD is larger than that one.
    """
    curves, fits, times = state.curves[condition], state.channels, state.times
    before, at, after = (curves.at(times[peaks] + shift) for shift in (-PEAK_REACH, 0, PEAK_REACH))
    slope = (after - before) / (2 * PEAK_REACH)
    curvature = np.sum((after - 2 * at + before) * fits.mean[:, condition], axis=1) / PEAK_REACH**2
    variance = np.einsum("ni,nij,nj->n", slope, fits.covariance[:, condition], slope)
    variance = np.maximum(variance, 0) / np.maximum(curvature**2, 1e-300)
    variance += 1 / (12 * state.info["sfreq"] ** 2) + (LATENCY_MISFIT * times[peaks]) ** 2
    widest = times[-1] ** 2 / 12
    return np.sqrt(np.where(peaks == times.size - 1, widest, np.minimum(variance, widest)))


def mismatched_shapes(state: FitState) -> Mask:
    """Flag, (n_channels, n_conditions), the clear responses that are not theta times the shape."""
    fits, flags = state.channels, state.channels.p_any_shape < CLEAR
    if fits.shape is None:
        return np.zeros_like(flags)
    for k, curves in enumerate(state.curves):
        both = np.stack([fits.mean[:, k], fits.theta[:, k, None] * fits.shape[:, k]], axis=1)
        products = both @ (curves.sampled.T @ curves.sampled) @ both.transpose(0, 2, 1)
        needed = np.sqrt(LEAST_CAPTURED * products[:, 0, 0] * products[:, 1, 1])
        flags[:, k] &= products[:, 0, 1] < needed
    return flags


def single_responses(state: FitState) -> Floats:
    """Return each trial's response, (n_trials, n_channels, n_times)."""
    state.require_trials()
    fits = state.channels
    shape = (state.condition.size, len(fits.mean), state.times.size)
    check_memory(
        "The single trials", np.prod(shape, dtype=float), "Lower tmax, or fit fewer channels."
    )
    modes, departures, _ = state.single_trials.get()
    responses = np.empty(shape)
    for i, (k, duration) in enumerate(zip(state.condition, state.duration, strict=True)):
        weights = fits.mean[:, k] + np.einsum("nm,nmk->nk", departures[:, i], modes[:, k])
        weights += state.modulators[i] @ fits.mean[:, len(state.event_id) :]
        responses[i] = weights @ state.curves[k].at(state.times, duration).T
    return responses


def widening(df: Floats, errors: Floats | None = None) -> Floats:
    """Return the factor on a standard error that makes 1.96 of it a 95 % band.

    With ``errors``, (n_channels, k, n_times), whose columns' dot products are the covariances
    between times, the band holds over the whole curve.
    """
    low = stdtrit(df, 1 - ALPHA / 2)
    if errors is not None:
        length = _path_length(errors)
        high = stdtrit(df, 1 - ALPHA / 2 / errors.shape[2])  # Bonferroni's bound
        for _ in range(BAND_HALVINGS):
            u = np.sqrt(low * high)
            crossings = length / np.pi * np.exp(-(df - 1) / 2 * np.log1p(u**2 / df))
            narrow = 2 * stdtr(df, -u) + crossings > ALPHA
            low, high = np.where(narrow, u, low), np.where(narrow, high, u)
    return low / ndtri(1 - ALPHA / 2)


def _path_length(errors: Floats) -> Floats:
    """Sum the angles between successive times, skipping those where the model allows no error."""
    sizes = np.linalg.norm(errors, axis=1)
    sizes = np.where(sizes > 0, sizes, np.nan)
    cosines = np.sum(errors[..., 1:] * errors[..., :-1], axis=1) / (sizes[:, 1:] * sizes[:, :-1])
    return np.nansum(np.arccos(np.minimum(np.abs(cosines), 1)), axis=1)
