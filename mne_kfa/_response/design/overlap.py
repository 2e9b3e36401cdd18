"""How far the data can tell the effects apart."""

import numpy as np

from ..._arrays import Floats, Ints
from .regressors import Design

DISTINCT = 1e-5  # the share of an effect's regressor that must be its own


def indistinct_effects(design: Design) -> Ints:
    """Return effects whose responses no data could tell apart, even if their shapes were known."""
    usual = design.usual
    usual /= np.maximum(np.linalg.norm(usual, axis=0), 1e-150)
    variances, mixtures = np.linalg.eigh(usual.T @ usual)
    return np.flatnonzero((np.abs(mixtures[:, 0]) > 0.05) & (variances[0] < DISTINCT))


def own_shares(design: Design) -> Floats:
    """Return the share of each effect's usual regressor that no response to the others can mimic.

    This is the tolerance, or one over the variance inflation factor, with the others' shapes free.
    """
    gram, size = design.matrix.T @ design.matrix, design.bases[0].usual_shape.size
    covariance = np.linalg.inv(gram + DISTINCT * gram.diagonal().mean() * np.eye(len(gram)))
    shares = np.empty(len(design.bases))
    for k, basis in enumerate(design.bases):
        own, shape = slice(k * size, (k + 1) * size), basis.usual_shape
        left = shape @ np.linalg.solve(covariance[own, own], shape)
        shares[k] = left / (shape @ gram[own, own] @ shape)
    return shares
