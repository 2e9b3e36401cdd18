"""Tests of each channel's response. They use no shrinkage, which would invalidate them."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc, softmax

from .._arrays import Floats
from .basis import Basis, shape_probabilities
from .conditions import Marginal
from .design import Curves
from .evidence import Evidence
from .matrices import apply, invert
from .pairs import Pairs
from .prior import shape_scores

MOST_VOTERS = 128  # the strongest channels, which choose the shapes; it keeps the cost linear
OWN_SHAPE = 0.02  # prior probability that a condition's shape differs from the other conditions'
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
    """

    theta: Floats
    covariance: Floats
    readout: Floats


def estimate_amplitudes(
    evidence: Evidence,
    marginals: list[Marginal],
    bases: list[Basis],
    curves: list[Curves],
    pairs: Pairs,
    patterns: Floats,
) -> Amplitudes:
    """Fit a GLM in each channel, with shapes that the other channels chose."""
    chances = _choose_shapes(marginals, bases, pairs, patterns)
    n, size = marginals[0][1].shape
    shapes = np.zeros((n, len(bases), len(bases), size))
    for k, (basis, own) in enumerate(zip(bases, curves, strict=True)):
        shape = (chances[k] @ basis.shapes)[pairs.lagging[pairs.kind], np.arange(n)]
        peaks = np.max(shape @ own.at(own.lags()).T, axis=1, keepdims=True)
        shapes[:, k, k] = shape / peaks
    shapes = shapes.reshape(n, len(bases), -1)
    covariance = invert(shapes @ evidence.information @ shapes.transpose(0, 2, 1))[0]
    readout = covariance @ shapes
    return Amplitudes(apply(readout, evidence.score), covariance, readout)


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


def _choose_shapes(
    marginals: list[Marginal], bases: list[Basis], pairs: Pairs, patterns: Floats
) -> Floats:
    """Return each member's probability, (n_conditions, n_channels, n_shapes), from other pairs.

    Channels share noise, so each voter's z is first freed of the part that the tested channel's
    z predicts. What is left is independent of the test that it chooses a shape for.
    """
    lagging = pairs.lagging[pairs.kind]
    z = np.empty((len(bases), lagging.size, shape_probabilities().size))
    for k, ((information, score), basis) in enumerate(zip(marginals, bases, strict=True)):
        for lag in np.unique(lagging):
            rows = lagging == lag
            z[k, rows] = shape_scores(information[rows], score[rows], basis.shapes[lag])
    voters = np.flatnonzero(pairs.trusted)
    voters = voters[np.argsort(-np.abs(z[:, voters]).max(axis=(0, 2)))[:MOST_VOTERS]]
    correlation = np.clip(patterns @ patterns[voters].T, -0.9, 0.9)
    redundancy = np.sum(correlation[voters] ** 2) / voters.size / 0.81
    weight = (pairs.pair[:, None] != pairs.pair[voters]) / (1 - correlation**2)
    squares = weight @ z[:, voters] ** 2 - 2 * z * (weight * correlation @ z[:, voters])
    squares += z**2 * np.sum(weight * correlation**2, axis=1, keepdims=True)
    support = SIGNAL_SHARE * squares / 2 / redundancy

    log_prior = np.log(shape_probabilities())
    others = softmax(support.sum(axis=0) - support + log_prior, axis=2)
    expected = (1 - OWN_SHAPE) * others + OWN_SHAPE * shape_probabilities()
    return softmax(support + np.log(expected), axis=2)
