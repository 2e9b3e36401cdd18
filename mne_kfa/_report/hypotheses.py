"""What is to be tested, and the tables that answer it, for a fit and a group alike."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, product
from typing import Any

import pandas as pd

from .._group.formula import INTERCEPT, MEAN
from .._group.results import GroupResults, group_state
from .._recording.channels import pair_of
from .._recording.checks import listing, warn
from .._results.base import LATENCY, Results
from .._results.corrections import NAMES, PERMUTATIONS
from .._results.sites import EQUAL, JOINT, TOTAL, UntestableError, read_sites
from .._results.waveforms import ALPHA

Weights = dict[str, float]
Tables = dict[str, pd.DataFrame]
Arguments = dict[str, Any]

# The tables' names, which end their files' names.
CHANNELS, CONTRASTS, REGIONS, F_TESTS = "table", "contrasts", "regions", "f_tests"
SUBJECTS, CLUSTERS, LATENCIES = "subjects", "clusters", "latency"  # and MEAN, after its one term


@dataclass(frozen=True)
class Hypotheses:
    """The tests beyond each condition in each channel. Each contrast is known by its text."""

    contrasts: dict[str, Weights] = field(default_factory=dict)
    f_tests: dict[str, list[Weights]] = field(default_factory=dict)
    clusters: dict[str, Weights] = field(default_factory=dict)
    regions: dict[str, list[str]] = field(default_factory=dict)
    region_weights: str = EQUAL
    between: dict[str, Weights] = field(default_factory=dict)
    window: tuple[float, float] | None = None
    chroma: list[str] = field(default_factory=list)
    latency: bool = False
    correction: str | None = None
    n_permutations: int = PERMUTATIONS
    seed: int = 0

    @property
    def p_column(self) -> str:
        """The column that decides what counts as a finding."""
        return "p_corrected" if self.correction else "p_fdr"

    @property
    def p_label(self) -> str:
        """That column's name for a reader."""
        return f"p ({NAMES[self.correction or 'fdr']})"

    @property
    def families(self) -> str:
        """The kinds of rows that are corrected apart, where there are regions."""
        if self.between:
            return "channels, regions and contrasts between regions"
        return "channels and regions"

    @property
    def averaging(self) -> str:
        """How a region combines its channels."""
        return "with equal weights" if self.region_weights == EQUAL else "weighted by their noise"

    @property
    def amplitude(self) -> str:
        """What ``theta`` is."""
        if self.window:
            return "mean of the unshrunk response from {:g} to {:g} s".format(*self.window)
        return "peak of the unshrunk response"

    @property
    def t_chroma(self) -> list[str] | None:
        """The chromophores of the t tests; None for the default."""
        return [name for name in self.chroma if name != JOINT] or None

    @property
    def in_regions(self) -> list[Arguments]:
        """The library's arguments for any regions, and then for any contrasts between them."""
        where = {"regions": self.regions, "region_weights": self.region_weights}
        if self.between:
            return [where, where | {"between": list(self.between)}]
        return [where] if self.regions else []

    @property
    def f_test_sites(self) -> list[Arguments]:
        """The places and the chromophores of each F test's tables."""
        chromas = [self.t_chroma] if self.chroma != [JOINT] else []
        chromas += [[JOINT]] * (JOINT in self.chroma)
        return [where | {"chroma": one} for where in [{}, *self.in_regions] for one in chromas]

    @property
    def arguments(self) -> Arguments:
        """Those that every t test and F test takes."""
        shared = ("window", "correction", "n_permutations", "seed")
        return {name: getattr(self, name) for name in shared} | {"fdr": True}

    def significant(self, table: pd.DataFrame) -> pd.Series:
        """Flag a table's findings."""
        return table[self.p_column] < ALPHA


def run_tests(results: Results, asked: Hypotheses) -> Tables:
    """Return the tables that have rows, for the tests that `answerable` leaves.

    A correction covers one call's rows: all conditions together, and each contrast alone.
    """
    tables = _joined(_t_tables(results, asked) | {F_TESTS: _f_tables(results, asked)}, asked)
    table = tables[CHANNELS]
    clear = table[table["p_value"] < ALPHA / len(table)].sort_values("p_value", kind="stable")
    best = clear.drop_duplicates("Chroma")  # of each chromophore, if it passes Bonferroni's
    if lost := [f"{row.ch_name} (t = {row.t:.1f})" for row in best[best["bad"]].itertuples()]:
        warn(
            f"The clearest response is in {listing(lost)}, which is marked bad, and so stays out "
            "of regions and the group. Look at its curve. If it is sound, do not mark the pair bad."
        )
    return tables


