"""What users give the engine, copied into a few plain forms that cannot change and that can be stored.

Objects of pandas are known by their attributes, since the engine does not import it.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from enum import Enum
from numbers import Real
from typing import Any, cast

import numpy as np
import shapely
from numpy.typing import DTypeLike
from scipy import sparse

from spde_hydro.arrays import Ints

_PLAIN = {bool, int, float, str, type(None)}


class Frame(dict):
    """A data frame: its columns by name, and the labels of its rows if they are not just their numbers.

    One of geometries has only the column `geometry`, and says whether that is in degrees.
    """

    def __init__(
        self, columns: Mapping[object, object], index: np.ndarray | None = None, in_degrees: bool = False
    ) -> None:
        super().__init__(columns)
        self.index = index
        self.in_degrees = in_degrees

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(np.column_stack(list(self.values())), dtype)

    @property
    def geometry(self) -> np.ndarray:
        if "geometry" not in self:
            raise AttributeError("geometry")
        return self["geometry"]


@dataclass(frozen=True, eq=False)
class Categories:
    """A categorical column: each row's place among the `levels`, or -1 where it is missing."""

    codes: Ints
    levels: np.ndarray

    def __len__(self) -> int:
        return len(self.codes)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        values = self.levels[self.codes]
        if (self.codes < 0).any():
            values = np.where(self.codes < 0, np.array(None), values.astype(object))
        return np.asarray(values, dtype)


class Normalising:
    """A base for frozen dataclasses, which replaces each field by a copy in plain NumPy or Python form.

    A subclass that has its own `__post_init__` must call this one.
    """

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            object.__setattr__(self, field.name, normalised(getattr(self, field.name)))


def normalised(value: Any) -> Any:
    """Copy a user's data into plain NumPy arrays and Python containers, recursively.

    Sets and ranges become lists, sparse matrices become CSR arrays, and data frames become `Frame`s. Anything
    that is not data, such as a prior, is returned as it is.
    """
    if type(value) in _PLAIN or isinstance(value, Categories | shapely.Geometry):
        return value
    if sparse.issparse(value):
        return sparse.csr_array(value, copy=True)
    if type(value) in (list, tuple, set, frozenset, range):
        is_all_plain = set(map(type, value)) <= _PLAIN
        items = list(value) if is_all_plain else [normalised(item) for item in value]
        return tuple(items) if isinstance(value, tuple) else items
    if isinstance(value, Frame):
        return Frame(normalised(dict(value)), normalised(value.index), value.in_degrees)
    if isinstance(value, Mapping):
        return {_plain_scalar(key): normalised(item) for key, item in value.items()}
    if hasattr(value, "__array__") and np.ndim(value) > 0:
        return _plain_array(value)
    return _plain_scalar(value)


def is_in_degrees(shapes: object) -> bool:
    """Whether geometries say that their coordinates are longitudes and latitudes."""
    if isinstance(shapes, Frame):
        return shapes.in_degrees
    return bool(getattr(getattr(shapes, "crs", None), "is_geographic", False))


def _plain_array(value: Any) -> Frame | Categories | np.ndarray:
    """Copy an array-like value to a `Frame`, to `Categories`, or to a NumPy array.

    GeoPandas objects and data frames give a `Frame`, and categorical columns give `Categories`. In any other
    array, bytes become text, and a vector of objects gets a proper dtype if its entries allow that.
    """
    if hasattr(value, "geometry"):
        geometries = np.array(value.geometry, dtype=object)
        return Frame({"geometry": geometries}, _row_labels(value), is_in_degrees(value))
    if hasattr(value, "columns"):
        columns = {_plain_entry(name): normalised(value[name]) for name in value.columns}
        return Frame(columns, _row_labels(value))
    if str(getattr(value, "dtype", "")) == "category":
        categorical = getattr(value, "array", value)
        levels = cast(np.ndarray, _plain_array(categorical.categories))
        return Categories(np.array(categorical.codes, dtype=np.int64), levels)
    array = np.ma.array(value, copy=True) if np.ma.isMaskedArray(value) else np.array(value)
    if array.dtype.kind == "S":
        return array.astype(str)
    if array.dtype.kind == "O" and array.ndim == 1 and not np.ma.is_masked(array):
        return _plain_objects(array)
    return array


def _plain_objects(objects: np.ndarray) -> np.ndarray:
    """A vector of objects as numbers, text or times if they are all of one such kind, or else as objects."""
    entries = [_plain_entry(entry) for entry in objects]
    kinds = set(map(type, entries))
    if kinds <= {bool, int, float} or kinds in ({str}, {np.datetime64}, {np.timedelta64}):
        return np.array(entries)
    mixed = np.empty(len(entries), dtype=object)
    mixed[:] = entries
    return mixed


def _row_labels(table: object) -> np.ndarray | None:
    """The index of a pandas object, or None if there is none or it only numbers the rows."""
    if not hasattr(table, "index") or callable(table.index):
        return None
    labels = np.asarray(_plain_array(table.index))
    is_numbering = labels.dtype.kind == "i" and np.array_equal(labels, np.arange(len(labels)))
    return None if is_numbering else labels


def _plain_entry(value: object) -> object:
    """Convert one entry of an object array to a Python scalar, a NumPy time, a geometry or a sequence.

    A missing entry becomes None, and an object of any other type becomes its `str`.
    """
    if isinstance(value, list | np.ndarray):
        return normalised(value)
    value = _plain_scalar(value)
    if isinstance(value, float) and np.isnan(value):
        return None
    if type(value) in _PLAIN or isinstance(value, np.datetime64 | np.timedelta64 | shapely.Geometry):
        return value
    return str(value)


def _plain_scalar(value: Any) -> object:
    """One value as a Python number or text, or a NumPy time, if it has such a form; otherwise as it is.

    A period of pandas becomes its start, and a time with a zone is put in UTC.
    """
    if type(value).__name__ in ("NaTType", "NAType"):
        return None
    if type(value).__name__ == "Period":
        value = value.start_time
    if isinstance(value, date):
        if isinstance(value, datetime) and value.tzinfo is not None:
            value = value.astimezone(UTC).replace(tzinfo=None)
        return np.datetime64(value, "us")
    if isinstance(value, timedelta):
        return np.timedelta64(value, "us")
    if isinstance(value, np.ndarray):
        value = value[()]
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        return value.item()
    if isinstance(value, bytes):
        return value.decode()
    if isinstance(value, Enum) or type(value).__name__ in ("Interval", "UUID"):
        return str(value)
    if isinstance(value, Real | Decimal) and type(value) not in _PLAIN and not isinstance(value, np.generic):
        return float(value)
    return value
