"""A group's report. Each figure is drawn from the rows of a table that is written beside it."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from .._group.formula import INTERCEPT, MEAN
from .._group.permutation import count_flips
from .._group.results import GroupResults, group_state
from .._group.tables import spread_tables
from .._group.waveforms import group_waveforms
from .._quality.assess import GOOD, POOR, UNKNOWN
from .._recording.checks import listing
from .._recording.positions import find_frame
from .._results.bands import ALPHA
from .._results.base import Query
from .._results.contrasts import read_conditions
from .._results.figures import brain_figure
from .._results.sites import read_sites
from .._version import __version__
from .._viz.maps import NO_RESULT, ProbeMap, plot_verdicts
from .._viz.responses import Beside
from .._viz.style import LOOKS, OFF_SCREEN
from .._viz.subjects import MOST_PANELS, plot_subjects
from .findings import (
    MICRO,
    MOST_ROWS,
    add_curves,
    add_f_tests,
    add_map,
    add_tests,
    of_regions,
    with_figures,
)
from .hypotheses import (
    CHANNELS,
    CLUSTERS,
    CONTRASTS,
    F_TESTS,
    REGIONS,
    Hypotheses,
    Tables,
    Weights,
    region_options,
    t_test_chroma,
)
from .methods import describe_methods
from .page import Page
from .study import EVERY, WHOLE_STUDY, StudySummary, note_table, quality_table
from .verdict import FAILED, FAIR, FAIR_LOSS, POOR_LOSS, VERDICTS

FEW_SUBJECTS = 5  # below this, a 95 % band is over three standard errors wide on each side
OF_ALL = "mean of all subjects"
MEAN_CURVE = "The mean of the subjects' unshrunk responses, with its 95 % band."
# The colour of a pair that is poor in at most this share of the recordings.
SHARES = {0.0: "#c7e9c0", FAIR_LOSS: "#fee8c8", POOR_LOSS: "#fc8d59", 1.0: "#b2182b"}


def group_report(
    group: GroupResults, study: StudySummary, asked: Hypotheses, tables: Tables, notes: list[str]
) -> Page:
    """Return the report: verdict, notes, findings, regions, channels, quality and methods."""
    page = Page("Group results")
    page.add_verdict(*_judge(quality_table(study), study))
    _add_notes(page, group, study, [*_power_notes(group, asked), *notes], influence_notes(tables))
    tests = _shown_tests(tables)
    in_regions = of_regions(tests, asked)
    has_slopes = bool(group_state(group).design.numbers or study.options["modulators"])
    _add_overview(page, tests, in_regions, asked, has_slopes)
    weights = asked.contrasts | {name: {name: 1.0} for name in group.conditions}
    for section, add, rows in (
        ("Regions", _add_regions, tests[in_regions]),
        ("Channels", _add_channels, tests[~in_regions]),
    ):
        if names := [name for name in weights if name in set(rows["Condition"])]:
            page.add_section(section)
        for name in with_figures(page, names):
            page.add_heading(name)
            add(page, group, weights[name], rows[rows["Condition"] == name], asked)
    if F_TESTS in tables:
        add_f_tests(
            page, _shown_terms(tables[F_TESTS], MEAN in tables), asked, f"group_{F_TESTS}.csv"
        )
    if CLUSTERS in tables:
        _add_clusters(page, _shown_terms(tables[CLUSTERS], MEAN in tables))
    _add_quality(page, study, ProbeMap(group.info))
    page.add_section("Methods")
    methods = describe_methods(study, asked)
    for paragraph in methods.paragraphs:
        page.add_text(paragraph)
    page.add_list(methods.references, "References")
    return page


def influence_notes(tables: Tables) -> list[str]:
    """Return who alone decides which of these very tests."""
    notes = (note for table in tables.values() for note in table.attrs["notes"])
    return list(dict.fromkeys(note.removesuffix(" See plot_subjects().") for note in notes))


def _shown_tests(tables: Tables) -> pd.DataFrame:
    """Return the t tests to show, each row with its ``file``."""
    kinds = [kind for kind in (MEAN, CONTRASTS, CHANNELS, REGIONS) if kind in tables]
    tests = pd.concat([tables[k].assign(file=f"group_{k}.csv") for k in kinds], ignore_index=True)
    tests.attrs = {}
    tests = _shown_terms(tests, MEAN in tables)
    return tests.drop_duplicates(["Condition", "term", "ch_name", "Chroma"])


def _shown_terms(table: pd.DataFrame, has_covariates: bool) -> pd.DataFrame:
    """Return the rows of the mean of all subjects, under that name, and of every effect.

    Beside covariates, the intercept is a reference level's mean, and is left to the files.
    """
    rows = table[table["term"] != INTERCEPT] if has_covariates else table
    return rows.assign(term=rows["term"].replace([MEAN, INTERCEPT], OF_ALL))


def _add_quality(page: Page, study: StudySummary, probe: ProbeMap) -> None:
    page.add_section("Quality")
    table = quality_table(study)

    def share(part: str, whole: str) -> list[str]:
        pairs = zip(table[part], table[whole], strict=True)
        return ["–" if pd.isna(n) else f"{n} of {total}" for n, total in pairs]

    def number(values: pd.Series, form: str) -> list[str]:
        return ["–" if np.isnan(value) else format(value, form) for value in values]

    columns = {
        "Recording": table["recording"],
        "Verdict": table["verdict"],
        "In the group": np.where(table["in_group"], "yes", "no"),
        "Poor pairs": share("n_poor", "n_pairs"),
        "Marked bad": number(table["n_bad"].astype(float), ".0f"),
        "Motion (%)": number(100 * table["motion"], ".1f"),
        "Usable trials": share("n_trials", "n_trials_marked"),
        "SE of HbO (µM)": number(MICRO * table["median_se"], ".2g"),
    }
    links = {one.name: one.report for one in study.members if one.summary}
    page.add_table(pd.DataFrame(columns), "The worst first, from group_quality.csv.", links)
    worst = table[table["verdict"].isin([FAILED, POOR])]
    page.add_list(f"{one.recording}: {one.reason}" for one in worst.itertuples())

    used = [one.summary for one in study.members if one.summary and one.name in study.in_group]
    counts = Counter(pair for summary in used for pair in summary.poor_pairs)
    numbers = pd.DataFrame({"pair": probe.pairs, "n_poor": [counts[p] for p in probe.pairs]})
    colours = SHARES if any(summary.judged for summary in used) else SHARES | {0.0: NO_RESULT}
    shades = [
        next(c for most, c in colours.items() if counts[pair] <= most * len(used))
        for pair in probe.pairs
    ]
    key = {f"up to {most:.0%}" if most else "none": colour for most, colour in colours.items()}
    page.add_figure(
        "Poor pairs",
        plot_verdicts(probe, shades, np.zeros(len(shades), bool), key, OFF_SCREEN),
        numbers.assign(n_recordings=len(used)),
        f"The share of the group's recordings in which each long pair is poor. {probe.view}",
    )


def _judge(table: pd.DataFrame, study: StudySummary) -> tuple[str, str]:
    """Judge the recordings that count as a recording's pairs are, and say what to know."""
    counts = table["verdict"].value_counts()
    shares = listing(f"{counts[name]} {name}" for name in VERDICTS if name in counts)
    text = f"Of {len(table)} recordings: {shares}."
    used = table[table["in_group"]]
    if poor := listing(used["recording"][used["verdict"] == POOR], 8):
        text += f" Poor, and counted in the results: {poor}. --exclude poor leaves them out."
    if unused := listing(table["recording"][~table["in_group"]], 8):
        text += f" Not counted: {unused}."
    if study.excluded:
        text += f" Excluded beforehand: {listing(study.excluded, 8)}."
    share = used["verdict"].value_counts(normalize=True).reindex(VERDICTS, fill_value=0.0)
    if share[POOR] > POOR_LOSS:
        return POOR, text
    if share[POOR] or FAILED in counts or share[FAIR] > FAIR_LOSS:
        return FAIR, text
    return UNKNOWN if share[UNKNOWN] > share[GOOD] else GOOD, text


