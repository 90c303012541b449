"""The smaller inputs: transfers and folds."""

from typing import Any

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoSeries

from spde_hydro.arrays import Ints, Objects
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.ids import id_texts, match_ids
from spde_hydro.catchments.transfers import Transfers
from spde_hydro.errors import InputError, listed
from spde_hydro.io.tables import ID_WORDS, YEAR_WORDS, Spelling, Table, read_table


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
