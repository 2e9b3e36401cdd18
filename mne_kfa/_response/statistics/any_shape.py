"""The test for any smooth response."""

import numpy as np
from scipy.special import fdtrc

from ..._arrays import Floats
from ..design.basis import Basis
from ..matrices import apply, invert
from ..noise.likelihood import Likelihood

TESTED_VARIANCE = 0.95  # of a smooth response's, spanned by the curves that are tested
UNSEEN = 1e-4  # of the mean information; trials at a fixed short interval hide some directions


def any_shape_p_values(likelihood: Likelihood, basis: Basis, df: Floats) -> Floats:
    """Test F = s'J^-1 s / rank on the leading curves."""
    variances = np.sum(basis.curves**2, axis=0)
    size = 1 + np.searchsorted(np.cumsum(variances), TESTED_VARIANCE * variances.sum())
    information, score = likelihood.information[:, :size, :size], likelihood.score[:, :size]
    floor = UNSEEN * np.trace(information, axis1=1, axis2=2)[:, None, None] / size
    covariance = invert(information + floor * np.eye(size))[0]
    rank = np.einsum("nij,nji->n", covariance, information)
    return fdtrc(rank, df, np.sum(apply(covariance, score) * score, axis=1) / rank)
