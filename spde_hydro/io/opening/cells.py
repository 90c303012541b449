"""A text file or a worksheet before its header is known: its first rows, and a way to all the others."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import takewhile
from pathlib import Path

import pandas as pd

from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.choosing import filter_or_keep_all
from spde_hydro.io.opening.decoding import LineBlock, read_blocks
from spde_hydro.io.opening.grids import CellGrid, GridRow, split_block, split_rows, trimmed
from spde_hydro.io.opening.spelling import Spelling
from spde_hydro.io.text.names import name_key
from spde_hydro.lazy import cached_property
from spde_hydro.limits import check_memory

_HEAD_LINES = 400
_SEPARATOR_LINES = 60
_COMMENT = re.compile(r'\s*("?#|sep=.\W*$|$)')
_LETTER = re.compile(r"[^\W\d_]")
_WORKBOOK_GROWTH = 60
"""A workbook takes about so many times its file's size in memory."""
_QUOTED_CELL = '"[^"]*"'
"""A cell in quotation marks. A separator inside it does not count."""
_MOST_CELLS_OF_NOTES = 20
"""A further sheet with no more cells than this is left out without a warning."""


@dataclass(frozen=True, eq=False)
class TextCells:
    """A file's cells. Rows are trimmed and equally wide; empty ones and leading comments are left out."""

    path: Path
    spelling: Spelling
    head: list[GridRow]
    """The first rows."""
    below: Callable[[int], Iterator[CellGrid]]
    """Yields all the rows after the line with this number."""
    comments: str = ""
    separator: str = ""
    is_encoding_guessed: bool = False
    """Whether the text had no known encoding, and was read as cp1252."""

    @cached_property
    def normalised_rows(self) -> list[GridRow]:
        """The first rows that contain letters, with each cell in lower case and without punctuation."""
        rows = (row for row in self.head if _LETTER.search("".join(row.cells)))
        return [GridRow(row.line, list(map(name_key, row.cells))) for row in rows]

    def row_with(self, *names: str) -> GridRow | None:
        """Find the first row near the top that has a cell for each of these names; None if there is none.

        Names are compared in lower case and without punctuation, and the row is returned in that form.
        """
        return next((row for row in self.normalised_rows if set(names) <= set(row.cells)), None)

    def field(self, *key: str) -> str | None:
        """Read a labelled field near the top of the file: `field("station", "id")` reads `station,id,42`.

        Labels are compared in lower case and without punctuation. Returns None if no row starts with them.
        """
        for row in self.normalised_rows:
            if tuple(row.cells[: len(key)]) == key and len(row.cells) > len(key):
                return self.at(row.line)[len(key)]
        return None

    def at(self, line: int) -> list[str]:
        """The cells, as written, of the row with this line number. It must be one of the first rows."""
        return next(row.cells for row in self.head if row.line == line)

    def above(self, line: int) -> str:
        """All the text before a line."""
        return "\n".join([self.comments, *(" ".join(row.cells) for row in self.head if row.line < line)])


def read_text(path: Path, spelling: Spelling) -> TextCells:
    """Open delimited text, which may be gzipped. Only its first block is kept in memory."""
    blocks = read_blocks(path, spelling.encoding)
    first = next(blocks, LineBlock(first_line=1, text="", is_encoding_guessed=False))
    is_whole = next(blocks, None) is None
    lines = first.text.split("\n")
    comments = list(takewhile(_COMMENT.match, lines))
    start = len(comments)
    separator = _guess_separator(lines[start:])
    head = split_rows(lines[start : start + _HEAD_LINES], start + 1, separator, path)

    def below(line: int) -> Iterator[CellGrid]:
        all_blocks = [first] if is_whole else read_blocks(path, spelling.encoding)
        for block in all_blocks:
            if block.first_line <= line:
                skipped = line + 1 - block.first_line
                block = block._replace(first_line=line + 1, text=block.text.split("\n", skipped)[-1])
            if block.text:
                yield split_block(block, separator, path)

    cells = TextCells(
        path,
        spelling,
        head=head,
        below=below,
        comments="\n".join(comments),
        separator=separator,
        is_encoding_guessed=first.is_encoding_guessed,
    )
    return _without_empty_columns(cells)


def _guess_separator(lines: Sequence[str]) -> str:
    """The first of tab, `;`, `|` and `,` that is in most of the lines with a digit; or else a space."""
    stride = len(lines) // _SEPARATOR_LINES + 1
    unquoted = [re.sub(_QUOTED_CELL, "0", line) for line in lines[::stride]]
    sample = filter_or_keep_all([line for line in unquoted if line], lambda line: re.search(r"\d", line))
    for mark in "\t;|,":
        lines_with_mark = [line for line in sample if mark in line]
        if len(lines_with_mark) > len(sample) / 2:
            return mark
    return " "


def read_workbook(path: Path, spelling: Spelling) -> TextCells:
    """Open the fullest sheet of an xlsx workbook, with a warning of other large sheets."""
    check_memory(f"the cells of {path}", _WORKBOOK_GROWTH * path.stat().st_size, "save it as CSV")
    try:
        with path.open("rb") as file:
            sheets = pd.read_excel(file, None, header=None, dtype=object, na_filter=False, engine="openpyxl")
    except MemoryError:
        raise
    except Exception as error:  # a damaged workbook fails in the zip, its XML or anywhere in openpyxl
        raise InputError(
            f"{path} is not an xlsx workbook ({error}): if it is a zip of tables, unpack it"
        ) from None
    name, *others = sorted(sheets, key=lambda sheet: -sheets[sheet].size)
    negligible_size = max(sheets[name].size / 4, _MOST_CELLS_OF_NOTES)
    large = [sheet for sheet in others if sheets[sheet].size > negligible_size]
    if large:
        warn(f"{path}: only the sheet {name} is read, not {listed(large)}: save each that you need as a file")
    rows = []
    for line, values in enumerate(sheets[name].to_numpy(), 1):
        cells = list(map(_cell_text, values))
        if any(cells):
            rows.append(GridRow(line, cells))

    def below(line: int) -> Iterator[CellGrid]:
        yield CellGrid.of([row for row in rows if row.line > line])

    return _without_empty_columns(TextCells(path, spelling, head=rows[:_HEAD_LINES], below=below))


def _cell_text(value: object) -> str:
    """A worksheet's cell as text, with a date in ISO 8601."""
    if isinstance(value, datetime):
        return value.isoformat().removesuffix("T00:00:00")
    return "" if pd.isna(value) else trimmed(str(value))


def _without_empty_columns(cells: TextCells) -> TextCells:
    """Pad the first rows (`head`) to one width, and drop the columns that are empty in all of them.

    The same columns are dropped from the rest of the file as it is read.
    """
    if not cells.head:
        raise InputError(f"{cells.path} has no rows")
    width = max(len(row.cells) for row in cells.head)
    head = [GridRow(row.line, row.cells + [""] * (width - len(row.cells))) for row in cells.head]
    kept = [index for index in range(width) if any(row.cells[index] for row in head)]
    if len(kept) < width:
        head = [GridRow(row.line, [row.cells[index] for index in kept]) for row in head]
    with_all_columns = cells.below

    def below(line: int) -> Iterator[CellGrid]:
        for grid in with_all_columns(line):
            yield CellGrid(grid.lines, [*map(grid.column, kept), *grid.columns[width:]])

    return replace(cells, head=head, below=below)
