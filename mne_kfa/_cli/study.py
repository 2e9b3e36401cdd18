"""``mne-kfa run``: every recording, then the group."""

import argparse
from dataclasses import replace

from tqdm import tqdm

from .._quality.assess import POOR
from .._reading.bids import find_root
from .._reading.events import read_event_table
from .._recording.checks import check_window, listing, warn
from .._report.methods import as_markdown, describe_methods
from .._report.summary import EVERY, Outcome, owners_of_notes
from .config import OF_A_FIT, OF_A_RECORDING, gather_options, read_fit, spell_config, with_own
from .derivatives import plan_derivatives, write_derivatives
from .folder import FIT, REPORT, Outputs, Record, output_folder, take_turn
from .group import plan_group, write_group
from .job import Job
from .messages import group_alike, say, shown
from .model import NEED_A_SURVEY, plan_tests
from .options import COMBINING, DEFAULTS, EACH_ALONE, EACH_NAME, flag_of, spell_options
from .sources import Source, select
from .subjects import GROUP
from .workers import run_here, run_on_cluster

NEED_EVENTS = (*NEED_A_SURVEY, "conditions", "keep", "covariates", "formula", "within")


def run_study(arguments: argparse.Namespace, notes: list[str]) -> int:
    """Return 0 if every recording, and the group, has its results. Warnings join ``notes``."""
    options = gather_options(arguments)
    if options.level == COMBINING:
        _take_what_is_there(options, select(options)[0])
    sources, study = select(options)
    _say_whose(sources)
    jobs = _plan_jobs(sources, options)
    plan = None if options.level == EACH_ALONE else plan_group(sources, options)
    stems = plan_derivatives(options.derivatives, sources) if options.derivatives else {}
    tests, group_tests = plan_tests(options, jobs, plan)
    jobs = [replace(job, tests=tests) for job in jobs]

    # One subject's runs are pooled too, but that must not keep other subjects' commands waiting.
    names = [source.name for source in sources] + [GROUP] * bool(plan and plan.subjects[1:])
    with output_folder(options.out, names=names):
        study = replace(study, recordings=_run_jobs(jobs, options))
        _conclude(study.recordings)
        if study.at_rest:
            notes.append(f"These have no events, and are in no test: {listing(study.at_rest, 8)}.")
            if not study.members and (asked := spell_options(vars(options), NEED_EVENTS)):
                raise ValueError(f"No recording has events, so {asked} cannot be followed.")
            if plan and len(study.members) < 2:
                plan = None
                say("Fewer than two recordings have events, so there will be no group results.")
        done = [job for job, one in zip(jobs, study.recordings, strict=True) if not one.error]
        if whole := done and options.level != EACH_ALONE:
            _write_document("study", ".toml", spell_config(vars(options)), options)
        if plan:
            try:
                study, tests = write_group(plan, study, jobs, group_tests, notes)
            except ValueError as error:
                old = " The earlier ones were left as they were." * bool(
                    plan.outputs.record().files
                )
                raise ValueError(f"No group results. {error}{old}") from error
        if whole and any(one.summary for one in study.recordings):
            _write_document("methods", ".md", as_markdown(describe_methods(study, tests)), options)
        if done and options.derivatives:
            write_derivatives(options, done, stems, plan.outputs if plan else None)
    return 0 if len(done) == len(jobs) else 1


def _take_what_is_there(options: argparse.Namespace, sources: list[Source]) -> None:
    """For a BIDS App's group, change the options to those that give the results in the folder."""
    made = {}
    for outputs in (Outputs(options.out, source.name, False) for source in sources):
        if (record := outputs.record()).key:
            made[outputs.name] = read_fit(record.options, outputs.path(FIT))
    if not made:
        raise ValueError(f"{shown(options.out)} has no results yet. Run participant first.")
    if absent := [source.name for source in sources if source.name not in made]:
        warn(f"These have no results from participant, and were left out: {listing(absent, 8)}.")
        options.exclude = [*(options.exclude or []), *absent]
    stated = {key for own in options.recordings.values() for key in own}
    for key in (k for k in OF_A_FIT if k not in stated and vars(options)[k] == DEFAULTS.get(k)):
        values = [own.get(key, DEFAULTS.get(key)) for own in made.values()]
        if all(value == values[0] for value in values):
            setattr(options, key, values[0])
        elif key not in OF_A_RECORDING:
            raise ValueError(f"The fits differ in {flag_of(key)}. Run participant again with one.")
        else:
            warn(f"The recordings were fitted with different {flag_of(key)}.")
            for name in (name for name in made if key in made[name]):
                options.recordings.setdefault(name, {})[key] = made[name][key]


def _say_whose(sources: list[Source]) -> None:
    """Print each subject's files, unless there is but one or BIDS has named them."""
    files: dict[str, list[str]] = {}
    for source in sources:
        files.setdefault(source.subject, []).append(shown(source.path))
    if len(sources) > 1 and not all(find_root(source.path) for source in sources):
        say("Each subject's recordings (--subjects changes this):")
        say("\n".join(f"  {subject}: {', '.join(own)}" for subject, own in files.items()))


def _plan_jobs(sources: list[Source], options: argparse.Namespace) -> list[Job]:
    """Refuse once what would fail each recording."""
    shared = {k: v for k, v in vars(options).items() if k not in ("inputs", "recordings")}
    jobs = [Job(one, argparse.Namespace(**with_own(shared, one.own))) for one in sources]
    for job in jobs:
        check_window(job.options.tmin, 1.0 if job.options.tmax is None else job.options.tmax)
    if options.events and sum(job.events == options.events for job in jobs) > 1:
        read_event_table(options.events, options.encoding)
        warn(f"All recordings take the same events. For a table each, put {EACH_NAME} in its path.")
    return jobs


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
            _announce(count + outcome.name, outcome, by_name[outcome.name].outputs)
    finally:
        arriving.close()  # which ends the workers
        for job in jobs:
            job.outputs.tidy()
    return [outcomes[name] for name in by_name]


def _announce(label: str, outcome: Outcome, outputs: Outputs) -> None:
    endings = [ending for ending in outputs.record().files if "/" not in ending]  # no figures
    endings.sort(key=lambda ending: ending != REPORT)
    if outcome.error:
        old = " Its earlier results were left as they were." * bool(endings)
        say(f"{label}: Error: {outcome.error}{old}", problem=True)
    elif outcome.rewritten and outcome.reused:
        say(f"{label}: kept the fit, and wrote {outputs.spell(e for e in endings if e != FIT)}")
    else:
        say(f"{label}: {'wrote' if outcome.rewritten else 'up to date:'} {outputs.spell(endings)}")


def _conclude(outcomes: list[Outcome]) -> None:
    """Print each kind of note once, with the recordings that have it, and then the counts."""
    owners = owners_of_notes(outcomes)
    for note, *alike in (kinds := group_alike(owners)):
        names = [one.name for one in outcomes if not {note, *alike}.isdisjoint(one.notes)]
        who = EVERY if len(names) == len(outcomes) > 1 else listing(names, 8)
        what = f"Notes like this one of {owners[note][0]}" if alike else "Note"
        say(f"{who}: {what}: {note}", problem=True)
    if len(kinds) < len(owners):
        say("The reports and group_notes.csv have each recording's own notes.", problem=True)
    if poor := [one.name for one in outcomes if one.summary and one.summary.verdict == POOR]:
        say(f"Poor recordings: {listing(poor, 8)}. Their reports say why.", problem=True)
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
