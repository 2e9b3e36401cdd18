"""A scalp signal that follows the task, and the error that it leaves.

The couplings are learnt mostly from spontaneous physiology, and the task's may spread otherwise.
The short channels show by how much: regress each on the others, as the long ones are, and fit the
responses to what is left. Any amplitude there is an error that the long channels must expect too.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri, stdtr

from ..._arrays import Floats, Mask
from ..._recording.grid import Grid
from ..design.regressors import Design
from ..matrices import power
from ..noise.likelihood import weigh_evidence
from ..noise.whitening import to_levels
from ..pairs import arrange_pairs, noise_patterns, redundancy
from ..prior.conditions import marginalise
from .amplitudes import fit_shapes
from .any_shape import any_shape_p_values

MOST_LEFTOVERS = 12  # short channels that are examined; more add little but time
OWN_NOISE = 1e-3  # of a short channel's variance that the others are taken not to predict
CERTAIN = 2.0  # standard errors by which the leftovers' power is discounted


class ScalpResponse(NamedTuple):
    """What the short channels say of each effect.

    Attributes
    ----------
    p_value : array, shape (n_effects,)
        Of any response in them.
    covariance : array, shape (n_effects, n_effects)
        Of the amplitudes that regression leaves, over the power of a channel's physiology.
    """

    p_value: Floats
    covariance: Floats


def examine_scalp(
    shorts: Floats, leading: Floats, known: Mask, design: Design, shapes: Floats, grid: Grid
) -> ScalpResponse:
    """Test the changes of the short channels' leading components, and of their leftovers.

    ``shapes``, (n_effects, n_curves), are typical of the long channels.
    """
    shorts, leading = (rows[np.any(rows * known, axis=1)] for rows in (shorts, leading))
    if not len(leading):
        return ScalpResponse(np.ones(len(shapes)), np.zeros((len(shapes), len(shapes))))
    changes = np.vstack([leading, _leftovers(shorts * known, design.usual.T * known, grid.rate)])
    n, rest = len(changes), slice(len(leading), None)
    pairs = arrange_pairs(list(map(str, range(n))), ["scalp"] * n, np.ones(n, bool))
    nothing = design.matrix[:, :0]
    evidence = weigh_evidence(np.where(known, changes, np.nan), nothing, design.matrix, pairs, grid)
    theta, covariance, _ = fit_shapes(evidence.likelihood, shapes[:, None].repeat(n, axis=1))
    variance = np.einsum("nee->ne", covariance)
    p_values = 2 * stdtr(evidence.df[:, None], -np.abs(theta) / np.sqrt(variance))

    count = (n - len(leading)) / redundancy(noise_patterns(evidence.innovations, grid.rate), pairs)
    squares = np.mean(ndtri(np.maximum(p_values[rest], 1e-300) / 2) ** 2, axis=0)
    real = np.sqrt(np.maximum(1 - (1 + CERTAIN * np.sqrt(2 / count)) / squares, 0))
    weights = 1 / (variance[rest].mean(axis=1) + np.median(variance[rest]))
    left = (theta[rest] * real).T * weights @ (theta[rest] * real) / weights.sum()

    each = zip(marginalise(evidence.likelihood, design.bases, pairs), design.bases, strict=True)
    free = np.array([any_shape_p_values(*pair, evidence.df) for pair in each]).T
    first = len(leading) * np.minimum(free, p_values)[: len(leading)].min(axis=0)
    return ScalpResponse(np.minimum(3 * np.minimum(first, chdtrc(count, count * squares)), 1), left)


def _leftovers(shorts: Floats, task: Floats, rate: float) -> Floats:
    """Return short channels of unit power, each less its regression on the others at rest."""
    levels, task = to_levels(shorts, rate), to_levels(task, rate)
    size = np.sqrt(power(levels))[:, None]
    levels = (levels - np.linalg.lstsq(task.T, levels.T)[0].T @ task) / size
    precision = np.linalg.inv(levels @ levels.T + OWN_NOISE * np.eye(len(levels)))
    rows = np.argsort(-precision.diagonal(), kind="stable")[:MOST_LEFTOVERS]
    return precision[rows] / precision.diagonal()[rows, None] @ (shorts / size)
