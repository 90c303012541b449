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
from spde_hydro.io.keys import Keyed, counts_rows, find_id, is_key
from spde_hydro.io.opening.tables import UNNAMED, Table
from spde_hydro.io.plans import ReadingPlan, announce
from spde_hydro.io.records.asked import Asked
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
_MOST_CODES = 10
_MOST_CATEGORIES = 40


def of_table(
    table: Table, wanted: Sequence[str], id: str | None, shapes: Catchments, fitted: Sequence[Covariate]
) -> list[Covariate]:
    """Of the `wanted` columns, or else of all that can be used."""
    _check_one_unit(table)
    asked = Asked(id, partner=partner_of(shapes))
    time = table.find(YEAR_WORDS + DATE_WORDS)
    named = [table.need(name) for name in wanted]
    keyed = Keyed(
        table.name, [name for name in table.columns if name not in named], table.texts, time is not None
    )
    ids = find_id(keyed, id, asked.partner)
    if ids is None and time is None:
        ids = only_key(table, keyed.columns, asked)
    if ids is not None and column_named([ids], id) is None:
        _check_join(table, ids, shapes)

    others = [column for column in table.columns if column not in (ids, time, UNNAMED)]
    if ids is None:
        announce(ReadingPlan.of(table.name, table.columns, {"time": time, "gauges": others}))
        return [_yearly(table, None, asked)]
    if time is None and not wanted and (years := _columns_of_years(table, others)):
        announce(ReadingPlan.of(table.name, table.columns, {"id": ids, "values": years}))
        return [_yearly(table, ids, asked, [column for column in others if column not in years])]
    columns = named or _usable(table, others, time is not None, fitted)
    announce(ReadingPlan.of(table.name, table.columns, {"id": ids, "time": time, "values": columns}))
    if time is not None:
        return [_yearly(table, ids, asked._replace(value=column)) for column in columns]
    return [covariate for column in columns for covariate in _attribute(table, ids, column, fitted)]


def _check_one_unit(table: Table) -> None:
    column = table.find(UNIT_WORDS)
    if column and len(units := categories(table.texts(column)).dropna().unique()) > 1:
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
        theirs = column_named(shapes.source, other)
        if other == column or theirs is None or not is_key(labels := id_texts(shapes.source[theirs])):
            continue
        by_other = IdIndex(labels).rows_if_clear(table.texts(other))
        if ((rows >= 0) & (by_other >= 0) & (rows != by_other)).any():
            raise InputError(
                f"{table.name} has the columns {column} and {other}, "
                "which fit the polygons in different ways: "
                f"give --id {other}"
            )


def _columns_of_years(table: Table, columns: Sequence[str]) -> list[str]:
    """Those of one yearly covariate, such as rain2001 and rain2002. A few years far apart are none."""
    matches = [
        match for column in columns if (match := re.fullmatch(r"(\D*)((1[89]|2[01])\d\d)(\.0)?", column))
    ]
    years = [match[0] for match in matches]
    if len(years) < 2 or len({match[1] for match in matches}) > 1:
        return []
    is_run = np.median(np.diff(sorted(int(match[2]) for match in matches))) == 1
    numbers = [column for column in columns if column not in years and not are_words(table.texts(column))]
    if (matches[0][1] and not is_run) or len(numbers) > 2:
        return []
    if numbers:
        warn(
            f"{table.name} is read as one covariate with a column for each year, "
            f"and {listed(numbers)} is not used"
        )
    return years


def _is_category(table: Table, column: str, fitted: Sequence[Covariate]) -> bool:
    as_fitted = fitted_as_category(column, fitted)
    if as_fitted is not None:
        return as_fitted
    return is_text(table.sample.columns[column]) and are_words(table.texts(column))


def _usable(table: Table, columns: Sequence[str], is_yearly: bool, fitted: Sequence[Covariate]) -> list[str]:
    """Without flags, empty columns, and text that names each row instead of grouping them."""

    def is_usable(column: str) -> bool:
        if fitted_as_category(column, fitted) is not None:
            return True
        texts = categories(table.texts(column)).dropna()
        if texts.empty or words(column).startswith("unnamed"):
            return False
        is_remark = bool(_REMARK.search(words(column)))
        if _is_category(table, column, ()):
            return not (is_remark or is_yearly) and texts.nunique() <= min(_MOST_CATEGORIES, len(texts) / 2)
        return not (is_remark and texts.nunique() <= _MOST_CODES and texts.str.isdecimal().all())

    kept = list(columns) if len(columns) == 1 else list(filter(is_usable, columns))
    if not kept:
        raise InputError(
            f"{table.name} has no column of numbers or categories, only {listed(table.columns, 20)}"
        )
    if left := [column for column in columns if column not in kept]:
        warn(f"{table.name}: the columns {listed(left, 20)} are names, remarks or empty, and are not used")
    return kept


def _attribute(table: Table, ids: str, column: str, fitted: Sequence[Covariate]) -> list[Covariate]:
    is_category = _is_category(table, column, fitted)
    values = categories(table.texts(column)) if is_category else table.numbers(column, has_percents=True)
    rows = pd.DataFrame({"id": table.texts(ids), "value": values}).drop_duplicates()
    rows = rows[rows["id"] != ""].reset_index(drop=True)
    if rows.empty:
        raise InputError(f"{table.name} has no ids in its column {ids}")
    if (is_twice := rows["id"].duplicated()).any():
        raise InputError(
            f"{table.name} has more than one value for {listed(rows['id'][is_twice])}: keep one, "
            "or add a column year"
        )
    if not is_category:
        return [TableCovariate(column, rows)]
    texts = rows["value"]
    return [
        TableCovariate(
            f"{column}={level}", rows.assign(value=(texts == level).astype(float).mask(texts.isna()))
        )
        for level in sorted(texts.dropna().unique())
    ]


def _yearly(table: Table, ids: str | None, asked: Asked, unused: Sequence[str] = ()) -> Covariate:
    layout = plan_layout(table, ids, asked, unused)
    if layout.dates.resolution != "year":
        raise InputError(f"{table.name}: a covariate has one value for each id, or for each id and year")
    form = NumberForm(plan_decimal(table, list(layout.values)), has_percents=True)
    doubts: list[Doubt] = []
    long = lengthen(table.sample, layout, form, table.name, doubts)
    warn_of(doubts)
    rows = pd.DataFrame(
        {
            "id": np.array(long.ids, dtype=object)[long.gauge],
            "clock": long.times.clock,
            "offset": long.times.offset,
            "value": long.value,
            "line": table.sample.lines[long.row],
        }
    )
    rows = without_repeats(rows.dropna(subset="value"), table.name).reset_index(drop=True)
    if rows.empty:
        raise InputError(f"{table.name} has no values in {listed(layout.values)}")
    name = layout.values[0] if layout.are_gauges or len(layout.values) == 1 else Path(table.name).stem
    return TableCovariate(
        name, pd.DataFrame({"id": rows["id"], "year": rows["clock"].dt.year, "value": rows["value"]})
    )