def run_group_tests(group: GroupResults, asked: Hypotheses) -> Tables:
    """Add the mean of all subjects where the terms lack it, each one's numbers, and clusters."""
    parts = _t_tables(group, asked) | {F_TESTS: _f_tables(group, asked)}
    if group.terms != [INTERCEPT]:
        plain = GroupResults(group_state(group).without_covariates())
        parts[MEAN] = [*chain(*_t_tables(plain, asked).values())]
        parts[F_TESTS][:0] = _f_tables(plain, asked)
    if asked.latency:
        of_time = replace(asked, window=None, chroma=[c for c in asked.chroma if c != TOTAL])
        parts[LATENCIES] = [*chain(*_t_tables(group, of_time, measure=LATENCY).values())]
    chosen: Arguments = {"window": asked.window, "chroma": asked.t_chroma}
    parts[SUBJECTS], parts[CLUSTERS] = [], []
    for where in [{}, *asked.in_regions]:
        each = partial(group.to_subject_dataframe, **where, **chosen)
        parts[SUBJECTS].append(each())
        parts[SUBJECTS] += (_named(each(conditions=w), text) for text, w in asked.contrasts.items())
    terms = [None, *(term for term in group.terms if term != INTERCEPT)]
    chosen |= {"n_permutations": asked.n_permutations, "seed": asked.seed}
    for (text, weights), term in product(asked.clusters.items(), terms):
        with _noting(f"The waveform of {text!r} was not tested."):
            table = group.cluster_test(weights, term=term, **chosen)
            names = table["ch_names"].map(", ".join)
            parts[CLUSTERS].append(table.assign(Condition=text, ch_names=names))
    return _joined(parts, asked)


def _t_tables(results: Results, asked: Hypotheses, **more: Any) -> dict[str, list[pd.DataFrame]]:
    def tests(where: Arguments) -> list[pd.DataFrame]:
        options = where | asked.arguments | {"chroma": asked.t_chroma} | more
        each = (_named(results.contrast(w, **options), text) for text, w in asked.contrasts.items())
        return [results.to_dataframe(**options), *each]

    conditions, *contrasts = tests({})
    regions = [table for where in asked.in_regions for table in tests(where)]
    return {CHANNELS: [conditions], CONTRASTS: contrasts, REGIONS: regions}


def _f_tables(results: Results, asked: Hypotheses) -> list[pd.DataFrame]:
    tables = []
    for (text, each), sites in product(asked.f_tests.items(), asked.f_test_sites):
        with _noting(f"Rows of the F test of {text!r} are missing."):
            tables.append(results.f_test(each, **asked.arguments, **sites).assign(Condition=text))
    return tables


@contextmanager
def _noting(loss: str) -> Iterator[None]:
    """Let one test that cannot be made cost a note, and not all the other results."""
    try:
        yield
    except UntestableError as error:
        warn(f"{loss} {error}")


def _named(table: pd.DataFrame, text: str) -> pd.DataFrame:
    """Call a contrast by the user's own text, in its table and its notes."""
    spelt = repr(table["Condition"].iloc[0]) if len(table) else text
    table.attrs["notes"] = [n.replace(spelt, repr(text)) for n in table.attrs.get("notes", [])]
    return table.assign(Condition=text)


def _joined(parts: dict[str, list[pd.DataFrame]], asked: Hypotheses) -> Tables:
    tables = {}
    for kind, own in parts.items():
        if own:
            table = pd.concat(own, ignore_index=True)
            numbers = table.columns.intersection(["Source", "Detector"])
            table = tables[kind] = table.astype(dict.fromkeys(numbers, "Int64"))
            table.attrs["notes"] = [note for one in own for note in one.attrs.get("notes", [])]
            if asked.window and kind != LATENCIES:
                table["window_start"], table["window_stop"] = asked.window
    return tables


def answerable(results: Results, asked: Hypotheses) -> Hypotheses:
    """Leave out the pairs that the results lack, and the tests that they cannot answer."""
    held = set(map(pair_of, results.ch_names))
    if absent := {pair: None for own in asked.regions.values() for pair in own if pair not in held}:
        warn(f"The regions were tested without {listing(absent, 8)}: there is no such long pair.")
    regions = {name: [p for p in own if p in held] for name, own in asked.regions.items()}
    regions = {name: own for name, own in regions.items() if own}

    def among(tests: dict[str, Any], known: Iterable[str]) -> dict[str, Any]:
        kept = {}
        for text, test in tests.items():
            names = set().union(*test) if isinstance(test, list) else set(test)
            if lacking := listing(sorted(names.difference(known)), 8):
                warn(f"{text!r} was not tested, since there is no result for {lacking}.")
            else:
                kept[text] = test
        return kept

    between = {}
    for text, weights in among(asked.between, regions).items():
        with _noting(f"{text!r} was not tested."):
            read_sites(results.info, regions, weights)
            between[text] = weights
    return replace(
        asked,
        contrasts=among(asked.contrasts, results.conditions),
        f_tests=among(asked.f_tests, results.conditions),
        clusters=among(asked.clusters, results.conditions),
        regions=regions,
        between=between,
    )
