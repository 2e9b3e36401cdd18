"""The search over Q/R."""

from typing import Any

import mne
import numpy as np
import pandas as pd
from mne.io import BaseRaw
from mne.utils import logger
from numpy.typing import ArrayLike

from .._arrays import Floats, Ints
from .._recording.channels import Names
from .._recording.checks import check_choice, check_number, check_window, warn
from .._recording.trials import EventId
from .boynton import PAPER_RATIOS
from .effects import PEAK_WINDOW, effect_size_index
from .stimulus import DELAY, TAU
from .task import Measures, Task, read_task

CRITERIA = ("likelihood", "esi")
RATIOS = np.logspace(-5, 5, 101)  # the paper's range; its 0.50 and 3.98 lie on this grid


@mne.verbose
def tune_filter(
    raw: BaseRaw,
    *,
    tmax: float = PEAK_WINDOW,
    method: str = "augmented",
    criterion: str = "likelihood",
    q_over_r: ArrayLike | None = None,
    delay: float = DELAY,
    tau: float = TAU,
    events: Any = None,
    event_id: EventId = None,
    duration: float | None = None,
    picks: Names = "hbo",
    short: Names = None,
    verbose: bool | str | int | None = None,
) -> tuple[float, pd.DataFrame]:
    """Search for the Q/R of `filter_hr`.

    A ratio chosen by the effect size index has seen the labels. Use it on other recordings, or
    let `decode_workload` tune inside its folds.

    Parameters
    ----------
    raw : mne.io.Raw
        Haemoglobin.
    tmax : float
        For ``"esi"``, the seconds after an onset in which the peak is sought.
    method : "augmented" | "nominal"
        The Kalman filter.
    criterion : "likelihood" | "esi"
        What to maximise, as a mean over the channels: the log-likelihood per sample, which needs
        no labels, or the standardised `effect_size_index` of the trials' peak changes.
    q_over_r : array, shape (n_ratios,) | None
        The values to try. By default ten a decade from 1e-5 to 1e5.
    delay, tau : float
        As in `filter_hr`.
    events : array, shape (n_events, 3) | None
        MNE's events. By default the annotations are used.
    event_id : list of str | dict | None
        The conditions. ``"esi"`` needs them, from the lowest workload to the highest.
    duration : float | None
        The seconds that every stimulus is taken to last. By default the median of all markers.
    picks : str | list of str
        The long channels to use, by name, pair or type. Those marked bad are left out.
    short : list of str | None
        The short channels or pairs. By default, those under 15 mm.
    verbose : bool | str | int | None
        MNE's logging level.

    Returns
    -------
    best : float
        The best Q/R.
    scores : pandas.DataFrame
        The criterion, with a row for each ratio and a column for each channel. To tune for a
        group, add up the subjects' means over channels.
    """
    check_choice("criterion", criterion, CRITERIA)
    check_choice("method", method, PAPER_RATIOS)
    tmax = check_window(0, tmax)[1]
    grid = RATIOS
    if q_over_r is not None:
        grid = np.unique([check_number("q_over_r", ratio) for ratio in np.ravel(q_over_r)])
    if not grid.size:
        raise ValueError("q_over_r is empty. Give the values to try, or leave it out.")
    window = tmax if criterion == "esi" else None
    task = read_task(raw, window, events, event_id, duration, picks, short)
    scores = score(criterion, task, task.measure(method, grid, delay, tau), slice(None))
    best = best_setting(scores)
    if grid.size > 2 and best in (0, grid.size - 1):
        warn(
            f"The best Q/R, {grid[best]:g}, is at the end of the search. Look at the scores before "
            "using it: a pulse or a low-pass filter in the data drives the likelihood's upwards."
        )
    logger.info(f"The best Q/R by {criterion} is {grid[best]:.3g}.")
    return float(grid[best]), pd.DataFrame(scores, pd.Index(grid, name="q_over_r"), task.names)


def score(criterion: str, task: Task, measures: Measures, trials: Ints | slice) -> Floats:
    """Return the criterion, (n_settings, n_channels), on these trials alone."""
    if criterion == "esi":
        peaks = measures.peaks[:, trials].swapaxes(0, 1) * task.signs
        return np.asarray(effect_size_index(peaks, task.ranks[trials], standardise=True))
    # Each channel's R is unknown, and is put at its maximum: the mean squared innovation.
    counts, squares, logs = (sums[:, trials].sum(axis=1) for sums in measures[1:])
    return -0.5 * (np.log(2 * np.pi * squares / counts) + 1 + logs / counts)


def best_setting(scores: Floats) -> int:
    """Return the row with the highest mean over the channels."""
    finite = np.isfinite(scores).all(axis=0)
    if not finite.any():
        raise ValueError(
            "No channel varies within the trials, so nothing can be tuned. Check them."
        )
    return int(scores[:, finite].mean(axis=1).argmax())
