"""Estimates without shrinkage, which tests are made of: amplitudes, and whole curves."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc, logsumexp, softmax

from .._arrays import Floats, Ints, Mask, diagonal, matvec, outer, power
from .._settings import BASELINE, MOST_JOINT, RETURN, VAGUE
from .design import Design
from .likelihood import Likelihood, batches, posterior_covariance, product_blocks
from .shapes import Kernel, Shapes


class Amplitudes(NamedTuple):
    """theta = R s, for every effect. Axis 0 is the channel.

    Attributes
    ----------
    theta, covariance : array, shape (n, n_effects) and (n, n_effects, n_effects)
    readout : array, shape (n, n_effects, n_weights)
        R.
    shapes : array, shape (n, n_effects, n_curves)
        The responses that an amplitude of 1 stands for.
    """

    theta: Floats
    covariance: Floats
    readout: Floats
    shapes: Floats


def read_amplitudes(joint: Likelihood, usual: Floats, broad: Floats) -> Amplitudes:
    """Estimate each condition's peak, allowing for a delay of about 2 s.

    theta = (G'J H)^-1 G's, with the canonical responses H (``usual``) and their averages over
    delays G (``broad``), each ([n_channels,] n_effects, n_curves). It is linear in the data, and
    unbiased for a canonical response. With G = H it is generalised least squares.
    """
    n, (n_effects, size) = len(joint.score), usual.shape[-2:]
    h, g = (np.eye(n_effects).repeat(size, 1) * np.tile(x, n_effects) for x in (usual, broad))
    sensitivity = g @ joint.information
    inverse = np.linalg.inv(sensitivity @ h.mT)
    readout, covariance = inverse @ g, inverse @ sensitivity @ g.mT @ inverse.mT
    shapes = np.broadcast_to(usual, (n, n_effects, size))
    return Amplitudes(matvec(readout, joint.score), covariance, readout, shapes)


def along_kernel(joint: Likelihood, design: Design, kernel: Kernel) -> Amplitudes:
    """Read the amplitudes along one stated shape."""
    usual, broad = np.array([shapes.along(kernel) for shapes in design.shapes]).swapaxes(0, 1)
    return read_amplitudes(joint, usual, broad)


def along_own_shapes(joint: Likelihood, each: Likelihood, df: Floats, design: Design) -> Amplitudes:
    """Read the amplitudes along each channel's posterior mean over the family.

    All its conditions have the same members, so that a contrast compares like with like. With L_m
    the likelihood ratio along member m, sum_m p_m L_m has the tail of a single one (Wilson 2019),
    for any p that the condition's own noise did not choose. The error is widened until t claims no
    more than that sum allows.
    """
    z = np.stack([member_scores(each, k, shapes)[0] for k, shapes in enumerate(design.shapes)], 1)
    exponent = (df[:, None] + 1) / 2  # Student's t has L = (1 + z^2 / df)^exponent
    log_ratio = exponent[..., None] * np.log1p(z**2 / df[:, None, None])
    with np.errstate(divide="ignore"):
        joined = np.log([shapes.probability for shapes in design.shapes])
    joined = joined + log_ratio.sum(axis=1, keepdims=True)
    found = []
    for k, shapes in enumerate(design.shapes):
        mean = softmax(joined[:, k], axis=1) @ shapes.members
        found.append(mean / np.max(mean @ shapes.curves.sampled.T, axis=1, keepdims=True))
    amplitudes = read_amplitudes(joint, *[np.stack(found, axis=1)] * 2)
    log_mean = logsumexp(joined, axis=2) - logsumexp(joined - log_ratio, axis=2)
    limit = df[:, None] * np.expm1(np.maximum(log_mean, 1e-9) / exponent)  # of t^2
    excess = np.maximum(amplitudes.theta**2 / limit - diagonal(amplitudes.covariance), 0)
    # Choosing a shape can only enlarge amplitudes, so the errors that it adds have their signs.
    choice = np.sign(amplitudes.theta) * np.sqrt(excess)
    return amplitudes._replace(covariance=amplitudes.covariance + outer(choice))


def member_scores(each: Likelihood, k: int, shapes: Shapes) -> tuple[Floats, Floats]:
    """Return effect k's z = h's / sqrt(h'J h), and h'J h, for each channel and member h."""
    precision = each.information[:, k].reshape(len(each.score), -1) @ shapes.products.T
    precision = np.maximum(precision, 1e-300)
    return each.score[:, k] @ shapes.members.T / np.sqrt(precision), precision


def any_shape_p_values(each: Likelihood, design: Design, df: Floats) -> Floats:
    """Test F = s'J^-1 s / rank, on the slowest curves that hold 95 % of a smooth response."""
    p_values = np.empty(each.score.shape[:2])
    for k, shapes in enumerate(design.shapes):
        smooth = shapes.smooth(shapes.duration + RETURN)
        variances = np.cumsum(power(smooth @ shapes.curves.sampled.T))
        tested = smooth[: 1 + np.searchsorted(variances, 0.95 * variances[-1])]
        information, score = tested @ each.information[:, k] @ tested.T, each.score[:, k] @ tested.T
        # Trials at a fixed, short interval hide some directions, which must not count.
        floor = 1e-4 * diagonal(information).mean(axis=1)[:, None, None] * np.eye(len(tested))
        covariance = np.linalg.inv(information + floor)
        rank = np.einsum("nij,nji->n", covariance, information)
        p_values[:, k] = fdtrc(rank, df, np.vecdot(matvec(covariance, score), score) / rank)
    return p_values


class Unshrunk(NamedTuple):
    """All effects' weights, and the noise's covariance of the reported ones.

    Attributes
    ----------
    weights : array, shape (n, n_effects, n_curves)
    blocks : array, shape (n, n_reported, n_curves, n_curves)
    joint : array, shape (n or 1, n_reported, n_curves, n_reported, n_curves)
        With more than ``MOST_JOINT`` effects, only that of a channel with the mean information.
    """

    weights: Floats
    blocks: Floats
    joint: Floats


def unshrunk_curves(
    joint: Likelihood, design: Design, certain: Floats, reported: Ints, trusted: Mask
) -> Unshrunk:
    """Return the weights without shrinkage.

    Their prior is too wide to shrink what the data show. But regular trials hardly show where the
    baseline lies, so a block average's assumption is added: the mean response of all trials is over
    2 s before the next one, or ``BASELINE`` s after its stimulus. That may be off by an amplitude's
    standard error, or by a tenth of the size that is ``certain``.
    """
    means, shares = np.array([own.mean for own in design.shapes]), design.loadings.sum(axis=0)
    shares = shares / max(len(design.loadings), 1)
    variance = diagonal(read_amplitudes(joint, means, means).covariance)
    start = max(design.gap - 2, BASELINE + max(own.duration for own in design.shapes))
    tail = np.hstack([curves.at(start + np.arange(RETURN)) for curves in design.curves])
    tail *= shares.repeat(means.shape[1])
    slack = (variance + certain / 100) @ shares**2 + 1e-300
    # What two conditions could both have caused goes to the one for which it is a usual response.
    moments = np.array([np.diag(own.curves.sizes) + 1e4 * own.usual for own in design.shapes])
    rows = np.arange(means.size).reshape(means.shape)[reported].ravel()

    def solve(information: Floats, variance: Floats, slack: Floats) -> tuple[Floats, Floats]:
        """Return the posterior covariance C, and the reported rows of C J."""
        assumed = information + tail.T @ tail / slack[:, None, None]
        covariance = posterior_covariance(assumed, moments, VAGUE**2 * variance)
        return covariance, covariance[:, rows] @ information

    weights, own_blocks, spreads = np.empty(joint.score.shape), [], []
    for own in batches(len(weights), means.size**2):
        covariance, gain = solve(joint.information[own], variance[own], slack[own])
        weights[own] = matvec(covariance, joint.score[own])
        own_blocks.append(product_blocks(gain, covariance[:, rows], reported.size))
        if reported.size <= MOST_JOINT:
            spreads.append(gain @ covariance[..., rows])
    if not spreads:
        scale = np.median(variance, axis=1)
        share = trusted / trusted.sum()
        typical = np.einsum("n,nij->ij", share * scale, joint.information)
        sizes = (share / scale @ each for each in (variance, slack))
        covariance, gain = solve(typical[None], *(size[None] for size in sizes))
        spreads = [gain @ covariance[..., rows]]
    spread = np.concatenate(spreads).reshape(-1, *means[reported].shape * 2)
    return Unshrunk(weights.reshape(-1, *means.shape), np.concatenate(own_blocks), spread)
