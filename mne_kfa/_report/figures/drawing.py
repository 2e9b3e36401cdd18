"""Lines, dots and text on a sheet, written as SVG or PDF.

Loading Matplotlib and laying out its axes takes longer than the rest of a recording's analysis, so
the reports' figures are placed by hand. Matplotlib is loaded only to write them as PDF.
"""

import re
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._recording.timeline import stretches

WIDTH = 900.0  # points; that of a report's column
INK, GREY, PALE = "#222222", "#999999", "#eeeeee"
LETTER = 0.58  # of the font's size; the mean width of a character
DASHES = (4, 3)  # points on and off
NOT_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
ALIGNMENTS = {"start": "left", "middle": "center", "end": "right"}


class _Path(NamedTuple):
    points: np.ndarray
    fill: str
    edge: str
    width: float
    opacity: float
    dashed: bool


class _Dot(NamedTuple):
    x: float
    y: float
    radius: float
    fill: str
    edge: str
    width: float
    name: str


class _Text(NamedTuple):
    x: float
    y: float
    text: str
    size: float
    anchor: str
    colour: str
    upright: bool


class Drawing:
    """A sheet measured in points from its top left corner. Later shapes cover earlier ones."""

    def __init__(self, height: float, width: float = WIDTH) -> None:
        self.width, self.height = width, height
        self._shapes: list[_Path | _Dot | _Text] = []

    def line(
        self, x: Any, y: Any, colour: str = INK, width: float = 1.0, dashed: bool = False
    ) -> None:
        """Join the points, leaving a gap at each NaN."""
        points = np.column_stack(np.broadcast_arrays(x, y)).astype(float)
        known = np.isfinite(points).all(axis=1)
        for start, stop in [(0, len(points))] if known.all() else stretches(known):
            self._shapes.append(_Path(points[start:stop], "none", colour, width, 1.0, dashed))

    def area(self, x: Any, low: Any, high: Any, colour: str, opacity: float = 1.0) -> None:
        """Fill the space between two curves."""
        x, low, high = np.broadcast_arrays(x, low, high)
        points = np.column_stack([np.r_[x, x[::-1]], np.r_[low, high[::-1]]]).astype(float)
        if np.isfinite(points).all():
            self._shapes.append(_Path(points, colour, "none", 0.0, opacity, False))

    def dot(
        self,
        x: float,
        y: float,
        radius: float,
        fill: str,
        edge: str = "none",
        width: float = 0.6,
        name: str = "",
    ) -> None:
        """Add a circle. A browser shows its ``name`` under the pointer."""
        if np.isfinite(x + y):
            self._shapes.append(_Dot(x, y, radius, fill, edge, width, name))

    def text(
        self,
        x: float,
        y: float,
        text: str,
        size: float = 12.0,
        anchor: str = "middle",
        colour: str = INK,
        upright: bool = True,
    ) -> None:
        """Write on a baseline, or else upward. What is wider than the sheet gets smaller."""
        size = min(size, self.width / (LETTER * max(len(text), 1)))
        self._shapes.append(_Text(x, y, NOT_XML.sub("\ufffd", text), size, anchor, colour, upright))

    def svg(self) -> str:
        """Return the drawing as SVG, in which text stays text."""
        size = f'width="{self.width:.0f}" height="{self.height:.0f}"'
        return (
            f'<svg xmlns="http://www.w3.org/2000/svg" {size} viewBox="0 0 {self.width:.0f} '
            f'{self.height:.0f}" font-family="Helvetica, Arial, sans-serif" '
            f'stroke-linejoin="round">\n<rect {size} fill="white"/>\n'
            + "\n".join(map(_as_svg, self._shapes))
            + "\n</svg>\n"
        )

    def save(self, path: Path) -> None:
        """Write SVG or PDF, by the path's suffix."""
        if path.suffix == ".svg":
            path.write_text(self.svg(), "utf-8")
            return
        import matplotlib
        from matplotlib.figure import Figure as Sheet
        from matplotlib.transforms import Affine2D

        sheet = Sheet((self.width / 72, self.height / 72))
        place = Affine2D().translate(0, -self.height).scale(1 / 72, -1 / 72) + sheet.dpi_scale_trans
        for order, shape in enumerate(self._shapes):
            sheet.add_artist(_as_artist(shape)).set(transform=place, zorder=order)
        with matplotlib.rc_context({"pdf.fonttype": 42}):  # journals refuse type 3 fonts
            sheet.savefig(path, metadata={"CreationDate": None})


class Figure(NamedTuple):
    """A drawing, and the numbers that it shows."""

    drawing: Drawing
    numbers: pd.DataFrame

    def save(self, path: Path) -> None:
        """Write SVG or PDF, by the path's suffix."""
        self.drawing.save(path)


def _as_svg(shape: _Path | _Dot | _Text) -> str:
    if isinstance(shape, _Text):
        turn = "" if shape.upright else f' transform="rotate(-90 {shape.x:.1f} {shape.y:.1f})"'
        return (
            f'<text x="{shape.x:.1f}" y="{shape.y:.1f}" font-size="{shape.size:.1f}" '
            f'text-anchor="{shape.anchor}" fill="{shape.colour}"{turn}>{escape(shape.text)}</text>'
        )
    paint = f'fill="{shape.fill}" stroke="{shape.edge}" stroke-width="{shape.width:g}"'
    if isinstance(shape, _Dot):
        title = f"<title>{escape(NOT_XML.sub(' ', shape.name))}</title>" if shape.name else ""
        circle = f'cx="{shape.x:.1f}" cy="{shape.y:.1f}" r="{shape.radius:.1f}"'
        return f"<circle {circle} {paint}>{title}</circle>"
    points = ("%.1f,%.1f " * len(shape.points)) % tuple(shape.points.ravel().tolist())
    paint += f' opacity="{shape.opacity:g}"' * (shape.opacity < 1)
    paint += ' stroke-dasharray="{} {}"'.format(*DASHES) * shape.dashed
    return f'<polyline points="{points}" {paint}/>'


def _as_artist(shape: _Path | _Dot | _Text) -> Any:
    from matplotlib.patches import Circle, Polygon
    from matplotlib.text import Text

    if isinstance(shape, _Text):
        return Text(
            shape.x,
            shape.y,
            shape.text,
            size=0.9 * shape.size,  # Matplotlib's font is wider
            color=shape.colour,
            ha=ALIGNMENTS[shape.anchor],
            rotation=0 if shape.upright else 90,
            rotation_mode="anchor",
            parse_math=False,
        )
    paint: dict[str, Any] = {"fc": shape.fill, "ec": shape.edge, "lw": shape.width}
    if isinstance(shape, _Dot):
        return Circle((shape.x, shape.y), shape.radius, **paint)
    paint |= {"alpha": shape.opacity} if shape.opacity < 1 else {}
    return Polygon(shape.points, closed=False, ls=(0, DASHES) if shape.dashed else "-", **paint)
