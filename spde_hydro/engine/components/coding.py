"""Named columns as a design matrix, in which a categorical column has an indicator for each level."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from spde_hydro.engine.components.base import numbers
from spde_hydro.engine.components.levels import EffectLevels, labels
from spde_hydro.errors import InputError, listed
from spde_hydro.given import Categories


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    levels: EffectLevels | None = None
    """If it is categorical."""
    has_reference: bool = False
    """Whether its first level is the one that the others are compared with, and has no coefficient."""

    @property
    def coefficients(self) -> list[str]:
        if self.levels is None:
            return [self.name]
        return [f"{self.name}[{level}]" for level in self.levels.values[int(self.has_reference) :]]

    def rows(self, values: Any, count: int) -> sparse.csr_array:
        """A single value stands for all the rows."""
        if self.levels is None:
            column = numbers(values, f"the column {self.name}")
            return sparse.csr_array(np.broadcast_to(column, count)[:, None])
        indicators = self.levels.projector(values if np.ndim(values) else [values] * count)
        return indicators[:, int(self.has_reference) :]


def columns_of(table: Mapping[Any, Any]) -> list[Column]:
    """The first categorical column keeps all its levels, unless there is an intercept."""
    levels = {name: _levels(values, str(name)) for name, values in table.items()}
    has_intercept = any(_is_constant(table[name], str(name)) for name in table if levels[name] is None)
    columns = []
    for name in table:
        columns.append(Column(str(name), levels[name], has_intercept))
        has_intercept |= levels[name] is not None
    return columns


def design_matrix(columns: list[Column], table: Mapping[Any, Any]) -> sparse.csr_array:
    """For a table that has these columns, in any order."""
    by_name = {str(name): values for name, values in table.items()}
    missing = [column.name for column in columns if column.name not in by_name]
    if missing:
        raise InputError(f"the design lacks the columns {listed(missing)}")
    shapes = [np.shape(by_name[column.name]) for column in columns]
    lengths = set(shapes) - {()}
    if len(lengths) > 1 or max(map(len, shapes), default=2) > 1:
        raise InputError(f"the design's columns must be equally long, not {listed(shapes)}")
    count = lengths.pop()[0] if lengths else 1
    return sparse.hstack([column.rows(by_name[column.name], count) for column in columns], format="csr")


def _levels(values: Any, name: str) -> EffectLevels | None:
    """Those that occur, in a categorical's own order or else sorted; None for a column of numbers."""
    what = f"the level of {name}"
    if isinstance(values, Categories):
        present = labels(values, what)
        return EffectLevels(present[np.unique(values.codes, return_index=True)[1]], what, "")
    if np.ndim(values) != 1 or not _has_words(np.asarray(values)):
        return None
    return EffectLevels(np.unique(labels(values, what)), what, "")


def _has_words(values: np.ndarray) -> bool:
    """Text that is all numbers counts as numbers."""
    if values.dtype.kind not in "UO":
        return False
    try:
        values.astype(float)
    except (TypeError, ValueError):
        return True
    return False


def _is_constant(values: Any, name: str) -> bool:
    column = numbers(values, f"the column {name}")
    return bool(column.size and column.any() and np.ptp(column) == 0)
