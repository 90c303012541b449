"""Gauge records from a table, a file, or a folder with a file for each gauge."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from spde_hydro.arrays import Floats
from spde_hydro.catchments.ids import id_texts
from spde_hydro.catchments.names import DEPTHS, is_extreme, is_flow, measured
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.agencies import recognise
from spde_hydro.io.described import described
from spde_hydro.io.layouts import lengthen
from spde_hydro.io.notes import note
from spde_hydro.io.steps import durations, on_local_clock, step_name
from spde_hydro.io.tables import Spelling, Table, open_source
from spde_hydro.io.units import UNIT_NAMES, Unit, parse_unit, stated_unit, unit_in
from spde_hydro.progress import track

_NOT_RECORDS = re.compile(
    r"^[.~]|^(readme|licen[cs]e)|\.(md|pdf|html?|docx?|png|jpe?g|ini|db|xml|json|gpkg|shp|shx|dbf|prj|cpg)$",
    re.I,
)
_SENSORS_AGREE = 0.05


@dataclass(frozen=True, eq=False)
class Records:
    """One file's values in one unit, none missing, in the order of id and time.

    `rows` has `id, clock, offset, value, sd`, indexed by line. `days` is how long each lasts.
    """

    name: str
    rows: pd.DataFrame
    resolution: str
    unit: Unit
    days: Floats
    at_ends: bool
    id_column: Any


def read_records(
    source: Any,
    spelling: Spelling,
    *,
    id: str | None = None,
    value: str | None = None,
    sd: str | None = None,
    unit: str | None = None,
    statistic: str = "mean",
) -> list[Records]:
    """`unit` is needed for a file that does not state its own. A column named as the `statistic` has it."""
    given, sources = None if unit is None else parse_unit(unit), [source]
    if isinstance(source, str | Path) and Path(source).is_dir():
        files = (
            path for path in Path(source).rglob("*") if path.is_file() and not _NOT_RECORDS.search(path.name)
        )
        sources = sorted(
            path for path in files if not any(part[0] == "." for part in path.relative_to(source).parts)
        )
        if not sources:
            raise InputError(f"the folder {source} has no files of records")
    each = track(sources, "Reading the records" * (len(sources) > 1), len(sources))
    return [own for one in each for own in _of_file(one, spelling, id, value, sd, given, statistic)]


def _of_file(
    source: Any,
    spelling: Spelling,
    id: str | None,
    value: str | None,
    sd: str | None,
    given: Unit | None,
    statistic: str,
) -> list[Records]:
    opened = open_source(source, spelling)
    whole = opened if isinstance(opened, Table) else recognise(opened, spelling)
    table, columns, asked, about = described(whole, id, value, statistic)
    asked = asked or (table.find([statistic]) if statistic != "mean" else None)
    rows, resolution, used, at_ends = lengthen(table, id, asked, sd, columns)
    if getattr(opened, "guessed", False) and (odd := [i for i in rows["id"].unique() if not i.isascii()]):
        warn(
            f"{table.name} is not UTF-8, and is read as cp1252: if {listed(odd, 3)} is misspelt, "
            "give --encoding"
        )
    _check_measured(table, [about, *used.get("values", [])[:1]], value is not None)
    _warn_of_doubts(table, used.get("values", []), statistic == "mean" and value is None)
    if (negative := rows["value"] < 0).any():
        warn(
            f"{table.name}: {negative.sum()} negative values of {listed(rows['id'][negative].unique())} "
            "are taken to be missing"
        )
    found = []
    for unit, own in _by_unit(table, rows[rows["value"] >= 0], about, given):
        own = on_local_clock(_with_sds(own, used.get("sd"), unit, table.name), spelling.timezone, table.name)
        own = without_repeats(_of_one_sensor(own, table.name), table.name, table.frame)
        own = own[["id", "clock", "offset", "value", "sd"]].sort_values(["id", "clock"], kind="stable")
        days = durations(own, resolution, unit.is_total)
        unit = given or _per_day(unit, used.get("values", []), days, table.name)
        found.append(Records(table.name, own, resolution, unit, days, at_ends, used["id"]))
    remarks = [f"unit {own.unit.name}, time step {step_name(own.days)}" for own in found]
    if left := len(whole.frame) - len(table.frame):
        remarks.append(f"{left:,} rows of other parameters, statistics or sensors are left out")
    note(table.name, table.frame.columns, used, *remarks)
    return found


def _check_measured(table: Table, names: list[str], is_asked: bool) -> None:
    """By the parameter's or the column's name; or else, less surely, by the title or the file's."""
    named = next(((name, what) for name in names if (what := measured(name))), None)
    if named and is_flow(named[0]) and (stated := unit_in(named[0])) and stated.kind == "discharge":
        return
    if named and named[1] not in ("runoff", *DEPTHS) and not is_asked:
        raise InputError(
            f"{table.name} holds {named[1]} ({named[0].strip()}), not runoff: give discharge, "
            "or name it with --value"
        )
    if not named and not any((unit := unit_in(name)) and unit.is_flow for name in names):
        title = re.sub(r"sea level", "", f"a {table.preamble} {Path(table.name).stem}", flags=re.I)
        named = ("its title or name", what) if not is_flow(title) and (what := measured(title)) else None
    if named and named[1] != "runoff":
        warn(f"{table.name} seems to hold {named[1]} ({named[0].strip()}), but is read as runoff")


