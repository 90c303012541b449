"""Named columns as a design matrix, in which a categorical column has an indicator for each level."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from spde_hydro.engine.components.levels import EffectLevels, labels
from spde_hydro.engine.inputs import finite_numbers
from spde_hydro.errors import InputError, listed
from spde_hydro.given import Categories

NamedColumns = Mapping[Any, ArrayLike]
"""A dict or a data frame. A column's name may be anything, and counts as its text."""


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a design: a covariate with one coefficient, or a factor with one for each level."""

    name: str
    levels: EffectLevels | None = None
    """The levels, if it is categorical."""
    has_reference: bool = False
    """Whether its first level is the one that the others are compared with, and has no coefficient."""

    @property
    def coefficients(self) -> list[str]:
        """The names of its coefficients, such as `height` or `rock[shale]`."""
        if self.levels is None:
            return [self.name]
        names = [f"{self.name}[{level}]" for level in self.levels.values]
        return names[1:] if self.has_reference else names

    def rows(self, values: ArrayLike, count: int) -> sparse.csr_array:
        """Its part (count, coefficients) of the design matrix. A single value stands for all the rows."""
        if self.levels is None:
            column = finite_numbers(values, f"the column {self.name}")
            return sparse.csr_array(np.broadcast_to(column, count)[:, None])
        if np.ndim(values) == 0:
            values = np.full(count, values)
        indicators = self.levels.projector(values)
        return indicators[:, 1:] if self.has_reference else indicators


def columns_of(table: NamedColumns) -> list[Column]:
    """Describe each column of a table as a covariate or as a categorical factor.

    A factor loses its first level as the reference if the design has an intercept already, either in a
    constant column or in the indicators of an earlier factor.
    """
    levels = {name: _levels(values, str(name)) for name, values in table.items()}
    has_intercept = any(_is_constant(table[name], str(name)) for name in table if levels[name] is None)
    columns = []
    for name in table:
        columns.append(Column(str(name), levels[name], has_reference=has_intercept))
        if levels[name] is not None:  # all its indicators add up to an intercept
            has_intercept = True
    return columns


def design_matrix(columns: list[Column], table: NamedColumns) -> sparse.csr_array:
    """The matrix (rows, coefficients) of a table that has these columns, in any order."""
    by_name = {str(name): values for name, values in table.items()}
    missing = [column.name for column in columns if column.name not in by_name]
    if missing:
        raise InputError(f"the design lacks the columns {listed(missing)}")
    shapes = [np.shape(by_name[column.name]) for column in columns]
    lengths = {shape[0] for shape in shapes if shape != ()}
    if not shapes or len(lengths) > 1 or any(len(shape) > 1 for shape in shapes):
        raise InputError(f"the design's columns must be equally long, not {listed(shapes)}")
    count = lengths.pop() if lengths else 1
    return sparse.hstack([column.rows(by_name[column.name], count) for column in columns], format="csr")


def _levels(values: ArrayLike, name: str) -> EffectLevels | None:
    """The distinct levels of a categorical column, or None if the column holds numbers.

    The levels of a `Categories` keep its order, and those of text are sorted. `name` is for messages.
    """
    what = f"the level of {name}"
    if isinstance(values, Categories):
        _, first_rows = np.unique(values.codes, return_index=True)
        return EffectLevels(labels(values, what)[first_rows], what, option="")
    if np.ndim(values) != 1 or not _has_words(np.asarray(values)):
        return None
    return EffectLevels(np.unique(labels(values, what)), what, option="")


def _has_words(values: np.ndarray) -> bool:
    """Whether a column holds text that cannot all be read as numbers."""
    if values.dtype.kind not in "UO":
        return False
    try:
        values.astype(float)
    except (TypeError, ValueError):
        return True
    return False


def _is_constant(values: ArrayLike, name: str) -> bool:
    """Whether a column is one number other than zero, and so an intercept."""
    column = finite_numbers(values, f"the column {name}")
    return bool(column.size and column.any() and np.ptp(column) == 0)
