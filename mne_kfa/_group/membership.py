"""Where a fit stands in a study: whose it is, its session, and its person's regressors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Floats
from .._recording.checks import check_type, listing
from .covariates import People, read_within
from .formula import GroupDesign, build_design, find_missing
from .montage import check_montages
from .prior import NEWCOMER
from .runs import Run
from .study import Placed, Study

COLLINEAR = 1e-7  # relative singular value below which a regressor adds nothing


def place_run(study: Study, people: People, run: Run, subject: Any, within: Any) -> Placed:
    """Find the run among the study's, or place it as a new one; -1 marks what the study lacks."""
    same = [placed for placed in study.placed if placed.run.digest == run.digest]
    owners = {placed.subject for placed in same}
    if len(owners) > 1:
        raise ValueError(
            f"This fit is in the group for several subjects "
            f"({listing(people.names[i] for i in sorted(owners))}), so it cannot be left out of "
            "its own prior. Give each fit to fit_group once."
        )
    owner = _read_subject(subject, people, owners.pop() if owners else NEWCOMER)
    labels = [people.levels[study.conditions[p.columns[0]]][1] for p in same if people.levels]
    label = _read_label(within, people, labels)
    found = same[labels.index(label) if label else 0] if same else None
    if found is not None and len(found.columns) == len(run.conditions):  # else min_trials took some
        return found

    reference = max(
        (p.run for p in study.placed), key=lambda r: np.sum(r.locations[:, 3:9] ** 2 > 0)
    )
    run = check_montages([reference, run], ["the study", "this fit"])[0][1]
    names = [f"{name}/{label}" if label else name for name in run.conditions]
    rows = pd.Index(study.info.ch_names).get_indexer(pd.Index(run.ch_names))
    return Placed(run, owner, rows, pd.Index(study.conditions).get_indexer(pd.Index(names)))


def _read_subject(subject: Any, people: People, found: int) -> int:
    if subject is None:
        return found
    if str(subject) not in people.names:
        raise ValueError(
            f"subject={subject!r} is not one of the group's ({listing(people.names, 8)}). "
            "For a new person, leave it out."
        )
    if found not in (NEWCOMER, given := people.names.index(str(subject))):
        raise ValueError(
            f"The group has this fit as {people.names[found]}'s, not {subject}'s. "
            "Leave subject out."
        )
    return given


def _read_label(within: Any, people: People, found: list[str]) -> str | None:
    known = list(dict.fromkeys(found or [label for _, label in people.levels.values()]))
    if within is None and len(known) < 2:
        return known[0] if known else None
    if not known:
        raise ValueError("The group was fitted without within. Leave it out here too.")
    label = None if within is None else (read_within([within], [""]) or [""])[0]
    if label not in known:
        raise ValueError(
            f"within must be this fit's label in the group ({listing(map(repr, known))}), "
            f"not {within!r}."
        )
    return label


def standardise(design: GroupDesign, row: Floats) -> tuple[Floats, Floats]:
    """Return the subjects' regressors and one more row, as a constant and uncorrelated z scores.

    The prior then does not depend on how the formula codes its terms.
    """
    centre, n = design.matrix.mean(axis=0), len(design.matrix)
    _, sizes, axes = np.linalg.svd((design.matrix - centre) / np.sqrt(n), full_matrices=False)
    scores = (np.vstack([design.matrix, row]) - centre) @ axes[sizes > COLLINEAR].T
    regressors = np.column_stack([np.ones(n + 1), scores / sizes[sizes > COLLINEAR]])
    return regressors[:-1], regressors[-1]


def design_row(design: GroupDesign, people: People, covariates: Any) -> Floats:
    """Return a new person's row of the design matrix."""
    check_type("covariates", covariates, (Mapping, pd.Series), 'a dict such as {"age": 30}')
    if not design.columns:
        raise ValueError("The group was fitted without covariates. Leave them out here too.")
    given = {str(name): value for name, value in covariates.items()}
    row = pd.DataFrame([{name: given.get(name) for name in design.columns}])
    if lacking := listing(map(repr, row.columns[find_missing(row).iloc[0]])):
        raise ValueError(f"covariates has no value for {lacking}, which the formula needs.")
    table = pd.concat([people.covariates[design.columns].astype(object), row], ignore_index=True)
    for name in design.columns:
        if isinstance(people.covariates[name].dtype, pd.CategoricalDtype):
            table[name] = table[name].astype("category")
    unknown = ValueError(
        f"covariates={row.iloc[0].to_dict()} has a value of a kind that no subject has. Write "
        "numbers and levels as the group's table does, or leave covariates out."
    )
    try:
        matrix = build_design(design.formula, table)[0].matrix
    except ValueError as error:
        raise unknown from error
    # Centring and scaling have moved with the new row, so return to the study's own columns.
    matrix = np.column_stack([np.ones(len(matrix)), matrix])
    if len({np.linalg.matrix_rank(each, rtol=COLLINEAR) for each in (matrix, matrix[:-1])}) > 1:
        raise unknown
    return matrix[-1] @ np.linalg.lstsq(matrix[:-1], design.matrix, rcond=COLLINEAR)[0]
