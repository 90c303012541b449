"""The plan for where a table has its ids, times and values: long, wide, or one gauge's."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.keys import Keyed, best_fitting, find_id, is_key
from spde_hydro.io.opening.tables import UNNAMED, Table
from spde_hydro.io.records import calendars, values
from spde_hydro.io.records.asked import Asked
from spde_hydro.io.records.calendars import TimePlan
from spde_hydro.io.records.times import time_cells
from spde_hydro.io.text.arrays import Column, encoded
from spde_hydro.io.text.dates import DateForm, clock_of, date_form, month_of
from spde_hydro.io.text.names import (
    WATER_YEAR_WORDS,
    column_named,
    id_names,
    is_flow,
    is_remark,
    measured,
    named_statistic,
    word,
    words,
)

_MOST_YEARS = 500
"""A gauge with more rows has more than one a year."""


@dataclass(frozen=True)
class Layout:
    id: str | None
    """Without it, each column of values is a gauge's, or else the file's name is the id."""
    time: TimePlan
    dates: DateForm
    values: Sequence[str]
    are_gauges: bool = False
    is_yearly: bool = False
    """Whether each value is a year's, though it may be dated by its day."""

    @property
    def roles(self) -> dict[str, str | Sequence[str] | None]:
        time = list(dict.fromkeys(self.time.parts.values()))
        return {"id": self.id, "time": time, "gauges" if self.are_gauges else "values": list(self.values)}


def id_column(table: Table, asked: Asked) -> str | None:
    has_rows_of_times = bool(calendars.time_columns(table))
    columns = table.columns
    if asked.partner is not None and column_named(columns, asked.id) is None:
        gauges = set(values.named_by_ids(id_names(columns), asked.partner))  # such as one called Basin
        columns = [column for column in columns if column not in gauges]
    return find_id(Keyed(table.name, columns, table.texts, has_rows_of_times), asked.id, asked.partner)


def has_one_a_year(table: Table, keys: Iterable[str | None]) -> bool:
    """Whether the rows that agree in the columns `keys` are a year apart, as dated peaks are.

    Two peaks of water years may share a calendar year.
    """
    parts = calendars.time_columns(table)
    groups = {key: encoded(table.sample.texts(key))[0] for key in keys if key}
    group_count = np.prod([codes.max() + 1.0 for codes in groups.values()])
    if len(table.sample) > _MOST_YEARS * group_count:
        return False
    if "year" in parts:
        years = table.texts(parts["year"])
    elif "date" in parts:
        dates = table.sample.columns[parts["date"]]
        years = clock_of(dates, table.name, table.spelling.date_order).astype("datetime64[Y]").astype(int)
    else:
        return False
    counts = pd.DataFrame(groups).assign(_year=years).value_counts()
    says_so = "year" in parts and parts.keys().isdisjoint(["month", "day", "day of year"])
    says_so |= any(named_statistic(column) not in ("mean", None) for column in table.columns)
    return bool(counts.max() <= 2 and (says_so or len(set(years)) > 2))


def plan_layout(table: Table, ids: str | None, asked: Asked, taken: Iterable[str] = ()) -> Layout:
    """The `taken` columns have other roles."""
    parts = calendars.time_columns(table)
    not_values = {ids, *parts.values(), *taken}
    others = [column for column in table.columns if column not in not_values]
    value = table.need(asked.value) if asked.value is not None and parts else table.stated.value

    across = calendars.of_columns(table, parts, ids, others)
    if across is not None and not _lie_elsewhere(list(across.across), others, value):
        return _dated(table, ids, calendars.completed(table, across), list(across.across))
    time = calendars.of_rows(table, parts, ids)
    if time is None:
        return _with_dated_columns(table, ids, others, asked)

    layout = _dated(table, ids, time, others[:1] or [""])
    is_yearly = layout.is_yearly or (asked.statistic != "mean" and has_one_a_year(table, [ids]))
    if is_yearly and not layout.is_yearly and (water_year := table.find(WATER_YEAR_WORDS)):
        layout = _dated(table, ids, TimePlan({"year": water_year}), layout.values)
    layout = replace(layout, is_yearly=is_yearly)

    statistic = asked.statistic if is_yearly else "mean"
    if value is None and statistic != "mean":
        value = column_named(others, statistic)
    if ids is None:
        ids = _unnamed_ids(table, others, asked)
        others = [column for column in others if column != ids]
    if ids is not None:
        return replace(layout, id=ids, values=[value or values.beside_ids(table, others, statistic)])
    value = value or values.without_ids(table, others, statistic, asked.partner)
    if value is None:
        return replace(layout, values=values.gauge_columns(table, others, asked.partner), are_gauges=True)
    _warn_of_stations(table, [column for column in others if column != value])
    return replace(layout, values=[value])


