"""The tests that the options ask for, checked against the recordings before any is fitted."""

import argparse
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import mne
import numpy as np
from tqdm import tqdm

from .._arrays import Floats
from .._reading.regions import read_region_table
from .._recording.channels import HAEMOGLOBIN, find_roles, pair_of
from .._recording.checks import listing
from .._recording.modulators import with_slopes
from .._recording.timeline import read_timeline
from .._recording.trials import read_trials, read_window
from .._report.hypotheses import Hypotheses, Weights
from .._results.base import LATENCY
from .._results.contrasts import read_contrast
from .._results.corrections import read_correction
from .._results.sites import EQUAL, JOINT, read_sites
from .._results.unshrunk import read_mean_window
from .group import GroupPlan
from .job import Job, choose_conditions, convert
from .messages import collect_notes, reword
from .sources import Source

NEED_A_SURVEY = ("contrast", "f_test", "cluster_test", "regions", "window", "modulators")
POOLED = (["session"], ["run"])  # labels that a contrast may name by mistake, without --within


@dataclass(frozen=True)
class Contents:
    """What a recording holds."""

    source: Source
    conditions: list[str]  # and slopes
    pairs: set[str]  # the long ones
    times: Floats  # of its responses
    sfreq: float
    refusal: str  # why its modulators cannot be fitted, if so


def plan_tests(
    options: argparse.Namespace, jobs: list[Job], group: GroupPlan | None
) -> tuple[Hypotheses, Hypotheses]:
    """Return the tests of each recording, and those of the group."""
    read_correction(True, options.correction, options.n_permutations, options.seed)
    if options.between and not options.regions:
        raise ValueError("--between compares regions. Say what they hold with --regions TABLE.")
    if options.region_weights and not options.regions:
        raise ValueError("--region-weights is for regions. Add --regions TABLE, or leave it out.")
    if JOINT in (options.chroma or []) and not options.f_test:
        raise ValueError("--chroma joint is for F tests. Say what to test with --f-test.")
    regions = read_region_table(options.regions, options.encoding) if options.regions else {}
    common = Hypotheses(
        regions=regions,
        region_weights=options.region_weights or EQUAL,
        between={text: _weights(text, list(regions), "region") for text in options.between or []},
        window=options.window and tuple(options.window),
        chroma=list(dict.fromkeys(options.chroma or [])),
        latency=options.measure == LATENCY,
        correction=options.correction,
        n_permutations=options.n_permutations,
        seed=options.seed,
    )
    needed = any(getattr(options, name) for name in NEED_A_SURVEY)
    if not (found := _survey(jobs, bool(regions)) if needed else []):
        return common, common  # if none can be read, each job will say why
    _check_contents(found, common, options.regions)

    names = _Names(found, options.within)
    contrasts = {text: names.read(text) for text in options.contrast or []}
    f_tests = {text: list(map(names.read, names.split(text))) for text in options.f_test or []}
    clusters = {text: names.read(text) for text in options.cluster_test or []}
    of_a_recording = replace(
        common,
        contrasts={text: one for text, one in contrasts.items() if names.are_plain(one)},
        f_tests={text: each for text, each in f_tests.items() if all(map(names.are_plain, each))},
    )
    of_the_group = replace(
        common,
        contrasts={text: names.in_group(one) for text, one in contrasts.items()},
        f_tests={text: list(map(names.in_group, each)) for text, each in f_tests.items()},
        clusters={text: names.in_group(one) for text, one in clusters.items()},
    )
    n_sums = _check_sites(of_the_group)
    if group is not None and len(group.subjects) > 1:
        _check_subjects(of_the_group, n_sums, group, jobs, found)
    return of_a_recording, of_the_group


def _survey(jobs: list[Job], with_pairs: bool) -> list[Contents]:
    """Read each recording. One that cannot be read, and any note, is left to its job."""
    found = []
    hidden = None if len(jobs) > 1 else True
    for job in tqdm(jobs, desc="Checking the model", unit="recording", leave=False, disable=hidden):
        with collect_notes() as notes, suppress(Exception):
            found.append(_read_contents(job, with_pairs, notes))
    return found


