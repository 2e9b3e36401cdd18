"""What is to be tested, and the tables that answer it, for a fit and a group alike."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import pandas as pd

from .._group.formula import INTERCEPT, MEAN
from .._group.results import GroupResults, group_state
from .._recording.channels import pair_of
from .._recording.checks import listing, warn
from .._results.bands import ALPHA
from .._results.base import LATENCY, Results
from .._results.corrections import NAMES, PERMUTATIONS
from .._results.regions import EQUAL
from .._results.sites import JOINT, TOTAL, UntestableError, read_sites

Weights = dict[str, float]
Tables = dict[str, pd.DataFrame]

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

    def significant(self, table: pd.DataFrame) -> pd.Series:
        """Flag a table's findings."""
        return table[self.p_column] < ALPHA


def run_tests(results: Results, asked: Hypotheses) -> Tables:
    """Return the tables that have rows. What the results cannot answer gets a note.

    A correction covers one call's rows: all conditions together, and each contrast alone.
    """
    asked = answerable(results, asked)
    tables = _joined(_t_tables(results, asked) | {F_TESTS: _f_tables(results, asked)}, asked)
    _note_lost_response(tables[CHANNELS])
    return tables


def _note_lost_response(table: pd.DataFrame) -> None:
    """Say if a bad pair has a chromophore's clearest response, and that would pass Bonferroni's."""
    clear = table[table["p_value"] < ALPHA / len(table)].sort_values("p_value", kind="stable")
    best = clear.drop_duplicates("Chroma")
    if lost := listing(
        f"{row.ch_name} (t = {row.t:.1f})" for row in best[best["bad"]].itertuples()
    ):
        warn(
            f"The clearest response is in {lost}, which is marked bad, and so stays out of regions "
            "and the group. Look at its curve. If that is sound, do not mark the pair bad."
        )


def run_group_tests(group: GroupResults, asked: Hypotheses) -> Tables:
    """Add the mean of all subjects where the terms lack it, each one's numbers, and clusters.

    ``asked`` is what `answerable` leaves.
    """
    parts = _t_tables(group, asked) | {F_TESTS: _f_tables(group, asked)}
    if group.terms != [INTERCEPT]:
        plain = GroupResults(group_state(group).without_covariates())
        parts[MEAN] = [table for own in _t_tables(plain, asked).values() for table in own]
        parts[F_TESTS][:0] = _f_tables(plain, asked)
    if asked.latency:
        of_time = replace(asked, window=None, chroma=[c for c in asked.chroma if c != TOTAL])
        tables = _t_tables(group, of_time, measure=LATENCY).values()
        parts[LATENCIES] = [table for own in tables for table in own]
    chosen: dict[str, Any] = {"window": asked.window, "chroma": t_test_chroma(asked)}
    parts[SUBJECTS] = [
        table
        for where in [{}, *region_options(asked)]
        for table in _of_each(
            lambda weights, w=where: group.to_subject_dataframe(conditions=weights, **w, **chosen),
            asked,
        )
    ]
    terms = [None, *(term for term in group.terms if term != INTERCEPT)]
    chosen |= {"n_permutations": asked.n_permutations, "seed": asked.seed}
    parts[CLUSTERS] = []
    for (text, weights), term in product(asked.clusters.items(), terms):
        with _noting(f"The waveform of {text!r} was not tested."):
            table = group.cluster_test(weights, term=term, **chosen)
            names = table["ch_names"].map(", ".join)
            parts[CLUSTERS].append(table.assign(Condition=text, ch_names=names))
    return _joined(parts, asked)


def f_test_options(asked: Hypotheses) -> list[dict[str, Any]]:
    """Return the places and the chromophores of each F test's tables."""
    chromas = [t_test_chroma(asked)] if asked.chroma != [JOINT] else []
    chromas += [[JOINT]] * (JOINT in asked.chroma)
    return [where | {"chroma": one} for where in [{}, *region_options(asked)] for one in chromas]


def _f_tables(results: Results, asked: Hypotheses) -> list[pd.DataFrame]:
    tables = []
    for (text, each), where in product(asked.f_tests.items(), f_test_options(asked)):
        with _noting(f"Rows of the F test of {text!r} are missing."):
            tables.append(results.f_test(each, **_options(asked) | where).assign(Condition=text))
    return tables


@contextmanager
def _noting(loss: str) -> Iterator[None]:
    """Let one test that cannot be made cost a note, and not all the other results."""
    try:
        yield
    except UntestableError as error:
        warn(f"{loss} {error}")


def _t_tables(results: Results, asked: Hypotheses, **more: Any) -> dict[str, list[pd.DataFrame]]:
    def tests(where: dict[str, Any]) -> list[pd.DataFrame]:
        options = where | _options(asked) | more
        return _of_each(
            lambda one: (
                results.contrast(one, **options) if one else results.to_dataframe(**options)
            ),
            asked,
        )

    conditions, *contrasts = tests({})
    regions = [table for where in region_options(asked) for table in tests(where)]
    return {CHANNELS: [conditions], CONTRASTS: contrasts, REGIONS: regions}


def _of_each(make: Callable[..., pd.DataFrame], asked: Hypotheses) -> list[pd.DataFrame]:
    """Return the table of all conditions, and then that of each contrast, named by its text."""
    tables = [make(None)]
    for text, weights in asked.contrasts.items():
        table = make(weights)
        spelt = repr(table["Condition"].iloc[0]) if len(table) else text
        table.attrs["notes"] = [n.replace(spelt, repr(text)) for n in table.attrs.get("notes", [])]
        tables.append(table.assign(Condition=text))
    return tables


def t_test_chroma(asked: Hypotheses) -> list[str] | None:
    """Return the chromophores of the t tests."""
    return [name for name in asked.chroma if name != JOINT] or None


def _options(asked: Hypotheses) -> dict[str, Any]:
    shared = ("window", "correction", "n_permutations", "seed")
    return {name: getattr(asked, name) for name in shared} | {
        "chroma": t_test_chroma(asked),
        "fdr": True,
    }


def region_options(asked: Hypotheses) -> list[dict[str, Any]]:
    """Return the arguments for the regions, and for the contrasts between them."""
    regions = [{"regions": asked.regions, "region_weights": asked.region_weights}] * bool(
        asked.regions
    )
    return regions + [one | {"between": list(asked.between)} for one in regions if asked.between]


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
        warn(f"The regions were tested without {listing(absent)}: no long pair is so named here.")
    regions = {name: [p for p in own if p in held] for name, own in asked.regions.items()}
    regions = {name: own for name, own in regions.items() if own}

    def among(tests: dict[str, Any], known: Iterable[str]) -> dict[str, Any]:
        kept = {}
        for text, test in tests.items():
            names = set().union(*test) if isinstance(test, list) else set(test)
            if lacking := listing(sorted(names.difference(known))):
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
