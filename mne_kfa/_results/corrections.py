"""The columns of a test, and their correction for multiple comparisons."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import fdtrc, stdtr, stdtrit

from .._arrays import Floats, Mask, diagonal
from .._recording.checks import check_choice, check_count, check_flag, check_seed

NAMES = {"fdr": "FDR", "bonferroni": "Bonferroni", "permutation": "permutation"}  # for readers
PERMUTATIONS = 5000
MOST_PERMUTATIONS = 1_000_000
TIE = 1e-9  # relative; p-values this close are equal but for rounding


class Correction(NamedTuple):
    """The corrections that were asked for."""

    fdr: bool = False
    method: str | None = None
    n_permutations: int = PERMUTATIONS
    seed: int | None = 0


def read_correction(
    fdr: Any, correction: Any, n_permutations: Any, seed: Any, rng: Any = None
) -> Correction:
    """Check the options."""
    return Correction(
        check_flag("fdr", fdr),
        None if correction is None else check_choice("correction", correction, NAMES),
        check_count("n_permutations", n_permutations, 2, MOST_PERMUTATIONS),
        check_seed(seed, rng, 0),
    )


def t_test_columns(theta: Floats, se: Floats, df: Floats) -> dict[str, Floats]:
    """Return the columns of a two-sided t test, from arrays of one shape."""
    theta, se, df = theta.ravel(), se.ravel(), df.ravel()
    t = theta / se
    return {"theta": theta, "se": se, "t": t, "df": df, "p_value": 2 * stdtr(df, -np.abs(t))}


def interval_columns(theta: Floats, se: Floats, df: Floats) -> dict[str, Floats]:
    """Return the columns of the 95 % interval."""
    half = np.ravel(se) * stdtrit(np.ravel(df), 0.975)
    return {"ci_low": np.ravel(theta) - half, "ci_high": np.ravel(theta) + half}


def f_test_columns(f: Floats, df_num: int, df: Floats) -> dict[str, Any]:
    """Return the columns of an F test."""
    return {"F": f, "df_num": df_num, "df": df, "p_value": fdtrc(df_num, df, f)}


def wald(value: Floats, covariance: Floats) -> Floats:
    """Return y' V^-1 y for stacks of vectors and matrices; NaN where V is NaN or singular."""
    scale = np.sqrt(diagonal(covariance))
    scale = np.where(scale > 0, scale, np.nan)
    z = value / scale
    if value.shape[-1] == 1:
        return z[..., 0] ** 2
    correlation = covariance / (scale[..., None] * scale[..., None, :])
    usable = np.linalg.slogdet(np.nan_to_num(correlation))[0] > 0
    correlation[~usable] = np.eye(value.shape[-1])
    solved = np.linalg.solve(correlation, z[..., None])[..., 0]
    return np.where(usable, np.abs(np.sum(z * solved, axis=-1)), np.nan)


def corrected(
    table: pd.DataFrame, correction: Correction, least_p: Callable[[Mask], Floats]
) -> pd.DataFrame:
    """Add the adjusted p-values, over the rows that have a test.

    Bad channels are not among those: their small p-values would let more of the others pass.
    ``least_p`` gives the smallest p-value among such rows in each permutation but the observed one.
    """
    p = np.where(table.get("bad", False), np.nan, table["p_value"])
    tested = ~np.isnan(p)
    asked = {"p_corrected": correction.method, "p_fdr": "fdr" if correction.fdr else None}
    for column, method in asked.items():
        if method:
            adjusted = p.copy()
            if tested.any():
                adjusted[tested] = _adjust(p[tested], method, lambda: least_p(tested))
            table.insert(table.columns.get_loc("p_value") + 1, column, adjusted)
    return table


def _adjust(p: Floats, method: str, least_p: Callable[[], Floats]) -> Floats:
    if method == "bonferroni":
        return np.minimum(p * p.size, 1)
    if method == "fdr":
        from scipy.stats import false_discovery_control

        return false_discovery_control(p)
    # Westfall and Young's single step: the share of permutations whose best row does as well.
    null = np.sort(least_p())
    return np.maximum((1 + np.searchsorted(null, p * (1 + TIE), "right")) / (1 + null.size), p)
