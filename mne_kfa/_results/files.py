"""Write a file completely or not at all."""

import io
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from .._recording.checks import check_flag, check_type

FileName = str | os.PathLike[str]


def as_path(fname: FileName) -> Path:
    """Return the path, with ``~`` expanded."""
    check_type("fname", fname, (str, os.PathLike), "a path")
    return Path(fname).expanduser()


@contextmanager
def atomic_write(fname: FileName, *, overwrite: bool = False) -> Iterator[Any]:
    """Yield a binary file in memory, which becomes ``fname`` if the block succeeds.

    HDF5 must not write to the disk itself: after a full one it ends the interpreter.
    """
    check_flag("overwrite", overwrite)
    path = Path(os.path.realpath(as_path(fname)))  # write through a link, as open() would
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    if not overwrite and path.exists():
        raise _exists(path)
    content = io.BytesIO()
    yield content
    partial = path.with_name(f".{secrets.token_hex(6)}.tmp")
    try:
        with partial.open("xb") as file, content.getbuffer() as written:
            file.write(written)
            file.flush()
            os.fsync(file.fileno())
        if not overwrite:
            _claim(partial, path)
        os.replace(partial, path)
    except OSError as error:
        if error.errno is None:
            raise
        problem = f"{error.strerror}. Nothing was saved. Check the free space and permissions for"
        raise OSError(error.errno, problem, str(path)) from None
    finally:
        with suppress(OSError):  # a read-only disk refuses even where there is no file
            partial.unlink()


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
