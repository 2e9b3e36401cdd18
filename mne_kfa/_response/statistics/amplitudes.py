"""Each channel's peak amplitudes, as linear functions of its score."""

from typing import NamedTuple

import numpy as np

from ..._arrays import Floats
from ..design.regressors import Design
from ..matrices import apply, invert, outer
from ..noise.likelihood import Evidence, Likelihood
from ..pairs import Pairs
from ..prior.conditions import posterior_covariance
from .shapes import choose_shapes, member_scores

DEVIATION = 0.07  # of a response's size: the SD by which its curve may leave its shape
OTHER_SIDE = 0.3  # a peak on the shape's side that is less of the other side's gives way to it
VAGUE = 10.0  # the same for a curve without a shape, which only keeps finite what no data show


class Amplitudes(NamedTuple):
    """theta = R s, for every effect. Axis 0 is the channel.

    Attributes
    ----------
    theta, covariance : array, shape (n, n_effects) and (n, n_effects, n_effects)
    readout : array, shape (n, n_effects, n_weights)
        R.
    """

    theta: Floats
    covariance: Floats
    readout: Floats


def estimate_amplitudes(
    evidence: Evidence,
    marginals: list[Likelihood],
    certain: Floats,
    design: Design,
    pairs: Pairs,
    patterns: Floats,
) -> tuple[Floats, Amplitudes]:
    """Return the shapes, (n_effects, n_channels, n_curves), and the amplitudes along them.

    ``certain`` is the squared size that each response certainly has, whatever its shape.
    """
    if design.bases[0].fixed is not None:
        fixed = np.array([basis.fixed for basis in design.bases])[:, None]
        shapes = _unit_peaks(fixed, design).repeat(evidence.df.size, axis=1)
        return shapes, fit_shapes(evidence.likelihood, shapes)
    z = np.array(list(map(member_scores, marginals, design.bases)))
    chances, limit = choose_shapes(z, evidence.df, design.parent, pairs, patterns)
    shapes = _unit_peaks(chances @ np.array([basis.shapes for basis in design.bases]), design)
    information, score = map(np.array, zip(*marginals, strict=True))
    precision = np.sum(apply(information, shapes) * shapes, axis=2)
    t = np.abs(np.sum(score * shapes, axis=2)) / np.sqrt(precision)
    found = _fit_peaks(evidence.likelihood, shapes, (t**2 + 1) / precision + certain, design)
    # Choosing a shape can only enlarge amplitudes, so the errors that it adds have their signs.
    excess = np.maximum((t / np.maximum(limit, 1e-9)) ** 2 - 1, 0).T
    choice = np.sign(found.theta) * np.sqrt(excess * np.einsum("nee->ne", found.covariance))
    return shapes, found._replace(covariance=found.covariance + outer(choice))


def _unit_peaks(shapes: Floats, design: Design) -> Floats:
    """Scale (n_effects, n_channels, n_curves) of weights so that their curves peak at 1."""
    peaks = [np.max(h @ c.sampled.T, axis=1) for h, c in zip(shapes, design.curves, strict=True)]
    return shapes / np.maximum(peaks, 1e-300)[..., None]


def fit_shapes(joint: Likelihood, shapes: Floats) -> Amplitudes:
    """Fit w = theta h by generalised least squares: R = (H'J H)^-1 H'."""
    n_effects, n, _ = shapes.shape
    columns = np.einsum("ef,enk->nefk", np.eye(n_effects), shapes).reshape(n, n_effects, -1)
    covariance = invert(columns @ joint.information @ columns.transpose(0, 2, 1))[0]
    readout = covariance @ columns
    return Amplitudes(apply(readout, joint.score), covariance, readout)


def _fit_peaks(joint: Likelihood, shapes: Floats, sizes: Floats, design: Design) -> Amplitudes:
    """Fit w = theta h + u, and read each curve g(t)'w at its peak. ``sizes`` are squared.

    Then R = g(peak)'P, and theta's covariance is R J R'. To that is added what the deviations of
    the other effects can leak into it. A curve that is nearly flat can peak where h is small and
    so has little error, which must not make theta surer than the amplitude along h.
    """
    n_effects, n, size = shapes.shape
    variances, covariance = _shrink_to_shapes(joint, shapes, DEVIATION**2 * sizes, design)
    weights = apply(covariance, joint.score).reshape(n, n_effects, size)
    readout = np.empty((n, n_effects, n_effects * size))
    for k, curves in enumerate(design.curves):
        along = np.sum(weights[:, k] * shapes[k] / variances[k], axis=1, keepdims=True)
        curve = np.where(along < 0, -1, 1) * weights[:, k] @ curves.sampled.T
        dwarfed = curve.max(axis=1) < -OTHER_SIDE * curve.min(axis=1)
        peak = np.where(dwarfed, curve.argmin(axis=1), curve.argmax(axis=1))
        readout[:, k] = apply(covariance[:, :, k * size : (k + 1) * size], curves.sampled[peak])
    sensitivity = readout @ joint.information
    others = (1 - np.eye(n_effects)).repeat(size, 1)
    leak = sensitivity * others * np.sqrt(np.hstack(list(variances)))[:, None]
    spread = sensitivity @ readout.transpose(0, 2, 1) + leak @ leak.transpose(0, 2, 1)
    spread += np.eye(n_effects) * np.maximum(fit_shapes(joint, shapes).covariance - spread, 0)
    return Amplitudes(apply(readout, joint.score), spread, readout)


def fit_curves(
    joint: Likelihood, shapes: Floats, amplitudes: Amplitudes, certain: Floats, design: Design
) -> tuple[Floats, Floats]:
    """Return the weights without shrinkage, (n, n_effects, n_curves), and their covariance."""
    # Not theta, whose chance size would set the weights' variance, and so bias a weighted mean.
    sizes = np.einsum("nee->ne", amplitudes.covariance).T + certain
    covariance = _shrink_to_shapes(joint, shapes, VAGUE**2 * sizes, design)[1]
    weights = apply(covariance, joint.score).reshape(-1, len(shapes), shapes.shape[2])
    spread = covariance @ joint.information @ covariance
    return weights, spread.reshape(*weights.shape, *weights.shape[1:])


def _shrink_to_shapes(
    joint: Likelihood, shapes: Floats, scales: Floats, design: Design
) -> tuple[Floats, Floats]:
    """Return the variances U of u, and the posterior covariance P of w = theta h + u.

    With theta free, w has the prior precision U^-1 - U^-1 h h'U^-1 / h'U^-1 h.
    """
    variances = scales[..., None] * np.array([basis.deviations for basis in design.bases])[:, None]
    along = shapes / variances
    precisions = np.eye(shapes.shape[2]) / variances[..., None]
    precisions -= outer(along) / np.sum(along * shapes, axis=2)[..., None, None]
    return variances, posterior_covariance(joint.information, precisions)
