"""A table of regions: which pairs each holds."""

import re
from pathlib import Path

from .._recording.checks import listing, warn
from .sheets import read_sheet, spelling

REGION, PAIR = ("region", "regions", "roi"), ("pair", "pairs")
OPTODES = re.compile(r"S(\d+)[_ -]?D(\d+)", re.IGNORECASE)
CONTROL = re.compile(r"[\x00-\x1f\x7f\u200b]")


def read_region_table(path: Path, encoding: str | None = None) -> dict[str, list[str]]:
    """Return each region's pairs. A cell may list several, and a pair may be in several regions."""
    sheet = read_sheet(path, REGION, encoding)
    region, pair = sheet.find(REGION), sheet.find(PAIR)
    if region is None or pair is None:
        raise ValueError(
            f"{path.name} needs the columns region and pair, and has {listing(sheet.header)}."
        )
    regions: dict[str, list[str]] = {}
    spellings: dict[str, str] = {}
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
        if (usual := spellings.setdefault(spelling(name), name)) != name:
            raise sheet.error(row, region, f"is also written {usual!r}. Spell them alike.")
        regions[name] = list(dict.fromkeys([*regions.get(name, []), *_pairs(cell)]))
    if not regions:
        raise ValueError(f"No row of {path.name} has a region. Fill them in.")
    if unassigned:
        warn(f"Skipped the rows of {path.name} without a region: line {listing(unassigned, 8)}.")
    return regions


def _pairs(cell: str) -> list[str]:
    """Return ``S1_D1`` for ``s1-d1`` too. Any other name stays as it is."""
    if OPTODES.sub("", cell).strip(" ,;"):
        return [cell]
    return [f"S{source}_D{detector}" for source, detector in OPTODES.findall(cell)]
