"""Random-effects regression of subjects' estimates, for many channels at once.

In each cell (a channel or region, in one condition or contrast), subject i has::

    y[i] = x[i] @ beta + u[i] + e[i],  var(u) = tau²,  var(e[i]) = v[i], which is known

tau² is estimated by restricted maximum likelihood, and beta with weights 1 / (v + tau²). A few
subjects say little about tau², so errors come from the residuals and not from the weights: the HC2
sandwich, with Bell and McCaffrey's Satterthwaite degrees of freedom.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Mask

SEARCH = np.r_[0.0, np.geomspace(1e-3, 1e9, 37)]  # tau², in units of the least v
HALVINGS = 32  # of a step of that search, which leaves tau² good to nine digits
RANK_TOLERANCE = 1e-9  # of the largest singular value
UNSEEN = 1e-6  # of a combination; if more lies outside what the subjects show, it is undetermined
ALONE = 1e-6  # a subject whose leverage is this close to 1 has no residual to learn from
NO_SCATTER = 1e-12  # of the variance that the weights imply; below it the inputs were copies


class Estimate(NamedTuple):
    """A combination of the coefficients; NaN in a cell whose subjects do not determine it.

    Attributes
    ----------
    value, se : array, shape (n_cells, n_columns)
    df : array, shape (n_cells,)
    """

    value: Floats
    se: Floats
    df: Floats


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
    def spare(self) -> Floats:
        """The subjects in each cell beyond one for each coefficient."""
        return self.present.sum(axis=1) - np.count_nonzero(self.inverse, axis=1)

    @property
    def leverage(self) -> Floats:
        """How much each subject decides its own fitted value."""
        return np.sum(self.left**2, axis=2)

    def whiten(self, values: Floats) -> tuple[Floats, Floats]:
        """Return (n_cells, n_subjects, n_columns) weighted, and its weighted residuals."""
        white = self.roots[..., None] * np.where(self.present[..., None], values, 0.0)
        return white, white - self.left @ (self.left.transpose(0, 2, 1) @ white)

    def estimate(self, values: Floats, combination: Floats) -> Estimate:
        """Regress each column of (n_cells, n_subjects, n_columns), and combine the coefficients."""
        along = self.right @ combination
        unseen = np.linalg.norm(combination - np.einsum("ck,ckt->ct", along, self.right), axis=1)
        valid = (self.spare > 0) & (unseen <= UNSEEN * np.linalg.norm(combination))
        influence = np.einsum("csk,ck->cs", self.left, along * self.inverse)
        loads = self._loads(influence**2)
        white, residuals = self.whiten(values)
        value = np.einsum("cs,cst->ct", influence, white)
        variance = np.einsum("cs,cst->ct", loads, residuals**2)
        implied = np.sum(influence**2, axis=1, keepdims=True)
        copies = variance.max(axis=1, keepdims=True) < NO_SCATTER * implied
        se = np.sqrt(np.where(copies, implied * (value != 0), variance))

        gram = self.left.transpose(0, 2, 1) @ (loads[..., None] * self.left)
        spread = np.sum(loads**2 * (1 - 2 * self.leverage), axis=1) + np.sum(gram**2, axis=(1, 2))
        df = implied[:, 0] ** 2 / np.where(valid, spread, np.nan)
        blank = np.where(valid, 1.0, np.nan)[:, None]
        return Estimate(value * blank, se * blank, np.clip(df, 1, np.maximum(self.spare, 1)))

    def _loads(self, variances: Floats) -> Floats:
        """Return what each squared residual adds to the variance of the estimate.

        A subject who is alone in a group takes the others' mean squared residual.
        """
        free = 1 - self.leverage
        alone = free < ALONE
        pooled = np.sum(variances * alone, axis=1) / np.maximum(self.spare, 1)
        return self.present * (variances / np.where(alone, np.inf, free) + pooled[:, None])


def fit_random_effects(theta: Floats, variance: Floats, design: Floats) -> RandomEffects:
    """Fit (n_cells, n_subjects), NaN where absent, with a design of (n_subjects, n_terms)."""
    unit = np.fmin.reduce(variance, axis=1)
    values = theta[..., None]

    def deviance(ratio: Floats) -> Floats:
        model = _weigh(variance, ratio * unit, design)
        logs = [np.log(np.where(x > 0, x, 1)).sum(axis=1) for x in (model.roots, model.inverse)]
        return np.sum(model.whiten(values)[1] ** 2, axis=(1, 2)) - 2 * sum(logs)

    def rising(ratio: Floats) -> Mask:
        """Tell where the restricted likelihood grows with tau²."""
        model = _weigh(variance, ratio * unit, design)
        excess = model.whiten(values)[1][..., 0] ** 2 - (1 - model.leverage)
        return np.sum(model.roots**2 * excess, axis=1) > 0

    # The likelihood can have two peaks, so a coarse search comes before the bisection.
    best = np.argmin([deviance(ratio) for ratio in SEARCH], axis=0)
    low, high = SEARCH[np.maximum(best - 1, 0)], SEARCH[np.minimum(best + 1, SEARCH.size - 1)]
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        up = rising(middle)
        low, high = np.where(up, middle, low), np.where(up, high, middle)
    return _weigh(variance, low * unit, design)


def _weigh(variance: Floats, between: Floats, design: Floats) -> RandomEffects:
    roots = np.nan_to_num(1 / np.sqrt(variance + between[:, None]))
    left, singular, right = np.linalg.svd(roots[..., None] * design, full_matrices=False)
    seen = singular > RANK_TOLERANCE * singular[:, :1]
    tau = np.where(np.count_nonzero(roots, axis=1) > seen.sum(axis=1), np.sqrt(between), np.nan)
    inverse = 1 / np.where(seen, singular, np.inf)
    return RandomEffects(tau, roots, left * seen[:, None], inverse, right * seen[..., None])
