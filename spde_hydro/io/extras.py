"""The smaller inputs: transfers and folds."""

import re
from typing import Any

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoSeries

from spde_hydro.arrays import Floats, Ints, Objects
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.crs import misfit
from spde_hydro.catchments.ids import id_key, id_texts, match_ids
from spde_hydro.catchments.names import (
    DATE_WORDS,
    DAY_WORDS,
    MONTH_WORDS,
    UNIT_WORDS,
    YEAR_WORDS,
    is_extreme,
    is_flow,
    is_remark,
    word,
)
from spde_hydro.catchments.numbers import BLANKS
from spde_hydro.catchments.transfers import Transfers
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.dates import parse_times
from spde_hydro.io.notes import note
from spde_hydro.io.tables import Spelling, Table, read_table
from spde_hydro.io.units import stated_unit, unit_in

_KEYS = ("", "id", "gauge", "gaugeid", "station", "stationid", "catchment", "basin")


def read_transfers(source: Any, spelling: Spelling, catchments: Catchments, years: Ints) -> Transfers:
    """Each end is a gauge (`from`, `to`), a point (`from_x, from_y, to_x, to_y`), or empty if outside."""
    table = read_table(source, spelling)
    ends = [c for c in table.frame if re.fullmatch(f"(from|to)({'|'.join(_KEYS)}|x|y|lon|lat)", word(c))]
    date, keys = table.find(DATE_WORDS), [*ends, *filter(None, [table.find(YEAR_WORDS)])]
    is_series = bool(keys) and table.frame.duplicated(keys).any()
    if finer := table.find((*MONTH_WORDS, *DAY_WORDS)) or (is_series and date):
        raise InputError(
            f"{table.name} has a column {finer}, but transfers are yearly means: give a row for each year"
        )
    (discharge, used), column = _discharges(table), table.find(YEAR_WORDS)
    year = np.full(len(discharge), np.nan) if column is None else _years(table, column)
    note(table.name, table.frame, {"ends": ends, "year": column} | used)
    if spans := [
        c
        for c in table.frame
        if c != column
        and (c == date or re.search("year|^(start|end|since|until|share|fraction|percent)", word(c)))
    ]:
        warn(
            f"{table.name}: the columns {listed(spans)} are not used; a transfer holds whole, "
            "for one `year` or for all"
        )
    flows = discharge[:, None] * (np.isnan(year)[:, None] | (year[:, None] == years))
    if list(years) == [0] and np.isfinite(year).any():
        raise InputError(f"{table.name} has years, but the values have none: give mean transfers")
    places = np.concatenate([_ends(table, end, catchments) for end in ("from", "to")])
    if (outside := shapely.is_missing(places)).all():
        raise InputError(f"{table.name} needs the columns from and to, or from_x, from_y, to_x and to_y")
    return Transfers(places[~outside], np.vstack([-flows, flows])[~outside])


def _discharges(table: Table) -> tuple[Floats, dict[str, Any]]:
    """In m³/s; and the columns that they come from."""
    plain = [c for c in table.frame if not is_remark(c) and not re.match("from|to(?!tal)", word(c))]
    found = [c for c in plain if unit_in(c)] or [
        c for c in plain if is_flow(c) or word(c) in ("value", "transfer", "volume")
    ]
    if (column := table.find(["dischargem3s"]) or (found[0] if len(found) == 1 else None)) is None:
        raise InputError(
            f"{table.name} needs one column such as discharge_m3s, and has {listed(found or table.frame, 20)}"
        )
    if is_extreme(column):
        warn(f"{table.name}: {column} is read as the mean transfer; name the mean's column discharge_m3s")
    if np.isnan(values := table.numbers(column)).any():
        raise InputError(
            f"{table.name}, line {table.frame.index[np.isnan(values)][0]}: the discharge is missing"
        )
    units, advice = table.find(UNIT_WORDS), "state it plainly"
    cells, named = (
        id_texts(table.frame[units]) if units else np.full(len(values), ""),
        stated_unit(column, table.name, advice),
    )
    for cell in set(cells):
        unit = stated_unit(f"({cell})", table.name, advice) if cell else named
        if (unit is None and (cell or "(" in column.replace("[", "("))) or (unit and not unit.is_flow):
            raise InputError(
                f"{table.name}: a transfer in {cell or column} is no discharge or yearly volume: "
                "give it in m3/s"
            )
        if unit and named and unit.name != named.name:
            raise InputError(
                f"{table.name} has {cell} in its column of units, but {column} in its header: keep one"
            )
        if unit is None:
            warn(f"{table.name} does not state its unit, and is read as m3/s: name the column discharge_m3s")
        values[cells == cell] *= unit.per_time(365.25) if unit else 1
    return values, {"values": column, "unit": units}


