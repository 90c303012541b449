"""What users give the engine, copied into a few plain forms that cannot change and that can be stored.

Objects of pandas are known by their attributes, since the engine does not import it.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, date, timedelta
from decimal import Decimal
from enum import Enum
from numbers import Real
from typing import Any

import numpy as np
import shapely
from scipy import sparse

from spde_hydro.arrays import Ints

_PLAIN = {bool, int, float, str, type(None)}


class Frame(dict):
    """A data frame: its columns by name, and the labels of its rows if they are not just their numbers.

    One of geometries has only the column `geometry`, and says whether that is in degrees.
    """

    def __init__(self, columns: Mapping[Any, Any], index: Any = None, in_degrees: bool = False) -> None:
        super().__init__(columns)
        self.index = index
        self.in_degrees = in_degrees

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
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

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        values = self.levels[self.codes]
        if (self.codes < 0).any():
            values = np.where(self.codes < 0, np.array(None), values.astype(object))
        return np.asarray(values, dtype)


class Normalising:
    """A frozen dataclass that keeps its arguments `normalised`. A `__post_init__` must call this one."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            object.__setattr__(self, field.name, normalised(getattr(self, field.name)))


def normalised(value: Any) -> Any:
    """A copy in NumPy's terms. What is no data, such as a prior or a component, passes as it is."""
    if type(value) in _PLAIN or isinstance(value, Categories | shapely.Geometry):
        return value
    if sparse.issparse(value):
        return sparse.csr_array(value, copy=True)
    if type(value) in (list, tuple, set, frozenset, range):
        items = list(value) if set(map(type, value)) <= _PLAIN else list(map(normalised, value))
        return tuple(items) if isinstance(value, tuple) else items
    if isinstance(value, Frame):
        return Frame(normalised(dict(value)), normalised(value.index), value.in_degrees)
    if isinstance(value, Mapping):
        return {_scalar(key): normalised(item) for key, item in value.items()}
    if hasattr(value, "__array__") and np.ndim(value) > 0:
        return _of_array(value)
    return _scalar(value)


def is_in_degrees(shapes: Any) -> bool:
    """Whether geometries say that their coordinates are longitudes and latitudes."""
    if isinstance(shapes, Frame):
        return shapes.in_degrees
    return bool(getattr(getattr(shapes, "crs", None), "is_geographic", False))


def _of_array(value: Any) -> Any:
    if hasattr(value, "geometry"):
        return Frame(
            {"geometry": np.array(value.geometry, dtype=object)}, _index(value), is_in_degrees(value)
        )
    if hasattr(value, "columns"):
        columns = {_label(name): normalised(value[name]) for name in value.columns}
        return Frame(columns, _index(value))
    if str(getattr(value, "dtype", "")) == "category":
        categorical = getattr(value, "array", value)
        return Categories(np.array(categorical.codes, dtype=np.int64), _of_array(categorical.categories))
    array = np.ma.array(value, copy=True) if np.ma.isMaskedArray(value) else np.array(value)
    if array.dtype.kind == "S":
        return array.astype(str)
    if array.dtype.kind != "O" or array.ndim != 1 or np.ma.is_masked(array):
        return array
    items = list(map(_label, array))
    kinds = set(map(type, items))
    if kinds <= {bool, int, float} or kinds in ({str}, {np.datetime64}, {np.timedelta64}):
        return np.array(items)
    mixed = np.empty(len(items), dtype=object)
    mixed[:] = items
    return mixed


def _index(table: Any) -> np.ndarray | None:
    if not hasattr(table, "index") or callable(table.index):
        return None
    labels = np.asarray(_of_array(table.index))
    return None if labels.dtype.kind == "i" and np.array_equal(labels, np.arange(len(labels))) else labels


def _label(value: Any) -> Any:
    """An entry of an object array. It becomes its text if it has no plainer form, or None if missing."""
    if isinstance(value, list | np.ndarray):
        return normalised(value)
    value = _scalar(value)
    if isinstance(value, float) and np.isnan(value):
        return None
    if type(value) in _PLAIN or isinstance(value, np.datetime64 | np.timedelta64 | shapely.Geometry):
        return value
    return str(value)


def _scalar(value: Any) -> Any:
    """A period of pandas as its start, and a time with a zone in UTC."""
    if type(value).__name__ in ("NaTType", "NAType"):
        return None
    if type(value).__name__ == "Period":
        value = value.start_time
    if isinstance(value, date):
        if getattr(value, "tzinfo", None):
            value = value.astimezone(UTC).replace(tzinfo=None)  # type: ignore[attr-defined]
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
