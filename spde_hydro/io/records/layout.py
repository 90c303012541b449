"""The plan for where a table has its ids, times and values: long, wide, or one gauge's."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.choosing import filter_or_keep_all
from spde_hydro.io.keys import IdCandidates, are_unique, best_matching_column, find_id
from spde_hydro.io.opening.tables import UNNAMED, Table
from spde_hydro.io.records import calendars, values
from spde_hydro.io.records.asked import RecordChoices
from spde_hydro.io.records.calendars import TimePlan
from spde_hydro.io.records.times import time_cells
from spde_hydro.io.text.arrays import Column, encoded
from spde_hydro.io.text.dates import DateForm, calendar_years, clock_of, date_form, month_of
from spde_hydro.io.text.names import (
    WATER_YEAR_WORDS,
    column_named,
    id_names,
    is_flow,
    is_remark,
    name_key,
    named_quantity,
    named_statistic,
    spaced_words,
)

_MOST_YEARS = 500
"""A gauge with more rows has more than one a year."""
_FOUR_DIGITS = r"\d{4}"
"""Four digits in a row, which may be a year."""
_FROM_FIRST_BRACKET = r"\s*[(\[].*"
"""The end of a name from its first bracket on, such as the ` (mm)` of `Q_2001 (mm)`."""
_YEAR_AMONG_WORDS = r"\D*(\d{4})(?:[_ ][^\W\d].*)?"
"""A year with perhaps words before and after it, as in `Q_2001` or `2001 mean`, but not `2001_03`."""
_WORD = r"[^\W\d_]+"
"""A run of letters."""


@dataclass(frozen=True)
class Layout:
    """Where a table has its ids, its times and its values."""

    id: str | None
    """The column of ids. Without one, each column of values is a gauge's, or the file's name is the id."""
    time: TimePlan
    dates: DateForm
    values: Sequence[str]
    """The columns of values."""
    are_gauges: bool = False
    """Whether each column of values is named by its gauge."""
    is_yearly: bool = False
    """Whether each value is a year's, though it may be dated by its day."""

    @property
    def roles(self) -> dict[str, str | Sequence[str] | None]:
        """The columns by what they give, as a user is shown them."""
        time_columns = list(dict.fromkeys(self.time.parts.values()))
        role_of_values = "gauges" if self.are_gauges else "values"
        return {"id": self.id, "time": time_columns, role_of_values: list(self.values)}


def find_id_column(table: Table, choices: RecordChoices) -> str | None:
    """Find the column of gauge ids in a table of records; None if it has none.

    It is the user's `--id`, or a column with a usual name for ids or with the name of the polygons' id
    column.
    """
    has_rows_of_times = bool(calendars.time_columns(table))
    columns = table.columns
    if choices.polygon_key is not None and column_named(columns, choices.id) is None:
        # In a wide table, a column called Basin may be the values of a gauge whose id is Basin.
        gauges = set(values.named_by_ids(id_names(columns), choices.polygon_key))
        columns = [column for column in columns if column not in gauges]
    return find_id(
        IdCandidates(table.name, columns, table.texts, has_repeats=has_rows_of_times),
        choices.id,
        choices.polygon_key,
    )


def has_one_a_year(table: Table, key_columns: Iterable[str | None]) -> bool:
    """Whether the table has about one row a year for each record, as a table of annual peaks has.

    A record is the rows that agree in all the `key_columns`; any None among those is ignored. Only the first
    batch of rows is examined. Dated rows must cover over two years, or have a column named for an extreme, so
    that a very short daily record is not mistaken for a yearly one.
    """
    parts = calendars.time_columns(table)
    keys = {column: encoded(table.sample.texts(column)).codes for column in key_columns if column}
    most_records = np.prod([codes.max() + 1.0 for codes in keys.values()])
    if len(table.sample) > _MOST_YEARS * most_records:
        return False
    years: np.ndarray
    if "year" in parts:
        years = table.texts(parts["year"])
    elif "date" in parts:
        dates = table.sample.columns[parts["date"]]
        years = calendar_years(clock_of(dates, table.name, table.spelling.date_order))
    else:
        return False
    rows_a_year = pd.DataFrame(keys).assign(_year=years).value_counts()
    if rows_a_year.max() > 2:  # the peaks of two water years may share a calendar year
        return False
    has_only_years = "year" in parts and parts.keys().isdisjoint(["month", "day", "day of year"])
    names_an_extreme = any(named_statistic(column) not in ("mean", None) for column in table.columns)
    return has_only_years or names_an_extreme or len(set(years)) > 2


