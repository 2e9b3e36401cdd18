"""A BIDS data set: which sidecars belong to a recording, by the inheritance principle."""

import json
import os
from pathlib import Path
from typing import Any

from .._recording.checks import listing
from .sheets import decode

INDICES = ("run", "split")  # entities that are numbers, so that 1 is 01


def is_bids(path: Path) -> bool:
    """Tell the root of a BIDS data set."""
    return (path / "dataset_description.json").is_file()


def find_root(path: Path) -> Path | None:
    """Return the data set in whose subjects' folders a file lies. Links are left unresolved."""
    path = Path(os.path.abspath(path))
    for folder in path.parents[:3]:  # sub-*/nirs, or sub-*/ses-*/nirs
        if folder.name.startswith("sub-") and is_bids(folder.parent):
            return folder.parent if "sub" in entities(path) else None
    return None


def entities(path: Path) -> dict[str, str]:
    """Return ``{"sub": "01", "task": "a"}`` for ``sub-01_task-a_nirs.snirf``."""
    return dict(part.partition("-")[::2] for part in path.stem.split("_")[:-1])


def find_table(path: Path, root: Path, suffix: str) -> Path | None:
    """Return the table that applies to a recording: the one nearest to it."""
    return next(reversed(_applicable(path, root, f"{suffix}.tsv")), None)


def read_metadata(path: Path, root: Path, suffix: str) -> dict[str, Any]:
    """Return the JSON sidecars' keys, where a nearer file's replace those from further up."""
    files = _applicable(path, root, f"{suffix}.json")
    return {key: value for file in files for key, value in read_json(file).items()}


def read_json(path: Path) -> dict[str, Any]:
    """Return the object in a JSON file."""
    text = decode(path, None)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path.name} is not valid JSON ({error}). Correct it.") from None
    if not isinstance(content, dict):
        raise ValueError(f"{path.name} must hold one JSON object, in braces. Correct it.")
    return content


def _scope(path: Path) -> set[tuple[str, str]]:
    return {
        (k, label.lstrip("0") if k in INDICES else label) for k, label in entities(path).items()
    }


def _applicable(path: Path, root: Path, ending: str) -> list[Path]:
    """Return, from the root down, the sidecars with no entity that the recording lacks."""
    path = Path(os.path.abspath(path))
    own, found = _scope(path), []
    for folder in reversed(path.parents[: path.parents.index(root) + 1]):
        named = [*folder.glob(ending), *folder.glob(f"*_{ending}")]
        fitting = [file for file in named if _scope(file) <= own]
        fitting.sort(key=lambda file: len(_scope(file)))
        if not all(_scope(a) < _scope(fitting[-1]) for a in fitting[:-1]):
            raise ValueError(
                f"More than one sidecar applies to it: {listing(sorted(f.name for f in fitting))}. "
                "Give each the entities of its own recordings."
            )
        found += fitting
    return found
