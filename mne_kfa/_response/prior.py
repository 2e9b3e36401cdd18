"""The prior of the curves, learnt by empirical Bayes as in Urbut et al. (2019).

A pair's weights for condition c, HbO's and then HbR's, are silent or have one of two forms F:

    w_c = m + f F (u + e_c),   u ~ N(0, rho V),   e_c ~ N(0, (1 - rho) V)

The usual form spans the family, and its V is learnt. The free form spans any smooth response. Each
comes at every scale f, and the shares of all these components are learnt too. In one fit m is zero;
a study gives it a mean.

In a form's coordinates the likelihood is an estimate y with the error covariance E. With
T = (E + C)^-1 for the prior covariance C of all conditions, the posterior mean is y - E T y.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from .._arrays import Floats, diagonal, matvec, outer
from .._settings import AGREEMENT, OPPOSITION, PSEUDO_PAIRS, SCALES, UPDATES, WIDE
from .design import Design
from .likelihood import Likelihood, Sizes
from .pairs import Pairs

UNSEEN = 1e-4  # precision added to the information, which is zero for what a pair lacks
SQUARES = np.square(SCALES)


class Estimate(NamedTuple):
    """y and E, of shape (n_pairs, n_conditions, n[, n])."""

    value: Floats
    error: Floats


class Components(NamedTuple):
    """What each scale of one form makes of each pair. The axes start (n_scales, n_pairs).

    Attributes
    ----------
    log_likelihood : array
    gradient : array, shape (..., n_conditions, n)
        r = T y.
    precision : array, shape (..., n, n)
        T's blocks, summed with the correlations between conditions as weights.
    """

    log_likelihood: Floats
    gradient: Floats
    precision: Floats


def infer_curves(
    each: Likelihood, design: Design, sizes: Sizes, pairs: Pairs, counts: Floats
) -> Floats:
    """Return the weights' posterior means. ``counts`` is what each channel counts for.

    Conditions whose markers are alike share a prior, in units of their typical size. A channel that
    dwarfs the others brings its own unit.
    """
    (typical, own), mean = sizes, np.empty(each.score.shape)
    for first in np.unique(design.alike):
        alike = design.alike == first
        unit = np.sqrt(typical[:, alike].mean(axis=1) + own[:, alike].max(axis=1) / 4)
        forms = [unit[:, None, None, None] * form for form in design.shapes[first].forms]
        likelihood = Likelihood(each.information[:, alike], each.score[:, alike])
        estimates = [by_pair(likelihood, form, pairs) for form in forms]
        parts = zip(forms, shrink(estimates, pairs.gather(counts).max(axis=1)), strict=True)
        mean[:, alike] = sum(matvec(form.mT, by_channel(part, pairs)) for form, part in parts)
    return mean


def bands(mean: Floats, each: Likelihood, design: Design, certain: Floats) -> Floats:
    """Return the expected squared errors of the weights, for a response of any shape.

    A learnt prior is right on average, and too narrow for a late response, or a lone one. So the
    errors are expected under a wide prior instead: its posterior covariance, plus the square of the
    distance between its posterior mean and ``mean``.
    """
    means = np.array([shapes.mean for shapes in design.shapes])
    sizes = WIDE**2 / np.vecdot(matvec(each.information, means), means) + certain
    precisions = np.linalg.inv([shapes.wide for shapes in design.shapes])
    covariance = np.linalg.inv(each.information + precisions / sizes[..., None, None])
    return covariance + outer(matvec(covariance, each.score) - mean)


def first_covariance(estimate: Estimate) -> Floats:
    """Return V_0: unit variances, with HbO and HbR opposed."""
    size = estimate.value.shape[2] // 2
    r = np.diag(np.r_[OPPOSITION[0], np.full(size - 1, OPPOSITION[1])])
    return np.block([[np.eye(size), r], [r, np.eye(size)]])


def shrink(estimates: list[Estimate], counts: Floats) -> list[Floats]:
    """Learn the prior from the pairs, and return each form's part of their posterior means."""
    _, fits, responsibility = learn(estimates, list(map(first_covariance, estimates)), counts)
    each = zip(responsibility, fits, estimates, strict=True)
    return [posterior_mean(*form) for form in each]


