"""Block averages of the cleaned data, to set beside the fitted curves."""

import numpy as np
import pandas as pd

from .._arrays import Floats
from .._recording.trials import USABLE
from .._results.results import HRResults, fit_state

BASELINE = np.array([-2.0, -1.0, 0.0])  # s from the onset
DRIFT = 4  # times the response's length, over which a moving mean of what is left counts as drift


def trial_list(fit: HRResults) -> pd.DataFrame:
    """Return each trial's condition, onset as ``time``, duration, and whether it is usable."""
    state = fit_state(fit)
    names = np.array(list(state.event_id), object)[state.condition]
    columns = {"Condition": names, "time": state.onset, "duration": state.duration}
    return pd.DataFrame(columns | {"usable": state.coverage >= USABLE})


def block_averages(fit: HRResults, cleaned: pd.DataFrame, times: Floats) -> dict[str, Floats]:
    """Return each condition's mean trial less its baseline, (n_channels, n_times).

    The fitted responses to the other trials are taken out of each, or overlap would look like a
    poor fit, and so is slow drift. A trial's own fitted response plays no part.
    """
    clock, trials = cleaned.index.to_numpy(), trial_list(fit)
    curves = {name: evoked.data.T for name, evoked in fit.to_evokeds().items()}

    def response(trial: tuple, at: Floats) -> Floats:
        return np.nan_to_num(_sample(fit.times, curves[trial[0]], at - trial[1]))

    each = list(trials[["Condition", "time", "usable"]].itertuples(index=False))
    reach = fit.times[-1] + 2 * np.ptp(BASELINE)
    near = [slice(*np.searchsorted(clock, [time - reach, time + reach])) for _, time, _ in each]
    rest = cleaned.to_numpy(copy=True)
    for trial, span in zip(each, near, strict=True):
        rest[span] -= response(trial, clock[span])
    width = max(np.searchsorted(clock, clock[0] + DRIFT * reach), 1)
    rest -= pd.DataFrame(rest).rolling(width, min_periods=1, center=True).mean().to_numpy()
    blocks: dict[str, list[Floats]] = {}
    for trial, span in zip(each, near, strict=True):
        if trial[2]:
            alone = rest[span] + response(trial, clock[span])
            block = _sample(clock[span], alone, trial[1] + np.r_[BASELINE, times])
            level = _mean(block[: BASELINE.size])
            blocks.setdefault(trial[0], []).append(block[BASELINE.size :] - level)
    return {name: _mean(np.array(own)).T for name, own in blocks.items()}


def _sample(clock: Floats, values: Floats, at: Floats) -> Floats:
    """Interpolate the rows of ``values`` linearly; NaN outside the clock."""
    place = np.interp(at, clock, np.arange(clock.size))
    first = np.minimum(place.astype(int), clock.size - 2)
    share = np.where((at < clock[0]) | (at > clock[-1]), np.nan, place - first)[:, None]
    return (1 - share) * values[first] + share * values[first + 1]


def _mean(values: Floats) -> Floats:
    """Average the known values along the first axis; NaN where there are none."""
    count = np.isfinite(values).sum(axis=0)
    return np.nansum(values, axis=0) / np.where(count > 0, count, np.nan)
