"""Which column has the values, or which columns are gauges."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.choosing import preferring
from spde_hydro.io.keys import Partner
from spde_hydro.io.opening.tables import UNNAMED, Table
from spde_hydro.io.text.arrays import is_text, matching
from spde_hydro.io.text.names import (
    VALUE_WORDS,
    agrees,
    is_derived,
    is_only_flow,
    is_remark,
    measured,
    named_statistic,
    without_brackets,
    word,
    words,
)
from spde_hydro.io.units import unit_in

_MOST_CODES = 20
"""A column with more distinct whole numbers than this holds measurements."""


def gauge_name(column: str) -> str:
    """The column's name without the unit in brackets after it."""
    brackets = [match.start() for match in re.finditer(r"\s*[(\[（]", column)]
    for start in reversed(brackets):
        if unit_in(column[start:]):
            return column[:start]
    return column


def has_numbers(table: Table, column: str) -> bool:
    """Whether any of the sample's cells in this column is a number."""
    cells = table.sample.columns[column]
    if not is_text(cells):
        return cells.null_count < len(cells) and not str(cells.type).startswith("timestamp")
    number = r"^[-+\d.,eE ]*\d$"
    # The first cells mostly tell, and spare a search of all.
    return bool(matching(cells[:10], number).any() or matching(cells, number).any())


def column_beside_ids(table: Table, columns: Sequence[str], statistic: str) -> str:
    """The column of values in a table that has one of ids. `statistic` is what each value should be."""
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
    return _the_one(table, candidates, statistic)


def column_without_ids(
    table: Table, columns: Sequence[str], statistic: str, partner: Partner | None
) -> str | None:
    """The column of values if a table without ids is one gauge's, or None if each column is a gauge.

    The polygons' ids settle that if they name the file or its columns. Otherwise the columns' names must.
    """
    file_is_a_gauge = partner is not None and partner.ids.row_within(Path(table.name).stem) >= 0
    if partner is not None and not file_is_a_gauge and named_by_ids(columns, partner):
        return None
    not_remarks = [column for column in columns if not _is_true_remark(table, column)]
    observed = _maybe_observed_flows(not_remarks)

    flows = _named_like_flows(observed, statistic)
    if flows:
        flow = _the_one(table, flows, statistic)
        others = [column for column in observed if column != flow and _may_be_gauge(table, column)]
        if not others or file_is_a_gauge:
            return flow
        alone_has_unit = unit_in(flow) and not any(map(unit_in, others))
        if is_only_flow(flow) or word(flow) in VALUE_WORDS or alone_has_unit:
            warn(
                f"{table.name} is read as one gauge's, with its values in {flow}; {listed(others)} are not "
                "used. If each column is a gauge, rename that one"
            )
            return flow
        return None

    are_numbered = any(re.fullmatch(r"q\d+", word(column)) for column in observed)  # Q1 and Q2 may be gauges
    if observed and all(map(named_statistic, observed)) and not are_numbered:
        return _the_one(table, observed, statistic)
    if len(observed) == 1 and unit_in(observed[0]) and not re.search(r"\d{3}", observed[0]):  # and no id
        return observed[0]
    # A lone column of another quantity is taken, so that it can be refused for what it is.
    if not observed and len(not_remarks) == 1 and len(not_remarks[0]) > 1:
        return not_remarks[0]
    return None


def gauge_columns(table: Table, columns: Sequence[str], partner: Partner | None) -> list[str]:
    """The columns of a wide table that are gauges: all but remarks, and those named for another quantity."""
    with_polygons = set(named_by_ids(columns, partner)) if partner else set()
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


def _the_one(table: Table, columns: Sequence[str], statistic: str) -> str:
    """The only one of the columns that suits the statistic. With several or none, the user must choose."""
    candidates = _of_statistic(columns, statistic)
    if len(candidates) != 1:
        raise InputError(
            f"{table.name}: say with --value which column has the values, "
            f"of {listed(candidates or table.columns, 20)}"
        )
    return candidates[0]


