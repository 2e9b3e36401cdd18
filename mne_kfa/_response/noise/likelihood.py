"""Each channel's exact fit of couplings and responses under its own autoregressive noise.

Couplings and mean responses are constant states, so the Kalman smoother's answer has a closed
form: whiten, sum the information over time, and integrate the couplings out.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats, Mask, compiled, count_true, in_threads
from ..._kalman.steps import cholesky
from ..._recording.grid import Grid
from ..matrices import lower_gram, power
from ..pairs import Pairs
from .gaps import remove_gaps
from .screening import FLAT, QUIETEST, Screening, screen
from .whitening import burg, convolve_rows, dot, level_kept, to_levels

SPARE_ROWS = 20  # changes that a channel needs beyond one for each response weight
FILTERED_AWAY = 0.04  # of a channel's variance: the white noise that low-passed data are given
NOISE_FLOOR = 1e-8  # of a channel's variance; noise-free data would otherwise divide by zero


class Likelihood(NamedTuple):
    """J and s, of shape (n_channels, n_weights, n_weights) and (n_channels, n_weights)."""

    information: Floats
    score: Floats


@dataclass(frozen=True)
class Evidence:
    """What the data say, before any prior on the responses. Axis 0 is the channel.

    Attributes
    ----------
    likelihood : Likelihood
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

    likelihood: Likelihood
    couplings: Floats
    scalp_score: Floats
    noise: Floats
    taps: Floats
    innovations: Floats
    df: Floats
    screening: Screening


def weigh_evidence(
    changes: Floats,
    scalp: Floats,
    design: Floats,
    pairs: Pairs,
    grid: Grid,
    low_passed: bool = False,
) -> Evidence:
    """Fit (n_channels, n_rows) of changes, NaN where unknown, with the scalp and the design."""
    floor = FILTERED_AWAY if low_passed else QUIETEST
    first = screen(changes, np.column_stack([scalp, design]), scalp.shape[1], pairs, grid, floor)
    return fit_channels(changes, scalp, design, first)


def fit_channels(changes: Floats, scalp: Floats, design: Floats, first: Screening) -> Evidence:
    """Fit each channel on its own, taking its noise from the screening's residuals."""
    scale, n_scalp = first.scale, scalp.shape[1]
    rate, kept = first.grid.rate, level_kept(first.grid.rate)
    n_known = count_true(first.known)
    levels = to_levels(np.where(first.known, changes, 0.0), rate) / scale
    columns = to_levels(np.vstack([scalp.T, design.T]), rate)
    residuals = to_levels(first.grid.refill(first.residuals), rate)
    ridges = np.column_stack([first.ridges, NOISE_FLOOR * n_known + FLAT])
    n, n_weights = len(levels), design.shape[1]
    taps, innovations = np.empty((n, first.order + 1)), np.zeros(levels.shape)
    roots = np.empty((n, n_weights + 1, n_weights + 1))
    couplings, overlaps = np.empty((n, n_scalp)), np.empty((n, n_weights))
    each = levels, residuals, first.known, ridges, taps, innovations, roots, couplings, overlaps
    in_threads(
        lambda rows: _fit(columns, kept, first.floor, first.weights, *(a[rows] for a in each)),
        n,
        levels.size * len(columns) ** 2,
    )

    counts = n_known[:, None] * (1 - first.grid.emptied)
    spare = np.maximum(counts - design.any(axis=0).sum(), 1)
    order = count_true(taps[:, 1:] != 0)[:, None]
    # An estimated filter flatters the fit and costs efficiency, each by about order / n. Fitted
    # couplings take noise mostly from the slow band, where the responses are.
    inflation = 1 + (2 * order + first.n_couplings[:, None]) / spare
    # Noise that was filtered away is put back, as its expected share of the innovations.
    restored = (first.floor - QUIETEST) * power(taps)[:, None]
    noise = np.sqrt((roots[:, -1, -1:] ** 2 / spare + restored) * inflation)
    factor = roots[:, :-1, :-1] / (noise * scale)[..., None]
    return Evidence(
        likelihood=Likelihood(
            information=factor.transpose(0, 2, 1) @ factor,
            score=np.einsum("nij,ni->nj", factor, roots[:, :-1, -1] / noise),
        ),
        couplings=scale * couplings,
        scalp_score=overlaps / (noise**2 * scale),
        noise=(noise * scale)[:, 0],
        taps=taps,
        innovations=innovations / noise,
        df=np.maximum(spare[:, 0] - first.n_couplings, 2) / (1 + order[:, 0]),
        screening=first,
    )


@compiled
def _fit(
    columns: Floats,
    kept: float,
    floor: float,
    weights: Floats,
    levels: Floats,
    residuals: Floats,
    known: Mask,
    ridges: Floats,
    taps: Floats,
    innovations: Floats,
    roots: Floats,
    couplings: Floats,
    overlaps: Floats,
) -> None:
    """Fill in the last five. With the data as the last column, one factorisation holds them all."""
    size, n_scalp = len(columns) + 1, couplings.shape[1]
    padded = size + -size % 3
    white, combination = np.zeros((padded, weights.size)), np.zeros(size)
    gram, lower = np.zeros((padded, padded)), np.zeros((size, size))
    for i in range(len(levels)):
        own = burg(residuals[i : i + 1], known[i : i + 1], taps.shape[1] - 1, floor)
        for j in range(own.size):
            taps[i, j] = own[j]
        convolve_rows(columns, taps[i], weights, white)
        convolve_rows(levels[i : i + 1], taps[i], weights, white[size - 1 :])
        remove_gaps(white[:size], taps[i], kept, known[i], weights)
        lower_gram(white, gram)
        for j in range(size):
            gram[j, j] += ridges[i, j]
            combination[j] = j == size - 1
        cholesky(gram, lower)
        for j in range(size - 1, 0, -1):  # back-substitution leaves [-coefficients, 1]
            for k in range(j):
                combination[k] -= lower[j, k] * combination[j]
            combination[j - 1] = (
                combination[j - 1] / lower[j - 1, j - 1] if lower[j - 1, j - 1] else 0.0
            )
        for j in range(size):
            for t in range(weights.size):
                innovations[i, t] += combination[j] * white[j, t]
        for j in range(n_scalp):
            couplings[i, j] = -combination[j]
        for j in range(size - n_scalp):
            for k in range(size - n_scalp):
                roots[i, k, j] = lower[n_scalp + j, n_scalp + k]
        for j in range(size - 1 - n_scalp):
            overlaps[i, j] = dot(gram[n_scalp + j], couplings[i])
