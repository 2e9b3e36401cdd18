"""What each recording will have results for, as far as that shows without fitting it."""

from contextlib import suppress
from dataclasses import dataclass

from tqdm import tqdm

from .._arrays import Floats
from .._recording.channels import find_roles, pair_of
from .._recording.modulators import with_slopes
from .._recording.timeline import read_timeline
from .._recording.trials import read_trials, read_window
from .analysis import Job
from .messages import collect_notes, reword
from .preparation import choose_conditions, convert, read_source, short_pairs


@dataclass(frozen=True)
class Contents:
    """A recording's conditions and slopes, its long pairs, and the times of its responses.

    ``refusal`` says why its modulators cannot be fitted, if so.
    """

    job: Job
    conditions: list[str]
    pairs: set[str]
    times: Floats
    sfreq: float
    refusal: str


def survey(jobs: list[Job], with_pairs: bool) -> list[Contents]:
    """Read each recording. One that cannot be read, and any note, is left to its job."""
    found = []
    hidden = None if len(jobs) > 1 else True
    for job in tqdm(jobs, desc="Checking the model", unit="recording", leave=False, disable=hidden):
        with collect_notes() as notes, suppress(Exception):
            found.append(_read_contents(job, with_pairs, notes))
    return found


def _read_contents(job: Job, with_pairs: bool, notes: list[str]) -> Contents:
    analysis, pairs, refusal = job.analysis, set(), ""
    raw = read_source(job.source, analysis, job.events, job.encoding)
    timeline = read_timeline(raw)
    trials = read_trials(raw, timeline, event_id=choose_conditions(raw, analysis.conditions))
    times = read_window(raw, trials, analysis.tmin, analysis.tmax)
    try:
        trials = with_slopes(raw, timeline, trials, analysis.modulators)
    except ValueError as error:
        # A column that could not be read has its cause among the notes.
        causes = [n for n in notes if any(f" {one}" in n for one in analysis.modulators or [])]
        refusal = " ".join([reword(str(error)), *causes])
    if with_pairs:
        info = convert(raw, analysis).info
        pairs = {pair_of(info.ch_names[i]) for i in find_roles(info, short_pairs(analysis)).long}
    return Contents(job, trials.effects, pairs, times, raw.info["sfreq"], refusal)
