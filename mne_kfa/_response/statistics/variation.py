"""Variation between trials, as an error in their mean.

Trial i has the amplitude theta (1 + e_i), with e_i ~ N(0, cv^2). Along the channel's shape, the
residuals give it a score r_i with the information q_i, and so

    r_i ~ N(0, (q_i + cv^2 theta^2 q_i^2) (1 - q_i / sum(q)))

That is after restoring the share of r that the couplings have fitted, their leverage.
A few trials say little of cv, so its distribution is learnt over the channels.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import Floats, Ints, Mask, compiled
from ..design.regressors import Design
from ..mixing import responsibilities
from ..noise.likelihood import Evidence
from ..noise.whitening import convolve, dot, level_kept
from ..pairs import Pairs

VARIATIONS = np.array([0.0, 0.15, 0.25, 0.35, 0.5, 0.75, 1.2])  # the values that cv can take
PSEUDO_CHANNELS = np.array([1.0, 0.7, 0.4, 0.3, 0.15, 0.08, 0.04])  # with each, before any data


class Variation(NamedTuple):
    """What the trials add to the amplitudes' errors. Axis 0 is the channel.

    Attributes
    ----------
    covariance : array, shape (n, n_effects, n_effects)
    residuals : array, shape (n, n_trials)
        Each trial's estimated departure, in proportion within a channel.
    df : int
    """

    covariance: Floats
    residuals: Floats
    df: int


def estimate_variation(
    evidence: Evidence, design: Design, shapes: Floats, theta: Floats, pairs: Pairs, leverage: float
) -> Variation:
    """Estimate cv^2 in each channel, by its posterior mean, and carry it into the amplitudes."""
    first, loadings = evidence.screening, design.loadings
    score, information = np.zeros((2, len(theta), len(loadings)))
    _score_trials(
        shapes.transpose(1, 0, 2) / evidence.noise[:, None, None],
        *(design.condition, design.first_row, design.bounds, design.pieces),
        *(evidence.taps, level_kept(first.grid.rate), first.weights, first.known),
        *(evidence.innovations, score, information),
    )
    score /= 1 - leverage
    totals = information @ loadings**2 + 1e-300
    left = 1 - information * ((1 / totals) @ loadings.T**2)
    seen = (left > 0.01) & (information > 0)  # a condition's only trial has no residual
    squares = np.divide(score**2, information * left, out=np.zeros(score.shape), where=seen)
    amplitude = theta[:, design.condition]
    strength = seen * amplitude**2 * information
    ratios = (1 + cv**2 * strength for cv in VARIATIONS)
    logs = np.array([-np.sum(np.log(ratio) + squares / ratio, axis=1) / 2 for ratio in ratios]).T
    responsibility = responsibilities(logs, pairs.trusted * 1.0, PSEUDO_CHANNELS)
    variance = (responsibility @ VARIATIONS**2)[:, None] * (amplitude * information) ** 2

    # An amplitude is the mean of its trials', weighted by information times loading.
    covariance = np.array([variance * column @ loadings for column in loadings.T]).transpose(
        1, 0, 2
    )
    covariance = covariance / totals[:, :, None] / totals[:, None]
    residuals = np.divide(score, information, out=np.zeros(score.shape), where=seen)
    return Variation(
        covariance, residuals * np.sqrt(information), max(len(loadings) - theta.shape[1], 1)
    )


@compiled
def _score_trials(
    shapes: Floats,
    condition: Ints,
    first_row: Ints,
    bounds: Ints,
    pieces: Floats,
    taps: Floats,
    kept: float,
    weights: Floats,
    known: Mask,
    innovations: Floats,
    score: Floats,
    information: Floats,
) -> None:
    """Whiten each trial's regressor x, and fill in r = x'innovations and q = x'x."""
    levels, white = np.zeros(weights.size), np.zeros(weights.size)
    for n in range(len(shapes)):
        for i in range(condition.size):
            start, length, level = first_row[i], bounds[i + 1] - bounds[i], 0.0
            span = min(length + taps.shape[1], weights.size - start)
            for t in range(span):
                level *= kept
                if t < length and known[n, start + t]:
                    level += dot(pieces[bounds[i] + t], shapes[n, condition[i]])
                levels[t] = level
            convolve(levels[:span], taps[n], weights[start:], white[:span])
            score[n, i] = dot(white[:span], innovations[n, start:])
            information[n, i] = dot(white[:span], white[:span])
