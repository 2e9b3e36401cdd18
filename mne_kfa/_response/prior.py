"""One condition's prior, learnt across channels by empirical Bayes, and the posterior it gives.

A pair's responses, all its kinds together, belong to one of four Gaussian classes: silent; the
shared shape; a loose version of it; or any smooth curve. Expectation-maximisation learns the shared
shape, the covariance of the amplitudes and how common each class is.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from statistics import median
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from .._arrays import Floats, Mask
from .basis import Basis, shape_probabilities
from .matrices import apply, invert, outer, power
from .pairs import Pairs

MOST_ITERATIONS = 6
AMPLITUDE_UPDATES = 3  # in each iteration; they are cheap, and converge the slowest
SETTLED = (
    0.3  # the shared shape's squared step, over its posterior variance, that ends the learning
)
SHAPED = slice(1, 3)  # the classes that share the shape
# Sizes are relative to a responding channel's typical amplitude.
SILENT = 0.05
CLOSE, LOOSE = (0.4, 0.04), (1.2, 0.12)  # SDs of a pair's own delay in s, and of its own detail
FREE_DETAIL = 0.3
IMAGINED_PAIRS = np.array([1.0, 1.0, 0.5, 0.3])  # in each class, before the data
IMAGINED_AMPLITUDES = 2.0  # pairs that keep the amplitudes' covariance open
AMPLITUDE_FLOOR = 0.3  # the share of the variance that those pairs have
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
    z : array, shape (n, n_shapes)
        Of an amplitude along each member of the family, without any prior.
    """

    mean: Floats
    covariance: Floats
    prior: Floats
    z: Floats


@dataclass(frozen=True)
class _Observed:
    """The evidence as an estimate with an error, per pair, its kinds end to end."""

    estimate: Floats  # (n_pairs, size)
    error: Floats  # (n_pairs, size, size)
    teaches: Mask  # (n_pairs,)
    patterns: Floats  # (n_pairs, n_kinds, n_columns): noise patterns over standard errors


class _Family(NamedTuple):
    """What is known of the responses before any data, a pair's kinds end to end."""

    shapes: Floats  # (n_shapes, size)
    moment: Floats  # (size, size), of a free curve that may be any of them
    slope: Floats  # (n_curves, n_curves)
    similarity: Floats  # (n_kinds, n_kinds)
    straying: Floats  # (n_freedoms, size, size), precisions of the shared shape about a member


@dataclass(frozen=True)
class _Prior:
    family: _Family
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

    def shared(self) -> Floats:
        """Return the covariance of the shared shape at any amplitudes."""
        return self.blocks(self.amplitudes) * outer(self.shape.ravel())

    def covariances(self) -> Floats:
        """Return the classes' covariances; for those that are ``SHAPED``, without `shared`."""
        same, amplitudes = np.eye(len(self.shape)), self.amplitudes
        detail = self.blocks(amplitudes) * np.eye(self.shape.size)
        slopes = (self.shape @ self.family.slope.T).ravel()
        delay = self.blocks(amplitudes * self.family.similarity) * outer(slopes)
        close, loose = (a**2 * delay + b**2 * detail for a, b in (CLOSE, LOOSE))
        free = self.blocks(amplitudes * (1 + same) / 2) * self.family.moment
        silent = SILENT**2 * (self.shared() + FREE_DETAIL**2 * detail)
        return np.array([silent, close, loose, free + FREE_DETAIL**2 * detail])


class _Classes(NamedTuple):
    """What each class makes of each pair, on axes 0 and 1. From ``gain`` on, if ``SHAPED``."""

    chance: Floats
    precision: Floats  # of the estimate, given the amplitudes
    pull: Floats  # the precision times the estimate
    gain: Floats  # the precision times the loading
    information: Floats  # on the amplitudes
    score: Floats
    amplitude: Floats  # their posterior mean
    spread: Floats  # and their covariance

    @property
    def moment(self) -> Floats:
        """The amplitudes' second moment."""
        return self.spread + outer(self.amplitude)


