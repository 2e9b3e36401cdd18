"""Whether the model lacks a regressor, by the score test, which needs no second fit.

With the model's own columns projected out of a whitened regressor x, a channel has the standard
normal statistic z = x'innovations / |x|.
"""

import numpy as np

from ..._arrays import Floats
from .likelihood import Evidence

LEAST_NEW = 0.05  # the share of a regressor that must lie outside the model


def score_columns(
    evidence: Evidence, model: Floats, columns: Floats, freed: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return z and the coefficient, (n_channels, n_columns), of each column of changes alone.

    ``freed`` are fitted changes that ``model`` no longer holds, which return to the innovations.
    """
    # One filter for all channels is near enough: their innovations are white whatever x is.
    white, size = evidence.screening.whiten(np.vstack([model.T, columns.T])), model.shape[1]
    old, new = white[:size], white[size:]
    gram = old @ old.T
    left = new - np.linalg.solve(gram + 1e-9 * gram.trace() * np.eye(size), old @ new.T).T @ old
    length = np.linalg.norm(left, axis=1)
    length[length**2 <= LEAST_NEW * np.sum(new**2, axis=1)] = np.inf
    innovations = evidence.innovations
    if freed is not None:
        innovations = innovations + evidence.screening.whiten(freed) / evidence.noise[:, None]
    z = innovations @ left.T / length
    return z, z * evidence.noise[:, None] / length
