"""The study's mean response in each pair, m = B x, with its uncertainty.

B's likelihood has the information sum_i x_i x_i' (x) W_i and the score sum_i x_i (x) W_i y_i, so a
person is left out by subtraction. Each column of B has the prior N(0, A M A). M is learnt from all
pairs, and the diagonal A has a size for each pair, term and condition. That lets a silent pair, or
a covariate without effect, come to nothing; MacKay (1992), Neural Computation 4, 415.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import Floats
from ..._response.matrices import apply, invert, outer
from ..._response.noise.likelihood import Likelihood
from ..._response.prior.updates import update_covariance, update_variance
from .estimates import PairEstimates, Space
from .mixture import Components

UPDATES = 4
PSEUDO_PAIRS = 3.0  # whose means have the covariance that M starts from
PSEUDO_WEIGHTS = 0.2  # weights that have the mean size, so that none reaches zero


class Means(NamedTuple):
    """B's posterior mean, (n_pairs, n_terms, n_weights), and covariance, with those axes twice."""

    value: Floats
    error: Floats

    def at(self, x: Floats) -> Floats:
        """Return m for a person's regressors."""
        return x @ self.value

    def error_at(self, x: Floats) -> Floats:
        """Return the covariance of that m."""
        return np.einsum("st,psitj->pij", outer(x), self.error)


def mean_likelihood(components: Components, estimate: PairEstimates, x: Floats) -> Likelihood:
    """Return one run's part of B's likelihood."""
    precision = np.einsum("fp,fpij->pij", components.responsibility, components.precision)
    score = apply(precision, estimate.value)
    return Likelihood(np.kron(outer(x)[None], precision), np.kron(x[None], score))


def fit_means(space: Space, likelihood: Likelihood, sizes: Floats) -> Means:
    """Learn B's prior and apply it, starting from each pair's squared size."""
    information, score = likelihood
    n_pairs, n_weights = len(score), len(space.moment)
    n_terms = score.shape[1] // n_weights
    shape, terms = (n_pairs, n_terms, *space.shape), np.arange(n_terms)
    moment = space.moment
    variances = np.tile(sizes[:, None, None], (1, n_terms, space.shape[1]))
    for update in range(UPDATES + 1):
        # With u = A^-1 B, whose prior is M: the posterior precision is A J A + M^-1.
        roots = np.broadcast_to(np.sqrt(variances)[:, :, None, :, None], shape).reshape(n_pairs, -1)
        prior, scaled = np.kron(np.eye(n_terms), invert(moment)[0]), information * outer(roots)
        error = invert(scaled + prior)[0]
        value = apply(error, roots * score)
        if update == UPDATES:
            break
        gradient, determined = value @ prior, error @ scaled
        power, count = (
            np.maximum(each.reshape(shape).sum(axis=(2, 4)), 0)
            for each in (gradient * value, np.einsum("pii->pi", determined))
        )
        usual = variances.mean(axis=(0, 2), keepdims=True)
        variances = update_variance(variances, power, count, usual, PSEUDO_WEIGHTS)
        blocks = (prior @ determined.sum(axis=0)).reshape(n_terms, n_weights, n_terms, n_weights)
        gradient, trace = gradient.reshape(-1, n_weights), blocks[terms, :, terms].sum(axis=0)
        moment = update_covariance(
            moment, gradient.T @ gradient, (trace + trace.T) / 2, space.moment, PSEUDO_PAIRS
        )
        moment *= np.trace(space.moment) / np.trace(moment)  # the sizes hold the scale
    axes = (n_terms, n_weights)
    return Means((roots * value).reshape(-1, *axes), (error * outer(roots)).reshape(-1, *axes * 2))
