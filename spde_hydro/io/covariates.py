"""Covariates, from tables of attributes, yearly tables, rasters, or the polygons' own columns."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spde_hydro.catchments.catchments import Catchments, find_column
from spde_hydro.catchments.covariates import (
    AreaCovariate,
    ColumnCovariate,
    Covariate,
    RasterCovariate,
    TableCovariate,
    category,
)
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.catchments.ids import id_texts, match_ids
from spde_hydro.catchments.names import DATE_WORDS, UNIT_WORDS, YEAR_WORDS, word
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.layouts import lengthen
from spde_hydro.io.notes import note
from spde_hydro.io.records import without_repeats
from spde_hydro.io.tables import Spelling, Table, read_table

_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".gz")
_RASTERS = (".tif", ".tiff", ".nc", ".asc", ".vrt", ".img")
_MISSING = {"", "na", "n/a", "nan", "null", "none", "-", "--", "#n/a", "?"}
_REMARKS = re.compile("flag|qual|comment|remark|^notes?$|^units?$|^unnamed")
_MOST_CATEGORIES = 40


def read_covariates(source: Any, spelling: Spelling, id: str | None, shapes: Catchments) -> list[Covariate]:
    """Those of a table (`TABLE:a,b` for some), or a raster; `area`; or a column of the `shapes`."""
    wanted = None
    if not isinstance(source, pd.DataFrame):
        file, _, columns = str(source).rpartition(":")
        if not Path(source).is_file() and Path(file).suffix.lower() in _TABLES:
            source, wanted = file, [name.strip() for name in columns.split(",")]
        path = Path(source)
        if not path.is_file() and path.suffix.lower() not in _TABLES + _RASTERS:
            return (
                [AreaCovariate()] if str(source).casefold() == "area" else _of_polygons(str(source), shapes)
            )
        if path.is_file() and path.suffix.lower() not in _TABLES:
            return [RasterCovariate(path.stem, str(path.resolve()))]
    table = read_table(source, spelling)
    ids, time = table.ids(id), table.find(YEAR_WORDS + DATE_WORDS)
    if (units := table.find(UNIT_WORDS)) and len(mixed := _texts(table.frame[units]).dropna().unique()) > 1:
        raise InputError(
            f"{table.name} mixes the units {listed(mixed)}: give each covariate a column in one unit"
        )
    ids = table.frame.columns[0] if ids is None and time is None else ids
    others = [column for column in table.frame.columns if column not in (ids, time)]
    if ids is None or (time is None and len(others) > 1 and _are_years(others) and not wanted):
        note(table.name, table.frame, {"id": ids, "time": time, "values": others})
        return [_yearly(table, id, None)]
    names = [table.need((), repr(name), name) for name in wanted] if wanted else _usable(table, others, time)
    note(table.name, table.frame, {"id": ids, "time": time, "values": names})
    if time is not None:
        return [_yearly(table, id, name) for name in names]
    return [covariate for name in names for covariate in _attribute(table, ids, name)]


def _are_years(columns: list[str]) -> bool:
    found = [re.fullmatch(r"(\D*)(1[89]|2[01])\d\d(\.0)?", column) for column in columns]
    return sum(map(bool, found)) > max(len(columns) - 3, 1) and len({own[1] for own in found if own}) == 1


def _texts(column: pd.Series) -> pd.Series:
    texts = pd.Series(id_texts(column), column.index, dtype=object)
    return (
        texts.mask(texts.str.casefold().isin(_MISSING)).map(category, na_action="ignore").astype(texts.dtype)
    )


def _is_text(column: pd.Series) -> bool:
    """A stray word among numbers is left to the reader of numbers, which reports it."""
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column):
        return False
    texts = _texts(column).dropna()
    return bool(len(texts)) and texts.str.fullmatch(r"[+\-−]?[\d.,'’\s]*\d\.?([eE][+-]?\d+)?").mean() < 0.5


def _usable(table: Table, columns: list[str], time: Any) -> list[str]:
    """Without remarks, empty columns, and text that names each row instead of grouping them."""

    def usable(name: str) -> bool:
        texts = _texts(table.frame[name]).dropna()
        groups = time is None and texts.nunique() <= min(_MOST_CATEGORIES, len(texts) / 2)
        return bool(len(texts)) and not _REMARKS.search(word(name)) and (groups or not _is_text(texts))

    kept = columns if len(columns) == 1 else list(filter(usable, columns))
    if not kept:
        raise InputError(f"{table.name} has no column of numbers or categories, only {listed(columns, 20)}")
    if left := [name for name in columns if name not in kept]:
        warn(f"{table.name}: the columns {listed(left, 20)} are names, remarks or empty, and are not used")
    return kept


def _attribute(table: Table, ids: str, name: str) -> list[Covariate]:
    """A text column gives a covariate of 0 or 1 for each category, named as in `rock=granite`."""
    is_text = _is_text(table.frame[name])
    values = _texts(table.frame[name]) if is_text else table.numbers(name)
    rows = pd.DataFrame({"id": id_texts(table.frame[ids]), "value": values}).drop_duplicates()
    if (rows := rows[rows["id"] != ""]).empty:
        raise InputError(f"{table.name} has no ids in its column {ids}")
    if (twice := rows["id"].duplicated()).any():
        raise InputError(
            f"{table.name} has more than one value for {listed(rows['id'][twice])}: keep one, "
            "or add a column year"
        )
    if not is_text:
        return [TableCovariate(name, rows.reset_index(drop=True))]
    texts = rows["value"]
    marks = {
        level: (texts == level).astype(float).mask(texts.isna()) for level in sorted(texts.dropna().unique())
    }
    return [TableCovariate(f"{name}={level}", rows.assign(value=own)) for level, own in marks.items()]


def _of_polygons(name: str, shapes: Catchments) -> list[Covariate]:
    column = find_column(shapes.source, name)
    if column is None or not _is_text(shapes.source[column]):
        return [ColumnCovariate(name)]
    return [
        ColumnCovariate(f"{name}={level}")
        for level in sorted(_texts(shapes.source[column]).dropna().unique())
    ]


def _yearly(table: Table, id: str | None, column: str | None) -> Covariate:
    rows, resolution, used, _ = lengthen(table, id, column)
    if resolution != "year":
        raise InputError(f"{table.name}: a covariate has one value for each id, or for each id and year")
    if (rows := without_repeats(rows.dropna(subset="value"), table.name)).empty:
        raise InputError(f"{table.name} has no values{f' in its column {column}' if column else ''}")
    found = pd.DataFrame({"id": rows["id"], "year": rows["clock"].dt.year, "value": rows["value"]})
    columns = used.get("values") or used["gauges"]
    name = column or (columns[0] if "gauges" in used or len(columns) == 1 else Path(table.name).stem)
    return TableCovariate(name, found.reset_index(drop=True))


def in_place_of(fitted: tuple[Covariate, ...], given: list[Covariate]) -> list[Covariate]:
    """Other sources for a fit's covariates: by name, or else one for each in order. `area` needs none."""
    named = {covariate.name: covariate for covariate in given}
    for name in (own.name for own in fitted if own.name not in named and "=" in own.name):
        # A category that these targets lack.
        sibling = next((own for own in given if own.name.split("=")[0] == name.split("=")[0]), None)
        if isinstance(sibling, TableCovariate):
            named[name] = TableCovariate(name, sibling.table.assign(value=0 * sibling.table["value"]))
    needed = [own for own in fitted if not isinstance(own, AreaCovariate) or len(given) == len(fitted)]
    if len(given) == len(needed) and not all(own.name in named for own in needed):
        named = {own.name: new for own, new in zip(needed, given, strict=True)}
    if not any(own.name in named for own in fitted):
        names = listed((own.name for own in fitted), 30) or "none"
        raise InputError(f"give one --covariate for each of the fit's, by name or in this order: {names}")
    return [named.get(own.name, own) for own in fitted]


