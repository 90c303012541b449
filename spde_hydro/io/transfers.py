"""A table of known diversions."""

import re
from typing import Any

import numpy as np
import shapely
from geopandas import GeoSeries

from spde_hydro.arrays import Bools, Floats, Ints, Objects
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.crs import misfit
from spde_hydro.catchments.ids import match_ids
from spde_hydro.catchments.transfers import Transfers
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.opening.sources import read_table
from spde_hydro.io.opening.spelling import Spelling
from spde_hydro.io.opening.tables import Table
from spde_hydro.io.plans import ReadingPlan, announce
from spde_hydro.io.text.arrays import looked_up
from spde_hydro.io.text.dates import clock_of
from spde_hydro.io.text.names import (
    DATE_WORDS,
    DAY_WORDS,
    ID_WORDS,
    MONTH_WORDS,
    UNIT_WORDS,
    YEAR_WORDS,
    is_flow,
    is_remark,
    named_statistic,
    word,
)
from spde_hydro.io.text.numbers import BLANKS
from spde_hydro.io.units import Unit, stated_unit, unit_in

_KEYS = ("", *ID_WORDS)
_END = re.compile(f"(from|to)({'|'.join(_KEYS)}|x|y|lon|lat)")


def read_transfers(source: Any, spelling: Spelling, catchments: Catchments, years: Ints) -> Transfers:
    """Each end is a gauge (`from`, `to`), a point (`from_x, from_y, to_x, to_y`), or empty if outside."""
    table = read_table(source, spelling)
    ends = [column for column in table.columns if _END.fullmatch(word(column))]
    year = table.find(YEAR_WORDS)
    _check_times(table, ends, year)
    value = _value_column(table)
    unit = table.find(UNIT_WORDS)
    announce(
        ReadingPlan.of(table.name, table.columns, {"ends": ends, "year": year, "values": value, "unit": unit})
    )

    discharges = _discharges(table, value, unit)
    own_years = np.full(len(discharges), np.nan) if year is None else _years(table, year)
    if list(years) == [0] and np.isfinite(own_years).any():
        raise InputError(f"{table.name} has years, but the values have none: give mean transfers")
    holds = np.isnan(own_years)[:, None] | (own_years[:, None] == years)
    flows = np.where(holds, discharges[:, None], 0.0)
    places = np.concatenate([_places(table, end, catchments) for end in ("from", "to")])
    is_inside = ~shapely.is_missing(places)
    if not is_inside.any():
        raise InputError(f"{table.name} needs the columns from and to, or from_x, from_y, to_x and to_y")
    return Transfers(places[is_inside], np.vstack([-flows, flows])[is_inside])


def _check_times(table: Table, ends: list[str], year: str | None) -> None:
    keys = list(zip(*(table.texts(column) for column in (*ends, year) if column), strict=True))
    date = table.find(DATE_WORDS)
    finer = table.find((*MONTH_WORDS, *DAY_WORDS)) or (date if len(set(keys)) < len(keys) else None)
    if finer:
        raise InputError(
            f"{table.name} has a column {finer}, but transfers are yearly means: give a row for each year"
        )
    spans = [
        column
        for column in table.columns
        if column == date or re.search("year|^(start|end|since|until|share|fraction|percent)", word(column))
    ]
    if unused := [column for column in spans if column != year]:
        warn(
            f"{table.name}: the columns {listed(unused)} are not used; a transfer holds whole, "
            "for one `year` or for all"
        )


def _value_column(table: Table) -> str:
    plain = [
        name for name in table.columns if not is_remark(name) and not re.match("from|to(?!tal)", word(name))
    ]
    flows = list(filter(unit_in, plain))
    flows = flows or [
        name for name in plain if is_flow(name) or word(name) in ("value", "transfer", "volume")
    ]
    column = table.find(["dischargem3s"]) or (flows[0] if len(flows) == 1 else None)
    if column is None:
        raise InputError(
            f"{table.name} needs one column such as discharge_m3s, "
            f"and has {listed(flows or table.columns, 20)}"
        )
    if named_statistic(column) not in ("mean", None):
        warn(f"{table.name}: {column} is read as the mean transfer; name the mean's column discharge_m3s")
    return column


