"""Check that a channel's name means one place in every fit.

Only distances are compared, since no coordinate frame changes them: each pair's separation, and
the distances between pairs' midpoints. Their common scale is free, for units and heads' sizes.
"""

from collections import defaultdict
from collections.abc import Iterable
from itertools import combinations
from typing import NamedTuple

import mne
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from .._arrays import Floats
from .._recording.channels import distances, pair_of
from .._recording.checks import listing, warn
from .runs import Run

USUAL_SEPARATION = 0.03  # m; it tells a layout's unit of length, to a power of ten
HEAD_SIZES = 1.25  # a large adult's head over a young child's, which a cap's separations follow
NEAR, FAR = 0.012, 0.025  # m; digitising explains any smaller difference, and seldom a larger
OUTLYING = 10.0  # times the median difference, so beyond chance even in hundreds of fits
STRAYS = 0.25  # of the pairs; more that are out of place make another montage


class _Layout(NamedTuple):
    """A fit's pairs that have positions, and their two ends in metres, (n_pairs, 2, 3)."""

    pairs: dict[str, int]
    ends: Floats


def check_montages(runs: list[Run], names: list[str]) -> tuple[list[Run], list[str]]:
    """Refuse different montages. Return the runs without their stray pairs, and a note of those."""
    layouts = list(map(_layout, runs))
    first: dict[str, int] = {}  # the fit that each pair is compared with
    compared: dict[str, list[int]] = defaultdict(list)
    strays: dict[str, list[int]] = defaultdict(list)
    for i, layout in enumerate(layouts):
        references = {first[pair] for pair in layout.pairs if pair in first}
        for j in sorted(references):
            found = _compare(layouts[j], layout, f"{names[j]} and {names[i]}")
            for pair, is_stray in found.items():
                if first[pair] == j:
                    (strays if is_stray else compared)[pair].append(i)
        first = dict.fromkeys(layout.pairs, i) | first

    dropped = defaultdict(list)
    for pair, unlike in strays.items():
        alike = [first[pair], *compared[pair]]
        for i in min(unlike, alike, key=len):
            dropped[i].append(pair)
    if not dropped:
        return runs, []
    where = listing((f"{listing(pairs, 5)} of {names[i]}" for i, pairs in dropped.items()), 8)
    note = warn(
        f"These pairs are not where the other fits' montage has them, and were left out: {where}. "
        "Correct their positions, or their names."
    )
    return [run.without(dropped.get(i, [])) for i, run in enumerate(runs)], [note]


def _layout(run: Run) -> _Layout:
    ends = run.locations[:, 3:9].reshape(-1, 2, 3)
    separations = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
    placed = np.flatnonzero((separations > 0) & np.isfinite(separations))
    if placed.size:
        ends = ends / 10 ** np.round(np.log10(np.median(separations[placed]) / USUAL_SEPARATION))
    return _Layout({pair_of(run.ch_names[i]): i for i in placed.tolist()}, ends)


def _compare(one: _Layout, other: _Layout, whose: str) -> dict[str, bool]:
    """Tell which of the shared pairs are out of place, or refuse if the montages differ."""
    pairs = [pair for pair in other.pairs if pair in one.pairs]
    ends = np.array([each.ends[[each.pairs[pair] for pair in pairs]] for each in (one, other)])
    separations = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)
    ratios = np.log(separations[1] / separations[0])
    error = 2 * ratios.std() / np.sqrt(len(pairs))
    if abs(np.median(ratios)) - error > np.log(HEAD_SIZES):
        first, second = 1e3 * np.median(separations, axis=1)
        raise _refusal(whose, f"the same pairs are {first:.0f} mm and {second:.0f} mm wide")

    spans = np.array([cdist(middles, middles) for middles in ends.mean(axis=2)])
    spans[:, np.arange(len(pairs)), np.arange(len(pairs))] = separations
    apart = spans[0] > 0
    scale = np.clip(np.median(spans[1][apart] / spans[0][apart]), 1 / HEAD_SIZES, HEAD_SIZES)
    differences = np.abs(spans[1] / scale - spans[0])
    errors = np.array([np.median(differences, axis=1), np.diagonal(differences)])
    limits = np.maximum(OUTLYING * np.median(errors, axis=1, keepdims=True), NEAR)
    is_stray, is_off = (np.any(errors > x, axis=0) for x in (limits, np.minimum(limits, FAR)))
    if np.mean(is_off) > STRAYS:
        unlike = listing(np.array(pairs)[is_off], 5)
        raise _refusal(whose, f"{unlike} lie differently, by up to {1e3 * errors.max():.0f} mm")
    return dict(zip(pairs, map(bool, is_stray), strict=True))


def _refusal(whose: str, evidence: str) -> ValueError:
    return ValueError(
        f"The montages of {whose} differ: {evidence}. Channels are matched by name, so this would "
        "average different places. Make a group for each montage, or give their channels different "
        "names. If only the positions are wrong, remove them with fit.info.set_montage(None)."
    )


def check_acquisitions(recordings: Iterable[tuple[str, mne.Info]]) -> None:
    """Refuse labels whose channels lie further apart than those of one label's recordings do.

    Distances alone pass one patch that was worn on the left and on the right. The acquisitions of a
    BIDS data set share a frame, so here the positions themselves can tell.
    """
    by_label: dict[str, list[pd.DataFrame]] = {}
    for label, info in recordings:
        placed = distances(info, np.arange(info["nchan"])) > 0
        middles = [(one["loc"][3:6] + one["loc"][6:9]) / 2 for one in info["chs"]]
        by_label.setdefault(label, []).append(pd.DataFrame(middles, info.ch_names)[placed])
    usual = {label: pd.concat(own).groupby(level=0).median() for label, own in by_label.items()}
    scatter = {k: np.median([_apart(one, usual[k]) for one in own]) for k, own in by_label.items()}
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
