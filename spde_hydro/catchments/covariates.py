"""Explanatory variables, and their values for any catchments."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from spde_hydro.arrays import Bools, Floats, Ints
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.ids import match_ids
from spde_hydro.errors import InputError, listed

_FEW = 5
"""More catchments than these do not all lack a covariate by chance."""


class Covariate(ABC):
    """An explanatory variable. One that stands for a category is named as in `rock=granite`."""

    name: str

    @abstractmethod
    def values(self, catchments: Catchments, years: Ints) -> Floats:
        """Its values (catchments, years), or (catchments, 1) if it does not change; NaN in gaps."""


def is_category(covariate: Covariate) -> bool:
    """Whether it stands for one category of an attribute, as `rock=granite` does."""
    return "=" in covariate.name


def attribute_of(covariate: Covariate) -> str:
    """The covariate's name, without that of its category."""
    return covariate.name.partition("=")[0]


@dataclass(frozen=True)
class AreaCovariate(Covariate):
    """The logarithm of the area drained, in km²."""

    name: str = "area"

    def values(self, catchments: Catchments, years: Ints) -> Floats:
        return np.log(catchments.areas / 1e6)[:, None]


@dataclass(frozen=True, eq=False)
class TableCovariate(Covariate):
    """A table with the columns `id` (text), `value` and, if it changes, `year`."""

    name: str
    table: pd.DataFrame

    def values(self, catchments: Catchments, years: Ints) -> Floats:
        """Look up the catchments in the table by id, with NaN for those that it lacks.

        The shape is (catchments, years) for a table with years, and (catchments, 1) for one without. If the
        records have no years, which is written `years == [0]`, a yearly table is averaged over its years.
        """
        if "year" not in self.table:
            rows = match_ids(catchments.ids, self.table["id"].to_numpy(object))
            # An id that the table lacks has the row -1, and so gets the appended NaN.
            return np.append(self.table["value"].to_numpy(float), np.nan)[rows, None]
        wide = self.table.pivot(index="id", columns="year", values="value")
        rows = match_ids(catchments.ids, wide.index.to_numpy(object))
        wide = wide.reset_index(drop=True).reindex(rows)
        if list(years) == [0]:
            return wide.mean(axis=1).to_numpy(float)[:, None]
        return wide.reindex(columns=years).to_numpy(float)


class KnownMeans(NamedTuple):
    """A raster's means over some catchments, which a stored fit brings along."""

    catchments: Catchments
    means: Floats


@dataclass(frozen=True)
class RasterCovariate(Covariate):
    """The exact mean of a raster's first band over each polygon."""

    name: str
    path: str
    known: KnownMeans | None = field(default=None, compare=False, repr=False)

    def values(self, catchments: Catchments, years: Ints) -> Floats:
        if self.known is not None and catchments is self.known.catchments:
            return self.known.means[:, None]
        return catchments.memo(self, lambda: self._means(catchments))[:, None]

    def _means(self, catchments: Catchments) -> Floats:
        from spde_hydro.catchments.rasters import polygon_means

        if not Path(self.path).is_file():
            raise InputError(f"covariate {self.name!r}: {self.path} is gone; give it again with --covariate")
        return polygon_means(Path(self.path), catchments.source.geometry, catchments.ids)


def covariate_values(
    covariates: Sequence[Covariate], catchments: Catchments, years: Ints, may_lack: Bools | None = None
) -> Floats:
    """The covariates' values (catchments, years, covariates), with NaN in gaps.

    Two kinds of gap are refused. One is a catchment that has no value of any covariate, apart from its area.
    The other is a year in which a covariate is missing for all the catchments, if there are more than a few.
    `may_lack`, of shape (years, covariates), permits such a year, provided that the covariate has values in
    another.

    The array is read-only. If no covariate changes with the year, it is a broadcast view of one year.
    """
    columns = [covariate.values(catchments, years) for covariate in covariates]
    year_count = max((column.shape[1] for column in columns), default=1)
    values = np.empty((len(catchments), year_count, len(columns)))
    for k, column in enumerate(columns):
        values[:, :, k] = column
    values[np.isinf(values)] = np.nan

    is_gap = np.isnan(values)
    is_given = [not isinstance(covariate, AreaCovariate) for covariate in covariates]
    has_none = np.asarray(is_gap[..., is_given].all(axis=(1, 2)))
    is_lacked_by_all = is_gap.all(axis=0) & (len(catchments) > _FEW)
    if may_lack is not None and year_count == len(years):
        is_lacked_by_all &= ~may_lack | is_lacked_by_all.all(axis=0)
    is_refused = is_gap & (has_none[:, None, None] | is_lacked_by_all)
    for k, covariate in enumerate(covariates):
        if is_refused[..., k].any():
            ids = catchments.ids[is_refused[..., k].any(axis=1)]
            in_year = is_refused[..., k].any(axis=0)
            when = "" if in_year.all() else f" in {listed(years[in_year])}"
            raise InputError(
                f"covariate {covariate.name!r} has no value for {listed(ids)}{when}: "
                "fill it in, or leave the covariate out"
            )
    return np.broadcast_to(values, (len(catchments), len(years), len(covariates)))


def by_year(function: Callable[[Floats], Floats], values: Floats) -> Floats:
    """Apply a function to covariate `values` of shape (catchments, years, covariates).

    The function must treat each year alike. If the values are one year broadcast to all years, it is applied
    to that year alone, and its result is broadcast in the same way.
    """
    years_share_memory = values.strides[1] == 0
    if not years_share_memory:
        return function(values)
    of_one_year = function(values[:, :1])
    return np.broadcast_to(of_one_year, (len(of_one_year), *values.shape[1:]))


def upstream_values(covariates: Sequence[Covariate], units: Catchments, local: Floats) -> Floats:
    """Average the units' `local` covariates, by area, over each unit and all the units upstream.

    The shapes are (units, years, covariates). The area covariate is not averaged: it becomes the logarithm of
    the whole area drained.
    """
    assert units.network is not None
    values = units.network.upstream_mean(local, units.areas)
    for k, covariate in enumerate(covariates):
        if isinstance(covariate, AreaCovariate):
            values[:, :, k] = np.log(units.network.accumulate(units.areas) / 1e6)[:, None]
    return values
