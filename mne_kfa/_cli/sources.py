"""Find recordings and name them."""

import os
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from .._group.names import SUBJECT as LABEL
from .._group.names import subject_of
from .._reading import hitachi
from .._reading.bids import entities, is_bids
from .._reading.covariates import loosely
from .._recording.checks import listing, warn
from .messages import shown
from .options import ENTITIES

GROUP = "group"  # the name of a study's own files, which no recording may take
NAME_BYTES = 180  # leaves room for the endings within the usual limit of 255
NUMBERED = {"session": "session|sess|ses|visit|day", "run": "run"}  # words before a number
SUBJECT = re.compile(r"(?:.*?_)??sub(?:-[^\W_]+|\d+)(?=_|$)")


@dataclass(frozen=True)
class Source:
    """A recording on disk. Its ``name`` starts its results' file names.

    ``probes`` are the further files of a Hitachi recording. ``labels`` are its session, task,
    acquisition and run, where known.
    """

    path: Path
    name: str
    subject: str
    probes: tuple[Path, ...] = ()
    labels: dict[str, str] = field(default_factory=dict)

    def label(self, within: Sequence[str]) -> str:
        """Return what follows a condition's name when these are compared within subjects."""
        return "/".join(self.labels.get(entity, "") for entity in within)


def find_sources(
    inputs: list[Path],
    subjects: list[str] | None,
    task: str | None,
    session: str | None,
    acquisition: str | None = None,
    within: Sequence[str] = (),
) -> list[Source]:
    """Return the recordings in one BIDS folder, or those listed."""
    wanted = {"session": session, "task": task, "acquisition": acquisition}
    if any(map(is_bids, inputs)):
        if len(inputs) > 1 or subjects:
            raise ValueError("Give a BIDS folder alone, without other paths or --subjects.")
        return _find_in_bids(inputs[0], wanted, within)
    if any(wanted.values()):
        raise ValueError(
            "--task, --session and --acquisition are for a BIDS folder, one with a "
            "dataset_description.json. Give that folder, or leave them out."
        )
    counts = Counter(os.path.realpath(path) for path in inputs)
    if twice := [shown(Path(path)) for path, count in counts.items() if count > 1]:
        raise ValueError(f"Listed more than once: {listing(twice, 5)}. Give each recording once.")
    files, subjects = _join_probes(inputs, subjects)
    names = _unique_names([hitachi.shared_path(own[0]) if own[1:] else own[0] for own in files])
    if subjects is None:
        subjects = _guess_subjects(names)
    elif len(subjects) != len(files) or not all(subjects):
        raise ValueError(f"--subjects needs a name for each of the {len(files)} recordings.")
    return [
        Source(own[0], name, subject, tuple(own[1:]), _read_labels(name))
        for own, name, subject in zip(files, names, subjects, strict=True)
    ]


def _join_probes(
    inputs: list[Path], subjects: list[str] | None
) -> tuple[list[list[Path]], list[str] | None]:
    """Return each recording's files and subject. Probes given different subjects stay apart."""
    keys = list(map(hitachi.recording_key, inputs))
    each_file = subjects is not None and len(subjects) == len(inputs)
    owners = subjects if subjects and each_file else [""] * len(inputs)
    recordings: dict[tuple[Hashable, str], list[Path]] = {}
    for path, key, owner in zip(inputs, keys, owners, strict=True):
        recordings.setdefault((key, owner), []).append(path)
    for path in inputs:
        if others := listing(one.name for one in hitachi.find_probes(path) if one not in inputs):
            warn(f"{path.name} is read without its recording's other probes: {others}.")
    files = [hitachi.in_probe_order(paths) for paths in recordings.values()]
    return files, [owner for _, owner in recordings] if each_file else subjects


