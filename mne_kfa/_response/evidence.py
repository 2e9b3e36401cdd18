"""Each channel's exact fit of couplings and responses under its own autoregressive noise.

Couplings and mean responses are constant states, so the Kalman smoother's answer has a closed
form: whiten, sum the information over time, and integrate the couplings out.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs

from .._arrays import Floats, Ints, Mask
from .._recording.grid import typical_size
from .screening import FLAT, NOISE_MEMORY, Screening, screen
from .whitening import burg, whiten

SPARE_ROWS = 10  # changes that a channel needs beyond one for each response weight
NOISE_FLOOR = 1e-8  # of a channel's variance; noise-free data would otherwise divide by zero


@dataclass(frozen=True)
class Evidence:
    """What the data say, before any prior on the responses. Axis 0 is the channel.

    Attributes
    ----------
    information, score : array, shape (n, n_weights, n_weights) and (n, n_weights)
        The weights' log-likelihood is ``score @ w - w @ information @ w / 2``.
    couplings : array, shape (n, n_regressors)
    scalp_score : array, shape (n, n_weights)
        The score that the fitted physiology would have added, had it been left in.
    noise : array, shape (n,)
        The innovations' SD.
    taps : array, shape (n, order + 1)
        The whitening filter.
    row_weights : array, shape (n_rows,)
    known : array, shape (n, n_rows)
    innovations : array, shape (n, n_rows)
    df : array, shape (n,)
        How well the noise level in the response's band is known, as degrees of freedom.
    """

    information: Floats
    score: Floats
    couplings: Floats
    scalp_score: Floats
    noise: Floats
    taps: Floats
    row_weights: Floats
    known: Mask
    innovations: Floats
    df: Floats


def weigh_evidence(
    changes: Floats,
    scalp: Floats,
    design: Floats,
    kinds: Ints,
    trusted: Mask,
    rate: float,
) -> Evidence:
    """Fit (n_channels, n_rows) of changes, NaN where unknown, with the scalp and the design."""
    scale = typical_size(changes, 0.95) / 2
    scale = np.where(scale > 0, scale, typical_size(changes, 1.0))[:, None]
    changes = changes / scale
    columns = np.column_stack([scalp, design, np.zeros(len(design))])
    first = screen(changes, columns[:, :-1], scalp.shape[1], kinds, trusted, rate)
    return _fit_channels(changes, scale, columns, scalp.shape[1], first, rate)


def _fit_channels(
    changes: Floats, scale: Floats, columns: Floats, n_scalp: int, first: Screening, rate: float
) -> Evidence:
    n, size, order = len(changes), columns.shape[1] - 1, round(NOISE_MEMORY * rate)
    changes = np.where(first.known, changes, 0.0)
    taps, innovations = np.empty((n, order + 1)), np.empty_like(changes)
    roots, coefficients = np.empty((n, size + 1 - n_scalp, size + 1 - n_scalp)), np.empty((n, size))
    overlaps = np.empty((n, size - n_scalp))
    white, ends = np.empty_like(columns), np.r_[np.zeros(size), 1.0]
    ridges = np.column_stack([first.ridges, NOISE_FLOOR * first.known.sum(axis=1) + FLAT])
    for i in range(n):
        taps[i] = burg(first.residuals[i : i + 1], first.known[i : i + 1], order)
        columns[:, -1] = changes[i]
        whiten(columns, taps[i], first.known[i], first.weights, white)
        gram = white.T @ white
        crossed = gram[n_scalp:-1, :n_scalp].copy()
        gram.flat[:: size + 2] += ridges[i]
        # With the data as the last column, one factorisation holds every result.
        upper = dpotrf(gram.T, overwrite_a=True)[0]
        roots[i] = upper[n_scalp:, n_scalp:]
        combination = dtrtrs(upper, ends)[0] * upper[-1, -1]
        coefficients[i], innovations[i] = -combination[:-1], white @ combination
        overlaps[i] = crossed @ coefficients[i, :n_scalp]

    spare = np.maximum(first.known.sum(axis=1) - columns[:, n_scalp:-1].any(axis=0).sum(), 1)
    noise = roots[:, -1, -1] / np.sqrt(spare)
    factor = roots[:, :-1, :-1] / (noise * scale[:, 0])[:, None, None]
    score = np.einsum("nij,ni->nj", factor, roots[:, :-1, -1] / noise[:, None])
    return Evidence(
        factor.transpose(0, 2, 1) @ factor,
        score,
        scale * coefficients[:, :n_scalp],
        overlaps / (noise**2 * scale[:, 0])[:, None],
        noise * scale[:, 0],
        taps,
        first.weights,
        first.known,
        innovations / noise[:, None],
        np.maximum(spare - first.n_couplings, 2) / (1 + order),
    )
