"""A fit's weights as curves in time."""

import numpy as np

from .._arrays import Floats
from .._recording.checks import check_memory
from .state import FitState


def mean_responses(state: FitState) -> Floats:
    """Return the posterior means, (n_channels, n_conditions, n_times)."""
    mean = state.channels.mean
    return np.stack([mean[:, k] @ c.at(state.times).T for k, c in enumerate(state.curves)], axis=1)


def response_sds(state: FitState) -> Floats:
    """Return the posterior standard deviations, (n_channels, n_conditions, n_times)."""
    variances = []
    for k, curves in enumerate(state.curves):
        table = curves.at(state.times)
        variances.append(np.einsum("nti,ti->nt", table @ state.channels.covariance[:, k], table))
    return np.sqrt(np.maximum(np.stack(variances, axis=1), 0))


def single_responses(state: FitState) -> Floats:
    """Return each trial's response, (n_trials, n_channels, n_times)."""
    fits = state.channels
    shape = (state.condition.size, len(fits.mean), state.times.size)
    check_memory(
        "The single trials", np.prod(shape, dtype=float), "Lower tmax, or fit fewer channels."
    )
    responses = np.empty(shape)
    for i, (k, duration) in enumerate(zip(state.condition, state.duration, strict=True)):
        weights = fits.mean[:, k] + np.einsum("nm,nmk->nk", fits.departures[:, i], fits.modes[:, k])
        responses[i] = weights @ state.curves[k].at(state.times, duration).T
    return responses
