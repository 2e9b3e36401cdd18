"""The null distribution of a group's tests, from flipping the signs of whole subjects.

The model is fitted without the tested coefficients, and each subject's residuals in every cell are
multiplied by one random sign (Freedman and Lane, 1983; Winkler et al., 2014). That keeps the
correlations between cells, and each subject's own variance.
"""

import numpy as np
from mne.utils import ProgressBar
from scipy.special import fdtrc

from .._arrays import Floats, Mask
from .._response.likelihood import batches
from .._results.corrections import Correction
from .effects import fit_random_effects, weigh
from .formula import GroupDesign
from .sandwich import Sandwich, sandwich


def fit_under_null(
    values: Floats, variance: Floats, design: GroupDesign, combinations: Floats
) -> tuple[Sandwich, Floats]:
    """Return the test with the weights of the model that lacks the combinations, and its design."""
    reduced = design.matrix * ~combinations.any(axis=0)
    between = fit_random_effects(values, variance, reduced).tau ** 2
    return sandwich(weigh(variance, between, design.matrix), combinations), reduced


def null_residuals(test: Sandwich, reduced: Floats, values: Floats) -> Floats:
    """Return the weighted residuals of (n_cells, n_subjects, n_columns) in the reduced design."""
    weighted = test.model.roots[..., None] * reduced
    white = test.model.whiten(values)[0]
    return white - weighted @ (np.linalg.pinv(weighted, rtol=1e-9) @ white)


def least_p_values(
    values: Floats,
    variance: Floats,
    design: GroupDesign,
    combinations: Floats,
    correction: Correction,
    tested: Mask,
) -> Floats:
    """Return the smallest p-value among the ``tested`` cells, for each flip."""
    values = values[tested]
    test, reduced = fit_under_null(values, variance[tested], design, combinations)
    residuals = null_residuals(test, reduced, values)
    divisor, df_num, df = test.reference(values, design.strata)
    signs = draw_signs(test.model.present.sum(axis=0) > 0, correction)
    least = np.empty(signs.shape[1])
    parts = batches(least.size, residuals.size * residuals.shape[2])
    for part in ProgressBar(parts, mesg="Permuting"):
        f = test.wald(residuals[:, :, None] * signs[:, part, None]) / divisor[:, None]
        least[part] = np.fmin.reduce(fdtrc(df_num, df[:, None], f), axis=0, initial=1.0)
    return least


def count_flips(n_subjects: int) -> int:
    """Return how many there are, with the observed. Tests are two-sided, so one sign can stay."""
    return 2 ** (n_subjects - 1)


def draw_signs(present: Mask, correction: Correction) -> Floats:
    """Return (n_subjects, n_flips), without the observed signs; all there are, if they are few."""
    free = np.flatnonzero(present)[1:]
    if (count := count_flips(free.size + 1)) <= correction.n_permutations:
        flipped = np.arange(1, count) >> np.arange(free.size)[:, None] & 1
    else:
        rng = np.random.default_rng(correction.seed)
        flipped = rng.integers(2, size=(free.size, correction.n_permutations - 1))
    signs = np.ones((present.size, flipped.shape[1]))
    signs[free] -= 2 * flipped
    return signs
