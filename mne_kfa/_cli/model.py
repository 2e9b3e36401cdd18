"""The tests that the options ask for, checked against the recordings before any is fitted."""

import argparse
from dataclasses import dataclass, replace

import mne
import numpy as np
import pandas as pd
from tqdm import tqdm

from .._reading.events import conditions_of
from .._reading.regions import read_region_table
from .._recording.channels import find_roles, pair_of
from .._recording.checks import listing
from .._recording.modulators import TIME
from .._recording.trials import RESPONSE_SECONDS
from .._report.hypotheses import Hypotheses, Weights
from .._results.contrasts import read_contrast
from .._results.corrections import read_correction
from .._results.sites import JOINT
from .analysis import Job
from .messages import collect_notes, suggest
from .preparation import choose_conditions, convert, read_source, short_pairs

NEED_A_SURVEY = ("contrast", "f_test", "cluster_test", "regions", "window", "modulators")
POOLED = (["session"], ["run"])  # labels that a contrast may name by mistake, without --within


@dataclass(frozen=True)
class Contents:
    """What a recording will have results for. ``tmax`` is where its responses end, in seconds."""

    job: Job
    conditions: list[str]
    modulators: set[str]
    pairs: set[str]
    tmax: float


def plan_tests(options: argparse.Namespace, jobs: list[Job]) -> tuple[Hypotheses, Hypotheses]:
    """Return the tests of each recording, and those of the group."""
    read_correction(True, options.correction, options.n_permutations, options.seed)
    if options.between and not options.regions:
        raise ValueError("--between compares regions. Say what they hold with --regions TABLE.")
    if JOINT in (options.chroma or []) and not options.f_test:
        raise ValueError("--chroma joint is for F tests. Say what to test with --f-test.")
    regions = read_region_table(options.regions, options.encoding) if options.regions else {}
    common = Hypotheses(
        regions=regions,
        between={text: _weights(text, list(regions), "region") for text in options.between or []},
        window=options.window and tuple(options.window),
        chroma=list(dict.fromkeys(options.chroma or [])),
        correction=options.correction,
        n_permutations=options.n_permutations,
        seed=options.seed,
    )
    needed = any(getattr(options, name) for name in NEED_A_SURVEY)
    if not (found := _survey(jobs, bool(regions)) if needed else []):
        return common, common  # if none can be read, each job will say why
    _check_names(options, regions, found)
    _check_window(common.window, found)

    names = _Names(found, options.within)
    contrasts = {text: names.read(text) for text in options.contrast or []}
    f_tests = {text: list(map(names.read, names.split(text))) for text in options.f_test or []}
    clusters = {text: names.read(text) for text in options.cluster_test or []}
    of_a_recording = replace(
        common,
        contrasts={text: one for text, one in contrasts.items() if names.are_plain(one)},
        f_tests={text: each for text, each in f_tests.items() if all(map(names.are_plain, each))},
    )
    return of_a_recording, replace(
        common,
        contrasts={text: names.in_group(one) for text, one in contrasts.items()},
        f_tests={text: list(map(names.in_group, each)) for text, each in f_tests.items()},
        clusters={text: names.in_group(one) for text, one in clusters.items()},
    )


