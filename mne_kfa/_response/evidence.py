"""Each channel's exact fit of couplings and responses under its own autoregressive noise.

Couplings and mean responses are constant states, so the Kalman smoother's answer has a closed
form: whiten, sum the information over time, and integrate the couplings out.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs

from .._arrays import Floats, Ints, Mask
from .._recording.grid import Grid
from .screening import FLAT, QUIETEST, Screening, screen
from .whitening import burg, level_kept, to_levels, whiten

SPARE_ROWS = 20  # changes that a channel needs beyond one for each response weight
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
        The filter that whitens the levels.
    innovations : array, shape (n, n_rows)
    df : array, shape (n,)
        How well the noise level in the response's band is known, as degrees of freedom.
    screening : Screening
    """

    information: Floats
    score: Floats
    couplings: Floats
    scalp_score: Floats
    noise: Floats
    taps: Floats
    innovations: Floats
    df: Floats
    screening: Screening


def weigh_evidence(
    changes: Floats, scalp: Floats, design: Floats, kinds: Ints, trusted: Mask, grid: Grid
) -> Evidence:
    """Fit (n_channels, n_rows) of changes, NaN where unknown, with the scalp and the design."""
    first = screen(changes, np.column_stack([scalp, design]), scalp.shape[1], kinds, trusted, grid)
    return fit_channels(changes, scalp, design, first)


def fit_channels(changes: Floats, scalp: Floats, design: Floats, first: Screening) -> Evidence:
    """Fit each channel on its own, taking its noise from the screening's residuals."""
    scale, n_scalp = first.scale, scalp.shape[1]
    rate, kept = first.grid.rate, level_kept(first.grid.rate)
    levels = to_levels(np.where(first.known, changes / scale, 0.0), rate)
    columns = to_levels(np.column_stack([scalp, design, levels[0]]), rate, axis=0)
    (n, size), n_weights = first.ridges.shape, design.shape[1]
    ridges = np.column_stack([first.ridges, NOISE_FLOOR * first.known.sum(axis=1) + FLAT])
    taps, innovations = np.empty((n, first.order + 1)), np.empty_like(levels)
    roots, couplings = np.empty((n, n_weights + 1, n_weights + 1)), np.empty((n, n_scalp))
    overlaps, white, last = np.empty((n, n_weights)), np.empty_like(columns), np.eye(size + 1)[-1]
    residuals = to_levels(first.grid.refill(first.residuals), rate)
    for i in range(n):
        taps[i] = burg(residuals[i : i + 1], first.known[i : i + 1], first.order, QUIETEST)
        columns[:, -1] = levels[i]
        whiten(columns, taps[i], kept, np.flatnonzero(~first.known[i]), first.weights, white)
        gram = white.T @ white
        gram.flat[:: size + 2] += ridges[i]
        # With the data as the last column, one factorisation holds every result.
        upper = dpotrf(gram.T)[0]
        combination = dtrtrs(upper, last)[0] * upper[-1, -1]
        roots[i], couplings[i] = upper[n_scalp:, n_scalp:], -combination[:n_scalp]
        innovations[i], overlaps[i] = white @ combination, gram[n_scalp:-1, :n_scalp] @ couplings[i]

    counts = first.known.sum(axis=1, keepdims=True) * (1 - first.grid.emptied)
    spare = np.maximum(counts - design.any(axis=0).sum(), 1)
    order = np.count_nonzero(taps[:, 1:], axis=1, keepdims=True)
    # An estimated filter flatters the fit and costs efficiency, each by about order / n.
    noise = roots[:, -1, -1:] * np.sqrt((1 + 2 * order / spare) / spare)
    factor = roots[:, :-1, :-1] / (noise * scale)[..., None]
    return Evidence(
        information=factor.transpose(0, 2, 1) @ factor,
        score=np.einsum("nij,ni->nj", factor, roots[:, :-1, -1] / noise),
        couplings=scale * couplings,
        scalp_score=overlaps / (noise**2 * scale),
        noise=(noise * scale)[:, 0],
        taps=taps,
        innovations=innovations / noise,
        df=np.maximum(spare[:, 0] - first.n_couplings, 2) / (1 + order[:, 0]),
        screening=first,
    )
