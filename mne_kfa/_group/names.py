"""Whose a recording is, as far as its name tells."""

import re
from collections import Counter
from collections.abc import Iterable

from .._recording.checks import listing, warn

LETTER = r"(?:[^\W_]|[\u0300-\u1dff])"  # or digit; the range has the vowel marks that \w lacks
# sub-01, sub-A3, Sub01, subj_3 or Participant 12, as a word of its own
SUBJECT = re.compile(
    rf"(?<![^\W_])(?:sub-{LETTER}+|(?:sub|subj|subject|participant)[-_ ]?\d+)(?![^\W_])",
    re.IGNORECASE,
)
REPEAT = re.compile(  # _run1 or -session_2, after something else
    r"(?:(?<=.)[-_ ]|(?<=\d))(?:run|ses|sess|session|visit|day)[-_ ]?\d+", re.IGNORECASE
)
PLACEHOLDERS = ("default", "unknown", "anonymous", "none", "n/a", "0")  # for a subject's identity


def subject_of(name: str) -> str:
    """Return a recording's name up to its subject's label, or else without its run or session.

    ``sub-01_run-2``, ``Sub01_run2`` and ``P01_session2`` give ``sub-01``, ``Sub01`` and ``P01``.
    What comes before the label stays: ``siteA_sub-01`` and ``siteB_sub-01`` may be two people.
    """
    if label := SUBJECT.search(name):
        return name[: label.end()]
    return REPEAT.sub("", name)


def note_shared_subjects(files: list[str | None], identities: list[str | None]) -> list[str]:
    """Warn of fits that count as separate subjects, though their files or ``info`` say otherwise.

    An identity that is the only one given is taken for the recording software's default.
    """
    labels = [_label(name) if name else None for name in files]
    known = [name for name in identities if name and name.casefold() not in PLACEHOLDERS]
    named = _repeated(labels) + (_repeated(known) if len(set(known)) > 1 else [])
    if not named:
        return []
    message = (
        f"Several fits seem to be of one person ({listing(dict.fromkeys(named), 8)}), but each "
        "counts as a subject, which makes the p-values too small. Say whose each fit is with "
        "subjects=, and name any sessions to compare with within=."
    )
    return [warn(message)]


def _label(name: str) -> str | None:
    if label := SUBJECT.search(name):
        return label[0].casefold()
    return subject_of(name) if subject_of(name) != name else None


def _repeated(labels: Iterable[str | None]) -> list[str]:
    return [label for label, count in Counter(labels).items() if label and count > 1]
