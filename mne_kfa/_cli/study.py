"""``mne-kfa run``: every recording, then the group."""

import argparse
from dataclasses import replace
from pathlib import Path

from tqdm import tqdm

from .._quality.assess import POOR
from .._reading.bids import find_root
from .._reading.events import read_event_table
from .._recording.checks import check_window, listing, warn
from .._report.hypotheses import answerable
from .._report.methods import describe_methods
from .._report.study import Member, StudySummary, note_table
from .analysis import Job, Outcome
from .config import Options, gather_options, spell_config, spell_fit, with_own
from .derivatives import plan_derivatives, write_derivatives
from .folder import CLEANED, FIT, QUALITY, REPORT, TABLE, Outputs, Record, output_folder, take_turn
from .group import combine, plan_group, write_group
from .messages import collect_notes, say, shown
from .model import NEED_A_SURVEY, plan_tests
from .options import COMBINING, DEFAULT_PPF, EACH_ALONE, Analysis, spell_options
from .selection import Selection, select
from .sources import Source
from .subjects import GROUP
from .workers import run_here, run_on_cluster

EACH_NAME = "{name}"  # in the path of --events
NEED_EVENTS = (*NEED_A_SURVEY, "conditions", "keep", "covariates", "formula", "within")


def run_study(arguments: argparse.Namespace) -> int:
    """Return 0 if every recording, and the group, has its results."""
    with collect_notes(echo=True) as notes:
        return _run(gather_options(arguments), notes)


def _run(options: argparse.Namespace, notes: list[str]) -> int:
    chosen = select(options)
    _say_whose(chosen.sources)
    jobs = [
        _plan_job(s, with_own(vars(options), chosen.own.get(s.name, {}))) for s in chosen.sources
    ]
    if options.events and sum(job.events == options.events for job in jobs) > 1:
        read_event_table(options.events, options.encoding)  # refuse it once, not for each
        warn(f"All recordings take the same events. For a table each, put {EACH_NAME} in its path.")
    plan = None if options.level == EACH_ALONE else plan_group(chosen.sources, options)
    stems = plan_derivatives(options.derivatives, chosen.sources) if options.derivatives else {}
    own_tests, group_tests = plan_tests(options, jobs, plan)
    jobs = [replace(job, tests=own_tests) for job in jobs]

    names = [source.name for source in chosen.sources]
    # One subject's runs are pooled too, but that must not keep other subjects' commands waiting.
    with output_folder(options.out, names=names + [GROUP] * bool(plan and plan.subjects[1:])):
        outcomes = _run_jobs(jobs, options)
        everyone = [
            _describe(job, one, chosen, options) for job, one in zip(jobs, outcomes, strict=True)
        ]
        _conclude(everyone, outcomes)
        members = [one for one in everyone if one.summary or one.error]
        excluded = {source.name: source.subject for source in chosen.excluded}
        study = StudySummary(members, excluded, chosen.without_poor, vars(options))
        if at_rest := listing((one.name for one in everyone if one not in members), 8):
            notes.append(f"These have no events, and are in no test: {at_rest}.")
            if not members and (asked := spell_options(vars(options), NEED_EVENTS)):
                raise ValueError(f"No recording has events, so {asked} cannot be followed.")
            if plan and len(members) < 2:
                plan = None
                say("Fewer than two recordings have events, so there will be no group results.")
        done = [job for job, one in zip(jobs, outcomes, strict=True) if not one.error]
        if whole := done and options.level != EACH_ALONE:
            _write_document("study", ".toml", spell_config(vars(options)), options)
        if plan is not None:
            try:
                group, used = combine(plan, jobs, outcomes, chosen.without_poor)
                study = replace(study, in_group=used, terms=group.terms)
                group_tests = answerable(group, group_tests)
                write_group(plan, group, study, everyone, group_tests, notes, options.figures)
            except ValueError as error:
                old = " The earlier ones were left as they were."
                old *= bool(plan.outputs.record().files)
                raise ValueError(f"No group results. {error}{old}") from error
        if whole and any(one.summary for one in members):
            methods = describe_methods(study, group_tests if plan else own_tests)
            _write_document("methods", ".md", methods.markdown(), options)
        if done and options.derivatives:
            write_derivatives(options, done, stems, plan.outputs if plan else None)
    return 1 if any(outcome.error for outcome in outcomes) else 0


def _say_whose(sources: list[Source]) -> None:
    """Print each subject's files, unless there is but one or BIDS has named them."""
    files: dict[str, list[str]] = {}
    for source in sources:
        files.setdefault(source.subject, []).append(shown(source.path))
    if len(sources) > 1 and not all(find_root(source.path) for source in sources):
        say("Each subject's recordings (--subjects changes this):")
        say("\n".join(f"  {subject}: {', '.join(own)}" for subject, own in files.items()))


