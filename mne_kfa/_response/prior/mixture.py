"""The mixture's components: what each makes of each pair, for one effect.

The likelihood is written as an estimate y with an error covariance E. A Gaussian component with
covariance V then has the marginal likelihood N(y; 0, V + E), the posterior mean V (V + E)^-1 y and
the posterior covariance V (V + E)^-1 E; Bishop (2006), equations 2.115 and 2.116.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import Floats, Ints, compiled
from ..design.basis import Basis
from ..design.family import lagged_members
from ..matrices import apply, invert
from ..noise.likelihood import Likelihood
from ..pairs import Pairs

SCALES = np.array([0.7, 2.0])  # f: the free components' sizes
# A^-1: the precision of the canonical amplitudes, as if half of the pairs responded.
PRECISION = np.linalg.inv(2.0 * np.array([[1.0, -0.9], [-0.9, 1.0]]))
P12 = float(PRECISION[0, 1])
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
    likelihood, top = np.empty((g.shape[1], *lagged.shape)), np.empty(g.shape[1])
    _compare_members(p, g, lagged, likelihood, top)
    offset = silent.log_likelihood[0] + top + np.linalg.slogdet(PRECISION)[1] / 2
    return Canonical(likelihood, offset[:, None], p, g)


def canonical_moments(canonical: Canonical, members: Floats, lags: Floats) -> Floats:
    """Return E[a] and E[a^2], (2, n_pairs, 2 slots, n_members), times each member's responsibility.

    ``members`` is each pair's prior on them, and ``lags`` the lags' responsibilities.
    """
    lags = lags / ((members[:, None] @ canonical.likelihood)[:, 0] + 1e-300)
    moments = np.zeros((2, len(members), 2, members.shape[1]))
    arrays = canonical.precision, canonical.score, lagged_members(), canonical.likelihood
    _sum_amplitudes(*arrays, members, lags, moments)
    return moments


@compiled
def _compare_members(p: Floats, g: Floats, lagged: Ints, likelihood: Floats, top: Floats) -> None:
    """Fill in exp(g'P^-1 g / 2 - top) / sqrt(det P), with each pair's ``top`` exponent."""
    for n in range(len(likelihood)):
        top[n] = 0.0
        for m in range(len(lagged)):
            for lag in range(lagged.shape[1]):
                p1, g1, p2, g2 = (
                    p[0, n, m],
                    g[0, n, m],
                    p[1, n, lagged[m, lag]],
                    g[1, n, lagged[m, lag]],
                )
                gain = (g1**2 * p2 + g2**2 * p1 - 2 * P12 * g1 * g2) / (2 * (p1 * p2 - P12**2))
                likelihood[n, m, lag], top[n] = gain, max(top[n], gain)
        for m in range(len(lagged)):
            for lag in range(lagged.shape[1]):
                determinant = p[0, n, m] * p[1, n, lagged[m, lag]] - P12**2
                likelihood[n, m, lag] = np.exp(likelihood[n, m, lag] - top[n]) / np.sqrt(
                    determinant
                )


@compiled
def _sum_amplitudes(
    p: Floats,
    g: Floats,
    lagged: Ints,
    likelihood: Floats,
    members: Floats,
    lags: Floats,
    moments: Floats,
) -> None:
    """Add up the moments of a ~ N(P^-1 g, P^-1) over the components."""
    for n in range(len(likelihood)):
        for m in range(len(lagged)):
            for lag in range(lagged.shape[1]):
                chance, later = members[n, m] * likelihood[n, m, lag] * lags[n, lag], lagged[m, lag]
                p1, g1, p2, g2 = p[0, n, m], g[0, n, m], p[1, n, later], g[1, n, later]
                scale = 1 / (p1 * p2 - P12**2)
                a1, a2 = (p2 * g1 - P12 * g2) * scale, (p1 * g2 - P12 * g1) * scale
                moments[0, n, 0, m] += chance * a1
                moments[1, n, 0, m] += chance * (a1**2 + p2 * scale)
                moments[0, n, 1, later] += chance * a2
                moments[1, n, 1, later] += chance * (a2**2 + p1 * scale)