class _Names:
    """The study's conditions, plain and with a label such as the session's.

    A contrast is read once, against all of them. Otherwise ``tap/2`` would be half of ``tap``
    wherever the second session is unknown.
    """

    def __init__(self, found: list[Contents], within: list[str] | None) -> None:
        self.within = within
        self.labelled: dict[str, dict[str, None]] = {}
        for one in found:
            labels = [one.job.source.label(each) for each in ([within] if within else POOLED)]
            for name in one.conditions:
                own = (f"{name}/{label}" for label in labels if label)
                self.labelled.setdefault(name, {}).update(dict.fromkeys(own))

    def read(self, text: str) -> Weights:
        plain = list(self.labelled)
        every = list(dict.fromkeys([*plain, *(n for own in self.labelled.values() for n in own)]))
        try:
            weights = _weights(text, every)
        except ValueError:
            if not self.within:
                _weights(text, plain)  # its error lists only the names that can be used
            raise
        if not (self.within or self.are_plain(weights)):
            raise ValueError(
                f"The contrast {text!r} tells sessions or runs apart, but they are pooled. Add "
                "--within session, or --within run."
            )
        return weights

    def split(self, text: str) -> list[str]:
        return [text] if text in self.labelled else [part.strip() for part in text.split(";")]

    def are_plain(self, weights: Weights) -> bool:
        return weights.keys() <= self.labelled.keys()

    def in_group(self, weights: Weights) -> Weights:
        """Let a plain condition stand for its mean over the labels."""
        if not self.within:
            return weights
        spread: Weights = {}
        for name, weight in weights.items():
            for each in (parts := self.labelled.get(name, {name: None})):
                spread[each] = spread.get(each, 0.0) + weight / len(parts)
        return spread


def _weights(text: str, names: list[str], noun: str = "condition") -> Weights:
    weights = read_contrast(text, names, noun)[1]
    return {name: float(weight) for name, weight in zip(names, weights, strict=True) if weight}


def _survey(jobs: list[Job], with_pairs: bool) -> list[Contents]:
    """Read each recording. One that cannot be read, and any note, is left to its job."""
    found = []
    hidden = None if len(jobs) > 1 else True
    for job in tqdm(jobs, desc="Checking the model", unit="recording", leave=False, disable=hidden):
        with collect_notes():
            try:
                found.append(_read_contents(job, with_pairs))
            except Exception:
                continue
    return found


def _read_contents(job: Job, with_pairs: bool) -> Contents:
    analysis = job.analysis
    raw = read_source(job.source, analysis, job.events, job.encoding)
    conditions = choose_conditions(raw, analysis.conditions) or conditions_of(raw)
    marks: mne.Annotations = raw.annotations[np.isin(raw.annotations.description, conditions)]
    longest = pd.Series(marks.duration).groupby(marks.description.tolist()).median().max()
    slopes = [f"{name}:{one}" for one in analysis.modulators or [] for name in conditions]
    pairs = set()
    if with_pairs:
        info = convert(raw, analysis).info
        pairs = {pair_of(info.ch_names[i]) for i in find_roles(info, short_pairs(analysis)).long}
    modulators = {TIME, *(name for extras in marks.extras for name in extras)}
    tmax = longest + RESPONSE_SECONDS if analysis.tmax is None else analysis.tmax
    return Contents(job, conditions + slopes, modulators, pairs, tmax)


def _check_names(
    options: argparse.Namespace, regions: dict[str, list[str]], found: list[Contents]
) -> None:
    columns = sorted(set().union(*(one.modulators for one in found)))
    for name in options.modulators or []:
        if name not in columns:
            raise ValueError(
                f"--modulators names {name!r}, but the events have only {listing(columns)}."
                + (suggest(name, columns) or " Add that column to the table of events.")
            )
    pairs = set().union(*(one.pairs for one in found))
    for region, members in regions.items():
        if unknown := listing(name for name in members if name not in pairs):
            raise ValueError(
                f"In {options.regions.name}, the region {region!r} names {unknown}, which no "
                f"recording has as a long pair. Use pairs such as {listing(sorted(pairs), 4)}."
            )


def _check_window(window: tuple[float, float] | None, found: list[Contents]) -> None:
    for one in found:
        tmin = one.job.analysis.tmin
        if window and not tmin <= window[0] < window[1] <= one.tmax:
            raise ValueError(
                f"--window runs from {window[0]:g} to {window[1]:g} s, but the responses of "
                f"{one.job.source.name} cover {tmin:g} to {one.tmax:g} s. Narrow it, or widen "
                "--tmin and --tmax."
            )