def _power_notes(group: GroupResults, asked: Hypotheses) -> list[str]:
    n, notes = len(group.subjects), []
    if 1 < n < FEW_SUBJECTS:
        notes.append("With so few subjects the bands are wide, and the tests have little power.")
    flips = min(count_flips(n), asked.n_permutations)
    if (asked.correction == "permutation" or asked.clusters) and 1 / flips >= ALPHA:
        notes.append(
            f"There are only {flips} permutations, so none of their p-values can be below "
            f"1/{flips}, however strong the effect."
        )
    return notes


def _add_notes(
    page: Page, group: GroupResults, study: StudySummary, notes: list[str], deciding: list[str]
) -> None:
    page.add_section("Study and notes")
    effects = "random effects" if len(group.subjects) > 1 else "one person's runs, fixed effects"
    page.add_facts(
        {
            "Subjects": f"{len(group.subjects)}, with {len(study.in_group)} recordings",
            "Conditions": listing(group.conditions),
            "Model": f"{effects}, weighted by precision; terms: {listing(group.terms)}",
            "Software": f"mne-kfa {__version__}",
        }
    )
    table = note_table(study.members, notes)
    common = table["recordings"].isin([WHOLE_STUDY, EVERY])
    page.add_list(n if who == WHOLE_STUDY else f"{who}: {n}" for n, who in table[common].to_numpy())
    others = [f"{who}: {note}" for note, who in table[~common].to_numpy()]
    page.add_list(others, f"Notes on some of the recordings ({len(others)})")
    page.add_list(deciding, f"Results that one subject decides ({len(deciding)})")


