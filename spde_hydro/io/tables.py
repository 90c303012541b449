"""A table with named columns, from a file or a DataFrame."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from spde_hydro.arrays import Floats
from spde_hydro.catchments.names import (
    DATE_WORDS,
    DAY_WORDS,
    ID_WORDS,
    UNIT_WORDS,
    YEAR_WORDS,
    id_names,
    word,
)
from spde_hydro.catchments.numbers import parse_numbers
from spde_hydro.errors import InputError, check_choice, listed
from spde_hydro.io.cells import Cells, read_cells
from spde_hydro.io.steps import time_zone
from spde_hydro.io.units import unit_in

_HEADER_ROWS = 200
_NO_ROW = r"(?i)#(\s|$)|```|(grand )?totals?:?$"
_WITH_UNIT = r"([-+]?[\d.,]*\d) *([^\W\d].*)"


@dataclass(frozen=True)
class Spelling:
    """What a file may leave ambiguous."""

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    year_start: int = 1

    def __post_init__(self) -> None:
        check_choice("the decimal mark", self.decimal or "point", ("point", "comma"))
        check_choice("the date order", self.date_order or "dmy", ("dmy", "mdy", "ymd"))
        if self.timezone is not None:
            time_zone(self.timezone)


@dataclass(frozen=True, eq=False)
class Table:
    """`frame` is indexed by line. `preamble` is the text above it; `name` is the file's, for messages."""

    name: str
    frame: pd.DataFrame
    spelling: Spelling
    preamble: str = ""
    separator: str = ""

    def find(self, words: Collection[str], given: str | None = None) -> Any:
        """The column named `given`, or else the first of the `words` that is one; or None."""
        if given in self.frame.columns:
            return given
        by_word = {word(column): column for column in reversed(self.frame.columns)}
        return next((by_word[w] for w in [word(given or ""), *words] if w and w in by_word), None)

    def ids(self, given: str | None = None) -> Any:
        """The column `given`, or else the likeliest; or None. One that only numbers the rows comes last."""
        if (column := self.find((), given)) is not None:
            return column
        names = id_names(self.frame.columns)
        if len(names) > 1 and word(names[0]) == "id" and self.find(YEAR_WORDS + DATE_WORDS) is not None:
            return names[self.frame[names[0]].is_unique and not self.frame[names[1]].is_unique]
        return next(iter(names), None)

    def need(self, words: Collection[str], what: str, given: str | None = None) -> Any:
        if (column := self.find(words, given)) is None:
            raise InputError(f"{self.name} has no column {what}, only {listed(self.frame.columns, 20)}")
        return column

    def numbers(self, column: Any) -> Floats:
        """NaN where a value is missing."""
        return parse_numbers(self.frame[column], self.name, self.spelling.decimal, self.separator)

    def having(self, frame: pd.DataFrame) -> "Table":
        return replace(self, frame=frame)


def open_source(source: Any, spelling: Spelling) -> Table | Cells:
    """A DataFrame or Parquet file has its columns; any other file has only cells."""
    if isinstance(source, pd.DataFrame):
        return _of_frame("the table", source, spelling)
    if not isinstance(source, str | Path):
        raise InputError(f"expected a table's path or a DataFrame, not {type(source).__name__}")
    if not (path := Path(source)).is_file():
        raise InputError(f"{path} is not a file")
    with path.open("rb") as file:
        if file.read(4) != b"PAR1":
            return read_cells(path, spelling.encoding)
    try:
        return _of_frame(str(path), pd.read_parquet(path), spelling)
    except (ValueError, OSError, LookupError, TypeError, pa.ArrowException) as error:
        raise InputError(f"{path} is damaged ({error}): copy it again") from None


def read_table(source: Any, spelling: Spelling) -> Table:
    opened = open_source(source, spelling)
    return opened if isinstance(opened, Table) else below_header(opened, spelling)


