"""Gauge records from a table, a file, or a folder with a file for each gauge."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.agencies import recognise
from spde_hydro.io.layouts import lengthen
from spde_hydro.io.tables import Spelling, Table, open_source
from spde_hydro.io.units import UNIT_NAMES, Unit, parse_unit, unit_in
from spde_hydro.progress import track

_NOT_RECORDS = re.compile(
    r"^[.~]|^(readme|licen[cs]e)|\.(md|pdf|html?|docx?|png|jpe?g|ini|db|xml|json|gpkg|shp|shx|dbf|prj|cpg)$",
    re.I,
)


@dataclass(frozen=True, eq=False)
class Records:
    """One file's values, none missing: `rows` has `id, clock, offset, value, sd`, indexed by line."""

    name: str
    rows: pd.DataFrame
    resolution: str
    unit: Unit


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
    found = []
    for each in track(sources, "Reading the records" * (len(sources) > 1), len(sources)):
        opened = open_source(each, spelling)
        table = opened if isinstance(opened, Table) else recognise(opened, spelling)
        rows, resolution, label = lengthen(
            table, id, value or (table.find([statistic]) if statistic != "mean" else None), sd
        )
        if (
            not isinstance(opened, Table)
            and opened.guessed
            and (odd := [i for i in rows["id"].unique() if not i.isascii()])
        ):
            warn(
                f"{table.name} is not UTF-8, and is read as cp1252: if {listed(odd, 3)} is misspelt, "
                "give --encoding"
            )
        if (negative := rows["value"] < 0).any():
            warn(
                f"{table.name}: {negative.sum()} negative values of {listed(rows['id'][negative].unique())} "
                "are taken to be missing"
            )
        rows = without_repeats(rows[rows["value"] >= 0], table.name)
        found.append(Records(table.name, rows, resolution, _unit(table, label, given)))
    return found


def without_repeats(rows: pd.DataFrame, name: str) -> pd.DataFrame:
    """A time that is repeated with its value counts once; with another value it is refused."""
    rows = rows[_hour_twice(rows) | ~rows.duplicated(["id", "clock", "offset", "value"])]
    clashes = rows[rows.duplicated(["id", "clock", "offset"], keep=False) & ~_hour_twice(rows)]
    if len(clashes):
        first = clashes.iloc[0]
        pair = clashes[(clashes["id"] == first["id"]) & (clashes["clock"] == first["clock"])].head(2)
        when = str(first["clock"]).removesuffix(" 00:00:00").removesuffix("-01-01")
        raise InputError(
            f"{name}: {first['id']} has two values for {when}, "
            f"{pair['value'].iloc[0]:g} in line {pair.index[0]} "
            f"and {pair['value'].iloc[1]:g} in line {pair.index[1]}: keep one"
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


def _unit(table: Table, label: str, given: Unit | None) -> Unit:
    stated = unit_in(label)
    if given and stated and given != stated:
        warn(f"{table.name} states the unit {stated.name}, but is read as {given.name}, as was asked")
    if not (given or stated):
        remarks = {
            unit
            for line in table.preamble.splitlines()
            if re.search("unit|einheit|runoff|flow|discharge", line, re.I) and (unit := unit_in(line))
        }
        if len(remarks) == 1:
            stated = remarks.pop()
            warn(f"{table.name} is read as {stated.name}, as the text above its header says")
    if (unit := given or stated) is None:
        raise InputError(f"{table.name} does not state its unit: give --unit, one of {UNIT_NAMES}")
    return unit
