"""Learn the prior across pairs, by expectation-maximisation.

That is the shared shape, the covariance of the amplitudes, and how common each class is.
"""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from ..._arrays import Floats
from ..design.basis import shape_probabilities
from ..matrices import apply, invert, outer, power
from .mixture import IMAGINED_PAIRS, SHAPE_FREEDOM, SHAPED, Classes, Observed, Prior, classify

MOST_ITERATIONS = 6
# Learning ends when both are undercut: the shared shape's squared step over its posterior variance,
# and the factor by which the amplitudes' variance has grown, as it does when few pairs respond.
SETTLED_SHAPE, SETTLED_GROWTH = 0.3, 1.2
AMPLITUDE_UPDATES = 3  # in each iteration; they are cheap, and converge the slowest
IMAGINED_AMPLITUDES = 2.0  # pairs that keep the amplitudes' covariance open
AMPLITUDE_FLOOR = 0.3  # the share of the variance that those pairs have
LEAST_VARIANCE = 0.7  # of the amplitudes; a silent kind's would collapse, and its bands with it


def learn_prior(prior: Prior, observed: Observed) -> Prior:
    """Improve the prior until it has settled."""
    for _ in range(MOST_ITERATIONS):
        before, prior = prior, _improve(prior, observed)
        moved = np.sum((prior.shape - before.shape) ** 2) / prior.shape_error.trace()
        grown = prior.amplitudes.diagonal() / before.amplitudes.diagonal()
        if moved < SETTLED_SHAPE and grown.max() < SETTLED_GROWTH:
            break
    return prior


def _improve(prior: Prior, observed: Observed) -> Prior:
    classes = classify(prior, prior.covariances(), observed)
    chance = classes.chance * observed.teaches
    # Free curves vote on the shape too, as loose ones, or a poor first shape could never change.
    votes = np.array([chance[1], chance[2] + chance[3]])
    mean, moment = votes[..., None] * classes.amplitude, votes[..., None, None] * classes.moment

    noise = classes.precision[SHAPED]
    by_kind = noise.reshape(-1, *prior.shape.shape, *prior.shape.shape)
    information = np.einsum("nab,naibj->aibj", moment.reshape(-1, *moment.shape[2:]), by_kind)
    score = mean.repeat(prior.shape.shape[1], axis=2) * classes.pull[SHAPED]
    # Noise that pairs share does not average out, so their evidence counts for less.
    each = np.einsum("nk,nkt->nt", mean.sum(axis=0), observed.patterns)
    redundancy = max(1.0, power(each.sum(axis=0)) / max(power(each.ravel()), 1e-300))
    shape, shape_error = _infer_shape(
        prior,
        information.reshape(noise.shape[2:]) / redundancy,
        score.sum(axis=(0, 1)) / redundancy,
    )

    counts = chance.sum(axis=1) + IMAGINED_PAIRS
    return replace(
        prior,
        shape=shape,
        shape_error=shape_error,
        amplitudes=_learn_amplitudes(prior, classes, votes),
        shares=counts / counts.sum(),
    )


def _learn_amplitudes(prior: Prior, classes: Classes, votes: Floats) -> Floats:
    """Scale the amplitudes' covariance by the spread seen over the spread that it predicts.

    This is MacKay's update. It has the fixed point of the plain maximisation step, and is faster.
    """
    n_kinds, votes = len(prior.amplitudes), votes.reshape(-1, 1)
    information = classes.information.reshape(-1, n_kinds, n_kinds)
    covariance, score = prior.amplitudes, classes.score.reshape(-1, n_kinds)
    for _ in range(AMPLITUDE_UPDATES):
        spread = invert(invert(covariance)[0] + information)[0]
        mean = apply(spread, score)
        imagined = AMPLITUDE_FLOOR * prior.expected * outer(np.sqrt(covariance.diagonal()))
        seen = (votes * mean).T @ mean + IMAGINED_AMPLITUDES * imagined
        predicted = (votes[..., None] * (covariance - spread)).sum(axis=0)
        own, root = np.linalg.cholesky([covariance, predicted + IMAGINED_AMPLITUDES * covariance])
        change = own @ np.linalg.inv(root)
        covariance = change @ seen @ change.T
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), LEAST_VARIANCE))
    return covariance


def _infer_shape(prior: Prior, information: Floats, score: Floats) -> tuple[Floats, Floats]:
    """Return the shared shape's posterior: any member of the family, plus a smooth straying."""
    members = prior.family.shapes
    spread, log_determinant = invert(prior.family.straying + information)
    unexplained = score - members @ information
    candidates = members + unexplained @ spread
    support = (members @ score + np.einsum("fsi,si->fs", candidates, unexplained)) / 2
    support -= (log_determinant / 2 + score.size * np.log(SHAPE_FREEDOM))[:, None]
    chance = softmax(support + np.log(shape_probabilities()))
    candidates = candidates.reshape(-1, score.size)
    mean = chance.ravel() @ candidates
    apart = (candidates - mean) * np.sqrt(chance.reshape(-1, 1))
    within = np.einsum("f,fij->ij", chance.sum(axis=1), spread)
    return mean.reshape(prior.shape.shape), within + apart.T @ apart