def plan_layout(
    table: Table, id_column: str | None, choices: RecordChoices, taken: Iterable[str] = ()
) -> Layout:
    """Decide which columns of a table give the times, the values and the ids.

    Three layouts are tried in turn: a column for each month or day, one time in each row, and a column for
    each year or date. `id_column` is the column of ids if it is already known. The `taken` columns have other
    roles, and cannot hold the values.
    """
    parts = calendars.time_columns(table)
    not_values = {id_column, *parts.values(), *taken}
    others = [column for column in table.columns if column not in not_values]
    value = table.stated.value
    if choices.value is not None and parts:
        value = table.need(choices.value)

    time = calendars.plan_across_columns(table, parts, id_column, others)
    if time is not None and _are_value_columns(list(time.across), others, value):
        time = calendars.resolve_years(table, time)
        return _build_layout(table, id_column, time, columns=list(time.across))
    time = calendars.plan_down_rows(table, parts, id_column)
    if time is None:
        return _with_dated_columns(table, id_column, others, choices)

    # All columns share their row's time, so any one shows how the dates are written.
    any_column = others[0] if others else ""
    layout = _build_layout(table, id_column, time, columns=[any_column])
    if not layout.is_yearly and choices.statistic != "mean" and has_one_a_year(table, [id_column]):
        water_year = table.find(WATER_YEAR_WORDS)
        if water_year:
            layout = _build_layout(
                table, id_column, TimePlan(parts={"year": water_year}), columns=[any_column]
            )
        layout = replace(layout, is_yearly=True)
    return _with_values(layout, table, others, value, choices)


def _with_values(
    layout: Layout, table: Table, others: list[str], value: str | None, choices: RecordChoices
) -> Layout:
    """Complete the layout of a table with a time in each row, by finding its values among the `others`.

    `value` is their column, if the user or the publisher has named it.
    """
    statistic = choices.statistic if layout.is_yearly else "mean"
    if value is None and statistic != "mean":
        value = column_named(others, statistic)
    id_column = layout.id or _unnamed_ids(table, others, choices)
    if id_column is not None:
        if value is None:
            candidates = [column for column in others if column != id_column]
            value = values.column_beside_ids(table, candidates, statistic)
        return replace(layout, id=id_column, values=[value])

    if value is None:
        value = values.column_without_ids(table, others, statistic, choices.polygon_key)
    if value is None:
        return replace(
            layout, values=values.gauge_columns(table, others, choices.polygon_key), are_gauges=True
        )
    _warn_of_stations(table, [column for column in others if column != value])
    return replace(layout, values=[value])


def _build_layout(table: Table, id_column: str | None, time: TimePlan, columns: Sequence[str]) -> Layout:
    """Build a layout with these `columns` of values, after inspecting how the table's dates are written."""

    def cells() -> Iterator[Column]:
        if time.across_part == "date":
            yield pa.array(time.across.values(), pa.string())
            return
        for batch in table.batches():
            yield pa.concat_arrays([time_cells(time, batch, id_column, column) for column in columns])

    form = date_form(cells(), table.name, table.spelling.date_order)
    return Layout(id_column, time, form, columns, is_yearly=form.resolution == "year")


def _unnamed_ids(table: Table, others: Sequence[str], choices: RecordChoices) -> str | None:
    """Return the table's nameless first column if it holds ids of the polygons; otherwise None.

    A column of unique whole numbers is taken to number the rows, even if some of them match ids.
    """
    if UNNAMED not in others or choices.polygon_key is None:
        return None
    labels = table.texts(UNNAMED)
    may_number_the_rows = are_unique(labels) and all(map(str.isdecimal, labels))
    if may_number_the_rows:
        return None
    return best_matching_column(IdCandidates(table.name, [UNNAMED], table.texts), choices.polygon_key)


