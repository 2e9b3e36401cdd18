"""Notice motion that comes with the trials. It is more abrupt than any response."""

import numpy as np

from ..._arrays import Floats, Mask, zero_nan
from ..._recording.sizes import robust_spread
from ..design.curves import Curves
from ..design.regressors import Design

AROUND = 3.0  # s before and after a stimulus that are searched
FEWEST_TRIALS = 4
EVIDENT = 6.0  # standard errors of the median over trials
TOO_SOON, SUDDEN = 1.5, 0.5  # s after the onset, and a share of the peak that no response has then
ABRUPT = 0.3  # of the fitted response's fastest change; the basis misses less than that of any


def find_sudden_starts(weights: Floats, covariance: Floats, curves: Curves) -> Mask:
    """Flag the channels whose unshrunk response is well under way before blood could have moved."""
    early = curves.at(np.array([TOO_SOON]))[0]
    size, peak = np.abs(weights @ early), np.abs(weights @ curves.sampled.T).max(axis=1)
    return (size**2 > EVIDENT**2 * (covariance @ early @ early)) & (size > SUDDEN * peak)


def find_locked_motion(residuals: Floats, responses: Floats, design: Design, rate: float) -> Mask:
    """Flag, (n_channels, n_conditions), a change that most trials leave at one time from the onset.

    Both inputs are changes, and the residuals keep those that were rejected as motion.
    """
    # A step falls into one change or two, so neighbours are summed.
    both, fitted = (x[:, 1:] + x[:, :-1] for x in (residuals, responses))
    spread, steps = robust_spread(both), zero_nan(both)
    flags = np.zeros((len(steps), design.condition.max() + 1), bool)
    for k in range(flags.shape[1]):
        first = design.first_row[(design.condition == k) & (np.diff(design.bounds) > 0)]
        if first.size >= FEWEST_TRIALS:
            lags = np.arange(
                -round(AROUND * rate), round((design.curves[k].duration + AROUND) * rate)
            )
            rows = np.clip(first[:, None] + lags, 0, steps.shape[1] - 1)
            locked = np.abs(np.median(steps[:, rows], axis=1)).max(axis=1)
            error = spread * np.sqrt(np.pi / 2 / first.size)
            fastest = np.abs(fitted[:, rows].mean(axis=1)).max(axis=1)
            flags[:, k] = (locked > EVIDENT * error) & (locked > ABRUPT * fastest)
    return flags