def bridged(covariate: Covariate, gauges: Gauges) -> Covariate:
    """A yearly table often has gaps just where the records do. They are filled, with a warning."""
    if not isinstance(covariate, TableCovariate) or "year" not in covariate.table or not gauges.has_years:
        return covariate
    wide = covariate.table.pivot(index="id", columns="year", values="value")
    own = wide.mean(axis=1)
    # Amounts such as precipitation vary in proportion.
    if (wide.min(axis=None) >= 0) and (own > 0).all():
        guesses = np.outer(own, wide.div(own, axis=0).mean().reindex(gauges.years))
    else:
        guesses = np.add.outer(own.to_numpy(), wide.sub(own, axis=0).mean().reindex(gauges.years).to_numpy())
    rows = match_ids(gauges.ids, wide.index.to_numpy(object))
    gaps = np.isnan(covariate.values(gauges.catchments, gauges.years)) & ~gauges.known
    gauge, year = np.nonzero(gaps & (rows >= 0)[:, None] & np.isfinite(guesses[rows]))
    if not len(gauge):
        return covariate
    warn(
        f"covariate {covariate.name!r} is missing in {len(gauge)} years that have no record either, at "
        f"{listed(np.unique(gauges.ids[gauge]))}; it is filled in from their other years and the other gauges"
    )
    filled = pd.DataFrame(
        {"id": wide.index[rows[gauge]], "year": gauges.years[year], "value": guesses[rows[gauge], year]}
    )
    return replace(covariate, table=pd.concat([covariate.table, filled], ignore_index=True))
