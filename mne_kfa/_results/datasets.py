"""Arrays, text and tables as HDF5 datasets with checksums."""

import json
import re
from collections.abc import Iterable
from typing import Any

import h5py
import numpy as np
import pandas as pd

from .._recording.checks import warn

PLAIN_KINDS = "biufc"  # NumPy's truth values and numbers, which HDF5 holds as they are
TIME_KINDS = "mM"
# The other types that keep their name in a file: those that any pandas can make without PyArrow.
NULLABLE = re.compile(r"(U?Int|Float)\d+|boolean|str|string")
LARGEST_CHUNK = 2**30  # bytes; HDF5's limit is four times that


def write_array(group: h5py.Group, name: str, values: Any) -> None:
    """Store an array with a checksum, so that damage cannot pass for data."""
    values = np.asarray(values)
    filters = {"fletcher32": True, "chunks": values.shape} if values.size else {}
    if filters and values.dtype.kind == "S":
        filters["compression"] = "gzip"
    elif values.nbytes > LARGEST_CHUNK:
        filters["chunks"] = True
    group.create_dataset(name, data=values, **filters)


def write_texts(group: h5py.Group, name: str, texts: Iterable[str]) -> None:
    """Store UTF-8 strings, at a fixed length because only those can have a checksum."""
    encoded = [text.encode("utf-8", "surrogatepass") for text in texts]
    length = max([1, *map(len, encoded)])
    write_array(group, name, np.array(encoded, h5py.string_dtype("utf-8", length)))


def read_texts(group: h5py.Group, name: str) -> list[str]:
    """Read what `write_texts` stored."""
    return [text.decode("utf-8", "surrogatepass") for text in group[name][()]]


def write_json(group: h5py.Group, name: str, value: Any) -> None:
    """Store a value as one JSON text."""
    write_texts(group, name, [json.dumps(value)])


def read_json(group: h5py.Group, name: str) -> Any:
    """Read what `write_json` stored."""
    (text,) = read_texts(group, name)
    return json.loads(text)


def write_frame(group: h5py.Group, table: pd.DataFrame) -> None:
    """Store a table's columns, numbered, with their names and types. The index is not kept."""
    write_json(group, "names", _cells(table.columns, "names"))
    for i, (name, column) in enumerate(table.items()):
        _write_column(group.create_group(str(i)), column, repr(name))


def read_frame(group: h5py.Group) -> pd.DataFrame:
    """Read what `write_frame` stored."""
    names = read_json(group, "names")
    table = pd.DataFrame({i: _read_column(group[str(i)]) for i in range(len(names))})
    return table.set_axis(names, axis=1)


def _write_column(group: h5py.Group, column: pd.Series, label: str) -> None:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        group.attrs.update(type="category", ordered=int(bool(dtype.ordered)))
        write_array(group, "values", column.cat.codes)
        _write_column(group.create_group("categories"), dtype.categories.to_series(), label)
    elif isinstance(dtype, pd.DatetimeTZDtype):
        _write_column(group, column.dt.tz_convert(None), label)
        group.attrs["timezone"] = _zone_name(dtype.tz)
    elif isinstance(dtype, np.dtype) and dtype.kind in PLAIN_KINDS + TIME_KINDS:
        group.attrs["type"] = dtype.name
        values = column.to_numpy()
        write_array(group, "values", values.view(np.int64) if dtype.kind in TIME_KINDS else values)
    else:
        group.attrs["type"] = dtype.name if NULLABLE.fullmatch(dtype.name) else "object"
        write_json(group, "cells", _cells(column, label))


def _zone_name(zone: Any) -> str:
    """Return a name that pandas reads back. Under UTC the instants are still the same."""
    try:
        pd.Timestamp(0, tz=str(zone))
    except (KeyError, ValueError):  # dateutil's zones, for one, do not print as their names
        return "UTC"
    return str(zone)


def _read_column(group: h5py.Group) -> pd.Series:
    kind = group.attrs["type"]
    if "cells" in group:
        return pd.Series(read_json(group, "cells"), dtype=kind)
    values = group["values"][()]
    if kind == "category":
        categories = pd.Index(_read_column(group["categories"]))
        return pd.Series(
            pd.Categorical.from_codes(values, categories, bool(group.attrs["ordered"]))
        )
    column = pd.Series(values.view(kind) if np.dtype(kind).kind in TIME_KINDS else values)
    if "timezone" in group.attrs:
        return column.dt.tz_localize("UTC").dt.tz_convert(group.attrs["timezone"])
    return column


def _cells(values: Iterable[Any], label: str) -> list[Any]:
    """Return the values as JSON's types; anything else becomes text, with a warning."""
    others = set()

    def plain(value: Any) -> Any:
        if isinstance(value, np.bool_ | np.number) and value.dtype.kind in "biuf":
            return value.item()
        if value is None or value is pd.NA:
            return None
        if isinstance(value, str | int | float):
            return value
        if isinstance(value, list):
            return list(map(plain, value))
        if isinstance(value, dict) and all(isinstance(key, str) for key in value):
            return {key: plain(item) for key, item in value.items()}
        others.add(type(value).__name__)
        return str(value)

    cells = list(map(plain, values))
    if others:
        warn(
            f"The metadata column {label} holds Python objects ({', '.join(sorted(others))}), "
            "which were saved as text. Numbers, strings, lists and dicts are kept as they are."
        )
    return cells
