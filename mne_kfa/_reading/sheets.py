"""Tables as people save them: any encoding, separator, decimal mark, title rows and gaps."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._arrays import Floats
from .._recording.checks import check_type, listing, warn

MISSING = {"", "n/a", "#n/a", "na", "nan", "null", "-", "–", "—"}
SEPARATORS = "\t;,| "
MAX_BYTES = 50_000_000  # far more than the most events that can be fitted
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, with which it starts
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # how .xlsx or .ods, and .xls, start
GROUPED = r"[1-9]\d{{0,2}}(?:[{0}]\d{{3}})+"  # thousands, set apart by the characters filled in
# Other scripts, and UTF-8 mixed in, come out of code page 1252 as runs of accents or odd signs.
NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|[ÃÂ][^\x00-\x7f]|[¡-¢¤-¨ª¬-¯³¶¸-¿]")
OTHER_MARK = {".": ",", ",": "."}
DIGITS = re.compile(r"[+-]?[\d.,' ]*\d[.,]?([eE][+-]?\d+)?")


@dataclass(frozen=True)
class Sheet:
    """A table's cells as trimmed text, with each row's line in the file."""

    name: str
    separator: str
    header: list[str]
    rows: list[list[str]]
    lines: list[int]

    def find(self, names: Collection[str]) -> int | None:
        """Return the column with the first of ``names`` that the header has."""
        keys = [split_heading(cell)[0] for cell in self.header]
        plain = [cell.casefold() for cell in self.header]
        for name in names:
            if plain.count(name) == 1:  # as in BIDS, where onset may have onset_ms beside it
                return plain.index(name)
            if keys.count(name) > 1:
                raise ValueError(f"{self.name} has two columns named {name}. Remove or rename one.")
            if name in keys:
                return keys.index(name)
        return None

    def require(self, names: Sequence[str], needed: str) -> int:
        """Return what `find` does, or refuse the table and list the ``needed`` columns."""
        if (column := self.find(names)) is None:
            raise ValueError(
                f"{self.name} has no {names[0]} column, only {listing(self.header)}. It needs "
                f"{needed}."
            )
        return column

    def texts(self, column: int) -> list[str | None]:
        """Return a column's cells, with None for those that are missing."""
        return [None if row[column].lower() in MISSING else row[column] for row in self.rows]

    def numbers(self, column: int) -> Floats:
        """Return a column's numbers, with NaN for those that are missing."""
        cells = self.texts(column)
        mark = self._decimal_mark(column)
        values = np.full(len(cells), np.nan)
        for i, cell in enumerate(cells):
            if cell is not None:
                if (value := _number(cell, mark)) is None:
                    raise self.error(i, column, f"is not a number like 12{mark}5. Correct it.")
                values[i] = value
        return values

    def error(self, row: int, column: int, problem: str) -> ValueError:
        """Return an error that points at a cell."""
        cell = f"{self.header[column]} {self.rows[row][column]!r}"
        return ValueError(f"{self.name}, line {self.lines[row]}: {cell} {problem}")

    def check_spelling(self, column: int, cells: list[str | None]) -> None:
        """Refuse a label that is written in two ways, which would count as two labels."""
        spellings: dict[str, str] = {}
        for row, cell in enumerate(cells):
            if cell and (usual := spellings.setdefault(spelling(cell), cell)) != cell:
                raise self.error(row, column, f"is also written {usual!r}. Spell them alike.")

    def _decimal_mark(self, column: int) -> str:
        """Decide from the column, else the other columns, else the separator, or refuse."""
        own = [row[column] for row in self.rows]
        for cells in (own, [cell for row in self.rows for cell in row]):
            marks = [m for m in ".," if any(_only_decimal(cell, m) for cell in cells)]
            if len(marks) == 1 or (marks and cells is own):
                return marks[0]
        # What is left has three digits after each mark, as in 1,250.
        usual = "," if self.separator == ";" else "."
        for i, cell in enumerate(own):
            if (other := OTHER_MARK[usual]) in cell and looks_numeric(cell):
                if other == "." and not any(text.isdigit() for text in own):
                    return other  # thousands would leave the small numbers without a mark
                problem = (
                    "could have decimals or a thousands separator. Save the table without "
                    "thousands separators, and with other than three decimals."
                )
                raise self.error(i, column, problem)
        return usual


