"""The table below a file's header, without its titles, totals and rows of units."""

import re
from collections.abc import Collection, Iterator
from functools import partial
from statistics import median, multimode

import numpy as np
import pyarrow.compute as pc

from spde_hydro.arrays import Bools
from spde_hydro.errors import InputError
from spde_hydro.io.opening.cells import TextCells
from spde_hydro.io.opening.grids import CellGrid, GridRow
from spde_hydro.io.opening.tables import Batch, Table, named_columns
from spde_hydro.io.text.arrays import as_objects, mapped, matching
from spde_hydro.io.text.names import DATE_WORDS, DAY_WORDS, ID_WORDS, UNIT_WORDS, YEAR_WORDS, name_key
from spde_hydro.io.units import unit_in

_HEADER_ROWS = 200
_COMMENT_OR_TOTAL = r"(?i)^(#(\s|$)|```|(grand )?totals?:?$)"
_NUMBER_WITH_UNIT = re.compile(r"[-+]?[\d.,]*\d *(?P<unit>[^\W\d].*)")
_ISO_MONTH = r"\d{4}-\d\d"
"""The start of a date or month such as `2001-03`."""
_NUMBER_START = r"[-+]?\d(?!0+ ?[^\W\d])"
"""The start of a number such as `-3.5`, but not of a unit with a factor, such as `1000 L/s`."""
_BRACKETED_OR_BLANK = r"[(\[].*[)\]]|-?"
"""A cell such as `(mm)` or `[m3/s]`, a dash, or an empty cell."""
_OTHER_UNIT_OR_BLANK = r"(?i)|-|m|km[2²]?|°|deg(rees)?|yr|years?|%"
"""A unit of something other than flow, such as `km2`, `deg` or `%`; a dash; or an empty cell."""


def below_header(cells: TextCells) -> Table:
    """Find a file's header row, and return the table below it, without comments and rows of totals.

    A unit may stand in a row below the header, or after each number in a column. It is then moved into the
    column's name, as in `flow (m3/s)`.
    """
    header = _find_header(cells)
    body = [row for row in cells.head if row.line > header.line and _is_data(row, header)]
    names = list(header.cells)
    last_line = header.line
    if body and _is_row_of_units(body[0].cells):
        units = body.pop(0)
        last_line = units.line
        for index, unit in enumerate(units.cells):
            if unit.strip("-"):
                names[index] += f" ({unit})"
    suffixes = _units_in_cells(names, body)
    for index, suffix in suffixes.items():
        if not unit_in(names[index]):
            names[index] += f" ({suffix})"
    if not names[0] and body and re.match(_ISO_MONTH, body[0].cells[0]):
        names[0] = "date"
    indices = named_columns(names, str(cells.path))

    def read() -> Iterator[Batch]:
        for grid in cells.below(last_line):
            grid = grid.where(_are_data(grid, header))
            columns = {name: grid.column(index) for name, index in indices.items()}
            for index, suffix in suffixes.items():
                columns[names[index]] = mapped(grid.column(index), partial(_without_suffix, suffix))
            yield Batch(grid.lines, columns)

    return Table.of(
        str(cells.path),
        cells.spelling,
        read,
        preamble=cells.above(header.line),
        separator=cells.separator,
        is_encoding_guessed=cells.is_encoding_guessed,
    )


def _find_header(cells: TextCells) -> GridRow:
    """Find the row that names the columns, below any titles.

    Only rows with about the usual number of filled cells are considered. The first of them that names a time,
    or else an id, is the header. Failing that, the last comment line may be, and otherwise the first row with
    at least the usual number of cells is.
    """
    counts = [len(row.cells) - row.cells.count("") for row in cells.head]
    usual_count = max(multimode(counts))
    full_rows = [index for index, count in enumerate(counts) if count >= max(2, usual_count - 1)]
    full_rows = full_rows[:_HEADER_ROWS]
    if not full_rows:
        raise InputError(f"{cells.path} has only one column: separate them by commas, semicolons or tabs")

    lines_with_letters = {row.line for row in cells.normalised_rows}
    for names in (YEAR_WORDS + DATE_WORDS, ID_WORDS, DAY_WORDS):
        for index in full_rows:
            row = cells.head[index]
            if row.line not in lines_with_letters or not _has_column_name(row, names):
                continue
            # A header is as wide as the rows below it, though its first cell may be empty.
            width = counts[index] if row.cells[0] else counts[index] + 1
            if width >= median(counts[index : index + 6]):
                return row

    commented = _commented_header(cells)
    if commented is not None:
        return commented
    return next(cells.head[index] for index in full_rows if counts[index] >= usual_count)


