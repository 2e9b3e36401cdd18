"""Who took part in a run, and the tables of their quality and notes."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._recording.checks import listing
from .verdict import FAILED, VERDICTS, Summary

EVERY, WHOLE_STUDY = "All recordings", "The study"
COLUMNS = ["recording", "subject", "verdict", "in_group", "n_pairs", "n_poor", "n_bad", "motion"]
COLUMNS += ["n_trials", "n_trials_marked", "median_se", "reason"]


@dataclass(frozen=True)
class Member:
    """A recording of the study. One that failed has an ``error`` and no ``summary``.

    ``label`` is what is compared within subjects, ``report`` its report's file, and
    ``own_options`` what the study file gives it alone.
    """

    name: str
    subject: str
    label: str
    error: str
    notes: list[str]
    summary: Summary | None
    report: str
    own_options: str
    ppf: list[float]


@dataclass(frozen=True)
class StudySummary:
    """A run of the command.

    Attributes
    ----------
    excluded : dict
        The subject of each recording that was left out by name.
    options : dict
        The command's options, by their names.
    in_group, terms : list of str
        The recordings that count in the group, and its model's terms. Empty without a group.
    """

    members: list[Member]
    excluded: dict[str, str]
    without_poor: bool
    options: dict[str, Any]
    in_group: list[str] = field(default_factory=list)
    terms: list[str] = field(default_factory=list)


def quality_table(study: StudySummary) -> pd.DataFrame:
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


def note_table(members: list[Member], of_the_study: list[str]) -> pd.DataFrame:
    """Return each note once, with the recordings that have it; the most common first."""
    owners: dict[str, list[str]] = {}
    for member in members:
        for note in member.notes:
            owners.setdefault(note, []).append(member.name)
    rows = [(note, WHOLE_STUDY) for note in of_the_study if note not in owners]
    for note, names in sorted(owners.items(), key=lambda item: -len(item[1])):
        rows.append((note, EVERY if len(names) == len(members) > 1 else listing(names, len(names))))
    return pd.DataFrame(rows, columns=["note", "recordings"])
