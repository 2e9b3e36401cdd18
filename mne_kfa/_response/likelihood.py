"""Each channel's likelihood of its weights, log p(y | w) = s'w - w'J w / 2 + constant.

Couplings and mean responses are constant states, so the Kalman smoother's answer has a closed
form: whiten, sum the information over time, and integrate the couplings out.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri, dtrtrs

from .._arrays import Floats, count_true, diagonal, matvec, power
from .._recording.grid import Grid
from .._recording.samples import typical_size
from .._settings import QUIETEST
from .design import Design
from .noise import FLAT, Noise
from .pairs import Pairs

BATCH = 1e6  # numbers in the arrays that are worked on at once


class Likelihood(NamedTuple):
    """J and s, of shape (..., n_weights, n_weights) and (..., n_weights)."""

    information: Floats
    score: Floats


class Sizes(NamedTuple):
    """Squared sizes, (n_channels, n_effects): the chromophore's mean, and the channel's least."""

    typical: Floats
    certain: Floats


@dataclass(frozen=True)
class Regression:
    """What the data say, before any prior on the responses. Axis 0 is the channel.

    Attributes
    ----------
    likelihood : Likelihood
        Of all the effects' weights together.
    couplings : array, shape (n, n_regressors)
    scalp_score : array, shape (n, n_weights)
        The score that the fitted physiology would have added, had it been left in.
    sigma : array, shape (n,)
    innovations : array, shape (n, n_rows)
        The whitened residuals, over sigma.
    df : array, shape (n,)
        How well the noise level in the response's band is known, as degrees of freedom.
    noise : Noise
    """

    likelihood: Likelihood
    couplings: Floats
    scalp_score: Floats
    sigma: Floats
    innovations: Floats
    df: Floats
    noise: Noise


def regress(changes: Floats, scalp: Floats, design: Design, noise: Noise, grid: Grid) -> Regression:
    """Fit (n_channels, n_rows) of changes with the scalp regressors and the design."""
    (n, n_rows), n_scalp, n_weights = changes.shape, scalp.shape[1], design.matrix.shape[1]
    columns = np.column_stack([scalp, design.matrix, np.zeros(n_rows)])
    ridges = np.column_stack([noise.ridges, np.full((n, n_weights), FLAT), np.zeros(n)])
    roots, innovations = np.empty((n, n_weights + 1, n_weights + 1)), np.empty((n, n_rows))
    couplings, overlaps = np.empty((n, n_scalp)), np.empty((n, n_weights))
    for i, data in enumerate(np.where(noise.known, changes, 0.0)):
        columns[:, -1] = data
        white = noise.whitener(i)(columns)
        gram = white.T @ white
        gram.flat[:: len(gram) + 1] += ridges[i]
        gram[-1, -1] *= 1 + 1e-8  # keeps sigma above zero for data without noise
        # With the data as the last column, the Cholesky factor holds the whole regression.
        lower = dpotrf(gram, lower=True)[0]
        fit = dtrtrs(lower[:-1, :-1], lower[-1, :-1], lower=True, trans=True)[0]
        roots[i], innovations[i] = lower[n_scalp:, n_scalp:], white[:, -1] - white[:, :-1] @ fit
        couplings[i], overlaps[i] = fit[:n_scalp], gram[n_scalp:-1, :n_scalp] @ fit[:n_scalp]

    spare = np.maximum(count_true(noise.known) * (1 - grid.emptied) - design.n_weights, 1)
    order = count_true(noise.taps[:, 1:] != 0)
    # An estimated filter flatters the fit and costs efficiency, each by about order / n. Fitted
    # couplings take noise mostly from the slow band, where the responses are.
    inflation = 1 + (2 * order + noise.n_couplings) / spare
    variance = roots[:, -1, -1] ** 2 / spare
    if noise.floor > QUIETEST:  # the noise that a low-pass filter took away is put back
        variance += noise.floor * power(noise.taps) * typical_size(changes, 0.95) ** 2 / 4
    sigma = np.sqrt(inflation * variance) + 1e-150
    roots /= sigma[:, None, None]
    score, information = matvec(roots[:, :-1, :-1], roots[:, -1, :-1]), roots[:, :-1, :-1]
    for own in batches(n, n_weights**2):  # in place, since this is the fit's largest array
        information[own] = information[own] @ information[own].mT
    df = np.maximum(spare - noise.n_couplings, 2) / (1 + order)
    scalp_score, innovations = overlaps / sigma[:, None] ** 2, innovations / sigma[:, None]
    likelihood = Likelihood(information, score)
    return Regression(likelihood, couplings, scalp_score, sigma, innovations, df, noise)


def marginalise(joint: Likelihood, design: Design, pairs: Pairs) -> Likelihood:
    """Return each effect's likelihood, (n_channels, n_effects, ...), whatever the others' are.

    They may have any response of a plausible size. This is the marginal of the joint posterior,
    with the effect's own prior divided back out.
    """
    n, n_effects = len(joint.score), len(design.shapes)
    score = joint.score.reshape(n, n_effects, -1)
    alone = Likelihood(blocks(joint.information, n_effects), score)
    if n_effects == 1:
        return alone
    moments = np.array([shapes.free for shapes in design.shapes])
    sizes = 2 * np.add(*squared_sizes(alone, design, pairs))
    each = Likelihood(np.empty(alone.information.shape), np.empty(score.shape))
    for own in batches(n, joint.information[0].size):
        covariance = posterior_covariance(joint.information[own], moments, sizes[own])
        precision = np.linalg.inv(blocks(covariance, n_effects))
        # That is the precision less the prior's, in a form that loses no digits with scarce data.
        information = product_blocks(joint.information[own], covariance, n_effects) @ precision
        mean = matvec(covariance, joint.score[own]).reshape(score[own].shape)
        each.information[own] = (information + information.mT) / 2
        each.score[own] = matvec(precision, mean)
    return each


def posterior_covariance(information: Floats, moments: Floats, sizes: Floats) -> Floats:
    """Return (J + V^-1)^-1, where V has the block size * moment for each effect."""
    total = information.copy()
    blocks(total, len(moments))[:] += np.linalg.inv(moments) / sizes[..., None, None]
    for matrix in total:
        factor, failed = dpotrf(matrix, lower=True)
        if failed:
            raise np.linalg.LinAlgError("The weights' precision is not positive definite.")
        matrix[:] = dpotri(factor, lower=True, overwrite_c=True)[0]
    total += np.tril(total, -1).mT
    return total


def batches(count: int, size: float) -> list[slice]:
    """Split items that each need ``size`` numbers, so that memory does not grow with them."""
    step = max(int(BATCH / max(size, 1)), 1)
    return [slice(first, first + step) for first in range(0, count, step)]


def product_blocks(left: Floats, right: Floats, count: int) -> Floats:
    """Return the `blocks` of ``left @ right.mT``, without the rest of it."""
    shape = len(left), count, -1, left.shape[2]
    return left.reshape(shape) @ right.reshape(shape).mT


def blocks(matrices: Floats, count: int) -> Floats:
    """Return the ``count`` diagonal blocks of each of a stack of matrices."""
    size = matrices.shape[-1] // count
    return np.einsum("ncicj->ncij", matrices.reshape(-1, count, size, count, size))


def squared_sizes(each: Likelihood, design: Design, pairs: Pairs) -> Sizes:
    """Return the sizes a^2 in w ~ N(0, a^2 M), for the second moment M of a free response.

    E[s'M s] = tr(M J) + a^2 tr(M J M J), whatever the response's shape. The mean is at least half
    a standard error, and a channel's own is discounted by three.
    """
    moments = np.array([shapes.free for shapes in design.shapes])
    product = moments @ each.information
    gain = np.einsum("ncij,ncji->nc", product, product)
    size = (np.vecdot(matvec(moments, each.score), each.score) - diagonal(product).sum(2)) / gain
    error, typical = gain**-0.5, np.empty(size.shape)
    for channels, rows in pairs.by_kind():
        usual = np.median(error[rows], axis=0)
        mean = np.average(size[rows], axis=0, weights=1 / (error[rows] + usual))
        typical[channels] = np.maximum(mean, usual / 2)
    return Sizes(typical, np.maximum(size - 3 * error, 0))
