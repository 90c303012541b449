"""A table of known diversions."""

import re

import numpy as np
import shapely
from geopandas import GeoSeries

from spde_hydro.arrays import Bools, Floats, Ints, Objects
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.crs import crs_contradiction
from spde_hydro.catchments.ids import match_ids
from spde_hydro.catchments.transfers import Transfers
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.opening.sources import read_table
from spde_hydro.io.opening.spelling import Spelling
from spde_hydro.io.opening.tables import Table
from spde_hydro.io.paths import PathOrFrame
from spde_hydro.io.plans import ReadingPlan, report_plan
from spde_hydro.io.text.arrays import looked_up
from spde_hydro.io.text.dates import calendar_years, clock_of
from spde_hydro.io.text.names import (
    DATE_WORDS,
    DAY_WORDS,
    ID_WORDS,
    MONTH_WORDS,
    UNIT_WORDS,
    YEAR_WORDS,
    is_flow,
    is_remark,
    name_key,
    named_statistic,
)
from spde_hydro.io.text.numbers import BLANKS
from spde_hydro.io.units import Unit, stated_unit, unit_in

_ID_SUFFIXES = ("", *ID_WORDS)
"""What may follow `from` or `to` in the name of a column of gauges."""
_END = re.compile(f"(from|to)({'|'.join(_ID_SUFFIXES)}|x|y|lon|lat)")
_PERIOD_OR_SHARE = re.compile("year|^(start|end|since|until|share|fraction|percent)")
_LAST_SHORT_YEAR = 100
"""A year up to this one is taken to lack its century, and is refused."""


def read_transfers(source: PathOrFrame, spelling: Spelling, catchments: Catchments, years: Ints) -> Transfers:
    """Read diversions as the discharge that each place gains or loses in each of the `years`.

    Each end is a gauge (`from`, `to`), a point (`from_x, from_y, to_x, to_y`), or empty if it lies outside.
    """
    table = read_table(source, spelling)
    end_columns = [column for column in table.columns if _END.fullmatch(name_key(column))]
    year_column = table.find(YEAR_WORDS)
    _check_yearly(table, end_columns, year_column)
    _warn_of_periods_and_shares(table, year_column)
    value_column = _value_column(table)
    unit_column = table.find(UNIT_WORDS)
    roles = {"ends": end_columns, "year": year_column, "values": value_column, "unit": unit_column}
    report_plan(ReadingPlan.of(table.name, table.columns, roles))

    discharges = _discharges_m3s(table, value_column, unit_column)
    row_years = _years(table, year_column)
    values_have_no_years = list(years) == [0]
    if values_have_no_years and np.isfinite(row_years).any():
        raise InputError(f"{table.name} has years, but the values have none: give mean transfers")
    is_in_force = np.isnan(row_years)[:, None] | (row_years[:, None] == years)
    flows = np.where(is_in_force, discharges[:, None], 0.0)

    places = np.concatenate([_places(table, "from", catchments), _places(table, "to", catchments)])
    gains = np.vstack([-flows, flows])
    is_inside = ~shapely.is_missing(places)
    if not is_inside.any():
        raise InputError(f"{table.name} needs the columns from and to, or from_x, from_y, to_x and to_y")
    return Transfers(places[is_inside], gains[is_inside])


def _check_yearly(table: Table, end_columns: list[str], year_column: str | None) -> None:
    """Refuse a table by month or by day, or one with several dates for a transfer within a year."""
    key_columns = [table.texts(column) for column in (*end_columns, year_column) if column]
    keys = list(zip(*key_columns, strict=True))
    finer = table.find((*MONTH_WORDS, *DAY_WORDS))
    if finer is None and len(set(keys)) < len(keys):
        finer = table.find(DATE_WORDS)
    if finer is not None:
        raise InputError(
            f"{table.name} has a column {finer}, but transfers are yearly means: give a row for each year"
        )


def _warn_of_periods_and_shares(table: Table, year_column: str | None) -> None:
    """Warn of columns that seem to limit a transfer to a period or to a share, since they are not used."""
    date_column = table.find(DATE_WORDS)
    unused = [
        column
        for column in table.columns
        if column != year_column and (column == date_column or _PERIOD_OR_SHARE.search(name_key(column)))
    ]
    if unused:
        warn(
            f"{table.name}: the columns {listed(unused)} are not used; a transfer holds whole, "
            "for one `year` or for all"
        )


def _value_column(table: Table) -> str:
    """The column `discharge_m3s`; else the only one with a unit; else the only one named like a flow."""
    candidates = [
        name
        for name in table.columns
        if not is_remark(name) and not re.match("from|to(?!tal)", name_key(name))
    ]
    flows = [name for name in candidates if unit_in(name)]
    if not flows:
        flows = [
            name for name in candidates if is_flow(name) or name_key(name) in ("value", "transfer", "volume")
        ]
    column = table.find(["dischargem3s"])
    if column is None:
        if len(flows) != 1:
            raise InputError(
                f"{table.name} needs one column such as discharge_m3s, "
                f"and has {listed(flows or table.columns, 20)}"
            )
        column = flows[0]
    if named_statistic(column) not in ("mean", None):
        warn(f"{table.name}: {column} is read as the mean transfer; name the mean's column discharge_m3s")
    return column


