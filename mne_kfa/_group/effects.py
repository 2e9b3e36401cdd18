"""Random-effects regression of subjects' estimates, for many channels at once.

In each cell (a channel or region, in one condition or contrast), subject i has::

    y[i] = x[i] @ beta + u[i] + e[i],  var(u) = tau²,  var(e[i]) = v[i], which is known

tau² is estimated by restricted maximum likelihood, and beta with weights 1 / (v + tau²). Where y[i]
holds several values, as in an F test, they share one tau², their mean v, and so one weight.
"""

from dataclasses import dataclass

import numpy as np

from .._arrays import Floats, Mask

SEARCH = np.r_[0.0, np.geomspace(1e-3, 1e9, 37)]  # tau², in units of the least v
HALVINGS = 32  # of a step of that search, which leaves tau² good to nine digits
RANK_TOLERANCE = 1e-9  # of the largest singular value


@dataclass(frozen=True)
class RandomEffects:
    """Weighted designs, as singular value decompositions. Axis 0 is the cell.

    Attributes
    ----------
    tau : array, shape (n_cells,)
        The SD between subjects; NaN where there are too few.
    roots : array, shape (n_cells, n_subjects)
        The square roots of the weights; 0 for an absent subject.
    left, inverse, right : array
        Shaped (n_cells, n_subjects, k), (n_cells, k) and (n_cells, k, n_terms). ``inverse`` holds
        the reciprocals of the singular values. Directions that no subject shows are zero.
    """

    tau: Floats
    roots: Floats
    left: Floats
    inverse: Floats
    right: Floats

    @property
    def present(self) -> Mask:
        """Which subjects each cell has."""
        return self.roots > 0

    @property
    def residual_df(self) -> Floats:
        """The subjects in each cell beyond one for each coefficient."""
        return self.present.sum(axis=1) - np.count_nonzero(self.inverse, axis=1)

    @property
    def leverage(self) -> Floats:
        """How much each subject decides its own fitted value."""
        return np.sum(self.left**2, axis=2)

    def whiten(self, values: Floats) -> tuple[Floats, Floats]:
        """Return (n_cells, n_subjects, n_columns) weighted, and its weighted residuals."""
        white = self.roots[..., None] * np.where(self.present[..., None], values, 0.0)
        return white, self.residuals(white)

    def residuals(self, white: Floats) -> Floats:
        """Return what the design leaves of weighted (n_cells, n_subjects, n_columns)."""
        return white - self.left @ (self.left.mT @ white)


def fit_random_effects(theta: Floats, variance: Floats, design: Floats) -> RandomEffects:
    """Fit (n_cells, n_subjects[, width]), NaN where absent, with (n_subjects, n_terms)."""
    unit = np.fmin.reduce(variance, axis=1)
    values = np.atleast_3d(theta)

    def deviance(ratio: Floats) -> Floats:
        model = weigh(variance, ratio * unit, design)
        logs = [np.log(np.where(x > 0, x, 1)).sum(axis=1) for x in (model.roots, model.inverse)]
        return np.mean(model.whiten(values)[1] ** 2, axis=2).sum(axis=1) - 2 * sum(logs)

    def rising(ratio: Floats) -> Mask:
        """Tell where the restricted likelihood grows with tau²."""
        model = weigh(variance, ratio * unit, design)
        excess = np.mean(model.whiten(values)[1] ** 2, axis=2) - (1 - model.leverage)
        return np.sum(model.roots**2 * excess, axis=1) > 0

    # The likelihood can have two peaks, so a coarse search comes before the bisection.
    best = np.argmin([deviance(ratio) for ratio in SEARCH], axis=0)
    low, high = SEARCH[np.maximum(best - 1, 0)], SEARCH[np.minimum(best + 1, SEARCH.size - 1)]
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        up = rising(middle)
        low, high = np.where(up, middle, low), np.where(up, high, middle)
    return weigh(variance, low * unit, design)


def weigh(variance: Floats, between: Floats, design: Floats) -> RandomEffects:
    """Return the model at a given tau² in each cell."""
    roots = np.nan_to_num(1 / np.sqrt(variance + between[:, None]))
    left, singular, right = np.linalg.svd(roots[..., None] * design, full_matrices=False)
    seen = singular > RANK_TOLERANCE * singular[:, :1]
    tau = np.where(np.count_nonzero(roots, axis=1) > seen.sum(axis=1), np.sqrt(between), np.nan)
    inverse = 1 / np.where(seen, singular, np.inf)
    return RandomEffects(tau, roots, left * seen[:, None], inverse, right * seen[..., None])
