"""Numbers and text from an HDF5 file, which may be damaged. No other file is ever opened."""

import math
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .._arrays import Floats
from .._recording.checks import check_memory

ELSEWHERE = "{} is kept in another file, and such links are not followed. Save it all in one file."
OWN_LINKS = (h5py.h5l.TYPE_HARD, h5py.h5l.TYPE_SOFT)
ANY_FILE = 50e6  # bytes that even the smallest file may unpack to
MOST_COMPRESSION = 200  # measured light is noisy, and packs to no less than a tenth of its size
WORKING_COPIES = 3  # of an array, while it becomes a Raw


class Allowance:
    """Counts the bytes that a file declares, before they are allocated."""

    def __init__(self, path: Path) -> None:
        self._size = path.stat().st_size
        self.left = ANY_FILE + MOST_COMPRESSION * self._size

    def spend(self, what: str, n_bytes: float) -> None:
        """Refuse what the file cannot really hold, or the machine has no room for."""
        self.left -= n_bytes
        if self.left < 0:
            raise ValueError(
                f"It has {self._size:,} bytes, too few for the size that {what} declares, so it "
                "is damaged. Copy it again from the instrument."
            )
        check_memory(what, WORKING_COPIES * n_bytes / 8, "Use a larger machine.")


@dataclass(frozen=True)
class Group:
    """A group, whose absent members read as empty."""

    name: str
    _group: Any
    _allowance: Allowance

    def group(self, name: str) -> "Group":
        """Return a subgroup."""
        found = self._member(name)
        return Group(
            f"{self.name}/{name}", found if isinstance(found, h5py.Group) else {}, self._allowance
        )

    def names(self) -> list[str]:
        """Return the members' names."""
        with _library_errors():
            return [name for name in self._group if isinstance(name, str)]

    def numbered(self, prefix: str) -> list["Group"]:
        """Return ``prefix``, ``prefix1``, ``prefix2`` and so on, in that order."""
        found = filter(None, (re.fullmatch(rf"{prefix}([0-9]{{0,9}})", n) for n in self.names()))
        return [self.group(one[0]) for one in sorted(found, key=lambda one: int(one[1] or 0))]

    def numbers(self, name: str) -> Floats:
        """Return an array of numbers in its stored shape."""
        values = self._read(name)
        if not values.size or values.ravel()[:2].tolist() == [b""]:
            return np.zeros(0)
        if values.dtype.kind not in "biuf":
            raise ValueError(f"{self.name}/{name} does not hold numbers. Correct the export.")
        return values.astype(float, copy=False)

    def texts(self, name: str) -> list[str]:
        """Return an array's elements as text."""
        return [as_text(value) for value in self._read(name).ravel().tolist()]

    def text(self, name: str) -> str:
        """Return one string, which many programs store as an array of one."""
        return next(iter(self.texts(name)), "")

    def referenced(self, name: str) -> list[Floats]:
        """Return the arrays that an array of references points to, as MATLAB's cells do."""
        values = self._read(name).ravel().tolist()
        with _library_errors():
            paths = [self._group[one].name for one in values if isinstance(one, h5py.Reference)]
        return [self.numbers(path) for path in paths if isinstance(path, str)]

    def is_flagged(self, name: str, attribute: str) -> bool:
        """Tell whether a member has an attribute."""
        member = self._member(name)
        with _library_errors():
            return member is not None and attribute in member.attrs

    def _member(self, name: str) -> Any:
        with _library_errors():
            return self._group[name] if name in self._group else None  # noqa: SIM401  get hides damage

    def _read(self, name: str) -> np.ndarray:
        dataset, where = self._member(name), f"{self.name}/{name}"
        with _library_errors():
            if not isinstance(dataset, h5py.Dataset) or dataset.shape is None:
                return np.zeros(0)
            elsewhere = dataset.is_virtual or dataset.external
            count = max(math.prod(dataset.shape), math.prod(dataset.chunks or ()))
            n_bytes = count * max(dataset.dtype.itemsize, 8)
        if elsewhere:
            raise ValueError(ELSEWHERE.format(where))
        self._allowance.spend(where, n_bytes)
        with _library_errors():
            return np.asarray(dataset[()])


@contextmanager
def open_hdf5(path: Path) -> Iterator[Group]:
    """Yield the root of a file that has no link to another."""
    with path.open("rb") as stream, ExitStack() as stack:
        with _library_errors():  # by its name, HDF5 refuses a file that is open with other settings
            file = stack.enter_context(h5py.File(stream, "r"))
            link = file.id.links.visit(
                lambda name, info: None if info.type in OWN_LINKS else name, info=True
            )
        if link is not None:
            raise ValueError(ELSEWHERE.format(f"/{as_text(link)}"))
        yield Group("", file, Allowance(path))


@contextmanager
def _library_errors() -> Iterator[None]:
    try:
        yield
    except PermissionError:
        raise
    except Exception as error:  # h5py reports damage with every kind of error
        raise ValueError(
            f"It is not HDF5, or is cut short or damaged ({error}). Copy it again from the "
            "instrument."
        ) from error


def as_text(value: Any) -> str:
    """Return a number, or bytes in UTF-8 or else Latin-1, as text."""
    if not isinstance(value, bytes):
        return f"{value:g}" if isinstance(value, float) else str(value)
    value = value.partition(b"\0")[0]
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")