def _dated(table: Table, ids: str | None, time: TimePlan, columns: Sequence[str]) -> Layout:
    """With the form of its dates."""

    def cells() -> Iterator[Column]:
        if time.across_part == "date":
            yield pa.array(time.across.values(), pa.string())
            return
        for batch in [table.sample] if table.is_whole else table.batches():
            yield pa.concat_arrays([time_cells(time, batch, ids, column) for column in columns])

    form = date_form(cells(), table.name, table.spelling.date_order)
    return Layout(ids, time, form, columns, is_yearly=form.resolution == "year")


def _unnamed_ids(table: Table, others: Sequence[str], asked: Asked) -> str | None:
    """An index without a name, if it holds the polygons' ids and does not just number the rows."""
    if UNNAMED not in others or asked.partner is None:
        return None
    labels = table.texts(UNNAMED)
    if is_key(labels) and all(map(str.isdecimal, labels)):
        return None
    return best_fitting(Keyed(table.name, [UNNAMED], table.texts), asked.partner)


def _lie_elsewhere(steps: Sequence[str], columns: Sequence[str], value: str | None) -> bool:
    """Whether the values do, so that the columns of months or days hold something else."""
    if value is not None:
        return value not in steps
    first = word(steps[0])
    if first.isdecimal() or first in ("i", "x", "xi") or month_of(first) or is_flow(steps[0]):
        return False
    return any(
        column not in steps and measured(column) == "runoff" and not is_remark(column) for column in columns
    )


def _with_dated_columns(table: Table, ids: str | None, others: Sequence[str], asked: Asked) -> Layout:
    """Each row is a gauge, and each column of values is named by its time."""
    dated = {
        column: _time_in(column) for column in others if re.search(r"\d{4}", column) and not is_remark(column)
    }
    if not dated:
        raise InputError(
            f"{table.name} has no column year or date, only {listed(table.columns, 20)}: "
            "add a header that names one"
        )
    ids = ids or only_key(table, [column for column in others if column not in dated], asked)
    return _dated(table, ids, TimePlan({}, "date", dated), list(dated))


def only_key(table: Table, columns: Sequence[str], asked: Asked) -> str:
    """For a table that needs ids, and has no column that is named like them."""
    if asked.partner is not None:
        keys = [column for column in columns if is_key(table.texts(column))] or columns
        if fitting := best_fitting(Keyed(table.name, keys, table.texts), asked.partner):
            return str(fitting)
    if len(columns) > 1:
        columns = [column for column in columns if column != UNNAMED]
    if len(columns) > 1:
        columns = [column for column in columns if is_key(table.texts(column))]
    if len(columns) != 1:
        raise InputError(
            f"{table.name}: say with --id which column has the ids, of {listed(columns or table.columns, 20)}"
        )
    return columns[0]


def _time_in(name: str) -> str:
    """A column's name without the words around its year, and without its unit."""
    name = re.sub(r"\s*[(\[].*", "", name)
    year = re.fullmatch(r"\D*(\d{4})(?:[_ ][^\W\d].*)?", name)
    has_month = any(map(month_of, re.findall(r"[^\W\d_]+", name)))
    return year[1] if year and not has_month else name


def _warn_of_stations(table: Table, columns: Sequence[str]) -> None:
    """A file is taken for one gauge's. A column of labels in long runs may tell several apart."""
    for column in columns:
        is_label = not is_remark(column) or re.search("name$|^code$", words(column))
        if not is_label or measured(column) or table.stated.publisher:
            continue
        codes, labels = encoded(table.sample.texts(column))
        runs = np.count_nonzero(np.diff(codes)) + 1
        if 1 < len(labels) == runs <= len(codes) / 2 and all(labels):
            warn(
                f"{table.name} is read as one gauge, though its column {column} has {listed(labels, 3)}: "
                f"if those are gauges, give --id {column}"
            )
