"""Recordings and studies in brief: how far each can be trusted, and tables of quality and notes."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from mne.io import BaseRaw

from .._arrays import diagonal
from .._quality.assess import GOOD, POOR, UNKNOWN
from .._recording.channels import COMMON, HAEMOGLOBIN, marked_bad, pair_of
from .._recording.checks import listing
from .._results.results import HRResults, fit_state

FAIR, FAILED = "fair", "failed"
VERDICTS = (FAILED, POOR, FAIR, UNKNOWN, GOOD)  # the worst first
# Shares of the pairs, or of a condition's trials, that may be lost before a recording is called
# fair, and poor. They are conventions; the second is where the quality's note says to distrust it.
FAIR_LOSS, POOR_LOSS = 0.2, 0.5
DISTRUST = "distrust"  # the word of the notes that cast doubt on some of a fit's numbers
EVERY, WHOLE_STUDY = "All recordings", "The study"
COLUMNS = ["recording", "subject", "verdict", "in_group", "n_pairs", "n_poor", "n_bad", "motion"]
COLUMNS += ["n_trials", "n_trials_marked", "median_se", "reason"]


@dataclass(frozen=True)
class Summary:
    """What a study's report and its methods say of one fitted recording, in JSON's types."""

    verdict: str
    reason: str
    notes: list[str]
    sfreq: float
    seconds: float
    ppf: list[float]  # empty if the recording was haemoglobin already
    n_pairs: int
    poor_pairs: list[str]
    n_bad: int
    cardiac: list[float]  # the band in which the coupling was judged, in Hz; empty if it was not
    motion: float  # the mean share of the pairs' time; NaN if the recording is too short to tell
    trials: dict[str, list[int]]  # how many of each condition's were usable, and marked
    rejected: int
    reported: list[str]  # the conditions and slopes that the tables hold
    others: list[str]  # the markers that were only modelled, apart from rejected trials
    baseline: str  # any marker that was taken for rest
    lengthened: dict[str, float]  # s that a condition was taken to last, if marked too briefly
    tmax: float
    median_se: float
    n_long: int
    n_short: int
    common: bool
    aux: list[str]
    pulse: bool


@dataclass(frozen=True)
class Outcome:
    """How a recording's analysis went. With neither ``error`` nor ``summary``, it had no events."""

    name: str
    subject: str
    label: str  # what is compared within subjects
    own_options: str  # what the study file gives it alone
    error: str = ""
    notes: list[str] = field(default_factory=list)
    summary: Summary | None = None
    report: str = ""  # its report's file
    fit_key: str = ""  # stands for the data and options that decided the fit
    reused: bool = False  # the fit was there already
    rewritten: bool = False  # the tables are new


@dataclass(frozen=True)
class Study:
    """A run of the command. ``in_group`` and ``terms`` are empty without a group."""

    options: dict[str, Any]
    excluded: dict[str, str]  # the subject of each recording that was left out by name
    without_poor: bool  # poor recordings stay out of the group
    recordings: list[Outcome] = field(default_factory=list)
    in_group: list[str] = field(default_factory=list)
    terms: list[str] = field(default_factory=list)

    @property
    def members(self) -> list[Outcome]:
        """The recordings that were fitted, or failed."""
        return [one for one in self.recordings if one.summary or one.error]

    @property
    def at_rest(self) -> list[str]:
        """The names of the others, which have no events."""
        return [one.name for one in self.recordings if not (one.summary or one.error)]

    @property
    def n_subjects(self) -> int:
        """How many count in the group."""
        return len({one.subject for one in self.members if one.name in self.in_group})


def summarise(
    fit: HRResults,
    raw: BaseRaw,
    quality: pd.DataFrame,
    notes: list[str],
    ppf: Sequence[float] = (),
    max_separation: float | None = None,
) -> Summary:
    """Return the summary. ``raw`` is the recording as it was read.

    Pairs beyond ``max_separation``, in mm, were never wanted, and do not count against it.
    """
    state, short = fit_state(fit), fit.options["short"]
    trials = {name: [count.usable, count.marked] for name, count in state.trial_counts.items()}
    # Trials that the user's own rule leaves out say nothing of the recording's quality.
    unwanted = state.rejected if "keep" in fit.options else {}
    expected = {name: [n, marked - unwanted.get(name, 0)] for name, (n, marked) in trials.items()}
    variance = diagonal(state.channels.theta_covariance)
    se = np.sqrt(variance[:, : len(state.event_id)])
    used = (np.array(fit.info.get_channel_types()) == "hbo") & ~marked_bad(fit.info)
    lasting = zip(state.event_id, state.lasting, state.curves, strict=False)
    judged = bool(quality["sci"].notna().any())
    wanted = quality[~(1e3 * quality["separation"] > (max_separation or np.inf))]
    verdict, reason = _judge_recording(wanted, judged, expected, notes)
    if beyond := len(quality) - len(wanted):
        reason += f" Not counted here, as they are over {max_separation:g} mm apart: {beyond}."
    return Summary(
        verdict=verdict,
        reason=reason,
        notes=list(notes),
        sfreq=float(raw.info["sfreq"]),
        seconds=float(raw.times[-1]),
        ppf=list(ppf) if set(HAEMOGLOBIN).isdisjoint(raw.get_channel_types()) else [],
        n_pairs=len(quality),
        poor_pairs=quality["pair"][quality["verdict"] == POOR].tolist(),
        n_bad=int(quality["bad"].sum()),
        cardiac=list(quality.attrs.get("cardiac") or []),
        motion=float(quality["motion"].mean()),
        trials=trials,
        rejected=sum(state.rejected.values()),
        reported=fit.conditions,
        others=[n for n in fit.options.get("others", []) if not n.endswith(" (rejected)")],
        baseline=fit.options.get("baseline", ""),
        lengthened={name: float(s) for name, s, curves in lasting if s != curves.duration},
        tmax=float(fit.times[-1]),
        median_se=float(pd.Series(se[used].ravel()).median()),
        n_long=len(set(map(pair_of, fit.ch_names))),
        n_short=0 if short == COMMON else len(set(map(pair_of, short))),
        common=short == COMMON,
        aux=fit.options["aux"],
        pulse=fit.options.get("pulse", False),
    )


