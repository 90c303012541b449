"""Norway's NVE Sildre: the series, and then other tables."""

import re
from collections.abc import Iterable, Iterator

from spde_hydro.errors import InputError
from spde_hydro.io.formats.base import Format, Series, series_table
from spde_hydro.io.opening.cells import TextCells
from spde_hydro.io.opening.grids import CellGrid
from spde_hydro.io.opening.tables import Table
from spde_hydro.io.text.arrays import matching

_TIME = r"\d\D\d+\D\d.*:|^\d+[-./]\d+[-./]\d+$"


class Sildre(Format):
    publisher = "NVE Sildre"
    takes = TextCells

    def read(self, cells: TextCells) -> Table | None:
        header = cells.row_with("tidspunkt", "korrigert")
        if header is None:
            return None
        time = header.cells.index("tidspunkt")
        flow = next((k for k, name in enumerate(header.cells) if name.startswith("vannf")), None)
        if flow is None:
            raise InputError(f"{cells.path} has no discharge: download the parameter Vannføring")
        unit = re.sub(r".*\(m./s\)$", "m3/s", cells.at(header.line)[flow])
        station = re.search(r"[ ,;](\d+\.\d+\.\d+)[ ,;]", cells.above(header.line))

        def read(grids: Iterable[CellGrid]) -> Iterator[Series]:
            for grid in grids:
                timed = grid.where(matching(grid.column(time), _TIME))
                yield Series(timed.lines, station and station[1], timed.column(time), timed.column(flow))

        return series_table(cells, header.line, read, f"value ({unit})")
