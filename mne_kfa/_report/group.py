"""A group's report. Each figure is drawn from the rows of a table that is written beside it."""

from collections import Counter
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from .._group.formula import INTERCEPT, MEAN
from .._group.permutation import count_flips
from .._group.results import GroupResults, group_state
from .._group.tables import spread_tables
from .._group.waveforms import group_waveforms
from .._quality.assess import POOR
from .._recording.checks import listing
from .._recording.positions import find_frame
from .._results.base import Query
from .._results.contrasts import read_conditions
from .._results.figures import brain_figure
from .._results.sites import read_sites
from .._results.waveforms import ALPHA
from .._version import __version__
from .._viz.maps import NO_RESULT, ProbeMap, plot_verdicts
from .._viz.responses import Beside
from .._viz.style import LOOKS, OFF_SCREEN
from .._viz.subjects import MOST_PANELS, plot_subjects
from . import summary
from .findings import MICRO, MOST_ROWS, Report
from .hypotheses import CHANNELS, CLUSTERS, CONTRASTS, F_TESTS, REGIONS, Hypotheses, Tables, Weights
from .methods import cited_in, describe_methods
from .summary import EVERY, FAILED, FAIR_LOSS, POOR_LOSS, WHOLE_STUDY, Study

FEW_SUBJECTS = 5  # below this, a 95 % band is over three standard errors wide on each side
OF_ALL = "mean of all subjects"
MEAN_CURVE = "The mean of the subjects' unshrunk responses, with its 95 % band."
# The colour of a pair that is poor in at most this share of the recordings.
SHARES = {0.0: "#c7e9c0", FAIR_LOSS: "#fee8c8", POOR_LOSS: "#fc8d59", 1.0: "#b2182b"}


def group_report(
    group: GroupResults, study: Study, asked: Hypotheses, tables: Tables, notes: list[str]
) -> Report:
    """Return the report: verdict, notes, findings, regions, channels, quality and methods."""
    page, quality = Report("Group results", asked), summary.quality_table(study)
    page.add_verdict(*summary.judge_study(quality, study.excluded))
    _add_notes(page, group, study, [*_power_notes(group, asked), *notes], influence_notes(tables))
    tests = _shown_tests(tables)
    channels, regions = page.split(tests)
    has_slopes = bool(group_state(group).design.numbers or study.options["modulators"])
    _add_overview(page, tests, has_slopes)
    weights = asked.contrasts | {name: {name: 1.0} for name in group.conditions}
    for section, add, rows in (
        ("Regions", _add_regions, regions),
        ("Channels", _add_channels, channels),
    ):
        if names := [name for name in weights if name in set(rows["Condition"])]:
            page.add_section(section)
        for name in page.with_figures(names):
            page.add_heading(name)
            add(page, group, weights[name], rows[rows["Condition"] == name])
    if F_TESTS in tables:
        page.add_f_tests(_shown_terms(tables[F_TESTS], MEAN in tables), f"group_{F_TESTS}.csv")
    if CLUSTERS in tables:
        _add_clusters(page, _shown_terms(tables[CLUSTERS], MEAN in tables))
    _add_quality(page, quality, study, ProbeMap(group.info))
    page.add_section("Methods")
    for paragraph in (methods := describe_methods(study, asked)):
        page.add_text(paragraph)
    page.add_list(cited_in(methods), "References")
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


def _add_quality(page: Report, table: pd.DataFrame, study: Study, probe: ProbeMap) -> None:
    page.add_section("Quality")

    def share(part: str, whole: str) -> list[str]:
        pairs = zip(table[part], table[whole], strict=True)
        return ["–" if pd.isna(n) else f"{n} of {total}" for n, total in pairs]

    columns = {
        "Recording": table["recording"],
        "Verdict": table["verdict"],
        "In the group": np.where(table["in_group"], "yes", "no"),
        "Poor pairs": share("n_poor", "n_pairs"),
        "Marked bad": table["n_bad"],
        "Motion (%)": (100 * table["motion"]).map("{:.1f}".format, na_action="ignore"),
        "Usable trials": share("n_trials", "n_trials_marked"),
        "SE of HbO (µM)": (MICRO * table["median_se"]).map("{:.2g}".format, na_action="ignore"),
    }
    links = {one.name: one.report for one in study.members if one.summary}
    page.add_table(pd.DataFrame(columns), "The worst first, from group_quality.csv.", links)
    worst = table[table["verdict"].isin([FAILED, POOR])]
    page.add_list(f"{one.recording}: {one.reason}" for one in worst.itertuples())

    used = [one.summary for one in study.members if one.summary and one.name in study.in_group]
    counts = Counter(pair for one in used for pair in one.poor_pairs)
    numbers = pd.DataFrame({"pair": probe.pairs, "n_poor": [counts[p] for p in probe.pairs]})
    colours = SHARES if any(one.cardiac for one in used) else SHARES | {0.0: NO_RESULT}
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
    page: Report, group: GroupResults, study: Study, notes: list[str], deciding: list[str]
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
    table = summary.note_table(study.members, notes, 8)
    common = table["recordings"].isin([WHOLE_STUDY, EVERY])
    page.add_list(n if who == WHOLE_STUDY else f"{who}: {n}" for n, who in table[common].to_numpy())
    others = [f"{who}: {note}" for note, who in table[~common].to_numpy()]
    page.add_list(others, f"Notes on some of the recordings ({len(others)})")
    page.add_list(deciding, f"Results that one subject decides ({len(deciding)})")