def infer_responses(
    information: Floats, score: Floats, basis: Basis, pairs: Pairs, patterns: Floats
) -> Posterior:
    """Learn the prior from one condition's evidence, and apply it."""
    z = _shape_scores(information, score, basis, pairs)
    # Channels share noise, so however many there are, they count here as about a dozen.
    support = pairs.trusted @ z**2 / 2 / max(1, pairs.trusted.sum() / 10)
    shape = softmax(support + np.log(shape_probabilities())) @ basis.shapes[pairs.lagging]
    unit = typical_amplitudes(information, score, shape[pairs.kind], pairs)[pairs.kind]
    information, score = information * unit[:, None, None] ** 2, score * unit[:, None]
    observed = _observe(information, score, shape, pairs, patterns)
    expected = pairs.expected_correlation()
    prior = _Prior(
        _describe_family(basis, tuple(pairs.lagging)),
        shape,
        np.zeros((shape.size, shape.size)),
        expected,
        expected,
        IMAGINED_PAIRS / IMAGINED_PAIRS.sum(),
    )
    for _ in range(MOST_ITERATIONS):
        before, prior = prior.shape, _improve(prior, observed)
        if np.sum((prior.shape - before) ** 2) < SETTLED * prior.shape_error.trace():
            break
    mean, covariance, spread = _apply(prior, observed)

    by_kind = (-1, *shape.shape, *shape.shape)
    own = pairs.pair, pairs.kind, slice(None), pairs.kind
    return Posterior(
        mean.reshape(-1, *shape.shape)[pairs.pair, pairs.kind] * unit[:, None],
        covariance.reshape(by_kind)[own] * unit[:, None, None] ** 2,
        spread.reshape(by_kind)[own] * unit[:, None, None] ** 2,
        z,
    )


def typical_amplitudes(information: Floats, score: Floats, shapes: Floats, pairs: Pairs) -> Floats:
    """Return each kind's amplitude along ``shapes`` if half its channels respond."""
    precision = np.sum(apply(information, shapes) * shapes, axis=1)
    amplitude, error = np.sum(score * shapes, axis=1) / precision, 1 / precision
    sizes = np.empty(len(pairs.kinds))
    for kind in range(sizes.size):
        rows = pairs.kind == kind
        rows = rows & pairs.trusted if (rows & pairs.trusted).any() else rows
        usual = median(error[rows].tolist())
        weights = 1 / (error[rows] + usual)
        excess = weights @ (amplitude[rows] ** 2 - error[rows]) / weights.sum()
        sizes[kind] = np.sqrt(max(2 * excess, usual / 2))
    return sizes


@lru_cache(maxsize=16)
def _describe_family(basis: Basis, lagging: tuple[int, ...]) -> _Family:
    shapes = np.hstack([basis.shapes[lag] for lag in lagging])
    chances = (shape_probabilities() + 1 / len(shapes)) / 2
    similarity = KIND_SIMILARITY + (1 - KIND_SIMILARITY) * np.eye(len(lagging))
    straying = np.kron(np.linalg.inv(similarity), np.eye(len(basis.slope)))
    straying = straying / SHAPE_FREEDOM[:, None, None] ** 2
    return _Family(shapes, shapes.T * chances @ shapes, basis.slope, similarity, straying)


def _shape_scores(information: Floats, score: Floats, basis: Basis, pairs: Pairs) -> Floats:
    z = np.empty((len(score), basis.shapes.shape[1]))
    for kind, lag in enumerate(pairs.lagging):
        rows, shapes = pairs.kind == kind, np.ascontiguousarray(basis.shapes[lag].T)
        products = (shapes[:, None] * shapes).reshape(-1, z.shape[1])
        precision = information[rows].reshape(-1, len(products)) @ products
        z[rows] = score[rows] @ shapes / np.sqrt(precision)
    return z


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


def _classify(prior: _Prior, covariances: Floats, observed: _Observed) -> _Classes:
    """Weigh the classes for each pair. Woodbury's identity adds the amplitudes where they apply."""
    precision, log_determinant = invert(observed.error + covariances[:, None])
    pull = apply(precision, observed.estimate)
    misfit = log_determinant + np.sum(pull * observed.estimate, axis=2)

    loading, (before, log_before) = prior.loading(), invert(prior.amplitudes)
    gain, score = precision[SHAPED] @ loading, pull[SHAPED] @ loading
    information = loading.T @ gain
    spread, log_after = invert(before + information)
    amplitude = apply(spread, score)
    misfit[SHAPED] += log_before + log_after - np.sum(amplitude * score, axis=2)
    chance = softmax(np.log(prior.shares)[:, None] - misfit / 2, axis=0)
    return _Classes(chance, precision, pull, gain, information, score, amplitude, spread)


