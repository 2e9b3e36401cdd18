"""Learn the prior from all pairs and effects, by expectation-maximisation.

Pairs share noise, which a prior would learn as if it were a response. So each pair counts for less
than one observation, and the hyperpriors below count as imagined pairs.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._arrays import Floats
from ..design.basis import Basis
from ..design.family import lag_probabilities, member_probabilities
from .mixture import SCALES, Canonical, Estimate, Free, fit_free

IMAGINED_SHARES = np.array([1.0, 1.0, 0.5, 2.0])  # pairs: silent, each free scale, canonical
IMAGINED_SHAPES = 0.5  # pairs whose members and lags are as likely as before any data
IMAGINED_FREE = 3.0  # pairs whose covariance is V_0
HBO_HBR_CORRELATION = -0.7  # in V_0
BORROWING = 0.5  # what a pair counts for in the prior of another effect
UPDATES = 3  # of V; stopping early keeps it from fitting the noise
SHARE_UPDATES = 4  # for each of those; they are cheap, and converge slowly


class Evidence(NamedTuple):
    """One effect's data, and the fits that do not depend on what is learnt."""

    basis: Basis
    estimate: Estimate
    silent: Free
    canonical: Canonical


@dataclass(frozen=True)
class Prior:
    """One effect's prior.

    Attributes
    ----------
    shares : array
        Of the silent component, each free one, and the canonical ones together.
    members, lags : array
        The probabilities among the canonical components.
    covariance : array, shape (2 * n_curves, 2 * n_curves)
        V.
    """

    shares: Floats
    members: Floats
    lags: Floats
    covariance: Floats

    @property
    def canonical(self) -> Floats:
        """Each canonical component's probability, (n_members, n_lags)."""
        return self.shares[-1] * np.outer(self.members, self.lags)


class Likelihoods(NamedTuple):
    """Each component's marginal likelihood, over ``exp(offset)``."""

    gaussian: Floats  # (1 + n_scales, n_pairs): silent, then free
    canonical: Floats  # (n_pairs, n_members * n_lags)
    offset: Floats  # (n_pairs,)

    def total(self, prior: Prior) -> Floats:
        """Return the mixture's likelihood. A responsibility is share * likelihood / total."""
        return prior.shares[:-1] @ self.gaussian + self.canonical @ prior.canonical.ravel()


def learn_priors(effects: list[Evidence], counts: Floats) -> list[tuple[Prior, Free, Likelihoods]]:
    """Return each effect's prior with its components' fits. ``counts`` weights the pairs."""
    kinds = np.array([[1.0, HBO_HBR_CORRELATION], [HBO_HBR_CORRELATION, 1.0]])
    starts = [np.kron(kinds, effect.basis.moment) for effect in effects]
    shares = IMAGINED_SHARES / IMAGINED_SHARES.sum()
    priors = [Prior(shares, member_probabilities(), lag_probabilities(), v) for v in starts]
    borrowing = BORROWING + (1 - BORROWING) * np.eye(len(effects))
    # Only effects with one basis can share a covariance of its weights.
    alike = np.array([[a.basis.same_as(b.basis) for a in effects] for b in effects])
    peaks = [effect.canonical.log_likelihood.max(axis=(1, 2)) for effect in effects]
    canonical = [
        np.exp(effect.canonical.log_likelihood.reshape(peak.size, -1) - peak[:, None])
        for effect, peak in zip(effects, peaks, strict=True)
    ]
    for update in range(UPDATES + 1):
        fits = [fit_free(e.estimate, p.covariance) for e, p in zip(effects, priors, strict=True)]
        likelihoods = list(map(_compare, effects, fits, canonical, peaks))
        for _ in range(SHARE_UPDATES):
            priors = _update_shares(priors, likelihoods, counts, borrowing)
        if update < UPDATES:
            sums = [
                _gradients(*each, counts) for each in zip(priors, fits, likelihoods, strict=True)
            ]
            pooled = np.tensordot(borrowing * alike, sums, 1)
            priors = list(map(_update_covariance, priors, pooled, starts))
    return list(zip(priors, fits, likelihoods, strict=True))


def _compare(effect: Evidence, free: Free, canonical: Floats, peak: Floats) -> Likelihoods:
    logs = np.vstack([effect.silent.log_likelihood, free.log_likelihood])
    top = np.maximum(logs.max(axis=0), peak)
    return Likelihoods(np.exp(logs - top), canonical * np.exp(peak - top)[:, None], top)


def _update_shares(
    priors: list[Prior], likelihoods: list[Likelihoods], counts: Floats, borrowing: Floats
) -> list[Prior]:
    """Set each probability to its summed responsibilities, with the imagined pairs'."""
    shares, members, lags = [], [], IMAGINED_SHAPES * lag_probabilities()
    for prior, each in zip(priors, likelihoods, strict=True):
        weights, canonical = counts / each.total(prior), prior.canonical
        canonical *= (weights @ each.canonical).reshape(canonical.shape)
        gaussian = prior.shares[:-1] * (each.gaussian @ weights)
        shares.append(np.append(gaussian, canonical.sum()) + IMAGINED_SHARES)
        members.append(canonical.sum(axis=1))
        lags = lags + canonical.sum(axis=0)
    pooled = borrowing @ np.array(members) + IMAGINED_SHAPES * member_probabilities()
    return [
        Prior(share / share.sum(), member / member.sum(), lags / lags.sum(), prior.covariance)
        for share, member, prior in zip(shares, pooled, priors, strict=True)
    ]


def _gradients(prior: Prior, free: Free, likelihoods: Likelihoods, counts: Floats) -> Floats:
    """Return S and T, for which the log-likelihood's gradient in V is (S - T) / 2."""
    responsibilities = (
        prior.shares[1:-1, None] * likelihoods.gaussian[1:] / likelihoods.total(prior)
    )
    weights = (counts * responsibilities * SCALES[:, None] ** 2).ravel()
    gradient = free.gradient.reshape(weights.size, -1)
    precision = weights @ free.precision.reshape(weights.size, -1)
    return np.array([gradient.T * weights @ gradient, precision.reshape(prior.covariance.shape)])


def _update_covariance(prior: Prior, sums: Floats, start: Floats) -> Prior:
    """Solve W (T + n V^-1) W = V S V + n V_0 for the new V, with n imagined pairs.

    This minorise-maximise step (Zhou et al. 2019, J. Comput. Graph. Stat. 28, 350) has the fixed
    point of the maximisation step, and is much faster where responses are weak.
    """
    old = prior.covariance
    root = np.linalg.cholesky(sums[1] + IMAGINED_FREE * np.linalg.inv(old))
    variances, axes = np.linalg.eigh(root.T @ (old @ sums[0] @ old + IMAGINED_FREE * start) @ root)
    axes = np.linalg.solve(root.T, axes)
    return replace(prior, covariance=axes * np.sqrt(np.maximum(variances, 1e-12)) @ axes.T)
