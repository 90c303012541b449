"""The Global Runoff Data Centre's text files. Its NetCDF files are time series like any other."""

import re
from collections.abc import Iterable, Iterator

import pyarrow.compute as pc

from spde_hydro.io.formats.base import Format, Series, series_table
from spde_hydro.io.opening.cells import TextCells
from spde_hydro.io.opening.grids import CellGrid
from spde_hydro.io.opening.tables import Table
from spde_hydro.io.text.arrays import matching


class Grdc(Format):
    """Older files have an original value, and a calculated one that comes first where there is one."""

    publisher = "GRDC"
    takes = TextCells

    def read(self, cells: TextCells) -> Table | None:
        header = cells.row_with("yyyymmdd", "hhmm")
        if header is None or not {"value", "original"} & set(header.cells):
            return None
        names = header.cells
        station = re.search(r"(?i)GRDC-No\W+(\d+)", cells.above(header.line))

        def read(grids: Iterable[CellGrid]) -> Iterator[Series]:
            for grid in grids:
                values = grid.column(names.index("value" if "value" in names else "original"))
                if "calculated" in names:
                    calculated = grid.column(names.index("calculated"))
                    values = pc.if_else(matching(calculated, "^(-999|$)"), values, calculated)
                yield Series(grid.lines, station and station[1], grid.column(names.index("yyyymmdd")), values)

        return series_table(cells, header.line, read, "value (m3/s)")
