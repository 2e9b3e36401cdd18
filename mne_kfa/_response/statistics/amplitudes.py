"""Tests of each channel's response. They use no shrinkage, which would invalidate them."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc, softmax

from ..._arrays import Floats
from ..design.basis import Basis, latency_blur, shape_probabilities
from ..design.regressors import Curves
from ..matrices import apply, invert
from ..noise.likelihood import Evidence
from ..pairs import Pairs
from ..prior.conditions import Marginal
from ..prior.posterior import Posterior

MOST_VOTERS = 128  # the strongest channels, which choose the shapes; it keeps the cost linear
OWN_SHAPE = 0.02  # prior probability that a shape is unlike those of other conditions or kinds
MOST_SUPPORT = 150.0  # log-likelihood; the family is coarse, so close members should share the vote
BEYOND_DOUBT = 5.0  # the z from which a channel has a say in its own shape
OWN_CURVE = 8.0  # the z from which its own curve starts to replace that shape, wholly at twice it
OWN_PEAK = 0.2  # of its largest excursion, that such a curve must reach on the side of its z
SIGNAL_SHARE = 0.8  # of a responding channel's squared z that is taken to be signal
TESTED_VARIANCE = (
    0.95  # of a smooth response's, spanned by the curves that the shape-free test uses
)


class Amplitudes(NamedTuple):
    """Peak amplitudes along one shape for each condition; axis 0 is the channel.

    Attributes
    ----------
    theta, covariance : array, shape (n, n_conditions) and (n, n_conditions, n_conditions)
    readout : array, shape (n, n_conditions, n_weights)
        Turns a score into such amplitudes.
    captured : array, shape (n, n_conditions)
        The share of the curve's power that lies along the shape.
    """

    theta: Floats
    covariance: Floats
    readout: Floats
    captured: Floats


def estimate_amplitudes(
    evidence: Evidence,
    posteriors: list[Posterior],
    marginals: list[Marginal],
    bases: list[Basis],
    curves: list[Curves],
    pairs: Pairs,
    patterns: Floats,
) -> Amplitudes:
    """Fit a GLM in each channel, with shapes that the other channels chose."""
    chances = _choose_shapes(np.array([posterior.z for posterior in posteriors]), pairs, patterns)
    n, size = marginals[0][1].shape
    shapes = np.zeros((n, len(bases), len(bases) * size))
    captured = np.empty((n, len(bases)))
    for k, (basis, own) in enumerate(zip(bases, curves, strict=True)):
        shape = (chances[k] @ basis.shapes)[pairs.lagging[pairs.kind], np.arange(n)]
        table, mean = own.at(own.lags()), posteriors[k].mean
        shape = _toward_own_curve(_unit_peak(shape, table), mean, marginals[k], table)
        along, curve = np.array([shape, mean]) @ (table.T @ table)
        power = np.sum(along * shape, axis=1) * np.sum(curve * mean, axis=1)
        captured[:, k] = np.sum(curve * shape, axis=1) ** 2 / np.maximum(power, 1e-300)
        shapes[:, k, k * size : (k + 1) * size] = shape
    covariance = invert(shapes @ evidence.information @ shapes.transpose(0, 2, 1))[0]
    readout = covariance @ shapes
    return Amplitudes(apply(readout, evidence.score), covariance, readout, captured)


def _unit_peak(shapes: Floats, table: Floats) -> Floats:
    return shapes / np.maximum(np.max(shapes @ table.T, axis=1, keepdims=True), 1e-300)


def _toward_own_curve(shape: Floats, curve: Floats, marginal: Marginal, table: Floats) -> Floats:
    """Let a very clear response be its own shape: the family's misfit would outweigh the noise."""
    information, score = marginal
    z = np.sum(score * shape, axis=1) / np.sqrt(np.sum(apply(information, shape) * shape, axis=1))
    share = np.clip(np.abs(z) / OWN_CURVE - 1, 0, 1)[:, None]
    own = np.sign(z)[:, None] * curve
    values = own @ table.T
    # A shape that misses the curve can see it with the wrong sign. Then nothing of it is kept.
    opposed = values.max(axis=1) < -OWN_PEAK * values.min(axis=1)
    own[opposed], share[opposed] = -own[opposed], np.sign(share[opposed])
    own = _unit_peak(own, table)
    return _unit_peak(np.where(share > 0, shape + share * (own - shape), shape), table)


