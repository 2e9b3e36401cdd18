"""A fit's weights as curves in time."""

import numpy as np

from .._arrays import Floats, Ints, Mask
from .._recording.checks import check_memory
from .state import FitState

PEAK_REACH = 0.5  # s on either side of a peak, over which its curvature is taken
LATENCY_MISFIT = 0.017  # of a latency: the SD of rounding it to the family's steps of 6 %
CLEAR = 1e-3  # the p_any_shape below which a channel's curve can be held against its shape
LEAST_CAPTURED = 0.7  # of a curve's power, that must lie along the shape for theta to describe it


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
