"""One condition's prior, learnt across channels by empirical Bayes, and the posterior it gives.

A pair's responses, all its kinds together, belong to one of four Gaussian classes: silent; the
shared shape; a loose version of it; or any smooth curve. Expectation-maximisation learns the shared
shape, the covariance of the amplitudes and how common each class is.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from .._arrays import Floats, Mask
from .basis import Basis, shape_probabilities
from .matrices import apply, invert, outer
from .pairs import Pairs

ITERATIONS = 3
# Sizes are relative to a responding channel's typical amplitude.
SILENT = 0.05
CLOSE, LOOSE = ((0.4, 0.04), (1.2, 0.12))  # SDs of a pair's own delay in s, and of its own detail
FREE_DETAIL = 0.3
IMAGINED_PAIRS = np.array([1.0, 1.0, 0.5, 0.3])  # in each class, before the data
IMAGINED_AMPLITUDES, AMPLITUDE_FLOOR = (2.0, 0.3)  # pairs that keep the amplitudes' covariance open
SHAPE_FREEDOM = np.array([0.03, 0.1, 0.4])  # how far the shared shape may stray from the family
KIND_SIMILARITY = 0.8  # correlation between the kinds' delays, and between their strayings
VAGUE = 1e-4  # precision added to the evidence, so that it has an inverse


class Posterior(NamedTuple):
    """Weights given the data; axis 0 is the channel.

    Attributes
    ----------
    mean, covariance : array, shape (n, n_curves) and (n, n_curves, n_curves)
    prior : array, shape (n, n_curves, n_curves)
        The prior covariance, averaged over the classes that the channel may be in.
    """

    mean: Floats
    covariance: Floats
    prior: Floats


@dataclass(frozen=True)
class _Observed:
    """The evidence as an estimate with an error, per pair, its kinds end to end."""

    estimate: Floats  # (n_pairs, size)
    error: Floats  # (n_pairs, size, size)
    teaches: Mask  # (n_pairs,)
    patterns: Floats  # (n_pairs, n_kinds, n_columns): noise patterns over standard errors


@dataclass(frozen=True)
class _Prior:
    basis: Basis
    family: Floats  # (n_shapes, size)
    shape: Floats  # (n_kinds, n_curves)
    shape_error: Floats  # (size, size)
    amplitudes: Floats  # (n_kinds, n_kinds), their covariance
    expected: Floats  # (n_kinds, n_kinds), their correlation before the data
    shares: Floats  # (n_classes,)

    def blocks(self, by_kind: Floats) -> Floats:
        """Stretch (..., n_kinds, n_kinds) to (..., size, size)."""
        return by_kind.repeat(self.shape.shape[1], axis=-1).repeat(self.shape.shape[1], axis=-2)

    def loading(self) -> Floats:
        """Return the (size, n_kinds) matrix from amplitudes to weights."""
        return np.eye(len(self.shape)).repeat(self.shape.shape[1], axis=0) * self.shape.reshape(
            -1, 1
        )

    def covariances(self) -> tuple[Floats, Floats]:
        """Return the classes' covariances, and those of the two kinds of deviation alone."""
        same = np.eye(len(self.shape))
        shared = self.blocks(self.amplitudes) * outer(self.shape.ravel())
        detail = self.blocks(self.amplitudes) * np.eye(self.shape.size)
        delay = self.blocks(self.amplitudes * _similarity(len(same)))
        delay = delay * outer((self.shape @ self.basis.slope.T).ravel())
        deviations = np.array([a**2 * delay + b**2 * detail for a, b in (CLOSE, LOOSE)])
        chances = (shape_probabilities() + 1 / len(self.family)) / 2
        free = self.blocks(self.amplitudes * (1 + same) / 2) * (
            self.family.T * chances @ self.family
        )
        silent = SILENT**2 * (shared + FREE_DETAIL**2 * detail)
        return np.array(
            [silent, *(shared + deviations), free + FREE_DETAIL**2 * detail]
        ), deviations


