"""A group's tests as tidy tables, with the results that one subject decides."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from .._arrays import Floats, Ints, one_blas_thread
from .._recording.checks import check_choice, listing, warn
from .._results.base import Query
from .._results.contrasts import span
from .._results.corrections import corrected, f_test_columns, interval_columns, t_test_columns, wald
from .._results.pooling import Amplitudes, pool
from .._results.sites import UntestableError, label_columns
from .._results.waveforms import ALPHA
from .effects import RandomEffects, fit_random_effects, weigh
from .formula import MEAN, GroupDesign, find_missing
from .permutation import least_p_values
from .sandwich import Estimate, sandwich
from .study import GroupState, Study

LINE_POINTS = 12  # at which a line and its band are given
LEAST_DF = 3  # subjects beyond the coefficients; fewer others say too little about their spread


def _measured(study: Study, query: Query, levelled: bool = True) -> Amplitudes:
    if study.n_subjects == 1 and (query.latency or query.correction.method == "permutation"):
        raise UntestableError(
            "Latencies and permutations need several subjects. For one person's runs, test "
            "amplitudes, with another correction."
        )
    return study.latencies() if query.latency else study.amplitudes(query.window, levelled=levelled)


def subject_estimates(
    study: Study, query: Query, *, levelled: bool = True
) -> tuple[Floats, Floats]:
    """Return values, (n_rows, n_subjects, 1), and variances: by site, then by contrast."""
    amplitudes = _measured(study, query, levelled)
    pooled = [pool(amplitudes, weights[None], query.sites) for weights in query.contrasts.values()]
    values = np.stack([each.value for each in pooled], axis=1)
    variance = np.stack([each.variance for each in pooled], axis=1)
    return values.reshape(-1, study.n_subjects, 1), variance.reshape(-1, study.n_subjects)


@one_blas_thread()
def t_table(state: GroupState, query: Query, *, with_notes: bool = False) -> pd.DataFrame:
    """Return a row for each coefficient, site and labelled contrast.

    ``with_notes`` has ``attrs["notes"]`` say who alone decides a result.
    """
    study, design, people, _ = state
    values, variance = subject_estimates(study, query)
    model = fit_random_effects(values, variance, design.matrix)
    labels = label_columns(query.sites, list(query.contrasts))
    tables, notes = [], []
    for term in design.terms:
        combination = design.combinations([term])
        columns = labels | {"term": term}
        test = sandwich(model, combination).estimate(values)
        if study.n_subjects == 1:  # the runs' own errors take the place of the spread of subjects
            test = Estimate(values[:, 0], np.sqrt(variance), np.full(len(values), study.df))
        columns |= t_test_columns(*test)
        columns |= {"tau": model.tau, "n_subjects": model.present.sum(axis=1)}
        columns |= interval_columns(*test) | _effect_sizes(test.value, values, design, term)
        least_p = partial(least_p_values, values, variance, design, combination, query.correction)
        tables.append(corrected(pd.DataFrame(columns), query.correction, least_p))
        if with_notes:
            deciding = deciding_subjects(model, values, variance, design.matrix, combination)
            notes += describe_influence(tables[-1], deciding, people.names)
    table = pd.concat(tables, ignore_index=True)
    table.attrs["notes"] = notes
    return table


def _effect_sizes(
    theta: Floats, values: Floats, design: GroupDesign, term: str
) -> dict[str, Floats]:
    """Return theta over the subjects' residual SD, and a number's partial correlation.

    Both count the subjects alike, as a paper's reader expects.
    """
    model = weigh(
        np.where(np.isnan(values[..., 0]), np.nan, 1.0), np.zeros(len(values)), design.matrix
    )
    white, residuals = model.whiten(values)
    squares = np.where(model.residual_df > 0, np.sum(residuals**2, axis=(1, 2)), np.nan)
    squares[squares == 0] = np.nan
    columns: dict[str, Floats] = {
        "effect_size": theta[:, 0] / np.sqrt(squares / np.maximum(model.residual_df, 1))
    }
    if design.numbers:
        loads = sandwich(model, design.combinations([term])).influence[..., 0]
        explained = np.vecdot(loads, white[..., 0]) / (np.linalg.norm(loads, axis=1) + 1e-300)
        column = design.matrix[:, design.terms.index(term)]
        is_factor = all(np.ptp(column[design.strata == k]) == 0 for k in np.unique(design.strata))
        columns["partial_r"] = (
            explained / np.sqrt(explained**2 + squares) * (np.nan if is_factor else 1)
        )
    return columns


@one_blas_thread()
def subject_table(state: GroupState, query: Query) -> pd.DataFrame:
    """Return a row for each subject, site and labelled contrast that has an estimate."""
    study, design, people, _ = state
    values, variance = subject_estimates(study, query)
    model = fit_random_effects(values, variance, design.matrix)
    decisive = np.zeros(variance.shape, bool)
    for combination in design.combinations(design.terms):
        deciding = deciding_subjects(model, values, variance, design.matrix, combination)
        decisive |= deciding[:, None] == np.arange(study.n_subjects)
    who, row = np.nonzero(model.present.T)
    table = pd.DataFrame(label_columns(query.sites, list(query.contrasts))).iloc[row]
    table = table.reset_index(drop=True)
    table.insert(0, "subject", np.array(people.names, object)[who])
    if people.levels:
        for k, name in enumerate(("trial_type", "within")):
            parts = {condition: own[k] for condition, own in people.levels.items()}
            table.insert(2 + k, name, table["Condition"].map(parts))
    table = table.assign(
        theta=values[row, who, 0],
        se=np.sqrt(subject_estimates(study, query, levelled=False)[1][row, who]),
        weight=model.roots[row, who] ** 2 / np.sum(model.roots**2, axis=1)[row],
        decisive=decisive[row, who],
    )
    if query.latency:
        table["se"] = np.nan  # only a group's is known
    table = table.assign(**interval_columns(table["theta"], table["se"], np.array(np.inf)))
    covariates = people.covariates.rename(columns={name: f"{name}_covariate" for name in table})
    return pd.concat([table, covariates.iloc[who].reset_index(drop=True)], axis=1)


@one_blas_thread()
def spread_tables(
    state: GroupState, query: Query, covariate: str | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the subjects, and their mean: of all, or at each ``level`` of one covariate."""
    subjects, people = subject_table(state, query), state.people
    if covariate is None:
        return subjects, t_table(state.without_covariates(), query)
    if people.covariates.columns.empty:
        raise ValueError("The group has no covariates. Give them to fit_group, as covariates=.")
    column = people.covariates[check_choice("covariate", covariate, list(people.covariates))]
    known = ~find_missing(column.to_frame())[covariate].to_numpy(bool)
    as_factor = covariate in state.design.columns and covariate not in state.design.numbers
    if as_factor or column.dtype.kind not in "iuf" or column.nunique() < 2:
        column = column.astype(str)
        levels = sorted(set(column[known]))
        design, at = 1.0 * (column.to_numpy()[:, None] == levels), np.eye(len(levels))
    else:
        column = column.astype(float)
        levels = np.linspace(column.min(), column.max(), LINE_POINTS).tolist()
        design, at = (
            np.vander(np.nan_to_num((np.array(x) - column.mean()) / column.std()), 2)
            for x in (column, levels)
        )
    values, variance = subject_estimates(state.study, query)
    values[:, ~known], variance[:, ~known] = np.nan, np.nan
    model = fit_random_effects(values, variance, design)
    labels, means = label_columns(query.sites, list(query.contrasts)), []
    for level, combination in zip(levels, at, strict=True):
        test = sandwich(model, combination[None]).estimate(values)
        columns = {"level": level, "theta": test.value[:, 0]} | interval_columns(*test)
        means.append(pd.DataFrame(labels | columns))
    subjects["level"] = subjects["subject"].map(column.set_axis(people.names)[known])
    return subjects.dropna(subset="level"), pd.concat(means, ignore_index=True)


