"""Separate the conditions, whose trials may overlap, and infer each one's responses."""

from collections.abc import Sequence

import numpy as np

from ..._arrays import Floats
from ..design.basis import Basis, shape_probabilities
from ..matrices import apply, invert
from ..noise.likelihood import Evidence
from ..pairs import Pairs
from .mixture import FREE_DETAIL, Prior
from .posterior import Posterior, infer_responses, typical_amplitudes

Marginal = tuple[Floats, Floats]  # information and score for one condition's weights


def infer_conditions(
    evidence: Evidence, bases: list[Basis], pairs: Pairs, patterns: Floats
) -> tuple[list[Posterior], list[Marginal]]:
    """Return each condition's posterior, and its evidence with the others integrated out.

    The others are first allowed any response, and then those that their learnt priors allow.
    """

    def infer(marginals: list[Marginal], starts: Sequence[Prior | None]) -> list[Posterior]:
        return [
            infer_responses(*marginal, basis, pairs, patterns, start)
            for marginal, basis, start in zip(marginals, bases, starts, strict=True)
        ]

    marginals = marginalise_broadly(evidence, bases, pairs)
    posteriors = infer(marginals, [None] * len(bases))
    if len(bases) > 1:
        marginals = _marginalise(evidence, [posterior.prior for posterior in posteriors])
        posteriors = infer(marginals, [posterior.learnt for posterior in posteriors])
    return posteriors, marginals


def _blocks(evidence: Evidence, n_conditions: int) -> list[slice]:
    size = evidence.score.shape[1] // n_conditions
    return [slice(k * size, (k + 1) * size) for k in range(n_conditions)]


def marginalise_broadly(evidence: Evidence, bases: list[Basis], pairs: Pairs) -> list[Marginal]:
    """Return each condition's evidence, allowing the others any response of a plausible size."""
    if len(bases) == 1:
        return [(evidence.information, evidence.score)]
    priors = []
    for own, basis in zip(_blocks(evidence, len(bases)), bases, strict=True):
        shapes = np.broadcast_to(basis.usual_shape, evidence.score[:, own].shape)
        information, score = evidence.information[:, own, own], evidence.score[:, own]
        size = 2 * typical_amplitudes(information, score, shapes, pairs)
        family = basis.shapes[0].T * shape_probabilities() @ basis.shapes[0]
        priors.append(size[:, None, None] ** 2 * (family + FREE_DETAIL**2 * np.eye(len(family))))
    return _marginalise(evidence, priors)


def _marginalise(evidence: Evidence, priors: list[Floats]) -> list[Marginal]:
    """Take the joint posterior, and divide each condition's own prior back out."""
    blocks, precisions = _blocks(evidence, len(priors)), invert(np.array(priors))[0]
    joint = evidence.information.copy()
    for own, precision in zip(blocks, precisions, strict=True):
        joint[:, own, own] += precision
    covariance = invert(joint)[0]
    mean = apply(covariance, evidence.score)
    marginals: list[Marginal] = []
    for own in blocks:
        posterior = invert(covariance[:, own, own])[0]
        # This is posterior - precision, in a form that loses no digits where data are scarce.
        information = evidence.information[:, own] @ covariance[:, :, own] @ posterior
        information = (information + information.transpose(0, 2, 1)) / 2
        marginals.append((information, apply(posterior, mean[:, own])))
    return marginals
