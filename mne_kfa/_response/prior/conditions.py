"""Separate the effects, whose trials may overlap."""

import numpy as np

from ..._arrays import Floats
from ..design.basis import Basis
from ..matrices import apply, invert
from ..noise.likelihood import Likelihood
from ..pairs import Pairs
from .sizes import estimate_sizes

BROAD = 2.0  # times its estimated squared size, that another effect's response is allowed


def marginalise(joint: Likelihood, bases: list[Basis], pairs: Pairs) -> list[Likelihood]:
    """Return each effect's likelihood, allowing the others any response of a plausible size.

    That is the joint posterior's marginal, with the effect's own prior divided back out.
    """
    if len(bases) == 1:
        return [joint]
    size, moments = joint.score.shape[1] // len(bases), [basis.moment for basis in bases]
    blocks = [slice(k * size, (k + 1) * size) for k in range(len(bases))]
    alone = [Likelihood(joint.information[:, own, own], joint.score[:, own]) for own in blocks]
    sizes = estimate_sizes(alone, moments, pairs)
    precisions = (
        invert(np.array(moments))[0][:, None]
        / (BROAD * (sizes.typical + sizes.own))[..., None, None]
    )
    covariance = posterior_covariance(joint.information, precisions)
    mean, marginals = apply(covariance, joint.score), []
    for own in blocks:
        precision = invert(covariance[:, own, own])[0]
        # This is the precision less the prior's, in a form that loses no digits with scarce data.
        information = joint.information[:, own] @ covariance[:, :, own] @ precision
        information = (information + information.transpose(0, 2, 1)) / 2
        marginals.append(Likelihood(information, apply(precision, mean[:, own])))
    return marginals


def posterior_covariance(information: Floats, precisions: Floats) -> Floats:
    """Return (J + V^-1)^-1, for V^-1 of shape (n_effects, n_channels, n_curves, n_curves)."""
    total, size = information.copy(), precisions.shape[-1]
    for k, precision in enumerate(precisions):
        total[:, k * size : (k + 1) * size, k * size : (k + 1) * size] += precision
    return invert(total)[0]