def _plan_job(source: Source, own: Options) -> Job:
    check_window(own["tmin"], 1.0 if own["tmax"] is None else own["tmax"])
    endings = [TABLE, QUALITY, FIT] if own["no_reports"] else [REPORT, TABLE, QUALITY, FIT]
    return Job(
        source=source,
        analysis=Analysis.from_options(own),
        events=own["events"] and Path(str(own["events"]).replace(EACH_NAME, source.name)),
        encoding=own["encoding"],
        outputs=Outputs(own["out"], source.name, own["overwrite"], str(source.path)),
        endings=endings + ([CLEANED[own["cleaned"]]] if own["cleaned"] else []),
        figures=own["figures"],
        debug=own["debug"],
        options=spell_fit(own),
        may_write=own["level"] != COMBINING,
    )


def _describe(job: Job, outcome: Outcome, chosen: Selection, options: argparse.Namespace) -> Member:
    source, own = job.source, chosen.own.get(job.source.name, {})
    has_report = REPORT in job.endings and REPORT in job.outputs.record().files
    return Member(
        name=source.name,
        subject=source.subject,
        label=source.label(options.within or []),
        error=outcome.error,
        notes=outcome.notes,
        summary=outcome.summary,
        report=job.outputs.path(REPORT).name if has_report else "",
        own_options=spell_options(own, (k for k in own if k not in ("subject", "session"))),
        ppf=job.analysis.ppf or [DEFAULT_PPF],
    )


def _run_jobs(jobs: list[Job], options: argparse.Namespace) -> list[Outcome]:
    """Print each outcome as it comes, and return them in the jobs' order."""
    by_name = {job.source.name: job for job in jobs}
    several = len(jobs) > 1
    what = f"{len(jobs)} recordings" if several else jobs[0].source.name
    say(f"Analysing {what} ...")
    if options.scheduler:
        arriving = run_on_cluster(jobs, options.scheduler)
    else:
        arriving = run_here(jobs, options.n_jobs)
    outcomes = {}
    try:
        hidden = None if several else True  # None hides the bar only from a log file
        for outcome in tqdm(arriving, total=len(jobs), unit="recording", disable=hidden):
            outcomes[outcome.name] = outcome
            count = f"[{len(outcomes)}/{len(jobs)}] " if several else ""
            _announce(count + outcome.name, outcome, by_name[outcome.name])
    finally:
        arriving.close()  # which ends the workers
        for job in jobs:
            job.outputs.tidy()
    return [outcomes[name] for name in by_name]


def _announce(label: str, outcome: Outcome, job: Job) -> None:
    if outcome.error:
        old = " Its earlier results were left as they were." if job.outputs.record().files else ""
        say(f"{label}: Error: {outcome.error}{old}", problem=True)
        return
    files = job.outputs.record().files
    endings = dict.fromkeys(e for e in [*job.endings, *files] if e in files and "/" not in e)
    verb = "wrote" if outcome.rewritten else "up to date:"
    if outcome.rewritten and outcome.reused:
        verb = "kept the fit, and wrote"
        endings.pop(FIT, None)
    say(f"{label}: {verb} {', '.join(shown(job.outputs.path(ending)) for ending in endings)}")


def _conclude(members: list[Member], outcomes: list[Outcome]) -> None:
    """Print each note once, with the recordings that have it, and then the counts."""
    for note, names in note_table(members, []).to_numpy():
        say(f"{names}: Note: {note}", problem=True)
    if poor := listing(one.name for one in members if one.summary and one.summary.verdict == POOR):
        say(f"Poor recordings: {poor}. Their reports say why.", problem=True)
    if len(outcomes) > 1:
        failed = sum(bool(one.error) for one in outcomes)
        reused = sum(one.reused for one in outcomes)
        fitted = sum(bool(one.summary) for one in outcomes) - reused
        rest = f", {n} without events" if (n := len(outcomes) - failed - reused - fitted) else ""
        say(f"{fitted} fitted, {reused} up to date, {failed} failed{rest}.")


def _write_document(stem: str, suffix: str, text: str, options: argparse.Namespace) -> None:
    """Write a text about the whole run. Users edit these, so an edit never stops a run."""
    # No recording's name starts with a full stop, so none shares this record.
    outputs = Outputs(options.out, stem, options.overwrite, record_name=f".{stem}")
    path, ending = outputs.path(suffix), suffix
    if options.config and path.exists() and path.samefile(options.config):
        outputs = replace(outputs, overwrite=False)
    with take_turn(options.out):
        if path.exists() and not (outputs.overwrite or outputs.is_ours(suffix, outputs.record())):
            ending = f".new{suffix}"
            warn(f"{shown(path)} is your own, so this run's is {outputs.path(ending).name}.")
        try:
            with outputs.writing(Record()) as draft:
                draft.path(ending).write_text(text, "utf-8", errors="replace")
            say(f"Wrote {shown(outputs.path(ending))}")
        except ValueError as error:
            warn(f"{outputs.path(ending).name} was not written. {error}")
