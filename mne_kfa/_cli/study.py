"""``mne-kfa run``: every recording, then the group."""

import argparse
from pathlib import Path

from tqdm import tqdm

from .._reading.events import read_events
from .._recording.checks import check_window, warn
from .analysis import Job, Outcome
from .folder import CLEANED, FIT, QUALITY, REPORT, TABLE, Outputs, output_folder
from .group import plan_group, write_group
from .messages import say, shown
from .options import Analysis
from .sources import Source, find_sources
from .workers import run_here, run_on_cluster

EACH_NAME = "{name}"  # in the path of --events


def run_study(arguments: argparse.Namespace) -> int:
    """Return 0 if every recording, and the group, has its results."""
    check_window(arguments.tmin, 1.0 if arguments.tmax is None else arguments.tmax)
    sources = find_sources(
        arguments.inputs,
        arguments.subjects,
        arguments.task,
        arguments.session,
        arguments.acquisition,
    )
    jobs = [_plan_job(source, arguments) for source in sources]
    if len(jobs) > 1 and arguments.events and EACH_NAME not in str(arguments.events):
        read_events(arguments.events, arguments.encoding)  # refuse it once, not for each
        warn(f"All recordings take the same events. For a table each, put {EACH_NAME} in its path.")
    group = plan_group(sources, arguments)
    with output_folder(arguments.out):
        outcomes = _run_jobs(jobs, arguments)
        failed = [outcome for outcome in outcomes if outcome.error]
        if len(jobs) > 1:
            reused = sum(outcome.reused for outcome in outcomes)
            fitted = len(jobs) - reused - len(failed)
            say(f"{fitted} fitted, {reused} up to date, {len(failed)} failed.")
        if group is not None:
            write_group(group, jobs, outcomes)
    return 1 if failed else 0


def _plan_job(source: Source, arguments: argparse.Namespace) -> Job:
    endings = [TABLE, QUALITY, FIT] if arguments.no_reports else [REPORT, TABLE, QUALITY, FIT]
    events = arguments.events and Path(str(arguments.events).replace(EACH_NAME, source.name))
    return Job(
        source=source,
        analysis=Analysis.from_arguments(arguments),
        events=events,
        encoding=arguments.encoding,
        outputs=Outputs(arguments.out, source.name, arguments.overwrite, str(source.path)),
        endings=endings + ([CLEANED[arguments.cleaned]] if arguments.cleaned else []),
        debug=arguments.debug,
    )


def _run_jobs(jobs: list[Job], arguments: argparse.Namespace) -> list[Outcome]:
    """Print each outcome as it comes, and return them in the jobs' order."""
    by_name = {job.source.name: job for job in jobs}
    several = len(jobs) > 1
    what = f"{len(jobs)} recordings" if several else jobs[0].source.name
    say(f"Analysing {what} ...")
    if arguments.scheduler:
        arriving = run_on_cluster(jobs, arguments.scheduler)
    else:
        arriving = run_here(jobs, arguments.n_jobs)
    outcomes = {}
    try:
        hidden = None if several else True  # None hides the bar only from a log file
        for outcome in tqdm(arriving, total=len(jobs), unit="recording", disable=hidden):
            outcomes[outcome.name] = outcome
            count = f"[{len(outcomes)}/{len(jobs)}] " if several else ""
            _announce(count + outcome.name, outcome, by_name[outcome.name])
    finally:
        for job in jobs:
            job.outputs.tidy()
    return [outcomes[name] for name in by_name]


def _announce(label: str, outcome: Outcome, job: Job) -> None:
    for note in outcome.notes:
        say(f"{label}: Note: {note}", problem=True)
    if outcome.error:
        old = " Its earlier results were left as they were." if job.outputs.record().files else ""
        say(f"{label}: Error: {outcome.error}{old}", problem=True)
        return
    files = ", ".join(shown(job.outputs.path(ending)) for ending in job.endings)
    say(f"{label}: {'up to date:' if outcome.reused else 'wrote'} {files}")
