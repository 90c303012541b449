"""A text file or a worksheet before its header is known: its first rows, and a way to all the others."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import pandas as pd

from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.opening.decoding import LineBlock, read_blocks
from spde_hydro.io.opening.grids import CellGrid, GridRow, split_block, split_rows, trimmed
from spde_hydro.io.opening.spelling import Spelling
from spde_hydro.io.text.names import word
from spde_hydro.lazy import cached_property
from spde_hydro.limits import check_memory

_HEAD_LINES = 400
_SEPARATOR_LINES = 60
_COMMENT = re.compile(r'\s*("?#|sep=.\W*$|$)')
_LETTER = re.compile(r"[^\W\d_]")
_WORKBOOK_GROWTH = 60
"""A workbook takes about so many times its file's size in memory."""


@dataclass(frozen=True, eq=False)
class TextCells:
    """Rows are trimmed and equally wide. They leave out the leading `comments`, and what is empty."""

    path: Path
    spelling: Spelling
    head: list[GridRow]
    below: Callable[[int], Iterator[CellGrid]]
    """All the rows after a line."""
    comments: str = ""
    separator: str = ""
    is_guessed: bool = False
    """Whether the text had no known encoding, and was read as cp1252."""

    @cached_property
    def worded(self) -> list[GridRow]:
        """The rows of the head that have letters, with each cell as its `word`."""
        rows = (row for row in self.head if _LETTER.search("".join(row.cells)))
        return [GridRow(row.line, list(map(word, row.cells))) for row in rows]

    def row_with(self, *names: str) -> GridRow | None:
        """The first of the `worded` rows that has all these cells."""
        return next((row for row in self.worded if set(names) <= set(row.cells)), None)

    def field(self, *key: str) -> str | None:
        """The cell after those that spell the key."""
        for row in self.worded:
            if tuple(row.cells[: len(key)]) == key and len(row.cells) > len(key):
                return self.at(row.line)[len(key)]
        return None

    def at(self, line: int) -> list[str]:
        return next(row.cells for row in self.head if row.line == line)

    def above(self, line: int) -> str:
        """All the text before a line."""
        return "\n".join([self.comments, *(" ".join(row.cells) for row in self.head if row.line < line)])


def read_text(path: Path, spelling: Spelling) -> TextCells:
    """Of delimited text, which may be gzipped."""
    blocks = read_blocks(path, spelling.encoding)
    first = next(blocks, LineBlock(1, "", False))
    is_whole = next(blocks, None) is None
    lines = first.text.split("\n")
    skipped = next((k for k, line in enumerate(lines) if not _COMMENT.match(line)), len(lines))
    separator = _separator(lines[skipped:])
    rows = split_rows(lines[skipped : skipped + _HEAD_LINES], skipped + 1, separator, path)

    def below(line: int) -> Iterator[CellGrid]:
        for block in [first] if is_whole else read_blocks(path, spelling.encoding):
            if block.first_line <= line:
                count = line + 1 - block.first_line
                block = block._replace(first_line=line + 1, text=block.text.split("\n", count)[-1])
            if block.text:
                yield split_block(block, separator, path)

    head, below_head = _without_empty_columns(rows, below, path)
    return TextCells(
        path, spelling, head, below_head, "\n".join(lines[:skipped]), separator, first.is_guessed
    )


def _separator(lines: Sequence[str]) -> str:
    """The first of the usual ones that splits most of the lines with a digit in them."""
    unquoted = [re.sub('"[^"]*"', "0", line) for line in lines[:: len(lines) // _SEPARATOR_LINES + 1]]
    sample = [line for line in unquoted if re.search(r"\d", line)] or list(filter(None, unquoted))
    return next((mark for mark in "\t;|," if 2 * sum(mark in line for line in sample) > len(sample)), " ")


def read_workbook(path: Path, spelling: Spelling) -> TextCells:
    """Of the fullest sheet of an xlsx workbook."""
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
    if large := [sheet for sheet in others if sheets[sheet].size > max(sheets[name].size / 4, 20)]:
        warn(f"{path}: only the sheet {name} is read, not {listed(large)}: save each that you need as a file")
    all_rows = (
        GridRow(k, list(map(_cell_text, cells))) for k, cells in enumerate(sheets[name].to_numpy(), 1)
    )
    rows = [row for row in all_rows if any(row.cells)]

    def below(line: int) -> Iterator[CellGrid]:
        yield CellGrid.of([row for row in rows if row.line > line])

    return TextCells(path, spelling, *_without_empty_columns(rows[:_HEAD_LINES], below, path))


def _cell_text(value: object) -> str:
    if isinstance(value, datetime):
        return value.isoformat().removesuffix("T00:00:00")
    return "" if pd.isna(value) else trimmed(str(value))


def _without_empty_columns(
    head: list[GridRow], below: Callable[[int], Iterable[CellGrid]], path: Path
) -> tuple[list[GridRow], Callable[[int], Iterator[CellGrid]]]:
    if not head:
        raise InputError(f"{path} has no rows")
    width = max(len(row.cells) for row in head)
    for row in head:
        row.cells.extend([""] * (width - len(row.cells)))
    kept = [k for k in range(width) if any(row.cells[k] for row in head)]

    def narrowed(line: int) -> Iterator[CellGrid]:
        for grid in below(line):
            yield CellGrid(grid.lines, [*map(grid.column, kept), *grid.columns[width:]])

    if len(kept) < width:
        head = [GridRow(row.line, [row.cells[k] for k in kept]) for row in head]
    return head, narrowed
