"""Covariates that are columns of the polygons themselves."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.covariates import Covariate
from spde_hydro.catchments.ids import id_texts
from spde_hydro.errors import InputError, listed
from spde_hydro.io.catchments import column_numbers
from spde_hydro.io.covariates.categories import are_words, categories, fitted_as_category
from spde_hydro.io.text.names import category, column_named


@dataclass(frozen=True)
class ColumnCovariate(Covariate):
    """A column of the polygons. With a name such as `rock=granite`, it is 1 where the column says so."""

    name: str

    def values(self, catchments: Catchments, years: Ints) -> Floats:
        """Read the column from these catchments' polygons, as an array of shape (catchments, 1).

        A name such as `rock=granite` gives 1 where the column `rock` is granite, 0 where it is anything else,
        and NaN where it is missing. `years` is not used, since a column is the same in all years.
        """
        columns = catchments.source.columns.drop("geometry")
        attribute, _, level = self.name.partition("=")
        column = column_named(columns, attribute)
        if level and self.name not in columns and column is not None:
            texts = categories(id_texts(catchments.source[column]))
            return np.where(texts.isna(), np.nan, texts == category(level))[:, None]
        if column_named(columns, self.name) is None:
            raise InputError(
                f"covariate {self.name!r} is not a column of the polygons, which have {listed(columns, 20)}"
            )
        return column_numbers(catchments, self.name, has_percents=True)[:, None]


def covariates_in_column(name: str, shapes: Catchments, fitted: Sequence[Covariate]) -> list[Covariate]:
    """Make covariates from one column of the polygons: one if it has numbers, or an indicator per category.

    `fitted` are a stored fit's covariates. If they include this column, it is read as the fit read it.
    """
    column = column_named(shapes.source, name)
    if column is None or "=" in name:
        return [ColumnCovariate(name)]
    cells = shapes.source[column]
    is_category = fitted_as_category(name, fitted)
    if is_category is None:
        is_category = cells.dtype.kind not in "iuf" and are_words(id_texts(cells))
    if not is_category:
        return [ColumnCovariate(name)]
    levels = categories(id_texts(cells)).dropna().unique()
    return [ColumnCovariate(f"{name}={level}") for level in sorted(levels)]