def _read_contents(job: Job, with_pairs: bool, notes: list[str]) -> Contents:
    options, raw, pairs, refusal = job.options, job.read(), set(), ""
    timeline = read_timeline(raw)
    event_id, signals = choose_conditions(raw, options.conditions), options.continuous or []
    trials = read_trials(raw, timeline, event_id=event_id, required=not signals)
    times = read_window(raw, trials, options.tmin, options.tmax)
    try:
        trials = with_slopes(raw, timeline, trials, options.modulators)
    except ValueError as error:
        # A column that could not be read has its cause among the notes.
        causes = [n for n in notes if any(f" {one}" in n for one in options.modulators or [])]
        refusal = " ".join([reword(str(error)), *causes])
    if with_pairs:
        info = convert(raw, options).info
        pairs = {pair_of(info.ch_names[i]) for i in find_roles(info, job.short).long}
    return Contents(job.source, trials.effects + signals, pairs, times, timeline.sfreq, refusal)


class _Names:
    """The study's conditions, plain and with a label such as the session's.

    A contrast is read once, against all of them. Otherwise ``tap/2`` would be half of ``tap``
    wherever the second session is unknown.
    """

    def __init__(self, found: list[Contents], within: list[str] | None) -> None:
        self.within = within
        self.labelled: dict[str, dict[str, None]] = {}
        for one in found:
            labels = [one.source.label(each) for each in ([within] if within else POOLED)]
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


def _check_contents(found: list[Contents], asked: Hypotheses, table: Path) -> None:
    """Refuse modulators, regions from that ``table`` and a window that the recordings lack."""
    if refused := {one.source.name: one.refusal for one in found if one.refusal}:
        first = "{}: {}".format(*next(iter(refused.items())))
        if len(refused) == len(found):
            raise ValueError(first)
        raise ValueError(
            f"The modulators cannot be fitted in {listing(refused, 8)}. Correct their events, or "
            f"leave them out with --exclude. In {first}"
        )
    pairs = set().union(*(one.pairs for one in found))
    for region, members in asked.regions.items():
        if unknown := listing(name for name in members if name not in pairs):
            raise ValueError(
                f"In {table.name}, the region {region!r} names {unknown}, which no recording has "
                f"as a long pair. Use pairs such as {listing(sorted(pairs), 4)}."
            )
    for one in found:
        try:
            read_mean_window(asked.window, one.times, one.sfreq)
        except ValueError as error:
            raise ValueError(f"{one.source.name}: --{error}") from None


def _check_sites(asked: Hypotheses) -> int:
    """Refuse regions that cannot differ. Return the most sums of channels that one F test takes."""
    pairs = dict.fromkeys(pair for own in asked.regions.values() for pair in own) or ["S1_D1"]
    names = [f"{pair} {kind}" for pair in pairs for kind in HAEMOGLOBIN]
    info = mne.create_info(names, 1.0, [*HAEMOGLOBIN] * len(pairs))
    if asked.between:
        read_sites(info, asked.regions, list(asked.between))
    tables = asked.f_test_sites if asked.f_tests else []
    return max((len(read_sites(info, **one, jointly=True)[0].sums) for one in tables), default=1)


def _check_subjects(
    asked: Hypotheses, n_sums: int, group: GroupPlan, jobs: list[Job], found: list[Contents]
) -> None:
    """Refuse a test without a subject for each of its values and each of the model's terms."""
    held: dict[str, set[str]] = {subject: set() for subject in group.subjects}
    within = jobs[0].options.within
    for one in found:
        label = f"/{one.source.label(within)}" if within else ""
        held.get(one.source.subject, set()).update(name + label for name in one.conditions)
    read = {one.source.name for one in found}
    unread = {job.source.subject for job in jobs if job.source.name not in read}
    tests = [(text, [one], 1) for text, one in (asked.contrasts | asked.clusters).items()]
    tests += [(text, each, n_sums) for text, each in asked.f_tests.items()]
    for text, contrasts, factor in tests:
        names = sorted(set().union(*contrasts))
        n_values = factor * np.linalg.matrix_rank([[c.get(n, 0) for n in names] for c in contrasts])
        count = sum(subject in unread or own.issuperset(names) for subject, own in held.items())
        if count < (needed := n_values + len(group.terms)):
            remedy = (
                "Test fewer at once" if n_values > 1 else "Check the files' subjects and labels"
            )
            raise ValueError(
                f"The group's test of {text!r} needs {needed} subjects who have {listing(names)}, "
                f"and the study has {count}: {n_values} for the values tested in each, and "
                f"{len(group.terms)} for the model's terms. {remedy}, or add subjects."
            )
