"""CAMELS-US: rows of id, year, month, day, flow and flag, without a header."""

import re
from collections.abc import Iterable, Iterator

from spde_hydro.io.formats.base import Format, SeriesRows, series_table
from spde_hydro.io.opening.cells import TextCells
from spde_hydro.io.opening.grids import CellGrid
from spde_hydro.io.opening.tables import Table
from spde_hydro.io.text.arrays import iso_dates
from spde_hydro.io.text.names import name_key

_ROW = re.compile(r"\d{7,15} \d{4} \d\d? \d\d? \d+( [a-z]*)?")
"""A row's cells without their punctuation, and with spaces between them."""


class Camels(Format):
    """A file of daily flows in ft³/s, which is known by the shape of its first row."""

    publisher = "CAMELS-US"
    takes = TextCells

    def read(self, cells: TextCells) -> Table | None:
        """Read the columns id, year, month, day and flow; None if the first row does not look like those."""
        first = cells.head[0]
        if not _ROW.fullmatch(" ".join(map(name_key, first.cells))):
            return None

        def series_in(grids: Iterable[CellGrid]) -> Iterator[SeriesRows]:
            for grid in grids:
                dates = iso_dates(grid.column(1), grid.column(2), grid.column(3))
                yield SeriesRows(grid.lines, ids=grid.column(0), dates=dates, values=grid.column(4))

        return series_table(cells, first.line - 1, series_in, value_name="value (ft3/s)")