def _discharges_m3s(table: Table, value_column: str, unit_column: str | None) -> Floats:
    """Each row's transfer in m³/s. A volume is taken to be a year's."""
    values = table.numbers(value_column)
    if np.isnan(values).any():
        raise InputError(
            f"{table.name}, line {table.sample.lines[np.isnan(values)][0]}: the discharge is missing"
        )
    unit_cells = table.texts(unit_column) if unit_column else np.full(len(values), "")
    for cell in set(unit_cells):
        unit = _find_unit(table, value_column, cell)
        if unit is None:
            warn(f"{table.name} does not state its unit, and is read as m3/s: name the column discharge_m3s")
        else:
            values[unit_cells == cell] *= unit.per_time(365.25)
    return values


def _find_unit(table: Table, column: str, cell: str) -> Unit | None:
    """Find a transfer's unit, in its `cell` of the column of units or else in the name of its `column`.

    Returns None if neither seems to state a unit. A unit that is no discharge or volume is refused, and so is
    a cell that contradicts the column's name.
    """
    in_header = stated_unit(column, table.name, advice="state it plainly")
    unit = stated_unit(f"({cell})", table.name, advice="state it plainly") if cell else in_header
    seems_stated = cell or "(" in column or "[" in column
    if unit is None and not seems_stated:
        return None
    if unit is None or not unit.is_flow:
        raise InputError(
            f"{table.name}: a transfer in {cell or column} is no discharge or yearly volume: give it in m3/s"
        )
    if in_header is not None and unit.name != in_header.name:
        raise InputError(
            f"{table.name} has {cell} in its column of units, but {column} in its header: keep one"
        )
    return unit


def _is_blank(table: Table, column: str, also_blank: tuple[str, ...] = ()) -> Bools:
    """Whether each cell of a column is empty, a mark for a missing value, or a word in `also_blank`."""
    blanks = {*BLANKS, *also_blank}
    return looked_up(table.sample.texts(column), lambda text: text.casefold() in blanks, bool)


def _years(table: Table, column: str | None) -> Floats:
    """Read the year of each transfer; NaN where it holds for all years, as a blank cell or `all` says.

    A table of transfers is read whole, so `table.sample` has all its rows.
    """
    if column is None:
        return np.full(len(table.sample), np.nan)
    dates = clock_of(table.sample.texts(column), table.name)
    years = np.where(np.isnat(dates), np.nan, calendar_years(dates))
    has_full_year = years > _LAST_SHORT_YEAR  # false for NaN
    is_for_all_years = _is_blank(table, column, also_blank=("all",))
    is_bad = ~(has_full_year | is_for_all_years)
    if is_bad.any():
        raise InputError(
            f"{table.name}, line {table.sample.lines[is_bad][0]}: "
            f"{table.texts(column)[is_bad][0]!r} is not one year of four digits"
        )
    return years


def _places(table: Table, end: str, catchments: Catchments) -> Objects:
    """Return where each transfer starts or ends (`end` is `from` or `to`), as a geometry for each row.

    It is the polygon of the gauge that the row names, or else the row's point. It is None if the row gives
    neither, which means that this end lies outside the region.
    """
    places = _points(table, end, catchments)
    id_column = table.find(end + suffix for suffix in _ID_SUFFIXES)
    if id_column is not None:
        rows = _gauge_rows(table, id_column, catchments)
        is_gauge = rows >= 0
        places[is_gauge] = catchments.polygons[rows[is_gauge]]
        return places
    like_an_id = f"(?i){end}[_ ](?!x$|y$|lon|lat)"  # such as `from_lake`, but no coordinate such as `from_x`
    alike = [name for name in table.columns if re.match(like_an_id, name)]
    if alike and shapely.is_missing(places).all():
        warn(f"{table.name}: {listed(alike)} is not used, so that end lies outside: name its column {end}")
    return places


def _points(table: Table, end: str, catchments: Catchments) -> Objects:
    """Each row's point at one `end`, in the catchments' working CRS; None where it has no coordinates."""
    places = np.full(len(table.sample), None, dtype=object)
    for east, north, crs in (("x", "y", catchments.source.crs), ("lon", "lat", 4326)):
        if table.find([end + east]) is None:
            continue
        x = table.numbers(table.need(f"{end}_{east}"))
        y = table.numbers(table.need(f"{end}_{north}"))
        has_only_one = np.isnan(x) != np.isnan(y)
        if has_only_one.any():
            raise InputError(
                f"{table.name}, line {table.sample.lines[has_only_one][0]}: `{end}` has only one coordinate"
            )
        is_given = np.isfinite(x)
        points = GeoSeries.from_xy(x[is_given], y[is_given], crs=crs)
        if is_given.any():
            problem = crs_contradiction(points.crs, points.total_bounds)
            if problem:
                raise InputError(f"{table.name} {problem}: give {end}_x in the polygons' CRS, or {end}_lon")
        places[is_given] = points.to_crs(catchments.crs).to_numpy()
    return places


def _gauge_rows(table: Table, column: str, catchments: Catchments) -> Ints:
    """The catchment that each cell of the column names; -1 for a blank. An unknown id is refused."""
    ids = table.texts(column)
    rows = match_ids(ids, catchments.ids)
    is_unknown = (rows < 0) & ~_is_blank(table, column)
    if is_unknown.any():
        raise InputError(
            f"{table.name}: {listed(ids[is_unknown])} are not gauges; leave an end outside the region empty"
        )
    return rows
