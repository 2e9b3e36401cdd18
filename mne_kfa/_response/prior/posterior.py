"""One condition's responses in every channel, by empirical Bayes."""

from statistics import median
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..._arrays import Floats
from ..design.basis import Basis, shape_probabilities
from ..matrices import apply
from ..pairs import Pairs
from .learning import learn_prior
from .mixture import Prior, apply_prior, first_prior, observe

FAR = 5.0  # times the typical amplitude, and standard errors, beyond which a channel stands alone


class Posterior(NamedTuple):
    """Weights given the data; axis 0 is the channel.

    Attributes
    ----------
    mean, covariance : array, shape (n, n_curves) and (n, n_curves, n_curves)
    prior : array, shape (n, n_curves, n_curves)
        The prior covariance, averaged over the classes that the channel may be in.
    z : array, shape (n, n_shapes)
        Of an amplitude along each member of the family, without any prior.
    learnt : Prior
    """

    mean: Floats
    covariance: Floats
    prior: Floats
    z: Floats
    learnt: Prior


def infer_responses(
    information: Floats,
    score: Floats,
    basis: Basis,
    pairs: Pairs,
    patterns: Floats,
    start: Prior | None,
) -> Posterior:
    """Learn the prior from one condition's evidence, on from any ``start``, and apply it."""
    z = _shape_scores(information, score, basis, pairs)
    # Channels share noise, so however many there are, they count here as about a dozen.
    support = pairs.trusted @ z**2 / 2 / max(1, pairs.trusted.sum() / 10)
    shape = softmax(support + np.log(shape_probabilities())) @ basis.shapes[pairs.lagging]
    unit = typical_amplitudes(information, score, shape[pairs.kind], pairs)
    information, score = information * unit[:, None, None] ** 2, score * unit[:, None]
    observed = observe(information, score, shape, pairs, patterns)
    prior = learn_prior(start or first_prior(shape, basis, pairs), observed)
    mean, covariance, spread = apply_prior(prior, observed)

    by_kind = (-1, *shape.shape, *shape.shape)
    own = pairs.pair, pairs.kind, slice(None), pairs.kind
    return Posterior(
        mean.reshape(-1, *shape.shape)[pairs.pair, pairs.kind] * unit[:, None],
        covariance.reshape(by_kind)[own] * unit[:, None, None] ** 2,
        spread.reshape(by_kind)[own] * unit[:, None, None] ** 2,
        z,
        prior,
    )


def typical_amplitudes(information: Floats, score: Floats, shapes: Floats, pairs: Pairs) -> Floats:
    """Return each channel's scale: its kind's amplitude along ``shapes`` if half of it responds.

    A channel that is certainly far larger gets a scale of its own, or no class would reach it.
    """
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
    return np.maximum(sizes[pairs.kind], (np.abs(amplitude) - FAR * np.sqrt(error)) / FAR)


def _shape_scores(information: Floats, score: Floats, basis: Basis, pairs: Pairs) -> Floats:
    z = np.empty((len(score), basis.shapes.shape[1]))
    for kind, lag in enumerate(pairs.lagging):
        rows, shapes = pairs.kind == kind, np.ascontiguousarray(basis.shapes[lag].T)
        products = (shapes[:, None] * shapes).reshape(-1, z.shape[1])
        precision = information[rows].reshape(-1, len(products)) @ products
        z[rows] = score[rows] @ shapes / np.sqrt(precision)
    return z
