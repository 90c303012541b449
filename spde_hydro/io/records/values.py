"""Which column has the values, or which columns are gauges."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from spde_hydro.errors import InputError, listed, warn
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


def gauge_name(column: str) -> str:
    """Without its unit."""
    starts = [
        match.start() for match in re.finditer(r"\s*[(\[（]", column) if unit_in(column[match.start() :])
    ]
    return column[: starts[-1]] if starts else column


def has_numbers(table: Table, column: str) -> bool:
    cells = table.sample.columns[column]
    if not is_text(cells):
        return cells.null_count < len(cells) and not str(cells.type).startswith("timestamp")
    return any(matching(some, r"^[-+\d.,eE ]*\d$").any() for some in (cells[:10], cells))


def beside_ids(table: Table, columns: Sequence[str], statistic: str) -> str:
    """The column of values in a table that has one of ids. `statistic` is what each value should be."""
    unremarkable = [column for column in columns if not is_remark(column)]
    plain = _plain(unremarkable)
    candidates = (
        _flows(plain, statistic)
        or [column for column in plain if unit_in(column)]
        or [column for column in plain if has_numbers(table, column)]
        or unremarkable
        or [column for column in columns if column != UNNAMED]
    )
    return _the_one(table, _of_statistic(candidates, statistic))


def without_ids(table: Table, columns: Sequence[str], statistic: str, partner: Partner | None) -> str | None:
    """The column of values if the table is one gauge's, or None if each column is a gauge.

    The polygons' ids settle that. Otherwise the names must say it.
    """
    is_gauges_own = partner is not None and partner.ids.row_within(Path(table.name).stem) >= 0
    if partner is not None and not is_gauges_own and named_by_ids(columns, partner):
        return None
    named = [column for column in columns if not is_remark(column) or _is_place(table, column)]
    plain = _plain(named)
    flows = _flows(plain, statistic)
    if flows:
        flow = _the_one(table, _of_statistic(flows, statistic))
        others = [column for column in plain if column != flow and _may_be_gauge(table, column)]
        if not others or is_gauges_own:
            return flow
        has_the_unit = unit_in(flow) and not any(map(unit_in, others))
        if is_only_flow(flow) or word(flow) in VALUE_WORDS or has_the_unit:
            warn(
                f"{table.name} is read as one gauge's, with its values in {flow}; {listed(others)} are not "
                "used. If each column is a gauge, rename that one"
            )
            return flow
        return None
    are_numbered = any(re.fullmatch(r"q\d+", word(column)) for column in plain)  # Q1 and Q2 may be gauges
    if plain and all(map(named_statistic, plain)) and not are_numbered:
        return _the_one(table, _of_statistic(plain, statistic))
    if len(plain) == 1 and unit_in(plain[0]) and not re.search(r"\d{3}", plain[0]):
        return plain[0]
    if not plain and len(named) == 1 and len(named[0]) > 1:
        return named[0]
    return None


def gauge_columns(table: Table, columns: Sequence[str], partner: Partner | None) -> list[str]:
    """Without flags, and without columns that are called nothing but another quantity."""
    gauged = set(named_by_ids(columns, partner)) if partner else set()

    def is_gauge(column: str) -> bool:
        if column in gauged:
            return True
        return (not is_remark(column) or _is_place(table, column)) and not _is_other_quantity(column)

    gauges = list(filter(is_gauge, columns))
    if not gauges:
        raise InputError(f"{table.name} has no column of runoff, only {listed(table.columns, 20)}")
    left_out = (column for column in columns if not is_gauge(column) and column != UNNAMED)
    if numbers := [column for column in left_out if has_numbers(table, column)]:
        warn(f"{table.name}: each column is taken to be a gauge, except {listed(numbers)}")
    return gauges


def _the_one(table: Table, candidates: Sequence[str]) -> str:
    if len(candidates) != 1:
        raise InputError(
            f"{table.name}: say with --value which column has the values, "
            f"of {listed(candidates or table.columns, 20)}"
        )
    return candidates[0]


def _narrowed(columns: Sequence[str], test: Callable[[str], object]) -> list[str]:
    """Those that pass the test, or all if none does."""
    return list(filter(test, columns)) or list(columns)


def _is_likely(column: str) -> bool:
    return bool(measured(column) or unit_in(column) or word(column) in VALUE_WORDS)


def _plain(columns: Sequence[str]) -> list[str]:
    """Without other quantities. Simulated, raw and base flows yield to an observed one."""
    plain = [column for column in columns if measured(column) in ("runoff", None)]
    if any(_is_likely(column) and not is_derived(column) for column in plain):
        return [column for column in plain if not (_is_likely(column) and is_derived(column))]
    return plain


def _flows(plain: Sequence[str], statistic: str) -> list[str]:
    """Those that are named like a flow. If one names another statistic, those with a unit are its rivals."""
    flows = list(filter(measured, plain)) or [column for column in plain if word(column) in VALUE_WORDS]
    flows = _narrowed(flows, unit_in)
    if flows and not any(agrees(named_statistic(column) or "mean", statistic) for column in flows):
        rivals = [column for column in plain if agrees(named_statistic(column), statistic)]
        return rivals or (list(filter(_is_likely, plain)) if named_statistic(flows[0]) else flows)
    return flows


def _of_statistic(columns: Sequence[str], statistic: str) -> list[str]:
    """Those that name it; else those that name none. A mean need not be named."""
    if statistic == "mean":
        return _narrowed(columns, lambda column: named_statistic(column) in ("mean", None))
    named = _narrowed(
        columns, lambda column: named_statistic(column) is None or agrees(named_statistic(column), statistic)
    )
    named = _narrowed(named, lambda column: agrees(named_statistic(column), statistic))
    return _narrowed(named, lambda column: named_statistic(column) == statistic)


def named_by_ids(columns: Sequence[str], partner: Partner) -> list[str]:
    """The columns that are named by a polygon's id."""
    rows = partner.ids.rows_if_clear(np.array(list(map(gauge_name, columns)), dtype=object))
    return [column for column, row in zip(columns, rows, strict=True) if row >= 0]


def _may_be_gauge(table: Table, column: str) -> bool:
    is_explained = measured(column) or named_statistic(column) or is_derived(column)
    return not is_explained and _has_flows(table, column)


def _has_flows(table: Table, column: str) -> bool:
    """Whether it has measurements, and not just a few codes."""
    texts = table.sample.texts(column)[:1000]
    numbers = texts.filter(matching(texts, r"^\d+([.,]\d+)?$"))
    return bool(matching(numbers, r"[.,]\d*[1-9]").any()) or len(numbers.unique()) > _MOST_CODES


def _is_place(table: Table, column: str) -> bool:
    """Source du Lez is no remark: it has flows, and is not named after another column."""
    if column == UNNAMED or re.search(r"\b(sd|errors?|uncertainty|unnamed)\b", words(column)):
        return False
    is_named_after_another = set(re.split(r"[\s_]+", column)) & (table.sample.columns.keys() - {column})
    return not is_named_after_another and _has_flows(table, column)


def _is_other_quantity(column: str) -> bool:
    long_words = [each for each in re.findall(r"[^\W\d_]{3,}", without_brackets(column)) if not unit_in(each)]
    return len(long_words) == 1 and measured(long_words[0]) not in ("runoff", None)
