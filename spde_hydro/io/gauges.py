"""Gauges from a user's polygons and records."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.covariates import (
    AreaCovariate,
    ColumnCovariate,
    Covariate,
    RasterCovariate,
    TableCovariate,
)
from spde_hydro.catchments.gauges import Gauges


def read_covariate(source: str | Path) -> Covariate:
    """A table or raster by its path, `area`, or else a column by its name."""
    path = Path(source)
    if path.suffix == ".csv":
        table = pd.read_csv(path, dtype={"id": str})
        return TableCovariate(table.columns[-1], table.rename(columns={table.columns[-1]: "value"}))
    if path.is_file():
        return RasterCovariate(path.stem, str(path.resolve()))
    return AreaCovariate() if source == "area" else ColumnCovariate(str(source))


def read_gauges(
    catchments: Any,
    runoff: Any = None,
    *,
    id: str | None = None,
    value: str | None = None,
    years: tuple[int, int] | None = None,
    covariates: Sequence[str | Path] = (),
) -> Gauges:
    """Polygons (a file or GeoDataFrame) with their records (a file or DataFrame), or a `value` column."""
    frame = catchments if isinstance(catchments, gpd.GeoDataFrame) else gpd.read_file(catchments)
    shapes = Catchments.from_frame(frame.drop(columns="next_down", errors="ignore"), id_column=id)
    sources = tuple(map(read_covariate, covariates))
    if runoff is None:
        values = frame[[value]].to_numpy(float)
        return Gauges(shapes, values, np.array([0]), str(value), None, covariates=sources)
    table = runoff if isinstance(runoff, pd.DataFrame) else pd.read_csv(runoff, dtype={"id": str})
    wide = table.pivot(index="id", columns="year", values="runoff_mm").reindex(shapes.ids)
    if years:
        wide = wide.reindex(columns=range(years[0], years[1] + 1))
    return Gauges(shapes, wide.to_numpy(float), wide.columns.to_numpy(int), covariates=sources)
