"""Learn how people differ, by expectation-maximisation over their runs."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats
from ..._response.noise.likelihood import Likelihood
from ..._response.prior.updates import update_covariance, update_variance
from .estimates import PairEstimates, Space
from .means import Means, fit_means, mean_likelihood
from .mixture import SCALES, Spread, fit_components, loadings

UPDATES = 8  # stopping early keeps V from fitting the noise
WIDE = 0.3  # the first V's squared size; the updates narrow a V faster than they widen one
USUAL_SPREAD = 0.02  # V_0 over M: beyond gain and delay, people differ by a seventh of a response
USUAL_FACTORS = np.array([0.2, 0.5]) ** 2  # from the SDs of the gain, and of the delay in s
PSEUDO_PAIRS = 2.0  # that have V_0, and the usual factors
PSEUDO_WEIGHTS = 2.0  # weights of a pair that have b = 1


class Observation(NamedTuple):
    """A run's data, its subject's regressors, and its share of that subject's runs."""

    subject: int
    estimate: PairEstimates
    x: Floats
    share: float


@dataclass(frozen=True)
class Population:
    """The learnt parameters. ``sizes`` is each pair's typical squared amplitude."""

    space: Space
    sizes: Floats
    spread: Spread
    means: Means

    def likelihood(self, observations: Iterable[Observation]) -> Likelihood:
        """Return what some runs say of the means."""
        return self.expect(observations)[0]

    def expect(self, observations: Iterable[Observation]) -> tuple[Likelihood, Floats, Floats]:
        """Return the means' likelihood, and S and T for each pair's b V and for the factors."""
        n_pairs, n_terms, n_weights = self.means.value.shape
        size = n_terms * n_weights
        information, score = np.zeros((n_pairs, size, size)), np.zeros((n_pairs, size))
        sums = np.zeros((2, n_pairs, n_weights, n_weights))
        factor_sums = np.zeros((2, USUAL_FACTORS.size))
        for _, estimate, x, share in observations:
            mean = self.means.at(x)
            components = fit_components(self.space, estimate, self.spread, mean)
            part = mean_likelihood(components, estimate, x)
            information += share * part.information
            score += share * part.score
            weights = share * SCALES[:, None] * components.responsibility
            gradient = components.gradient.transpose(1, 2, 0)
            s = gradient * weights.T[:, None] @ gradient.transpose(0, 2, 1)
            own = np.array([s, np.einsum("fp,fpij->pij", weights, components.precision)])
            sums += own
            changes = loadings(self.space, mean).transpose(1, 2, 0)
            factor_sums += np.sum(own @ changes * changes, axis=(1, 2))
        return Likelihood(information, score), sums, factor_sums


def learn_population(space: Space, observations: list[Observation]) -> Population:
    """Alternate between the means and the spread around them."""
    sizes = _typical_sizes([observation.estimate for observation in observations])
    axes = observations[0].x.size, len(space.moment)
    means = Means(np.zeros((sizes.size, *axes)), np.zeros(0))
    around_zero = Population(space, sizes, Spread(space.moment, sizes, USUAL_FACTORS), means)
    means = fit_means(space, around_zero.likelihood(observations), sizes)
    spread = Spread(WIDE * (space.moment + space.smooth), sizes / sizes.mean(), USUAL_FACTORS)
    usual = USUAL_SPREAD * space.moment
    # As in restricted maximum likelihood, the fitted means use up some of the subjects.
    free = 1 - axes[0] / sum(observation.share for observation in observations)
    for _ in range(UPDATES):
        likelihood, sums, factor_sums = Population(space, sizes, spread, means).expect(observations)
        means = fit_means(space, likelihood, sizes)
        if free <= 0:
            continue
        sums[1] *= free
        factor_sums[1] *= free
        s, t = np.tensordot(sums, spread.scales, (1, 0))
        covariance = update_covariance(spread.covariance, s, t, usual, PSEUDO_PAIRS)
        power, count = spread.factors * factor_sums
        factors = update_variance(spread.factors, power, count, USUAL_FACTORS, PSEUDO_PAIRS)
        spread = Spread(covariance, _update_scales(spread, sums), factors)
    return Population(space, sizes, spread, means)


def _typical_sizes(estimates: list[PairEstimates]) -> Floats:
    """Return each pair's median size, or 1 if no run has it."""
    sizes = np.array([np.where(each.present, each.size, np.nan) for each in estimates])
    return np.nanmedian(np.where(np.isnan(sizes).all(axis=0), 1.0, sizes), axis=0)


def _update_scales(old: Spread, sums: Floats) -> Floats:
    """Return each pair's b. They average 1, since V holds the common size."""
    power, count = old.scales * np.sum(sums * old.covariance, axis=(2, 3))
    scales = update_variance(old.scales, power, count, np.ones(1), PSEUDO_WEIGHTS)
    return scales / scales.mean()
