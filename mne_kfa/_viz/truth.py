"""Estimates beside the response that a simulation put in."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import mne

from .._recording.channels import chromas
from .style import looks, pick_channels, units

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_against_truth(
    truth: mne.Evoked, estimates: Mapping[str, mne.Evoked], pair: str
) -> "Figure":
    """Draw one pair, with a panel for each named estimate."""
    import matplotlib.pyplot as plt

    figure, [panels] = plt.subplots(
        1, len(estimates), figsize=(10, 3.6), sharey=True, squeeze=False, layout="constrained"
    )
    names, style = pick_channels(truth.info, pair), looks(truth.info)
    kinds = dict(zip(truth.ch_names, chromas(truth.info), strict=True))
    scale, unit = units(truth.info)
    for axes, (title, estimate) in zip(panels, estimates.items(), strict=True):
        for name in names:
            label, colour = style[kinds[name]]
            axes.plot(estimate.times, scale * estimate.get_data(name)[0], color=colour, label=label)
        true = axes.plot(truth.times, scale * truth.get_data(names).T, "k--", lw=1)
        true[0].set_label("Truth")
        axes.set(title=title, xlabel="Time from onset (s)", xlim=estimate.times[[0, -1]])
    panels[0].set_ylabel(f"Response in {pair} ({unit})")
    panels[0].legend()
    return figure
