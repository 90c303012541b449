"""Records as flat arrays, with a row for each value, and what their codes stand for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from spde_hydro.arrays import Bools, Floats, Ints
from spde_hydro.io.units import Unit


class Arrays:
    """A dataclass of equally long arrays."""

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        return cls(**{name: np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])})

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def take(self, rows: Any) -> Self:
        if isinstance(rows, np.ndarray) and rows.dtype == bool and rows.all():
            return self
        return type(self)(**{name: array[rows] for name, array in vars(self).items()})


@dataclass(frozen=True, eq=False)
class Rows(Arrays):
    """None is missing. The codes are a `Register`'s, or until they are entered there a `BatchRows`'s own."""

    gauge: Ints
    """The id as it is written."""
    group: Ints
    """The gauge that the id stands for."""
    source: Ints
    sensor: Ints
    clock: np.ndarray
    offset: Floats
    """As in `Times`."""
    value: Floats
    sd: Floats
    line: Ints


@dataclass(frozen=True, eq=False)
class Source:
    """The values of one file that are in one unit."""

    file: str
    unit: Unit
    resolution: str
    at_ends: bool
    is_yearly: bool
    called_daily: str
    """The column's name, if it has totals in each time step and yet says that they are daily."""
    differences: Callable[[int, int], list[str]]
    """The columns, other than the values, in which two lines differ."""


@dataclass(frozen=True, eq=False)
class BatchRows:
    """The rows of one batch."""

    rows: Rows
    ids: list[str]
    sources: list[Source]
    sensors: list[str]


def starts_of_runs(*keys: np.ndarray) -> Ints:
    """Where each run of rows with equal keys begins."""
    return np.flatnonzero(is_first_of_run(*keys))


def is_first_of_run(*keys: np.ndarray) -> Bools:
    is_first = np.zeros(len(keys[0]), dtype=bool)
    is_first[:1] = True
    for key in keys:
        is_first[1:] |= key[1:] != key[:-1]
    return is_first
