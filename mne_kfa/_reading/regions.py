"""A table of regions: which pairs each holds."""

import re
from pathlib import Path

from .._recording.checks import listing, warn
from .sheets import read_sheet

REGION_COLUMNS, PAIR_COLUMNS = ("region", "regions", "roi"), ("pair", "pairs")
PAIR_NAME = re.compile(r"S(\d+)[_ -]?D(\d+)", re.IGNORECASE)
CONTROL = re.compile(r"[\x00-\x1f\x7f\u200b]")


def read_region_table(path: Path, encoding: str | None = None) -> dict[str, list[str]]:
    """Return each region's pairs. A cell may list several, and a pair may be in several regions."""
    sheet = read_sheet(path, REGION_COLUMNS, encoding)
    region, pair = (
        sheet.require(names, "the columns region and pair")
        for names in (REGION_COLUMNS, PAIR_COLUMNS)
    )
    regions: dict[str, list[str]] = {}
    unassigned = []
    for row, (name, cell) in enumerate(zip(sheet.texts(region), sheet.texts(pair), strict=True)):
        if not sheet.rows[row][region]:  # perhaps a merged cell, perhaps a pair without a region
            raise sheet.error(row, pair, "has no region. Name it on every row, or write n/a.")
        if name is None:
            unassigned.append(sheet.lines[row])
            continue
        if CONTROL.search(name):  # unseen, it would make two regions of one
            raise sheet.error(row, region, "holds a control character. Type it again.")
        if cell is None:
            raise sheet.error(row, region, "has no pair. Give it one, such as S1_D1.")
        regions[name] = list(dict.fromkeys([*regions.get(name, []), *_pairs(cell)]))
    sheet.check_spelling(region, sheet.texts(region))
    if not regions:
        raise ValueError(f"No row of {path.name} has a region. Fill them in.")
    if unassigned:
        warn(f"Skipped the rows of {path.name} without a region: line {listing(unassigned, 8)}.")
    return regions


def _pairs(cell: str) -> list[str]:
    """Return ``S1_D1`` for ``s1-d1`` too. Any other name stays as it is."""
    if PAIR_NAME.sub("", cell).strip(" ,;"):
        return [cell]
    return [f"S{source}_D{detector}" for source, detector in PAIR_NAME.findall(cell)]
