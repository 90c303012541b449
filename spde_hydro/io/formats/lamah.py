"""LamaH: a file for each gauge, named as in `ID_42.csv`."""

from collections.abc import Iterable, Iterator

from spde_hydro.io.formats.base import Format, Series, series_table
from spde_hydro.io.opening.cells import TextCells
from spde_hydro.io.opening.grids import CellGrid
from spde_hydro.io.opening.tables import Table
from spde_hydro.io.text.arrays import iso_dates, joined


class Lamah(Format):
    publisher = "LamaH"
    takes = TextCells

    def read(self, cells: TextCells) -> Table | None:
        header = cells.row_with("yyyy", "mm", "dd", "qobs")
        if header is None:
            return None
        index = header.cells.index  # of the first: hourly files have mm for minutes too
        station = cells.path.stem.removeprefix("ID_")

        def read(grids: Iterable[CellGrid]) -> Iterator[Series]:
            for grid in grids:
                dates = iso_dates(*(grid.column(index(name)) for name in ("yyyy", "mm", "dd")))
                if "hh" in header.cells:
                    dates = joined("", dates, " ", grid.column(index("hh")), ":00")
                yield Series(grid.lines, station, dates, grid.column(index("qobs")))

        return series_table(cells, header.line, read, "value (m3/s)")
