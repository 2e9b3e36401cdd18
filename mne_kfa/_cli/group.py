"""A study's tables and report, from the saved fits."""

import argparse
from dataclasses import dataclass

import pandas as pd

from .._group.fit import fit_group
from .._group.formula import build_design
from .._reading.acquisitions import check_acquisitions
from .._reading.bids import entities, find_root
from .._reading.covariates import read_covariates
from .._results.results import read_hr
from .analysis import Job, Outcome
from .export import write_table
from .folder import FIT, REPORT, TABLE, Outputs
from .messages import say, shown
from .reports import group_report
from .sources import GROUP, Source

RECORDINGS = "_recordings.csv"
ENDINGS = (REPORT, TABLE, RECORDINGS)


@dataclass(frozen=True)
class GroupPlan:
    """The group's model, and where its results go."""

    covariates: pd.DataFrame | None
    formula: str | None
    outputs: Outputs


def plan_group(sources: list[Source], arguments: argparse.Namespace) -> GroupPlan | None:
    """Check the model before the long work starts. One subject makes no group."""
    subjects = list(dict.fromkeys(source.subject for source in sources))
    table, formula = arguments.covariates, arguments.formula
    if len(subjects) < 2:
        if table or formula:
            raise ValueError("--covariates and --formula need at least two subjects. Give more.")
        if len(sources) > 1:
            say(f"Every recording is of {subjects[0]}, so there will be no group results.")
        return None
    if formula and not table:
        roots = {find_root(source.path) for source in sources}
        if (root := roots.pop()) is None or roots:
            raise ValueError("--formula needs the table of its variables. Add --covariates TABLE.")
        table = root / "participants.tsv"
    covariates = None
    if table:
        covariates = read_covariates(table, subjects, formula, arguments.encoding)
        build_design(formula, covariates)
    outputs = Outputs(arguments.out, GROUP, arguments.overwrite)
    outputs.check_free(ENDINGS)
    return GroupPlan(covariates, formula, outputs)


def write_group(plan: GroupPlan, jobs: list[Job], outcomes: list[Outcome]) -> None:
    """Combine the recordings that have results, reading one fit at a time."""
    done = [job for job, outcome in zip(jobs, outcomes, strict=True) if not outcome.error]
    subjects = [job.source.subject for job in done]
    count = len(set(subjects))
    outputs, fits = plan.outputs, [job.outputs.path(FIT) for job in done]
    labels = [entities(job.source.path).get("acq", "none") for job in done]
    several = len(set(labels)) > 1
    try:
        if count < 2:
            raise ValueError("Fewer than two subjects have results. Correct the errors above.")
        if several:
            check_acquisitions(zip(labels, (read_hr(fit).info for fit in fits), strict=True))
        say(f"Combining {len(done)} recordings of {count} subjects ...")
        group = fit_group(fits, subjects=subjects, covariates=plan.covariates, formula=plan.formula)
    except ValueError as error:
        old = " The earlier ones were left as they were." if outputs.record().files else ""
        apart = " Choose one acquisition with --acquisition, and give each its own --out."
        raise ValueError(f"No group results. {error}{apart * several}{old}") from error
    recordings = pd.DataFrame(
        {
            "recording": [job.source.name for job in jobs],
            "subject": [job.source.subject for job in jobs],
            "error": [outcome.error for outcome in outcomes],
            "notes": [" ".join(outcome.notes) for outcome in outcomes],
        }
    )
    table = group.to_dataframe(fdr=True)
    links = {
        job.source.name: job.outputs.path(REPORT).name for job in done if REPORT in job.endings
    }
    with outputs.writing(GROUP, []) as draft:
        write_table(table, draft.path(TABLE))
        write_table(recordings, draft.path(RECORDINGS))
        group_report(group, table, recordings, links).save(draft.path(REPORT))
    outputs.tidy()
    say(f"Wrote {', '.join(shown(outputs.path(ending)) for ending in ENDINGS)}")