def _warn_of_doubts(table: Table, columns: list[Any], wants_means: bool) -> None:
    if wants_means and len(columns) == 1 and is_extreme(columns[0]):
        warn(f"{table.name}: {columns[0]} seems to hold extremes, but is read as means: check --statistic")
    factor = table.find(["scalefactor", "multiplier", "unitmultiplier"])
    if factor is not None and set(id_texts(table.frame[factor].unique())) - {"", "1"}:
        warn(f"{table.name}: its column {factor} is not applied: scale the values, or give --unit")


def _per_day(unit: Unit, columns: list[Any], days: Floats, name: str) -> Unit:
    """A year's or a month's `mean_daily_runoff_mm` is no total."""
    label = str(columns[0]).lower() if len(columns) == 1 else ""
    if not unit.is_total or "daily" not in label or re.search("sum|total", label) or (days < 1.5).all():
        return unit
    warn(f"{name}: {columns[0]} is read as {unit.name}/day, as it is called daily; --unit says otherwise")
    return parse_unit(f"{unit.name}/day")


def _by_unit(
    table: Table, rows: pd.DataFrame, about: str, given: Unit | None
) -> Iterator[tuple[Unit, pd.DataFrame]]:
    """Units that differ by a number become the first of them."""
    keys = {"label": rows["label"].to_numpy(), "unit": id_texts(rows["unit"]) if "unit" in rows else ""}
    groups = pd.DataFrame(keys).groupby(["label", "unit"], sort=False).indices
    cells = {cell for _, cell in groups if cell}
    usual = cells.pop() if len(cells) == 1 else ""
    found: dict[Unit, list[pd.DataFrame]] = {}
    for (label, cell), places in groups.items():
        unit = _unit(table, cell or usual, label, about, given)
        first = next((own for own in found if unit.ratio(own)), unit)
        own = rows.iloc[places]
        found.setdefault(first, []).append(
            own.assign(**{c: own[c] * unit.ratio(first) for c in ("value", "sd")})
        )
    return ((unit, pd.concat(parts)) for unit, parts in found.items())