def _guess_subjects(names: list[str]) -> list[str]:
    """Return each name up to its ``sub-LABEL``; or as `subject_of` has it, if that joins more."""
    subjects = [match[0] if (match := SUBJECT.match(name)) else name for name in names]
    wider = list(map(subject_of, subjects))
    if len(set(wider)) < len(set(subjects)):
        counts = Counter(dict(zip(subjects, wider, strict=True)).values())
        warn(
            "By their names, several recordings are of one subject, who counts once: "
            f"{listing((name for name, count in counts.items() if count > 1), 8)}. If they are of "
            "different people, name each file's subject with --subjects."
        )
        subjects = wider
    _note_shared_labels(subjects)
    return subjects


def _note_shared_labels(subjects: list[str]) -> None:
    """Point out ``pre_sub-01`` and ``post_sub-01``, which may be one person or two."""
    labels = {name: loosely(found[0]) for name in subjects if (found := LABEL.search(name))}
    counts = Counter(labels.values())
    if alike := listing((name for name, label in labels.items() if counts[label] > 1), 8):
        warn(
            f"These share a label, but count as separate subjects: {alike}. If some are one "
            "person, the p-values are too small: name each file's subject with --subjects."
        )


def _read_labels(name: str) -> dict[str, str]:
    """Return the session, task, acquisition and run in a name: as in BIDS, or as in ``P1_run2``."""
    labels = {}
    for entity, key in ENTITIES.items():
        numbered = rf"|(?<![a-z])(?:{NUMBERED[entity]})[-_]?(\d+)" if entity in NUMBERED else ""
        if found := re.search(rf"(?:^|_){key}-([^_.]+){numbered}", name, re.IGNORECASE):
            labels[entity] = found[found.lastindex or 0]
    return labels


def list_bids(root: Path) -> list[Source]:
    """Return every recording of a data set."""
    # Only subjects' folders: derivatives and sourcedata hold copies under the same names.
    paths = sorted([*root.glob("sub-*/nirs/sub-*.snirf"), *root.glob("sub-*/*/nirs/sub-*.snirf")])
    if not (paths := [path for path in paths if "sub" in entities(path)]):
        raise ValueError(f"{shown(root)} has no fNIRS recordings, sub-*/nirs/*_nirs.snirf.")
    sources = []
    for path, name in zip(paths, _unique_names(paths), strict=True):
        own = entities(path)
        labels = {entity: own[key] for entity, key in ENTITIES.items() if key in own}
        sources.append(Source(path, name, f"sub-{own['sub']}", labels=labels))
    return sources


def _find_in_bids(root: Path, wanted: dict[str, str | None], within: Sequence[str]) -> list[Source]:
    found = list_bids(root)

    def labels(entity: str) -> list[str]:
        return sorted({source.labels.get(entity, "none") for source in found})

    for entity, label in wanted.items():
        if label is not None:
            if label not in labels(entity):
                raise ValueError(f"--{entity} must be one of {listing(labels(entity))}.")
            found = [source for source in found if source.labels.get(entity, "none") == label]
    if len(labels("task")) > 1 and "task" not in within:
        raise ValueError(
            f"{shown(root)} holds several tasks: {listing(labels('task'))}. Choose one with "
            "--task, and give each its own --out; or compare them with --within task."
        )
    for entity in ("session", "acquisition"):
        if len(labels(entity)) > 1 and entity not in within:
            warn(
                f"Each subject's {entity}s are pooled: {listing(labels(entity))}. Choose one with "
                f"--{entity}, or compare them with --within {entity}."
            )
    return found


def _unique_names(paths: list[Path]) -> list[str]:
    """Name each file by its stem, after as many of its folders as tell it from the others."""
    ending = re.compile(r"(?<=.)([_-](raw|nirs))?\.[A-Za-z]\w*(\.gz)?$")
    paths = [Path(os.path.normpath(path)) for path in paths]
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
    name = re.sub(r"[^\w.-]+", "_", name).strip("._-") or "recording"
    return name.encode()[-NAME_BYTES:].decode(errors="ignore")
