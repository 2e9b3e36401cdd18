"""Every effect's response in every channel, under the learnt prior."""

from typing import NamedTuple

import numpy as np

from ..._arrays import Floats
from ..design.basis import Basis
from ..design.family import lagged_members
from ..matrices import apply, outer
from ..noise.likelihood import Likelihood
from ..pairs import Pairs, redundancy
from .learning import Evidence, Likelihoods, Prior, learn_priors
from .mixture import SCALES, Free, fit_canonical, fit_free, pair_estimates


class Posterior(NamedTuple):
    """One effect's weights given the data.

    Attributes
    ----------
    mean : array, shape (n_channels, n_curves)
    covariance : array, shape (n_channels, n_curves, n_curves)
        Of the mean's error, with the squared shrinkage of its amplitude.
    """

    mean: Floats
    covariance: Floats


def infer_responses(
    likelihoods: list[Likelihood], units: Floats, bases: list[Basis], pairs: Pairs, patterns: Floats
) -> list[Posterior]:
    """Learn the prior, in ``units`` of (n_effects, n_channels), and apply it."""
    effects = []
    for (information, score), unit, basis in zip(likelihoods, units, bases, strict=True):
        scaled = Likelihood(information * unit[:, None, None] ** 2, score * unit[:, None])
        estimate = pair_estimates(scaled, pairs, patterns)
        silent = fit_free(estimate, np.zeros(1), np.zeros(1))
        effects.append(Evidence(basis, estimate, silent, fit_canonical(silent, basis)))
    counts = pairs.gather(pairs.trusted).max(axis=1) / redundancy(patterns, pairs)
    learnt, posteriors = learn_priors(effects, counts), []
    for effect, fits, unit, likelihood in zip(effects, learnt, units, likelihoods, strict=True):
        mean, moment = (each[pairs.pair, pairs.slot] for each in _moments(effect, *fits))
        mean, covariance = mean * unit[:, None], (moment - outer(mean)) * unit[:, None, None] ** 2
        shrinkage = _shrinkage(mean, likelihood, fits[0].members @ effect.basis.shapes)
        posteriors.append(Posterior(mean, covariance + outer(shrinkage)))
    return posteriors


def _moments(
    effect: Evidence, prior: Prior, free: Free, likelihoods: Likelihoods
) -> tuple[Floats, Floats]:
    """Return E[w] and E[w w'] by pair and slot: the components', weighted by responsibility."""
    shapes, total = effect.basis.shapes, likelihoods.total(prior)
    n, size = total.size, shapes.shape[1]
    responsibility = prior.shares[1:-1, None] * likelihoods.gaussian[1:] / total
    means = SCALES[:, None, None] ** 2 * (free.gradient @ prior.covariance)
    precision = np.einsum("fn,fnij->nij", responsibility * SCALES[:, None] ** 2, free.precision)
    moment = prior.covariance @ precision @ effect.estimate.error
    moment += np.einsum("fn,fnij->nij", responsibility, outer(means))
    mean = np.einsum("fn,fni->ni", responsibility, means).reshape(n, 2, size)
    moment = np.stack([moment[:, :size, :size], moment[:, size:, size:]], axis=1)

    responsibility = likelihoods.canonical * prior.canonical.ravel() / total[:, None]
    amplitude, variance = (each.reshape(2, n, -1) for each in effect.canonical[1:])
    members = np.arange(len(shapes)).repeat(prior.lags.size), lagged_members().ravel()
    for slot, member in enumerate(members):
        mean[:, slot] += responsibility * amplitude[slot] @ shapes[member]
        power = responsibility * (amplitude[slot] ** 2 + variance[slot])
        moment[:, slot] += (power @ outer(shapes).reshape(len(shapes), -1)[member]).reshape(
            n, size, size
        )
    return mean, moment


def _shrinkage(mean: Floats, likelihood: Likelihood, shape: Floats) -> Floats:
    """Return the least-squares fit of ``shape`` to what the mean leaves: h'(s - J m) / h'J h.

    A learnt prior is right on average over pairs, and too narrow for a pair that responds alone.
    With this estimate of the bias, the band is a mean squared error and holds there too.
    """
    left = likelihood.score - apply(likelihood.information, mean)
    return np.outer(left @ shape / (likelihood.information @ shape @ shape), shape)
