"""Find recordings, name them, and read them."""

import os
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import mne
from mne.io import BaseRaw

from .._recording.checks import listing, warn
from .messages import missing_extra, shown

GROUP = "group"  # the name of a study's own files, which no recording may take
NAME_BYTES = 180  # leaves room for the endings within the usual limit of 255
SUBJECT = re.compile(r"(?:.*?_)??sub(?:-[^\W_]+|\d+)(?=_|$)")


@dataclass(frozen=True)
class Source:
    """A recording on disk. Its ``name`` starts its results' file names."""

    path: Path
    name: str
    subject: str
    bids: bool = False


def is_bids(path: Path) -> bool:
    """Tell the root of a BIDS data set."""
    return (path / "dataset_description.json").is_file()


def find_sources(
    inputs: list[Path], subjects: list[str] | None, task: str | None, session: str | None
) -> list[Source]:
    """Return the recordings in one BIDS folder, or those listed."""
    if any(map(is_bids, inputs)):
        if len(inputs) > 1 or subjects:
            raise ValueError("Give a BIDS folder alone, without other paths or --subjects.")
        return _find_in_bids(inputs[0], task, session)
    if task or session:
        raise ValueError(
            "--task and --session are for a BIDS folder, one with a dataset_description.json. "
            "Give that folder, or leave them out."
        )
    counts = Counter(os.path.realpath(path) for path in inputs)
    if twice := [shown(Path(path)) for path, count in counts.items() if count > 1]:
        raise ValueError(f"Listed more than once: {listing(twice, 5)}. Give each recording once.")
    names = _unique_names(inputs)
    if subjects is None:
        subjects = [match[0] if (match := SUBJECT.match(name)) else name for name in names]
        _note_shared_labels(subjects)
    elif len(subjects) != len(inputs) or not all(subjects):
        raise ValueError(f"--subjects needs a name for each of the {len(inputs)} recordings.")
    return list(map(Source, inputs, names, subjects))


def read_source(source: Source) -> BaseRaw:
    """Load a recording, with its sidecar files if it is in a BIDS folder."""
    path = source.path
    if not path.exists():
        raise ValueError(f"{shown(path)} does not exist. Check the path.")
    if path.is_dir() and not path.suffix and not any(path.glob("*.wl1")):
        raise ValueError(
            f"{shown(path)} is neither a BIDS folder (it has no dataset_description.json) nor a "
            f"NIRx recording. List the files instead, as in {shown(path / '*.snirf')}."
        )
    try:
        if source.bids:
            import mne_bids

            return mne_bids.read_raw_bids(mne_bids.get_bids_path_from_fname(path)).load_data()
        if path.is_dir() and any(path.glob("*.wl1")):
            return mne.io.read_raw_nirx(path, preload=True)
        if path.suffix.lower() == ".csv":
            return mne.io.read_raw_hitachi(path, preload=True)
        return mne.io.read_raw(path, preload=True)
    except MemoryError:
        raise
    except Exception as error:  # readers fail on damaged files with every kind of error
        cause = re.split(r"\.? Consider ", str(error))[0].rstrip(".") or type(error).__name__
        raise ValueError(
            f"Cannot read {shown(path)} ({cause}). It must be a whole, continuous recording in "
            "a format that MNE reads, such as SNIRF, FIF, NIRx or Hitachi CSV. Export it again "
            "as SNIRF."
        ) from error


def _note_shared_labels(subjects: list[str]) -> None:
    """Point out ``pre_sub-01`` and ``post_sub-01``, which may be one person or two."""
    labels = {name: name.rpartition("_")[2] for name in subjects if SUBJECT.fullmatch(name)}
    counts = Counter(labels.values())
    if alike := listing((name for name, label in labels.items() if counts[label] > 1), 8):
        warn(
            f"These share a label, but count as separate subjects: {alike}. If some are one "
            "person, the p-values are too small: name each file's subject with --subjects."
        )


def _find_in_bids(root: Path, task: str | None, session: str | None) -> list[Source]:
    try:
        import mne_bids
    except ImportError:
        raise missing_extra("A BIDS folder", "bids") from None
    # Only subjects' folders: derivatives and sourcedata hold copies under the same names.
    paths = sorted([*root.glob("sub-*/nirs/sub-*.snirf"), *root.glob("sub-*/*/nirs/sub-*.snirf")])
    found = {path: mne_bids.get_entities_from_fname(path, on_error="ignore") for path in paths}
    if not found:
        raise ValueError(f"{shown(root)} has no fNIRS recordings, sub-*/nirs/*_nirs.snirf.")

    def labels(entity: str) -> list[str]:
        return sorted({entities[entity] or "none" for entities in found.values()})

    for entity, wanted in (("session", session), ("task", task)):
        if wanted is not None:
            if wanted not in labels(entity):
                raise ValueError(f"--{entity} must be one of {listing(labels(entity))}.")
            found = {path: e for path, e in found.items() if (e[entity] or "none") == wanted}
    if len(labels("task")) > 1:
        raise ValueError(
            f"{shown(root)} holds several tasks: {listing(labels('task'))}. Choose one with "
            "--task, and give each its own --out."
        )
    if len(labels("session")) > 1:
        warn(f"Each subject's sessions are pooled: {listing(labels('session'))}. See --session.")
    names = _unique_names(list(found))
    return [
        Source(path, name, f"sub-{entities['subject']}", bids=True)
        for name, (path, entities) in zip(names, found.items(), strict=True)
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