def _are_value_columns(step_columns: Sequence[str], columns: Sequence[str], value: str | None) -> bool:
    """Whether the `step_columns`, which seem to be one per month or day, really hold the flows.

    If the column of values has been named (`value`), it must be one of them. Otherwise they do if their names
    are plain numbers, months or flows. With other names, such as `rain1`, they do only if none of the
    remaining `columns` is named like runoff.
    """
    if value is not None:
        return value in step_columns
    first = name_key(step_columns[0])
    if first.isdecimal() or first in ("i", "x", "xi") or month_of(first) or is_flow(step_columns[0]):
        return True
    others = [column for column in columns if column not in step_columns]
    return not any(named_quantity(column) == "runoff" and not is_remark(column) for column in others)


def _with_dated_columns(
    table: Table, id_column: str | None, others: Sequence[str], choices: RecordChoices
) -> Layout:
    """The layout of a table in which each row is a gauge, and each column is named by its time."""
    dated = {
        column: _time_in(column)
        for column in others
        if re.search(_FOUR_DIGITS, column) and not is_remark(column)
    }
    if not dated:
        raise InputError(
            f"{table.name} has no column year or date, only {listed(table.columns, 20)}: "
            "add a header that names one"
        )
    if id_column is None:
        id_column = infer_id_column(table, [column for column in others if column not in dated], choices)
    return _build_layout(
        table, id_column, TimePlan(parts={}, across_part="date", across=dated), columns=list(dated)
    )


def infer_id_column(table: Table, columns: Sequence[str], choices: RecordChoices) -> str:
    """Pick the column of ids among `columns`, in a table where none has a usual name for ids.

    If the polygons' ids are known (`choices.polygon_key`), the column that matches most of them is picked.
    Otherwise there must be just one candidate, or just one named column whose values are unique. If not, the
    user is asked for `--id`.
    """
    if choices.polygon_key is not None:
        keys = filter_or_keep_all(columns, lambda column: are_unique(table.texts(column)))
        fitting = best_matching_column(IdCandidates(table.name, keys, table.texts), choices.polygon_key)
        if fitting:
            return fitting
    if len(columns) > 1:
        columns = [column for column in columns if column != UNNAMED]
    if len(columns) > 1:
        columns = [column for column in columns if are_unique(table.texts(column))]
    if len(columns) != 1:
        raise InputError(
            f"{table.name}: say with --id which column has the ids, of {listed(columns or table.columns, 20)}"
        )
    return columns[0]


def _time_in(name: str) -> str:
    """Extract the time from a column's name: `Q_2001 (mm)` gives `2001`, and `Jan 2001` stays as it is."""
    name = re.sub(_FROM_FIRST_BRACKET, "", name)
    year = re.fullmatch(_YEAR_AMONG_WORDS, name)
    has_month = any(map(month_of, re.findall(_WORD, name)))
    return year[1] if year and not has_month else name


def _warn_of_stations(table: Table, columns: Sequence[str]) -> None:
    """Warn if a table that is read as a single gauge's seems to hold several gauges.

    The sign is that one of the unused `columns` has a few labels, each in one unbroken run of rows.
    """
    for column in columns:
        is_label = not is_remark(column) or re.search("name$|^code$", spaced_words(column))
        if not is_label or named_quantity(column) or table.stated.publisher:
            continue
        codes, labels = encoded(table.sample.texts(column))
        runs = np.count_nonzero(np.diff(codes)) + 1
        has_one_run_each = runs == len(labels)
        if has_one_run_each and 1 < runs <= len(codes) / 2 and all(labels):
            warn(
                f"{table.name} is read as one gauge, though its column {column} has {listed(labels, 3)}: "
                f"if those are gauges, give --id {column}"
            )
