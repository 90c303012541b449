"""Explanatory variables, and their values for any catchments."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.catchments import Catchments, find_column
from spde_hydro.catchments.ids import match_ids
from spde_hydro.errors import InputError, listed


@dataclass(frozen=True)
class ColumnCovariate:
    """A column of the polygons."""

    name: str

    def values(self, catchments: Catchments, years: Ints) -> Floats:
        column = find_column(catchments.source, self.name)
        if column is None:
            raise InputError(
                f"covariate {self.name!r} is not a column of the polygons, "
                f"which have {listed(catchments.source.columns.drop('geometry'), 20)}"
            )
        return pd.to_numeric(catchments.source[column], errors="coerce").to_numpy(float)[:, None]


@dataclass(frozen=True)
class AreaCovariate:
    """The logarithm of the area drained, in km²."""

    name: str = "area"

    def values(self, catchments: Catchments, years: Ints) -> Floats:
        return np.log(catchments.areas / 1e6)[:, None]


@dataclass(frozen=True, eq=False)
class TableCovariate:
    """A table with the columns `id` (text), `value` and, if it changes, `year`."""

    name: str
    table: pd.DataFrame

    def values(self, catchments: Catchments, years: Ints) -> Floats:
        table = self.table if "year" in self.table else self.table.assign(year=0)
        wide = table.pivot(index="id", columns="year", values="value")
        rows = match_ids(catchments.ids, wide.index.to_numpy(object))
        wide = wide.reset_index(drop=True).reindex(rows)
        if "year" not in self.table or list(years) == [0]:
            return wide.mean(axis=1).to_numpy(float)[:, None]
        return wide.reindex(columns=years).to_numpy(float)


@dataclass(frozen=True)
class RasterCovariate:
    """The exact mean of a raster's first band over each polygon."""

    name: str
    path: str

    def values(self, catchments: Catchments, years: Ints) -> Floats:
        return catchments.memo(self, lambda: self._means(catchments))[:, None]

    def _means(self, catchments: Catchments) -> Floats:
        import rasterio
        from exactextract import exact_extract

        if not Path(self.path).is_file():
            raise InputError(f"covariate {self.name!r}: {self.path} is gone; give it again with --covariate")
        try:
            opened = rasterio.open(self.path)
        except rasterio.RasterioIOError:
            raise InputError(
                f"covariate {self.path} is neither a raster nor a CSV, xlsx or Parquet table"
            ) from None
        with opened as raster:
            if raster.crs is None:
                raise InputError(f"covariate {self.name!r}: {self.path} has no CRS; assign one")
            shapes = catchments.source[["geometry"]].to_crs(raster.crs)
            weight = "area_spherical_m2" if raster.crs.is_geographic else "fraction"
            means = exact_extract(raster, shapes, f"mean(coverage_weight={weight})", output="pandas")
        return means.iloc[:, 0].to_numpy(float)


Covariate = ColumnCovariate | AreaCovariate | TableCovariate | RasterCovariate


def covariate_values(covariates: Sequence[Covariate], catchments: Catchments, years: Ints) -> Floats:
    """Shape (catchments, years, covariates). A missing value is an error that names it."""
    values = np.empty((len(catchments), len(years), len(covariates)))
    for k, covariate in enumerate(covariates):
        values[:, :, k] = covariate.values(catchments, years)
        if (missing := ~np.isfinite(values[:, :, k])).any():
            when = "" if missing.any(axis=0).all() else f" in {listed(years[missing.any(axis=0)])}"
            raise InputError(
                f"covariate {covariate.name!r} has no value for {listed(catchments.ids[missing.any(axis=1)])}"
                f"{when}: fill it in, or leave the covariate out"
            )
    return values


def upstream_values(covariates: Sequence[Covariate], units: Catchments, local: Floats) -> Floats:
    """The covariates of all that drains to each unit of a network, from the units' own."""
    assert units.network is not None
    values = units.network.upstream_mean(local, units.areas)
    for k, covariate in enumerate(covariates):
        if isinstance(covariate, AreaCovariate):
            values[:, :, k] = np.log(units.network.accumulate(units.areas) / 1e6)[:, None]
    return values
