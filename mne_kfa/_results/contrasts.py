"""Read a contrast such as ``"left - right"``. It is parsed here and never run as code."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple, NoReturn

import numpy as np

from .._arrays import Floats
from .._recording.checks import check_number, check_type, listing

Contrast = str | Mapping[str, float]
Conditions = Contrast | Iterable[Contrast] | None

NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
WORD_END = re.compile(r"$|[\s+\-*/)]")
TAG = re.compile(r"/[\w.]+")  # as in tap/3, which must not pass for a third of tap
QUOTES = ("", '"', "'", "`")
MOST_BRACKETS = 50  # brackets within brackets


def read_contrast(
    contrast: Contrast, conditions: list[str], noun: str = "condition"
) -> tuple[str, Floats]:
    """Return the contrast's label and each condition's weight. Messages call them by ``noun``."""
    check_type("contrast", contrast, (str, Mapping), 'text such as "a - b", or a dict of weights')
    if isinstance(contrast, str):
        label = str(contrast)  # not NumPy's kind of string
        weights = _Parser(label, conditions, noun).parse()
    else:
        if unknown := listing(repr(name) for name in contrast if name not in conditions):
            known = listing(map(repr, conditions))
            raise ValueError(f"The contrast names {unknown}, but the {noun}s are {known}.")
        given = {name: check_number(f"The weight of {name!r}", w) for name, w in contrast.items()}
        label = _label(given)
        weights = np.array([given.get(name, 0.0) for name in conditions])
    if not (weights.any() and np.isfinite(weights).all()):
        raise ValueError(f"The contrast {label!r} needs finite weights that are not all zero.")
    return label, weights


def read_conditions(
    conditions: Conditions, known: list[str], noun: str = "condition", option: str = "conditions"
) -> dict[str, Floats]:
    """Return the weights of each condition or contrast asked for, by its label; by default all."""
    if conditions is None:
        return dict(zip(known, np.eye(len(known)), strict=True))
    check_type(option, conditions, Iterable, "a name, a contrast or a list of them")
    each = [conditions] if isinstance(conditions, str | Mapping) else list(conditions)
    if not each:
        raise ValueError(f"{option} is empty. Name some, or pass None for all.")
    return dict(read_contrast(contrast, known, noun) for contrast in each)


def span(contrasts: dict[str, Floats]) -> Floats:
    """Return orthonormal rows for the same hypothesis, so that its wording cannot matter."""
    weights = np.array([row / np.linalg.norm(row) for row in contrasts.values()])
    rows = np.linalg.svd(weights)[2][: np.linalg.matrix_rank(weights, rtol=1e-9)]
    return rows * weights.any(axis=0)


def _label(weights: dict[str, float]) -> str:
    parts = [
        ("- " if w < 0 else "+ ") + ("" if abs(w) == 1 else f"{abs(w):g} * ") + name
        for name, w in weights.items()
        if w
    ]
    return " ".join(parts).removeprefix("+ ")


class _Reading(NamedTuple):
    """What a piece of text can mean. A condition that is called "2" has both readings."""

    number: float | None
    weights: Floats | None


class _Parser:
    """Recursive descent over sums of products, in which the longest name that fits wins."""

    def __init__(self, text: str, conditions: list[str], noun: str) -> None:
        self.text = self.rest = text
        self.noun = noun
        self.conditions = conditions

    def parse(self) -> Floats:
        if self.text in self.conditions:
            return self._unit(self.text)
        weights = self._sum(0).weights
        if self.rest.strip():
            self._fail(f"expected +, -, * or / at {self.rest.strip()!r}")
        if weights is None:
            self._fail(f"it is not a weighted sum of {self.noun}s")
        return weights

    def _sum(self, depth: int) -> _Reading:
        total = self._product(depth)
        while operator := self._take("+-"):
            term = _scaled(self._product(depth), -1.0 if operator == "-" else 1.0)
            total = _added(total, term)
        return total

    def _product(self, depth: int) -> _Reading:
        left = self._operand(depth)
        while operator := self._take("*/"):
            right = self._operand(depth)
            if operator == "/":
                if not right.number:
                    self._fail("it can be divided only by a number other than zero")
                right = _Reading(1 / right.number, None)
            one, other = _scaled(left, right.number), _scaled(right, left.number)
            options = [each.weights for each in (one, other) if each.weights is not None]
            if len(options) == 2 and not np.array_equal(options[0], options[1]):
                self._fail(f"either side of * could be the {self.noun}")
            left = _Reading(one.number, options[0] if options else None)
        return left

    def _operand(self, depth: int) -> _Reading:
        if depth > MOST_BRACKETS:
            self._fail("it is nested too deeply")
        if word := self._word():
            return word
        if sign := self._take("+-"):
            return _scaled(self._operand(depth + 1), -1.0 if sign == "-" else 1.0)
        if not self._take("("):
            self._fail(f"expected a {self.noun} at {repr(self.rest) if self.rest else 'the end'}")
        inner = self._sum(depth + 1)
        if not self._take(")"):
            self._fail("a bracket is not closed")
        return inner

    def _word(self) -> _Reading | None:
        self.rest = self.rest.lstrip()
        spellings = {q + name + q: name for q in QUOTES[::-1] for name in self.conditions}
        number = NUMBER.match(self.rest)
        found = [word for word in spellings if word and self.rest.startswith(word)]
        found += [number.group()] if number else []
        found = [word for word in found if WORD_END.match(self.rest, len(word))]
        if not found:
            return None
        word = max(found, key=len)
        self.rest = self.rest[len(word) :]
        tag = TAG.match(self.rest)
        if tag and any(name.startswith(f"{word}/") for name in self.conditions):
            self._fail(f"{word + tag[0]!r} is not a {self.noun}; to divide, put spaces round /")
        return _Reading(
            float(word) if NUMBER.fullmatch(word.removeprefix("-")) else None,
            self._unit(spellings[word]) if word in spellings else None,
        )

    def _take(self, symbols: str) -> str:
        self.rest = self.rest.lstrip()
        if not self.rest.startswith(tuple(symbols)):
            return ""
        symbol, self.rest = self.rest[0], self.rest[1:]
        return symbol

    def _unit(self, name: str) -> Floats:
        return np.array([name == condition for condition in self.conditions], float)

    def _fail(self, cause: str) -> NoReturn:
        raise ValueError(
            f"Cannot read the contrast {self.text!r}: {cause}. The {self.noun}s are "
            f"{listing(map(repr, self.conditions))}. Put a name in quotes, or pass a dict from "
            "names to weights."
        )


def _added(a: _Reading, b: _Reading) -> _Reading:
    return _Reading(
        None if a.number is None or b.number is None else a.number + b.number,
        None if a.weights is None or b.weights is None else a.weights + b.weights,
    )


def _scaled(reading: _Reading, factor: float | None) -> _Reading:
    if factor is None:
        return _Reading(None, None)
    return _Reading(
        None if reading.number is None else factor * reading.number,
        None if reading.weights is None else factor * reading.weights,
    )
