"""A formula as a design matrix.

Patsy, which reads statsmodels' formulas, runs them as Python. So it is given only operators,
numbers and the functions listed here; every column and quoted text goes in under a stand-in name.
"""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Floats, Ints, Mask
from .._recording.checks import check_type, listing

INTERCEPT = "Intercept"
MEAN = "mean"  # the term for all subjects together, where the intercept is a reference level's
FUNCTIONS = ("C", "I", "Treatment", "Sum", "center", "standardize", "scale", "log", "sqrt")
STAND_IN = re.compile(r"_kfa\d+_")
QUOTED = re.compile(r"""Q\(\s*(["'])(.*?)\1\s*\)|`([^`]*)`""")
QUOTED_TEXT = re.compile(r"""(["'])(.*?)\1""")
CODING = r",\s*(?:Sum|Treatment)\s*\)"  # as in C(group, Sum)
CALL = re.compile(rf"(?:np\.)?({'|'.join(FUNCTIONS)})(?=\()|(reference)(?=\s*=)|{CODING}")
SYMBOL = re.compile(r"\d+(\.\d+)?(?![\w.])|\*\*(?=\s*\d(?!\d|\s*\*\*))|\*(?!\*)|[-+:/(),=\s]")
LEFT_SIDE = re.compile(r"\s*(theta)?\s*~")


@dataclass(frozen=True)
class GroupDesign:
    """The regressors between subjects.

    Attributes
    ----------
    matrix : array, shape (n_complete, n_terms)
        Its columns have been divided by ``scales``, so that their units cannot matter.
    scales : array, shape (n_terms,)
    effects : dict
        The terms of each part of the formula: a factor has one for every level but the first.
    strata : array, shape (n_complete,)
        Numbers the combinations of the factors' levels.
    columns, numbers, slopes : list of str
        The covariates that the formula uses, those that it takes as numbers, and those that it
        takes so without any function round them.
    formula : str or None
        As the user gave it.
    """

    terms: list[str]
    matrix: Floats
    scales: Floats
    effects: dict[str, list[str]]
    strata: Ints
    columns: list[str]
    numbers: list[str]
    slopes: list[str]
    formula: str | None = None

    def combinations(self, terms: list[str]) -> Floats:
        """Return the weights that give the terms' coefficients, in their own units."""
        return np.array([[name == term for name in self.terms] for term in terms]) / self.scales


def mean_design(n_subjects: int, term: str = MEAN) -> GroupDesign:
    """Return the design of a plain mean."""
    ones, strata = np.ones((n_subjects, 1)), np.zeros(n_subjects, int)
    return GroupDesign([term], ones, np.ones(1), {term: [term]}, strata, [], [], [])


def build_design(formula: str | None, covariates: pd.DataFrame) -> tuple[GroupDesign, Mask]:
    """Return the design of the subjects who have every covariate that it uses, and who they are.

    Without a formula, every column is a term.
    """
    check_type("formula", formula, (str, type(None)), 'text such as "group + age"')
    disguise, given = _Disguise(list(covariates.columns)), formula
    if formula is None:
        formula = " + ".join(["1", *covariates.columns])
        code = " + ".join(["1", *map(disguise.column, covariates.columns)])
    else:
        code = disguise.translate(formula)
    missing = find_missing(covariates[list(disguise.columns)])
    complete = ~missing.any(axis=1).to_numpy(bool)
    try:
        if complete.sum() < 2:
            raise ValueError(f"Fewer than two subjects have all that {formula!r} needs.")
        evaluated = _evaluate(code, covariates[complete], disguise, formula)
        design = _describe(evaluated, disguise, formula)
        _check_estimable(design, formula)
    except ValueError as error:
        if complete.all():
            raise
        counts = missing.sum().sort_values(ascending=False)
        empty = listing(f"{name!r} is empty for {n}" for name, n in counts.items() if n)
        raise ValueError(
            f"Only {complete.sum()} of {complete.size} subjects have every covariate: {empty}. "
            f"Fill them in, or give a formula without such columns. As it stands: {error}"
        ) from None
    return replace(design, formula=given), complete


def find_missing(covariates: pd.DataFrame) -> pd.DataFrame:
    """Flag the cells that are NaN or blank."""
    return covariates.isna() | covariates.map(lambda cell: not str(cell).strip()).astype(bool)


