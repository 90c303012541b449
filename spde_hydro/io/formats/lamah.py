"""LamaH: a file for each gauge, named as in `ID_42.csv`."""

from collections.abc import Iterable, Iterator

from spde_hydro.io.formats.base import Format, SeriesRows, series_table
from spde_hydro.io.opening.cells import TextCells
from spde_hydro.io.opening.grids import CellGrid
from spde_hydro.io.opening.tables import Table
from spde_hydro.io.text.arrays import iso_dates, joined


class Lamah(Format):
    """One gauge's daily or hourly flows in m³/s, with a column for each part of the time."""

    publisher = "LamaH"
    takes = TextCells

    def read(self, cells: TextCells) -> Table | None:
        """Read `qobs`, with times joined from YYYY, MM, DD and any hh; None without those columns."""
        header = cells.row_with("yyyy", "mm", "dd", "qobs")
        if header is None:
            return None
        index = header.cells.index  # finds the first mm, the month: hourly files have another for minutes
        station = cells.path.stem.removeprefix("ID_")

        def series_in(grids: Iterable[CellGrid]) -> Iterator[SeriesRows]:
            for grid in grids:
                dates = iso_dates(
                    grid.column(index("yyyy")), grid.column(index("mm")), grid.column(index("dd"))
                )
                if "hh" in header.cells:
                    dates = joined("", dates, " ", grid.column(index("hh")), ":00")
                yield SeriesRows(grid.lines, ids=station, dates=dates, values=grid.column(index("qobs")))

        return series_table(cells, header.line, series_in, value_name="value (m3/s)")
