"""One recording, from its file to its results. This is all that a worker runs."""

import hashlib
import json
import threading
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from mne.io import BaseRaw

from .._pipeline.fit import fit_hr
from .._pipeline.regress import regress_physiology
from .._recording.checks import listing
from .._report.hypotheses import Hypotheses, run_tests
from .._report.recording import recording_report
from .._report.verdict import Summary, summarise
from .._results.results import read_hr
from .._version import __version__
from .export import write_recording, write_report, write_table
from .folder import CLEANED, FIT, QUALITY, REPORT, Outputs, Record
from .messages import WITHOUT_CLEANING, as_note, collect_notes, explain, is_full
from .options import DEFAULT_PPF, Analysis, spell_options
from .preparation import choose_conditions, is_rest, prepare, read_source, short_pairs
from .sources import Source

# Warning filters and MNE's log level are global, and a Dask worker may have many threads.
_ONE_AT_A_TIME = threading.Lock()
AT_REST = (
    "No events, so no response was fitted. If there was a task, give a table of onset, duration "
    "and condition with --events TABLE."
)


@dataclass(frozen=True)
class Job:
    """What to do with one recording: paths and options, never data.

    ``options`` go into its `Record`. Without ``may_write``, its results must be there already.
    """

    source: Source
    analysis: Analysis
    events: Path | None
    encoding: str | None
    outputs: Outputs
    endings: list[str]
    figures: str
    debug: bool
    options: str
    may_write: bool
    tests: Hypotheses = field(default_factory=Hypotheses)


@dataclass(frozen=True)
class Outcome:
    """How a job went. The results themselves are on disk.

    ``reused`` says that the fit was there already, and ``rewritten`` that its tables are new.
    ``fit_key`` is as in its `Record`. With neither ``error`` nor ``summary``, it had no events.
    """

    name: str
    error: str = ""
    reused: bool = False
    rewritten: bool = False
    notes: list[str] = field(default_factory=list)
    summary: Summary | None = None
    fit_key: str = ""


def analyse(job: Job) -> Outcome:
    """Do what is not yet done of the job. An error comes back as text, but for a full disk."""
    name, outputs = job.source.name, job.outputs
    with _ONE_AT_A_TIME, collect_notes() as notes:
        try:
            raw = read_source(job.source, job.analysis, job.events, job.encoding)
            fit_key = _fingerprint(raw, job.analysis)
            key = json.dumps([fit_key, job.figures, asdict(job.tests)])
            key = hashlib.sha256(key.encode()).hexdigest()
            kept, record = outputs.reusable(fit_key), outputs.record()
            new = Record(key, fit_key=fit_key, options=job.options)
            if rest := is_rest(raw, job.analysis):
                cleaned = [e for e in job.endings if e in CLEANED.values()] or [CLEANED["fif"]]
            endings = [QUALITY, *cleaned] if rest else job.endings
            if not (job.may_write or (record.fit_key == fit_key and (kept or rest))):
                raise ValueError(
                    "Its results are of other data, options or version. Run participant again."
                )
            if stale := job.may_write and not outputs.are_current(key, endings):
                outputs.check_free([ending for ending in endings if ending not in kept])
                if rest:
                    _write_rest(job, raw, new, cleaned[0], notes)
                else:
                    _write_results(job, raw, new, kept, notes)
                record = new
            summary = None if rest else Summary(**record.summary)
        except Exception as error:
            if is_full(error):
                raise
            return Outcome(name, error=explain(error, job.debug), notes=notes)
    notes = summary.notes if summary else record.notes
    return Outcome(name, "", bool(kept), stale, notes, summary, fit_key)


def _write_rest(job: Job, raw: BaseRaw, record: Record, ending: str, notes: list[str]) -> None:
    """Write the quality, and the cleaned recording unless that is neither possible nor asked."""
    haemo, quality = prepare(raw, job.analysis)
    notes.append(AT_REST)
    with job.outputs.writing(record) as draft:
        write_table(quality, draft.path(QUALITY))
        try:
            cleaned = regress_physiology(haemo, **_model(haemo, job.analysis))
        except ValueError as error:
            if ending in job.endings:
                raise
            notes.append(f"It was not cleaned. {as_note(str(error))}".replace(WITHOUT_CLEANING, ""))
        else:
            write_recording(cleaned, draft.path(ending))
        record.notes.extend(notes)


def _model(haemo: BaseRaw, analysis: Analysis) -> dict[str, Any]:
    """Return the arguments that fitting and cleaning share."""
    return {
        "event_id": choose_conditions(haemo, analysis.conditions),
        "short": short_pairs(analysis),
        "aux": analysis.aux,
        "pulse": not analysis.no_pulse,
    }


def _write_results(
    job: Job, raw: BaseRaw, record: Record, kept: list[str], notes: list[str]
) -> None:
    """Fit, unless the fit is among the files that are ``kept``, and then test and report."""
    analysis, outputs = job.analysis, job.outputs
    haemo, quality = prepare(raw, analysis)
    model = _model(haemo, analysis)
    if kept:
        fit = read_hr(outputs.path(FIT))
        notes[:] = outputs.record().notes
    else:
        same = ("tmin", "tmax", "shape", "modulators", "continuous", "keep")
        asked = {name: getattr(analysis, name) for name in same}
        fit = fit_hr(haemo, reject_by_annotation=not analysis.no_reject, **asked, **model)
        notes += [note for note in map(as_note, fit.notes) if note not in notes]
    exports = [e for e in job.endings if e in CLEANED.values() and e not in kept]
    cleaned = regress_physiology(haemo, **model) if exports else None
    with outputs.writing(record, kept) as draft:
        if not kept:
            fit.save(draft.path(FIT))
        for ending in exports:
            write_recording(cleaned, draft.path(ending))
        record.notes.extend(notes)
        tables = run_tests(fit, job.tests)
        for kind, table in tables.items():
            write_table(table, draft.path(f"_{kind}.csv"))
        write_table(quality, draft.path(QUALITY))
        summary = summarise(fit, raw, quality, notes, analysis.max_separation)
        record.summary.update(asdict(summary))
        if REPORT in job.endings:
            facts = _facts(job, summary)
            page = recording_report(
                job.source.name, fit, raw, quality, summary, job.tests, tables, facts
            )
            write_report(page, draft, job.figures)


def _facts(job: Job, summary: Summary) -> dict[str, str]:
    given = asdict(job.analysis) | {"events": job.events}
    if summary.converted:
        given["ppf"] = given["ppf"] or DEFAULT_PPF  # a paper must state it
    files = listing(path.name for path in (job.source.path, *job.source.probes))
    return {"File": files, "Options": spell_options(given, given) or "the defaults"}


def _fingerprint(raw: BaseRaw, analysis: Analysis) -> str:
    """Digest the recording as read, which covers every sidecar and table, and the options."""
    marks, info = raw.annotations, raw.info
    described = [
        (__version__, asdict(analysis), str(info["meas_date"]), int(raw.first_samp)),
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
