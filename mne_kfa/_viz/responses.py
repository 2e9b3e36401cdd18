"""Mean responses with their bands, a panel for each pair."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from .._arrays import Floats, Ints, Mask
from .._recording.channels import chromas, marked_bad, pair_of
from .._recording.checks import check_choice, check_limit
from .probe import grid_cells, probe_cells
from .style import BAND, Look, finish, looks, pick_channels, plain, units

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_PANELS = 400
MARGINS = (0.8, 0.65, 0.15, 0.65)  # inches: left, bottom, right, top
GAP = (0.18, 0.32)  # inches between panels, across and down
WIDTH, PANEL_WIDTH = 12.0, (1.0, 3.0)  # inches: the figure's aim, and a panel's bounds


def plot_responses(
    means: Mapping[str, mne.Evoked],
    sds: Mapping[str, mne.Evoked],
    *,
    picks: Any = None,
    layout: str = "grid",
    show: bool = True,
) -> "Figure":
    """Draw each of ``means``, with a 95 % band if it is in ``sds``, all panels on one scale.

    ``picks`` takes what MNE's does, and pairs' names. Colour tells the chromophore, and dashes the
    condition. Pairs that are marked bad are shaded, and do not set the scale.
    """
    check_choice("layout", layout, ("grid", "probe"))
    names = list(means)
    first = means[names[0]]
    channels = pick_channels(first.info, picks)
    rows = mne.pick_channels(first.ch_names, channels, ordered=True)
    info = mne.pick_info(first.info, rows)
    pairs: dict[str, list[int]] = {}
    for i, channel in enumerate(channels):
        pairs.setdefault(pair_of(channel), []).append(i)
    check_limit("pairs to plot", len(pairs), MAX_PANELS, "Choose some with picks=.")
    leaders = np.array([members[0] for members in pairs.values()])
    cells = grid_cells(len(pairs)) if layout == "grid" else probe_cells(info, leaders)

    scale, unit = units(info)
    mean = scale * np.array([means[name].data[rows] for name in names])
    band = np.zeros(mean.shape)
    for name, sd in sds.items():
        band[names.index(name)] = scale * BAND * sd.data[rows]
    bad = np.array(marked_bad(first.info))[rows]
    style = looks(first.info)
    colours = [style[chroma].colour for chroma in chromas(info)]
    figure, panels = _make_panels(cells, first.times, response_limits(mean, band, bad))
    for axes, (pair, members) in zip(panels, pairs.items(), strict=True):
        for i in members:
            for k, name in enumerate(names):
                low, high = mean[k, i] - band[k, i], mean[k, i] + band[k, i]
                axes.fill_between(first.times, low, high, color=colours[i], alpha=0.18, lw=0)
                line = {"color": colours[i], "ls": _dashes(k), "lw": 1.2}
                axes.plot(first.times, mean[k, i], label=f"{channels[i]}: {name}", **line)
        _label_panel(axes, pair, bad[members].any(), np.isnan(mean[:, members]).all())
    present = [look for chroma, look in style.items() if chroma in chromas(info)]
    _label_figure(figure, present, names, list(sds), unit)
    return finish(figure, show)


def _dashes(k: int) -> Any:
    return ("-", "--", ":")[k] if k < 3 else (0, (6, 1.5) + (1, 1.5) * (k - 2))


def response_limits(mean: Floats, band: Floats, bad: Mask) -> tuple[float, float]:
    """Span every good curve, and all but the widest tenth of the bands."""
    usable = np.isfinite(mean + band).all(axis=2)
    if (usable & ~bad).any():
        usable &= ~bad
    if not usable.any():
        return -1.0, 1.0
    mean, band = mean[usable], band[usable]
    band = np.minimum(band, np.quantile(band.max(axis=1), 0.9))
    low, high = min((mean - band).min(), 0), max((mean + band).max(), 0)
    margin = 0.05 * (high - low) or 1.0
    return low - margin, high + margin


def _make_panels(cells: Ints, times: Floats, limits: tuple[float, float]) -> tuple[Any, list[Any]]:
    """Place the axes by hand: layout engines and shared axes take minutes on hundreds."""
    import matplotlib.pyplot as plt

    n_rows, n_columns = cells.max(axis=0) + 1
    left, bottom, right, top = MARGINS
    across = max(np.clip(WIDTH / n_columns, *PANEL_WIDTH), 5.5 / n_columns)
    down = min(0.55 * across + 0.3, 3.2)
    width, height = left + n_columns * across + right, bottom + n_rows * down + top
    figure = plt.figure(figsize=(width, height), layout="none")
    panels = []
    for row, column in cells:
        x, y = left + column * across, bottom + (n_rows - 1 - row) * down
        axes = figure.add_axes(
            (x / width, y / height, (across - GAP[0]) / width, (down - GAP[1]) / height),
            xlim=(times[0], times[-1]),
            ylim=limits,
        )
        axes.spines[["top", "right"]].set_visible(False)
        axes.locator_params(nbins=4 if across < 2.5 else 6)
        axes.tick_params(
            labelsize=8,
            length=2,
            labelleft=column == cells[cells[:, 0] == row, 1].min(),
            labelbottom=row == cells[cells[:, 1] == column, 0].max(),
        )
        axes.axhline(0, color="0.6", lw=0.5)
        if times[0] < 0:
            axes.axvline(0, color="0.6", lw=0.5)
        panels.append(axes)
    return figure, panels


def _label_panel(axes: Any, pair: str, bad: bool, empty: bool) -> None:
    axes.set_title(plain(pair) + (" (bad)" if bad else ""), fontsize=8, pad=2, y=1)
    if bad or empty:
        axes.set_facecolor("0.92")
    if empty:
        axes.text(0.5, 0.6, "no data", ha="center", fontsize=8, transform=axes.transAxes)


def _label_figure(
    figure: Any, present: list[Look], conditions: list[str], banded: list[str], unit: str
) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    width, height = figure.get_size_inches()
    entries: list[tuple[Any, str]] = [
        (Line2D([], [], color=look.colour), look.label) for look in present
    ]
    if banded:
        entries.append((Patch(color="0.5", alpha=0.3, lw=0), "95 % band"))
    for k, name in enumerate(conditions):
        label = plain(name) if name in banded else f"{plain(name)} (no band)"
        entries.append((Line2D([], [], color="k", ls=_dashes(k)), label))
    figure.legend(
        *zip(*entries, strict=True),
        loc="upper center",
        ncols=min(len(entries), int(width / 1.4)),
        frameon=False,
        fontsize=9,
    )
    figure.supxlabel("Time from onset (s)", y=0.1 / height, fontsize=11)
    figure.supylabel(f"Response ({unit})", x=0.08 / width, fontsize=11)
