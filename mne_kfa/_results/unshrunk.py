"""A fit's response weights without their prior, and their mean over a window of time."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._arrays import Floats
from .._recording.checks import check_memory, check_number, check_type
from .._response.curves import Curves
from .state import FitState

# For fits by release 0.1.0: the SD of the prior on a curve, over the channel's own amplitude.
# It is too wide to shrink anything that the data show, and only keeps finite what they do not.
VAGUE = 30.0
WINDOW_POINTS = 1000  # of the midpoint rule, which is then finer than the curves' tables

Window = tuple[float, float]


def unshrunk(state: FitState) -> tuple[Floats, Floats]:
    """Return the weights, (n, C, K), and their covariance, (n, C, K, C, K); NaN if dead.

    The axes count channels, conditions and each condition's curves.
    """
    fits = state.channels
    if fits.estimate is not None and fits.estimate_covariance is not None:
        return fits.estimate, fits.estimate_covariance
    n, n_conditions, n_curves = fits.score.shape
    remedy = "Lower tmax, or fit fewer conditions or channels."
    check_memory("The unshrunk responses", n * float(n_conditions * n_curves) ** 2, remedy)
    live = ~np.isnan(fits.df)
    prior = VAGUE**2 * (fits.theta**2 + np.diagonal(fits.theta_covariance, axis1=1, axis2=2))
    blocks = np.full(fits.information.shape, np.nan)
    blocks[live] = np.linalg.inv(
        fits.information[live] + np.eye(n_curves) / prior[live, :, None, None]
    )
    weights = np.einsum("ncij,ncj->nci", blocks, fits.score)
    return weights, np.einsum("ncij,cd->ncidj", blocks, np.eye(n_conditions))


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
