"""The table below a file's header, without its titles, totals and rows of units."""

import re
from collections.abc import Collection, Iterator
from functools import partial
from statistics import median, multimode

import numpy as np
import pyarrow.compute as pc

from spde_hydro.errors import InputError
from spde_hydro.io.opening.cells import TextCells
from spde_hydro.io.opening.grids import CellGrid, GridRow
from spde_hydro.io.opening.tables import Batch, Table, named_columns
from spde_hydro.io.text.arrays import as_objects, mapped, matching
from spde_hydro.io.text.names import DATE_WORDS, DAY_WORDS, ID_WORDS, UNIT_WORDS, YEAR_WORDS, word
from spde_hydro.io.units import unit_in

_HEADER_ROWS = 200
_NO_ROW = r"(?i)^(#(\s|$)|```|(grand )?totals?:?$)"
_WITH_UNIT = re.compile(r"([-+]?[\d.,]*\d) *([^\W\d].*)")


def below_header(cells: TextCells) -> Table:
    header = _header(cells)
    body = [row for row in cells.head if row.line > header.line and not _is_no_row(row, header)]
    names, last_line = list(header.cells), header.line
    if body and _is_row_of_units(body[0].cells):
        units = body[0].cells
        names = [
            f"{name} ({unit})" if unit.strip("-") else name for name, unit in zip(names, units, strict=True)
        ]
        last_line = body[0].line
        body = body[1:]
    suffixes = _units_in_cells(names, body)
    for index, suffix in suffixes.items():
        if not unit_in(names[index]):
            names[index] += f" ({suffix})"
    if not names[0] and body and re.match(r"\d{4}-\d\d", body[0].cells[0]):
        names[0] = "date"
    indices = named_columns(names, str(cells.path))

    def read() -> Iterator[Batch]:
        for grid in cells.below(last_line):
            grid = grid.where(_are_rows(grid, header))
            columns = {name: grid.column(index) for name, index in indices.items()}
            for index, suffix in suffixes.items():
                columns[names[index]] = mapped(grid.column(index), partial(_without, suffix))
            yield Batch(grid.lines, columns)

    return Table.of(
        str(cells.path),
        cells.spelling,
        read,
        preamble=cells.above(header.line),
        separator=cells.separator,
        is_guessed=cells.is_guessed,
    )


def _header(cells: TextCells) -> GridRow:
    """The first full row that names a time or an id; else a comment that does; else the first full row."""
    filled = [len(row.cells) - row.cells.count("") for row in cells.head]
    usual = max(multimode(filled))
    full = [k for k, count in enumerate(filled) if count >= max(2, usual - 1)][:_HEADER_ROWS]
    if not full:
        raise InputError(f"{cells.path} has only one column: separate them by commas, semicolons or tabs")
    worded = {row.line for row in cells.worded}

    def first_with(words: Collection[str]) -> GridRow | None:
        for k in full:
            row = cells.head[k]
            if row.line in worded and any(
                word(cell) in words and not cell.endswith(":") for cell in row.cells
            ):
                width = filled[k] if row.cells[0] else filled[k] + 1
                if width >= median(filled[k : k + 6]):
                    return row
        return None

    named = first_with(YEAR_WORDS + DATE_WORDS) or first_with(ID_WORDS) or first_with(DAY_WORDS)
    return named or _commented_header(cells) or next(cells.head[k] for k in full if filled[k] >= usual)


def _commented_header(cells: TextCells) -> GridRow | None:
    last_comment = cells.comments.rpartition("#")[2]
    names = [name.strip(' "').strip() for name in last_comment.split(cells.separator or "\n")]
    is_header = set(map(word, names)) & {*ID_WORDS, *YEAR_WORDS, *DATE_WORDS}
    if is_header and len(names) == len(cells.head[0].cells):
        return GridRow(cells.head[0].line - 1, names)
    return None


def _is_no_row(row: GridRow, header: GridRow) -> bool:
    return row.cells == header.cells or (
        not row.cells[0][:1].isdigit() and bool(re.match(_NO_ROW, row.cells[0]))
    )


def _are_rows(grid: CellGrid, header: GridRow) -> np.ndarray:
    """False for comments, totals, empty rows, and the header where it comes again."""
    first = grid.column(0)
    is_row = np.ones(len(first), dtype=bool)
    starts = pc.unique(first)
    if matching(starts, _NO_ROW).any():
        is_row &= ~matching(first, _NO_ROW)
    for cells in (header.cells, [""] * len(header.cells)):
        if pc.any(pc.equal(starts, cells[0])).as_py():
            is_same = [as_objects(pc.equal(grid.column(k), cell)) for k, cell in enumerate(cells)]
            is_row &= ~np.logical_and.reduce(is_same)
    return is_row


def _is_unit(cell: str) -> bool:
    return (len(cell) > 2 or cell.casefold() == "mm") and unit_in(cell, alone=True) is not None


def _is_row_of_units(cells: list[str]) -> bool:
    if any(re.match(r"[-+]?\d(?!0+ ?[^\W\d])", cell) for cell in cells):  # a number, but no "1000 L/s"
        return False
    are_bracketed = all(re.fullmatch(r"[(\[].*[)\]]|-?", cell) for cell in cells)
    are_plain = all(re.fullmatch(r"(?i)|-|m|km[2²]?|°|deg(rees)?|yr|years?|%", cell) for cell in cells)
    return are_bracketed or are_plain or any(map(_is_unit, cells))


def _units_in_cells(names: list[str], body: list[GridRow]) -> dict[int, str]:
    """The columns that have one unit after every number, and its text."""
    if not body:
        return {}
    suffixes = {}
    for index, name in enumerate(names):
        first = _WITH_UNIT.fullmatch(body[0].cells[index])
        if not first or not name or word(name) in UNIT_WORDS or not _is_unit(first[0]):
            continue
        unit = unit_in(first[2], alone=True)
        others = {match[2] for row in body if (match := _WITH_UNIT.fullmatch(row.cells[index]))}
        if unit and unit_in(name) in (None, unit) and others == {first[2]}:
            suffixes[index] = first[2]
    return suffixes


def _without(suffix: str, cell: str) -> str:
    return cell.removesuffix(suffix).strip()
