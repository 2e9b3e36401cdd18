"""One recording, from its file to its results. This is all that a worker runs."""

import hashlib
import json
import threading
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from mne.io import BaseRaw

from .._pipeline.fit import fit_hr
from .._pipeline.regress import regress_physiology
from .._recording.channels import COMMON, Names
from .._recording.checks import listing
from .._version import __version__
from .export import write_recording, write_table
from .folder import CLEANED, FIT, QUALITY, REPORT, TABLE, Outputs
from .messages import collect_notes, explain, reword
from .options import DEFAULT_PPF, Analysis, spell_option
from .page import Page
from .preparation import choose_conditions, prepare, read_source
from .reports import add_recording
from .sources import Source

# Warning filters, MNE's log level and pyplot are global, and a Dask worker may have many threads.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Job:
    """What to do with one recording: paths and options, never data."""

    source: Source
    analysis: Analysis
    events: Path | None
    encoding: str | None
    outputs: Outputs
    endings: list[str]
    debug: bool


@dataclass(frozen=True)
class Outcome:
    """How a job went. The results themselves are on disk."""

    name: str
    error: str = ""
    reused: bool = False
    notes: list[str] = field(default_factory=list)


def analyse(job: Job) -> Outcome:
    """Do the job unless its results are current. An error comes back as text."""
    with _ONE_AT_A_TIME, collect_notes() as notes:
        try:
            raw = read_source(job.source, job.analysis, job.events, job.encoding)
            key = _fingerprint(raw, job.analysis)
            if job.outputs.are_current(key, job.endings):
                return Outcome(job.source.name, reused=True, notes=job.outputs.record().notes)
            job.outputs.check_free(job.endings)
            _fit_and_write(job, raw, key, notes)
        except Exception as error:
            return Outcome(job.source.name, error=explain(error, job.debug), notes=notes)
    return Outcome(job.source.name, notes=notes)


def _fit_and_write(job: Job, raw: BaseRaw, key: str, notes: list[str]) -> None:
    analysis = job.analysis
    facts = _facts(job, raw)  # before the conversion, which hides whether --ppf was used
    raw, quality = prepare(raw, analysis)
    model = {
        "event_id": choose_conditions(raw, analysis.conditions),
        "short": _short(analysis.short),
        "aux": analysis.aux,
    }
    fit = fit_hr(raw, tmin=analysis.tmin, tmax=analysis.tmax, **model)
    notes += [note for note in map(reword, fit.notes) if note not in notes]
    exports = [ending for ending in job.endings if ending in CLEANED.values()]
    cleaned = None
    if exports:
        cleaned = regress_physiology(raw, **model)
    elif REPORT in job.endings:
        with suppress(ValueError):  # without short channels, the report only lacks that plot
            cleaned = regress_physiology(raw, **model)
    with job.outputs.writing(key, notes) as draft:
        fit.save(draft.path(FIT))
        write_table(fit.to_dataframe(fdr=True), draft.path(TABLE))
        write_table(quality, draft.path(QUALITY))
        for ending in exports:
            write_recording(cleaned, draft.path(ending))
        if REPORT in job.endings:
            page = Page(job.source.name)
            add_recording(page, fit, raw, cleaned, notes, facts)
            page.save(draft.path(REPORT))


def _short(names: list[str] | None) -> Names:
    if names == [COMMON]:
        return COMMON
    return [] if names == ["none"] else names


def _facts(job: Job, raw: BaseRaw) -> dict[str, str]:
    unset = [(name, None) for name in asdict(job.analysis)] + [("tmin", 0)]
    given = dict(option for option in asdict(job.analysis).items() if option not in unset)
    given |= {"events": job.events.name} if job.events else {}
    if "hbo" not in raw:
        given.setdefault("ppf", DEFAULT_PPF)  # a paper must state it
    options = (spell_option(name, value) for name, value in given.items())
    files = listing(path.name for path in (job.source.path, *job.source.probes))
    return {"File": files, "Options": " ".join(options) or "the defaults"}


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
