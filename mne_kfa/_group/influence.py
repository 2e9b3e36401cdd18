"""Find the results that one subject decides."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from .._arrays import Floats, Ints, one_blas_thread
from .._recording.checks import listing
from .._results.bands import ALPHA
from .effects import RandomEffects, fit_random_effects
from .formula import MEAN
from .sandwich import sandwich

LEAST_DF = 3  # subjects beyond the coefficients; fewer others say too little about their spread


@one_blas_thread()
def deciding_subjects(
    model: RandomEffects, values: Floats, variance: Floats, design: Floats, combination: Floats
) -> Ints:
    """Return the subject in each cell who takes the estimate out of the others' 95 % interval.

    It is -1 where there is none. The candidate has the largest DFBETA, g_i e_i / (1 - h_i), and the
    model is fitted again without them.
    """
    test = sandwich(model, combination)
    shifts = test.influence[..., 0] * model.whiten(values)[1][..., 0]
    candidate = np.argmax(np.abs(shifts) / np.maximum(1 - model.leverage, 1e-6), axis=1)
    others = np.where(np.arange(len(design)) == candidate[:, None], np.nan, variance)
    rest = fit_random_effects(values, others, design)
    value, se, df = sandwich(rest, combination).estimate(values)
    outside = np.abs(test.estimate(values).value - value) > se * stdtrit(df, 1 - ALPHA / 2)[:, None]
    return np.where(outside[:, 0] & (rest.residual_df >= LEAST_DF), candidate, -1)


def describe_influence(table: pd.DataFrame, deciding: Ints, subjects: list[str]) -> list[str]:
    """Return a note for each subject who decides rows of one term's table."""
    notes = []
    for subject in np.unique(deciding[deciding >= 0]):
        rows = table[deciding == subject]
        names = rows["ch_name"].where(
            rows["Source"].notna(), rows["ch_name"] + " " + rows["Chroma"]
        )
        where = "; ".join(
            f"{condition!r} in {listing(own, 6)}"
            for condition, own in names.groupby(rows["Condition"], sort=False)
        )
        term = "the mean" if rows["term"].iloc[0] == MEAN else rows["term"].iloc[0]
        notes.append(
            f"Subject {subjects[subject]} alone decides {term} of {where}: with "
            "them the estimate lies outside the other subjects' 95 % interval. See plot_subjects()."
        )
    return notes
