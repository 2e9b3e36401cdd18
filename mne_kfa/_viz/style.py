"""How fNIRS channels are chosen, named, coloured and scaled in plots."""

from typing import Any, NamedTuple

import mne
import numpy as np

from .._recording.channels import CONVERTED, HAEMOGLOBIN, chromas, pair_of
from .._recording.checks import check_flag

BAND = 1.96  # standard deviations on either side, for 95 %
TAIL = 0.002  # share of the samples at each extreme that do not set the scale of a trace
RED, BLUE = "#d62728", "#1f5fbf"


class Look(NamedTuple):
    """A chromophore's or a wavelength's legend entry and colour."""

    label: str
    colour: str


HAEMOGLOBIN_LOOKS = {"hbo": Look("HbO", RED), "hbr": Look("HbR", BLUE)}
TOTAL_LOOK = Look("HbT", "#2a8a3e")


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
        members: dict[str, list[str]] = {}
        for name in info.ch_names:
            members.setdefault(pair_of(name), []).append(name)
        picks = list(dict.fromkeys(ch for name in names for ch in members.get(name, [name])))
    # MNE resolves picks only on objects with data.
    holder = mne.EvokedArray([[0.0]] * info["nchan"], info, verbose="error").pick(picks)
    types = zip(holder.ch_names, holder.get_channel_types(), strict=True)
    if not (chosen := [name for name, kind in types if kind in CONVERTED]):
        raise ValueError("picks holds no haemoglobin or optical density channel. Name some.")
    return chosen


def plain(text: str) -> str:
    """Keep Matplotlib from reading a user's name as mathematics."""
    return text.replace("$", r"\$")


def make_axes(
    axes: Any, n_rows: int, n_columns: int, size: tuple[float, float]
) -> tuple[Any, np.ndarray]:
    """Return a figure and its grid of panels: the user's ``axes``, or new."""
    import matplotlib.pyplot as plt

    if axes is None:
        return plt.subplots(n_rows, n_columns, figsize=size, layout="constrained", squeeze=False)
    panels = np.array(axes, object).ravel()
    if not all(isinstance(panel, plt.Axes) for panel in panels):
        raise TypeError("axes must be Matplotlib axes, or None.")
    if panels.size != n_rows * n_columns:
        raise ValueError(
            f"axes has {panels.size} panels, and {n_rows} row(s) of {n_columns} "
            f"need {n_rows * n_columns}."
        )
    return panels[0].figure, panels.reshape(n_rows, n_columns)


def finish(figure: Any, show: bool) -> Any:
    """Show the figure where there is a screen to show it on, and return it."""
    import matplotlib.pyplot as plt

    if check_flag("show", show) and plt.get_backend().lower() != "agg":
        plt.show()
    return figure
