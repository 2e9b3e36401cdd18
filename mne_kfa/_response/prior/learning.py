"""Learn the prior from all pairs and effects, by expectation-maximisation.

Pairs share noise, which a prior would learn as if it were a response. So each pair counts for less
than one observation, and the hyperpriors below count as pseudo-pairs.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import Floats
from ..design.basis import Basis
from ..design.family import lag_probabilities, member_probabilities
from ..mixing import normalise, responsibilities
from .mixture import SCALES, Canonical, Estimate, Free, fit_free
from .updates import update_covariance

PSEUDO_GAUSSIAN = np.array([1.0, 1.0, 0.5])  # pairs that are silent, and free at each scale
PSEUDO_CANONICAL = 2.5  # pairs, spread over the lags
PSEUDO_FREE = 3.0  # pairs whose covariance is V_0
HBO_HBR_CORRELATION = -0.7  # in V_0
OWN_MEMBER = 0.3  # probability that a pair's member is not its effect's, or that not the others'
BORROWING = 0.5  # what a pair counts for in the V of another effect
UPDATES = 2  # stopping early keeps V from fitting the noise
N_GAUSSIAN = PSEUDO_GAUSSIAN.size


class Effect(NamedTuple):
    """One effect's data, and the fits that do not depend on what is learnt."""

    basis: Basis
    estimate: Estimate
    silent: Free
    canonical: Canonical


class Mixture(NamedTuple):
    """One effect's learnt prior, and what it makes of each pair.

    Attributes
    ----------
    covariance : array, shape (2 * n_curves, 2 * n_curves)
        V.
    members : array, shape (n_pairs, n_members)
        Each member's prior probability, given the other pairs.
    shares : array, shape (n_components,)
        Of silence, each free scale, and the canonical responses with each lag.
    free : Free
    log_likelihood, responsibility : array, shape (n_pairs, n_components)
    """

    covariance: Floats
    members: Floats
    shares: Floats
    free: Free
    log_likelihood: Floats
    responsibility: Floats


def learn_mixtures(effects: list[Effect], counts: Floats) -> list[Mixture]:
    """Return each effect's prior, with its components' fits. ``counts`` weights the pairs."""
    kinds = np.array([[1.0, HBO_HBR_CORRELATION], [HBO_HBR_CORRELATION, 1.0]])
    starts = [np.kron(kinds, effect.basis.free_moment) for effect in effects]
    alike = np.array([[a.basis.same_as(b.basis) for a in effects] for b in effects])
    borrowing = alike * (BORROWING + (1 - BORROWING) * np.eye(len(effects)))
    members = np.tile(member_probabilities(), (counts.size, 1))
    mixtures = [_weigh(e, v, members, counts) for e, v in zip(effects, starts, strict=True)]
    for _ in range(UPDATES):
        sums = np.tensordot(borrowing, [_gradients(mixture, counts) for mixture in mixtures], 1)
        covariances = [
            update_covariance(mixture.covariance, s, t, start, PSEUDO_FREE)
            for mixture, (s, t), start in zip(mixtures, sums, starts, strict=True)
        ]
        each = zip(effects, covariances, _update_members(effects, mixtures, counts), strict=True)
        mixtures = [_weigh(*parameters, counts) for parameters in each]
    return mixtures


def _weigh(effect: Effect, covariance: Floats, members: Floats, counts: Floats) -> Mixture:
    """Fit the components, and learn their shares."""
    free, canonical = fit_free(effect.estimate, covariance), effect.canonical
    by_lag = np.log((members[:, None] @ canonical.likelihood)[:, 0] + 1e-300) + canonical.offset
    logs = np.column_stack([effect.silent.log_likelihood.T, free.log_likelihood.T, by_lag])
    pseudo_counts = np.append(PSEUDO_GAUSSIAN, PSEUDO_CANONICAL * lag_probabilities())
    responsibility = responsibilities(logs, counts, pseudo_counts)
    shares = counts @ responsibility + pseudo_counts
    return Mixture(covariance, members, shares / shares.sum(), free, logs, responsibility)


def _update_members(effects: list[Effect], mixtures: list[Mixture], counts: Floats) -> Floats:
    """Return the posterior of each effect's common member, leaving out each pair in turn.

    A pair supports member m by its likelihood if m is the common one: it is canonical and has m,
    or has a member of its own, or is not canonical. So pairs that differ have no effect on m.
    """
    prior, support = member_probabilities(), []
    for effect, mixture in zip(effects, mixtures, strict=True):
        logs = np.column_stack([mixture.log_likelihood[:, :N_GAUSSIAN], effect.canonical.offset])
        relative = np.exp(logs - logs.max(axis=1, keepdims=True))
        canonical = effect.canonical.likelihood @ mixture.shares[N_GAUSSIAN:] * relative[:, -1:]
        rest = relative[:, :-1] @ mixture.shares[:N_GAUSSIAN] + OWN_MEMBER * canonical @ prior
        support.append(counts[:, None] * np.log((1 - OWN_MEMBER) * canonical + rest[:, None]))
    totals = np.sum(support, axis=1, keepdims=True)
    others = _or_own(normalise(np.log(prior) + totals.sum(axis=0) - totals))
    return _or_own(normalise(np.log(others) + totals - support))


def _or_own(common: Floats) -> Floats:
    return (1 - OWN_MEMBER) * common + OWN_MEMBER * member_probabilities()


def _gradients(mixture: Mixture, counts: Floats) -> Floats:
    """Return S and T, for which the log-likelihood's gradient in V is (S - T) / 2."""
    weights = (counts * mixture.responsibility[:, 1:N_GAUSSIAN].T * SCALES[:, None] ** 2).ravel()
    gradient = mixture.free.gradient.reshape(weights.size, -1)
    precision = weights @ mixture.free.precision.reshape(weights.size, -1)
    return np.array([gradient.T * weights @ gradient, precision.reshape(mixture.covariance.shape)])
