"""One recording's trials, filtered at any setting, for tuning and decoding.

The filter is given the onsets and one duration for all trials, so it can learn nothing of their
conditions. Whatever is measured here may therefore be computed once and shared by all folds.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from mne.io import BaseRaw
from mne.utils import logger

from .._arrays import Floats, Ints, Mask
from .._recording.channels import Names, find_roles, marked_bad, pair_of, require_long
from .._recording.checks import check_memory, check_names, listing, warn
from .._recording.trials import EventId
from .baselines import SectionFilter
from .boynton import BoyntonFilter, Discrete, Estimates
from .effects import peak_changes, peak_signs
from .filtering import design_filter
from .intensity import Origin
from .reading import Replay, read_replay
from .stimulus import Stimulus

MOST_MISSING = 0.1  # share of a trial's window that a channel may lack


class Measures(NamedTuple):
    """What filtering gave, each (n_settings, n_trials, n_channels).

    The last three are sums over the samples from a trial's onset to the next: of 1, of the
    squared standardised innovation, and of the logarithm of its variance.
    """

    peaks: Floats
    counts: Floats
    squares: Floats
    logs: Floats


@dataclass(frozen=True)
class Task:
    """The chosen channels, and the trials whose windows they cover.

    Attributes
    ----------
    replay : Replay
    data : array, shape (n_channels, n_times)
    names, signs : list of str, array
        Each channel's name, and the direction of its response.
    samples, ranks : array, shape (n_trials,)
        Each trial's onset, and its level counted from the lowest.
    n_window : int
        The samples in which a peak is sought.
    duration : float
        Seconds of every stimulus.
    """

    replay: Replay
    data: Floats
    names: list[str]
    signs: Floats
    samples: Ints
    ranks: Ints
    n_window: int
    duration: float

    def measure(self, method: str, ratios: Any, delay: float, tau: float) -> Measures:
        """Filter once for each Q/R. Without trials, the sums are over the whole recording."""
        sfreq = self.replay.timeline.sfreq
        starts = self.samples if self.samples.size else [0]
        models = [design_filter(method, ratio, tau, sfreq) for ratio in ratios]
        shape = (len(Measures._fields), len(models), len(starts), len(self.data))
        check_memory("The search", np.prod(shape, dtype=float), "Try fewer channels or Q/R values.")
        runs = []
        for run in self.replay.runs(self.duration):
            stimulus = Stimulus(sfreq, delay, tau)
            data = self.data[:, run.samples]
            for onset in run.onsets:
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


def read_task(
    raw: BaseRaw,
    tmax: float | None,
    events: Any,
    event_id: EventId,
    duration: float | None,
    picks: Names,
    short: Names,
) -> Task:
    """Choose channels and trials. With no ``tmax`` the markers only drive the filter."""
    if tmax is not None and (event_id is None or isinstance(event_id, str | set | frozenset)):
        raise ValueError(
            "List the conditions in event_id, from the lowest workload to the highest."
        )
    replay = read_replay(raw, events, event_id, need_events=tmax is not None)
    rows = _pick(replay, picks, short)
    data = replay.data[rows]
    trials = replay.trials
    if duration is None:
        duration = float(np.median(trials.duration)) if len(trials) else 0.0
    if tmax is None:
        n_window = 0
        kept = np.zeros(len(trials), bool)
    else:
        n_window = round(tmax * replay.timeline.sfreq) + 1
        kept = _usable_trials(replay, data, n_window, tmax)
        logger.info(f"From the lowest workload to the highest: {listing(trials.names)}.")
    channels = replay.picks[rows]
    names = [replay.raw.ch_names[i] for i in channels]
    signs = peak_signs(replay.raw.get_channel_types(channels))
    samples = trials.sample[kept]
    return Task(replay, data, names, signs, samples, trials.condition[kept], n_window, duration)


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
        kept[i] = np.isnan(window).mean(axis=1).max() <= MOST_MISSING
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
    good = ~np.array(marked_bad(info))[replay.picks] & ~np.isnan(replay.data).all(axis=1)
    if not (rows := np.flatnonzero(good & np.isin(replay.picks, chosen))).size:
        raise ValueError("Every picked channel is marked bad, flat or NaN. Pick others.")
    return rows


def _filter(model: Discrete | Floats, data: Floats, response: Floats) -> Estimates:
    if isinstance(model, Discrete):
        return BoyntonFilter(model, len(data)).advance(data, response)
    no_innovations = np.full(data.shape, np.nan)
    return Estimates(SectionFilter(model, len(data)).advance(data), no_innovations, no_innovations)
