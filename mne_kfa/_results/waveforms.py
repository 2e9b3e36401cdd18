"""A fit's weights as curves in time."""

import numpy as np

from .._arrays import Floats
from .._recording.checks import check_memory
from .state import FitState


def mean_responses(state: FitState) -> Floats:
    """Return the posterior means, (n_channels, n_conditions, n_times)."""
    mean = state.channels.mean
    return np.stack([mean[:, k] @ c.at(state.times).T for k, c in enumerate(state.curves)], axis=1)


def response_sd(state: FitState, condition: int) -> Floats:
    """Return one condition's posterior standard deviation, (n_channels, n_times)."""
    table = state.curves[condition].at(state.times)
    variance = np.einsum("nti,ti->nt", table @ state.channels.covariance[:, condition], table)
    return np.sqrt(np.maximum(variance, 0))


def single_responses(state: FitState) -> Floats:
    """Return each trial's response, (n_trials, n_channels, n_times)."""
    fits = state.channels
    shape = (state.condition.size, len(fits.mean), state.times.size)
    check_memory(
        "The single trials", np.prod(shape, dtype=float), "Lower tmax, or fit fewer channels."
    )
    modes, departures = state.single_trials.get()
    responses = np.empty(shape)
    for i, (k, duration) in enumerate(zip(state.condition, state.duration, strict=True)):
        weights = fits.mean[:, k] + np.einsum("nm,nmk->nk", departures[:, i], modes[:, k])
        responses[i] = weights @ state.curves[k].at(state.times, duration).T
    return responses