def _is_named_like_values(column: str) -> bool:
    return bool(measured(column) or unit_in(column) or word(column) in VALUE_WORDS)


def _maybe_observed_flows(columns: Sequence[str]) -> list[str]:
    """The columns that name no other quantity. Simulated, raw and base flows yield to an observed one."""
    maybe_flows = [column for column in columns if measured(column) in ("runoff", None)]
    values = [column for column in maybe_flows if _is_named_like_values(column)]
    derived = {column for column in values if is_derived(column)}
    if len(derived) == len(values):
        return maybe_flows
    return [column for column in maybe_flows if column not in derived]


def _named_like_flows(columns: Sequence[str], statistic: str) -> list[str]:
    """The columns that are named like flows, or else like values; those with a unit if there are any.

    If none of those is of the wanted statistic, other columns may take their place.
    """
    flows = [column for column in columns if measured(column)]
    if not flows:
        flows = [column for column in columns if word(column) in VALUE_WORDS]
    flows = preferring(flows, unit_in)
    if not flows or any(agrees(named_statistic(column) or "mean", statistic) for column in flows):
        return flows

    naming_the_statistic = [column for column in columns if agrees(named_statistic(column), statistic)]
    if naming_the_statistic:
        return naming_the_statistic
    names_another_statistic = named_statistic(flows[0]) is not None
    if names_another_statistic:
        return [column for column in columns if _is_named_like_values(column)]
    return flows


def _of_statistic(columns: Sequence[str], statistic: str) -> list[str]:
    """The columns that name the statistic; else those that name none; else all. A mean need not be named."""
    if statistic == "mean":
        return preferring(columns, lambda column: named_statistic(column) in ("mean", None))
    agreeing = [column for column in columns if agrees(named_statistic(column), statistic)]
    if agreeing:
        return preferring(agreeing, lambda column: named_statistic(column) == statistic)
    return preferring(columns, lambda column: named_statistic(column) is None)


def named_by_ids(columns: Sequence[str], partner: Partner) -> list[str]:
    """The columns that are named by a polygon's id."""
    rows = partner.ids.rows_if_clear(np.array(list(map(gauge_name, columns)), dtype=object))
    return [column for column, row in zip(columns, rows, strict=True) if row >= 0]


def _may_be_gauge(table: Table, column: str) -> bool:
    """Whether a column has measurements, and a name that does not say what they are."""
    is_explained = measured(column) or named_statistic(column) or is_derived(column)
    return not is_explained and _has_measurements(table, column)


def _has_measurements(table: Table, column: str) -> bool:
    """Whether a column's first cells have fractions or many different numbers, and not a few codes."""
    texts = table.sample.texts(column)[:1000]
    numbers = texts.filter(matching(texts, r"^\d+([.,]\d+)?$"))
    return bool(matching(numbers, r"[.,]\d*[1-9]").any()) or len(numbers.unique()) > _MOST_CODES


def _is_true_remark(table: Table, column: str) -> bool:
    """Whether a column is a remark, and not a gauge that is only named like one, such as Source du Lez.

    Such a gauge has measurements, and is not named after another column.
    """
    if not is_remark(column):
        return False
    if column == UNNAMED or re.search(r"\b(sd|errors?|uncertainty|unnamed)\b", words(column)):
        return True
    other_columns = table.sample.columns.keys() - {column}
    is_named_after_another = not other_columns.isdisjoint(re.split(r"[\s_]+", column))
    return is_named_after_another or not _has_measurements(table, column)


def _is_other_quantity(column: str) -> bool:
    """Whether a column is called nothing but another quantity, as `rain_mm` is and `Rain Creek` is not."""
    long_words = re.findall(r"[^\W\d_]{3,}", without_brackets(column))
    names = [text for text in long_words if not unit_in(text)]
    return len(names) == 1 and measured(names[0]) not in ("runoff", None)
