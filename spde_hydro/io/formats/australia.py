"""The Australian Bureau of Meteorology's Hydrologic Reference Stations."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

from spde_hydro.io.formats.base import Format, Series, series_table
from spde_hydro.io.opening.cells import TextCells
from spde_hydro.io.opening.grids import CellGrid
from spde_hydro.io.opening.tables import Table
from spde_hydro.io.text.arrays import mapped

_CODES = {"C": "poor", "E": "unreliable"}


class ReferenceStation(Format):
    publisher = "Bureau of Meteorology"
    takes = TextCells

    def read(self, cells: TextCells) -> Table | None:
        header = cells.row_with("date", "flow", "bureauqcode")
        if header is None:
            return None
        index = header.cells.index
        station = re.search(r"(?i)\(([A-Z]{0,2}\d{6,7}[A-Z]?)\)", cells.above(header.line))

        def read(grids: Iterable[CellGrid]) -> Iterator[Series]:
            for grid in grids:
                quality = mapped(grid.column(index("bureauqcode")), lambda code: _CODES.get(code.upper(), ""))
                yield Series(
                    grid.lines,
                    station and station[1],
                    grid.column(index("date")),
                    grid.column(index("flow")),
                    quality,
                )

        table = series_table(cells, header.line, read, "value (ML/day)")
        return replace(table, spelling=cells.spelling)
