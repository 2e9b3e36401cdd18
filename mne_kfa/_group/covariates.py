"""Match fits to subjects, and subjects to the rows of a table."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from .._recording.checks import check_type, listing, warn

# In any case. The first that a table has names its rows, and none is a covariate.
SUBJECT_COLUMNS = ("subject", "participant_id", "participant", "subject_id", "id")


class People(NamedTuple):
    """The subjects that a group uses, and what is known of them.

    Attributes
    ----------
    covariates : DataFrame
        A row for each of ``names``.
    levels : dict
        For each condition that ``within`` made, the fits' own name for it and the label.
    """

    names: list[str]
    covariates: pd.DataFrame
    levels: dict[str, tuple[str, str]]


def check_list(name: str, value: Any, wanted: str) -> None:
    """Refuse what is not several things in a known order, since lists are matched by position."""
    if isinstance(value, str | Mapping | set | frozenset) or not isinstance(value, Iterable):
        raise TypeError(f"{name} must be {wanted}, not {type(value).__name__}.")


def read_subjects(subjects: Any) -> list[str] | None:
    """Return each fit's subject as text."""
    if subjects is None:
        return None
    check_list("subjects", subjects, "a list with a label for each fit")
    labels = list(subjects)
    if any(pd.isna(label) is True for label in labels):
        raise ValueError("subjects has a missing label. Give every fit its subject.")
    return list(map(str, labels))


def read_within(within: Any, subjects: list[str] | None) -> list[str] | None:
    """Return each fit's label as text; the levels of several factors are joined by ``/``."""
    if within is None:
        return None
    check_list("within", within, 'a list with a label for each fit, such as "before"')
    if subjects is None:
        raise ValueError("within compares a subject's fits. Say whose each fit is with subjects=.")
    each = within.to_numpy(object) if isinstance(within, pd.DataFrame) else within
    rows = [list(label) if pd.api.types.is_list_like(label) else [label] for label in each]
    if len(rows) != len(subjects):
        raise ValueError(
            f"within has {len(rows)} labels, and subjects {len(subjects)}. Give one for each fit."
        )
    if not all(row and all(not pd.isna(x) and str(x).strip() for x in row) for row in rows):
        raise ValueError("within has a missing label. Give every fit one, or leave that fit out.")
    return ["/".join(map(str, row)) for row in rows]


def read_covariates(covariates: Any, subjects: list[str], *, named: bool) -> pd.DataFrame:
    """Return a row for each of ``subjects``: by name if the user ``named`` them, else in order."""
    if covariates is None:
        return pd.DataFrame(index=range(len(subjects)))
    check_type(
        "covariates", covariates, (pd.DataFrame, Mapping), "a DataFrame or a dict of columns"
    )
    try:
        table = pd.DataFrame(covariates).rename(columns=str)
    except ValueError as error:
        raise ValueError(
            f"covariates is not a table ({error}). Give each column a value for each subject."
        ) from None
    if table.columns.has_duplicates:
        twice = listing(table.columns[table.columns.duplicated()])
        raise ValueError(f"covariates has two columns called {twice}. Rename one.")
    keys = [name for key in SUBJECT_COLUMNS for name in table.columns if name.lower() == key]
    is_counted = table.index.name is None and table.index.equals(pd.RangeIndex(len(table)))
    is_labelled = bool(keys) or not is_counted
    labels = list(map(str, table[keys[0]] if keys else table.index))
    table = table.drop(columns=keys)
    if named and (is_labelled or set(labels) == set(subjects)):
        return _match_rows(table, labels, subjects)
    if named:
        raise ValueError(
            'covariates does not say whose each row is. Give it a "subject" column, or the '
            "subjects as its index."
        )
    if len(table) != len(subjects):
        raise ValueError(
            f"covariates has {len(table)} rows for {len(subjects)} fits. Give a row for each fit, "
            "in order, or say whose each fit is with subjects=."
        )
    if len(set(labels)) < len(labels):
        raise ValueError("covariates lists a subject twice. Say whose each fit is with subjects=.")
    # An unnamed index of numbers is only what is left of counting, after filtering or sorting.
    if keys or table.index.name or not pd.api.types.is_integer_dtype(table.index):
        warn(
            "The rows of covariates were taken in the order of fits, not by their "
            f"{keys[0] if keys else 'index'}. To match them by name, say whose each fit is with "
            "subjects=."
        )
    return table.reset_index(drop=True)


def _match_rows(table: pd.DataFrame, labels: list[str], subjects: list[str]) -> pd.DataFrame:
    if missing := listing(subject for subject in subjects if subject not in labels):
        raise ValueError(
            f"covariates has no row for {missing}; its rows are for {listing(labels, 8)}. "
            "Add them, or spell subjects= as the table does."
        )
    table = table.set_axis(labels)
    table = table[table.index.isin(subjects)]
    varies = table.groupby(level=0).nunique(dropna=False) > 1
    if varies.any(axis=None):
        raise ValueError(
            f"The rows of {listing(varies.index[varies.any(axis=1)])} disagree about "
            f"{listing(varies.columns[varies.any(axis=0)])}. Give each subject one row. To compare "
            "a subject's sessions, label each fit with within=."
        )
    return table[~table.index.duplicated()].loc[subjects].reset_index(drop=True)
