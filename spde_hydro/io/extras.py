"""The smaller inputs: covariates, transfers and folds."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoSeries

from spde_hydro.arrays import Ints, Objects
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.covariates import (
    AreaCovariate,
    ColumnCovariate,
    Covariate,
    RasterCovariate,
    TableCovariate,
)
from spde_hydro.catchments.ids import id_texts, match_ids
from spde_hydro.catchments.transfers import Transfers
from spde_hydro.errors import InputError, listed
from spde_hydro.io.layouts import lengthen
from spde_hydro.io.records import without_repeats
from spde_hydro.io.tables import DATE_WORDS, ID_WORDS, YEAR_WORDS, Spelling, Table, read_table

_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".gz")
_RASTERS = (".tif", ".tiff", ".nc", ".asc", ".vrt", ".img")


def read_covariate(source: Any, spelling: Spelling, id: str | None = None) -> Covariate:
    """A table or a raster; `area`; or else the name of one of the polygons' columns."""
    if not isinstance(source, pd.DataFrame):
        path = Path(source)
        if not path.is_file() and path.suffix.lower() not in _TABLES + _RASTERS:
            return AreaCovariate() if str(source).casefold() == "area" else ColumnCovariate(str(source))
        if path.is_file() and path.suffix.lower() not in _TABLES:
            return RasterCovariate(path.stem, str(path.resolve()))
    table = read_table(source, spelling)
    if len(table.frame.columns) == 2 and table.find(YEAR_WORDS + DATE_WORDS) is None:
        ids = table.find(ID_WORDS, id) or table.frame.columns[0]
        name = next(column for column in table.frame.columns if column != ids)
        rows = pd.DataFrame(
            {"id": id_texts(table.frame[ids]), "value": table.numbers(name)}
        ).drop_duplicates()
        if (twice := rows["id"].duplicated()).any():
            raise InputError(
                f"{table.name} has more than one value for {listed(rows['id'][twice])}: keep one, "
                "or add a column year"
            )
        return TableCovariate(name, rows)
    rows, resolution, name = lengthen(table, id)
    if resolution != "year":
        raise InputError(f"{table.name}: a covariate has one value for each id, or for each id and year")
    rows = without_repeats(rows.dropna(subset="value"), table.name)
    found = pd.DataFrame({"id": rows["id"], "year": rows["clock"].dt.year, "value": rows["value"]})
    return TableCovariate(
        name if name in table.frame else Path(table.name).stem, found.reset_index(drop=True)
    )


def read_transfers(source: Any, spelling: Spelling, catchments: Catchments, years: Ints) -> Transfers:
    """Each end is a gauge (`from`, `to`), a point (`from_x, from_y, to_x, to_y`), or empty if outside."""
    table = read_table(source, spelling)
    discharge = table.numbers(table.need(("dischargem3s", "discharge"), "discharge_m3s"))
    if np.isnan(discharge).any():
        raise InputError(
            f"{table.name}, line {table.frame.index[np.isnan(discharge)][0]}: the discharge is missing"
        )
    year = (
        np.full(len(discharge), np.nan)
        if (column := table.find(YEAR_WORDS)) is None
        else table.numbers(column)
    )
    flows = discharge[:, None] * (np.isnan(year)[:, None] | (year[:, None] == years))
    if list(years) == [0] and np.isfinite(year).any():
        raise InputError(f"{table.name} has years, but the values have none: give mean transfers")
    places = np.concatenate([_ends(table, end, catchments) for end in ("from", "to")])
    if (outside := shapely.is_missing(places)).all():
        raise InputError(f"{table.name} needs the columns from and to, or from_x, from_y, to_x and to_y")
    return Transfers(places[~outside], np.vstack([-flows, flows])[~outside])


def _ends(table: Table, end: str, catchments: Catchments) -> Objects:
    places = np.full(len(table.frame), None, dtype=object)
    if table.find([end + "x"]) is not None:
        x, y = (table.numbers(table.need([end + axis], f"{end}_{axis}")) for axis in "xy")
        given = np.isfinite(x + y)
        places[given] = (
            GeoSeries.from_xy(x[given], y[given], crs=catchments.source.crs).to_crs(catchments.crs).to_numpy()
        )
    if (column := table.find([end, end + "id"])) is not None:
        ids = id_texts(table.frame[column])
        rows = match_ids(ids, catchments.ids)
        if (unknown := (rows < 0) & (ids != "")).any():
            raise InputError(
                f"{table.name}: {listed(ids[unknown])} are not gauges; leave an end outside the region empty"
            )
        places[rows >= 0] = catchments.polygons[rows[rows >= 0]]
    return places


def read_folds(source: Any, spelling: Spelling, ids: Objects, id: str | None = None) -> pd.DataFrame:
    """`id, fold` and perhaps `known_year`, with the ids spelt as the gauges' are."""
    table = read_table(source, spelling)
    written = id_texts(table.frame[table.need(ID_WORDS, "id", id)])
    rows, fold = match_ids(written, ids), id_texts(table.frame[table.need(["fold"], "fold")])
    folds = pd.DataFrame(
        {"id": np.where(rows < 0, written, ids[rows]), "fold": pd.Series(fold).mask(fold == "")}
    )
    if (known := table.find(["knownyear"])) is not None:
        folds["known_year"] = table.numbers(known)
    return folds
