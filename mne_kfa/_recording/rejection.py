"""Which trials to reject: those under a bad span, and those that fail the user's rule."""

import ast
import operator
import re
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from mne import BaseEpochs

from .._arrays import Mask
from .._settings import BRIEF
from .checks import check_flag, check_type, listing, warn
from .modulators import as_numbers, is_missing, trial_values
from .timeline import GAP, JOINS, Instance, Timeline
from .trials import Trials

LOST_SAMPLES = (*JOINS, GAP.lower(), "bad_acq_skip")  # these say nothing about the person
LONGEST_RULE = 500  # characters
TOKEN = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`|\b[^\W\d][\w.]*|[&|~]""")
SPELT = {"&": " and ", "|": " or ", "~": " not "}  # as pandas reads them
OPERATORS: dict[type, Any] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.And: operator.and_,
    ast.Or: operator.or_,
}


def reject_trials(
    inst: Instance, timeline: Timeline, trials: Trials, keep: str | None, by_annotation: bool
) -> tuple[Trials, Trials]:
    """Return the kept trials, with a note of the others, and the rejected ones."""
    causes = {}
    if check_flag("reject_by_annotation", by_annotation):
        causes["under a bad annotation"] = _under_bad_spans(inst, timeline, trials)
    if keep is not None:
        check_type("keep", keep, str, 'text such as "look >= 4"')
        table = trial_values(inst, timeline, trials)
        own = {"condition": trials.labels, "duration": trials.duration}
        holds = _Rule(keep, table.assign(**{k: own[k] for k in own if k not in table})).evaluate()
        causes[f"failing {keep!r}"] = (~holds).to_numpy(bool, na_value=False)
        causes[f"without a value for {keep!r}"] = holds.isna().to_numpy()
    rejected, parts = np.zeros(len(trials), bool), []
    for cause, flags in causes.items():
        parts += [f"{np.sum(flags & ~rejected)} {cause}"] * bool(np.any(flags & ~rejected))
        rejected |= flags
    if parts and rejected.all():
        raise ValueError(
            f"No trial is left, as all are rejected: {listing(parts)}. Check keep=, or pass "
            "reject_by_annotation=False to skip only the samples under bad annotations."
        )
    counts = np.bincount(trials.condition, rejected).astype(int), np.bincount(trials.condition)
    each = zip(trials.names, *counts, strict=True)
    notes = trials.notes
    if lost := listing(f"{'all' if n == of else n} of {of} in {k}" for k, n, of in each if n):
        notes = [*notes, warn(f"Rejected trials: {lost} ({listing(parts)}).")]
    return replace(trials.select(~rejected), notes=notes), trials.select(rejected)


def _under_bad_spans(inst: Instance, timeline: Timeline, trials: Trials) -> Mask:
    """Flag the stimuli that a bad span overlaps, unless it names channels or marks lost samples."""
    flags, half = np.zeros(len(trials), bool), 0.5 / timeline.sfreq
    ends = trials.onset + np.where(trials.duration > 0, trials.duration, BRIEF)
    for span in [] if inst.annotations is None else inst.annotations:
        name, times = span["description"].lower(), span["onset"] + np.r_[0, span["duration"]]
        if name.startswith("bad") and not (name.startswith(LOST_SAMPLES) or span.get("ch_names")):
            if not isinstance(inst, BaseEpochs):
                times = timeline.on_clock(times - inst.first_time)
            # Times are rounded to samples, and a span that only touches a stimulus is not over it.
            starts_within = np.abs(times[0] - trials.onset) < half
            flags |= starts_within | ((times[0] < ends - half) & (times[1] > trials.onset + half))
    return flags


class _Rule:
    """A rule on a table's columns. Python parses it, and only comparisons and logic are followed.

    What depends on a missing value is NA, as in Kleene's logic.
    """

    def __init__(self, text: str, table: pd.DataFrame) -> None:
        self.text, self.table = text, table.rename(columns=str)

    def evaluate(self) -> pd.Series:
        if len(self.text) > LONGEST_RULE:
            raise ValueError(f"keep is over {LONGEST_RULE} characters long. Store it as a column.")
        try:
            tree = ast.parse(TOKEN.sub(self._disguise, self.text).strip(), mode="eval")
        except (SyntaxError, ValueError, MemoryError):  # the parser's error for deep brackets
            raise self._error("it is not a whole comparison") from None
        return self._truth(tree.body)

    def _disguise(self, token: re.Match[str]) -> str:
        """Call the columns _0, _1 and so on, since their own names need not be Python's."""
        name, columns = token[0].strip("`"), self.table.columns.tolist()
        if token[0] in ("and", "or", "not", "in", "True", "False") or token[0][0] in "'\"&|~":
            return SPELT.get(token[0], token[0])
        return f" _{columns.index(name)} " if name in columns else " _ "

    def _truth(self, node: ast.expr) -> pd.Series:
        match node:
            case ast.BoolOp(op, values):
                return reduce(OPERATORS[type(op)], map(self._truth, values))
            case ast.UnaryOp(ast.Not(), operand):
                return ~self._truth(operand)
            case ast.Compare(left, ops, rest):
                return reduce(operator.and_, map(self._compare, [left, *rest], ops, rest))
        return self._compare(node, ast.NotEq(), ast.Constant(0))

    def _compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> pd.Series:
        if isinstance(op, ast.In | ast.NotIn) and isinstance(right, ast.List | ast.Tuple):
            each = (self._compare(left, ast.Eq(), item) for item in right.elts)
            found = reduce(operator.or_, each, pd.Series(False, self.table.index, "boolean"))
            return found if isinstance(op, ast.In) else ~found
        if type(op) not in OPERATORS or ast.Name not in (type(left), type(right)):
            raise self._error("each of its parts must compare a name")
        as_text = any(isinstance(getattr(side, "value", None), str) for side in (left, right))
        return OPERATORS[type(op)](self._value(left, as_text), self._value(right, as_text))

    def _value(self, node: ast.expr, as_text: bool) -> Any:
        match node:
            case ast.Constant(str() | int() | float() as value):
                return value
            case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as value)) if not as_text:
                return -value
            case ast.Name(name) if name[1:].isdigit():
                column = self.table.iloc[:, int(name[1:])]
                if as_text:
                    return column.astype("string[python]").mask(is_missing(column))
                return pd.Series(as_numbers(column, "In keep,"), dtype="Float64")
        raise self._error("it has an unknown name, or more than names, numbers and quoted text")

    def _error(self, cause: str) -> ValueError:
        return ValueError(
            f"Cannot read keep={self.text!r}: {cause}. The trials' extras and metadata give "
            f"{listing(self.table.columns)}. Write a rule such as \"look >= 4 and side == 'left'\"."
        )
