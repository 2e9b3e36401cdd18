"""A fit's response weights without their prior, and their mean over a window of time."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._arrays import Floats, diagonal, matvec, outer
from .._recording.checks import check_number, check_type
from .._response.curves import Curves
from .state import ChannelFits, FitState

# For fits by release 0.1.0: the SD of the prior on a curve, over the channel's own amplitude.
# It is too wide to shrink anything that the data show, and only keeps finite what they do not.
OLD_PRIOR = 30.0
WINDOW_POINTS = 1000  # of the midpoint rule, which is then finer than the curves' tables

Window = tuple[float, float]


def unshrunk(fits: ChannelFits) -> tuple[Floats, Floats]:
    """Return the weights, (n, C, K), and each condition's covariance, (n, C, K, K); NaN if dead.

    The axes count channels, conditions and each condition's curves.
    """
    if fits.estimate is not None:
        assert fits.estimate_blocks is not None and fits.shape is not None
        assert fits.added_covariance is not None
        added = diagonal(fits.added_covariance)[..., None, None] * outer(fits.shape)
        return fits.estimate, fits.estimate_blocks + added
    live, blocks = ~np.isnan(fits.df), np.full(fits.information.shape, np.nan)
    prior = OLD_PRIOR**2 * (fits.theta**2 + diagonal(fits.theta_covariance))
    ridge = np.eye(fits.score.shape[2]) / prior[live, :, None, None]
    blocks[live] = np.linalg.inv(fits.information[live] + ridge)
    return matvec(blocks, fits.score), blocks


def window_means(state: FitState, window: Window) -> tuple[Floats, Floats]:
    """Return the unshrunk curves' means over a window, (n, C), and their covariance."""
    if refusal := window_refusal(state):
        raise refusal
    fits, readout = state.channels, window_readout(state.curves, window)
    weights, blocks = unshrunk(fits)
    means = np.vecdot(weights, readout)
    if fits.estimate_covariance is None:  # one condition, from release 0.1.0
        return means, np.vecdot(matvec(blocks, readout), readout)[..., None]
    assert fits.estimate_blocks is not None and fits.shape is not None
    assert fits.added_covariance is not None
    noise = np.einsum("ck,nckdl,dl->ncd", readout, fits.estimate_covariance, readout)
    # Each channel has its own variances, even where all share the correlations.
    ratios = np.vecdot(matvec(fits.estimate_blocks, readout), readout) / diagonal(noise)
    added = fits.added_covariance * outer(np.vecdot(fits.shape, readout))
    return means, noise * outer(np.sqrt(ratios)) + added


def window_refusal(state: FitState) -> ValueError | None:
    """Return the error for an old fit whose conditions a prior separated, which biases a window."""
    if state.channels.estimate is None and len(state.event_id) > 1:
        return state.too_old("the joint estimate of its conditions that a window needs")
    return None


def read_mean_window(window: Any, times: Floats, sfreq: float) -> Window | None:
    """Return a window's start and stop, which must lie where the responses were estimated."""
    if window is None:
        return None
    wanted = "a start and a stop in seconds from the onset, such as (4, 12)"
    check_type("window", window, Iterable, wanted)
    if isinstance(window, str) or len(bounds := list(window)) != 2:
        raise ValueError(f"window must be {wanted}, not {window!r}.")
    start, stop = (check_number("Each end of window", bound) for bound in bounds)
    if stop <= max(start, 0):
        raise ValueError(
            f"window must stop after it starts and after the onset, not run from {start:g} to "
            f"{stop:g} s."
        )
    if start <= times[0] - 1 / sfreq or stop >= times[-1] + 1 / sfreq:
        raise ValueError(
            f"window runs from {start:g} to {stop:g} s, but the responses cover only {times[0]:g} "
            f"to {times[-1]:g} s. Narrow it, or fit again with a wider tmin and tmax."
        )
    return start, stop


def window_readout(curves: list[Curves], window: Window) -> Floats:
    """Return each curve's mean over the window, (C, K): ``theta = readout · weights``."""
    start, stop = window
    lags = start + (stop - start) * (np.arange(WINDOW_POINTS) + 0.5) / WINDOW_POINTS
    return np.array([each.at(lags).mean(axis=0) for each in curves])
