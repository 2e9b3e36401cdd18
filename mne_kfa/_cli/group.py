"""A study's tables and report, from the saved fits."""

import argparse
from dataclasses import dataclass, replace

import pandas as pd

from .._group.fit import fit_group
from .._group.formula import INTERCEPT, build_design
from .._group.montage import check_acquisitions
from .._group.notes import describe_codes
from .._group.results import GroupResults, group_state
from .._quality.assess import POOR
from .._reading.bids import find_root
from .._reading.covariates import list_headings, read_covariate_table
from .._recording.checks import listing
from .._report.group import group_report, influence_notes
from .._report.hypotheses import Hypotheses, answerable, run_group_tests
from .._report.summary import Study, note_table, quality_table
from .._results.base import LATENCY
from .._results.results import read_hr
from .export import write_report, write_table
from .folder import FIT, QUALITY, REPORT, TABLE, Outputs, Record, take_turn
from .job import Job
from .messages import as_note, say
from .sources import Source
from .subjects import GROUP

RECORDINGS, NOTES = "_recordings.csv", "_notes.csv"
OF_A_GROUP = ("covariates", "formula", "within", "cluster_test")


@dataclass(frozen=True)
class GroupPlan:
    """The group's model, and where its results go. ``subjects`` have every covariate."""

    subjects: list[str]
    terms: list[str]
    covariates: pd.DataFrame | None
    outputs: Outputs


def plan_group(sources: list[Source], options: argparse.Namespace) -> GroupPlan | None:
    """Check the model before the long work starts. One subject's recordings are pooled."""
    subjects = list(dict.fromkeys(source.subject for source in sources))
    table, formula = options.covariates, options.formula
    if len(subjects) < 2:
        if any(getattr(options, name) for name in OF_A_GROUP) or options.measure == LATENCY:
            raise ValueError(
                "--covariates, --formula, --within, --cluster-test and --measure latency need at "
                "least two subjects. Give more."
            )
        # Tasks may have other montages, and permutations need subjects to flip.
        tasks = {(one.labels.get("task"), one.labels.get("acquisition")) for one in sources}
        if len(sources) == 1 or len(tasks) > 1 or options.correction == "permutation":
            if options.min_trials:
                raise ValueError("--min-trials chooses a group's subjects. Give more recordings.")
            if len(sources) > 1:
                say(f"Every recording is of {subjects[0]}, so there will be no group results.")
            return None
    if formula and not table:
        roots = {find_root(source.path) for source in sources}
        if (root := roots.pop()) is None or roots:
            raise ValueError("--formula needs the table of its variables. Add --covariates TABLE.")
        table = root / "participants.tsv"
    covariates, terms = None, [INTERCEPT]
    if table:
        covariates = read_covariate_table(table, subjects, formula, options.encoding)
        try:
            design, complete = build_design(formula, covariates)
        except ValueError as error:
            raise ValueError(f"{error} {list_headings(table, options.encoding)}") from error
        describe_codes(design, covariates[complete])
        subjects, terms = covariates.index[complete].tolist(), design.terms
    outputs = Outputs(options.out, GROUP, options.overwrite)
    outputs.check_free([REPORT, TABLE, RECORDINGS, QUALITY])
    return GroupPlan(subjects, terms, covariates, outputs)


def write_group(
    plan: GroupPlan, study: Study, jobs: list[Job], tests: Hypotheses, notes: list[str]
) -> tuple[Study, Hypotheses]:
    """Write the group's results, and return the study with its group and the tests that were made.

    ``notes`` are the run's so far, and grow with each warning.
    """
    group, used = _combine(plan, study, jobs)
    study, tests = replace(study, in_group=used, terms=group.terms), answerable(group, tests)
    outputs, tables = plan.outputs, run_group_tests(group, tests)
    listed = pd.DataFrame(
        [(one.name, one.subject, one.error, " ".join(one.notes)) for one in study.recordings],
        columns=["recording", "subject", "error", "notes"],
    )
    # The public notes also say who decides the default tests, which may not be these.
    every = list(dict.fromkeys([*notes, *map(as_note, group_state(group).notes)]))
    noted = note_table(study.members, every + influence_notes(tables), len(jobs))
    files = {f"_{kind}.csv": table for kind, table in tables.items()}
    files |= {RECORDINGS: listed, QUALITY: quality_table(study), NOTES: noted}
    with take_turn(outputs.folder), outputs.writing(Record()) as draft:
        for ending, table in files.items():
            write_table(table, draft.path(ending))
        page = group_report(group, study, tests, tables, every)
        write_report(page, draft, study.options["figures"])
    say(f"Wrote {outputs.spell([REPORT, *files])}")
    return study, tests


def _combine(plan: GroupPlan, study: Study, jobs: list[Job]) -> tuple[GroupResults, list[str]]:
    """Return the group, and the names of the recordings in it. One fit is read at a time."""
    verdicts = {one.name: one.summary.verdict for one in study.recordings if one.summary}
    done = [job for job in jobs if job.source.name in verdicts]
    done = [job for job in done if not study.without_poor or verdicts[job.source.name] != POOR]
    subjects, within = [job.source.subject for job in done], study.options["within"]
    count, fits = len(set(subjects)), [job.outputs.path(FIT) for job in done]
    if count < min(len(plan.subjects), 2) or len(done) < 2:
        if len(done) < len(verdicts):
            raise ValueError("Fewer than two subjects are left. Do without --exclude poor.")
        raise ValueError("Fewer than two subjects have results. Correct the errors above.")
    labels = [job.source.labels.get("acquisition", "none") for job in done]
    several = len(set(labels)) > 1
    try:
        if several:
            check_acquisitions(zip(labels, (read_hr(fit).info for fit in fits), strict=True))
        say(f"Combining {len(done)} recordings of {count} subjects ...")
        group = fit_group(
            fits,
            subjects=subjects,
            within=[job.source.label(within) for job in done] if within else None,
            covariates=plan.covariates,
            formula=study.options["formula"],
            min_trials=study.options["min_trials"] or 0,
        )
    except ValueError as error:
        apart = " Choose one acquisition with --acquisition, and give each its own --out."
        raise ValueError(f"{error}{apart * several}") from error
    keys = {one.name: one.fit_key for one in study.recordings}
    names = [job.source.name for job in done if not job.outputs.reusable(keys[job.source.name])]
    if names:
        raise ValueError(
            f"Something else replaced the fits of {listing(names, 8)} during this run. Give each "
            "run its own --out, and run this again."
        )
    return group, [job.source.name for job in done if job.source.subject in group.subjects]