def infer_responses(
    information: Floats, score: Floats, basis: Basis, pairs: Pairs, patterns: Floats
) -> Posterior:
    """Learn the prior from one condition's evidence, and apply it."""
    family = basis.shapes[pairs.lagging]
    shape = _first_shape(information, score, family, pairs)
    unit = typical_amplitudes(information, score, shape[pairs.kind], pairs)[pairs.kind]
    information, score = information * unit[:, None, None] ** 2, score * unit[:, None]
    observed = _observe(information, score, shape, pairs, patterns)
    expected = pairs.expected_correlation()
    prior = _Prior(
        basis,
        np.hstack(list(family)),
        shape,
        np.zeros((shape.size, shape.size)),
        expected,
        expected,
        IMAGINED_PAIRS / IMAGINED_PAIRS.sum(),
    )
    for _ in range(ITERATIONS):
        prior = _improve(prior, observed)
    mean, covariance, spread = _apply(prior, observed)

    by_kind = (-1, *shape.shape, *shape.shape)
    own = pairs.pair, pairs.kind, slice(None), pairs.kind
    return Posterior(
        mean.reshape(-1, *shape.shape)[pairs.pair, pairs.kind] * unit[:, None],
        covariance.reshape(by_kind)[own] * unit[:, None, None] ** 2,
        spread.reshape(by_kind)[own] * unit[:, None, None] ** 2,
    )


def typical_amplitudes(information: Floats, score: Floats, shapes: Floats, pairs: Pairs) -> Floats:
    """Return each kind's amplitude along ``shapes`` if half its channels respond."""
    precision = np.sum(apply(information, shapes) * shapes, axis=1)
    amplitude, error = np.sum(score * shapes, axis=1) / precision, 1 / precision
    sizes = np.empty(len(pairs.kinds))
    for kind in range(sizes.size):
        rows = pairs.kind == kind
        rows = rows & pairs.trusted if (rows & pairs.trusted).any() else rows
        usual = np.median(error[rows])
        excess = np.average(amplitude[rows] ** 2 - error[rows], weights=1 / (error[rows] + usual))
        sizes[kind] = np.sqrt(max(2 * excess, usual / 2))
    return sizes


def shape_scores(information: Floats, score: Floats, shapes: Floats) -> Floats:
    """Return the z value, (n_channels, n_shapes), of an amplitude along each of ``shapes``."""
    precision = information.reshape(len(score), -1) @ outer(shapes).reshape(len(shapes), -1).T
    return score @ shapes.T / np.sqrt(precision)


def _first_shape(information: Floats, score: Floats, family: Floats, pairs: Pairs) -> Floats:
    support = np.zeros(family.shape[1])
    for kind, shapes in enumerate(family):
        rows = pairs.trusted & (pairs.kind == kind)
        if rows.any():
            support += np.sum(shape_scores(information[rows], score[rows], shapes) ** 2, axis=0) / 2
    # Channels share noise, so however many there are, they count here as about a dozen.
    return (
        softmax(support / max(1, pairs.trusted.sum() / 10) + np.log(shape_probabilities())) @ family
    )


def _observe(
    information: Floats, score: Floats, shape: Floats, pairs: Pairs, patterns: Floats
) -> _Observed:
    n_kinds, n_curves = shape.shape
    errors = invert(pairs.gather(information) + VAGUE * np.eye(n_curves))[0]
    patterns, same = pairs.gather(patterns), np.eye(n_kinds)
    correlation = 0.9 * (patterns @ patterns.transpose(0, 2, 1)) * (1 - same) + same
    roots = np.linalg.cholesky(errors).reshape(len(errors), shape.size, n_curves)
    joint = roots @ roots.transpose(0, 2, 1)
    joint *= correlation.repeat(n_curves, axis=1).repeat(n_curves, axis=2)
    precision = np.sum(apply(pairs.gather(information), shape) * shape, axis=2)
    return _Observed(
        apply(errors, pairs.gather(score)).reshape(len(errors), -1),
        joint,
        pairs.gather(pairs.trusted).sum(axis=1) > 0,
        patterns * np.sqrt(precision)[..., None],
    )


def _classify(
    prior: _Prior, covariances: Floats, observed: _Observed
) -> tuple[Floats, Floats, Floats]:
    """Return, by class and pair, the probability, the estimate's precision, and their product."""
    precision, log_determinant = invert(observed.error + covariances[:, None])
    pull = apply(precision, observed.estimate)
    misfit = log_determinant + np.sum(pull * observed.estimate, axis=2)
    return softmax(np.log(prior.shares)[:, None] - misfit / 2, axis=0), precision, pull


def _amplitudes(prior: _Prior, precision: Floats, pull: Floats) -> tuple[Floats, Floats]:
    """Return the amplitudes' mean and second moment in the two classes that share the shape."""
    gain = prior.loading() @ prior.amplitudes
    mean = pull[1:3] @ gain
    return mean, prior.amplitudes - gain.T @ precision[1:3] @ gain + outer(mean)


