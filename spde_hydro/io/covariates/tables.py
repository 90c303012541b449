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
from spde_hydro.io.catchments import join_key_of
from spde_hydro.io.covariates.categories import are_words, categories, fitted_as_category
from spde_hydro.io.doubts import Doubt, warn_of
from spde_hydro.io.keys import IdCandidates, are_row_numbers, are_unique, find_id, join_differently
from spde_hydro.io.opening.tables import UNNAMED, Table
from spde_hydro.io.plans import ReadingPlan, report_plan
from spde_hydro.io.records.asked import RecordChoices
from spde_hydro.io.records.cells import to_long_form
from spde_hydro.io.records.layout import infer_id_column, plan_layout
from spde_hydro.io.records.planning import plan_decimal
from spde_hydro.io.records.repeats import without_repeats
from spde_hydro.io.text.arrays import is_text
from spde_hydro.io.text.names import DATE_WORDS, UNIT_WORDS, YEAR_WORDS, column_named, id_names, spaced_words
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
    """Read covariates from a table's `wanted` columns, or from all usable ones if none is named.

    The table may have a row for each id, a row for each id and year, a column for each year, or a column for
    each gauge. `id` is the user's `--id`, `shapes` are the polygons that the table is joined to, and `fitted`
    are a stored fit's covariates, which settle whether a column has numbers or categories.
    """
    _check_one_unit(table)
    choices = RecordChoices(id=id, polygon_key=join_key_of(shapes))
    time_column = table.find(YEAR_WORDS + DATE_WORDS)
    is_yearly = time_column is not None
    wanted_columns = [table.need(name) for name in wanted]
    id_column = _find_id_column(table, wanted_columns, is_yearly, choices, shapes)
    others = [column for column in table.columns if column not in (id_column, time_column, UNNAMED)]

    if id_column is None:  # a column for each gauge
        report_plan(ReadingPlan.of(table.name, table.columns, {"time": time_column, "gauges": others}))
        return [_read_yearly_covariate(table, id_column=None, choices=choices)]
    if not is_yearly and not wanted:
        year_columns = _columns_of_years(table, others)
        if year_columns:
            report_plan(ReadingPlan.of(table.name, table.columns, {"id": id_column, "values": year_columns}))
            unused = [column for column in others if column not in year_columns]
            return [_read_yearly_covariate(table, id_column=id_column, choices=choices, unused=unused)]

    columns = wanted_columns or _usable_columns(table, others, is_yearly, fitted)
    roles = {"id": id_column, "time": time_column, "values": columns}
    report_plan(ReadingPlan.of(table.name, table.columns, roles))
    if is_yearly:
        return [
            _read_yearly_covariate(table, id_column=id_column, choices=choices._replace(value=column))
            for column in columns
        ]
    return [
        covariate
        for column in columns
        for covariate in _read_static_covariates(table, id_column, column, fitted)
    ]


def _find_id_column(
    table: Table, value_columns: Sequence[str], is_yearly: bool, choices: RecordChoices, shapes: Catchments
) -> str | None:
    """Find the table's column of ids, and check that it joins the polygons `shapes` sensibly.

    A table with a column of years (`is_yearly`) may lack ids, and have a column for each gauge instead. The
    result is then None.
    """
    candidates = [column for column in table.columns if column not in value_columns]
    column = find_id(
        IdCandidates(table.name, candidates, table.texts, has_repeats=is_yearly),
        choices.id,
        choices.polygon_key,
    )
    if column is None and not is_yearly:
        column = infer_id_column(table, candidates, choices)
    if column is not None and column_named([column], choices.id) is None:
        _check_join(table, column, shapes)
    return column


def _check_one_unit(table: Table) -> None:
    """Refuse a table whose column of units names more than one unit."""
    column = table.find(UNIT_WORDS)
    if column is None:
        return
    units = categories(table.texts(column)).dropna().unique()
    if len(units) > 1:
        raise InputError(
            f"{table.name} mixes the units {listed(units)}: give each covariate a column in one unit"
        )