class _Disguise:
    """The stand-ins of a formula's columns and quoted texts."""

    def __init__(self, known: list[str]) -> None:
        self.known = sorted(known, key=len, reverse=True)
        self.columns: dict[str, str] = {}
        self.texts: dict[str, str] = {}

    def column(self, name: str) -> str:
        return self.columns.setdefault(name, self._next())

    def translate(self, formula: str) -> str:
        left = LEFT_SIDE.match(formula)
        place = left.end() if left else 0
        code = ""
        while place < len(formula):
            piece, length = self._token(formula[place:], formula)
            place += length
            code += piece
        return code

    def reveal(self, text: str) -> str:
        names = {key: name for name, key in self.columns.items()}
        names |= {key: repr(name) for name, key in self.texts.items()}
        return STAND_IN.sub(lambda match: names.get(match[0], match[0]), text)

    def _next(self) -> str:
        return f"_kfa{len(self.columns) + len(self.texts)}_"

    def _token(self, rest: str, formula: str) -> tuple[str, int]:
        quoted, call, symbol = QUOTED.match(rest), CALL.match(rest), SYMBOL.match(rest)
        if quoted and (name := quoted[2] or quoted[3]) in self.known:
            return f" {self.column(name)} ", quoted.end()
        builtin = call or symbol
        for name in self.known:
            longer = len(name) > (builtin.end() if builtin else 0)
            if longer and rest.startswith(name) and not re.match(r"\w", rest[len(name) :]):
                return f" {self.column(name)} ", len(name)
        if builtin:
            return re.sub(r"\s", " ", builtin[0].removeprefix("np.")), builtin.end()
        if text := QUOTED_TEXT.match(rest):
            return f" {self.texts.setdefault(text[2], self._next())} ", text.end()
        word = re.match(r"\w*", rest.lstrip("`"))
        for name in self.known:
            if word and word[0].casefold() in re.findall(r"\w+", name.casefold()):
                raise ValueError(
                    f"The formula {formula!r} names {word[0]!r}, but the column is headed "
                    f"{name!r}. Write the whole heading, `{name}`, or rename the column."
                )
        columns = listing(map(repr, sorted(self.known))) or "none were given in covariates="
        raise ValueError(
            f"Cannot read the formula {formula!r} at {rest!r}. It may hold the covariates' "
            f"columns ({columns}), numbers, + - * : / ** and {listing(FUNCTIONS)}."
        )


def _evaluate(code: str, covariates: pd.DataFrame, disguise: _Disguise, formula: str) -> Any:
    import patsy

    columns = {key: _as_factor(covariates[name]) for name, key in disguise.columns.items()}
    data = pd.DataFrame(columns, index=covariates.index)
    names = {key: text for text, key in disguise.texts.items()} | {"log": np.log, "sqrt": np.sqrt}
    try:
        with np.errstate(all="ignore"):
            return patsy.dmatrix(code, data, patsy.EvalEnvironment([names]), NA_action="raise")
    except (patsy.PatsyError, SyntaxError) as error:
        cause = disguise.reveal(str(error).partition("\n")[0])
        raise ValueError(f"Cannot use the formula {formula!r}: {cause}") from None


def _describe(evaluated: Any, disguise: _Disguise, formula: str) -> GroupDesign:
    matrix, info = np.array(evaluated), evaluated.design_info
    terms = list(map(disguise.reveal, info.column_names))
    if not terms or not np.isfinite(matrix).all():
        raise ValueError(f"The formula {formula!r} must give at least one term, all finite.")
    effects, is_factor = {}, np.zeros(len(terms), bool)
    for effect, columns in info.term_slices.items():
        if terms[columns]:
            effects[disguise.reveal(effect.name())] = terms[columns]
        is_factor[columns] = all(info.factor_infos[f].type == "categorical" for f in effect.factors)
    strata = np.unique(matrix * is_factor, axis=0, return_inverse=True)[1].ravel()
    scales = np.abs(matrix).max(axis=0)
    numeric = {f.name() for f, found in info.factor_infos.items() if found.type == "numerical"}
    slopes = [name for name, key in disguise.columns.items() if key in numeric]
    numbers = [name for name, key in disguise.columns.items() if any(key in f for f in numeric)]
    matrix /= np.where(scales > 0, scales, 1)
    return GroupDesign(
        terms, matrix, scales, effects, strata, list(disguise.columns), numbers, slopes
    )


def _as_factor(column: pd.Series) -> Any:
    """Return numbers as they are, and anything else as categories."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        factor = column.cat.remove_unused_categories()
    elif (values := column.astype(object).infer_objects()).dtype.kind in "iuf":
        return values
    else:
        factor = column.astype(str).astype("category")
    if len(factor.cat.categories) < 2:
        raise ValueError(
            f"Every subject has the same {column.name!r}, so it can have no effect. "
            "Leave it out of the formula."
        )
    return factor


def _check_estimable(design: GroupDesign, formula: str) -> None:
    n_subjects, n_terms = design.matrix.shape
    if n_subjects <= n_terms:
        raise ValueError(
            f"The formula {formula!r} has {n_terms} terms ({listing(design.terms, 8)}), which "
            f"needs more than {n_subjects} subjects. Use fewer, and check that numbers in the "
            "covariates are not stored as text."
        )
    if np.linalg.matrix_rank(design.matrix, rtol=1e-7) < n_terms:
        raise ValueError(
            f"The terms of {formula!r} ({listing(design.terms)}) cannot be told apart in these "
            "subjects: one is constant or follows from the others. Leave it out."
        )
