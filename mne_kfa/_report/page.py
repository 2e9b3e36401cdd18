"""A report in one HTML file, without scripts or a network. Every name stays text."""

import base64
import io
import re
import warnings
from collections.abc import Iterable, Mapping
from html import escape
from typing import Any, NamedTuple, cast
from urllib.parse import quote

import pandas as pd

from .._viz.fonts import choose_fonts, spell_out

PIXELS_PER_INCH = 124  # so that a figure of two columns fills the page
# Text stays text, journals refuse type 3 fonts, and the same figure gives the same file.
SAVING = {"svg.fonttype": "none", "pdf.fonttype": 42, "svg.hashsalt": ""}
LONGEST_SLUG = 40  # characters of a title in its figure's file name
STYLE = """
body { font: 15px/1.45 Helvetica, Arial, sans-serif; color: #222; max-width: 900px;
  margin: 2em auto; padding: 0 1em; overflow-wrap: break-word }
h2 { margin-top: 1.8em; border-bottom: 1px solid #ccc } h3 { margin: 1.6em 0 .4em }
nav a { margin-right: 1.2em } a { color: #1f5fbf } img { max-width: 100% } figure { margin: 1em 0 }
figcaption, .caption { color: #555; font-size: 13px } summary { cursor: pointer; margin: .6em 0 }
.wide { overflow-x: auto } table { border-collapse: collapse; font-size: 13px; margin: .5em 0 }
th, td { padding: 3px 12px 3px 5px; text-align: left; vertical-align: top }
td.brief { white-space: nowrap } thead { border-bottom: 1px solid #222 }
tbody tr:nth-child(odd) { background: #f5f5f5 } li { margin: .3em 0 }
.verdict { padding: .7em 1em; border-left: 6px solid #999; background: #f2f2f2 }
.good { border-color: #1b7837; background: #e9f5e9 }
.fair { border-color: #e08214; background: #fdf1dc }
.poor { border-color: #b2182b; background: #fbe4e4 }
"""
BRIEF = 32  # characters of a cell that is kept on one line
FOLDER, SUFFIX = "<folder>", "<suffix>"  # stand-ins, which no escaped text can hold


class Figure(NamedTuple):
    """A Matplotlib figure, the same as SVG, and the numbers that it shows."""

    drawing: Any
    svg: bytes
    numbers: pd.DataFrame

    def pdf(self) -> bytes:
        """Return it as PDF."""
        spell_out(self.drawing, choose_fonts(self.drawing))
        return _render(self.drawing, "pdf", "CreationDate")


def _render(drawing: Any, form: str, date: str) -> bytes:
    import matplotlib

    with matplotlib.rc_context(cast(Any, SAVING)), io.BytesIO() as file:
        drawing.savefig(file, format=form, metadata={date: None})
        return file.getvalue()


class Page:
    """A report. ``figures`` holds its figures by the stems of their files."""

    def __init__(self, title: str) -> None:
        self.figures: dict[str, Figure] = {}
        self._title = title
        self._sections: list[str] = []
        self._parts: list[str] = []

    def add_section(self, title: str) -> None:
        """Start a section, which the list at the top links to."""
        self._parts.append(f'<h2 id="s{len(self._sections)}">{escape(title)}</h2>')
        self._sections.append(title)

    def add_heading(self, title: str) -> None:
        """Start a part of a section."""
        self._parts.append(f"<h3>{escape(title)}</h3>")

    def add_verdict(self, verdict: str, text: str) -> None:
        """Add a box in the verdict's colour."""
        box = f'<p class="verdict {escape(verdict)}">'
        self._parts.append(f"{box}<b>Quality: {escape(verdict)}.</b> {escape(text)}</p>")

    def add_text(self, text: str) -> None:
        """Add a paragraph."""
        self._parts.append(f"<p>{escape(text)}</p>")

    def add_facts(self, facts: Mapping[str, str]) -> None:
        """Add names and their values."""
        rows = (f"<tr><th>{escape(k)}</th><td>{escape(v)}</td></tr>" for k, v in facts.items())
        self._parts.append(f"<table>{''.join(rows)}</table>")

    def add_list(self, items: Iterable[str], folded: str = "") -> None:
        """Add a list, unless it is empty. It is ``folded`` away under that line, if given."""
        if html := "".join(f"<li>{escape(item)}</li>" for item in items):
            self._add(f"<ul>{html}</ul>", folded)

    def add_table(
        self, table: pd.DataFrame, caption: str, links: Mapping[str, str] | None = None
    ) -> None:
        """Add a table under its explanation. ``links`` gives files for the first column's cells."""
        table = table.astype(object).where(table.notna(), "–")
        head = "".join(f"<th>{escape(name)}</th>" for name in table.columns)
        rows = []
        for texts in table.to_numpy(str).tolist():
            cells = list(map(escape, texts))
            if links and links.get(texts[0]):
                cells[0] = f'<a href="{quote(links[texts[0]])}">{cells[0]}</a>'
            tags = ('<td class="brief">' if len(text) <= BRIEF else "<td>" for text in texts)
            rows.append("".join(f"{tag}{cell}</td>" for tag, cell in zip(tags, cells, strict=True)))
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        self._parts.append(
            f'<p class="caption">{escape(caption)}</p>'
            f'<div class="wide"><table><thead><tr>{head}</tr></thead>{body}</table></div>'
        )

    def add_figure(
        self, title: str, drawing: Any, numbers: pd.DataFrame, caption: str, folded: bool = False
    ) -> None:
        """Add a figure, with links to its file and its numbers."""
        slug = re.sub("[^a-z0-9]+", "-", title.lower())[:LONGEST_SLUG].strip("-")
        stem = f"{len(self.figures) + 1:02}-{slug}"
        with warnings.catch_warnings():  # the browser draws the letters, with its own fonts
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            self.figures[stem] = Figure(drawing, _render(drawing, "svg", "Date"), numbers)
        data = base64.b64encode(self.figures[stem].svg).decode()
        width = round(PIXELS_PER_INCH * drawing.get_figwidth())
        start = f'<a href="{FOLDER}/{stem}'
        links = f'{start}.{SUFFIX}">Figure</a>, {start}.csv">numbers</a>'
        self._add(
            f'<figure><img class="figure-img" alt="{escape(title)}" width="{width}" '
            f'src="data:image/svg+xml;base64,{data}"><figcaption>'
            f"<b>Figure {len(self.figures)}.</b> {escape(caption)} {links}.</figcaption></figure>",
            title if folded else "",
        )

    def html(self, folder: str, suffix: str) -> str:
        """Return the page, whose figures' files are in ``folder`` and end in ``suffix``."""
        title = escape(self._title)
        links = (f'<a href="#s{k}">{escape(name)}</a>' for k, name in enumerate(self._sections))
        body = "\n".join(self._parts).replace(FOLDER, quote(folder)).replace(SUFFIX, suffix)
        return (
            f'<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8"><title>{title}</title>'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<style>{STYLE}</style></head>\n<body><h1>{title}</h1><nav>{' '.join(links)}</nav>\n"
            f"{body}\n</body></html>\n"
        )

    def _add(self, html: str, folded: str) -> None:
        hidden = f"<details><summary>{escape(folded)}</summary>{html}</details>"
        self._parts.append(hidden if folded else html)