def _improve(prior: _Prior, observed: _Observed) -> _Prior:
    classes = _classify(prior, prior.covariances(), observed)
    chance = classes.chance * observed.teaches
    # Free curves vote on the shape too, as loose ones, or a poor first shape could never change.
    votes = np.array([chance[1], chance[2] + chance[3]])
    mean, moment = votes[..., None] * classes.amplitude, votes[..., None, None] * classes.moment

    noise = classes.precision[SHAPED]
    by_kind = noise.reshape(-1, *prior.shape.shape, *prior.shape.shape)
    information = np.einsum("nab,naibj->aibj", moment.reshape(-1, *moment.shape[2:]), by_kind)
    score = mean.repeat(prior.shape.shape[1], axis=2) * classes.pull[SHAPED]
    # Noise that pairs share does not average out, so their evidence counts for less.
    each = np.einsum("nk,nkt->nt", mean.sum(axis=0), observed.patterns)
    redundancy = max(1.0, power(each.sum(axis=0)) / max(power(each.ravel()), 1e-300))
    shape, shape_error = _infer_shape(
        prior,
        information.reshape(noise.shape[2:]) / redundancy,
        score.sum(axis=(0, 1)) / redundancy,
    )

    counts = chance.sum(axis=1) + IMAGINED_PAIRS
    return replace(
        prior,
        shape=shape,
        shape_error=shape_error,
        amplitudes=_learn_amplitudes(prior, classes, votes),
        shares=counts / counts.sum(),
    )


def _learn_amplitudes(prior: _Prior, classes: _Classes, votes: Floats) -> Floats:
    """Scale the amplitudes' covariance by the spread seen over the spread that it predicts.

    This is MacKay's update. It has the fixed point of the plain maximisation step, and is faster.
    """
    n_kinds, votes = len(prior.amplitudes), votes.reshape(-1, 1)
    information = classes.information.reshape(-1, n_kinds, n_kinds)
    covariance, score = prior.amplitudes, classes.score.reshape(-1, n_kinds)
    for _ in range(AMPLITUDE_UPDATES):
        spread = invert(invert(covariance)[0] + information)[0]
        mean = apply(spread, score)
        imagined = AMPLITUDE_FLOOR * prior.expected * outer(np.sqrt(covariance.diagonal()))
        seen = (votes * mean).T @ mean + IMAGINED_AMPLITUDES * imagined
        predicted = (votes[..., None] * (covariance - spread)).sum(axis=0)
        own, root = np.linalg.cholesky([covariance, predicted + IMAGINED_AMPLITUDES * covariance])
        change = own @ np.linalg.inv(root)
        covariance = change @ seen @ change.T
    return covariance


def _infer_shape(prior: _Prior, information: Floats, score: Floats) -> tuple[Floats, Floats]:
    """Return the shared shape's posterior: any member of the family, plus a smooth straying."""
    members = prior.family.shapes
    spread, log_determinant = invert(prior.family.straying + information)
    unexplained = score - members @ information
    candidates = members + unexplained @ spread
    support = (members @ score + np.einsum("fsi,si->fs", candidates, unexplained)) / 2
    support -= (log_determinant / 2 + score.size * np.log(SHAPE_FREEDOM))[:, None]
    chance = softmax(support + np.log(shape_probabilities()))
    candidates = candidates.reshape(-1, score.size)
    mean = chance.ravel() @ candidates
    apart = (candidates - mean) * np.sqrt(chance.reshape(-1, 1))
    within = np.einsum("f,fij->ij", chance.sum(axis=1), spread)
    return mean.reshape(prior.shape.shape), within + apart.T @ apart


def _apply(prior: _Prior, observed: _Observed) -> tuple[Floats, Floats, Floats]:
    """Return each pair's posterior mean and covariance, and its prior covariance."""
    covariances = prior.covariances()
    classes = _classify(prior, covariances, observed)
    chance, precision = classes.chance, classes.precision
    covariances[SHAPED] += prior.shared()
    precision[SHAPED] -= classes.gain @ classes.spread @ classes.gain.swapaxes(2, 3)
    means = apply(precision, observed.estimate) @ covariances
    mean = np.sum(chance[..., None] * means, axis=0)
    # C (C + E)^-1 E equals C - C (C + E)^-1 C, and keeps its digits when the error E is tiny.
    precision *= chance[..., None, None]
    within = (covariances[:, None] @ precision).sum(axis=0) @ observed.error
    between = (chance[..., None] * (means - mean)).transpose(1, 2, 0) @ (means - mean).swapaxes(
        0, 1
    )
    moment = np.einsum("cn,cnab->nab", chance[SHAPED], classes.moment)
    # Where a pair's own data pin its curve down, doubt about the shared shape no longer matters.
    leaning = observed.error @ precision.sum(axis=0)
    doubt = prior.blocks(moment) * prior.shape_error
    covariance = within + between + leaning @ doubt @ leaning.transpose(0, 2, 1)
    return (
        mean,
        covariance,
        (chance.T @ covariances.reshape(len(chance), -1)).reshape(doubt.shape) + doubt,
    )
