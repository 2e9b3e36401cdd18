"""One recording, from its file to its results. This is all that a worker runs."""

import hashlib
import json
import threading
from dataclasses import asdict
from typing import Any

from mne.io import BaseRaw

from .._pipeline.fit import fit_hr
from .._pipeline.regress import regress_physiology
from .._reading.events import conditions_of, stim_events
from .._recording.checks import listing
from .._report.findings import Report
from .._report.hypotheses import answerable, run_tests
from .._report.recording import add_recording
from .._report.summary import Outcome, Summary, summarise
from .._results.results import read_hr
from .._version import __version__
from .config import OF_A_FIT, spell_fit
from .export import write_recording, write_report, write_table
from .folder import CLEANED, FIT, QUALITY, REPORT, TABLE, Record
from .job import Job, choose_conditions, prepare
from .messages import WITHOUT_CLEANING, as_note, collect_notes, explain, is_full
from .options import COMBINING, DEFAULT_PPF, spell_options

# Warning filters and MNE's log level are global, and a Dask worker may have many threads.
_ONE_AT_A_TIME = threading.Lock()
AT_REST = (
    "No events, so no response was fitted. If there was a task, give a table of onset, duration "
    "and condition with --events TABLE."
)


def analyse(job: Job) -> Outcome:
    """Do what is not yet done of the job. An error comes back as text, but for a full disk."""
    with _ONE_AT_A_TIME, collect_notes() as notes:
        try:
            return _analyse(job, notes)
        except Exception as error:
            if is_full(error):
                raise
            return job.outcome(error=explain(error, job.options.debug), notes=notes)


def _analyse(job: Job, notes: list[str]) -> Outcome:
    options, outputs, raw = job.options, job.outputs, job.read()
    fit_key = _fingerprint(raw, job)
    key = hashlib.sha256(json.dumps([fit_key, options.figures, asdict(job.tests)]).encode())
    kept, record = outputs.reusable(fit_key), outputs.record()
    cleaned = CLEANED[options.cleaned or "fif"]
    if rest := not (conditions_of(raw) or options.continuous):
        if used := listing(name for name, events in stim_events(raw).items() if len(events)):
            raise ValueError(f"No annotation is an event. Choose among {used} with --stim.")
        endings = [QUALITY, cleaned]
    else:
        endings = [TABLE, QUALITY, FIT] + [REPORT] * (not options.no_reports)
        endings += [cleaned] * bool(options.cleaned)
    if options.level == COMBINING and not (record.fit_key == fit_key and (kept or rest)):
        raise ValueError(
            "Its results are of other data, options or version. Run participant again."
        )
    if stale := options.level != COMBINING and not outputs.are_current(key.hexdigest(), endings):
        outputs.check_free([ending for ending in endings if ending not in kept])
        record = Record(key.hexdigest(), fit_key=fit_key, options=spell_fit(vars(options)))
        if rest:
            _write_rest(job, raw, record, cleaned, notes)
        else:
            _write_results(job, raw, record, kept, notes)
    summary = None if rest else Summary(**record.summary)
    has_report = REPORT in endings and REPORT in outputs.record().files
    return job.outcome(
        notes=summary.notes if summary else record.notes,
        summary=summary,
        report=outputs.path(REPORT).name if has_report else "",
        fit_key=fit_key,
        reused=bool(kept),
        rewritten=stale,
    )


def _write_rest(job: Job, raw: BaseRaw, record: Record, ending: str, notes: list[str]) -> None:
    """Write the quality, and the cleaned recording unless that is neither possible nor asked."""
    haemo, quality = prepare(raw, job.options)
    notes.append(AT_REST)
    with job.outputs.writing(record) as draft:
        write_table(quality, draft.path(QUALITY))
        try:
            cleaned = regress_physiology(haemo, **_model(haemo, job))
        except ValueError as error:
            if job.options.cleaned:
                raise
            notes.append(f"It was not cleaned. {as_note(str(error))}".replace(WITHOUT_CLEANING, ""))
        else:
            write_recording(cleaned, draft.path(ending))
        record.notes.extend(notes)


def _model(haemo: BaseRaw, job: Job) -> dict[str, Any]:
    """Return the arguments that fitting and cleaning share."""
    options, event_id = job.options, choose_conditions(haemo, job.options.conditions)
    return dict(event_id=event_id, short=job.short, aux=options.aux, pulse=not options.no_pulse)


def _write_results(
    job: Job, raw: BaseRaw, record: Record, kept: list[str], notes: list[str]
) -> None:
    """Fit, unless the fit is among the files that are ``kept``, and then test and report."""
    options, outputs, name = job.options, job.outputs, job.source.name
    haemo, quality = prepare(raw, options)
    model = _model(haemo, job)
    if kept:
        fit = read_hr(outputs.path(FIT))
        notes[:] = outputs.record().notes
    else:
        same = ("tmin", "tmax", "shape", "modulators", "continuous", "keep")
        given = {key: getattr(options, key) for key in same}
        fit = fit_hr(haemo, reject_by_annotation=not options.no_reject, **given, **model)
        notes += [note for note in map(as_note, fit.notes) if note not in notes]
    with outputs.writing(record, kept) as draft:
        if not kept:
            fit.save(draft.path(FIT))
        if options.cleaned and (ending := CLEANED[options.cleaned]) not in kept:
            write_recording(regress_physiology(haemo, **model), draft.path(ending))
        record.notes.extend(notes)
        tables = run_tests(fit, asked := answerable(fit, job.tests))
        for kind, table in tables.items():
            write_table(table, draft.path(f"_{kind}.csv"))
        write_table(quality, draft.path(QUALITY))
        ppf = options.ppf or [DEFAULT_PPF]
        summary = summarise(fit, raw, quality, notes, ppf, options.max_separation)
        record.summary.update(asdict(summary))
        if not options.no_reports:
            page = Report(name, asked)
            add_recording(page, name, fit, raw, quality, summary, tables, _facts(job, summary))
            write_report(page, draft, options.figures)


def _facts(job: Job, summary: Summary) -> dict[str, str]:
    given = vars(job.options) | {"events": job.events}
    given["ppf"] = summary.ppf or given["ppf"]  # a paper must state it, even the default
    files = listing(path.name for path in (job.source.path, *job.source.probes))
    return {"File": files, "Options": spell_options(given, OF_A_FIT) or "the defaults"}


def _fingerprint(raw: BaseRaw, job: Job) -> str:
    """Digest the recording as read, which covers every sidecar and table, and the options."""
    marks, info = raw.annotations, raw.info
    deciding = [getattr(job.options, key) for key in OF_A_FIT if key not in ("events", "encoding")]
    described = [
        (__version__, deciding, str(info["meas_date"]), int(raw.first_samp)),
        (info["sfreq"], info["lowpass"], info["highpass"]),
        (raw.ch_names, raw.get_channel_types(), info["bads"]),
        [channel["loc"].tolist() for channel in info["chs"]],
        [part.tolist() for part in (marks.onset, marks.duration, marks.description)],
        marks.ch_names.tolist(),
        [dict(extras) for extras in marks.extras],
    ]
    digest = hashlib.sha256(json.dumps(described).encode())
    for i in range(info["nchan"]):
        digest.update(raw[i][0].tobytes())
    return digest.hexdigest()