@one_blas_thread()
def f_table(state: GroupState, query: Query) -> pd.DataFrame:
    """Return a row for each of the formula's effects and each site."""
    study, design = state.study, state.design
    pooled = pool(_measured(study, query), span(query.contrasts), query.sites)
    values, variance = pooled.value, pooled.variance
    model = fit_random_effects(values, variance, design.matrix)
    if model.residual_df.max() > 0 and model.residual_df.max() < values.shape[2]:
        raise UntestableError(
            f"This F test is of {values.shape[2]} values in each subject, and so needs at least "
            f"{values.shape[2] + len(design.terms)} subjects who have them all. Test fewer "
            "contrasts at once."
        )
    labels = label_columns(query.sites, [", ".join(query.contrasts)])
    tables = []
    for effect, terms in design.effects.items():
        combinations = design.combinations(terms)
        test = sandwich(model, combinations)
        divisor, df_num, df = test.reference(values, design.strata)
        f = test.wald(model.whiten(values)[0][:, :, None])[:, 0] / divisor
        if study.n_subjects == 1:
            f, df = wald(values, pooled.covariance)[:, 0] / df_num, np.full(len(f), study.df)
        if test.valid.any() and np.isnan(f).all():
            warn(
                f"The groups are too small for an F test of {df_num} values at once, so the rows "
                f"of {effect} are NaN. Test fewer contrasts at a time."
            )
        columns = labels | {"term": effect} | f_test_columns(f, df_num, df)
        columns |= {"n_subjects": model.present.sum(axis=1)}
        least_p = partial(least_p_values, values, variance, design, combinations, query.correction)
        tables.append(corrected(pd.DataFrame(columns), query.correction, least_p))
    return pd.concat(tables, ignore_index=True)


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
