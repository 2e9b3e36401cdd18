"""Variables from a MATLAB file of either kind, with their sizes checked before they are read."""

import math
import struct
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from scipy import io, sparse

from .._arrays import Floats
from .hdf5 import Allowance, Group, open_hdf5

# The layout and codes of a level 5 MAT-file.
HEADER_BYTES = 128  # bytes; the last two give the byte order
BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
MAT_MATRIX, MAT_COMPRESSED = 14, 15
PLAIN_ELEMENTS = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
CELL, STRUCT, OBJECT, SPARSE = 1, 2, 3, 5  # classes of matrix; 4 is text, and 6 to 15 are numbers
HANDLES = (16, 17)  # the classes of functions and newer objects, whose layout is not published
COMPLEX = 0x800  # the flag of a matrix with an imaginary part
MOST_NESTED = 20  # cells or structs within one another
DAMAGED = "It is not a MATLAB file, or is cut short or damaged. Copy it again from the instrument."


class Variables(NamedTuple):
    """Functions that read a variable, as empty if it is absent. ``"a/b"`` is a field of ``a``."""

    numbers: Callable[[str], Floats]
    texts: Callable[[str], list[str]]


@contextmanager
def open_matlab(path: Path, names: list[str]) -> Iterator[Variables]:
    """Yield the variables of these names."""
    if h5py.is_hdf5(path):
        with open_hdf5(path) as file:
            yield Variables(partial(_hdf5_numbers, file), partial(_hdf5_texts, file))
        return
    allowance = Allowance(path)
    check_sizes(path, allowance, names)
    try:
        found = io.loadmat(path, variable_names=names, appendmat=False)
    except Exception as error:  # SciPy reports damage with every kind of error
        raise ValueError(DAMAGED) from error
    yield Variables(partial(_numbers, found, allowance), lambda name: _texts(_look_up(found, name)))


def _hdf5_numbers(file: Group, name: str) -> Floats:
    if file.is_flagged(name, "MATLAB_sparse"):
        raise ValueError(f"{name} is sparse. In MATLAB, save full({name}), or save with -v7.")
    return np.zeros(0) if file.is_flagged(name, "MATLAB_empty") else file.numbers(name).T


def _hdf5_texts(file: Group, name: str) -> list[str]:
    cells = file.referenced(name) or [_hdf5_numbers(file, name)]
    codes = (np.nan_to_num(cell).ravel().clip(0, 0xFFFF).astype("<u2") for cell in cells)
    return [one.tobytes().decode("utf-16-le", "replace").strip("\0") for one in codes if one.size]


def _look_up(variables: dict[str, Any], name: str) -> Any:
    variable, *fields = name.split("/")
    value = variables.get(variable, np.zeros(0))
    for field in fields:
        names = value.dtype.names if isinstance(value, np.ndarray) and value.size else None
        value = value[field].flat[0] if field in (names or ()) else np.zeros(0)
    return value


def _numbers(variables: dict[str, Any], allowance: Allowance, name: str) -> Floats:
    value = _look_up(variables, name)
    if sparse.issparse(value):
        allowance.spend(name, 8 * math.prod(value.shape))
        value = value.tocsc()
        try:
            value.check_format()
        except ValueError as error:
            raise ValueError(DAMAGED) from error
        value = value.toarray()
    if not np.size(value):
        return np.zeros(0)
    if np.asarray(value).dtype.kind not in "biuf":
        raise ValueError(f"{name.replace('/', '.')} does not hold real numbers. Correct it.")
    return np.asarray(value, float)


def _texts(value: Any) -> list[str]:
    if not isinstance(value, np.ndarray):
        return []
    if value.dtype.kind == "O":
        return [next(iter(_texts(cell)), "") for cell in value.flat]
    return [str(text).strip() for text in value.flat] if value.dtype.kind in "Uiu" else []


def check_sizes(path: Path, allowance: Allowance, wanted: Collection[str] | None = None) -> None:
    """Walk the file's elements, since SciPy allocates, and trusts, whatever they declare."""
    content = path.read_bytes()
    order = BYTE_ORDERS.get(content[HEADER_BYTES - 2 : HEADER_BYTES])
    if order is None:
        raise ValueError(DAMAGED)
    try:
        for kind, body in _elements(memoryview(content)[HEADER_BYTES:], order):
            if kind == MAT_COMPRESSED:
                unpacked = zlib.decompressobj().decompress(body, int(allowance.left) + 1)
                allowance.spend("a compressed variable", len(unpacked))
                kind, body = next(_elements(memoryview(unpacked), order))
            if kind != MAT_MATRIX:
                raise ValueError(DAMAGED)
            parts = _elements(body, order)
            _, _, (_, name) = next(parts), next(parts), next(parts)
            if wanted is None or bytes(name).decode("latin-1") in wanted:
                _check_matrix(body, order, allowance, MOST_NESTED)
    except (struct.error, zlib.error, StopIteration) as error:
        raise ValueError(DAMAGED) from error


def _check_matrix(body: memoryview, order: str, allowance: Allowance, depth: int) -> None:
    parts = list(_elements(body, order))
    if not parts:
        return
    if len(parts) < 3 or len(parts[0][1]) != 8 or not depth:
        raise ValueError(DAMAGED)
    [flags] = struct.unpack_from(f"{order}I", parts[0][1])
    kind, contents = flags & 0xFF, parts[3:]
    if kind in HANDLES:
        return
    shape = struct.unpack(f"{order}{len(parts[1][1]) // 4}I", parts[1][1])
    if kind != SPARSE:
        allowance.spend("a variable", 8 * min(math.prod(shape), 2**64))
    n_plain = {CELL: 0, STRUCT: 2, OBJECT: 3, SPARSE: 3}.get(kind, 1)
    n_plain += bool(flags & COMPLEX) and kind >= SPARSE
    plain, nested = contents[:n_plain], contents[n_plain:]
    if (
        not CELL <= kind < HANDLES[0]
        or len(plain) < n_plain
        or not {code for code, _ in parts[:3] + plain} <= PLAIN_ELEMENTS
        or any(code != MAT_MATRIX for code, _ in nested)
        or len(shape) < 2
        or len(nested) != math.prod(shape) * _matrices_each(kind, plain, order)
    ):
        raise ValueError(DAMAGED)
    for _, inner in nested:
        _check_matrix(inner, order, allowance, depth - 1)


def _matrices_each(kind: int, plain: list[tuple[int, memoryview]], order: str) -> int:
    """Return how many matrices each element holds: one in a cell, one a field in a struct."""
    if kind not in (STRUCT, OBJECT):
        return int(kind == CELL)
    (_, width), (_, names) = plain[-2:]
    return len(names) // max(struct.unpack(f"{order}i", width)[0], 1)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield each element's code and content. A small one shares eight bytes with its tag."""
    while len(data) >= 8:
        code, size = struct.unpack_from(f"{order}II", data)
        start, end = 8, 8 + size + (0 if code == MAT_COMPRESSED else -size % 8)
        if code >> 16:
            code, size, start, end = code & 0xFFFF, code >> 16, 4, 8
        if start + size > min(len(data), end):
            raise ValueError(DAMAGED)
        yield code, data[start : start + size]
        data = data[end:]
