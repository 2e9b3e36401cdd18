"""What all figures share: their sizes and panels, and how channels are chosen and coloured."""

import re
from typing import Any, NamedTuple

import mne
import numpy as np

from .._recording.channels import CONVERTED, HAEMOGLOBIN, chromas, rows_by_pair
from .._recording.checks import check_flag
from .fonts import choose_fonts, spell_out

BAND = 1.96  # standard deviations on either side, for 95 %
EXTREMES = 0.002  # share of the samples at each extreme that do not set the scale of a trace
RED, BLUE, GREY = "#d62728", "#1f5fbf", "0.6"
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00")  # Okabe and Ito's
PAGE = 7.2  # inches: a journal's two columns, which a figure fills at most if its panels allow
SMALL, NORMAL = 7, 8  # points, as journals print them
OFF_SCREEN = object()  # in place of axes: a new figure that pyplot does not keep or show
CONTROLS = re.compile("[\x00-\x09\x0b-\x1f\ud800-\udfff\ufffe\uffff]")  # which SVG cannot hold

Size = tuple[float, float]


class Look(NamedTuple):
    """A chromophore's or a wavelength's legend entry and colour."""

    label: str
    colour: str


HAEMOGLOBIN_LOOKS = {"hbo": Look("HbO", RED), "hbr": Look("HbR", BLUE)}
LOOKS = HAEMOGLOBIN_LOOKS | {"hbt": Look("HbT", "#2a8a3e")}


def looks(info: mne.Info) -> dict[str, Look]:
    """Return the look of each chromophore. The longest wavelength sees mostly HbO, so is red."""
    present = sorted(set(chromas(info)))
    if set(present) <= set(HAEMOGLOBIN):
        return {chroma: HAEMOGLOBIN_LOOKS[chroma] for chroma in present}
    present.sort(key=len)
    colours = [BLUE, *(f"C{4 + k}" for k in range(len(present) - 2)), RED][-len(present) :]
    return {name: Look(f"{name} nm", c) for name, c in zip(present, colours, strict=True)}


def units(info: mne.Info) -> tuple[float, str]:
    """Return the factor from the data's units to the plot's, and the name of those."""
    return (1.0, "ΔOD") if "fnirs_od" in info.get_channel_types() else (1e6, "µM")


def pick_channels(info: mne.Info, picks: Any) -> list[str]:
    """Return the fNIRS channels among MNE's ``picks``, which may also name pairs."""
    names = [picks] if isinstance(picks, str) else picks
    if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
        rows = rows_by_pair(info.ch_names)
        members = {pair: [info.ch_names[i] for i in own] for pair, own in rows.items()}
        picks = list(dict.fromkeys(ch for name in names for ch in members.get(name, [name])))
    # MNE resolves picks only on objects with data.
    holder = mne.EvokedArray([[0.0]] * info["nchan"], info, verbose="error").pick(picks)
    types = zip(holder.ch_names, holder.get_channel_types(), strict=True)
    if not (chosen := [name for name, kind in types if kind in CONVERTED]):
        raise ValueError("picks holds no haemoglobin or optical density channel. Name some.")
    return chosen


def plain(text: str) -> str:
    """Keep Matplotlib from reading a user's name as mathematics."""
    return CONTROLS.sub("\ufffd", text).replace("$", r"\$")


def is_new(axes: Any) -> bool:
    """Tell whether a figure is ours to lay out, and not the user's."""
    return axes is None or axes is OFF_SCREEN


def new_figure(axes: Any, size: Size, layout: Any = "none") -> Any:
    """Return an empty figure."""
    if axes is OFF_SCREEN:
        from matplotlib.figure import Figure

        return Figure(size, layout=layout)
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout=layout)


def make_axes(
    axes: Any, n_rows: int, n_columns: int, size: Size, margins: tuple[float, ...] | None = None
) -> tuple[Any, np.ndarray]:
    """Return a figure and its grid of panels: the user's ``axes``, or new.

    ``margins`` are the inches at the left, bottom, right and top, and between panels across and
    down. They save the time of a layout engine, which draws everything twice.
    """
    from matplotlib.axes import Axes

    if is_new(axes):
        figure = new_figure(axes, size, "constrained" if margins is None else "none")
        spacing = {} if margins is None else _spacing(n_rows, n_columns, size, margins)
        return figure, figure.subplots(n_rows, n_columns, squeeze=False, gridspec_kw=spacing)
    panels = np.array(axes, object).ravel()
    if not all(isinstance(panel, Axes) for panel in panels):
        raise TypeError("axes must be Matplotlib axes, or None.")
    if panels.size != n_rows * n_columns:
        raise ValueError(
            f"axes has {panels.size} panels, and {n_rows} row(s) of {n_columns} "
            f"need {n_rows * n_columns}."
        )
    return panels[0].get_figure(root=True), panels.reshape(n_rows, n_columns)


def _spacing(n_rows: int, n_columns: int, size: Size, margins: tuple[float, ...]) -> dict[str, Any]:
    (width, height), (left, bottom, right, top, across, down) = size, margins
    return {
        "left": left / width,
        "bottom": bottom / height,
        "right": 1 - right / width,
        "top": 1 - top / height,
        "wspace": n_columns * across / (width - left - right - (n_columns - 1) * across),
        "hspace": n_rows * down / (height - bottom - top - (n_rows - 1) * down),
    }


def frame(axes: Any, title: str = "", xlabel: str = "", ylabel: str = "") -> None:
    """Give a panel two spines, its labels and a journal's sizes of type."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=SMALL, length=2)
    points = 72 * axes.bbox.width / axes.get_figure(root=True).dpi
    fitting = points / (0.55 * max(*map(len, title.split("\n")), 1))  # a long name gets smaller
    axes.set_title(plain(title), fontsize=np.clip(fitting, 5, NORMAL), pad=3, y=1)
    axes.set_xlabel(plain(xlabel), fontsize=NORMAL)
    axes.set_ylabel(plain(ylabel), fontsize=NORMAL)


def finish(figure: Any, show: bool) -> Any:
    """Make every name legible, show the figure if there is a screen, and return it."""
    spell_out(figure, choose_fonts(figure))
    if check_flag("show", show):
        import matplotlib.pyplot as plt

        if plt.get_backend().lower() != "agg":
            plt.show()
    return figure
