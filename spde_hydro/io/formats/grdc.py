"""The Global Runoff Data Centre's text files. Its NetCDF files are time series like any other."""

from collections.abc import Iterable, Iterator

import pyarrow.compute as pc

from spde_hydro.io.formats.base import Format, SeriesRows, series_table, station_in_title
from spde_hydro.io.opening.cells import TextCells
from spde_hydro.io.opening.grids import CellGrid
from spde_hydro.io.opening.tables import Table
from spde_hydro.io.text.arrays import matching

_STATION = r"(?i)GRDC-No\W+(\d+)"
"""The station's number in the title, as in `GRDC-No.: 6335020`."""
_NO_VALUE = "^(-999|$)"
"""A missing value: `-999.000`, or an empty cell."""


class Grdc(Format):
    """One station's flows in m³/s. In older files, a calculated value overrides the original one."""

    publisher = "GRDC"
    takes = TextCells

    def read(self, cells: TextCells) -> Table | None:
        """Read the dates and flows, with the station's number from the title; None without GRDC's header."""
        header = cells.row_with("yyyymmdd", "hhmm")
        if header is None or not {"value", "original"} & set(header.cells):
            return None
        names = header.cells
        value_index = names.index("value" if "value" in names else "original")
        station = station_in_title(cells, header.line, _STATION)

        def series_in(grids: Iterable[CellGrid]) -> Iterator[SeriesRows]:
            for grid in grids:
                values = grid.column(value_index)
                if "calculated" in names:
                    calculated = grid.column(names.index("calculated"))
                    is_missing = matching(calculated, _NO_VALUE)
                    values = pc.if_else(is_missing, values, calculated)
                yield SeriesRows(
                    grid.lines, ids=station, dates=grid.column(names.index("yyyymmdd")), values=values
                )

        return series_table(cells, header.line, series_in, value_name="value (m3/s)")
