"""Norway's NVE Sildre: the series, and then other tables."""

import re
from collections.abc import Iterable, Iterator

from spde_hydro.errors import InputError
from spde_hydro.io.formats.base import Format, SeriesRows, series_table, station_in_title
from spde_hydro.io.opening.cells import TextCells
from spde_hydro.io.opening.grids import CellGrid
from spde_hydro.io.opening.tables import Table
from spde_hydro.io.text.arrays import matching

_TIME = r"\d\D\d+\D\d.*:|^\d+[-./]\d+[-./]\d+$"
_STATION = r"[ ,;](\d+\.\d+\.\d+)[ ,;]"
"""A station's number in the title, such as `12.209.0`."""
_NAME_IN_M3S = r".*\(m./s\)$"
"""A column's name that ends in `(m³/s)`, whichever character stands for the ³."""


class Sildre(Format):
    """One station's discharge. Rows without a time belong to the other tables, and are left out."""

    publisher = "NVE Sildre"
    takes = TextCells

    def read(self, cells: TextCells) -> Table | None:
        """Read the times and the column Vannføring (discharge); None without Sildre's header.

        The unit comes from that column's name, and the station's number from the title.
        """
        header = cells.row_with("tidspunkt", "korrigert")
        if header is None:
            return None
        time_index = header.cells.index("tidspunkt")
        flow_index = next(
            (index for index, name in enumerate(header.cells) if name.startswith("vannf")), None
        )
        if flow_index is None:
            raise InputError(f"{cells.path} has no discharge: download the parameter Vannføring")
        unit = re.sub(_NAME_IN_M3S, "m3/s", cells.at(header.line)[flow_index])
        station = station_in_title(cells, header.line, _STATION)

        def series_in(grids: Iterable[CellGrid]) -> Iterator[SeriesRows]:
            for grid in grids:
                timed = grid.where(matching(grid.column(time_index), _TIME))
                yield SeriesRows(
                    timed.lines, ids=station, dates=timed.column(time_index), values=timed.column(flow_index)
                )

        return series_table(cells, header.line, series_in, value_name=f"value ({unit})")
