"""What each recording is called, and whose it is, as far as its path tells."""

import re
import unicodedata
from collections import Counter
from itertools import takewhile
from pathlib import Path

from .._group.names import LETTER, SUBJECT, subject_of
from .._reading.covariates import loosely
from .._recording.checks import listing, warn
from .options import ENTITIES

GROUP = "group"  # the name of a study's own files, which no recording may take
NAME_BYTES = 180  # leaves room for the endings within the usual limit of 255
BY_FOLDER, BY_NAME = "folders", "names"  # rules that --subjects takes in place of a list
NUMBERED = {"session": "session|sess|ses|visit|day", "run": "run"}  # words before a number
UP_TO_LABEL = re.compile(rf"(?:.*?_)??sub(?:-{LETTER}+|\d+)(?=_|$)")
CODE = re.compile(r"^(?:pp?|vp|s|id|patient|control)[-_ ]?\d+(?![^\W_])", re.IGNORECASE)
# Folders that hold several people
COHORT = re.compile(r"patients|controls|(?:group|site|cohort).*", re.IGNORECASE)
SESSION = re.compile(rf"ses-.+|(?:{'|'.join(NUMBERED.values())})[-_ ]?\d+", re.IGNORECASE)


def find_subjects(paths: list[Path], rule: str | None, *, searched: bool) -> list[str]:
    """Return each recording's subject, or refuse where names and folders leave that open.

    ``searched`` says that the recordings were found in a folder, and not listed.
    """
    depth = shared_depth(paths)
    tops = [_top_part(path, depth) for path in paths]
    stems = [unique_names([path])[0] for path in paths]
    if rule:
        return _name_people(tops) if rule == BY_FOLDER else _join_runs(stems)
    if not searched and len(set(stems)) == len(stems):  # a day's folder is nobody's
        tops = [
            p if SESSION.fullmatch(top.name) else top for p, top in zip(paths, tops, strict=True)
        ]
    owners = [_labelled_part(path, depth) for path in paths]
    by_name = _name_people(paths)
    by_folder = _name_people([owner or top for owner, top in zip(owners, tops, strict=True)])

    # A folder without a label is a person's if the names agree, or tell only runs apart.
    unsure = [i for i, owner in enumerate(owners) if owner is None]
    below = {subject_of("_".join(["x", *paths[i].relative_to(tops[i]).parts])) for i in unsure}
    if (len(below) > 1 and not _agree([(by_name[i], by_folder[i]) for i in unsure])) or (
        searched and any(SESSION.fullmatch(tops[i].name) for i in unsure)
    ):
        raise _unknown(
            f"whose these are: {listing((Path(*paths[i].parts[depth:]) for i in unsure), 8)}"
        )
    listed_alike = not searched and _agree(list(zip(by_name, by_folder, strict=True)))
    subjects = by_name if listed_alike else by_folder
    _check_labels(dict(zip(subjects, owners, strict=True)), searched)
    joined = [s for s, count in Counter(subjects).items() if count > 1 and not UP_TO_LABEL.match(s)]
    if joined and subjects == by_name:
        warn(
            "By their names, several recordings are of one subject, who counts once: "
            f"{listing(joined, 8)}. If they are of different people, name each file's subject "
            "with --subjects."
        )
    return subjects


def shared_depth(paths: list[Path]) -> int:
    """Count the folders that all the paths start with, but for a last one such as ``subj1``."""
    levels = zip(*(path.parent.parts for path in paths), strict=False)
    shared = [level[0] for level in takewhile(lambda level: len(set(level)) == 1, levels)]
    return len(shared) - bool(shared and SUBJECT.fullmatch(shared[-1]) and shared[-1][-1].isdigit())


def read_labels(name: str) -> dict[str, str]:
    """Return the session, task, acquisition and run in a name: as in BIDS, or as in ``P1_run2``."""
    labels = {}
    for entity, key in ENTITIES.items():
        numbered = rf"|(?<![a-z])(?:{NUMBERED[entity]})[-_]?(\d+)" if entity in NUMBERED else ""
        if found := re.search(rf"(?:^|_){key}-([^_.]+){numbered}", name, re.IGNORECASE):
            labels[entity] = found[found.lastindex or 0]
    return labels


