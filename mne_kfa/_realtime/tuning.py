"""The search over Q/R, and the filtered trials that it and decoding score.

The filter is given the onsets and one duration for all trials, so it can learn nothing of their
conditions. Whatever is measured here may therefore be computed once and shared by all folds.
"""

from typing import Any, NamedTuple

import mne
import numpy as np
import pandas as pd
from mne.io import BaseRaw
from mne.utils import logger
from numpy.typing import ArrayLike

from .._arrays import Floats, Ints, Mask
from .._recording.channels import Names, find_roles, marked_bad, pair_of, require_long
from .._recording.checks import (
    check_choice,
    check_memory,
    check_names,
    check_number,
    check_window,
    listing,
    warn,
)
from .._recording.trials import EventId
from .baselines import SectionFilter
from .boynton import PAPER_RATIOS, PURE_DELAY, TAU, BoyntonFilter, Discrete, Estimates, Stimulus
from .effects import PEAK_WINDOW, effect_size_index, peak_changes, peak_signs
from .filtering import Replay, design_filter
from .intensity import Origin

CRITERIA = ("likelihood", "esi")
RATIOS = np.logspace(-5, 5, 101)  # the paper's range; its 0.50 and 3.98 lie on this grid

MOST_LACKING = 0.1  # share of a trial's window that a channel may lack


class Measures(NamedTuple):
    """What filtering gave, each (n_settings, n_trials, n_channels).

    The last three are sums over the samples from a trial's onset to the next: of 1, of the
    squared standardised innovation, and of the logarithm of its variance.
    """

    peaks: Floats
    counts: Floats
    squares: Floats
    logs: Floats


class Task:
    """The chosen channels, and the trials whose windows of ``tmax`` s they cover.

    With no ``tmax`` there are no trials, and the markers only drive the filter.
    """

    def __init__(
        self,
        raw: BaseRaw,
        tmax: float | None,
        events: Any,
        event_id: EventId,
        duration: float | None,
        picks: Names,
        short: Names,
    ) -> None:
        if tmax is not None and (event_id is None or isinstance(event_id, str | set | frozenset)):
            raise ValueError(
                "List the conditions in event_id, from the lowest workload to the highest."
            )
        self.replay = replay = Replay(raw, events, event_id, need_events=tmax is not None)
        rows, trials = _pick(replay, picks, short), replay.trials
        self.data = replay.data[rows]
        self.names = [replay.raw.ch_names[i] for i in replay.picks[rows]]
        self.signs = peak_signs(replay.raw.get_channel_types(replay.picks[rows]))
        if duration is None:
            duration = float(np.median(trials.duration)) if len(trials) else 0.0
        self.duration = duration  # of every stimulus
        self.n_window, kept = 0, np.zeros(len(trials), bool)
        if tmax is not None:
            self.n_window = round(tmax * replay.timeline.sfreq) + 1
            kept = _usable_trials(replay, self.data, self.n_window, tmax)
            logger.info(f"From the lowest workload to the highest: {listing(trials.names)}.")
        self.samples, self.ranks = trials.sample[kept], trials.condition[kept]

    def measure(self, method: str, ratios: Any, delay: float, tau: float) -> Measures:
        """Filter once for each Q/R. Without trials, the sums are over the whole recording."""
        sfreq = self.replay.timeline.sfreq
        starts = self.samples if self.samples.size else [0]
        models = [design_filter(method, ratio, tau, sfreq) for ratio in ratios]
        shape = (len(Measures._fields), len(models), len(starts), len(self.data))
        check_memory("The search", np.prod(shape, dtype=float), "Try fewer channels or Q/R values.")
        runs = []
        for samples, onsets, _ in self.replay.runs(self.duration):
            stimulus = Stimulus(sfreq, delay, tau)
            data = self.data[:, samples]
            for onset in onsets:
                stimulus.add(onset, self.duration)
            runs.append((Origin(len(data)).subtract(data), stimulus.respond(0, data.shape[1])))
        measures = Measures(*np.full(shape, np.nan))
        for k, model in enumerate(models):
            by_run = [_filter(model, *run) for run in runs]
            response, innovation, variance = map(np.hstack, zip(*by_run, strict=True))
            for i, start in enumerate(self.samples):
                window = response[:, start : start + self.n_window]
                measures.peaks[k, i] = peak_changes(window, self.signs)
            known = ~np.isnan(innovation)
            terms = (1.0, innovation**2 / variance, np.log(variance))
            for sums, term in zip(measures[1:], terms, strict=True):
                sums[k] = np.add.reduceat(np.where(known, term, 0.0), starts, axis=1).T
        return measures


@mne.verbose
def tune_filter(
    raw: BaseRaw,
    *,
    tmax: float = PEAK_WINDOW,
    method: str = "augmented",
    criterion: str = "likelihood",
    q_over_r: ArrayLike | None = None,
    delay: float = PURE_DELAY,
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
    delay, tau, events
        As in `filter_hr`.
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
    task = Task(raw, window, events, event_id, duration, picks, short)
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


def _usable_trials(replay: Replay, data: Floats, n_window: int, tmax: float) -> Mask:
    """Flag the trials whose window lies within their run and has data in every channel."""
    trials = replay.trials
    timeline = replay.timeline
    if (np.diff(trials.sample) == 0).any():
        raise ValueError("Some trials have two conditions. Leave one out of event_id.")
    kept = trials.sample + n_window <= timeline.bounds[timeline.run_of(trials.sample) + 1]
    # A filter bridges a stray missing sample, but would invent a peak in a long gap.
    for i in np.flatnonzero(kept):
        window = data[:, trials.sample[i] : trials.sample[i] + n_window]
        kept[i] = np.isnan(window).mean(axis=1).max() <= MOST_LACKING
    if not kept.all():
        warn(
            f"Left out {np.sum(~kept)} of {kept.size} trials, whose {tmax:g} s reach past the "
            "end of a run, or into a gap or a bad span in some channel."
        )
    if len(trials.names) < 2 or np.bincount(trials.condition, kept).min() < 2:
        raise ValueError(
            "This needs two conditions or more, with two usable trials of each. Check "
            "event_id, lower tmax, or mark the channels that have gaps as bad."
        )
    return kept


def _pick(replay: Replay, picks: Names, short: Names) -> Ints:
    """Return the rows of the good long channels that ``picks`` names, by type, pair or name."""
    info = replay.raw.info
    wanted = check_names("picks", picks)
    roles = find_roles(info, short, haemoglobin=True)
    require_long(info, roles)
    aliases = {i: {info.ch_names[i], pair_of(info.ch_names[i]), roles.types[i]} for i in roles.long}
    if unknown := sorted(set(wanted).difference(*aliases.values())):
        raise ValueError(
            f"picks names {listing(unknown)}, not found among the long channels. Give their "
            'names, their pairs, "hbo" or "hbr".'
        )
    chosen = [i for i, names in aliases.items() if not names.isdisjoint(wanted)]
    good = ~marked_bad(info)[replay.picks] & ~np.isnan(replay.data).all(axis=1)
    if not (rows := np.flatnonzero(good & np.isin(replay.picks, chosen))).size:
        raise ValueError("Every picked channel is marked bad, flat or NaN. Pick others.")
    return rows


def _filter(model: Discrete | Floats, data: Floats, response: Floats) -> Estimates:
    if isinstance(model, Discrete):
        return BoyntonFilter(model, len(data)).advance(data, response)
    no_innovations = np.full(data.shape, np.nan)
    return Estimates(SectionFilter(model, len(data)).advance(data), no_innovations, no_innovations)
