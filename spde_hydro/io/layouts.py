"""Long, wide and single-gauge tables, all brought to one row for each id and time."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spde_hydro.catchments.ids import id_texts
from spde_hydro.catchments.names import is_derived, is_extreme, is_flow, is_remark, measured, word
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.calendars import TimeColumns
from spde_hydro.io.dates import month_of, parse_times
from spde_hydro.io.tables import Table
from spde_hydro.io.units import unit_in

_VALUES = ("value", "wert", "valeur", "valor")


class Long(NamedTuple):
    """`rows` has `id, clock, offset, value, sd` and `label` (the value's column), indexed by line."""

    rows: pd.DataFrame
    resolution: str
    used: dict[str, Any]
    """The table's columns, by what they gave."""
    at_ends: bool
    """Whether a time is the end of its step."""


def lengthen(
    table: Table,
    id: str | None = None,
    value: str | None = None,
    sd: str | None = None,
    carried: Mapping[str, Any] | None = None,
) -> Long:
    """Ids are in a column, are the columns' names, or are the file's name; times likewise.

    The `carried` columns hold no values, and come along under their keys.
    """
    frame, id_column, carried = table.frame, table.ids(id), dict(carried or {})
    if sd is not None:
        carried["sd"] = table.need((), repr(sd), sd)
    calendar = TimeColumns(table, id_column)
    others = [column for column in frame if column not in (*calendar.used, id_column, *carried.values())]
    ids, are_gauges = Path(table.name).stem if id_column is None else frame[id_column], False
    if (across := calendar.across(others)) and not _lie_elsewhere(table, list(across), others, value):
        parts = [(ids, times, column) for column, times in across.items()]
    elif (times := calendar.rows()) is None:
        id_column = id_column or frame.columns[0]
        dated = [c for c in others if re.search(r"\d{4}", c) and c != id_column and not is_remark(c)]
        if not dated:
            raise InputError(
                f"{table.name} has no column year or date, only {listed(frame.columns, 20)}: "
                "add a header that names one"
            )
        parts = [(frame[id_column], _time_in(column), column) for column in dated]
    elif (column := _value_column(table, others, value, id_column is not None)) is not None:
        parts = [(ids, times, column)]
    else:
        gauges, are_gauges = _gauge_columns(table, others), True
        parts = [(_without_unit(c), times, c) for c in gauges]
    values = [column for *_, column in parts]
    if id_column is None and not are_gauges:
        _warn_of_stations(table, [column for column in others if column not in values])
    extra = {key: frame[column] for key, column in carried.items()}
    rows = pd.concat(
        pd.DataFrame({"id": i, "time": t, "value": frame[c], "label": c} | extra) for i, t, c in parts
    )
    used = {"id": id_column, "time": calendar.used, "gauges" if are_gauges else "values": values} | carried
    return _parsed(table.having(rows), used)


def _lie_elsewhere(table: Table, steps: list[Any], columns: list[Any], given: str | None) -> bool:
    """Whether the values do, so that the columns of months or days hold something else."""
    if given is not None and (column := table.find((), given)) is not None:
        return column not in steps
    first = steps[0]
    is_bare = word(first).isdecimal() or word(first) in ("i", "x", "xi") or month_of(word(first))
    flows = (c for c in columns if c not in steps and measured(c) == "runoff" and not is_remark(c))
    return not is_bare and not is_flow(first) and any(flows)


def _without_unit(name: str) -> str:
    starts = [found.start() for found in re.finditer(r"\s*[(\[]", name) if unit_in(name[found.start() :])]
    return name[: starts[-1]] if starts else name


def _time_in(name: str) -> str:
    """A column's name without the words before its year, and without its unit."""
    name = re.sub(r"\s*[(\[].*", "", name)
    return (
        found[1]
        if (found := re.fullmatch(r"\D*(\d{4})(?:[_ ][^\W\d].*)?", name)) and not _has_month(name)
        else name
    )


def _has_month(name: str) -> bool:
    return any(map(month_of, re.findall(r"[^\W\d_]+", name)))


def _value_column(table: Table, columns: list[Any], given: str | None, has_ids: bool) -> Any:
    """None where each column is a gauge."""
    if given is not None:
        return table.need((), repr(given), given)
    numeric = [c for c in columns if not is_remark(c) or (not has_ids and _is_place(table, c))]
    plain = [c for c in numeric if measured(c) in ("runoff", None)]
    likely = [c for c in plain if measured(c) or unit_in(c) or word(c) in _VALUES]
    if direct := [c for c in likely if not is_derived(c)]:
        likely, plain = direct, [c for c in plain if c in direct or c not in likely]
    flows = [c for c in plain if measured(c)] or [c for c in plain if word(c) in _VALUES]
    found = [c for c in flows if unit_in(c)] or flows
    if len(found) == 1 and is_extreme(found[0]):
        found = likely
    if has_ids:
        found = found or [c for c in plain if unit_in(c)] or _of_numbers(table, plain) or numeric or columns
    elif len(plain) == 1 and unit_in(plain[0]) and not re.search(r"\d{3}", plain[0]):
        found = plain
    elif not plain and len(numeric) == 1 and len(numeric[0]) > 1:
        found = numeric
    if len(found) > 1 or (has_ids and not found):
        raise InputError(
            f"{table.name}: say with --value which column has the values, "
            f"of {listed(found or table.frame.columns, 20)}"
        )
    return found[0] if found else None


def _is_place(table: Table, column: str) -> bool:
    """Flagstaff is no flag: it has flows, not codes, and is not named after another column."""
    return (
        not re.search("^sd|sd$|error|uncert|unnamed", word(column))
        and not set(re.split(r"[\s_]+", column)) & (set(table.frame) - {column})
        and table.frame[column].head(1000).astype(str).str.fullmatch(r"\d+[.,]\d*[1-9]\d*").any()
    )


def _of_numbers(table: Table, columns: list[Any]) -> list[Any]:
    return [c for c in columns if table.frame[c].astype(str).str.fullmatch(r"[-+\d.,eE ]*\d").any()]


def _gauge_columns(table: Table, columns: list[Any]) -> list[Any]:
    """Without flags, and without columns that are called nothing but another quantity."""

    def is_other(column: str) -> bool:
        words = [
            own for own in re.findall(r"[^\W\d_]{3,}", re.sub(r"[(\[].*", "", column)) if not unit_in(own)
        ]
        return len(words) == 1 and measured(words[0]) not in ("runoff", None)

    named = [c for c in columns if not is_remark(c) or _is_place(table, c)]
    if not (gauges := [c for c in named if not is_other(c)]):
        raise InputError(f"{table.name} has no column of runoff, only {listed(table.frame.columns, 20)}")
    if left := _of_numbers(table, [c for c in named if c not in gauges]):
        warn(f"{table.name}: each column is taken to be a gauge, except {listed(left)}")
    return gauges


def _warn_of_stations(table: Table, columns: list[Any]) -> None:
    """A file is taken for one gauge's. A column of labels in long runs may tell several apart."""
    for column in columns:
        if measured(column) is None and (not is_remark(column) or re.search("name$|^code$", word(column))):
            labels = pd.Series(id_texts(table.frame[column]))
            count, runs = labels[labels != ""].nunique(), (labels != labels.shift()).sum()
            if 1 < count == runs <= len(labels) / 2:
                warn(
                    f"{table.name} is read as one gauge, "
                    f"though its column {column} has {listed(labels.unique(), 3)}"
                    f": if those are gauges, give --id {column}"
                )


def _parsed(table: Table, used: dict[str, Any]) -> Long:
    rows = table.frame
    times = parse_times(rows["time"], table.name, table.spelling.date_order)
    ids, timed = id_texts(rows["id"]), ~np.isnat(times.clock)
    if (lost := ~timed | (ids == "")).any():
        stray, when = rows[lost], rows["time"][lost].astype(str)
        has_value = stray["value"].astype(str).str.match(r"\+?[.,]?\d|-(?!99)\d").to_numpy()
        if (bad := has_value & when.str.match(r"\d").to_numpy()).any():
            line = stray.index[bad][0]
            problem = "has no id" if timed[lost][bad][0] else "is not a year or date"
            raise InputError(f"{table.name}, line {line}: {when[bad].iloc[0]!r} {problem}: correct it")
        if has_value.any():
            warn(
                f"{table.name}: lines {listed(stray.index[has_value].unique())} have no time, "
                "and are left out"
            )
    kept = table.having(rows[~lost])
    if kept.frame.empty:
        raise InputError(f"{table.name} has no row with a year or date that can be read")
    found = kept.frame.drop(columns="time").assign(
        id=ids[~lost],
        clock=times.clock[~lost],
        offset=times.offset[~lost],
        value=kept.numbers("value"),
        sd=kept.numbers("sd") if "sd" in rows else np.nan,
    )
    return Long(found.astype({"id": object}), times.resolution, used, times.at_ends)
