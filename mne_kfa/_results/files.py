"""Write a file completely or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .._recording.checks import check_flag, check_type

FileName = str | os.PathLike[str]


def as_path(fname: FileName) -> Path:
    """Return the path, with ``~`` expanded."""
    check_type("fname", fname, (str, os.PathLike), "a path")
    return Path(fname).expanduser()


@contextmanager
def atomic_write(fname: FileName, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path to write to, which becomes ``fname`` if the block succeeds.

    The path is a hidden file in the same folder, with the same suffix, and does not exist yet.
    """
    check_flag("overwrite", overwrite)
    path = Path(os.path.realpath(as_path(fname)))  # write through a link, as open() would
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    if not overwrite and path.exists():
        raise _exists(path)
    partial = path.with_name(f".partial-{secrets.token_hex(8)}{path.suffix}")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        if not overwrite:
            _claim(partial, path)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def _claim(partial: Path, path: Path) -> None:
    """Refuse a name that someone else took meanwhile. Unlike a rename, a link cannot replace."""
    try:
        os.link(partial, path)
    except FileExistsError:
        raise _exists(path) from None
    except OSError:  # FAT and some network drives have no links
        if path.exists():
            raise _exists(path) from None


def _exists(path: Path) -> FileExistsError:
    return FileExistsError(f"{path} exists. Pass overwrite=True to replace it.")
