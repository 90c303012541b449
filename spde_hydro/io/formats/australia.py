"""The Australian Bureau of Meteorology's Hydrologic Reference Stations."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from spde_hydro.io.formats.base import Format, SeriesRows, series_table, station_in_title
from spde_hydro.io.opening.cells import TextCells
from spde_hydro.io.opening.grids import CellGrid
from spde_hydro.io.opening.tables import Table
from spde_hydro.io.text.arrays import mapped

_CODES = {"C": "poor", "E": "unreliable"}
_STATION = r"(?i)\(([A-Z]{0,2}\d{6,7}[A-Z]?)\)"
"""A station's id in brackets, such as `(410730)` or `(A5040517)`."""


class ReferenceStation(Format):
    """One station's daily flows in ML, with the Bureau's codes of quality."""

    publisher = "Bureau of Meteorology"
    takes = TextCells

    def read(self, cells: TextCells) -> Table | None:
        """Read the dates, flows and quality codes; None if the file lacks the Bureau's header.

        The station's id is taken from the brackets in the title above the header.
        """
        header = cells.row_with("date", "flow", "bureauqcode")
        if header is None:
            return None
        index = header.cells.index
        station = station_in_title(cells, header.line, _STATION)

        def series_in(grids: Iterable[CellGrid]) -> Iterator[SeriesRows]:
            for grid in grids:
                quality = mapped(grid.column(index("bureauqcode")), lambda code: _CODES.get(code.upper(), ""))
                dates = grid.column(index("date"))
                yield SeriesRows(
                    grid.lines, ids=station, dates=dates, values=grid.column(index("flow")), quality=quality
                )

        table = series_table(cells, header.line, series_in, value_name="value (ML/day)")
        return replace(table, spelling=cells.spelling)  # here a comma may set off thousands