def _has_column_name(row: GridRow, names: Collection[str]) -> bool:
    """Whether a cell has one of the names. With a colon, as in `Date:`, it labels a field and no column."""
    return any(name_key(cell) in names and not cell.endswith(":") for cell in row.cells)


def _commented_header(cells: TextCells) -> GridRow | None:
    """Read the last comment line as the header, as in `# id,year,flow`; None if it is no header.

    It must have as many cells as the rows, and name an id or a time.
    """
    last_comment = cells.comments.rpartition("#")[2]
    names = [name.strip(' "').strip() for name in last_comment.split(cells.separator or "\n")]
    is_header = set(map(name_key, names)) & {*ID_WORDS, *YEAR_WORDS, *DATE_WORDS}
    if is_header and len(names) == len(cells.head[0].cells):
        return GridRow(cells.head[0].line - 1, names)
    return None


def _is_data(row: GridRow, header: GridRow) -> bool:
    """False for a comment, a total, and the header where it comes again."""
    if row.cells == header.cells:
        return False
    first = row.cells[0]
    return first[:1].isdigit() or not re.match(_COMMENT_OR_TOTAL, first)


def _are_data(grid: CellGrid, header: GridRow) -> Bools:
    """For each row, False if it is a comment, a total, empty, or the header once more."""
    first_cells = grid.column(0)
    is_data = np.ones(len(first_cells), dtype=bool)
    # The distinct first cells are few, and mostly show at once that there is nothing to leave out.
    distinct_firsts = pc.unique(first_cells)
    if matching(distinct_firsts, _COMMENT_OR_TOTAL).any():
        is_data &= ~matching(first_cells, _COMMENT_OR_TOTAL)
    empty_row = [""] * len(header.cells)
    for unwanted in (header.cells, empty_row):
        if pc.any(pc.equal(distinct_firsts, unwanted[0])).as_py():
            is_same = [as_objects(pc.equal(grid.column(index), cell)) for index, cell in enumerate(unwanted)]
            is_data &= ~np.logical_and.reduce(is_same)
    return is_data


def _is_unit(cell: str) -> bool:
    """Whether a cell is a unit of runoff. Of the shortest spellings, only `mm` is sure to be one."""
    return (len(cell) > 2 or cell.casefold() == "mm") and unit_in(cell, alone=True) is not None


def _is_row_of_units(cells: list[str]) -> bool:
    """Whether a row has no numbers, and gives the units of the columns."""
    if any(re.match(_NUMBER_START, cell) for cell in cells):
        return False
    are_bracketed = all(re.fullmatch(_BRACKETED_OR_BLANK, cell) for cell in cells)
    are_plain = all(re.fullmatch(_OTHER_UNIT_OR_BLANK, cell) for cell in cells)
    return are_bracketed or are_plain or any(map(_is_unit, cells))


def _units_in_cells(names: list[str], body: list[GridRow]) -> dict[int, str]:
    """Find the columns whose numbers are all followed by the same unit, as in `1.5 m3/s`.

    `names` are the columns' names, and `body` are the first rows of data. Returns the unit's text by the
    column's index. A column whose name states another unit is left out.
    """
    if not body:
        return {}
    suffixes = {}
    for index, name in enumerate(names):
        first = _NUMBER_WITH_UNIT.fullmatch(body[0].cells[index])
        if not first or not name or name_key(name) in UNIT_WORDS or not _is_unit(first[0]):
            continue
        suffix = first["unit"]
        unit = unit_in(suffix, alone=True)
        matches = [_NUMBER_WITH_UNIT.fullmatch(row.cells[index]) for row in body]
        is_in_all_rows = all(match["unit"] == suffix for match in matches if match)
        if unit and unit_in(name) in (None, unit) and is_in_all_rows:
            suffixes[index] = suffix
    return suffixes


def _without_suffix(suffix: str, cell: str) -> str:
    return cell.removesuffix(suffix).strip()