def unique_names(paths: list[Path]) -> list[str]:
    """Name each file by its stem, after as many of its folders as tell it from the others."""
    ending = re.compile(r"(?<=.)([_-](raw|nirs))?\.[A-Za-z]\w*(\.gz)?$")
    parts = [[*path.parts[1:-1], ending.sub("", path.name)] for path in paths]
    depths = [1] * len(paths)
    while True:
        names = [_safe("_".join(own[-depth:])) for own, depth in zip(parts, depths, strict=True)]
        places: dict[str, set[Path]] = {GROUP: {Path()}}
        for name, path in zip(names, paths, strict=True):
            places.setdefault(name.casefold(), set()).add(path.parent)
        grow = [
            len(places[name.casefold()]) > 1 and depth < len(own)
            for name, depth, own in zip(names, depths, parts, strict=True)
        ]
        if not any(grow):
            break
        depths = [depth + more for depth, more in zip(depths, grow, strict=True)]
    taken = {GROUP}
    for i, stem in enumerate(names):
        count = 1
        while names[i].casefold() in taken:
            count += 1
            names[i] = f"{stem}_{count}"
        taken.add(names[i].casefold())
    return names


def _safe(name: str) -> str:
    """Keep letters with their marks, such as Hindi's vowels, in one spelling on every system."""
    name = unicodedata.normalize("NFC", name)
    marks = "".join(one for one in name if unicodedata.category(one).startswith("M"))
    name = re.sub(rf"[^\w{marks}.-]+", "_", name).strip("._-") or "recording"
    return name.encode()[-NAME_BYTES:].decode(errors="ignore")


def _labelled_part(path: Path, depth: int) -> Path | None:
    """Return the path up to a label such as ``subj1``, or else ``P01``, without its sessions."""
    parts = path.parts
    for pattern in (SUBJECT, CODE):
        found = {i: hit[0] for i in range(depth, len(parts)) if (hit := pattern.search(parts[i]))}
        if len({re.sub(r"^\D*0*", "", label) for label in found.values()}) > 1:
            raise _unknown(f"whether {path.name} is of {' or of '.join(found.values())}")
        if found:
            *folders, own = parts[: min(found) + 1]
            return Path(*(one for one in folders if not SESSION.fullmatch(one)), own)
    return None


def _top_part(path: Path, depth: int) -> Path:
    """Return the path up to its first folder that may be a person's, or else all of it."""
    while depth < len(path.parts) - 1 and COHORT.fullmatch(path.parts[depth]):
        depth += 1
    return Path(*path.parts[: depth + 1])


def _name_people(places: list[Path]) -> list[str]:
    """Return the person that each file or folder stands for."""
    distinct = list(dict.fromkeys(places))
    people = dict(zip(distinct, _join_runs(unique_names(distinct)), strict=True))
    return [people[place] for place in places]


def _join_runs(names: list[str]) -> list[str]:
    """Return each name up to its ``sub-LABEL``; or as `subject_of` has it, if that joins more."""
    subjects = [match[0] if (match := UP_TO_LABEL.match(name)) else name for name in names]
    wider = list(map(subject_of, subjects))
    return wider if len(set(wider)) < len(set(subjects)) else subjects


def _agree(pairs: list[tuple[str, str]]) -> bool:
    """Tell whether two ways to name the people put the same recordings together."""
    return all(len(set(names)) == len(set(pairs)) for names in zip(*pairs, strict=True))


def _check_labels(owners: dict[str, Path | None], searched: bool) -> None:
    """Point out ``pre_sub-01`` and ``post_sub-01``, which may be one person or two."""
    found = {
        s: SUBJECT.search(s) or CODE.match(own.name if own else s) for s, own in owners.items()
    }
    labels = {subject: loosely(hit[0]) for subject, hit in found.items() if hit}
    counts = Counter(labels.values())
    if alike := listing((name for name, label in labels.items() if counts[label] > 1), 8):
        if searched:
            raise _unknown(f"whether these are different people: {alike}")
        warn(
            f"These share a label, but count as separate subjects: {alike}. If some are one "
            "person, the p-values are too small: name each file's subject with --subjects."
        )


def _unknown(what: str) -> ValueError:
    return ValueError(
        f"The names and folders do not tell {what}. Pass --subjects {BY_FOLDER} if each folder "
        f"is one person's, or --subjects {BY_NAME} if each file is named after its person. Or "
        "name each recording's subject, in the order of the paths: --subjects anna,anna,ben."
    )
