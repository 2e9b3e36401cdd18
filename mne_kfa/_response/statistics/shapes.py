"""Choose each channel's shape, and charge its test for the choice.

Along member m, a channel has the statistic z_m and the likelihood ratio L_m over silence. For any
probabilities p_m that do not depend on the channel's own noise, sum_m p_m L_m has the tail of a
single L. It is a harmonic mean of p-values (Wilson 2019, PNAS 116, 1195), and gives the largest
|t| that the channel may claim after it has chosen. The other channels supply most of p.
"""

from functools import cache

import numpy as np

from ..._arrays import Floats, Ints
from ..design.basis import Basis
from ..design.family import LATENCIES, lag_probabilities, lagged_latencies, member_probabilities
from ..mixing import normalise
from ..noise.likelihood import Likelihood
from ..pairs import Pairs

OWN_SHAPE = 0.15  # probability that a channel's shape is unlike the other channels'
OWN_CONDITION = 0.01  # and that one condition's is unlike the channel's other conditions'
SILENT_ODDS = 10.0  # by which a likelihood ratio must stand out to say anything about a shape
MOST_OTHERS = 128  # the strongest channels, which speak for the others; it keeps the cost linear
MOST_SUPPORT = 150.0  # log-likelihood; the family is coarse, so close members share the probability


def member_scores(likelihood: Likelihood, basis: Basis) -> Floats:
    """Return z_m = h_m's / sqrt(h_m'J h_m), (n_channels, n_members)."""
    precision = likelihood.information.reshape(len(likelihood.score), -1) @ basis.products.T
    return likelihood.score @ basis.shapes.T / np.sqrt(precision)


def choose_shapes(
    z: Floats, df: Floats, parent: Ints, pairs: Pairs, patterns: Floats
) -> tuple[Floats, Floats]:
    """Return each member's probability, and the limit of |t|, from (n_effects, n_channels, ...).

    A slope takes the shape of its ``parent`` condition.
    """
    power = (df[:, None] + 1) / 2  # Student's t has L = (1 + z^2 / df)^power
    log_ratio = power * np.log1p(z**2 / df[:, None])
    top = log_ratio.max(axis=2, keepdims=True)
    ratio = np.exp(log_ratio - top)
    support = np.log(ratio + SILENT_ODDS * np.exp(-top) + 1e-300)
    vague = (member_probabilities() + 1 / z.shape[2]) / 2
    common = (1 - OWN_SHAPE) * _consensus(z, pairs, patterns) + OWN_SHAPE * vague
    # Given the channel's other effects, whose noise is not this one's.
    others = normalise(np.log(common) + support.sum(axis=0) - support)
    prior = (1 - OWN_CONDITION) * others + OWN_CONDITION * vague
    log_mean = np.log(np.sum(prior * ratio, axis=2)) + top[..., 0]
    limit = np.sqrt(df * np.expm1(np.maximum(log_mean, 0) / power[:, 0]))
    return normalise(np.log(prior) + support)[parent], limit


def _consensus(z: Floats, pairs: Pairs, patterns: Floats) -> Floats:
    """Return the members' probabilities for each channel, from the channels at other sites.

    Channels share noise, so another's z is first freed of the part that this channel's predicts:
    (z_other - r z) / sqrt(1 - r^2). Its square, halved, is its support for the member.
    """
    others = np.flatnonzero(pairs.trusted)
    others = others[np.argsort(-np.abs(z[:, others]).max(axis=(0, 2)))[:MOST_OTHERS]]
    correlation = np.clip(_shrunk_correlations(patterns, patterns[others]), -0.9, 0.9)
    redundancy = max(float(np.sum(correlation[others] ** 2)) / others.size, 1.0)
    weight = (pairs.site[:, None] != pairs.site[others]) / (1 - correlation**2) / (2 * redundancy)
    theirs, squares = z[:, others], np.sum(z**2, axis=0)

    def support(weight: Floats) -> Floats:
        total = weight @ squares[others] - 2 * np.sum(z * (weight * correlation @ theirs), axis=0)
        total += squares * np.sum(weight * correlation**2, axis=1, keepdims=True)
        return total / (1 + np.ptp(total, axis=1, keepdims=True) / MOST_SUPPORT)

    alike, prior = pairs.slot[:, None] == pairs.slot[others], member_probabilities()
    other = normalise(support(weight * ~alike) + np.log(prior))
    expected = (_lagging()[pairs.slot] @ other.reshape(len(other), LATENCIES.size, -1)).reshape(
        other.shape
    )
    return normalise(support(weight * alike) + np.log(expected + OWN_CONDITION * prior))


@cache
def _lagging() -> Floats:
    """Return the probability of HbO's latency given HbR's in the columns, and the reverse."""
    matrix = np.zeros((LATENCIES.size, LATENCIES.size))
    np.add.at(matrix, (np.arange(LATENCIES.size)[:, None], lagged_latencies()), lag_probabilities())
    return np.array([matrix, matrix.T])


def _shrunk_correlations(patterns: Floats, others: Floats) -> Floats:
    """Return noise correlations, less the part that unrelated stretches of noise also show."""
    correlation = patterns @ others.T
    chance = np.mean((others @ np.roll(others, others.shape[1] // 2, axis=1).T) ** 2)
    seen = np.mean(np.where(correlation > 0.999, 0.0, correlation**2), axis=1, keepdims=True)
    return correlation * np.maximum(1 - chance / np.maximum(seen, 1e-300), 0)