def _check_join(table: Table, column: str, shapes: Catchments) -> None:
    """Refuse to join a table to the polygons by a `column` that seems to be mere row numbers.

    Ids that run 0, 1, 2 ... or 1, 2, 3 ... may be true ids. They are refused if their column has no name, if
    the polygons' ids are only row numbers too, or if another column of ids that both inputs have would pair
    the rows differently.
    """
    ids = table.texts(column)
    polygon_key = join_key_of(shapes)
    if not are_row_numbers(ids):
        return
    if column == UNNAMED or (polygon_key.column is None and are_row_numbers(shapes.ids)):
        raise InputError(
            f"{table.name} would be joined to the polygons by row numbers: give both a column id, "
            f"or say with --id {column!r} that those are meant"
        )
    rows = polygon_key.ids.rows_if_clear(ids)
    for other in id_names(table.columns):
        in_polygons = column_named(shapes.source, other)
        if other == column or in_polygons is None:
            continue
        labels = id_texts(shapes.source[in_polygons])
        if are_unique(labels) and join_differently(rows, IdIndex(labels).rows_if_clear(table.texts(other))):
            raise InputError(
                f"{table.name} has the columns {column} and {other}, "
                "which fit the polygons in different ways: "
                f"give --id {other}"
            )


def _columns_of_years(table: Table, columns: Sequence[str]) -> list[str]:
    """Return the columns that hold one covariate year by year, such as rain2001 and rain2002.

    The list is empty if the columns are better read as separate covariates: if their prefixes differ, if they
    have a prefix and years far apart (forest1990 and forest2018), or if over two other columns have numbers.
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
    """Whether a column holds categories and not numbers.

    If the column is among a stored fit's covariates (`fitted`), the fit decides. Otherwise it holds
    categories if most of its cells are words.
    """
    as_fitted = fitted_as_category(column, fitted)
    if as_fitted is not None:
        return as_fitted
    return is_text(table.sample.columns[column]) and are_words(table.texts(column))


def _usable_columns(
    table: Table, columns: Sequence[str], is_yearly: bool, fitted: Sequence[Covariate]
) -> list[str]:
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
    """Whether a column can serve as a covariate. One that the stored fit (`fitted`) uses always can.

    Empty columns, nameless ones and quality flags cannot. Text can only if it sorts the rows into a few
    categories, and only in a table without years.
    """
    is_in_fit = fitted_as_category(column, fitted) is not None
    if is_in_fit:
        return True
    texts = categories(table.texts(column)).dropna()
    if texts.empty or spaced_words(column).startswith("unnamed"):
        return False
    is_remark = bool(_REMARK.search(spaced_words(column)))
    if _is_category(table, column, fitted):
        groups_the_rows = texts.nunique() <= min(_MOST_CATEGORIES, len(texts) / 2)
        return groups_the_rows and not is_remark and not is_yearly
    has_codes = is_remark and texts.nunique() <= _MOST_CODES and texts.str.isdecimal().all()
    return not has_codes


def _read_static_covariates(
    table: Table, id_column: str, column: str, fitted: Sequence[Covariate]
) -> list[Covariate]:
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


def _read_yearly_covariate(
    table: Table, id_column: str | None, choices: RecordChoices, unused: Sequence[str] = ()
) -> Covariate:
    """Read one covariate that has a value for each id and year.

    The table may be laid out in any way that records of runoff may. `unused` are columns to ignore.
    """
    layout = plan_layout(table, id_column, choices, unused)
    if layout.dates.resolution != "year":
        raise InputError(f"{table.name}: a covariate has one value for each id, or for each id and year")
    form = NumberForm(plan_decimal(table, list(layout.values)), has_percents=True)
    doubts: list[Doubt] = []
    cells = to_long_form(table.sample, layout, form, table.name, doubts)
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
