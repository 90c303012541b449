"""The UK's National River Flow Archive: its CSV files, and its `.AM` files of annual peaks."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from spde_hydro.errors import InputError
from spde_hydro.io.formats.base import Format, Series, series_table
from spde_hydro.io.opening.cells import TextCells
from spde_hydro.io.opening.decoding import read_blocks
from spde_hydro.io.opening.grids import CellGrid, GridRow, split_rows
from spde_hydro.io.opening.tables import Table
from spde_hydro.io.text.dates import clock_of, month_of
from spde_hydro.io.text.names import word

_OCTOBER = 10


class NrfaFlows(Format):
    """Rows of `section,key,value`, and then dates and values."""

    publisher = "UK NRFA"
    takes = TextCells

    def read(self, cells: TextCells) -> Table | None:
        station = cells.field("station", "id")
        header = cells.row_with("data", "last")
        if station is None or header is None:
            return None
        name = "peak" if (cells.field("datatype", "id") or "").startswith("amax") else "value"

        def read(grids: Iterable[CellGrid]) -> Iterator[Series]:
            for grid in grids:
                yield Series(grid.lines, station, grid.column(0), grid.column(1))

        return series_table(cells, header.line, read, f"{name} ({cells.field('datatype', 'units') or ''})")


class NrfaPeaks(Format):
    """Sections in brackets. The publisher names a water year for its start, and we for its end."""

    publisher = "UK NRFA annual peaks"
    takes = TextCells

    def read(self, cells: TextCells) -> Table | None:
        if not any(row.cells[0].casefold().startswith("[am") for row in cells.head):
            return None
        sections = _sections(cells)
        if not sections.get("amvalues"):
            raise InputError(f"{cells.path} has no [AM Values]: download it again")
        station = next((row.cells[0] for row in sections.get("stationnumber", [])), None)
        details = [cell for row in sections.get("amdetails", []) for cell in row.cells]
        first_month = next(filter(None, map(month_of, details)), _OCTOBER)

        peaks = CellGrid.of(sections["amvalues"])
        dates = peaks.column(0)
        clock = clock_of(dates, str(cells.path), cells.spelling.date_order)
        if np.isnat(clock).any():
            raise InputError(f"{cells.path}, line {peaks.lines[np.isnat(clock)][0]}, has no date: correct it")
        # The day of a peak runs until 09:00, and so does the year.
        starts = clock - np.where(clock == clock.astype("datetime64[D]"), 0, 9).astype("timedelta64[h]")
        first_years = (starts.astype("datetime64[M]").astype(int) - first_month + 1) // 12 + 1970
        is_rejected = np.isin(first_years, _years_in(sections.get("amrejected", [])))

        last_years = first_years if first_month == 1 else first_years + 1
        quality = pa.array(np.where(is_rejected, "rejected", ""), pa.string())
        series = Series(
            peaks.lines, station, pa.array(last_years).cast(pa.string()), peaks.column(1), quality
        )
        return series_table(cells, 0, lambda _: [series], "peak (m3/s)", "water_year")


def _sections(cells: TextCells) -> dict[str, list[GridRow]]:
    """The rows under each name in brackets. Dates have spaces, so those separate nothing here."""
    text = "".join(block.text for block in read_blocks(cells.path, cells.spelling.encoding))
    separator = cells.separator.strip(" ") or ","
    sections: dict[str, list[GridRow]] = {}
    rows: list[GridRow] = []
    for row in split_rows(text.split("\n"), 1, separator, cells.path):
        if name := re.fullmatch(r"\[(.*)\]", row.cells[0]):
            rows = sections.setdefault(word(name[1]), [])
        else:
            rows.append(row)
    return sections


def _years_in(ranges: list[GridRow]) -> list[int]:
    years: list[int] = []
    for row in ranges:
        if ends := [int(cell) for cell in row.cells if cell.isdecimal()]:
            years += range(ends[0], ends[-1] + 1)
    return years
