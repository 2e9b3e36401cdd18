"""The errors of an amplitude beyond the noise: variation between trials, and the task's scalp."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import chdtrc, ndtri, stdtr

from .._arrays import Floats, Ints, Mask, diagonal, matvec, power
from .._recording.grid import Grid
from .._settings import NEW, OWN_NOISE
from .amplitudes import Amplitudes, along_kernel, any_shape_p_values
from .design import Design
from .likelihood import Likelihood, Regression, blocks, marginalise
from .noise import FLAT, Noise, shared_whitener, to_levels
from .pairs import Pairs, arrange_pairs, noise_patterns, redundancy
from .prior import responsibilities
from .shapes import Kernel

MOST_LEFTOVERS = 32  # short channels that are examined; more add little but time


def whiten_trials(scalp: Floats, design: Design, noise: Noise) -> tuple[csr_array, float]:
    """Return usual trials x, (n_trials, n_rows), as a typical channel whitens them, and a leverage.

    That is the share of a single trial's departure that the couplings take for physiology:
    x'Z (Z'Z + ridge)^-1 Z'x / x'x, with each part summed over the trials.
    """
    entries = design.of_trials(np.array([shapes.mean for shapes in design.shapes]))
    z = noise.typical(scalp)
    x = design.pieces.spread(noise.typical(entries[:, None], design.pieces)[:, 0], len(z))
    gram, overlaps = z.T @ z + np.diag(noise.ridges[noise.trusted].min(axis=0)), (x @ z).T
    return x, float(np.sum(np.linalg.solve(gram, overlaps) * overlaps) / (power(x.data) or 1.0))


def trial_variation(
    regression: Regression,
    design: Design,
    amplitudes: Amplitudes,
    pairs: Pairs,
    trials: csr_array,
    leverage: float,
) -> tuple[Floats, Floats]:
    """Return the covariance that trials add to theta, and each trial's residual in its channel.

    Trial i has the amplitude theta (1 + e_i), with e_i ~ N(0, cv^2), and a share q_i of its
    condition's information. Its standardised residual is then

        z_i ~ N(0, (1 + cv^2 theta^2 q_i) (1 - q_i / sum(q)) (1 - leverage))

    A few trials say little of cv, so its distribution is learnt over the channels.
    """
    loadings, h = design.loadings, amplitudes.shapes
    lengths = (trials.power(2) @ regression.noise.known.T).T
    whole = np.vecdot(matvec(blocks(regression.likelihood.information, h.shape[1]), h), h)
    information = lengths * (whole / (lengths @ loadings**2 + FLAT))[:, design.condition]
    totals = information @ loadings**2 + 1e-300
    left = 1 - information * ((1 / totals) @ loadings.T**2)
    seen = (left > 0.01) & (information > 0)  # a condition's only trial has no residual
    residuals = (
        seen * (trials @ regression.innovations.T).T / np.sqrt(lengths * (1 - leverage) + 1e-300)
    )

    amplitude, squares = amplitudes.theta[:, design.condition], np.square(NEW)
    ratios = 1 + squares[:, None, None] * seen * amplitude**2 * information
    logs = -np.sum(np.log(ratios) + residuals**2 / np.maximum(left, 0.01) / ratios, axis=2) / 2
    pseudo_counts = 0.5 ** np.arange(squares.size)
    cv2 = squares @ responsibilities(logs, pairs.trusted * 1.0, pseudo_counts)
    # An amplitude is the mean of its trials', weighted by information times loading.
    shares = (amplitude * information)[:, None] * loadings.T / totals[..., None]
    return cv2[:, None, None] * shares @ shares.mT, residuals


class ScalpResponse(NamedTuple):
    """What the short channels say of each effect.

    Attributes
    ----------
    p_value, heart_p : array, shape (n_effects,)
        Of any response in them, and in the heart rate.
    covariance : array, shape (2, n_effects, n_effects)
        Of the amplitudes left in each slot of a pair, over the power of a channel's physiology.
    """

    p_value: Floats
    heart_p: Floats
    covariance: Floats


def examine_scalp(
    shorts: Floats,
    slots: Ints,
    leading: Floats,
    heart_rate: Floats | None,
    known: Mask,
    design: Design,
    kernel: Kernel,
    noise: Noise,
    grid: Grid,
) -> ScalpResponse:
    """Test the changes of the short channels' leading components, and of their leftovers.

    The couplings are learnt mostly from spontaneous physiology, and the task's may spread
    otherwise. So each short channel is regressed on the others, as the long ones are. An amplitude
    in what is left, beyond chance, is an error that the long channels must expect too.
    """
    known, n_effects = known & grid.fresh, len(design.shapes)
    alive, leading = np.any(shorts * known, axis=1), leading[np.any(leading * known, axis=1)]
    p_value: Floats = np.ones(n_effects)
    heart_p = p_value
    errors = np.zeros((2, n_effects, n_effects))
    df = max(known.sum() - design.n_weights, 2) / noise.taps.shape[1]

    def any_response(changes: Floats, known: Mask) -> Floats:
        """Return the least p-value of the signals, by Bonferroni's bound."""
        fits = [_fit_alone(row[None], known, design, noise, grid)[0] for row in changes]
        joint = Likelihood(*map(np.concatenate, zip(*fits, strict=True)))
        each = marginalise(joint, design, _alone(len(fits)))
        return len(fits) * any_shape_p_values(each, design, np.full(len(fits), df)).min(axis=0)

    if heart_rate is not None:
        changes = grid.changes(heart_rate[None])
        heart_p = any_response(changes, grid.fresh & ~np.isnan(changes[0]))
    if len(leading):
        rows, leftovers = _leftovers(shorts[alive] * known, design.usual, noise)
        fit, innovations = _fit_alone(leftovers, known, design, noise, grid)
        theta, covariance = along_kernel(fit, design, kernel)[:2]
        variance = diagonal(covariance)
        tails = np.maximum(stdtr(df, -np.abs(theta) / np.sqrt(variance)), 1e-300)
        squares = np.maximum(np.mean(ndtri(tails) ** 2, axis=0), 1)
        count = rows.size / redundancy(noise_patterns(innovations, grid.rate), _alone(rows.size))
        # Chance gives a mean square of 1, with an SD of sqrt(2 / count).
        left = theta * np.sqrt(np.maximum(1 - (1 + 2.5 * np.sqrt(2 / count)) / squares, 0))
        weights, slots = 1 / (variance.mean(axis=1) + np.median(variance)), slots[alive][rows]
        by_slot = [weights * ((slots == slot) | (slot not in slots)) for slot in (0, 1)]
        errors = np.array([left.T * own @ left / own.sum() for own in by_slot])
        least = np.minimum(any_response(leading, known), chdtrc(count, count * squares))
        p_value = np.minimum(2 * least, 1)
    return ScalpResponse(p_value, heart_p, errors)