def _texts(table: Table, column: Any) -> Objects:
    """Empty for NA and its like."""
    texts = id_texts(table.frame[column])
    return np.where([text.casefold() in BLANKS for text in texts], "", texts)


def _years(table: Table, column: Any) -> Floats:
    """NaN where there is none."""
    texts = _texts(table, column)
    clock = parse_times(pd.Series(texts), table.name).clock
    years = np.where(np.isnat(clock), np.nan, clock.astype("datetime64[Y]").astype(int) + 1970)
    if (bad := ~(years > 100) & ~np.isin(np.char.lower(texts.astype(str)), ["", "all"])).any():
        raise InputError(
            f"{table.name}, line {table.frame.index[bad][0]}: "
            f"{texts[bad][0]!r} is not one year of four digits"
        )
    return years


def _ends(table: Table, end: str, catchments: Catchments) -> Objects:
    places = np.full(len(table.frame), None, dtype=object)
    for axes, crs in ((("x", "y"), catchments.source.crs), (("lon", "lat"), 4326)):
        if table.find([end + axes[0]]) is not None:
            x, y = (table.numbers(table.need([end + axis], f"{end}_{axis}")) for axis in axes)
            if (half := np.isnan(x) != np.isnan(y)).any():
                raise InputError(
                    f"{table.name}, line {table.frame.index[half][0]}: `{end}` has only one coordinate"
                )
            points = GeoSeries.from_xy(x[given := np.isfinite(x)], y[given], crs=crs)
            if problem := misfit(points.crs, points.total_bounds if given.any() else [np.nan] * 4):
                raise InputError(f"{table.name} {problem}: give {end}_x in the polygons' CRS, or {end}_lon")
            places[given] = points.to_crs(catchments.crs).to_numpy()
    if (column := table.find([end + key for key in _KEYS])) is not None:
        ids = id_texts(table.frame[column])
        rows = match_ids(ids, catchments.ids)
        if (unknown := (rows < 0) & (_texts(table, column) != "")).any():
            raise InputError(
                f"{table.name}: {listed(ids[unknown])} are not gauges; leave an end outside the region empty"
            )
        places[rows >= 0] = catchments.polygons[rows[rows >= 0]]
    elif shapely.is_missing(places).all() and (
        like := [c for c in table.frame if re.match(f"{end}[_ ](?!x$|y$|lon|lat)", c, re.I)]
    ):
        warn(f"{table.name}: {listed(like)} is not used, so that end lies outside: name its column {end}")
    return places


def read_folds(source: Any, spelling: Spelling, ids: Objects, id: str | None = None) -> pd.DataFrame:
    """`id, fold` and perhaps `known_year`, with the ids spelt as the gauges' are."""
    table = read_table(source, spelling)
    columns = {"id": table.ids(id) or table.need((), "id"), "fold": table.need(["fold", "foldid"], "fold")}
    written = id_texts(table.frame[columns["id"]])
    rows, fold = match_ids(written, ids), pd.Series(_texts(table, columns["fold"]), dtype=object)
    keys = fold.map(lambda text: id_key(text).rstrip("."))
    fold = fold.groupby(keys).transform("first").mask(keys.isin(["", "-999", "-9999"]))
    folds = pd.DataFrame({"id": np.where(rows < 0, written, ids[rows]), "fold": fold})
    if (known := table.find(["knownyear"])) is not None:
        folds["known_year"] = table.numbers(known)
    note(table.name, table.frame, columns | {"known year": known})
    return folds
