"""Long, wide and single-gauge tables, all brought to one row for each id and time."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spde_hydro.catchments.ids import id_texts
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.dates import MONTHS, parse_times
from spde_hydro.io.tables import DATE_WORDS, ID_WORDS, YEAR_WORDS, Table, word
from spde_hydro.io.units import unit_in

_FLOW = re.compile(
    "runoff|discharge|flow|abfluss|debit|caudal|portata|vannforing|^q(obs|mean|m3s?|mm|ls|cms)?$|^value$"
)
_ASIDE = re.compile(
    "flag|qual|code$|cd$|name|unit|comment|remark|note|^sd|sd$|error|precip|rain|^p(et)?(mm)?$|evap|level|stage|snow"
)


class Long(NamedTuple):
    """`rows` has `id, clock, offset, value, sd`, indexed by line. `label` is what the values are called."""

    rows: pd.DataFrame
    resolution: str
    label: str


def lengthen(table: Table, id: str | None = None, value: str | None = None, sd: str | None = None) -> Long:
    """Ids are in a column, are the columns' names, or are the file's name; times likewise."""
    frame, id_column = table.frame, table.find(ID_WORDS, id)
    times, used = _times(table)
    others = [column for column in frame.columns if column not in (*used, id_column)]
    months = [c for c in others if word(c)[:3] in MONTHS and word(c).isalpha()]
    if times is None:
        id_column = id_column or frame.columns[0]
        dated = {
            c: re.sub(r"^\D+(?=\d{4}$)", "", c) for c in others if re.search(r"\d{4}", c) and c != id_column
        }
        if not dated:
            raise InputError(
                f"{table.name} has no column year or date, only {listed(frame.columns, 20)}: "
                "add a header that names one"
            )
        label = " ".join(re.sub(r"\d{4}$", "", c) for c in list(dated)[:1])
        parts = [(frame[id_column], dated[c], frame[c]) for c in dated]
    elif len(months) >= 12:
        ids = Path(table.name).stem if id_column is None else frame[id_column]
        label, parts = "", [(ids, times + f"-{MONTHS[word(c)[:3]]}", frame[c]) for c in months]
    elif (column := _value_column(table, others, value, id_column is not None)) is not None:
        label = column
        parts = [(Path(table.name).stem if id_column is None else frame[id_column], times, frame[column])]
    else:
        gauges = [c for c in others if not _ASIDE.search(word(c))]
        if not gauges:
            raise InputError(f"{table.name} has no column of values, only {listed(frame.columns, 20)}")
        if len({unit_in(c) for c in gauges}) > 1:
            raise InputError(f"the columns of {table.name} are in different units: convert them to one")
        label = gauges[0]
        parts = [(re.sub(r"\s*[(\[].*", "", c) if unit_in(c) else c, times, frame[c]) for c in gauges]
    rows = pd.concat(pd.DataFrame({"id": i, "time": t, "value": v}) for i, t, v in parts)
    if sd is not None:
        rows["sd"] = frame[table.need((), repr(sd), sd)]
    if (units := table.find(("unit", "units"))) is not None:
        label += " " + _only_unit(table, units)
    return _parsed(table.having(rows), label)


def _times(table: Table) -> tuple[pd.Series | None, list[Any]]:
    """The time of each row, and the columns that it comes from."""
    frame = table.frame

    def text(column: Any) -> pd.Series:
        return pd.Series(id_texts(frame[column]), frame.index, dtype=object)

    year, month = table.find(YEAR_WORDS), table.find(("month", "mm", "mon", "monat", "mois"))
    day, hour = table.find(("day", "dd", "tag", "jour")), table.find(("hour", "hh"))
    dated, clock = table.find(DATE_WORDS), table.find(("time", "hhmm", "uhrzeit"))
    if month is not None and word(month) == "mm" and word(year) != "yyyy":
        month = None
    used = [column for column in (year, month, day, hour, dated, clock) if column is not None]
    if dated is not None:
        return (frame[dated] if clock in (None, dated) else text(dated) + " " + text(clock)), used
    if year is None:
        return (frame[used[0]] if used and used[0] != hour else None), used
    if month is not None and text(month).str.contains(r"\d{4}").any():
        return frame[month], used
    times = text(year).str.replace(r"(?<=^\d)\W(?=\d{3}$)|[.,]0+$", "", regex=True)
    for column, before, after in ((month, "-", ""), (day, "-", ""), (hour, " ", ":00")):
        if column is None:
            break
        times = times + before + text(column).str.replace(r"[.,]0+$", "", regex=True) + after
    return times, used


def _value_column(table: Table, columns: list[Any], given: str | None, has_ids: bool) -> Any:
    """None where each column is a gauge."""
    if given is not None:
        return table.need((), repr(given), given)
    plain = [c for c in columns if not _ASIDE.search(word(c))]
    flows = [c for c in plain if _FLOW.search(word(c))]
    found = [c for c in flows if unit_in(c)] or flows
    if has_ids:
        found = found or [c for c in plain if unit_in(c)] or plain or columns
    elif len(plain) == 1 and unit_in(plain[0]) and not re.search(r"\d{3}", plain[0]):
        found = plain
    if len(found) > 1 or (has_ids and not found):
        raise InputError(
            f"{table.name}: say with --value which column has the values, "
            f"of {listed(found or table.frame.columns, 20)}"
        )
    return found[0] if found else None


def _only_unit(table: Table, column: Any) -> str:
    units = {unit.name for text in table.frame[column].unique() if (unit := unit_in(str(text)))}
    if len(units) > 1:
        raise InputError(
            f"{table.name} mixes the units {listed(sorted(units))}: put each in a file of its own"
        )
    return "".join(units)


def _parsed(table: Table, label: str) -> Long:
    rows = table.frame
    times = parse_times(rows["time"], table.name, table.spelling.date_order)
    ids, timed = id_texts(rows["id"]), ~np.isnat(times.clock)
    if (lost := ~timed | (ids == "")).any():
        stray, when = rows[lost], rows["time"][lost].astype(str)
        has_value = stray["value"].astype(str).str.match(r"[+-]?[.,]?\d").to_numpy()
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
    columns = {
        "id": pd.Series(ids[~lost], kept.frame.index, dtype=object),
        "clock": times.clock[~lost],
        "offset": times.offset[~lost],
    }
    values = {"value": kept.numbers("value"), "sd": kept.numbers("sd") if "sd" in rows else np.nan}
    return Long(pd.DataFrame(columns | values), times.resolution, label)