def _fit_alone(
    changes: Floats, known: Mask, design: Design, long: Noise, grid: Grid
) -> tuple[Likelihood, Floats]:
    """Fit the design to signals that have one autoregression. Also return their innovations."""
    changes = np.where(known, changes, 0.0).T
    residuals = changes - design.usual @ np.linalg.lstsq(design.usual, changes)[0]
    white = shared_whitener(residuals.T, known, long, grid)(np.hstack([design.matrix, changes]))
    x, y = np.hsplit(white, [design.matrix.shape[1]])
    gram, score = x.T @ x + FLAT * np.eye(x.shape[1]), x.T @ y
    innovations = (y - x @ np.linalg.solve(gram, score)).T
    variance = (power(innovations) + 1e-8 * power(y.T) + 1e-100) / max(
        known.sum() - design.n_weights, 1
    )
    return Likelihood(gram / variance[:, None, None], score.T / variance[:, None]), innovations


def _alone(count: int) -> Pairs:
    return arrange_pairs(list(map(str, range(count))), ["scalp"] * count, np.ones(count, bool))


def _leftovers(shorts: Floats, task: Floats, noise: Noise) -> tuple[Ints, Floats]:
    """Return some short channels, of unit power and each less its regression on the others."""
    shorts = shorts / np.sqrt(power(to_levels(shorts, noise.rate)))[:, None]
    white, task = noise.typical(shorts.T), noise.typical(task)
    white -= task @ np.linalg.lstsq(task, white)[0]
    gram = white.T @ white
    precision = np.linalg.inv(gram + np.diag(OWN_NOISE * gram.diagonal() + 1e-300))
    rows = np.argsort(-precision.diagonal(), kind="stable")[:MOST_LEFTOVERS]
    return rows, precision[rows] / precision.diagonal()[rows, None] @ shorts
