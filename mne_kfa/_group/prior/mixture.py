"""What the study's prior makes of one run.

A component N(m, C) has the marginal likelihood N(y; m, C + E). With W = (C + E)^-1, its posterior
has the mean m + C W (y - m) and the covariance C W E; Bishop (2006), equations 2.115 and 2.116.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import Floats
from ..._response.matrices import apply, invert, outer
from ..._response.mixing import responsibilities
from .estimates import PairEstimates, Space

SCALES = np.array([0.3, 1.0, 2.5])  # f: people differ in how far they are from the mean
PSEUDO_COUNTS = np.array([1.0, 2.0, 1.0, 0.15])  # pairs at each scale, and unlike the study


class Spread(NamedTuple):
    """How people differ: V, each pair's b, and the variances g and t of the gain and delay."""

    covariance: Floats
    scales: Floats
    factors: Floats


class Components(NamedTuple):
    """The components' fits. Axis 0 is the scale, and axis 1 the pair.

    Attributes
    ----------
    covariance, precision, gradient : array
        C, W and W (y - m).
    responsibility : array
        It falls short of 1 by the probability that the pair is unlike the study's.
    """

    covariance: Floats
    precision: Floats
    gradient: Floats
    responsibility: Floats


def loadings(space: Space, mean: Floats) -> Floats:
    """Return m and D m, (2, n_pairs, n_weights): the changes that a gain and a delay make."""
    return np.array([mean, mean @ space.slope.T])


def fit_components(
    space: Space,
    estimate: PairEstimates,
    spread: Spread,
    mean: Floats,
    mean_error: Floats | float = 0.0,
) -> Components:
    """Fit each scale, and learn from the run's pairs how common each component is in it."""
    between = spread.scales[:, None, None] * spread.covariance
    between += np.tensordot(spread.factors, outer(loadings(space, mean)), 1)
    covariance = SCALES[:, None, None, None] * between + mean_error
    precision, log_determinant = invert(covariance + estimate.error)
    residual = estimate.value - mean
    gradient = apply(precision, residual)
    logs = np.vstack(
        [-(log_determinant + np.sum(gradient * residual, axis=2)) / 2, estimate.unlike]
    )
    responsibility = responsibilities(logs.T, estimate.present.astype(float), PSEUDO_COUNTS).T
    return Components(covariance, precision, gradient, responsibility[:-1] * estimate.present)


def posteriors(
    components: Components, estimate: PairEstimates, mean: Floats
) -> tuple[Floats, Floats]:
    """Return each component's posterior mean and covariance."""
    prior = components.covariance
    covariance = prior @ components.precision @ estimate.error
    return mean + apply(prior, components.gradient), (covariance + covariance.swapaxes(2, 3)) / 2
