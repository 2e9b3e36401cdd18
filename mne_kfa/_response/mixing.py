"""Probabilities over a grid: a value for each channel, from a distribution that all share."""

import numpy as np

from .._arrays import Floats

UPDATES = 10


def normalise(logs: Floats) -> Floats:
    """Return probabilities along the last axis, from their logarithms plus any constant."""
    weights = np.exp(logs - logs.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def responsibilities(log_likelihood: Floats, counts: Floats, pseudo_counts: Floats) -> Floats:
    """Return each channel's posterior over a grid of values, (n_channels, n_values).

    The prior is learnt by expectation-maximisation. ``counts`` is what each channel counts for,
    and ``pseudo_counts`` how many channels have each value before any data.
    """
    likelihood = normalise(log_likelihood)
    shares = pseudo_counts
    for _ in range(UPDATES):
        posterior = shares * likelihood / (likelihood @ shares)[:, None]
        shares = counts @ posterior + pseudo_counts
    return posterior
