"""A parameter that each channel has, from a distribution that all channels share."""

import numpy as np

from .._arrays import Floats

UPDATES = 10


def responsibilities(log_likelihood: Floats, counts: Floats, imagined: Floats) -> Floats:
    """Return each channel's posterior over a grid of values, (n_channels, n_values).

    The prior is learnt by expectation-maximisation. ``counts`` is what each channel counts for,
    and ``imagined`` how many channels have each value before any data.
    """
    likelihood = np.exp(log_likelihood - log_likelihood.max(axis=1, keepdims=True))
    shares = imagined
    for _ in range(UPDATES):
        posterior = shares * likelihood / (likelihood @ shares)[:, None]
        shares = counts @ posterior + imagined
    return posterior