def read_sheet(
    path: Path, key: Collection[str], encoding: str | None = None, *, may_be_empty: bool = False
) -> Sheet:
    """Read the table whose header is the first row that holds one of the names in ``key``."""
    text = unicodedata.normalize("NFC", decode(path, encoding))
    found = [sheet for mark in SEPARATORS if (sheet := _split(path.name, text, mark, key))]
    if not found:
        raise ValueError(
            f"{path.name} has no header row with a column named {next(iter(key))}. Add one, "
            "with commas, semicolons or tabs between the columns."
        )
    # A title can hold the key too, but it splits only at spaces.
    sheet = max(found, key=lambda one: (one.separator != " ", sum(map(bool, one.header))))
    width = len(sheet.header)
    for row, line in zip(sheet.rows, sheet.lines, strict=True):
        if len(row) > width:
            raise ValueError(
                f"{path.name}, line {line}: {len(row)} cells under a header of {width}. Put "
                "quotes round cells that hold the separator, or use decimal points."
            )
        row += [""] * (width - len(row))
    if not sheet.rows and not may_be_empty:
        raise ValueError(f"{path.name} has a header but no rows. Check that it is the right file.")
    return sheet


def split_heading(cell: str) -> tuple[str, str]:
    """Return a heading's name and unit: ``("onset_time", "s")`` for ``Onset time (s)``."""
    name, unit = unicodedata.normalize("NFKC", cell).casefold().lstrip("# "), ""
    if match := re.fullmatch(r"(.+?)(?: *[(\[](.*)[)\]]|[ _](m?s|sec|seconds))", name):
        name, unit = match[1], match[2] or match[3] or ""
    return re.sub(r"[\s-]+", "_", name), unit.strip()


def spelling(label: str) -> str:
    """Return what labels share that differ in case, width, a final full stop or unseen signs."""
    seen = "".join(filter(str.isprintable, unicodedata.normalize("NFKC", label)))
    return seen.casefold().rstrip(".")


def looks_numeric(cell: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    return any(_number(cell, mark) is not None for mark in ".,")


def check_encoding(encoding: str) -> str:
    """Return the usual name of a code page."""
    check_type("encoding", encoding, str, "the name of a code page")
    try:
        return codecs.lookup(encoding).name
    except LookupError:
        raise ValueError(f"The encoding {encoding!r} is unknown; try cp1250 or cp932.") from None


def decode(path: Path, encoding: str | None) -> str:
    """Return a file's text. ``encoding`` is for one that is not Unicode."""
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"{path.name} is over {MAX_BYTES / 1e6:g} MB. Is it the right file?")
    data = path.read_bytes()
    if data.startswith(WORKBOOKS):
        raise ValueError(f"{path.name} is a workbook or an archive. Save the table as CSV.")
    marked = next((name for mark, name in BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    if not marked and data.count(0) > len(data) / 4:
        marked = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    for name in [marked] if marked else ["utf-8", encoding or "cp1252"]:
        try:
            text = data.decode(name)
        except UnicodeDecodeError:
            continue
        if name == "cp1252" and not encoding:
            if NOT_WESTERN.search(text):
                break
            words = dict.fromkeys(re.findall(r"\w*[^\x00-\x7f]\w*", text))
            warn(
                f"{path.name} is not Unicode and was read as Western European: "
                f"{listing(words, 5)}. If that is garbled, name its code page with encoding=."
            )
        return text.replace("\ufeff", "").rstrip("\x00\x1a")
    raise ValueError(
        f"{path.name} is not text in a known encoding. Save it as UTF-8, or name its code page "
        "with encoding=, such as cp1250, cp1251, cp1252 or cp932."
    )


def _split(name: str, text: str, separator: str, key: Collection[str]) -> Sheet | None:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    sheet = None
    try:
        for cells in reader:
            row = [" ".join(cell.split()) for cell in cells]
            while row and not row[-1]:
                row.pop()
            if sheet is None:
                if len(row) > 1 and any(split_heading(cell)[0] in key for cell in row):
                    sheet = Sheet(name, separator, row, [], [])
            elif row and row != sheet.header and not (len(row) == 1 and row[0].startswith("#")):
                if any(separator in cell and "\n" in cell for cell in cells):
                    raise ValueError(
                        f"{name}, before line {reader.line_num}: a quotation mark is not closed, "
                        "so that one cell swallows whole rows. Close it or remove it."
                    )
                sheet.rows.append(row)
                sheet.lines.append(reader.line_num)
    except csv.Error as error:
        raise ValueError(f"{name} is not a table ({error}). Save it as CSV.") from None
    return sheet


def _only_decimal(cell: str, mark: str) -> bool:
    return _number(cell, mark) is not None and _number(cell, OTHER_MARK[mark]) is None


def _number(cell: str, mark: str) -> float | None:
    """Return the value where ``mark`` starts the decimals; None if that makes no number."""
    cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("’", "'")
    if not DIGITS.fullmatch(cell):
        return None
    whole, dot, decimals = cell.partition(mark)
    if re.fullmatch("[+-]?" + GROUPED.format(OTHER_MARK[mark] + "' "), whole):
        whole = re.sub(r"[.,' ]", "", whole)
    try:
        value = float(whole + ("." if dot else "") + decimals)
    except ValueError:
        return None
    return value if np.isfinite(value) and OTHER_MARK[mark] not in whole else None
