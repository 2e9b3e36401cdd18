"""Axes and legends on a drawing."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arrays import Floats
from ..._viz.style import HAEMOGLOBIN_LOOKS, TOTAL_LOOK
from .drawing import GREY, LETTER, Drawing

MICRO = 1e6  # tables are in molar, and figures in µM
LOOKS = HAEMOGLOBIN_LOOKS | {"hbt": TOTAL_LOOK}
TICK_SIZE = 10.0  # points
TICK_SPACING = (55.0, 32.0)  # points between ticks at the least, across and down

Limits = tuple[float, float]


@dataclass(frozen=True)
class Axes:
    """A rectangle of the drawing, and the values at its edges."""

    drawing: Drawing
    left: float
    top: float
    width: float
    height: float
    xlim: Limits
    ylim: Limits

    def x(self, values: Any) -> Any:
        """Return the places of values across."""
        low, high = self.xlim
        return self.left + self.width * (np.asarray(values, float) - low) / (high - low)

    def y(self, values: Any) -> Any:
        """Return the places of values, which stop at the rectangle's edge."""
        low, high = self.ylim
        return self.top + self.height * (high - np.clip(values, low, high)) / (high - low)

    def plot(self, x: Floats, y: Floats, colour: str, width: float, dashed: bool = False) -> None:
        """Draw a curve, but not where it leaves the rectangle."""
        inside = (y >= self.ylim[0]) & (y <= self.ylim[1])
        self.drawing.line(self.x(x), np.where(inside, self.y(y), np.nan), colour, width, dashed)

    def frame(self, title: str = "", *, x_ticks: bool = True, y_ticks: bool = True) -> None:
        """Draw the two axes with their ticks, the line of zero and a title."""
        drawing, right, bottom = self.drawing, self.left + self.width, self.top + self.height
        drawing.line([self.left, self.left, right], [self.top, bottom, bottom], width=0.7)
        if self.ylim[0] < 0 < self.ylim[1]:
            drawing.line([self.left, right], self.y(0), GREY, 0.5)
        for tick in ticks(self.xlim, self.width / TICK_SPACING[0]) if x_ticks else []:
            drawing.line(self.x(tick), [bottom, bottom + 3], width=0.7)
            drawing.text(self.x(tick), bottom + 14, f"{tick:g}", TICK_SIZE)
        for tick in ticks(self.ylim, self.height / TICK_SPACING[1]) if y_ticks else []:
            drawing.line([self.left - 3, self.left], self.y(tick), width=0.7)
            drawing.text(self.left - 5, self.y(tick) + 3.5, f"{tick:g}", TICK_SIZE, "end")
        if title:
            size = min(12.0, self.width / (LETTER * len(title)))
            drawing.text(self.left + self.width / 2, self.top - 5, title, size)

    def label(self, across: str, down: str) -> None:
        """Name the two axes."""
        self.drawing.text(self.left + self.width / 2, self.top + self.height + 32, across)
        self.drawing.text(self.left - 42, self.top + self.height / 2, down, upright=False)


def ticks(limits: Limits, room: float) -> Floats:
    """Return round values between the limits, at most one more than there is ``room`` for."""
    low, high = limits
    least = (high - low) / max(room, 3)
    steps = 10 ** np.floor(np.log10(least)) * np.array([1, 2, 5, 10])
    step = steps[np.argmax(steps >= least)]
    return step * np.arange(np.ceil(low / step), np.floor(high / step + 1e-9) + 1) + 0.0


def spanning(values: Any, margin: float = 0.06) -> Limits:
    """Return limits that hold zero and every finite value."""
    values = np.ravel(values)
    values = np.append(values[np.isfinite(values)], 0.0)
    room = margin * np.ptp(values) or 1.0
    return values.min() - room, values.max() + room


def add_legend(drawing: Drawing, y: float, entries: Iterable[tuple[str, str, str]]) -> None:
    """Add a centred row of (label, colour, kind): a line, thin, dashed, a band, a dot or a ring."""
    entries = list(entries)
    widths = [42 + 11 * LETTER * len(label) for label, _, _ in entries]
    x = max((drawing.width - sum(widths)) / 2, 0)
    for (label, colour, kind), width in zip(entries, widths, strict=True):
        if kind == "band":
            drawing.area([x, x + 20], y - 9, y + 1, colour, 0.3)
        elif kind == "dot":
            drawing.dot(x + 14, y - 4, 5, colour, GREY)
        elif kind == "ring":
            drawing.dot(x + 14, y - 4, 5, "white", colour, 2.2)
        else:
            drawing.line([x, x + 20], y - 4, colour, 2 if kind == "line" else 0.9, kind == "dashed")
        drawing.text(x + 25, y, label, 11, "start")
        x += width
