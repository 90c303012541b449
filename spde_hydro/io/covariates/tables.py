"""Covariates from a table: attributes by id, or values by id and year."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.covariates import Covariate, TableCovariate
from spde_hydro.catchments.ids import IdIndex, id_texts
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.catchments import partner_of
from spde_hydro.io.covariates.categories import are_words, categories, fitted_as_category
from spde_hydro.io.doubts import Doubt, warn_of
from spde_hydro.io.keys import IdCandidates, counts_rows, find_id, is_key, join_differently
from spde_hydro.io.opening.tables import UNNAMED, Table
from spde_hydro.io.plans import ReadingPlan, announce
from spde_hydro.io.records.asked import RecordChoices
from spde_hydro.io.records.cells import lengthen
from spde_hydro.io.records.layout import only_key, plan_layout
from spde_hydro.io.records.planning import plan_decimal
from spde_hydro.io.records.repeats import without_repeats
from spde_hydro.io.text.arrays import is_text
from spde_hydro.io.text.names import DATE_WORDS, UNIT_WORDS, YEAR_WORDS, column_named, id_names, words
from spde_hydro.io.text.numbers import NumberForm

_REMARK = re.compile(
    r"\b(flags?|qual|qualifiers?|quality( code)?|comments?|remarks?)$|^(flag\b|notes?$|units?$)"
)
_YEAR_COLUMN = re.compile(r"(?P<prefix>\D*)(?P<year>(1[89]|2[01])\d\d)(\.0)?")
_MOST_CODES = 10
_MOST_CATEGORIES = 40


def covariates_in_table(
    table: Table, wanted: Sequence[str], id: str | None, shapes: Catchments, fitted: Sequence[Covariate]
) -> list[Covariate]:
    """The covariates in a table's `wanted` columns, or else in all of its columns that can be used."""
    _check_one_unit(table)
    asked = RecordChoices(id, partner=partner_of(shapes))
    time_column = table.find(YEAR_WORDS + DATE_WORDS)
    is_yearly = time_column is not None
    wanted_columns = [table.need(name) for name in wanted]
    id_column = _id_column(table, wanted_columns, is_yearly, asked, shapes)
    others = [column for column in table.columns if column not in (id_column, time_column, UNNAMED)]

    if id_column is None:  # a column for each gauge
        announce(ReadingPlan.of(table.name, table.columns, {"time": time_column, "gauges": others}))
        return [_yearly(table, None, asked)]
    if not is_yearly and not wanted:
        year_columns = _columns_of_years(table, others)
        if year_columns:
            announce(ReadingPlan.of(table.name, table.columns, {"id": id_column, "values": year_columns}))
            unused = [column for column in others if column not in year_columns]
            return [_yearly(table, id_column, asked, unused)]

    columns = wanted_columns or _usable(table, others, is_yearly, fitted)
    roles = {"id": id_column, "time": time_column, "values": columns}
    announce(ReadingPlan.of(table.name, table.columns, roles))
    if is_yearly:
        return [_yearly(table, id_column, asked._replace(value=column)) for column in columns]
    return [covariate for column in columns for covariate in _attribute(table, id_column, column, fitted)]


def _id_column(
    table: Table, value_columns: Sequence[str], is_yearly: bool, asked: RecordChoices, shapes: Catchments
) -> str | None:
    """The table's column of ids. Only a yearly table may have none, and then each column is a gauge's."""
    candidates = [column for column in table.columns if column not in value_columns]
    column = find_id(
        IdCandidates(table.name, candidates, table.texts, has_repeats=is_yearly), asked.id, asked.partner
    )
    if column is None and not is_yearly:
        column = only_key(table, candidates, asked)
    if column is not None and column_named([column], asked.id) is None:
        _check_join(table, column, shapes)
    return column


def _check_one_unit(table: Table) -> None:
    column = table.find(UNIT_WORDS)
    if column is None:
        return
    units = categories(table.texts(column)).dropna().unique()
    if len(units) > 1:
        raise InputError(
            f"{table.name} mixes the units {listed(units)}: give each covariate a column in one unit"
        )


def _check_join(table: Table, column: str, shapes: Catchments) -> None:
    """Refuse ids that only number the rows, if the polygons' do too or a shared column disagrees."""
    ids = table.texts(column)
    partner = partner_of(shapes)
    if not counts_rows(ids):
        return
    if column == UNNAMED or (partner.column is None and counts_rows(shapes.ids)):
        raise InputError(
            f"{table.name} would be joined to the polygons by row numbers: give both a column id, "
            f"or say with --id {column!r} that those are meant"
        )
    rows = partner.ids.rows_if_clear(ids)
    for other in id_names(table.columns):
        in_polygons = column_named(shapes.source, other)
        if other == column or in_polygons is None:
            continue
        labels = id_texts(shapes.source[in_polygons])
        if is_key(labels) and join_differently(rows, IdIndex(labels).rows_if_clear(table.texts(other))):
            raise InputError(
                f"{table.name} has the columns {column} and {other}, "
                "which fit the polygons in different ways: "
                f"give --id {other}"
            )


