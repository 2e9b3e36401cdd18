"""Tables, reports and cleaned recordings, as files for other programs."""

import re
from pathlib import Path
from typing import Any

import pandas as pd
from mne.io import BaseRaw

from .._report.page import Page
from .folder import FIGURES, REPORT, Outputs
from .snirf import write_snirf

FORMULA = re.compile(r"(?![+-]\d+(\.\d+)?\Z)(\s*[=+@-]|[\t\r])")  # but not a plain number


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write CSV in which no text is a spreadsheet's formula."""
    table = table.rename(columns=_as_text)
    for column in table.select_dtypes(exclude=["number", "bool"]):
        table[column] = table[column].map(_as_text)
    table.to_csv(path, index=False)


def write_report(page: Page, draft: Outputs, suffix: str) -> None:
    """Write a report, and in a folder beside it each figure with its numbers."""
    folder = draft.path(FIGURES)
    folder.mkdir()
    for name, figure in page.figures.items():
        figure.save(folder / f"{name}.{suffix}")
        write_table(figure.numbers, folder / f"{name}.csv")
    draft.path(REPORT).write_text(page.html(folder.name, suffix), "utf-8", errors="replace")


def write_recording(raw: BaseRaw, path: Path) -> None:
    """Write FIF or SNIRF, by the path's suffix."""
    if path.suffix == ".fif":
        raw.save(path, fmt="double")
    else:
        write_snirf(raw, path)


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) else cell
