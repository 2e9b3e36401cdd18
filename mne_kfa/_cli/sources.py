"""Find recordings, name them, and read them."""

import os
import re
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path

from .._reading import hitachi
from .._reading.bids import entities, is_bids
from .._recording.checks import listing, warn
from .messages import shown

GROUP = "group"  # the name of a study's own files, which no recording may take
NAME_BYTES = 180  # leaves room for the endings within the usual limit of 255
KEYS = {"session": "ses", "task": "task", "acquisition": "acq"}  # in BIDS file names
SUBJECT = re.compile(r"(?:.*?_)??sub(?:-[^\W_]+|\d+)(?=_|$)")


@dataclass(frozen=True)
class Source:
    """A recording on disk. Its ``name`` starts its results' file names.

    ``probes`` are the further files of a Hitachi recording.
    """

    path: Path
    name: str
    subject: str
    probes: tuple[Path, ...] = ()


def find_sources(
    inputs: list[Path],
    subjects: list[str] | None,
    task: str | None,
    session: str | None,
    acquisition: str | None = None,
) -> list[Source]:
    """Return the recordings in one BIDS folder, or those listed."""
    wanted = {"session": session, "task": task, "acquisition": acquisition}
    if any(map(is_bids, inputs)):
        if len(inputs) > 1 or subjects:
            raise ValueError("Give a BIDS folder alone, without other paths or --subjects.")
        return _find_in_bids(inputs[0], wanted)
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
        subjects = [match[0] if (match := SUBJECT.match(name)) else name for name in names]
        _note_shared_labels(subjects)
    elif len(subjects) != len(files) or not all(subjects):
        raise ValueError(f"--subjects needs a name for each of the {len(files)} recordings.")
    return [
        Source(own[0], name, subject, tuple(own[1:]))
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


def _note_shared_labels(subjects: list[str]) -> None:
    """Point out ``pre_sub-01`` and ``post_sub-01``, which may be one person or two."""
    labels = {name: name.rpartition("_")[2] for name in subjects if SUBJECT.fullmatch(name)}
    counts = Counter(labels.values())
    if alike := listing((name for name, label in labels.items() if counts[label] > 1), 8):
        warn(
            f"These share a label, but count as separate subjects: {alike}. If some are one "
            "person, the p-values are too small: name each file's subject with --subjects."
        )


def _find_in_bids(root: Path, wanted: dict[str, str | None]) -> list[Source]:
    # Only subjects' folders: derivatives and sourcedata hold copies under the same names.
    paths = sorted([*root.glob("sub-*/nirs/sub-*.snirf"), *root.glob("sub-*/*/nirs/sub-*.snirf")])
    found = {path: entities(path) for path in paths if "sub" in entities(path)}
    if not found:
        raise ValueError(f"{shown(root)} has no fNIRS recordings, sub-*/nirs/*_nirs.snirf.")

    def labels(entity: str) -> list[str]:
        return sorted({own.get(KEYS[entity], "none") for own in found.values()})

    for entity, label in wanted.items():
        if label is not None:
            if label not in labels(entity):
                raise ValueError(f"--{entity} must be one of {listing(labels(entity))}.")
            found = {path: e for path, e in found.items() if e.get(KEYS[entity], "none") == label}
    if len(labels("task")) > 1:
        raise ValueError(
            f"{shown(root)} holds several tasks: {listing(labels('task'))}. Choose one with "
            "--task, and give each its own --out."
        )
    for entity in ("session", "acquisition"):
        if len(labels(entity)) > 1:
            warn(f"Each subject's {entity}s are pooled: {listing(labels(entity))}. See --{entity}.")
    names = _unique_names(list(found))
    return [
        Source(path, name, f"sub-{own['sub']}")
        for name, (path, own) in zip(names, found.items(), strict=True)
    ]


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
