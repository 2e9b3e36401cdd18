"""The mixture's components: what each makes of each pair, for one effect.

The likelihood is written as an estimate y with an error covariance E. A Gaussian component with
covariance V then has the marginal likelihood N(y; 0, V + E), the posterior mean V (V + E)^-1 y and
the posterior covariance V (V + E)^-1 E; Bishop (2006), equations 2.115 and 2.116.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import Floats, Ints
from ..design.basis import Basis
from ..design.family import lagged_members
from ..matrices import apply, invert
from ..noise.likelihood import Likelihood
from ..pairs import Pairs

SCALES = np.array([0.7, 2.0])  # f: the free components' sizes
# A^-1: the precision of the canonical amplitudes, as if half of the pairs responded.
PRECISION = np.linalg.inv(2.0 * np.array([[1.0, -0.9], [-0.9, 1.0]]))
VAGUE = 1e-4  # precision added to the information, so that it has an inverse


class Estimate(NamedTuple):
    """y and E, for HbO's weights and then HbR's. Axis 0 is the pair."""

    value: Floats
    error: Floats


class Free(NamedTuple):
    """The free components' fits. Axis 0 is the scale, and axis 1 the pair."""

    log_likelihood: Floats
    precision: Floats  # (V + E)^-1
    gradient: Floats  # (V + E)^-1 y


class Canonical(NamedTuple):
    """The canonical components' fits.

    Attributes
    ----------
    likelihood : array, shape (n_pairs, n_members, n_lags)
        Over ``exp(offset)``.
    offset : array, shape (n_pairs, 1)
    precision, score : array, shape (2, n_pairs, n_members)
        The diagonal of P, and g, for each slot and its own member.
    """

    likelihood: Floats
    offset: Floats
    precision: Floats
    score: Floats


class Moments(NamedTuple):
    """E[w] and E[w w'] by pair and slot, with each pair's marginal log-likelihood."""

    mean: Floats
    second: Floats
    log_likelihood: Floats


def by_slot(mean: Floats, second: Floats) -> tuple[Floats, Floats]:
    """Split a pair's moments into its two channels'."""
    size = mean.shape[-1] // 2
    blocks = [second[..., :size, :size], second[..., size:, size:]]
    return mean.reshape(*mean.shape[:-1], 2, size), np.stack(blocks, axis=-3)


def pair_estimates(likelihood: Likelihood, pairs: Pairs) -> Estimate:
    """Return y = J^-1 s and E = J^-1 by pair.

    The two channels' errors are taken as independent. Their correlation differs from one curve to
    the next, and a single figure for it made real responses' curves worse.
    """
    size = likelihood.score.shape[1]
    errors = invert(pairs.gather(likelihood.information) + VAGUE * np.eye(size))[0]
    error = np.zeros((len(errors), 2 * size, 2 * size))
    error[:, :size, :size], error[:, size:, size:] = errors[:, 0], errors[:, 1]
    return Estimate(apply(errors, pairs.gather(likelihood.score)).reshape(-1, 2 * size), error)


def fit_free(estimate: Estimate, covariance: Floats, scales: Floats = SCALES) -> Free:
    """Fit the components N(0, f^2 V). A scale of zero is the silent one."""
    precision, log_determinant = invert(
        estimate.error + scales[:, None, None, None] ** 2 * covariance
    )
    gradient = apply(precision, estimate.value)
    return Free(
        -(log_determinant + np.sum(gradient * estimate.value, axis=2)) / 2, precision, gradient
    )


def fit_canonical(silent: Free, basis: Basis) -> Canonical:
    """Fit the components w = H a, from the silent one's fit.

    The amplitudes have the posterior precision P = H'E^-1 H + A^-1 and the score g = H'E^-1 y.
    Over silence, they add (g'P^-1 g - log det P A) / 2 to the log-likelihood.
    """
    size, lagged = basis.shapes.shape[1], lagged_members()
    blocks = np.einsum("nsisj->snij", silent.precision.reshape(-1, 2, size, 2, size))
    p = blocks.reshape(2, -1, size**2) @ basis.products.T + PRECISION[0, 0]
    g = silent.gradient.reshape(-1, 2, size).swapaxes(0, 1) @ basis.shapes.T
    p1, p2, g1, g2 = p[0, ..., None], p[1][:, lagged], g[0, ..., None], g[1][:, lagged]
    determinant = p1 * p2 - PRECISION[0, 1] ** 2
    gain = (g1**2 / 2 * p2 + (p1 / 2 * g2 - PRECISION[0, 1] * g1) * g2) / determinant
    top = gain.max(axis=(1, 2))
    likelihood = np.exp(gain - top[:, None, None]) / np.sqrt(determinant)
    offset = silent.log_likelihood[0] + top + np.linalg.slogdet(PRECISION)[1] / 2
    return Canonical(likelihood, offset[:, None], p, g)


def canonical_amplitudes(canonical: Canonical, pair: Ints, members: Ints) -> tuple[Floats, Floats]:
    """Return the mean P^-1 g and the variance of a, for (2, n) of ``members`` in n pairs."""
    p, g = (each[[[0], [1]], pair, members] for each in (canonical.precision, canonical.score))
    determinant = p[0] * p[1] - PRECISION[0, 1] ** 2
    return (p[::-1] * g - PRECISION[0, 1] * g[::-1]) / determinant, p[::-1] / determinant
