"""Regions by anatomy, from the fOLD toolbox's tables."""

from typing import Any

import mne
import numpy as np

from .._recording.channels import SHORT_DISTANCE, distances, pair_of, pick_fnirs
from .._recording.checks import check_choice, check_number, check_type, listing, warn
from .._recording.positions import head_positions, on_scalp

ATLASES = ("AAL2", "AICHA", "Brodmann", "Juelich", "Loni")
MIDLINE = 0.005  # m on either side


def fold_regions(
    info: mne.Info, *, atlas: str = "Juelich", specificity: float = 30.0, fold_files: Any = None
) -> dict[str, list[str]]:
    """Group pairs by the brain area that they see, for the ``regions`` of a fit or a group.

    MNE-NIRS finds the 10-5 position nearest to each optode, and looks the pair up in fOLD's tables.
    Those are not distributed with it: :func:`mne_nirs.io.fold_channel_specificity` says where to
    get them. Reading them needs the extra ``fold``, which installs xlrd.

    Parameters
    ----------
    info : mne.Info
        Such as ``group.info``, with the optodes' positions on a head: see :doc:`/anatomy`.
    atlas : "AAL2" | "AICHA" | "Brodmann" | "Juelich" | "Loni"
        Brodmann's areas have no side, so theirs is added: ``"... (left)"``.
    specificity : float
        The least share, in per cent, of a pair's sensitivity to the brain that must lie in an area.
        At 50 or below, a pair can be in several.
    fold_files : path-like | list | None
        The folder of ``10-10.xls`` and ``10-5.xls``, or the files. By default MNE's setting
        ``MNE_NIRS_FOLD_PATH``.

    Returns
    -------
    regions : dict
        Each area's long pairs. A warning names the pairs that the tables lack.

    References
    ----------
    Zimeo Morais, Balardin and Sato (2018), fNIRS Optodes' Location Decider (fOLD), *Scientific
    Reports* 8, 3341.

    Examples
    --------
    >>> group.to_dataframe(regions=kfa.fold_regions(group.info, atlas="Brodmann"))  # doctest: +SKIP
    """
    check_type("info", info, mne.Info, "measurement info, such as group.info")
    check_choice("atlas", atlas, ATLASES)
    specificity = check_number("specificity (per cent)", specificity, 1, 100)
    fnirs = pick_fnirs(info)
    long = fnirs[~(distances(info, fnirs) < SHORT_DISTANCE)]
    pairs = {pair_of(info.ch_names[i]): i for i in long}
    if not pairs:
        raise ValueError("Regions by anatomy need long pairs, and all are short. Check their unit.")
    ends = head_positions(info, np.array(list(pairs.values())), "Finding regions by anatomy")
    if unplaced := listing(np.array(list(pairs))[np.isnan(ends).any(axis=(1, 2))], 8):
        raise ValueError(f"Regions by anatomy need positions on a head for {unplaced}. Set them.")
    from mne_nirs.io import fold_channel_specificity

    chosen = mne.pick_info(info, list(pairs.values()), verbose="error")
    for channel, own in zip(chosen["chs"], ends, strict=True):
        channel["loc"][3:9] = on_scalp(own).ravel()  # fOLD's places are an adult's
    holder = mne.io.RawArray(np.zeros((len(pairs), 1)), chosen, verbose="error")
    tables = fold_channel_specificity(holder, fold_files, atlas)
    if lacking := listing(pair for pair, table in zip(pairs, tables, strict=True) if table.empty):
        warn(f"fOLD's tables have no pair at the places of {lacking}, so they are in no region.")
    regions: dict[str, list[str]] = {}
    for pair, table, x in zip(pairs, tables, ends[..., 0].mean(axis=1), strict=True):
        side = "midline" if abs(x) < MIDLINE else "left" if x < 0 else "right"
        for area in table["Landmark"][table["Specificity"] >= specificity].unique():
            regions.setdefault(f"{area} ({side})" if atlas == "Brodmann" else area, []).append(pair)
    if not regions:
        raise ValueError(
            f"No pair has {specificity:g} % of its sensitivity in one area of {atlas}. Lower "
            "specificity, and check the positions."
        )
    return regions
