"""Covariates, from tables of attributes, yearly tables, rasters, or the polygons' own columns."""

import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.covariates import AreaCovariate, Covariate, RasterCovariate
from spde_hydro.errors import InputError
from spde_hydro.io.covariates.columns import covariates_in_column
from spde_hydro.io.covariates.tables import covariates_in_table
from spde_hydro.io.opening.sources import read_table
from spde_hydro.io.opening.spelling import Spelling
from spde_hydro.io.paths import PathOrFrame
from spde_hydro.io.plans import ReadingPlan, announce

_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".gz")
_RASTERS = (".tif", ".tiff", ".nc", ".asc", ".vrt", ".img")


def read_covariates(
    source: PathOrFrame,
    spelling: Spelling,
    id: str | None,
    shapes: Catchments,
    fitted: Sequence[Covariate] = (),
) -> list[Covariate]:
    """Read the covariates of a table (`TABLE:a,b` for some), a raster, `area`, or a column of the `shapes`.

    A column that is named like one of the `fitted` covariates is read as that one was.
    """
    if isinstance(source, pd.DataFrame | pd.Series):
        return covariates_in_table(read_table(source, spelling), [], id, shapes, fitted)
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            "a covariate must be a column's name, a path, or a DataFrame or Series by id, "
            f"not {type(source).__name__}"
        )

    path = Path(source)
    suffix = path.suffix.lower()
    if path.is_file():
        if suffix not in _TABLES:
            announce(
                ReadingPlan(str(path), {}, remarks=[f"covariate {path.stem}: the mean of its first band"])
            )
            return [RasterCovariate(path.stem, str(path.resolve()))]
        return covariates_in_table(read_table(source, spelling), [], id, shapes, fitted)

    file, _, columns = str(source).rpartition(":")
    if Path(file).suffix.lower() in _TABLES:
        wanted = [name.strip() for name in columns.split(",")]
        return covariates_in_table(read_table(file, spelling), wanted, id, shapes, fitted)
    if suffix in _TABLES + _RASTERS:  # a file that is missing, as reading it will say
        return covariates_in_table(read_table(source, spelling), [], id, shapes, fitted)
    if str(source).casefold() == "area":
        return [AreaCovariate()]
    return covariates_in_column(str(source), shapes, fitted)
