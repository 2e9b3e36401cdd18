"""The curves that a study has in common, for fits whose own bases may differ."""

from typing import NamedTuple

import numpy as np

from ..._arrays import Floats
from ..._response.design.basis import NEGLIGIBLE, STEP, Basis
from ..._response.design.curves import BRIEF, Curves
from ..._response.design.family import family

ROUNDING = 1e-6  # relative singular value below which a direction holds no curve


class Transfer(NamedTuple):
    """A, for which a fit's weights are A z, and the least-squares way back to the common z."""

    to_fit: Floats
    to_common: Floats


def common_basis(each: list[Curves]) -> Basis:
    """Return the leading eigenfunctions of the fits' mean covariance, mean_i B_i B_i'.

    Its factor is updated fit by fit and kept narrow, so that the cost is linear in the fits.
    """
    times = STEP * np.arange(max(len(curves.sampled) * curves.step for curves in each) / STEP + 1)
    factor, width = np.zeros((times.size, 0)), 2 * max(curves.table.shape[1] for curves in each)
    for curves in each:
        axes, sizes, _ = np.linalg.svd(np.hstack([factor, curves.at(times)]), full_matrices=False)
        factor = (axes * sizes)[:, :width]
    variances = np.sum(factor**2, axis=0)
    factor = factor[:, variances > NEGLIGIBLE * variances[0]]
    factor /= np.linalg.norm(factor, axis=1).max()
    members = family(times, max(float(np.median([curves.duration for curves in each])), BRIEF))
    shapes = np.linalg.lstsq(factor, members.T / members.max(axis=1))[0]
    return Basis(factor, shapes.T)


def transfer(common: Basis, curves: Curves) -> Transfer:
    """Map between the common curves and a fit's, by least squares over the times of both."""
    length = max(len(common.curves), int(len(curves.sampled) * curves.step / STEP))
    own = curves.at(STEP * np.arange(length))
    shared = np.pad(common.curves, [(0, length - len(common.curves)), (0, 0)])
    to_fit = np.linalg.lstsq(own, shared, rcond=ROUNDING)[0]
    return Transfer(to_fit, np.linalg.lstsq(own @ to_fit, own, rcond=ROUNDING)[0])
