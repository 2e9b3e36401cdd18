"""The size of single responses, and how well it separates levels of workload."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Floats
from .._recording.checks import check_flag, listing

PEAK_WINDOW = 30.0  # s after the onset in which a peak is sought, from Durantin et al. (2016)


def peak_signs(ch_types: list[str]) -> Floats:
    """Return the direction of each channel's response: down for HbR, and otherwise up."""
    return np.where(np.array(ch_types) == "hbr", -1.0, 1.0)


def peak_changes(windows: Floats, signs: Floats) -> Floats:
    """Return the greatest rise from the first sample, or fall where a channel's sign is -1.

    ``windows`` is (..., n_channels, n_times). Any NaN in a window makes its change NaN.
    """
    return np.where(signs > 0, windows.max(axis=-1), windows.min(axis=-1)) - windows[..., 0]


def effect_size_index(
    values: ArrayLike,
    levels: ArrayLike,
    *,
    order: Sequence[Any] | None = None,
    standardise: bool = False,
) -> Floats | float:
    """Sum the gaps between the levels' intervals of one standard deviation.

    For each level and the next, the gap is ``(mean[k + 1] - sd[k + 1]) - (mean[k] + sd[k])``. It
    is negative where they overlap. For a measure that falls with the level, such as the peak
    change in HbR, pass its negative.

    Parameters
    ----------
    values : array, shape (n_observations, ...)
        A value for each trial or subject, and optionally for each channel.
    levels : array, shape (n_observations,)
        Each observation's level. Every level needs two observations.
    order : list | None
        The levels from lowest to highest. Numbers and booleans are sorted by default; names
        must be listed.
    standardise : bool
        Whether to divide by the levels' mean standard deviation. Filters can be compared only
        then: where levels overlap, merely shrinking the signal raises the plain index.

    Returns
    -------
    float | array, shape (...)
        The index, in the units of ``values`` unless standardised. NaN wherever a value is NaN.
    """
    check_flag("standardise", standardise)
    values = np.asarray(values, float)
    levels = np.asarray(levels)
    if levels.ndim != 1 or values.shape[:1] != levels.shape:
        raise ValueError(
            f"values of shape {values.shape} and levels of shape {levels.shape} do not match. "
            "Give one level for each row of values."
        )
    present = np.unique(levels).tolist()
    if order is None and levels.dtype.kind not in "biuf":
        raise ValueError(f"List the levels {listing(present)} from lowest to highest in order=.")
    order = present if order is None else list(order)
    if len(order) != len(present) or set(order) != set(present):
        raise ValueError(f"order must list each of the levels {listing(present)} once.")
    groups = [values[levels == level] for level in order]
    if len(groups) < 2 or min(map(len, groups)) < 2:
        raise ValueError("The index needs two levels or more, with two observations of each.")
    means = np.array([group.mean(axis=0) for group in groups])
    sds = np.array([group.std(axis=0, ddof=1) for group in groups])
    index = np.sum(np.diff(means, axis=0) - sds[1:] - sds[:-1], axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return index / sds.mean(axis=0) if standardise else index


def partial_eta_squared(values: ArrayLike) -> Floats | float:
    """Return the partial η² of the level in a repeated-measures ANOVA.

    It is the level's sum of squares, over that plus the sum of the level-by-subject error. For
    the level's main effect in a level-by-channel ANOVA, average over the channels first.

    Parameters
    ----------
    values : array, shape (n_subjects, n_levels, ...)
        Each subject's mean at each level, and optionally for each channel.

    Returns
    -------
    float | array, shape (...)
        From 0 to 1; about ``1 / n_subjects`` if the level has no effect. NaN wherever a value is
        NaN or nothing varies.
    """
    values = np.asarray(values, float)
    if values.ndim < 2 or min(values.shape[:2]) < 2:
        raise ValueError(
            f"values must have the shape (n_subjects, n_levels, ...), with at least two of each, "
            f"not {values.shape}. Average each subject's trials by level first."
        )
    within = values - values.mean(axis=1, keepdims=True)
    of_level = len(values) * np.sum(within.mean(axis=0) ** 2, axis=0)
    with np.errstate(invalid="ignore"):
        return of_level / np.sum(within**2, axis=(0, 1))
