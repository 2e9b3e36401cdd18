"""Tests of a random-effects model's coefficients, with errors taken from the residuals.

A few subjects say little about tau², so the weights are not trusted for the test. With weighted
data z_i, an estimate is sum_i g_i ⊗ z_i, and its covariance is the HC2 sandwich of the residuals
e_i and leverages h_i::

    V = sum_i A_i ⊗ e_i e_i',   A_i = g_i g_i' / (1 - h_i)

The degrees of freedom come from the variance of V (Satterthwaite; Bell and McCaffrey, 2002).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Ints, Mask, zero_nan
from .._results.corrections import wald
from .effects import RandomEffects

UNDETERMINED = 1e-6  # of a combination, that may lie outside what the subjects show
ALONE = 1e-6  # a subject whose leverage is this close to 1 has no residual to learn from
SINGULAR = 1e-10  # of the largest eigenvalue of V; a smaller one is rounding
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


class Reference(NamedTuple):
    """In each cell, the Wald statistic over ``divisor`` is F with ``df_num`` and ``df``."""

    divisor: Floats
    df_num: int
    df: Floats


@dataclass(frozen=True)
class Sandwich:
    """Combinations of a model's coefficients. Axis 0 is the cell.

    Attributes
    ----------
    influence : array, shape (n_cells, n_subjects, n_combinations)
        The g_i.
    loads : array, shape (n_cells, n_subjects, n_combinations, n_combinations)
        The A_i.
    valid : array, shape (n_cells,)
        Where the subjects determine the combinations, with some to spare.
    """

    model: RandomEffects
    influence: Floats
    loads: Floats
    valid: Mask

    def estimate(self, values: Floats) -> Estimate:
        """Return the one combination for each column of (n_cells, n_subjects, n_columns)."""
        white, residuals = self.model.whiten(values)
        value = np.einsum("cs,cst->ct", self.influence[..., 0], white)
        variance = np.einsum("cs,cst->ct", self.loads[..., 0, 0], residuals**2)
        implied = np.sum(self.influence**2, axis=1)
        copies = variance.max(axis=1, keepdims=True) < NO_SCATTER * implied
        se = np.sqrt(np.where(copies, implied * (value != 0), variance))
        blank = np.where(self.valid, 1.0, np.nan)[:, None]
        return Estimate(value * blank, se * blank, self._reference(1.0 * self.model.present, 1).df)

    def wald(self, white: Floats) -> Floats:
        """Return y' V^-1 y, (n_cells, n_sets), of weighted (n_cells, n_subjects, n_sets, width)."""
        return wald(*self._moments(white))

    def _moments(self, white: Floats) -> tuple[Floats, Floats]:
        """Return y and V, for each cell and set."""
        n_cells, n_subjects, n_sets, width = white.shape
        size = self.influence.shape[2]
        flat = white.reshape(n_cells, n_subjects, -1)
        residuals = self.model.residuals(flat).reshape(white.shape)
        products = (residuals[..., :, None] * residuals[..., None, :]).reshape(*flat.shape[:2], -1)
        value = (self.influence.mT @ flat).reshape(n_cells, size, n_sets, width)
        spread = self.loads.reshape(n_cells, n_subjects, -1).mT @ products
        spread = spread.reshape(n_cells, size, size, n_sets, width, width)
        shape = (n_cells, n_sets, size * width)
        return (
            value.transpose(0, 2, 1, 3).reshape(shape),
            spread.transpose(0, 3, 1, 4, 2, 5).reshape(*shape, -1),
        )

    def reference(self, values: Floats, strata: Ints) -> Reference:
        """Return the null distribution of `wald`, for (n_cells, n_subjects, width).

        Each stratum of subjects gets its own variance if there are several combinations, or several
        values in strata of unequal size. Otherwise it matters little, and the test is the usual t
        or Hotelling's. Groups can be too small for V to have an inverse; the result is then NaN.
        """
        size, width = self.influence.shape[2], values.shape[2]
        apart = size > 1 or (width > 1 and np.ptp(np.bincount(strata)) > 0)
        variances = self._variances(values, strata) if apart else 1.0 * self.model.present
        divisor, q, df = self._reference(variances, width)
        spread = self._moments(self.model.whiten(values)[0][:, :, None])[1][:, 0]
        blank = np.where(np.linalg.matrix_rank(spread, rtol=SINGULAR) == q, 1.0, np.nan)
        return Reference(blank * divisor, q, blank * df)

    def _reference(self, variances: Floats, width: int) -> Reference:
        """Approximate the distribution for q values, from the variance 2 A of the sandwich.

        One value in each subject has Welch's (1951). That finds too much with several, so V is then
        taken for a Wishart matrix with nu degrees of freedom, as in Hotelling's test (Zhang, 2012).
        """
        q = self.influence.shape[2] * width
        a = self._scatter(variances) * width * (width + 1) / 2
        residual_df = np.where(self.model.residual_df >= width, self.model.residual_df, np.nan)
        if width == 1:
            df = np.clip(q * (q + 2) / (3 * a), 1, residual_df)
            return Reference(q + 2 * a * (q - 1) / (q + 2), q, df)
        nu = np.maximum(np.minimum(q * (q + 1) / (2 * a), residual_df * self.influence.shape[2]), q)
        return Reference(nu * q / (nu - q + 1), q, nu - q + 1)

    def _scatter(self, variances: Floats) -> Floats:
        """Return sum_ij (I - H)_ij² tr(A_i A_j), with the A_i scaled so that V has the mean I."""
        left, leverage = self.model.left, self.model.leverage
        loads = self.loads * variances[..., None, None]
        mean = np.einsum("cs,csab->cab", 1 - leverage, loads)
        loads = np.linalg.pinv(mean, hermitian=True)[:, None] @ loads
        grams = np.einsum("csk,csab,csl->cabkl", left, loads, left)
        scatter = np.einsum("cs,csab,csba->c", 1 - 2 * leverage, loads, loads)
        scatter += np.einsum("cabkl,cbakl->c", grams, grams)
        return np.where(self.valid & (scatter > 0), scatter, np.nan)

    def _variances(self, values: Floats, strata: Ints) -> Floats:
        """Return the residual variance of each subject's stratum, relative to that of all."""
        residuals = self.model.whiten(values)[1]
        scale = np.linalg.norm(residuals, axis=1, keepdims=True)
        residuals = residuals / np.where(scale > 0, scale, 1)
        squares = np.sum(np.linalg.svd(residuals, full_matrices=False)[0] ** 2, axis=2)
        members = np.eye(strata.max() + 1)[strata]
        free = (self.model.present * (1 - self.model.leverage)) @ members
        pooled = squares.sum(axis=1) / np.maximum(self.model.residual_df, 1)
        own = (squares @ members) / np.maximum(free, ALONE) / pooled[:, None]
        return zero_nan(np.where(free > ALONE, own, 1.0))[:, strata]


def sandwich(model: RandomEffects, combinations: Floats) -> Sandwich:
    """Prepare to test (n_combinations, n_terms), or a single combination.

    A subject who is alone in a group takes the others' mean squared residual.
    """
    columns = np.atleast_2d(combinations).T
    along = model.right @ columns
    unseen = np.linalg.norm(columns - model.right.mT @ along, axis=1)
    valid = (model.residual_df > 0) & np.all(
        unseen <= UNDETERMINED * np.linalg.norm(columns, axis=0), axis=1
    )
    influence = model.left @ (along * model.inverse[..., None])
    outer = influence[..., :, None] * influence[..., None, :]
    free = (1 - model.leverage)[..., None, None]
    residual_df = np.maximum(model.residual_df, 1)[:, None, None, None]
    pooled = np.sum(outer * (free < ALONE), axis=1, keepdims=True) / residual_df
    loads = model.present[..., None, None] * (outer / np.where(free < ALONE, np.inf, free) + pooled)
    return Sandwich(model, influence, loads, valid)