def learn(
    estimates: list[Estimate], starts: list[Floats], counts: Floats
) -> tuple[Floats, list[Components], Floats]:
    """Return the first form's V, each form's fits, and their responsibilities.

    The log-likelihood's gradient in V is (S - A) / 2, where S sums r r' and A sums T. Each update
    solves X (A + n V^-1) X = V S V + n V_0 for the next V, which is the minorise-maximise step of
    Zhou et al. (2019) with n pseudo-pairs that have the start V_0.
    """
    fits = list(map(fit_components, estimates, starts))
    silent = np.array([_silent(estimate) for estimate in estimates])[:, None]
    n, covariance, n_components = PSEUDO_PAIRS, starts[0], len(fits) * SQUARES.size
    pseudo_counts = np.r_[1.0, np.full(n_components, 2 / n_components)]

    def weigh() -> Floats:
        ratios = np.concatenate(np.array([fit.log_likelihood for fit in fits]) - silent)
        found = responsibilities(np.pad(ratios, [(1, 0), (0, 0)]), counts, pseudo_counts)
        return found[1:].reshape(len(fits), SQUARES.size, -1)

    for _ in range(UPDATES):
        weights, (_, r, t) = counts * weigh()[0] * SQUARES[:, None], fits[0]
        r = np.sqrt(weights)[..., None, None] * r
        own, shared = r.reshape(-1, r.shape[3]), r.sum(axis=2).reshape(-1, r.shape[3])
        s = (1 - AGREEMENT) * own.T @ own + AGREEMENT * shared.T @ shared
        a = np.tensordot(weights, t, 2) + n * np.linalg.inv(covariance)
        covariance = _riccati(a, covariance @ s @ covariance + n * starts[0])
        fits[0] = fit_components(estimates[0], covariance)
    return covariance, fits, weigh()


def fit_components(estimate: Estimate, covariance: Floats) -> Components:
    """Fit one form at every scale. Woodbury's identity keeps the cost linear in the conditions."""
    (y, error), prior = estimate, SQUARES[:, None, None, None] * covariance
    rho = AGREEMENT * (y.shape[1] > 1)
    total = error + (1 - rho) * prior[:, None]
    precision, log_determinant = np.linalg.inv(total), _log_determinant(total).sum(axis=2)
    gradient, summed = matvec(precision, y), precision.sum(axis=2)
    if rho:
        factor = np.eye(y.shape[2]) + rho * prior @ summed
        spread = np.linalg.solve(factor, np.broadcast_to(rho * prior, factor.shape))  # of u
        gradient -= matvec(precision, matvec(spread, gradient.sum(axis=2))[:, :, None])
        within = np.sum(precision @ spread[:, :, None] @ precision, axis=2)
        summed = summed - (1 - rho) * within - rho * summed @ spread @ summed
        log_determinant += np.linalg.slogdet(factor)[1]
    return Components(-(log_determinant + np.vecdot(gradient, y).sum(axis=2)) / 2, gradient, summed)


def posterior_mean(responsibility: Floats, fit: Components, estimate: Estimate) -> Floats:
    """Return the sum of the components' means y - E r, each times its responsibility."""
    means = estimate.value - matvec(estimate.error, fit.gradient)
    return np.sum(responsibility[..., None, None] * means, axis=0)


def responsibilities(log_likelihood: Floats, counts: Floats, pseudo_counts: Floats) -> Floats:
    """Return each unit's posterior over components, from (n_components, n_units).

    The components' shares are learnt by expectation-maximisation. ``counts`` is what each unit
    counts for, and ``pseudo_counts`` how many have each component before any data.
    """
    likelihood, shares = softmax(log_likelihood, axis=0), pseudo_counts
    for _ in range(10):
        posterior = shares[:, None] * likelihood / (shares @ likelihood)
        shares = posterior @ counts + pseudo_counts
    return posterior


def by_pair(each: Likelihood, form: Floats, pairs: Pairs) -> Estimate:
    """Return y and E along the rows of a form. A pair's two errors count as independent."""
    information = pairs.gather(form @ each.information @ form.mT)
    size = information.shape[-1]
    errors = np.linalg.inv(information + UNSEEN * np.eye(size))
    error = np.zeros((len(errors), errors.shape[2], 2 * size, 2 * size))
    error[..., :size, :size], error[..., size:, size:] = errors[:, 0], errors[:, 1]
    value = matvec(errors, pairs.gather(matvec(form, each.score))).swapaxes(1, 2)
    return Estimate(value.reshape(error.shape[:3]), error)


def by_channel(values: Floats, pairs: Pairs) -> Floats:
    """Split (n_pairs, n_conditions, n) into the channels' halves."""
    return values.reshape(*values.shape[:2], 2, -1)[pairs.pair, :, pairs.slot]


def _silent(estimate: Estimate) -> Floats:
    misfit = np.vecdot(
        np.linalg.solve(estimate.error, estimate.value[..., None])[..., 0], estimate.value
    )
    return -np.sum(_log_determinant(estimate.error) + misfit, axis=1) / 2


def _log_determinant(matrices: Floats) -> Floats:
    return 2 * np.log(diagonal(np.linalg.cholesky(matrices))).sum(axis=-1)


def _riccati(a: Floats, b: Floats) -> Floats:
    """Solve X A X = B."""
    root = np.linalg.cholesky((a + a.T) / 2)
    values, axes = np.linalg.eigh(root.T @ b @ root)
    axes = np.linalg.solve(root.T, axes)
    return axes * np.sqrt(np.maximum(values, 1e-12)) @ axes.T
