"""Steps toward the variances that maximise a marginal likelihood N(y; m, C + E).

With W = (C + E)^-1 and r = W (y - m), its gradient in C is (S - T) / 2, where S sums r r' and T
sums W. A hyperprior counts as n pseudo-observations.
"""

import numpy as np

from ..._arrays import Floats


def update_variance(old: Floats, power: Floats, count: Floats, usual: Floats, n: float) -> Floats:
    """Return MacKay's update of v in a part v K of C: power is tr(v K S), and count tr(v K T)."""
    return (old * power + n * usual) / (count + n)


def update_covariance(old: Floats, s: Floats, t: Floats, usual: Floats, n: float) -> Floats:
    """Solve X (T + n V^-1) X = V S V + n V_0 for the X that follows V.

    It is the minorise-maximise step of Zhou et al. (2019), J. Comput. Graph. Stat. 28, 350. That
    has the maximisation step's fixed point, and is much faster where responses are weak.
    """
    root = np.linalg.cholesky(t + n * np.linalg.inv(old))
    variances, axes = np.linalg.eigh(root.T @ (old @ s @ old + n * usual) @ root)
    axes = np.linalg.solve(root.T, axes)
    return axes * np.sqrt(np.maximum(variances, 1e-12)) @ axes.T
