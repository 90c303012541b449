"""Which column has the values, or which columns are gauges."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.choosing import filter_or_keep_all
from spde_hydro.io.keys import JoinKey
from spde_hydro.io.opening.tables import UNNAMED, Table
from spde_hydro.io.text.arrays import is_text, matching
from spde_hydro.io.text.names import (
    VALUE_WORDS,
    is_derived,
    is_only_flow,
    is_remark,
    is_same_statistic,
    name_key,
    named_quantity,
    named_statistic,
    spaced_words,
    without_brackets,
)
from spde_hydro.io.units import unit_in

_MOST_CODES = 20
"""A column with more distinct whole numbers than this holds measurements."""
_OPENING_BRACKET = r"\s*[(\[（]"
"""An opening bracket with the spaces before it."""
_LIKE_A_NUMBER = r"^[-+\d.,eE ]*\d$"
"""A cell that may be a number in any spelling, such as `-1.5e3` or `1 234,5`."""
_NUMBERED_Q = r"q\d+"
"""A name such as `q1` or `q95`, which may be a gauge's as well as a statistic's."""
_LONG_NUMBER = r"\d{3}"
"""Three or more digits in a row."""
_UNSIGNED_NUMBER = r"^\d+([.,]\d+)?$"
"""A cell such as `12`, `12.5` or `12,5`."""
_FRACTION = r"[.,]\d*[1-9]"
"""Decimals that are not all zero: those of `2.05`, but not those of `2.00`."""
_SURELY_A_REMARK = r"\b(sd|errors?|uncertainty|unnamed)\b"
"""A word that marks a column as a remark even if it holds measurements, as in `flow sd`."""
_LONG_WORD = r"[^\W\d_]{3,}"
"""A run of three or more letters."""


def gauge_name(column: str) -> str:
    """The column's name without the unit in brackets after it."""
    brackets = [match.start() for match in re.finditer(_OPENING_BRACKET, column)]
    for start in reversed(brackets):
        if unit_in(column[start:]):
            return column[:start]
    return column


def has_numbers(table: Table, column: str) -> bool:
    """Whether any of the sample's cells in this column is a number."""
    cells = table.sample.columns[column]
    if not is_text(cells):
        return cells.null_count < len(cells) and not str(cells.type).startswith("timestamp")
    # The first cells mostly tell, and spare a search of all.
    return bool(matching(cells[:10], _LIKE_A_NUMBER).any() or matching(cells, _LIKE_A_NUMBER).any())


def column_beside_ids(table: Table, columns: Sequence[str], statistic: str) -> str:
    """Choose the column of values among `columns`, in a table that has a column of ids.

    Columns named like flows are preferred, then those that state a unit, then those with numbers, and then
    any. Among several, the one that suits the wanted `statistic` is taken, or the user is asked to choose.
    """
    not_remarks = [column for column in columns if not is_remark(column)]
    observed = _maybe_observed_flows(not_remarks)
    candidates = _named_like_flows(observed, statistic)
    if not candidates:
        candidates = [column for column in observed if unit_in(column)]
    if not candidates:
        candidates = [column for column in observed if has_numbers(table, column)]
    if not candidates:
        candidates = not_remarks
    if not candidates:
        candidates = [column for column in columns if column != UNNAMED]
    return _single_column(table, candidates, statistic)


def column_without_ids(
    table: Table, columns: Sequence[str], statistic: str, polygon_key: JoinKey | None
) -> str | None:
    """In a table without a column of ids, find the one column of values; None if each column is a gauge.

    Such a table is either one gauge's record or a wide table of many. The polygons' ids (`polygon_key`) help
    to decide if they match the file's name or the columns' names. Otherwise the table is one gauge's if a
    column is clearly named as the flow, its statistic or its unit.
    """
    file_is_a_gauge = polygon_key is not None and polygon_key.ids.row_within(Path(table.name).stem) >= 0
    if polygon_key is not None and not file_is_a_gauge and named_by_ids(columns, polygon_key):
        return None
    not_remarks = [column for column in columns if not _is_true_remark(table, column)]
    observed = _maybe_observed_flows(not_remarks)

    flows = _named_like_flows(observed, statistic)
    if flows:
        flow = _single_column(table, flows, statistic)
        others = [column for column in observed if column != flow and _may_be_gauge(table, column)]
        if not others or file_is_a_gauge:
            return flow
        alone_has_unit = unit_in(flow) and not any(map(unit_in, others))
        if is_only_flow(flow) or name_key(flow) in VALUE_WORDS or alone_has_unit:
            warn(
                f"{table.name} is read as one gauge's, with its values in {flow}; {listed(others)} are not "
                "used. If each column is a gauge, rename that one"
            )
            return flow
        return None

    are_numbered = any(re.fullmatch(_NUMBERED_Q, name_key(column)) for column in observed)
    if observed and all(map(named_statistic, observed)) and not are_numbered:
        return _single_column(table, observed, statistic)
    # A lone column that states a unit has the values, unless a long number in its name may be a gauge's id.
    if len(observed) == 1 and unit_in(observed[0]) and not re.search(_LONG_NUMBER, observed[0]):
        return observed[0]
    # A lone column of another quantity is taken, so that it can be refused for what it is.
    if not observed and len(not_remarks) == 1 and len(not_remarks[0]) > 1:
        return not_remarks[0]
    return None


