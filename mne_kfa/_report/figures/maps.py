"""Maps with a labelled mark for each pair. Nothing is interpolated between the pairs.

Marks that would hide one another are moved apart, just as far as that takes.
"""

from collections.abc import Mapping
from typing import NamedTuple

import mne
import numpy as np
import pandas as pd

from ..._arrays import Floats
from ..._recording.channels import distances, pair_of
from ..._viz.group import colour_limit
from ..._viz.probe import EQUATOR, grid_cells, head_outline, mark_places, project
from .axes import LOOKS, MICRO, add_legend, ticks
from .drawing import GREY, INK, LETTER, WIDTH, Drawing, Figure

RADII = (9.5, 15.0)  # points; a smaller mark's label needs enlarging to be read
TALLEST = 620.0  # points of one map
CROWDED = 30  # pairs, above which maps go under one another at full width
SEPARATING_ROUNDS = 40
PACKING = 0.42  # the radius at which marks fit without crowding, over the side of each one's square
INSET = 45.0  # points; the radius of the small head beside an enlarged probe
# Blue through white to red, from ColorBrewer's RdBu.
PALETTE = np.array(
    [[33, 102, 172], [146, 197, 222], [247, 247, 247], [244, 165, 130], [178, 24, 43]]
)
DARK = 135  # the mean of red, green and blue, below which a label is white
NO_RESULT = "#cccccc"


class Mark(NamedTuple):
    """How a pair is drawn."""

    colour: str
    ringed: bool = False


class ProbeMap:
    """Where each pair lies: on a head, on a plane, or without positions in rows."""

    def __init__(self, info: mne.Info) -> None:
        picks = mne.pick_types(info, fnirs=True, exclude=[])
        leaders = {pair_of(info.ch_names[i]): i for i in picks}
        self.pairs, picks = list(leaders), np.array(list(leaders.values()))
        self.placed = bool((distances(info, picks) > 0).all())
        self._outline: list[Floats] = []
        if self.placed:
            self._ends, on_head = project(info, picks)
            self._places = mark_places(self._ends)
            self._outline = head_outline() if on_head else []
        else:
            self._places = grid_cells(len(picks))[:, ::-1] * [1.0, -1.0]
            self._ends = np.repeat(self._places[:, None], 2, axis=1)
        self._frame(self._outline)
        # A dense patch on a whole head would have to spread its marks far from their places.
        self._enlarged = bool(self._outline) and self._room(WIDTH) < RADII[0]
        if self._enlarged:
            self._frame([])
        self._layouts: dict[float, tuple[Floats, float]] = {}

    @property
    def view(self) -> str:
        """A sentence on how to read the map."""
        if self._enlarged:
            return "The probe is enlarged, and the small head shows its place, with the nose up."
        if self._outline:
            return "The head is seen from above, with the nose up."
        if self.placed:
            return "The probe is drawn flat, as its positions do not describe a head."
        return "Positions are missing, so the pairs stand in rows."

    @property
    def is_large(self) -> bool:
        """Whether a map needs the page's whole width."""
        return len(self.pairs) > CROWDED or self._extent[0] > 3 * self._extent[1]

    def height(self, width: float) -> float:
        """Return the height of a map in points."""
        return self._scale(width) * self._extent[1] + 4 * RADII[1]

    def draw(
        self, drawing: Drawing, left: float, top: float, width: float, marks: Mapping[str, Mark]
    ) -> None:
        """Draw a line from each source to its detector, and on it the pair's mark."""
        shift = np.array([left, top])
        for line in [*self._outline, *self._ends] if self._enlarged else []:
            x, y = (line * [1, -1] * INSET / EQUATOR + shift + 1.2 * INSET).T
            drawing.line(x, y, INK, 0.6)
        for line in [] if self._enlarged else self._outline:
            x, y = (self._on_sheet(line, width) + shift).T
            drawing.line(x, y, INK, 1.2)
        for ends in self._on_sheet(self._ends, width) + shift:
            drawing.line(ends[:, 0], ends[:, 1], "#bbbbbb", 1.2)
        places, radius = self._layout(width)
        for pair, (x, y) in zip(self.pairs, places + shift, strict=True):
            colour, ringed = marks.get(pair, Mark(NO_RESULT))
            drawing.dot(x, y, radius, colour, *((INK, 2.4) if ringed else (GREY, 0.6)), name=pair)
            ink = "white" if np.mean(list(bytes.fromhex(colour[1:]))) < DARK else INK
            lines = pair.split("_", 1)
            size = min(0.72 * radius, 1.6 * radius / (LETTER * max(map(len, lines))))
            for k, text in enumerate(lines):
                drawing.text(x, y + size * (k + 0.85 - len(lines) / 2), text, size, colour=ink)

    def _frame(self, outline: list[Floats]) -> None:
        points = np.vstack([self._ends.reshape(-1, 2), *outline])
        self._corner = np.array([points[:, 0].min(), points[:, 1].max()])
        self._extent = np.maximum(np.ptp(points, axis=0), 1e-9)

    def _room(self, width: float) -> float:
        """Return the largest radius at which all the marks fit where the pairs lie."""
        sides = self._scale(width) * np.ptp(self._places, axis=0) + 2 * RADII[1]
        return PACKING * float(np.sqrt(sides.prod() / len(self.pairs)))

    def _scale(self, width: float) -> float:
        tallest = min(TALLEST, 150 + 25 * len(self.pairs) + 150 * bool(self._outline))
        return float(np.min((np.array([width, tallest]) - 4 * RADII[1]) / self._extent))

    def _on_sheet(self, points: Floats, width: float) -> Floats:
        scale = self._scale(width)
        margin = np.array([(width - scale * self._extent[0]) / 2, 2 * RADII[1]])
        return (points - self._corner) * [scale, -scale] + margin

    def _layout(self, width: float) -> tuple[Floats, float]:
        if width not in self._layouts:
            places = self._on_sheet(self._places, width)
            self._layouts[width] = _separated(places, self._room(width))
        return self._layouts[width]