def _improve(prior: _Prior, observed: _Observed) -> _Prior:
    covariances, deviations = prior.covariances()
    chance, precision, pull = _classify(prior, covariances, observed)
    chance = chance * observed.teaches
    mean, moment = _amplitudes(prior, precision, pull)
    # Free curves vote on the shape too, as loose ones, or a poor first shape could never change.
    votes = np.array([chance[1], chance[2] + chance[3]])
    mean, moment = votes[..., None] * mean, votes[..., None, None] * moment

    noise = invert(observed.error + deviations[:, None])[0]
    by_kind = noise.reshape(-1, *prior.shape.shape, *prior.shape.shape)
    information = np.einsum("nab,naibj->aibj", moment.reshape(-1, *moment.shape[2:]), by_kind)
    score = mean.repeat(prior.shape.shape[1], axis=2) * apply(noise, observed.estimate)
    # Noise that pairs share does not average out, so their evidence counts for less.
    each = np.einsum("nk,nkt->nt", mean.sum(axis=0), observed.patterns)
    redundancy = max(1.0, np.sum(each.sum(axis=0) ** 2) / max(np.sum(each**2), 1e-300))
    shape, shape_error = _infer_shape(
        prior,
        information.reshape(noise.shape[2:]) / redundancy,
        score.sum(axis=(0, 1)) / redundancy,
    )

    sizes = np.sqrt(np.diag(prior.amplitudes))
    imagined = IMAGINED_AMPLITUDES * AMPLITUDE_FLOOR * prior.expected * outer(sizes)
    counts = chance.sum(axis=1) + IMAGINED_PAIRS
    return replace(
        prior,
        shape=shape,
        shape_error=shape_error,
        amplitudes=(moment.sum(axis=(0, 1)) + imagined) / (votes.sum() + IMAGINED_AMPLITUDES),
        shares=counts / counts.sum(),
    )


def _infer_shape(prior: _Prior, information: Floats, score: Floats) -> tuple[Floats, Floats]:
    """Return the shared shape's posterior: any member of the family, plus a smooth straying."""
    n_kinds, n_curves = prior.shape.shape
    stray = prior.blocks(np.linalg.inv(_similarity(n_kinds))) * np.tile(
        np.eye(n_curves), (n_kinds,) * 2
    )
    spread, log_determinant = invert(stray / SHAPE_FREEDOM[:, None, None] ** 2 + information)
    unexplained = score - prior.family @ information
    strayings = unexplained @ spread
    support = np.sum(prior.family * (score + unexplained) + strayings * unexplained, axis=2) / 2
    support -= (log_determinant / 2 + score.size * np.log(SHAPE_FREEDOM))[:, None]
    chance = softmax(support + np.log(shape_probabilities()))
    candidates = (prior.family + strayings).reshape(-1, score.size)
    mean = chance.ravel() @ candidates
    between = (candidates - mean).T * chance.ravel() @ (candidates - mean)
    return mean.reshape(prior.shape.shape), np.tensordot(chance.sum(axis=1), spread, 1) + between


def _apply(prior: _Prior, observed: _Observed) -> tuple[Floats, Floats, Floats]:
    """Return each pair's posterior mean and covariance, and its prior covariance."""
    covariances = prior.covariances()[0]
    chance, precision, pull = _classify(prior, covariances, observed)
    means = pull @ covariances
    mean = np.sum(chance[..., None] * means, axis=0)
    # C (C + E)^-1 E equals C - C (C + E)^-1 C, and keeps its digits when the error E is tiny.
    within = np.einsum("cn,cnij->nij", chance, covariances[:, None] @ precision) @ observed.error
    between = (chance[..., None] * (means - mean)).transpose(1, 2, 0) @ (means - mean).swapaxes(
        0, 1
    )
    moment = np.einsum("cn,cnab->nab", chance[1:3], _amplitudes(prior, precision, pull)[1])
    # Where a pair's own data pin its curve down, doubt about the shared shape no longer matters.
    leaning = observed.error @ np.einsum("cn,cnij->nij", chance, precision)
    doubt = prior.blocks(moment) * prior.shape_error
    covariance = within + between + leaning @ doubt @ leaning.transpose(0, 2, 1)
    return mean, covariance, np.tensordot(chance, covariances, (0, 0)) + doubt


def _similarity(n_kinds: int) -> Floats:
    return KIND_SIMILARITY + (1 - KIND_SIMILARITY) * np.eye(n_kinds)