def gauge_columns(table: Table, columns: Sequence[str], polygon_key: JoinKey | None) -> list[str]:
    """The columns of a wide table that are gauges: all but remarks, and those named for another quantity."""
    with_polygons = set(named_by_ids(columns, polygon_key)) if polygon_key else set()
    gauges = []
    left_out = []
    for column in columns:
        if column in with_polygons or not (_is_true_remark(table, column) or _is_other_quantity(column)):
            gauges.append(column)
        elif column != UNNAMED and has_numbers(table, column):
            left_out.append(column)
    if not gauges:
        raise InputError(f"{table.name} has no column of runoff, only {listed(table.columns, 20)}")
    if left_out:
        warn(f"{table.name}: each column is taken to be a gauge, except {listed(left_out)}")
    return gauges


def _single_column(table: Table, columns: Sequence[str], statistic: str) -> str:
    """The only one of the columns that suits the statistic. With several or none, the user must choose."""
    candidates = _columns_for_statistic(columns, statistic)
    if len(candidates) != 1:
        raise InputError(
            f"{table.name}: say with --value which column has the values, "
            f"of {listed(candidates or table.columns, 20)}"
        )
    return candidates[0]


def _is_named_like_values(column: str) -> bool:
    return bool(named_quantity(column) or unit_in(column) or name_key(column) in VALUE_WORDS)


def _maybe_observed_flows(columns: Sequence[str]) -> list[str]:
    """Keep the columns that may hold observed flows, judging by their names.

    Columns named for another quantity are dropped. Simulated, raw and base flows are dropped too, unless no
    other column is named like values.
    """
    maybe_flows = [column for column in columns if named_quantity(column) in ("runoff", None)]
    values = [column for column in maybe_flows if _is_named_like_values(column)]
    derived = {column for column in values if is_derived(column)}
    if len(derived) == len(values):
        return maybe_flows
    return [column for column in maybe_flows if column not in derived]


def _named_like_flows(columns: Sequence[str], statistic: str) -> list[str]:
    """Return the columns whose names suggest flows, among `columns` that name no other quantity.

    Words such as `discharge` are preferred to words such as `value`, and names with a unit to those without.
    If none of these suits the wanted `statistic`, the columns that name that statistic are returned instead.
    Failing that, if the first names another statistic, all the columns that are named like values are.
    """
    flows = [column for column in columns if named_quantity(column)]
    if not flows:
        flows = [column for column in columns if name_key(column) in VALUE_WORDS]
    flows = filter_or_keep_all(flows, unit_in)
    if not flows or any(is_same_statistic(named_statistic(column) or "mean", statistic) for column in flows):
        return flows

    naming_the_statistic = [
        column for column in columns if is_same_statistic(named_statistic(column), statistic)
    ]
    if naming_the_statistic:
        return naming_the_statistic
    names_another_statistic = named_statistic(flows[0]) is not None
    if names_another_statistic:
        return [column for column in columns if _is_named_like_values(column)]
    return flows


def _columns_for_statistic(columns: Sequence[str], statistic: str) -> list[str]:
    """Narrow the columns to those whose names best suit the wanted statistic.

    Columns that name it come first, then those that name no statistic, and then all. For the mean, the first
    two kinds are equally good.
    """
    if statistic == "mean":
        return filter_or_keep_all(columns, lambda column: named_statistic(column) in ("mean", None))
    agreeing = [column for column in columns if is_same_statistic(named_statistic(column), statistic)]
    if agreeing:
        return filter_or_keep_all(agreeing, lambda column: named_statistic(column) == statistic)
    return filter_or_keep_all(columns, lambda column: named_statistic(column) is None)


def named_by_ids(columns: Sequence[str], polygon_key: JoinKey) -> list[str]:
    """The columns that are named by a polygon's id."""
    rows = polygon_key.ids.rows_if_clear(np.array(list(map(gauge_name, columns)), dtype=object))
    return [column for column, row in zip(columns, rows, strict=True) if row >= 0]


def _may_be_gauge(table: Table, column: str) -> bool:
    """Whether a column has measurements, and a name that does not say what they are."""
    is_explained = named_quantity(column) or named_statistic(column) or is_derived(column)
    return not is_explained and _has_measurements(table, column)


def _has_measurements(table: Table, column: str) -> bool:
    """Whether a column's first cells have fractions or many different numbers, and not a few codes."""
    texts = table.sample.texts(column)[:1000]
    numbers = texts.filter(matching(texts, _UNSIGNED_NUMBER))
    return bool(matching(numbers, _FRACTION).any()) or len(numbers.unique()) > _MOST_CODES


def _is_true_remark(table: Table, column: str) -> bool:
    """Whether a column holds flags, notes or errors, and is not a gauge that happens to be named like those.

    A gauge such as `Source du Lez` is told from a remark by two things: it holds measurements, and its name
    does not include the name of another column, as `Lez flag` would.
    """
    if not is_remark(column):
        return False
    if column == UNNAMED or re.search(_SURELY_A_REMARK, spaced_words(column)):
        return True
    other_columns = table.sample.columns.keys() - {column}
    is_named_after_another = not other_columns.isdisjoint(re.split(r"[\s_]+", column))
    return is_named_after_another or not _has_measurements(table, column)


def _is_other_quantity(column: str) -> bool:
    """Whether a column is called nothing but another quantity, as `rain_mm` is and `Rain Creek` is not."""
    long_words = re.findall(_LONG_WORD, without_brackets(column))
    names = [text for text in long_words if not unit_in(text)]
    return len(names) == 1 and named_quantity(names[0]) not in ("runoff", None)