def any_shape_p_values(marginal: Marginal, basis: Basis, df: Floats) -> Floats:
    """Test for any smooth response, by an F test on the leading curves."""
    variances = np.sum(basis.curves**2, axis=0)
    size = 1 + np.searchsorted(np.cumsum(variances), TESTED_VARIANCE * variances.sum())
    information, score = marginal[0][:, :size, :size], marginal[1][:, :size]
    # Trials at a fixed short interval hide some directions; count only those that are seen.
    floor = 1e-4 * np.trace(information, axis1=1, axis2=2)[:, None, None] / size
    covariance = invert(information + floor * np.eye(size))[0]
    rank = np.einsum("nij,nji->n", covariance, information)
    return fdtrc(rank, df, np.sum(apply(covariance, score) * score, axis=1) / rank)


def _choose_shapes(z: Floats, pairs: Pairs, patterns: Floats) -> Floats:
    """Return each member's probability, (n_conditions, n_channels, n_shapes), from other pairs.

    Channels share noise, so each voter's z is first freed of the part that the tested channel's
    z predicts. What is left is independent of the test that it chooses a shape for. A channel
    votes for itself only with what it shows beyond doubt, which chance does not reach.
    """
    voters = np.flatnonzero(pairs.trusted)
    voters = voters[np.argsort(-np.abs(z[:, voters]).max(axis=(0, 2)))[:MOST_VOTERS]]
    correlation = np.clip(_shrunk_correlations(patterns, patterns[voters]), -0.9, 0.9)
    redundancy = max(float(np.sum(correlation[voters] ** 2)) / voters.size, 1.0)
    weight = (pairs.pair[:, None] != pairs.pair[voters]) / (1 - correlation**2)
    votes = z[:, voters]

    def support(weight: Floats) -> Floats:
        squares = weight @ votes**2 - 2 * z * (weight * correlation @ votes)
        squares += z**2 * np.sum(weight * correlation**2, axis=1, keepdims=True)
        return SIGNAL_SHARE * squares / 2 / redundancy

    alike = pairs.kind[:, None] == pairs.kind[voters]
    own = _temper(support(weight * alike) + np.maximum(z**2 - BEYOND_DOUBT**2, 0) / 2)
    prior = shape_probabilities()
    other_kinds = softmax(_temper(support(weight * ~alike)).sum(axis=0) + np.log(prior), axis=1)
    expected = np.log((1 - OWN_SHAPE) * other_kinds @ latency_blur() + OWN_SHAPE * prior)
    if len(z) > 1:
        other_conditions = softmax(own.sum(axis=0) - own + expected, axis=2)
        expected = np.log((1 - OWN_SHAPE) * other_conditions + OWN_SHAPE * prior)
    return softmax(own + expected, axis=2)


def _temper(support: Floats) -> Floats:
    return support / (1 + np.ptp(support, axis=2, keepdims=True) / MOST_SUPPORT)


def _shrunk_correlations(patterns: Floats, others: Floats) -> Floats:
    """Return noise correlations, less the part that unrelated stretches of noise also show."""
    correlation = patterns @ others.T
    chance = np.mean((others @ np.roll(others, others.shape[1] // 2, axis=1).T) ** 2)
    seen = np.mean(np.where(correlation > 0.999, 0.0, correlation**2), axis=1, keepdims=True)
    return correlation * np.maximum(1 - chance / np.maximum(seen, 1e-300), 0)
