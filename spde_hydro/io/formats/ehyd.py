"""Austria's eHYD: fields about the station, and then dates and values below `Werte:`."""

import re
from collections.abc import Iterable, Iterator

from spde_hydro.io.formats.base import Format, SeriesRows, series_table
from spde_hydro.io.opening.cells import TextCells
from spde_hydro.io.opening.grids import CellGrid
from spde_hydro.io.opening.tables import Table


class Ehyd(Format):
    """One station's export, whose fields give its number and the unit."""

    publisher = "eHYD"
    takes = TextCells

    def read(self, cells: TextCells) -> Table | None:
        """Read the dates and values below `Werte:`; None without that line or the field `HZB-Nummer`."""
        station = cells.field("hzbnummer")
        header = cells.row_with("werte")
        if station is None or header is None:
            return None
        # The sign for "cubed" differs between code pages.
        unit = re.sub("^m./s$", "m3/s", cells.field("einheit") or "")

        def series_in(grids: Iterable[CellGrid]) -> Iterator[SeriesRows]:
            for grid in grids:
                yield SeriesRows(grid.lines, ids=station, dates=grid.column(0), values=grid.column(1))

        return series_table(cells, header.line, series_in, value_name=f"value ({unit})")
