"""Every effect's response in every channel, under the learnt prior."""

from typing import NamedTuple

import numpy as np

from ..._arrays import Floats
from ..design.regressors import Design
from ..matrices import apply, outer
from ..noise.likelihood import Likelihood
from ..pairs import Pairs, redundancy
from .agreement import allow_agreement
from .learning import N_GAUSSIAN, Effect, Mixture, learn_mixtures
from .mixture import (
    SCALES,
    Moments,
    by_slot,
    canonical_moments,
    fit_canonical,
    fit_free,
    pair_estimates,
)
from .sizes import Sizes


class Posterior(NamedTuple):
    """One effect's weights given the data.

    Attributes
    ----------
    mean : array, shape (n_channels, n_curves)
    covariance : array, shape (n_channels, n_curves, n_curves)
        Of the mean's error, widened where the prior has shrunk its amplitude.
    """

    mean: Floats
    covariance: Floats


def infer_responses(
    likelihoods: list[Likelihood], sizes: Sizes, design: Design, pairs: Pairs, patterns: Floats
) -> list[Posterior]:
    """Learn the prior from each effect's likelihood, and apply it."""
    units, effects = sizes.unit(design.parent)[..., None], []
    for (information, score), unit, basis in zip(likelihoods, units, design.bases, strict=True):
        scaled = Likelihood(information * unit[..., None] ** 2, score * unit)
        estimate = pair_estimates(scaled, pairs)
        silent = fit_free(estimate, np.zeros(1), np.zeros(1))
        effects.append(Effect(basis, estimate, silent, fit_canonical(silent, basis)))
    counts = pairs.gather(pairs.trusted).max(axis=1) / redundancy(patterns, pairs)
    mixtures = learn_mixtures(effects, counts)
    moments = list(map(_moments, effects, mixtures))
    for rows in _alike_conditions(design):
        covariance = np.mean([mixtures[k].covariance for k in rows], axis=0)
        given = [moments[k] for k in rows], [effects[k].estimate for k in rows]
        for k, mixed in zip(rows, allow_agreement(*given, covariance, counts), strict=True):
            moments[k] = mixed

    posteriors = []
    for k, unit in enumerate(units):
        mean, second = (each[pairs.pair, pairs.slot] for each in moments[k][:2])
        shape = mixtures[k].members.mean(axis=0) @ design.bases[k].shapes
        covariance = (second - outer(mean)) * unit[..., None] ** 2
        added = _amplitude_error(mean * unit, covariance, likelihoods[k], shape)
        posteriors.append(Posterior(mean * unit, covariance + added[:, None, None] * outer(shape)))
    return posteriors


def _alike_conditions(design: Design) -> list[tuple[int, ...]]:
    """Return the sets of two or more conditions that have one basis."""
    bases = design.bases[: design.parent.max() + 1]
    sets = {tuple(k for k, other in enumerate(bases) if basis.same_as(other)) for basis in bases}
    return [rows for rows in sets if len(rows) > 1]


def _moments(effect: Effect, mixture: Mixture) -> Moments:
    """Weight the components' moments by their responsibilities."""
    free, responsibility = mixture.free, mixture.responsibility[:, 1:N_GAUSSIAN].T
    means = SCALES[:, None, None] ** 2 * (free.gradient @ mixture.covariance)
    precision = np.einsum("fn,fnij->nij", responsibility * SCALES[:, None] ** 2, free.precision)
    second = mixture.covariance @ precision @ effect.estimate.error
    second += np.einsum("fn,fnij->nij", responsibility, outer(means))
    mean, second = by_slot(np.einsum("fn,fni->ni", responsibility, means), second)

    lags, basis = mixture.responsibility[:, N_GAUSSIAN:], effect.basis
    first, power = canonical_moments(effect.canonical, mixture.members, lags)
    mean = mean + first @ basis.shapes
    second += np.tensordot(power, basis.products, 1).reshape(second.shape)
    return Moments(
        mean, second, np.logaddexp.reduce(mixture.log_likelihood + np.log(mixture.shares), axis=1)
    )


def _amplitude_error(
    mean: Floats, covariance: Floats, likelihood: Likelihood, shape: Floats
) -> Floats:
    """Return the variance to add along ``shape``, so that the band holds for a lone response too.

    A learnt prior is right on average over pairs, and too narrow for a pair that responds alone.
    So the amplitude is given at least its error without the prior, 1 / h'J h, and to that the
    square of its shrinkage, h'(s - J m) / h'J h.
    """
    readout = likelihood.information @ shape
    precision = readout @ shape
    shrinkage = (likelihood.score @ shape - np.sum(readout * mean, axis=1)) / precision
    variance = np.sum(apply(covariance, readout) * readout, axis=1) / precision**2
    return np.maximum(1 / precision - variance, 0) + shrinkage**2
