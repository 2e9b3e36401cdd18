"""Responses over time, in a panel for each pair."""

from collections.abc import Collection, Mapping

import mne
import numpy as np
import pandas as pd

from ..._arrays import Floats
from ..._recording.channels import pair_of
from ..._viz.responses import response_limits
from ..._viz.style import BAND
from .axes import LOOKS, MICRO, Axes, add_legend
from .drawing import GREY, INK, PALE, WIDTH, Drawing, Figure

RATE = 2.0  # Hz at which curves are drawn, at the least; responses lie below 0.3 Hz
MARGINS = (62.0, 46.0, 10.0, 22.0)  # points: left, top, right, bottom
GAP = (14.0, 40.0)  # points between panels, across and down
MOST_COLUMNS = 4


def curve_table(mean: mne.Evoked, sd: mne.Evoked | None = None) -> pd.DataFrame:
    """Return each channel's curve and its 95 % band, a row for each time that is drawn."""
    shown = slice(None, None, max(int(mean.info["sfreq"] / RATE), 1))
    times, data = mean.times[shown], mean.data[:, shown]
    band = np.nan if sd is None else BAND * sd.data[:, shown]
    columns = {
        "ch_name": np.repeat(mean.ch_names, times.size),
        "Chroma": np.repeat(mean.get_channel_types(), times.size),
        "time": np.tile(times, len(data)),
    }
    values = {"response": data, "low": data - band, "high": data + band}
    return pd.DataFrame(columns | {name: one.ravel() for name, one in values.items()})


def draw_curves(
    table: pd.DataFrame,
    pairs: list[str],
    title: str,
    *,
    beside: Mapping[str, tuple[str, str]] | None = None,
    bad: Collection[str] = (),
) -> Figure:
    """Draw these pairs of a `curve_table`, all on one scale.

    ``beside`` gives further columns to draw, each with its label and ``"thin"`` or ``"dashed"``.
    Pairs that are ``bad`` are shaded, and do not set the scale.
    """
    beside = beside or {}
    table = table[table["ch_name"].map(pair_of).isin(pairs)]
    times = table["time"].unique()
    owners = np.array([pair_of(name) for name in table["ch_name"][:: times.size]])
    kinds = table["Chroma"][:: times.size].tolist()

    def curves(column: str) -> Floats:
        return MICRO * table[column].to_numpy().reshape(-1, times.size)

    mean, low, high = map(curves, ("response", "low", "high"))
    others = {column: curves(column) for column in beside}
    reach = np.fmax.reduce([np.nan_to_num(high - mean), *(abs(o - mean) for o in others.values())])
    limits = response_limits(mean[None], reach[None], np.isin(owners, list(bad)))

    n_columns = min(len(pairs), 3 if len(pairs) <= 6 else MOST_COLUMNS)
    left, top, right, bottom = MARGINS
    across = (WIDTH - left - right + GAP[0]) / max(n_columns, 2)
    down = min(0.62 * across, 230) + GAP[1] / 2
    height = top + 20 + -(-len(pairs) // n_columns) * down + bottom - GAP[1] / 2
    drawing = Drawing(height)
    for k, pair in enumerate(pairs):
        row, column = divmod(k, n_columns)
        x = left + (column + (n_columns == 1) / 2) * across
        size = (across - GAP[0], down - GAP[1])
        axes = Axes(drawing, x, top + 20 + row * down, *size, (times[0], times[-1]), limits)
        own = np.flatnonzero(owners == pair)
        remark = " (bad)" if pair in bad else " (no data)" * bool(np.isnan(mean[own]).all())
        if remark:
            drawing.area(axes.x(axes.xlim), axes.top, axes.top + axes.height, PALE)
        axes.frame(pair + remark, y_ticks=column == 0)
        for i in own:
            colour = LOOKS[kinds[i]].colour
            drawing.area(axes.x(times), axes.y(low[i]), axes.y(high[i]), colour, 0.18)
            for name, (_, kind) in beside.items():
                axes.plot(times, others[name][i], colour, 0.7, kind == "dashed")
            axes.plot(times, mean[i], colour, 2.0)
    drawing.text(WIDTH / 2, 16, title, 14)
    entries = [(look.label, look.colour, "line") for name, look in LOOKS.items() if name in kinds]
    entries += [("95 % band", GREY, "band")] * bool(np.isfinite(low).any())
    add_legend(drawing, 38, entries + [(label, INK, kind) for label, kind in beside.values()])
    drawing.text(WIDTH / 2, height - 8, "Time from onset (s)")
    drawing.text(16, (top + height - bottom) / 2, "Response (µM)", upright=False)
    return Figure(drawing, table)
