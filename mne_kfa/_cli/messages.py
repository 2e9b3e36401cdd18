"""Errors and warnings, worded for someone at a command line."""

import difflib
import errno
import os
import re
import sys
import traceback
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .options import ENTITIES, OPTIONS, flag_of

FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)  # a disk, a quota, or the limit on a file's size
LONGEST_PATH = 247  # characters of a folder's path that Windows takes by default
ALIKE = 0.75  # share of their words that notes of one kind have in common
WITHOUT_CLEANING = ", or leave out --cleaned"
# The library's remedies name Python arguments, and most options have their argument's name.
FLAGS = {name: flag_of(name) for name in OPTIONS if name not in ENTITIES}
FLAGS |= {"events_table": "--events TABLE", "event_id": "--conditions"}
ARGUMENT = re.compile(r"""(?<![^ (])(\w+)=(?!=)("\w+"|\[\.*]|[\d'"])?""")
BARE = re.compile(r"^\w+(?= names | is over )|(?<![^ ])(?:tmin|tmax|min_trials)(?=[ ,.]|$)")
# Remedies that only Python can follow. tests/cli/test_messages.py holds each to a real message.
REWORDINGS = {
    r", or pass a dict from names to weights| If only the positions are wrong, remove.*": "",
    r"Set a montage, or name": "Name",
    r"Rescale them to metres": "Correct them with --scale-positions FACTOR",
    r", or call fit_hr, which works without them": WITHOUT_CLEANING,
    r"Use fit_hr with": "Use",
    r"Add annotations, or pass events=.*": "Give some with --events TABLE or --stim CHANNEL.",
    r"(Put its values in the annotations'|Add the signal with raw).*": "Check the spelling.",
    r"reject_by_annotation=False": "--no-reject",
}


def reword(message: str) -> str:
    """Return a message of the library's with options in place of arguments."""
    for remedy, option in REWORDINGS.items():
        message = re.sub(remedy, option, message)
    return BARE.sub(lambda name: FLAGS.get(name[0], name[0]), ARGUMENT.sub(_as_option, message))


def _as_option(argument: re.Match[str]) -> str:
    name, value = argument.groups("")
    value = {"[]": "none", "[...]": "NAMES"}.get(value, value[1:-1] or value)
    return f"{FLAGS[name]} {value}".strip() if name in FLAGS else argument[0]


def as_note(message: str) -> str:
    """Return a reworded message as whole sentences on one line."""
    note = " ".join(reword(message).split())
    return note if note.endswith((".", "?", "!")) else f"{note}."


def group_alike(notes: Iterable[str]) -> list[list[str]]:
    """Put notes together if three or more differ in little but their names and numbers."""
    kinds: dict[Sequence[str], list[str]] = {}
    for note in notes:
        words = tuple(re.findall(r"\b[^\W\d_]+\b", note))
        near = difflib.get_close_matches(words, kinds, 1, ALIKE)
        kinds.setdefault(near[0] if near else words, []).append(note)
    few = [[note] for own in kinds.values() if len(own) < 3 for note in own]
    return few + [own for own in kinds.values() if len(own) >= 3]


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a question that offers the nearest of the known words; nothing, if none is near."""
    spellings = {name.casefold(): name for name in known}
    near = difflib.get_close_matches(word.casefold(), spellings, 1)
    return f" Did you mean {spellings[near[0]]!r}?" if near else ""


def explain(error: BaseException, debug: bool = False) -> str:
    """Say what went wrong, with a traceback only if asked."""
    if debug:
        return "".join(traceback.format_exception(error))
    if isinstance(error, OSError) and error.errno:
        cause, path = os.strerror(error.errno), str(error.filename or "")
        if error.errno in FULL:
            remedy = "Free some space, or choose another folder with --out, and run this again."
            return f"{cause}. {remedy} Finished recordings are kept."
        if len(path) > LONGEST_PATH:
            return f"{cause}: {path}. Choose a shorter --out."
        return f"{cause}{': ' * bool(path)}{path}. Check the path and its permissions."
    if isinstance(error, ValueError | OSError):
        return reword(str(error))
    if isinstance(error, MemoryError):
        return "Out of memory. Lower --n-jobs or --tmax, or use a larger machine."
    return (
        f"Unexpected {type(error).__name__}: {error}. This may be a fault in mne-kfa; "
        "--debug shows where it happened."
    )


def is_full(error: BaseException) -> bool:
    """Tell the error that every later write would meet too."""
    return isinstance(error, OSError) and error.errno in FULL


def say(text: str, *, problem: bool = False) -> None:
    """Print a line without breaking a progress bar. Problems go to standard error."""
    from tqdm import tqdm

    tqdm.write(text, file=sys.stderr if problem else sys.stdout)


def shown(path: Path) -> str:
    """Return a path as the user would type it."""
    here = Path.cwd()
    return os.path.relpath(path, here) if path.is_relative_to(here) else str(path)


@contextmanager
def collect_notes(*, echo: bool = False) -> Iterator[list[str]]:
    """Silence MNE's log and gather warnings, each once; with ``echo``, print them too."""
    import mne

    notes: list[str] = []

    def keep(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        note = as_note(str(message))
        if issubclass(category, RuntimeWarning | UserWarning) and note not in notes:
            notes.append(note)
            if echo:
                say(f"Note: {note}", problem=True)

    with warnings.catch_warnings(), mne.use_log_level("warning"):
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "This filename .* does not conform to MNE naming")
        warnings.filterwarnings("ignore", "Source-detector distances in .* will be overridden")
        warnings.showwarning = keep
        yield notes