def below_header(cells: Cells, spelling: Spelling) -> Table:
    """The header is the first full row that names a time or an id, or else the first full row."""
    grid = cells.grid
    filled = (grid != "").sum(axis=1)
    top = grid[filled >= max(2, filled.mode().max() - 1)].head(_HEADER_ROWS)
    if top.empty:
        raise InputError(f"{cells.path} has only one column: separate them by commas, semicolons or tabs")

    def first_with(words: Collection[str]) -> int | None:
        for line, row in zip(top.index, top.to_numpy(), strict=True):
            named = any(word(cell) in words and not cell.endswith(":") for cell in row)
            if named and filled[line] + (row[0] == "") >= filled.loc[line:].head(6).median():
                return line
        return None

    line = first_with(YEAR_WORDS + DATE_WORDS) or first_with(ID_WORDS) or first_with(DAY_WORDS)
    commented = [
        name.strip(' "') for name in cells.comments.rpartition("#")[2].split(cells.separator or "\n")
    ]
    if (
        line is None
        and len(commented) == grid.shape[1]
        and set(map(word, commented)) & {*ID_WORDS, *YEAR_WORDS, *DATE_WORDS}
    ):
        names, line = [name.strip() for name in commented], 0
    else:
        line = line or (filled >= filled.mode().max()).idxmax()
        names = grid.loc[line].tolist()
    body = grid.loc[line + 1 :]
    body = body[~(body == names).all(axis=1) & ~body[0].str.match(_NO_ROW)]
    names, body = _with_units(names, body)
    above = "\n".join([cells.comments, *map(" ".join, grid.loc[: line - 1].to_numpy())])
    frame = _named(str(cells.path), body.set_axis(names, axis=1))
    return Table(str(cells.path), frame, spelling, above, cells.separator)


def _with_units(names: list[str], body: pd.DataFrame) -> tuple[list[str], pd.DataFrame]:
    """Units in a row below the header, or after every number of a column, go into its name."""
    if body.empty:
        return names, body
    first, names, body = body.iloc[0], list(names), body.copy()
    units = [
        cell for cell in first if (len(cell) > 2 or cell.casefold() == "mm") and unit_in(cell, alone=True)
    ]
    is_bracketed = first.str.fullmatch(r"[(\[].*[)\]]|-?").all()
    is_plain = first.str.fullmatch(r"(?i)|-|m|km[2²]?|°|deg(rees)?|yr|years?|%").all()
    if (units or is_bracketed or is_plain) and not first.str.match(r"[-+]?\d(?!0+ ?[^\W\d])").any():
        return [
            f"{name} ({unit})" if unit.strip("-") else name for name, unit in zip(names, first, strict=True)
        ], body[1:]
    for k, cell in enumerate(first):
        if (
            cell in units
            and word(names[k]) not in UNIT_WORDS
            and (found := re.fullmatch(_WITH_UNIT, cell))
            and (unit := unit_in(found[2], alone=True))
        ):
            parts = body[k].str.extract(f"^{_WITH_UNIT}$")
            if unit_in(names[k]) in (None, unit) and (parts[1].dropna() == found[2]).all():
                names[k], body[k] = (
                    names[k] + f" ({found[2]})" * (not unit_in(names[k])),
                    parts[0].fillna(body[k]),
                )
    return names, body


def _of_frame(name: str, frame: pd.DataFrame, spelling: Spelling) -> Table:
    frame = pd.DataFrame(frame)
    if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) and frame.index.name is None:
        frame = frame.rename_axis("date")
    frame = frame.reset_index(drop=not any(n and n not in frame.columns for n in frame.index.names))
    return Table(name, _named(name, frame.rename(columns=str).set_axis(frame.index + 1)), spelling)


def _named(name: str, frame: pd.DataFrame) -> pd.DataFrame:
    """Without nameless columns, unless the first one holds dates."""
    if frame.empty:
        raise InputError(f"{name} has no rows below its header")
    if frame.columns[0] == "" and re.match(r"\d{4}-\d\d", str(frame.iloc[0, 0])):
        frame = frame.set_axis(["date", *frame.columns[1:]], axis=1)
    frame = frame.loc[:, frame.columns != ""]
    if frame.columns.has_duplicates:
        raise InputError(
            f"{name} has more than one column {listed(frame.columns[frame.columns.duplicated()])}: "
            "rename them"
        )
    return frame
