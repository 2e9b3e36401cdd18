"""A table of covariates, matched to the study's subjects."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._group.covariates import SUBJECT_COLUMNS
from .._recording.checks import listing
from .bids import read_json
from .sheets import Sheet, looks_numeric, read_sheet, spelling, split_heading

# BIDS lets each of these be written in full or as its first letter, in any case.
SEXES, HANDS = ("male", "female", "other"), ("left", "right", "ambidextrous")
STANDARD_LEVELS = {"sex": SEXES, "gender": SEXES, "handedness": HANDS, "hand": HANDS}


def read_covariate_table(
    path: Path, subjects: list[str], formula: str | None, encoding: str | None = None
) -> pd.DataFrame:
    """Return the columns that ``formula`` names, or all, indexed by ``subjects``."""
    sheet = read_sheet(path, SUBJECT_COLUMNS, encoding)
    key = sheet.require(SUBJECT_COLUMNS, "the subjects")
    sidecar = path.with_suffix(".json")
    described = read_json(sidecar) if path.suffix == ".tsv" and sidecar.is_file() else {}
    columns = {}
    for column, heading in enumerate(sheet.header):
        is_label = split_heading(heading)[0] in SUBJECT_COLUMNS
        if heading and not is_label and (name := _name_in(formula, heading, sheet.header)):
            if name in columns:
                raise ValueError(f"{path.name} has two columns named {name}. Rename one.")
            columns[name] = _values(sheet, column, _levels(described, heading))
    if not columns:
        raise ValueError(
            f"--formula names none of the covariates in {path.name}: {listing(sheet.header)}."
            if formula
            else f"{path.name} has no covariates beside the subjects. Add a column for each."
        )
    table = pd.DataFrame(columns).iloc[_find_rows(sheet, key, subjects)]
    return table.set_axis(pd.Index(subjects, name="subject"))


def list_headings(path: Path, encoding: str | None = None) -> str:
    """Return a sentence that gives a table's columns."""
    header = read_sheet(path, SUBJECT_COLUMNS, encoding).header
    return f"The columns of {path.name} are {listing(header)}."


def _name_in(formula: str | None, heading: str, header: list[str]) -> str | None:
    """Return a column's name as the formula spells it, in any case.

    ``age`` stands for ``Age (years)``, unless another column is called so too.
    """
    if formula is None:
        return heading.lower()
    bare = split_heading(heading)[0]
    alone = [split_heading(other)[0] for other in header].count(bare) == 1
    for name in (heading, bare) if alone else (heading,):
        # A name in a longer heading, as age is in Age (months), is not this column's.
        rest = formula
        for other in (one for one in header if one != heading and len(one) > len(name)):
            rest = re.sub(re.escape(other), " ", rest, flags=re.IGNORECASE)
        if match := re.search(rf"(?<!\w){re.escape(name)}(?![\w(])", rest, re.IGNORECASE):
            return match[0]
    return None


def _levels(described: dict[str, Any], heading: str) -> dict[str, str]:
    """Return the level that each spelling stands for: its own key, or the key's description."""
    column = next((v for key, v in described.items() if spelling(key) == spelling(heading)), None)
    levels = column.get("Levels") if isinstance(column, dict) else None
    if not isinstance(levels, dict):
        return {}
    words = {
        key: spelling(str(text.get("Description", key) if isinstance(text, dict) else text))
        for key, text in levels.items()
    }
    counts = Counter(words.values())
    meant = {text: key for key, text in words.items() if counts[text] == 1}
    return meant | {spelling(key): key for key in levels} | {key: key for key in levels}


def _one_spelling(cells: list[str | None], meanings: dict[str, str]) -> list[str | None]:
    """Return the cells as their meanings, if any meaning is written in two ways."""
    meant = [cell and meanings.get(cell, meanings.get(spelling(cell), cell)) for cell in cells]
    return meant if len(set(meant)) < len(set(cells)) else cells


def _values(sheet: Sheet, column: int, levels: dict[str, str]) -> Any:
    """Return numbers or categories. A mixture would silently turn ages into categories."""
    standard = STANDARD_LEVELS.get(split_heading(sheet.header[column])[0], ())
    cells = _one_spelling(sheet.texts(column), levels)
    cells = _one_spelling(cells, {form: word for word in standard for form in (word, word[0])})
    codes = [cell and re.sub(r"(?<=\d)[.,]0+$", "", cell) for cell in cells]
    known = [code in levels for code in codes if code]
    if known and all(known) and any(looks_numeric(code) for code in codes if code):
        return codes  # numbers that only stand for categories
    if known and np.mean(known) > 0.5 and all(looks_numeric(code) for code in codes if code):
        row = next(row for row, code in enumerate(codes) if code and code not in levels)
        raise sheet.error(row, column, "is not among the Levels in its JSON sidecar. Add it.")
    numeric = {row: looks_numeric(cell) for row, cell in enumerate(cells) if cell is not None}
    if all(numeric.values()):
        return sheet.numbers(column)
    if any(numeric.values()):
        row = next(row for row in numeric if not numeric[row])
        raise sheet.error(row, column, "is text among numbers. Write a number, or n/a.")
    sheet.check_spelling(column, cells)
    return cells


def _find_rows(sheet: Sheet, key: int, subjects: list[str]) -> list[int]:
    """Match exactly, or else as a spreadsheet leaves a label: ``sub-01`` as ``01`` or ``1``."""
    labels = [row[key] for row in sheet.rows]
    loose = [loosely(subject) for subject in subjects]
    rows = []
    for subject, own in zip(subjects, loose, strict=True):
        found = [i for i, label in enumerate(labels) if label == subject]
        if not found and loose.count(own) == 1:
            found = [i for i, label in enumerate(labels) if label and loosely(label) == own]
        if not found:
            raise ValueError(
                f"{sheet.name} has no row for {subject}, only for {listing(map(repr, labels), 8)}. "
                "Add one, or name the subjects as the table does with --subjects."
            )
        if unlike := [i for i in found if sheet.rows[i] != sheet.rows[found[0]]]:
            raise sheet.error(unlike[0], key, "has another row that differs. Keep one of them.")
        rows.append(found[0])
    return rows


def loosely(label: str) -> str:
    """Return what ``sub-01``, ``Sub01``, ``01`` and ``1`` share."""
    return re.sub(r"^(sub-|sub(?=\d))?0*", "", label.casefold())
