"""The prior on one condition's responses, and the posterior that it gives.

A pair's responses, all its kinds together, belong to one of four Gaussian classes: silent; the
shared shape; a loose version of it; or any smooth curve.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..._arrays import Floats, Mask
from ..design.basis import Basis, shape_probabilities
from ..matrices import apply, invert, outer
from ..pairs import Pairs

SHAPED = slice(1, 3)  # the classes that share the shape
IMAGINED_PAIRS = np.array([1.0, 1.0, 0.5, 0.3])  # in each class, before the data
KIND_SIMILARITY = 0.8  # correlation between the kinds' delays, and between their strayings
MOST_CORRELATION = 0.9  # between the kinds' errors, so that their covariance has an inverse
# Sizes are relative to a responding channel's typical amplitude.
SILENT = 0.05
CLOSE, LOOSE = (0.4, 0.04), (1.2, 0.12)  # SDs of a pair's own delay in s, and of its own detail
FREE_DETAIL = 0.3
SHAPE_FREEDOM = np.array([0.03, 0.1, 0.4])  # how far the shared shape may stray from the family
VAGUE = 1e-4  # precision added to the evidence, so that it has an inverse


@dataclass(frozen=True)
class Observed:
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
class Prior:
    """The classes' parameters, in units of the typical amplitude."""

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
        n_kinds, n_curves = self.shape.shape
        return np.eye(n_kinds).repeat(n_curves, axis=0) * self.shape.reshape(-1, 1)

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


class Classes(NamedTuple):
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


def first_prior(shape: Floats, basis: Basis, pairs: Pairs) -> Prior:
    """Return the prior that learning starts from, given a first shared shape."""
    expected = pairs.expected_correlation()
    return Prior(
        family=_describe_family(basis, tuple(pairs.lagging)),
        shape=shape,
        shape_error=np.zeros((shape.size, shape.size)),
        amplitudes=expected,
        expected=expected,
        shares=IMAGINED_PAIRS / IMAGINED_PAIRS.sum(),
    )


@lru_cache(maxsize=16)
def _describe_family(basis: Basis, lagging: tuple[int, ...]) -> _Family:
    shapes = np.hstack([basis.shapes[lag] for lag in lagging])
    chances = (shape_probabilities() + 1 / len(shapes)) / 2
    similarity = KIND_SIMILARITY + (1 - KIND_SIMILARITY) * np.eye(len(lagging))
    straying = np.kron(np.linalg.inv(similarity), np.eye(len(basis.slope)))
    straying = straying / SHAPE_FREEDOM[:, None, None] ** 2
    return _Family(shapes, shapes.T * chances @ shapes, basis.slope, similarity, straying)


def observe(
    information: Floats, score: Floats, shape: Floats, pairs: Pairs, patterns: Floats
) -> Observed:
    """Arrange the channels' evidence by pair. A pair's kinds have correlated noise."""
    n_kinds, n_curves = shape.shape
    errors = invert(pairs.gather(information) + VAGUE * np.eye(n_curves))[0]
    patterns, same = pairs.gather(patterns), np.eye(n_kinds)
    correlation = MOST_CORRELATION * (patterns @ patterns.transpose(0, 2, 1)) * (1 - same) + same
    roots = np.linalg.cholesky(errors).reshape(len(errors), shape.size, n_curves)
    joint = roots @ roots.transpose(0, 2, 1)
    joint *= correlation.repeat(n_curves, axis=1).repeat(n_curves, axis=2)
    precision = np.sum(apply(pairs.gather(information), shape) * shape, axis=2)
    return Observed(
        apply(errors, pairs.gather(score)).reshape(len(errors), -1),
        joint,
        pairs.gather(pairs.trusted).sum(axis=1) > 0,
        patterns * np.sqrt(precision)[..., None],
    )


def classify(prior: Prior, covariances: Floats, observed: Observed) -> Classes:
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
    return Classes(chance, precision, pull, gain, information, score, amplitude, spread)


def apply_prior(prior: Prior, observed: Observed) -> tuple[Floats, Floats, Floats]:
    """Return each pair's posterior mean and covariance, and its prior covariance."""
    covariances = prior.covariances()
    classes = classify(prior, covariances, observed)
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
