"""Delimited text as columns of cells. Arrow parses the bulk, and Python the blocks with ragged rows."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from spde_hydro.arrays import Bools, Ints
from spde_hydro.errors import InputError
from spde_hydro.io.opening.decoding import LineBlock
from spde_hydro.io.text.arrays import Texts, contains, repeated

_AS_FORMULA = '^="(.*)"$'
"""How a spreadsheet is made to keep leading zeros."""


class GridRow(NamedTuple):
    """The cells of one row, and the number of the line that it starts in."""

    line: int
    cells: list[str]


class CellGrid(NamedTuple):
    """Rows of cells whose columns have no names yet."""

    lines: Ints
    columns: list[Texts]

    @classmethod
    def of(cls, rows: Sequence[GridRow]) -> "CellGrid":
        """The grid of these rows. Short ones are filled up with empty cells."""
        width = max((len(row.cells) for row in rows), default=0)
        padded = (row.cells + [""] * (width - len(row.cells)) for row in rows)
        columns = [pa.array(cells, pa.string()) for cells in zip(*padded, strict=True)]
        return cls(np.array([row.line for row in rows], dtype=int), columns)

    def column(self, index: int) -> Texts:
        """The column with this index; all empty if the rows end before it."""
        if index < len(self.columns):
            return self.columns[index]
        return repeated("", len(self.lines))

    def where(self, is_kept: Bools) -> "CellGrid":
        if is_kept.all():
            return self
        return CellGrid(self.lines[is_kept], [column.filter(is_kept) for column in self.columns])


def trimmed(cell: str) -> str:
    """The cell without spaces around it, and without the `="..."` that keeps leading zeros."""
    cell = cell.strip()
    return re.sub(_AS_FORMULA, r"\1", cell) if cell.startswith("=") else cell


def split_rows(lines: Sequence[str], first_line: int, separator: str, path: Path) -> list[GridRow]:
    """Split lines into rows of trimmed cells, leaving out the empty rows."""
    if separator == " ":
        lines = [line.strip() for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")
    rows = []
    line = first_line
    try:
        for cells in reader:
            cells = list(map(trimmed, cells))
            if any(cells):
                rows.append(GridRow(line, cells))
            line = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{path} is not a table ({error}): look for a quotation mark that is not closed"
        ) from None
    return rows


def split_block(block: LineBlock, separator: str, path: Path) -> CellGrid:
    """Split a block into columns: by Arrow if its rows are regular, and otherwise by Python."""
    columns = _parse_with_arrow(block.text, separator)
    if columns is None:
        return CellGrid.of(split_rows(block.text.split("\n"), block.first_line, separator, path))
    return CellGrid(block.first_line + np.arange(len(columns[0])), columns)


def _parse_with_arrow(text: str, separator: str) -> list[Texts] | None:
    """Split delimited text into columns of trimmed cells with Arrow's fast parser.

    Returns None for text that Python must parse instead: rows of different widths, quoted cells that span
    lines, or quotation marks that may follow a space.
    """
    if '"' in text and (separator == " " or f'{separator} "' in text):  # Arrow sees no quote after a space
        return None
    if separator == " ":
        text = re.sub("  +", " ", text).replace(" \n", "\n").replace("\n ", "\n").lstrip(" ")
    content = text.encode()
    width = text.count(separator, 0, text.find("\n")) + 1
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(content),
            arrow_csv.ReadOptions(
                autogenerate_column_names=True, use_threads=False, block_size=len(content) + 1
            ),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(
                column_types={f"f{k}": pa.string() for k in range(width)}, check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None
    if '"' in text and table.num_rows != text.count("\n"):
        return None
    columns = [column.combine_chunks() for column in table.columns]
    may_have_spaces = not text.isascii() or any(space in text for space in " \t" if space != separator)
    if may_have_spaces:
        columns = [pc.utf8_trim_whitespace(column) for column in columns]
    if "=" in text:
        columns = [
            pc.replace_substring_regex(column, _AS_FORMULA, r"\1") if contains(column, "=") else column
            for column in columns
        ]
    return columns
