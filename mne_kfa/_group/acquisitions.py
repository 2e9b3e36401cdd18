"""Check that the acquisitions of one BIDS data set mean the same places by a channel's name.

`fit_group` compares only the distances within each montage, so it passes one patch that was worn
on the left and on the right. A data set shares a frame, so here the positions themselves can tell.
"""

from collections.abc import Iterable
from itertools import combinations

import mne
import numpy as np
import pandas as pd

from .._recording.channels import distances
from .montage import FAR


def check_acquisitions(recordings: Iterable[tuple[str, mne.Info]]) -> None:
    """Refuse labels whose channels lie further apart than those of one label's recordings do."""
    by_label: dict[str, list[pd.DataFrame]] = {}
    for label, info in recordings:
        placed = distances(info, np.arange(info["nchan"])) > 0
        middles = [(one["loc"][3:6] + one["loc"][6:9]) / 2 for one in info["chs"]]
        by_label.setdefault(label, []).append(pd.DataFrame(middles, info.ch_names)[placed])
    usual = {label: pd.concat(own).groupby(level=0).median() for label, own in by_label.items()}
    scatter = {
        label: np.median([_apart(one, usual[label]) for one in own])
        for label, own in by_label.items()
    }
    for one, other in combinations(by_label, 2):
        if (apart := _apart(usual[one], usual[other])) > FAR + scatter[one] + scatter[other]:
            raise ValueError(
                f"The acquisitions {one} and {other} have different montages: channels of one name "
                f"are {1e3 * apart:.0f} mm apart, and would be averaged."
            )


def _apart(one: pd.DataFrame, other: pd.DataFrame) -> float:
    """Return the median distance between the channels that both have; 0 if there are none."""
    shifts = (one - other).dropna()
    return float(np.median(np.linalg.norm(shifts, axis=1))) if len(shifts) else 0.0