def _add_overview(
    page: Page, tests: pd.DataFrame, in_regions: pd.Series, asked: Hypotheses, has_slopes: bool
) -> None:
    page.add_section("Findings")
    order = list(dict.fromkeys([*asked.contrasts, *tests["Condition"]]))
    rows = []
    for (name, term), own in tests.groupby(["Condition", "term"], sort=False):
        channels, regions = own[~in_regions[own.index]], own[in_regions[own.index]]
        count = f"{asked.significant(channels).sum()} of {channels[asked.p_column].count()}"
        found = regions[asked.significant(regions)].itertuples()
        places = listing(f"{one.ch_name} ({LOOKS[one.Chroma].label})" for one in found)
        rows.append((name, term, count, places or "none"))
    rows.sort(key=lambda row: order.index(row[0]))
    table = pd.DataFrame(rows, columns=["Contrast or condition", "Term", "Channels", "Regions"])
    page.add_table(
        table if in_regions.any() else table.drop(columns="Regions"),
        f"Where {asked.p_label} is below {ALPHA:g}. For each term, the correction covers all the "
        "conditions together and each contrast alone"
        + f", with {asked.families} apart" * bool(asked.regions)
        + f". The amplitude is the {asked.amplitude}, and tests are two-sided."
        + " A term with [T.level] is that level less the reference level."
        * any("[T." in term for term in tests["term"].unique())
        + " The amplitude of a covariate that is a number, or of a modulator, is the change for "
        "one unit of it." * has_slopes,
    )


def _add_regions(
    page: Page, group: GroupResults, weights: Weights, rows: pd.DataFrame, asked: Hypotheses
) -> None:
    """Add one condition's or contrast's waveforms, its subjects, and its tests."""
    name, state = rows["Condition"].iloc[0], group_state(group)
    contrasts = dict(zip([name], read_conditions(weights, group.conditions).values(), strict=True))
    where: dict[str, Any] = {"regions": asked.regions, "region_weights": asked.region_weights}
    query = Query(contrasts, read_sites(group.info, **where))
    people = group_waveforms(state, group.terms[0], query, "pointwise")[name].subjects
    beside = [Beside("subject", {name: people}, opacity=0.35)] * (len(people) > 1)
    caption = f"{MEAN_CURVE} Channels are averaged, {asked.averaging}."
    curves = _mean_curves(group, weights, **where)
    add_curves(page, f"Regions: {name}", caption, name, *curves, *beside, layout="grid")

    sites = [
        site
        for options in region_options(asked)
        for site in read_sites(group.info, chroma=t_test_chroma(asked), **options)
    ]
    query = Query(contrasts, sites[:MOST_PANELS], asked.window)
    covariates: list[str | None] = [*state.design.columns] or [None]
    for covariate in covariates if len(people) > 1 else []:
        subjects, means = spread_tables(state, query, covariate)
        by = f" by {covariate}" * bool(covariate)
        page.add_figure(
            f"Subjects in {name}{by}",
            plot_subjects(group.info, subjects, means, covariate, OFF_SCREEN),
            pd.concat([subjects, means.assign(subject="estimate")]),
            f"Each subject's amplitude in each region{by}. A subject who decides a result is named."
            + " The estimate is not adjusted for other covariates."
            * (len(state.design.columns) > 1),
        )
    first = {"term": "Term", "ch_name": "Region"}
    add_tests(page, rows, asked, first, f"From {' and '.join(rows['file'].unique())}.")


def _add_channels(
    page: Page, group: GroupResults, weights: Weights, rows: pd.DataFrame, asked: Hypotheses
) -> None:
    """Add one condition's or contrast's maps, its view of the brain, and its curves."""
    name = rows["Condition"].iloc[0]
    for term, own in rows.groupby("term", sort=False):
        file = own["file"].iloc[0]
        add_map(page, group.info, own.drop(columns="file"), asked, f"{name}: {term}", file)
    mean = rows[(rows["term"] == OF_ALL) & (rows["Chroma"] == rows["Chroma"].min())]
    if find_frame(group.info).to_head is not None:
        figure = brain_figure(group.info, mean, "theta", name, axes=OFF_SCREEN)
        caption = f"The {OF_ALL}, projected on the cortex below each pair, whatever its p."
        page.add_figure(f"Brain: {name}", figure, mean.drop(columns="file"), caption, folded=True)
    curves = _mean_curves(group, weights)
    add_curves(page, f"All pairs: {name}", MEAN_CURVE, name, *curves, folded=bool(asked.regions))


def _mean_curves(group: GroupResults, weights: Weights, **where: Any) -> tuple[Any, Any]:
    [mean], [sd] = (
        group.to_evokeds(conditions=weights, kind=kind, **where).values() for kind in ("mean", "sd")
    )
    return mean, sd


def _add_clusters(page: Page, table: pd.DataFrame) -> None:
    page.add_section("Clusters")
    rows = [
        (
            c.Condition,
            c.term,
            c.ch_names,
            f"{c.tmin:g} to {c.tmax:g}",
            f"{c.mass:.1f}",
            f"{c.p_corrected:.2g}",
        )
        for c in table[table["p_corrected"] < ALPHA].head(MOST_ROWS).itertuples()
    ]
    page.add_table(
        pd.DataFrame(rows, columns=["Contrast", "Term", "Channels", "Time (s)", "Mass", "p"]),
        f"{len(rows)} of the {len(table)} clusters in group_{CLUSTERS}.csv have a corrected p "
        f"below {ALPHA:g}. A cluster shows that there is an effect, and not where or when.",
    )
