"""The mixture's components: what each makes of each pair, for one effect.

The likelihood is written as an estimate y with an error covariance E. A Gaussian component with
covariance V then has the marginal likelihood N(y; 0, V + E), the posterior mean V (V + E)^-1 y and
the posterior covariance V (V + E)^-1 E; Bishop (2006), equations 2.115 and 2.116.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats
from ..design.basis import Basis
from ..design.family import lagged_members
from ..matrices import apply, invert, outer
from ..noise.likelihood import Likelihood
from ..pairs import Pairs

SCALES = np.array([0.7, 2.0])  # f: the free components' sizes
# A: the covariance of the canonical amplitudes, as if half of the pairs responded.
AMPLITUDES = 2.0 * np.array([[1.0, -0.9], [-0.9, 1.0]])
MOST_CORRELATION = 0.9  # between the errors of HbO and HbR, so that E has an inverse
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
    """The canonical components' fits, each (n_pairs, n_members, n_lags)."""

    likelihood: Floats  # over exp(offset)
    offset: Floats  # (n_pairs, 1)
    amplitude: tuple[Floats, Floats]  # the posterior mean of a
    variance: tuple[Floats, Floats]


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


def pair_estimates(likelihood: Likelihood, pairs: Pairs, patterns: Floats) -> Estimate:
    """Return y = J^-1 s and E = J^-1 by pair, with the correlation of its two channels' noise."""
    size = likelihood.score.shape[1]
    errors = invert(pairs.gather(likelihood.information) + VAGUE * np.eye(size))[0]
    correlation = MOST_CORRELATION * pairs.gather(patterns).prod(axis=1).sum(axis=1)
    roots = np.linalg.cholesky(errors).reshape(-1, 2 * size, size)
    error = roots @ roots.transpose(0, 2, 1)
    error[:, :size, size:] *= correlation[:, None, None]
    error[:, size:, :size] *= correlation[:, None, None]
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
    blocks = silent.precision.reshape(-1, 2, size, 2, size).transpose(1, 3, 0, 2, 4)
    blocks, prior = blocks.reshape(2, 2, -1, size**2), np.linalg.inv(AMPLITUDES)
    same, crossed = _products(basis)
    p11 = (blocks[0, 0] @ same + prior[0, 0])[..., None]
    p22 = (blocks[1, 1] @ same + prior[1, 1])[:, lagged]
    p12 = (blocks[0, 1] @ crossed + prior[0, 1]).reshape(p22.shape)
    scores = silent.gradient.reshape(-1, 2, size) @ basis.shapes.T
    g1, g2 = scores[:, 0, :, None], scores[:, 1, lagged]
    scale = 1 / (p11 * p22 - p12**2)
    a1, a2 = (p22 * g1 - p12 * g2) * scale, (p11 * g2 - p12 * g1) * scale
    gain = (a1 * g1 + a2 * g2) / 2
    top = gain.max(axis=(1, 2))
    likelihood = np.exp(gain - top[:, None, None]) * np.sqrt(scale / np.linalg.det(AMPLITUDES))
    offset = (silent.log_likelihood[0] + top)[:, None]
    return Canonical(likelihood, offset, (a1, a2), (p22 * scale, p11 * scale))


@lru_cache(maxsize=16)
def _products(basis: Basis) -> tuple[Floats, Floats]:
    """Return h_m h_m' and h_m h_(m + lag)' as columns, so that quadratic forms are one product."""
    shapes, size = basis.shapes, basis.shapes.shape[1]
    crossed = shapes[:, None, :, None] * shapes[lagged_members()][:, :, None]
    return outer(shapes).reshape(-1, size**2).T, crossed.reshape(-1, size**2).T
