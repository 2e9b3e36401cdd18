"""An ``mne.Report`` built from text, tables and figures. Every name stays text."""

from collections.abc import Iterable, Mapping
from html import escape
from pathlib import Path
from typing import Any
from urllib.parse import quote

import mne
import pandas as pd

STYLE, CELL = "table table-sm table-striped w-auto", "pe-4"  # classes of the report's Bootstrap


class Page:
    """A report in one file, which needs no network. MNE escapes titles and captions itself."""

    def __init__(self, title: str) -> None:
        self._report = mne.Report(title=title, image_format="png", img_max_width=None)

    def add_facts(self, title: str, facts: Mapping[str, str]) -> None:
        """Add names and their values."""
        rows = "".join(
            f'<tr><th class="{CELL}">{escape(name)}</th><td>{escape(value)}</td></tr>'
            for name, value in facts.items()
        )
        self._add(title, f'<table class="{STYLE}">{rows}</table>')

    def add_notes(self, title: str, notes: Iterable[str]) -> None:
        """Add a list, unless it is empty."""
        if items := "".join(f"<li>{escape(note)}</li>" for note in notes):
            self._add(title, f'<ul class="alert alert-warning ps-4">{items}</ul>')

    def add_table(
        self, title: str, table: pd.DataFrame, caption: str, links: Mapping[str, str] | None = None
    ) -> None:
        """Add a table under its explanation. ``links`` gives files for the first column's cells."""
        head = "".join(f'<th class="{CELL}">{escape(name)}</th>' for name in table.columns)
        rows = []
        for first, *others in table.astype(str).to_numpy().tolist():
            cells = [escape(text) for text in (first, *others)]
            if links and first in links:
                cells[0] = f'<a href="{quote(links[first])}">{cells[0]}</a>'
            rows.append("".join(f'<td class="{CELL}">{cell}</td>' for cell in cells))
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        html = f'<table class="{STYLE}"><thead><tr>{head}</tr></thead>{body}</table>'
        self._add(title, f"<p>{escape(caption)}</p>{html}")

    def add_figure(self, title: str, figure: Any, caption: str) -> None:
        """Add a figure, and close it."""
        import matplotlib.pyplot as plt

        try:
            self._report.add_figure(figure, title, caption=caption, tags=())
        finally:
            plt.close(figure)

    def save(self, path: Path) -> None:
        """Write the HTML."""
        self._report.save(path, open_browser=False)

    def _add(self, title: str, html: str) -> None:
        self._report.add_html(html, title, tags=())
