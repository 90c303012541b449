"""The Water Survey of Canada: its downloads, and the tables of tidyhydat."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from spde_hydro.errors import InputError
from spde_hydro.io.formats.base import Format, SeriesRows, series_table
from spde_hydro.io.opening.cells import TextCells
from spde_hydro.io.opening.grids import CellGrid
from spde_hydro.io.opening.tables import Stated, Table
from spde_hydro.io.text.arrays import matching
from spde_hydro.io.text.names import UNIT_WORDS, name_key

_FLOW_PARAMETER = r"^1([.,]0+)?$"
"""The `PARAM` of flows: `1`, or `1.0` after a spreadsheet."""
_STATION = r"^\d\d[A-Z]{2}\d{3}$"
"""A Canadian station number, such as `08MF005`."""


class Download(Format):
    """A download of flows, and perhaps of levels. `PARAM` is 1 for flows, and 2 for levels."""

    publisher = "Water Survey of Canada"
    takes = TextCells

    def read(self, cells: TextCells) -> Table | None:
        """Read the rows of flows, and drop those of levels; None without the columns ID, PARAM and Date.

        A column Flow or Value is needed too. A file that has only levels is refused.
        """
        header = cells.row_with("id", "param", "date")
        if header is None or not {"flow", "value"} & set(header.cells):
            return None
        index = header.cells.index
        value = index("flow" if "flow" in header.cells else "value")

        def series_in(grids: Iterable[CellGrid]) -> Iterator[SeriesRows]:
            has_flows = False
            for grid in grids:
                flows = grid.where(matching(grid.column(index("param")), _FLOW_PARAMETER))
                has_flows |= len(flows.lines) > 0
                yield SeriesRows(
                    flows.lines,
                    ids=flows.column(index("id")),
                    dates=flows.column(index("date")),
                    values=flows.column(value),
                )
            if not has_flows:
                raise InputError(f"{cells.path} has only water levels (PARAM 2): download the flows")

        table = series_table(cells, header.line, series_in, value_name="value (m3/s)")
        return replace(table, spelling=cells.spelling)  # here a comma may set off thousands


class Tidyhydat(Format):
    """A table of the R package tidyhydat, which is in m³/s but does not say so."""

    publisher = "tidyhydat"
    takes = Table

    def read(self, table: Table) -> Table | None:
        """Mark the table as being in m³/s if it comes from tidyhydat; otherwise return None.

        Such a table has `STATION_NUMBER` and `Value` but no column of units. It also has either Canadian
        station numbers, such as 08MF005, or other columns that are typical of tidyhydat.
        """
        names = set(map(name_key, table.columns))
        station = table.find(["stationnumber"])
        if station is None or "value" not in names or names & set(UNIT_WORDS):
            return None
        has_its_ids = matching(table.sample.texts(station), _STATION).all()
        has_its_columns = "sumstat" in names or {"parameter", "symbol"} <= names
        if not (has_its_ids or has_its_columns):
            return None
        return replace(table, stated=Stated(unit="m3/s"))
