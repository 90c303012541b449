"""Records as flat arrays, with a row for each value, and what their codes stand for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from spde_hydro.arrays import Bools, Floats, Ints
from spde_hydro.io.units import Unit


@dataclass(frozen=True, eq=False)
class ParallelArrays:
    """A base for dataclasses whose fields are all arrays, with one element for each row."""

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        names = [field.name for field in fields(cls)]
        return cls(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in names})

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def by_name(self) -> dict[str, np.ndarray]:
        """The arrays, by the names of their fields."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def take(self, rows: Bools | Ints | slice) -> Self:
        """The rows that a mask, indices or a slice select. A mask that keeps all of them copies nothing."""
        if isinstance(rows, np.ndarray) and rows.dtype == bool and rows.all():
            return self
        return type(self)(**{name: array[rows] for name, array in self.by_name().items()})


@dataclass(frozen=True, eq=False)
class Rows(ParallelArrays):
    """Records with a row for each value that is not missing.

    `gauge`, `source` and `sensor` are codes. They index the lists of a `BatchRows` at first, and those of a
    `Register` once the rows are entered there.
    """

    gauge: Ints
    """The id as it is written."""
    group: Ints
    """The gauge that the id stands for: its polygon's row, if there are polygons."""
    source: Ints
    sensor: Ints
    clock: np.ndarray
    """The time as it is written, in `datetime64[s]`."""
    offset: Floats
    """From UTC in seconds; NaN where no zone is stated."""
    value: Floats
    sd: Floats
    line: Ints


@dataclass(frozen=True, eq=False)
class Source:
    """The values of one file that are in one unit."""

    file: str
    unit: Unit
    resolution: str
    """The finest part of a date that is written: `year`, `month` or `day`."""
    times_end_steps: bool
    """Whether the times are the ends of their steps."""
    is_yearly: bool
    """Whether each value is a year's, though it may be dated by its day."""
    called_daily: str
    """The column's name, if it has totals in each time step and yet says that they are daily."""
    differences: Callable[[int, int], list[str]]
    """Gives the columns, other than the values, in which two lines differ."""


@dataclass(frozen=True, eq=False)
class BatchRows:
    """The rows of one batch, and the ids, sources and sensors that their codes stand for."""

    rows: Rows
    ids: list[str]
    sources: list[Source]
    sensors: list[str]


def starts_of_runs(*keys: np.ndarray) -> Ints:
    """Where each run of rows with equal keys begins."""
    return np.flatnonzero(is_first_of_run(*keys))


def is_first_of_run(*keys: np.ndarray) -> Bools:
    """Whether each row differs in some key from the row before it. The first row does."""
    is_first = np.zeros(len(keys[0]), dtype=bool)
    is_first[:1] = True
    for key in keys:
        is_first[1:] |= key[1:] != key[:-1]
    return is_first
