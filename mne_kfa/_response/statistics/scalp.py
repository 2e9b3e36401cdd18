"""A scalp signal that follows the task, and the error that it leaves.

The couplings are learnt mostly from spontaneous physiology, and the task's may spread otherwise.
The short channels show by how much: regress each on the others, as the long ones are, and fit the
responses to what is left. Any amplitude there is an error that the long channels must expect too.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri, stdtr

from ..._arrays import Floats, Ints, Mask
from ..design.regressors import Design
from ..matrices import power
from ..noise.likelihood import weigh_evidence
from ..noise.screening import Screening
from ..noise.whitening import to_levels
from ..pairs import arrange_pairs, noise_patterns, redundancy
from ..prior.conditions import marginalise
from .amplitudes import fit_shapes
from .any_shape import any_shape_p_values

MOST_LEFTOVERS = 32  # short channels that are examined; more add little but time
OWN_NOISE = 0.02  # of a short channel's variance that the others are taken not to predict
CERTAIN = 2.5  # standard errors by which the leftovers' power is discounted


class ScalpResponse(NamedTuple):
    """What the short channels say of each effect.

    Attributes
    ----------
    p_value : array, shape (n_effects,)
        Of any response in them.
    covariance : array, shape (2, n_effects, n_effects)
        Of the amplitudes left in each slot of a pair, over the power of a channel's physiology.
    """

    p_value: Floats
    covariance: Floats


def examine_scalp(
    shorts: Floats,
    slots: Ints,
    leading: Floats,
    known: Mask,
    design: Design,
    shapes: Floats,
    long: Screening,
) -> ScalpResponse:
    """Test the changes of the short channels' leading components, and of their leftovers.

    ``shapes``, (n_effects, n_curves), are typical of the long channels.
    """
    grid = long.grid
    alive = np.any(shorts * known, axis=1)
    leading, slots = leading[np.any(leading * known, axis=1)], slots[alive]
    if not len(leading):
        return ScalpResponse(np.ones(len(shapes)), np.zeros((2, len(shapes), len(shapes))))
    rows, leftovers = _leftovers(shorts[alive] * known, design.usual.T * known, long)
    changes = np.vstack([leading, leftovers])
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
    left, weights = (
        theta[rest] * real,
        1 / (variance[rest].mean(axis=1) + np.median(variance[rest])),
    )
    by_slot = [weights * ((slots[rows] == slot) | (slot not in slots[rows])) for slot in (0, 1)]
    errors = np.array([left.T * own @ left / own.sum() for own in by_slot])

    each = zip(marginalise(evidence.likelihood, design.bases, pairs), design.bases, strict=True)
    free = np.array([any_shape_p_values(*pair, evidence.df) for pair in each]).T
    first = len(leading) * np.minimum(free, p_values)[: len(leading)].min(axis=0)
    return ScalpResponse(
        np.minimum(3 * np.minimum(first, chdtrc(count, count * squares)), 1), errors
    )


def _leftovers(shorts: Floats, task: Floats, long: Screening) -> tuple[Ints, Floats]:
    """Return some short channels, of unit power and each less its regression on the others.

    As for the ``long`` channels, that is fitted to whitened data, beside the responses.
    """
    size = np.sqrt(power(to_levels(shorts, long.grid.rate)))[:, None]
    white, task = long.whiten(shorts) / size, long.whiten(task)
    white -= np.linalg.lstsq(task.T, white.T)[0].T @ task
    gram = white @ white.T
    precision = np.linalg.inv(gram + np.diag(OWN_NOISE * gram.diagonal() + 1e-300))
    rows = np.argsort(-precision.diagonal(), kind="stable")[:MOST_LEFTOVERS]
    return rows, precision[rows] / precision.diagonal()[rows, None] @ (shorts / size)