def _unit(table: Table, cell: str, label: str, about: str, given: Unit | None) -> Unit:
    texts = [f"({cell})" * bool(cell), label, about]
    if given:
        stated = next(filter(None, map(unit_in, texts)), None)
        if (
            abs((stated.ratio(given) or 0) - 1) > 1e-9
            if stated
            else cell or re.search(r"[(\[](c?m|ft)[)\]]", label)
        ):
            warn(
                f"{table.name} states the unit {stated.name if stated else cell or label}, "
                f"but is read as {given.name}, as was asked"
            )
        return given
    units = [stated_unit(text, table.name) for text in texts]
    if cell and not units[0]:
        raise InputError(
            f"{table.name} is in {cell!r}, which is no unit of runoff: give --unit, such as {UNIT_NAMES}"
        )
    if (
        units[0]
        and units[1]
        and units[0].name != units[1].name
        and not units[0].name.startswith(f"{units[1].name}/")
    ):
        raise InputError(
            f"{table.name} has {cell} in its column of units, but {label} in its header: give --unit"
        )
    if found := next(filter(None, units), None):
        return found
    lines = [
        line
        for line in table.preamble.splitlines()
        if re.search("unit|einheit|runoff|flow|discharge", line, re.I)
    ]
    if len(remarks := {unit for line in lines if (unit := stated_unit(line, table.name))}) != 1:
        raise InputError(f"{table.name} does not state its unit: give --unit, such as {UNIT_NAMES}")
    warn(f"{table.name} is read as {(found := remarks.pop()).name}, as the text above its header says")
    return found


def _with_sds(rows: pd.DataFrame, column: str | None, unit: Unit, name: str) -> pd.DataFrame:
    """In the values' unit."""
    if column is None:
        return rows
    if re.search("%|percent|pct|perc$", column, re.I):
        return rows.assign(sd=rows["sd"] * rows["value"] / 100)
    own = stated_unit(column, name, "rename it") or unit
    if (ratio := 1 if unit.name.startswith(f"{own.name}/") else own.ratio(unit)) is None:
        raise InputError(
            f"{name}: the column {column} is in {own.name}, and the values in {unit.name}: convert one"
        )
    return rows.assign(sd=rows["sd"] * ratio)


def _of_one_sensor(rows: pd.DataFrame, name: str) -> pd.DataFrame:
    """Sensors that follow each other make one record. Where they overlap and agree, the first counts."""
    keys = ["id", "clock", "offset"]
    if "sensor" not in rows or not rows.drop_duplicates([*keys, "sensor"]).duplicated(keys).any():
        return rows
    by_time = rows.groupby(keys, dropna=False)
    spread = by_time["value"].agg(["min", "max", "size"]).query("size > 1").groupby("id").sum()
    if len(apart := spread.index[spread["max"] > (1 + _SENSORS_AGREE) * spread["min"]]):
        sensors = listed(rows["sensor"][rows["id"] == apart[0]].unique())
        raise InputError(
            f"{name}: the sensors {sensors} of {apart[0]} overlap and disagree: choose one with --value"
        )
    return rows[rows["sensor"] == by_time["sensor"].transform("first")]


def without_repeats(rows: pd.DataFrame, name: str, table: pd.DataFrame | None = None) -> pd.DataFrame:
    """A time that is repeated with its value counts once; with another value it is refused.

    The `table` that the lines are of may show what tells them apart.
    """
    if not rows.duplicated(["id", "clock"]).any():
        return rows
    rows = rows[_hour_twice(rows) | ~rows.duplicated(["id", "clock", "offset", "value"])]
    clashes = rows[rows.duplicated(["id", "clock", "offset"], keep=False) & ~_hour_twice(rows)]
    if len(clashes):
        first, advice = clashes.iloc[0], "keep one"
        pair = clashes[(clashes["id"] == first["id"]) & (clashes["clock"] == first["clock"])].head(2)
        if table is not None and len(
            others := table.columns[table.loc[pair.index].astype(str).nunique() > 1].difference(pair["label"])
        ):
            advice += f". They differ in {listed(others)}: if that names the gauge, give --id"
        when = str(first["clock"]).removesuffix(" 00:00:00").removesuffix("-01-01")
        raise InputError(
            f"{name}: {first['id']} has two values for {when}, "
            f"{pair['value'].iloc[0]:g} in line {pair.index[0]} "
            f"and {pair['value'].iloc[1]:g} in line {pair.index[1]}: {advice}"
        )
    return rows


def _hour_twice(rows: pd.DataFrame) -> pd.Series:
    """The local times that may be repeated when daylight saving ends."""
    clock = rows["clock"].dt
    return (
        rows["offset"].isna()
        & (clock.day_of_week == 6)
        & clock.hour.between(1, 3)
        & clock.month.isin([3, 4, 9, 10, 11])
    )