def _columns_of_years(table: Table, columns: Sequence[str]) -> list[str]:
    """The columns that are the years of one covariate, such as rain2001 and rain2002; empty if none are.

    Named years far apart, such as forest1990 and forest2018, are attributes of their own.
    """
    years = {}
    prefixes = set()
    for column in columns:
        match = _YEAR_COLUMN.fullmatch(column)
        if match:
            years[column] = int(match["year"])
            prefixes.add(match["prefix"])
    if len(years) < 2 or len(prefixes) > 1:
        return []
    are_consecutive = np.median(np.diff(sorted(years.values()))) == 1
    if prefixes != {""} and not are_consecutive:
        return []
    other_numbers = [
        column for column in columns if column not in years and not are_words(table.texts(column))
    ]
    if len(other_numbers) > 2:
        return []
    if other_numbers:
        warn(
            f"{table.name} is read as one covariate with a column for each year, "
            f"and {listed(other_numbers)} is not used"
        )
    return list(years)


def _is_category(table: Table, column: str, fitted: Sequence[Covariate]) -> bool:
    """Whether a column holds categories: as the fit had it, or else by whether its cells are words."""
    as_fitted = fitted_as_category(column, fitted)
    if as_fitted is not None:
        return as_fitted
    return is_text(table.sample.columns[column]) and are_words(table.texts(column))


def _usable(table: Table, columns: Sequence[str], is_yearly: bool, fitted: Sequence[Covariate]) -> list[str]:
    """The columns that can be covariates, with a warning of the others. A single column is always taken."""
    if len(columns) == 1:
        return list(columns)
    usable = [column for column in columns if _is_usable(table, column, is_yearly, fitted)]
    if not usable:
        raise InputError(
            f"{table.name} has no column of numbers or categories, only {listed(table.columns, 20)}"
        )
    unused = [column for column in columns if column not in usable]
    if unused:
        warn(f"{table.name}: the columns {listed(unused, 20)} are names, remarks or empty, and are not used")
    return usable


def _is_usable(table: Table, column: str, is_yearly: bool, fitted: Sequence[Covariate]) -> bool:
    """False for flags, empty columns, and text that names each row instead of grouping them."""
    is_in_fit = fitted_as_category(column, fitted) is not None
    if is_in_fit:
        return True
    texts = categories(table.texts(column)).dropna()
    if texts.empty or words(column).startswith("unnamed"):
        return False
    is_remark = bool(_REMARK.search(words(column)))
    if _is_category(table, column, fitted):
        groups_the_rows = texts.nunique() <= min(_MOST_CATEGORIES, len(texts) / 2)
        return groups_the_rows and not is_remark and not is_yearly
    has_codes = is_remark and texts.nunique() <= _MOST_CODES and texts.str.isdecimal().all()
    return not has_codes


def _attribute(table: Table, id_column: str, column: str, fitted: Sequence[Covariate]) -> list[Covariate]:
    """The covariates from a column with one value for each id: one for numbers, or one for each category."""
    is_category = _is_category(table, column, fitted)
    values = categories(table.texts(column)) if is_category else table.numbers(column, has_percents=True)
    rows = pd.DataFrame({"id": table.texts(id_column), "value": values}).drop_duplicates()
    rows = rows[rows["id"] != ""].reset_index(drop=True)
    if rows.empty:
        raise InputError(f"{table.name} has no ids in its column {id_column}")
    is_repeated = rows["id"].duplicated()
    if is_repeated.any():
        raise InputError(
            f"{table.name} has more than one value for {listed(rows['id'][is_repeated])}: keep one, "
            "or add a column year"
        )
    if not is_category:
        return [TableCovariate(column, rows)]

    texts = rows["value"]
    covariates: list[Covariate] = []
    for level in sorted(texts.dropna().unique()):
        indicator = (texts == level).astype(float).mask(texts.isna())
        covariates.append(TableCovariate(f"{column}={level}", rows.assign(value=indicator)))
    return covariates


def _yearly(
    table: Table, id_column: str | None, asked: RecordChoices, unused: Sequence[str] = ()
) -> Covariate:
    """One covariate with a value for each id and year, from a table in any layout that records may have."""
    layout = plan_layout(table, id_column, asked, unused)
    if layout.dates.resolution != "year":
        raise InputError(f"{table.name}: a covariate has one value for each id, or for each id and year")
    form = NumberForm(plan_decimal(table, list(layout.values)), has_percents=True)
    doubts: list[Doubt] = []
    cells = lengthen(table.sample, layout, form, table.name, doubts)
    warn_of(doubts)
    rows = pd.DataFrame(
        {
            "id": np.array(cells.ids, dtype=object)[cells.gauge],
            "clock": cells.times.clock,
            "offset": cells.times.offset,
            "value": cells.value,
            "line": table.sample.lines[cells.row],
        }
    )
    rows = without_repeats(rows.dropna(subset="value"), table.name).reset_index(drop=True)
    if rows.empty:
        raise InputError(f"{table.name} has no values in {listed(layout.values)}")
    name = layout.values[0] if layout.are_gauges or len(layout.values) == 1 else Path(table.name).stem
    return TableCovariate(
        name, pd.DataFrame({"id": rows["id"], "year": rows["clock"].dt.year, "value": rows["value"]})
    )
