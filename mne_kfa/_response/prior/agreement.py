"""Let a pair respond alike to all conditions, as it often does.

Beside the conditions' independent mixtures, each scale f gives one more hypothesis for the pair:

    w_c = u + e_c,  u ~ N(0, rho f^2 V),  e_c ~ N(0, (1 - rho) f^2 V)

V is the mean of the conditions'. How common each hypothesis is, is learnt from the pairs.
"""

import numpy as np

from ..._arrays import Floats
from ..matrices import apply, invert, outer
from ..mixing import responsibilities
from .mixture import SCALES, Estimate, Moments, by_slot

CORRELATION = 0.85  # rho
PSEUDO_PAIRS = np.array([1.0, 0.7, 0.2])  # whose conditions are independent, or agree at a scale


def allow_agreement(
    independent: list[Moments], estimates: list[Estimate], covariance: Floats, counts: Floats
) -> list[Moments]:
    """Average each condition's moments over the hypotheses, by their posterior probability."""
    value, error = (np.array(each)[:, None] for each in zip(*estimates, strict=True))
    prior = SCALES[:, None, None, None] ** 2 * covariance  # axes: condition, scale, pair
    precision, log_determinant = invert(error + (1 - CORRELATION) * prior)
    gradient = apply(precision, value)
    before, log_before = invert(CORRELATION * prior)
    spread, log_after = invert(before + precision.sum(axis=0))
    common = apply(spread, gradient.sum(axis=0))
    misfit = np.sum(log_determinant + np.sum((value - common) * gradient, axis=3), axis=0)
    alone = sum(moments.log_likelihood for moments in independent)
    logs = np.vstack([alone, -(misfit + log_before + log_after) / 2])
    chance = responsibilities(logs.T, counts, PSEUDO_PAIRS).T

    kept = error @ precision  # the share of u that is kept against the condition's own estimate
    means = value - apply(kept, value - common)
    seconds = (1 - CORRELATION) * kept @ prior + kept @ spread @ kept.swapaxes(3, 4) + outer(means)
    mean, second = by_slot(
        np.einsum("fn,cfni->cni", chance[1:], means),
        np.einsum("fn,cfnij->cnij", chance[1:], seconds),
    )
    return [
        own._replace(
            mean=chance[0, :, None, None] * own.mean + mean[c],
            second=chance[0, :, None, None, None] * own.second + second[c],
        )
        for c, own in enumerate(independent)
    ]
