"""Find the recordings: in a list, in a folder of folders, or in a BIDS data set."""

import os
import re
from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from .._reading import hitachi
from .._reading.bids import entities, is_bids
from .._recording.checks import listing, warn
from .folder import CLEANED
from .messages import shown
from .options import ENTITIES
from .subjects import BY_FOLDER, BY_NAME, find_subjects, read_labels, shared_depth, unique_names

RECORDING = re.compile(r".+\.(snirf|nirs|fif|fif\.gz)", re.IGNORECASE)
NO_RECORDING = re.compile(  # hidden files, folders of copies, and MNE's other kinds of FIF
    r"\..*|derivatives|sourcedata|homerOutput|.*[-_](epo|ave|cov|ica|eve|annot|trans)\.fif(\.gz)?"
)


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
    named: Collection[str] = (),
) -> list[Source]:
    """Return the recordings in one BIDS folder, or those that the paths stand for.

    ``named`` are the recordings whose subject the study file gives.
    """
    inputs = [path for pattern in inputs for path in _expand(pattern)]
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
    paths = [path for one in inputs for path in list(_search(one)) or [one]]
    counts = Counter(map(os.path.realpath, paths))
    if twice := [shown(Path(path)) for path, count in counts.items() if count > 1]:
        raise ValueError(f"Listed more than once: {listing(twice, 5)}. Give each recording once.")
    rule = subjects[0] if subjects in ([BY_FOLDER], [BY_NAME]) else None
    files, subjects = _join_probes(paths, None if rule else subjects)
    places = [hitachi.shared_path(own[0]) if own[1:] else own[0] for own in files]
    places = [Path(os.path.normpath(place)) for place in places]
    names = unique_names(places)
    if subjects is None and all(
        n in named or p.name in named for n, p in zip(names, places, strict=True)
    ):
        subjects = names
    elif subjects is None:
        subjects = find_subjects(places, rule, searched=paths != inputs)
    elif len(subjects) != len(files) or not all(subjects):
        raise ValueError(
            f"--subjects needs a name for each of the {len(files)} recordings, in this order: "
            f"{listing(map(shown, places))}."
        )
    sources, depth = [], shared_depth(places)
    for own, place, name, subject in zip(files, places, names, subjects, strict=True):
        labels = read_labels("_".join(place.parts[depth:-1])) | read_labels(name)
        sources.append(Source(own[0], name, subject, tuple(own[1:]), labels))
    return sources


def _expand(pattern: Path) -> list[Path]:
    """Match the wildcards that no shell has, as on Windows or in a study file."""
    start = next(path for path in (pattern, *pattern.parents) if path.exists() or not path.name)
    if not re.search(r"[*?[]", rest := str(pattern.relative_to(start))):
        return [pattern]
    found = [p for p in start.glob(rest) if "/." not in f"/{p.relative_to(start).as_posix()}"]
    if not found:
        raise ValueError(f"Nothing matches {shown(pattern)}. Check the path.")
    return sorted(found)


def _search(path: Path) -> Iterator[Path]:
    """Yield the recordings in a folder and below it. A NIRx folder is one recording."""
    if not path.is_dir() or any(path.glob("*.wl1")):
        yield path
        return
    for one in sorted(path.iterdir()):
        if NO_RECORDING.fullmatch(one.name) or one.name.endswith(tuple(CLEANED.values())):
            continue
        if one.suffix == ".nirs" and one.with_suffix(".snirf").exists():
            warn("Where a recording is there as .nirs and as .snirf, the SNIRF file was read.")
        elif one.is_dir() or RECORDING.fullmatch(one.name):
            yield from _search(one)
        elif one.suffix.lower() == ".csv":
            with suppress(ValueError):  # another table
                hitachi.check_hitachi([one])
                yield one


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


def list_bids(root: Path) -> list[Source]:
    """Return every recording of a data set."""
    # Only subjects' folders: derivatives and sourcedata hold copies under the same names.
    paths = sorted([*root.glob("sub-*/nirs/sub-*.snirf"), *root.glob("sub-*/*/nirs/sub-*.snirf")])
    if not (paths := [path for path in paths if "sub" in entities(path)]):
        raise ValueError(f"{shown(root)} has no fNIRS recordings, sub-*/nirs/*_nirs.snirf.")
    sources = []
    for path, name in zip(paths, unique_names(paths), strict=True):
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