def draw_verdicts(
    probe: ProbeMap,
    numbers: pd.DataFrame,
    marks: Mapping[str, Mark],
    legend: list[tuple[str, str, str]],
) -> Figure:
    """Draw one map whose colours are categories."""
    drawing = Drawing(probe.height(WIDTH) + 26)
    probe.draw(drawing, 0, 0, WIDTH, marks)
    add_legend(drawing, drawing.height - 8, legend)
    return Figure(drawing, numbers)


def draw_amplitudes(probe: ProbeMap, rows: pd.DataFrame, title: str, finding: str) -> Figure:
    """Map ``theta`` for each chromophore, and ring the rows that are ``significant``."""
    chromas = list(dict.fromkeys(rows["Chroma"]))
    n_columns = 1 if probe.is_large else min(len(chromas), 2)
    width = WIDTH / n_columns
    down = probe.height(width - 80) + 24
    drawing = Drawing(30 + -(-len(chromas) // n_columns) * down + 22)
    drawing.text(WIDTH / 2, 16, title, 14)
    for k, chroma in enumerate(chromas):
        own = rows[rows["Chroma"] == chroma]
        theta = MICRO * own["theta"].mask(own.get("bad", own["theta"].isna())).to_numpy()
        limit = colour_limit(np.nan_to_num(np.abs(theta)))
        marks = {
            pair_of(name): Mark(_colour(value / limit), found)
            for name, value, found in zip(own["ch_name"], theta, own["significant"], strict=True)
        }
        left, top = k % n_columns * width, 30 + k // n_columns * down
        drawing.text(left + (width - 80) / 2, top + 14, LOOKS[chroma].label, 13)
        probe.draw(drawing, left, top + 18, width - 80, marks)
        bar = (left + width - 74, top + down / 2, min(down - 30, 180))
        _draw_colour_bar(drawing, *bar, limit, f"{LOOKS[chroma].label} (µM)")
    entries = [(finding, INK, "ring"), ("bad, or no result", NO_RESULT, "dot")]
    add_legend(drawing, drawing.height - 8, entries)
    return Figure(drawing, rows)


def _colour(share: float) -> str:
    if np.isnan(share):
        return NO_RESULT
    stops = np.linspace(-1, 1, len(PALETTE))
    return "#" + bytes(round(np.interp(share, stops, part)) for part in PALETTE.T).hex()


def _draw_colour_bar(
    drawing: Drawing, x: float, middle: float, height: float, limit: float, label: str
) -> None:
    shares, step = np.linspace(-1, 1, 41, retstep=True)
    for share in shares:
        y = middle - height / 2 * (share + np.array([-0.6, 0.6]) * step)
        drawing.area([x, x + 10], y[0], y[1], _colour(share))
    for tick in ticks((-limit, limit), height / 30):
        drawing.text(x + 14, middle - height / 2 * tick / limit + 3.5, f"{tick:g}", 10, "start")
    drawing.text(x + 60, middle, label, 11, upright=False)


def _separated(places: Floats, largest: float) -> tuple[Floats, float]:
    """Return the marks' places, pushed apart where one would hide another, and their radius."""
    places = places + 1e-3 * np.arange(len(places))[:, None]  # so that twins have a direction
    radius = 0.0
    for _ in range(SEPARATING_ROUNDS):
        offsets = places[:, None] - places
        apart = np.linalg.norm(offsets, axis=2)
        np.fill_diagonal(apart, np.inf)
        radius = radius or min(np.clip(0.46 * np.median(apart.min(axis=1)), *RADII), largest)
        overlap = np.maximum(2 * radius + 2 - apart, 0)
        if overlap.max() < 1:
            break
        places = places + np.sum(offsets * (overlap / apart / 2)[..., None], axis=1)
    return places, radius
