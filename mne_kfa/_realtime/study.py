"""One recording's trials, filtered at any setting, for tuning and decoding.

The filter is given the onsets and one duration for all trials, so it can learn nothing of their
conditions. Whatever is measured here may therefore be computed once and shared by all folds.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from mne.io import BaseRaw

from .._arrays import Floats, Ints
from .._recording.channels import Names, find_roles, marked_bad, pair_of, require_long
from .._recording.checks import MAX_WINDOW, check_memory, check_names, check_number, listing, warn
from .._recording.trials import EventId
from .baselines import SectionFilter
from .boynton import BoyntonFilter, Discrete, Estimates
from .effects import peak_changes
from .filtering import design_filter
from .reading import Replay, read_replay
from .stimulus import Stimulus
from .stream import Origin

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
class Study:
    """The chosen channels, and the trials whose windows they cover."""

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
        sfreq, starts = self.replay.timeline.sfreq, self.samples if self.samples.size else [0]
        models = [design_filter(method, ratio, tau, sfreq) for ratio in ratios]
        shape = (len(Measures._fields), len(models), len(starts), len(self.data))
        check_memory("The search", np.prod(shape, dtype=float), "Try fewer ratios or channels.")
        runs = []
        for run in self.replay.runs(self.duration):
            stimulus, data = Stimulus(sfreq, delay, tau), self.data[:, run.samples]
            for onset in run.onsets:
                stimulus.add(onset, self.duration)
            runs.append((Origin(len(data)).subtract(data), stimulus.respond(0, data.shape[1])))
        measures = Measures(*np.full(shape, np.nan))
        for k, model in enumerate(models):
            parts = zip(*(_filter(model, *run) for run in runs), strict=True)
            response, innovation, variance = map(np.hstack, parts)
            for i, start in enumerate(self.samples):
                window = response[:, start : start + self.n_window]
                measures.peaks[k, i] = peak_changes(window, self.signs)
            known = ~np.isnan(innovation)
            terms = (1.0, innovation**2 / variance, np.log(variance))
            for sums, term in zip(measures[1:], terms, strict=True):
                sums[k] = np.add.reduceat(np.where(known, term, 0.0), starts, axis=1).T
        return measures


def read_study(
    raw: BaseRaw,
    tmax: float | None,
    events: Any,
    event_id: EventId,
    duration: float | None,
    picks: Names,
    short: Names,
) -> Study:
    """Choose channels and trials. With no ``tmax`` the markers only drive the filter."""
    if tmax is not None and (event_id is None or isinstance(event_id, str | set | frozenset)):
        raise ValueError(
            "List the conditions in event_id, from the lowest workload to the highest."
        )
    replay = read_replay(raw, events, event_id, need_events=tmax is not None)
    rows = _pick(replay, picks, short)
    data, trials, timeline = replay.data[rows], replay.trials, replay.timeline
    if duration is None:
        duration = float(np.median(trials.duration)) if len(trials) else 0.0
    kept, n_window = np.zeros(len(trials), bool), 0
    if tmax is not None:
        n_window = round(check_number("tmax", tmax, 1, MAX_WINDOW) * timeline.sfreq) + 1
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
    channels = replay.picks[rows]
    names = [replay.raw.ch_names[i] for i in channels]
    signs = np.where(np.array(replay.raw.get_channel_types(channels)) == "hbr", -1.0, 1.0)
    samples, ranks = trials.sample[kept], trials.condition[kept]
    return Study(replay, data, names, signs, samples, ranks, n_window, duration)


def _pick(replay: Replay, picks: Names, short: Names) -> Ints:
    """Return the rows of the good long channels that ``picks`` names, by type, pair or name."""
    info, wanted = replay.raw.info, check_names("picks", picks)
    roles, kinds = find_roles(info, short, haemoglobin=True), info.get_channel_types()
    require_long(info, roles)
    aliases = {i: {info.ch_names[i], pair_of(info.ch_names[i]), kinds[i]} for i in roles.long}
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
    return Estimates(
        SectionFilter(model, len(data)).advance(data), *np.full((2, *data.shape), np.nan)
    )
