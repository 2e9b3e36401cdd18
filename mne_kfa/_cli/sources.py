"""Find the recordings that take part: in a list, in a folder of folders, or in a BIDS data set."""

import argparse
import os
import re
from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from .._group.names import subject_of
from .._quality.assess import POOR
from .._reading import hitachi
from .._reading.bids import entities, is_bids
from .._reading.covariates import loosely
from .._recording.checks import listing, warn
from .._report.summary import Study
from .config import Options, with_own
from .folder import CLEANED
from .messages import shown, suggest
from .options import ENTITIES
from .subjects import BY_FOLDER, BY_NAME, find_subjects, read_labels, shared_depth, unique_names
from .values import split_names

RECORDING = re.compile(r".+\.(snirf|nirs|fif|fif\.gz)", re.IGNORECASE)
NO_RECORDING = re.compile(  # hidden files, folders of copies, and MNE's other kinds of FIF
    r"\..*|derivatives|sourcedata|homerOutput|.*[-_](epo|ave|cov|ica|eve|annot|trans)\.fif(\.gz)?"
)


@dataclass(frozen=True)
class Source:
    """A recording on disk. Its ``name`` starts its results' file names."""

    path: Path
    name: str
    subject: str
    probes: tuple[Path, ...] = ()  # the further files of a Hitachi recording
    labels: dict[str, str] = field(default_factory=dict)  # its session, task, acquisition and run
    own: Options = field(default_factory=dict)  # what the study file gives it alone

    def label(self, within: Sequence[str] | None) -> str:
        """Return what follows a condition's name when these are compared within subjects."""
        return "/".join(self.labels.get(entity, "") for entity in within or ())


def select(options: argparse.Namespace) -> tuple[list[Source], Study]:
    """Return the recordings to analyse, and the study with those that ``--exclude`` names."""
    inputs = [path for pattern in options.inputs for path in _expand(pattern)]
    wanted = {entity: getattr(options, entity) for entity in ("session", "task", "acquisition")}
    if any(map(is_bids, inputs)):
        if len(inputs) > 1 or options.subjects:
            raise ValueError("Give a BIDS folder alone, without other paths or --subjects.")
        everyone = _list_bids(inputs[0])  # a study file may name another task's recordings too
        chosen = _choose_in_bids(everyone, inputs[0], wanted, options.within or [])
    elif any(wanted.values()):
        raise ValueError(
            "--task, --session and --acquisition are for a BIDS folder, one with a "
            "dataset_description.json. Give that folder, or leave them out."
        )
    else:
        given = [key for key, own in options.recordings.items() if "subject" in own]
        everyone = find_sources(inputs, options.subjects, given)
        chosen = {source.name for source in everyone}
    everyone = _with_sections(everyone, options.recordings)

    if options.participant_label:
        labels = [label for text in options.participant_label for label in split_names(text)]
        chosen &= {name for one in labels for name in _find(one, everyone, "--participant-label")}
    named = options.exclude or []
    without_poor = POOR in named and not any(POOR in (s.name, s.subject) for s in everyone)
    named = [name for name in named if name != POOR or not without_poor]
    unwanted = chosen & {name for one in named for name in _find(one, everyone, "--exclude")}
    if not (kept := [s for s in everyone if s.name in chosen and s.name not in unwanted]):
        raise ValueError("No recording is left. Ask less of --exclude or --participant-label.")
    for entity in options.within or []:
        if lacking := listing((one.name for one in kept if entity not in one.labels), 8):
            raise ValueError(
                f"--within {entity} needs each recording's {entity}, and these names do not tell "
                f"it: {lacking}. Name the files as BIDS does, or give each recording its session "
                "in a study file and use --within session."
            )
    excluded = {source.name: source.subject for source in everyone if source.name in unwanted}
    return kept, Study(vars(options), excluded, without_poor)


def _with_sections(sources: list[Source], sections: dict[str, Options]) -> list[Source]:
    """Give each recording its options from the study file: its subject's, and then its own."""
    by_name = {source.name: source for source in sources}
    found = [(_find(key, sources, "The study file"), key) for key in sections]
    for names, key in sorted(found, key=lambda one: one[1] in one[0]):
        for source in (by_name[name] for name in names):
            own = {k: v for k, v in with_own(source.own, sections[key]).items() if v is not None}
            subject = own.pop("subject", source.subject)
            labels = source.labels | ({"session": own.pop("session")} if "session" in own else {})
            by_name[source.name] = replace(source, subject=subject, labels=labels, own=own)
    return list(by_name.values())


def _find(name: str, sources: list[Source], option: str) -> list[str]:
    """Return the recordings of a subject, or the one of that name. ``1`` stands for ``sub-01``."""
    if found := [s.name for s in sources if name in (s.subject, s.name, s.path.name)]:
        return found
    alike = [s for s in sources if loosely(name) in map(loosely, (s.subject, subject_of(s.name)))]
    subjects = list(dict.fromkeys(source.subject for source in alike))
    if name and len(subjects) == 1:
        return [source.name for source in sources if source.subject == subjects[0]]
    if name and subjects:
        raise ValueError(f"{option} names {name!r}, which may be {listing(subjects)}. Say which.")
    known = list(dict.fromkeys([*(s.subject for s in sources), *(s.name for s in sources)]))
    remedy = suggest(name, known) or f" Use names such as {listing(known, 4)}."
    raise ValueError(f"{option} names {name!r}, which is no subject or recording.{remedy}")


def find_sources(
    inputs: list[Path], subjects: list[str] | None = None, named: Collection[str] = ()
) -> list[Source]:
    """Return the recordings at and below the paths. ``named`` have a subject in the study file."""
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


def _list_bids(root: Path) -> list[Source]:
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


def _choose_in_bids(
    found: list[Source], root: Path, wanted: dict[str, str | None], within: Sequence[str]
) -> set[str]:
    """Return the names of the recordings with the ``wanted`` labels."""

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
                f"Each subject's {entity}s are pooled: {listing(labels(entity), 8)}. Choose one "
                f"with --{entity}, or compare them with --within {entity}."
            )
    return {source.name for source in found}