def _add_overview(page: Report, tests: pd.DataFrame, has_slopes: bool) -> None:
    page.add_section("Findings")
    asked, rows = page.asked, []
    order = list(dict.fromkeys([*asked.contrasts, *tests["Condition"]]))
    for (name, term), own in tests.groupby(["Condition", "term"], sort=False):
        channels, regions = page.split(own)
        count = f"{asked.significant(channels).sum()} of {channels[asked.p_column].count()}"
        found = regions[asked.significant(regions)].itertuples()
        places = listing(f"{one.ch_name} ({LOOKS[one.Chroma].label})" for one in found)
        rows.append((name, term, count, places or "none"))
    rows.sort(key=lambda row: order.index(row[0]))
    table = pd.DataFrame(rows, columns=["Contrast or condition", "Term", "Channels", "Regions"])
    page.add_table(
        table if asked.regions else table.drop(columns="Regions"),
        f"Where {asked.p_label} is below {ALPHA:g}. For each term, the correction covers all the "
        "conditions together and each contrast alone"
        + f", with {asked.families} apart" * bool(asked.regions)
        + f". The amplitude is the {asked.amplitude}, and tests are two-sided."
        + " A term with [T.level] is that level less the reference level."
        * any("[T." in term for term in tests["term"].unique())
        + " The amplitude of a covariate that is a number, or of a modulator, is the change for "
        "one unit of it." * has_slopes,
    )


def _add_regions(page: Report, group: GroupResults, weights: Weights, rows: pd.DataFrame) -> None:
    """Add one condition's or contrast's waveforms, its subjects, and its tests."""
    name, state, asked = rows["Condition"].iloc[0], group_state(group), page.asked
    contrasts = dict(zip([name], read_conditions(weights, group.conditions).values(), strict=True))
    where = asked.in_regions[0]
    query = Query(contrasts, read_sites(group.info, **where))
    people = group_waveforms(state, group.terms[0], query, "pointwise")[name].subjects
    beside = [Beside("subject", {name: people}, opacity=0.35)] * (len(people) > 1)
    caption = f"{MEAN_CURVE} Channels are averaged, {asked.averaging}."
    curves = _mean_curves(group, weights, **where)
    page.add_curves(f"Regions: {name}", caption, name, *curves, *beside, layout="grid")

    sites = (read_sites(group.info, chroma=asked.t_chroma, **one) for one in asked.in_regions)
    query = Query(contrasts, [*chain(*sites)][:MOST_PANELS], asked.window)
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
    page.add_tests(rows, first, f"From {' and '.join(rows['file'].unique())}.")


def _add_channels(page: Report, group: GroupResults, weights: Weights, rows: pd.DataFrame) -> None:
    """Add one condition's or contrast's maps, its view of the brain, and its curves."""
    name = rows["Condition"].iloc[0]
    for term, own in rows.groupby("term", sort=False):
        file = own["file"].iloc[0]
        page.add_map(group.info, own.drop(columns="file"), f"{name}: {term}", file)
    mean = rows[(rows["term"] == OF_ALL) & (rows["Chroma"] == rows["Chroma"].min())]
    if find_frame(group.info).to_head is not None:
        figure = brain_figure(group.info, mean, "theta", name, axes=OFF_SCREEN)
        caption = f"The {OF_ALL}, projected on the cortex below each pair, whatever its p."
        page.add_figure(f"Brain: {name}", figure, mean.drop(columns="file"), caption, folded=True)
    curves = _mean_curves(group, weights)
    page.add_curves(
        f"All pairs: {name}", MEAN_CURVE, name, *curves, folded=bool(page.asked.regions)
    )


def _mean_curves(group: GroupResults, weights: Weights, **where: Any) -> tuple[Any, Any]:
    [mean], [sd] = (
        group.to_evokeds(conditions=weights, kind=kind, **where).values() for kind in ("mean", "sd")
    )
    return mean, sd


def _add_clusters(page: Report, table: pd.DataFrame) -> None:
    page.add_section("Clusters")
    rows = table[table["p_corrected"] < ALPHA].head(MOST_ROWS)
    columns = {
        "Contrast": rows["Condition"],
        "Term": rows["term"],
        "Channels": rows["ch_names"],
        "Time (s)": list(map("{:g} to {:g}".format, rows["tmin"], rows["tmax"])),
        "Mass": rows["mass"].map("{:.1f}".format),
        "p": rows["p_corrected"].map("{:.2g}".format),
    }
    page.add_table(
        pd.DataFrame(columns),
        f"{len(rows)} of the {len(table)} clusters in group_{CLUSTERS}.csv have a corrected p "
        f"below {ALPHA:g}. A cluster shows that there is an effect, and not where or when.",
    )
