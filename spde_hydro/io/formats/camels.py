"""CAMELS-US: rows of id, year, month, day, flow and flag, without a header."""

import re
from collections.abc import Iterable, Iterator

from spde_hydro.io.formats.base import Format, Series, series_table
from spde_hydro.io.opening.cells import TextCells
from spde_hydro.io.opening.grids import CellGrid
from spde_hydro.io.opening.tables import Table
from spde_hydro.io.text.arrays import iso_dates
from spde_hydro.io.text.names import word


class Camels(Format):
    publisher = "CAMELS-US"
    takes = TextCells

    def read(self, cells: TextCells) -> Table | None:
        first = cells.head[0]
        if not re.fullmatch(r"\d{7,15} \d{4} \d\d? \d\d? \d+( [a-z]*)?", " ".join(map(word, first.cells))):
            return None

        def read(grids: Iterable[CellGrid]) -> Iterator[Series]:
            for grid in grids:
                dates = iso_dates(grid.column(1), grid.column(2), grid.column(3))
                yield Series(grid.lines, grid.column(0), dates, grid.column(4))

        return series_table(cells, first.line - 1, read, "value (ft3/s)")
