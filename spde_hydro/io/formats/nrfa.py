"""The UK's National River Flow Archive: its CSV files, and its `.AM` files of annual peaks."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from spde_hydro.errors import InputError
from spde_hydro.io.formats.base import Format, SeriesRows, series_table
from spde_hydro.io.opening.cells import TextCells
from spde_hydro.io.opening.decoding import read_blocks
from spde_hydro.io.opening.grids import CellGrid, GridRow, split_rows
from spde_hydro.io.opening.tables import Table
from spde_hydro.io.text.dates import clock_of, month_of, water_years
from spde_hydro.io.text.names import name_key

_OCTOBER = 10
_DAY_STARTS = np.timedelta64(9, "h")
"""The day of a peak runs until 09:00, and so does the year."""
_HEADING = r"\[(.*)\]"
"""A section's heading, such as `[AM Values]`."""


class NrfaFlows(Format):
    """Rows of `section,key,value`, and then dates and values."""

    publisher = "UK NRFA"
    takes = TextCells

    def read(self, cells: TextCells) -> Table | None:
        """Read the dates and values after the row `data,last`; None without that row or a station's id.

        The values are named as peaks if the file's data type is one of annual maxima (`amax`).
        """
        station = cells.field("station", "id")
        header = cells.row_with("data", "last")
        if station is None or header is None:
            return None
        data_type = cells.field("datatype", "id") or ""
        name = "peak" if data_type.startswith("amax") else "value"
        unit = cells.field("datatype", "units") or ""

        def series_in(grids: Iterable[CellGrid]) -> Iterator[SeriesRows]:
            for grid in grids:
                yield SeriesRows(grid.lines, ids=station, dates=grid.column(0), values=grid.column(1))

        return series_table(cells, header.line, series_in, value_name=f"{name} ({unit})")


class NrfaPeaks(Format):
    """An `.AM` file of annual peaks, which has sections under headings such as `[AM Values]`.

    The NRFA names a water year for the calendar year in which it starts. This package names it for its end.
    """

    publisher = "UK NRFA annual peaks"
    takes = TextCells

    def read(self, cells: TextCells) -> Table | None:
        """Read each peak with its water year, and flag those in the years under `[AM Rejected]`.

        Returns None if the file has no heading that starts with `[AM`.
        """
        if not any(row.cells[0].casefold().startswith("[am") for row in cells.head):
            return None
        sections = _read_sections(cells)
        if not sections.get("amvalues"):
            raise InputError(f"{cells.path} has no [AM Values]: download it again")
        station_rows = sections.get("stationnumber")
        station = station_rows[0].cells[0] if station_rows else None
        first_month = _first_month(sections.get("amdetails", []))

        peaks = CellGrid.of(sections["amvalues"])
        clock = clock_of(peaks.column(0), str(cells.path), cells.spelling.date_order)
        if np.isnat(clock).any():
            raise InputError(f"{cells.path}, line {peaks.lines[np.isnat(clock)][0]}, has no date: correct it")
        is_date_alone = clock == clock.astype("datetime64[D]")
        years = water_years(np.where(is_date_alone, clock, clock - _DAY_STARTS), first_month)

        start_years = years if first_month == 1 else years - 1
        is_rejected = np.isin(start_years, _years_in(sections.get("amrejected", [])))
        quality = pa.array(np.where(is_rejected, "rejected", ""), pa.string())
        series = SeriesRows(
            peaks.lines,
            ids=station,
            dates=pa.array(years).cast(pa.string()),
            values=peaks.column(1),
            quality=quality,
        )
        return series_table(cells, 0, lambda _: [series], value_name="peak (m3/s)", time_name="water_year")


def _read_sections(cells: TextCells) -> dict[str, list[GridRow]]:
    """Read the file's rows, grouped by the heading above them: `[AM Values]` gives the key `amvalues`.

    The dates contain spaces, so a comma is used as the separator if a space was guessed.
    """
    text = "".join(block.text for block in read_blocks(cells.path, cells.spelling.encoding))
    separator = cells.separator.strip(" ") or ","
    sections: dict[str, list[GridRow]] = {}
    rows: list[GridRow] = []
    for row in split_rows(text.split("\n"), 1, separator, cells.path):
        heading = re.fullmatch(_HEADING, row.cells[0])
        if heading:
            rows = sections.setdefault(name_key(heading[1]), [])
        else:
            rows.append(row)
    return sections


def _first_month(details: list[GridRow]) -> int:
    """The month with which the water years start: the first that the details name, or else October."""
    for row in details:
        for cell in row.cells:
            month = month_of(cell)
            if month is not None:
                return month
    return _OCTOBER


def _years_in(ranges: list[GridRow]) -> list[int]:
    """All the years in rows that each give a first and a last year, or a single one."""
    years: list[int] = []
    for row in ranges:
        ends = [int(cell) for cell in row.cells if cell.isdecimal()]
        if ends:
            years += range(ends[0], ends[-1] + 1)
    return years