def _judge_recording(
    quality: pd.DataFrame, judged: bool, trials: dict[str, list[int]], notes: list[str]
) -> tuple[str, str]:
    """Return the verdict, and the sentences that give its grounds."""
    poor, n_pairs = quality[quality["verdict"] == POOR], len(quality)
    n_poor, n_bad = len(poor), poor["bad"].sum()
    lost_trials = max((1 - n / marked for n, marked in trials.values() if marked), default=0.0)
    loss = max(n_poor / n_pairs, lost_trials)
    doubted = any(DISTRUST in note.lower() for note in notes)
    reasons = [f"{n_poor} of {n_pairs} pairs are poor."] * bool(judged or n_poor)
    reasons += [f"Marked bad among those, and so left out: {n_bad}."] * bool(n_bad)
    reasons += ["The optodes' contact could not be judged."] * (not judged)
    reasons += [
        f"Only {usable} of {marked} trials of {name} are usable."
        for name, (usable, marked) in trials.items()
        if usable < marked
    ]
    if max((n_poor - n_bad) / n_pairs, lost_trials) > POOR_LOSS:
        reasons += ["Distrust the results."]
    elif doubted:
        reasons += ["A note says which results to distrust."]
    if loss > POOR_LOSS:
        return POOR, " ".join(reasons)
    verdict = FAIR if doubted or loss > FAIR_LOSS else GOOD if judged else UNKNOWN
    return verdict, " ".join(reasons)


def judge_study(table: pd.DataFrame, excluded: Collection[str]) -> tuple[str, str]:
    """Return the verdict on a `quality_table`, by the share of its recordings, and the grounds."""
    counts = table["verdict"].value_counts()
    shares = listing(f"{counts[name]} {name}" for name in VERDICTS if name in counts)
    text = f"Of {len(table)} recordings: {shares}."
    used = table[table["in_group"]]
    if poor := listing(used["recording"][used["verdict"] == POOR], 8):
        text += f" Poor, and counted in the results: {poor}. --exclude poor leaves them out."
    if unused := listing(table["recording"][~table["in_group"]], 8):
        text += f" Not counted: {unused}."
    if excluded:
        text += f" Excluded beforehand: {listing(excluded, 8)}."
    share = used["verdict"].value_counts(normalize=True).reindex(VERDICTS, fill_value=0.0)
    if share[POOR] > POOR_LOSS:
        return POOR, text
    if share[POOR] or FAILED in counts or share[FAIR] > FAIR_LOSS:
        return FAIR, text
    return UNKNOWN if share[UNKNOWN] > share[GOOD] else GOOD, text


def quality_table(study: Study) -> pd.DataFrame:
    """Return a row for each recording: by verdict, then by the share of poor pairs and noise."""
    rows = []
    for member in study.members:
        row: dict[str, Any] = {"recording": member.name, "subject": member.subject}
        row |= {"verdict": FAILED, "in_group": member.name in study.in_group}
        if own := member.summary:
            usable, marked = np.sum([[0, 0], *own.trials.values()], axis=0)
            row |= {"verdict": own.verdict, "n_pairs": own.n_pairs, "n_poor": len(own.poor_pairs)}
            row |= {"n_bad": own.n_bad, "motion": own.motion, "n_trials": usable}
            row |= {"n_trials_marked": marked, "median_se": own.median_se}
        rows.append(row | {"reason": own.reason if own else member.error})
    table = pd.DataFrame(rows, columns=COLUMNS)
    table = table.astype({name: "Int64" for name in table if name.startswith("n_")})
    share = (table["n_poor"] / table["n_pairs"]).astype(float)
    order = np.lexsort([-table["median_se"], -share, table["verdict"].map(VERDICTS.index)])
    return table.iloc[order].reset_index(drop=True)


def owners_of_notes(recordings: list[Outcome]) -> dict[str, list[str]]:
    """Return each note once, with the recordings that have it; the most common first."""
    owners: dict[str, list[str]] = {}
    for one in recordings:
        for note in one.notes:
            owners.setdefault(note, []).append(one.name)
    return dict(sorted(owners.items(), key=lambda item: -len(item[1])))


def note_table(members: list[Outcome], of_the_study: list[str], most: int) -> pd.DataFrame:
    """Return the study's notes and then the recordings', with at ``most`` so many names each."""
    owners = owners_of_notes(members)
    rows = [(note, WHOLE_STUDY) for note in of_the_study if note not in owners]
    for note, names in owners.items():
        rows.append((note, EVERY if len(names) == len(members) > 1 else listing(names, most)))
    return pd.DataFrame(rows, columns=["note", "recordings"])
