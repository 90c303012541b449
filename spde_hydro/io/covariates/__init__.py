"""Covariates, from tables of attributes, yearly tables, rasters, or the polygons' own columns."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.covariates import AreaCovariate, Covariate, RasterCovariate
from spde_hydro.errors import InputError
from spde_hydro.io.covariates.columns import of_polygons
from spde_hydro.io.covariates.gaps import bridged
from spde_hydro.io.covariates.tables import of_table
from spde_hydro.io.opening.sources import read_table
from spde_hydro.io.opening.spelling import Spelling
from spde_hydro.io.plans import ReadingPlan, announce

__all__ = ["bridged", "read_covariates"]

_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".gz")
_RASTERS = (".tif", ".tiff", ".nc", ".asc", ".vrt", ".img")


def read_covariates(
    source: Any, spelling: Spelling, id: str | None, shapes: Catchments, fitted: Sequence[Covariate] = ()
) -> list[Covariate]:
    """Those of a table (`TABLE:a,b` for some), or a raster; `area`; or a column of the `shapes`.

    A column that is named like one of the `fitted` covariates is read as that one was.
    """
    wanted: list[str] = []
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        file, _, columns = str(source).rpartition(":")
        if not path.is_file() and Path(file).suffix.lower() in _TABLES:
            source = file
            wanted = [name.strip() for name in columns.split(",")]
        elif not path.is_file() and path.suffix.lower() not in _TABLES + _RASTERS:
            return (
                [AreaCovariate()]
                if str(source).casefold() == "area"
                else of_polygons(str(source), shapes, fitted)
            )
        elif path.is_file() and path.suffix.lower() not in _TABLES:
            announce(
                ReadingPlan(str(path), {}, remarks=[f"covariate {path.stem}: the mean of its first band"])
            )
            return [RasterCovariate(path.stem, str(path.resolve()))]
    elif not hasattr(source, "iloc"):
        raise InputError(
            "a covariate must be a column's name, a path, or a DataFrame or Series by id, "
            f"not {type(source).__name__}"
        )
    return of_table(read_table(source, spelling), wanted, id, shapes, fitted)