def _discharges(table: Table, column: str, units: str | None) -> Floats:
    """In m³/s."""
    values = table.numbers(column)
    if np.isnan(values).any():
        raise InputError(
            f"{table.name}, line {table.sample.lines[np.isnan(values)][0]}: the discharge is missing"
        )
    cells = table.texts(units) if units else np.full(len(values), "")
    for cell in set(cells):
        if unit := _unit(table, column, cell):
            values[cells == cell] *= unit.per_time(365.25)
        else:
            warn(f"{table.name} does not state its unit, and is read as m3/s: name the column discharge_m3s")
    return values


def _unit(table: Table, column: str, cell: str) -> Unit | None:
    in_header = stated_unit(column, table.name, "state it plainly")
    unit = stated_unit(f"({cell})", table.name, "state it plainly") if cell else in_header
    is_stated = cell or re.search(r"[(\[]", column)
    if (unit is None and is_stated) or (unit and not unit.is_flow):
        raise InputError(
            f"{table.name}: a transfer in {cell or column} is no discharge or yearly volume: give it in m3/s"
        )
    if unit and in_header and unit.name != in_header.name:
        raise InputError(
            f"{table.name} has {cell} in its column of units, but {column} in its header: keep one"
        )
    return unit


def _is_blank(table: Table, column: str, *others: str) -> Bools:
    return looked_up(table.sample.texts(column), lambda text: text.casefold() in {*BLANKS, *others}, bool)


def _years(table: Table, column: str) -> Floats:
    """NaN where there is none."""
    texts = table.sample.texts(column)
    clock = clock_of(texts, table.name)
    years = np.where(np.isnat(clock), np.nan, clock.astype("datetime64[Y]").astype(int) + 1970)
    if (is_bad := ~(years > 100) & ~_is_blank(table, column, "all")).any():
        raise InputError(
            f"{table.name}, line {table.sample.lines[is_bad][0]}: "
            f"{table.texts(column)[is_bad][0]!r} is not one year of four digits"
        )
    return years


def _places(table: Table, end: str, catchments: Catchments) -> Objects:
    """The points or polygons at one end; None where it lies outside."""
    places = np.full(len(table.sample), None, dtype=object)
    for axes, crs in ((("x", "y"), catchments.source.crs), (("lon", "lat"), 4326)):
        if table.find([end + axes[0]]) is None:
            continue
        x, y = (table.numbers(table.need(f"{end}_{axis}")) for axis in axes)
        if (is_half := np.isnan(x) != np.isnan(y)).any():
            raise InputError(
                f"{table.name}, line {table.sample.lines[is_half][0]}: `{end}` has only one coordinate"
            )
        is_given = np.isfinite(x)
        points = GeoSeries.from_xy(x[is_given], y[is_given], crs=crs)
        if is_given.any() and (problem := misfit(points.crs, points.total_bounds)):
            raise InputError(f"{table.name} {problem}: give {end}_x in the polygons' CRS, or {end}_lon")
        places[is_given] = points.to_crs(catchments.crs).to_numpy()

    column = table.find(end + key for key in _KEYS)
    if column is not None:
        ids = table.texts(column)
        rows = match_ids(ids, catchments.ids)
        if (is_unknown := (rows < 0) & ~_is_blank(table, column)).any():
            raise InputError(
                f"{table.name}: {listed(ids[is_unknown])} are not gauges; "
                "leave an end outside the region empty"
            )
        places[rows >= 0] = catchments.polygons[rows[rows >= 0]]
        return places
    alike = [name for name in table.columns if re.match(f"(?i){end}[_ ](?!x$|y$|lon|lat)", name)]
    if alike and shapely.is_missing(places).all():
        warn(f"{table.name}: {listed(alike)} is not used, so that end lies outside: name its column {end}")
    return places
