"""Every effect's response in every channel, under the learnt prior."""

from typing import NamedTuple

import numpy as np

from ..._arrays import Floats
from ..design.family import lagged_members
from ..design.regressors import Design
from ..matrices import apply, outer
from ..noise.likelihood import Likelihood
from ..pairs import Pairs, redundancy
from .agreement import allow_agreement
from .learning import Evidence, Likelihoods, Prior, learn_priors
from .mixture import SCALES, Free, Moments, by_slot, fit_canonical, fit_free, pair_estimates
from .sizes import Sizes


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
    likelihoods: list[Likelihood], sizes: Sizes, design: Design, pairs: Pairs, patterns: Floats
) -> list[Posterior]:
    """Learn the prior from each effect's likelihood, and apply it."""
    bases, parent, effects = design.bases, design.parent, []
    units = sizes.unit(parent)
    for (information, score), unit, basis in zip(likelihoods, units, bases, strict=True):
        scaled = Likelihood(information * unit[:, None, None] ** 2, score * unit[:, None])
        estimate = pair_estimates(scaled, pairs, patterns)
        silent = fit_free(estimate, np.zeros(1), np.zeros(1))
        effects.append(Evidence(basis, estimate, silent, fit_canonical(silent, basis)))
    counts = pairs.gather(pairs.trusted).max(axis=1) / redundancy(patterns, pairs)
    learnt, posteriors = learn_priors(effects, counts), []
    moments = [_moments(effect, *fits) for effect, fits in zip(effects, learnt, strict=True)]
    conditions = [k for k, own in enumerate(parent) if own == k]
    for rows in {tuple(k for k in conditions if bases[k].same_as(bases[c])) for c in conditions}:
        if len(rows) > 1:
            covariance = np.mean([learnt[k][0].covariance for k in rows], axis=0)
            given = [moments[k] for k in rows], [effects[k].estimate for k in rows]
            for k, mixed in zip(rows, allow_agreement(*given, covariance, counts), strict=True):
                moments[k] = mixed
    for k, (effect, fits, unit, likelihood) in enumerate(
        zip(effects, learnt, units, likelihoods, strict=True)
    ):
        mean, moment = (each[pairs.pair, pairs.slot] for each in moments[k][:2])
        mean, covariance = mean * unit[:, None], (moment - outer(mean)) * unit[:, None, None] ** 2
        shrinkage = _shrinkage(mean, likelihood, fits[0].members @ effect.basis.shapes)
        posteriors.append(Posterior(mean, covariance + outer(shrinkage)))
    return posteriors


def _moments(effect: Evidence, prior: Prior, free: Free, likelihoods: Likelihoods) -> Moments:
    """Weight the components' moments by their responsibilities."""
    shapes, total = effect.basis.shapes, likelihoods.total(prior)
    n, size = total.size, shapes.shape[1]
    responsibility = prior.shares[1:-1, None] * likelihoods.gaussian[1:] / total
    means = SCALES[:, None, None] ** 2 * (free.gradient @ prior.covariance)
    precision = np.einsum("fn,fnij->nij", responsibility * SCALES[:, None] ** 2, free.precision)
    moment = prior.covariance @ precision @ effect.estimate.error
    moment += np.einsum("fn,fnij->nij", responsibility, outer(means))
    mean, moment = by_slot(np.einsum("fn,fni->ni", responsibility, means), moment)

    responsibility = likelihoods.canonical * prior.canonical.ravel() / total[:, None]
    amplitude, variance = (each.reshape(2, n, -1) for each in effect.canonical[1:])
    members = np.arange(len(shapes)).repeat(prior.lags.size), lagged_members().ravel()
    for slot, member in enumerate(members):
        mean[:, slot] += responsibility * amplitude[slot] @ shapes[member]
        power = responsibility * (amplitude[slot] ** 2 + variance[slot])
        moment[:, slot] += (power @ outer(shapes).reshape(len(shapes), -1)[member]).reshape(
            n, size, size
        )
    return Moments(mean, moment, np.log(total) + likelihoods.offset)


def _shrinkage(mean: Floats, likelihood: Likelihood, shape: Floats) -> Floats:
    """Return the least-squares fit of ``shape`` to what the mean leaves: h'(s - J m) / h'J h.

    A learnt prior is right on average over pairs, and too narrow for a pair that responds alone.
    With this estimate of the bias, the band is a mean squared error and holds there too.
    """
    left = likelihood.score - apply(likelihood.information, mean)
    return np.outer(left @ shape / (likelihood.information @ shape @ shape), shape)
