"""A group's report. Each figure is drawn from the rows of a table that is written beside it."""

from collections import Counter

import numpy as np
import pandas as pd

from .._group.formula import INTERCEPT, MEAN
from .._group.permutation import count_flips
from .._group.results import GroupResults, group_state
from .._quality.assess import GOOD, POOR
from .._recording.checks import listing
from .._results.bands import ALPHA
from .._version import __version__
from .figures.axes import LOOKS, MICRO
from .figures.curves import curve_table
from .figures.maps import NO_RESULT, Mark, ProbeMap, draw_verdicts
from .figures.people import COLOURS, draw_subjects
from .findings import (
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
    SUBJECTS,
    Hypotheses,
    Tables,
)
from .methods import describe_methods
from .page import Page
from .study import EVERY, WHOLE_STUDY, StudySummary, note_table, quality_table
from .verdict import FAILED, FAIR, FAIR_LOSS, POOR_LOSS, VERDICTS

FEW_SUBJECTS = 5  # below this, a 95 % band is over three standard errors wide on each side
OF_ALL = "mean of all subjects"
# The colour of a pair that is poor in at most this share of the recordings.
SHARES = {0.0: "#c7e9c0", FAIR_LOSS: "#fee8c8", POOR_LOSS: "#fc8d59", 1.0: "#b2182b"}


def group_report(
    group: GroupResults, study: StudySummary, asked: Hypotheses, tables: Tables, notes: list[str]
) -> Page:
    """Return the report: quality, notes, findings, each contrast and condition, and methods."""
    page, probe = Page("Group results"), ProbeMap(group.info)
    _add_quality(page, study, probe)
    _add_notes(page, group, study, [*_power_notes(group, asked), *notes], influence_notes(tables))
    tests = _shown_tests(tables)
    in_regions = of_regions(tests, asked)
    has_slopes = bool(group_state(group).design.numbers or study.options["modulators"])
    _add_overview(page, tests, in_regions, asked, has_slopes)
    weights = asked.contrasts | {name: {name: 1.0} for name in group.conditions}
    for section, kind in (("Contrasts", CONTRASTS), ("Conditions", CHANNELS)):
        if kind not in tables:
            continue
        page.add_section(section)
        for name in with_figures(page, tables[kind]["Condition"].unique().tolist()):
            page.add_heading(name)
            own = tests["Condition"] == name
            if (own & in_regions).any():
                _add_regions(page, group, tests[own & in_regions], tables[SUBJECTS], asked)
            channels = tests[own & ~in_regions]
            for term, rows in channels.groupby("term", sort=False):
                file = rows["file"].iloc[0]
                add_map(page, probe, rows.drop(columns="file"), asked, f"{name}: {term}", file)
            curves = (group.to_evokeds(conditions=weights[name], kind=k) for k in ("mean", "sd"))
            add_curves(
                page,
                curve_table(*(evoked for one in curves for evoked in one.values())),
                channels[channels["term"] == OF_ALL],
                f"{name}: {OF_ALL}",
                "The mean of the subjects' unshrunk responses, with its 95 % band.",
            )
    if F_TESTS in tables:
        add_f_tests(
            page, _shown_terms(tables[F_TESTS], MEAN in tables), asked, f"group_{F_TESTS}.csv"
        )
    if CLUSTERS in tables:
        _add_clusters(page, _shown_terms(tables[CLUSTERS], MEAN in tables))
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
    page.add_verdict(*_judge(table, study))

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
    marks = {
        pair: Mark(next(c for most, c in colours.items() if counts[pair] <= most * len(used)))
        for pair in probe.pairs
    }
    legend = [(f"up to {most:.0%}" if most else "none", c, "dot") for most, c in colours.items()]
    page.add_figure(
        "Poor pairs",
        draw_verdicts(probe, numbers.assign(n_recordings=len(used)), marks, legend),
        f"The share of the group's recordings in which each long pair is poor. {probe.view}",
    )


def _judge(table: pd.DataFrame, study: StudySummary) -> tuple[str, str]:
    """Return the worst verdict among the recordings that count, and what a reader must know."""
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
    verdict = min(used["verdict"], key=VERDICTS.index)
    return FAIR if verdict == GOOD and FAILED in counts else verdict, text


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
    page: Page, group: GroupResults, rows: pd.DataFrame, subjects: pd.DataFrame, asked: Hypotheses
) -> None:
    name, first = rows["Condition"].iloc[0], {"term": "Term", "ch_name": "Region"}
    add_tests(page, rows, asked, first, f"Regions, from {' and '.join(rows['file'].unique())}.")
    own = subjects[(subjects["Condition"] == name) & of_regions(subjects, asked)]
    state = group_state(group)
    covariates = state.people.covariates
    factors = [c for c in covariates if c in own and covariates[c].nunique() <= len(COLOURS)]
    factor = next((c for c in factors if c not in state.design.numbers), None)
    page.add_figure(
        f"Subjects in {name}",
        draw_subjects(own, rows[rows["term"] == OF_ALL], factor, name),
        f"Each subject's amplitude in each region{f', by {factor}' if factor else ''}.",
    )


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
