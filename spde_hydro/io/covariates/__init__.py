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
from spde_hydro.io.plans import ReadingPlan, report_plan

_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".gz")
_RASTERS = (".tif", ".tiff", ".nc", ".asc", ".vrt", ".img")


def read_covariates(
    source: PathOrFrame,
    spelling: Spelling,
    id: str | None,
    shapes: Catchments,
    fitted: Sequence[Covariate] = (),
) -> list[Covariate]:
    """Read the covariates that one source gives.

    The source is a table (`TABLE:a,b` takes only the columns a and b), a raster, the word `area`, or the name
    of a column of the polygons `shapes`. When predicting, `fitted` has the covariates of the stored fit: a
    column with the name of one of those is read as numbers or as categories, just as the fit read it.
    """
    if isinstance(source, pd.DataFrame | pd.Series):
        return covariates_in_table(
            read_table(source, spelling), wanted=[], id=id, shapes=shapes, fitted=fitted
        )
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            "a covariate must be a column's name, a path, or a DataFrame or Series by id, "
            f"not {type(source).__name__}"
        )

    path = Path(source)
    suffix = path.suffix.lower()
    if path.is_file():
        if suffix not in _TABLES:
            report_plan(
                ReadingPlan(str(path), {}, remarks=[f"covariate {path.stem}: the mean of its first band"])
            )
            return [RasterCovariate(path.stem, str(path.resolve()))]
        return covariates_in_table(
            read_table(source, spelling), wanted=[], id=id, shapes=shapes, fitted=fitted
        )

    file, _, columns = str(source).rpartition(":")
    if Path(file).suffix.lower() in _TABLES:
        wanted = [name.strip() for name in columns.split(",")]
        return covariates_in_table(read_table(file, spelling), wanted, id, shapes, fitted)
    if suffix in _TABLES + _RASTERS:  # a file that is missing, as reading it will say
        return covariates_in_table(
            read_table(source, spelling), wanted=[], id=id, shapes=shapes, fitted=fitted
        )
    if str(source).casefold() == "area":
        return [AreaCovariate()]
    return covariates_in_column(str(source), shapes, fitted)
