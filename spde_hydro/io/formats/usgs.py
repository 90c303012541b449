"""The US Geological Survey: its RDB files of daily values and of annual peaks, and hydrofunctions' tables."""

import re
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spde_hydro.errors import InputError
from spde_hydro.io.formats.base import Format, SeriesRows, series_table
from spde_hydro.io.opening.cells import TextCells
from spde_hydro.io.opening.grids import CellGrid
from spde_hydro.io.opening.tables import Batch, Table
from spde_hydro.io.text.arrays import Texts, joined, mapped, matching, repeated
from spde_hydro.io.text.dates import clock_of, water_years

_MEAN_DISCHARGE = re.compile("_00060(_00003)?$")
_OCTOBER = 10
_PEAK_CODES = {
    "7": "historic",
    "O": "rejected: from outside the record",
    "3": "rejected: a dam failure",
    "A": "rejected: of an unknown year",
    "6": "regulated",
    "5": "perhaps regulated",
    "C": "doubtful: changed by building or drainage",
    "8": "doubtful: more than stated",
    "4": "doubtful: less than stated",
    "2": "doubtful: an estimate",
}
"""The gravest first. Peaks from outside the systematic record are known because they were large."""
_HEADER_START = "(?i)^agency.?cd$"
"""The first cell of a header: `agency_cd`."""
_LIKE_A_DATE = r"\d.*\D.*\d"
"""Digits with something else between them, as in `2001-03-09` but not in a column's width such as `20d`."""
_DISCHARGE_COLUMN = r"USGS:\d+:00060(-\d+)?:0000[03]"
"""A site's column of discharge (00060), instantaneous or daily mean, such as `USGS:01646500:00060:00003`."""


def _has_header(cells: TextCells, *names: str) -> bool:
    """Whether the file has an RDB header, with these columns after the agency's and the site's."""
    header = cells.row_with("agencycd", "siteno", *names)
    return header is not None and header.cells[0] == "agencycd"


def _rows_by_header(grids: Iterable[CellGrid], time_column: str, cells: TextCells) -> Iterator[Batch]:
    """Yield the data rows of an RDB file in batches, with the column names of the header above them.

    A file of several sites may repeat its header, with other columns, before each site. Comments, and rows
    without a date in `time_column`, are dropped. `cells` only gives the file's name for messages.
    """
    names: list[str] = []
    for grid in grids:
        is_header = matching(grid.column(0), _HEADER_START)
        edges = np.unique([0, *np.flatnonzero(is_header), len(is_header)])
        for start, stop in pairwise(edges):
            if is_header[start]:
                names = [column[start].as_py().casefold() for column in grid.columns]
                if time_column not in names or "site_no" not in names:
                    raise InputError(
                        f"{cells.path}, line {grid.lines[start]}: the header lacks site_no or {time_column}: "
                        "download it again"
                    )
            if not names:
                continue
            columns = {name: grid.column(names.index(name))[start:stop] for name in names}
            is_dated = matching(columns[time_column], _LIKE_A_DATE)
            is_comment = matching(columns[names[0]], "^#")
            yield Batch(grid.lines[start:stop], columns).where(is_dated & ~is_comment)


class DailyValues(Format):
    """An RDB file of daily or finer values. Each of its columns of mean discharge is a sensor."""

    publisher = "USGS RDB"
    takes = TextCells

    def read(self, cells: TextCells) -> Table | None:
        """Read every column of mean discharge (parameter 00060); None without an RDB header of `datetime`.

        Each such column becomes a series whose sensor is the column's name. Any time zone is added to the
        times.
        """
        if not _has_header(cells, "datetime"):
            return None

        def series_in(grids: Iterable[CellGrid]) -> Iterator[SeriesRows]:
            has_discharge = False
            for site in _rows_by_header(grids, "datetime", cells):
                dates = site.columns["datetime"]
                if "tz_cd" in site.columns:
                    dates = joined(" ", dates, site.columns["tz_cd"])
                for name in filter(_MEAN_DISCHARGE.search, site.columns):
                    has_discharge = True
                    yield SeriesRows(
                        site.lines,
                        ids=site.columns["site_no"],
                        dates=dates,
                        values=site.columns[name],
                        sensor=name,
                    )
            if not has_discharge:
                raise InputError(f"{cells.path} has no mean discharge: download USGS parameter 00060")

        return series_table(cells, cells.head[0].line - 1, series_in, value_name="discharge (ft3/s)")


class UsgsPeaks(Format):
    """An RDB file of annual peaks, with the codes that qualify them."""

    publisher = "USGS annual peaks"
    takes = TextCells

    def read(self, cells: TextCells) -> Table | None:
        """Read each peak with its water year and the meaning of its codes; None without a header of peaks."""
        if not _has_header(cells, "peakdt", "peakva"):
            return None

        def series_in(grids: Iterable[CellGrid]) -> Iterator[SeriesRows]:
            for site in _rows_by_header(grids, "peak_dt", cells):
                codes = site.columns.get("peak_cd", repeated("", len(site)))
                years = _water_years(site.columns["peak_dt"], cells)
                quality = mapped(codes, _gravest_meaning)
                yield SeriesRows(
                    site.lines,
                    ids=site.columns["site_no"],
                    dates=years,
                    values=site.columns["peak_va"],
                    quality=quality,
                )

        return series_table(
            cells, cells.head[0].line - 1, series_in, value_name="peak (ft3/s)", time_name="water_year"
        )


def _water_years(dates: Texts, cells: TextCells) -> Texts:
    """The water year, from October, of each date. A text that is no date stays as it is."""
    complete = pc.replace_substring(dates, "-00", "-01")  # an unknown day or month is written as 00
    clock = clock_of(complete, str(cells.path), cells.spelling.date_order)
    years = pa.array(water_years(clock, _OCTOBER)).cast(pa.string())
    return pc.if_else(np.isnat(clock), dates, years)


def _gravest_meaning(codes: str) -> str:
    """Translate a peak's USGS codes, such as `2,7`, into words for the most serious one; or ""."""
    given = re.split(r"[,.\s]+", codes.upper())
    return next((meaning for code, meaning in _PEAK_CODES.items() if code in given), "")


class Hydrofunctions(Format):
    """A column for each site and parameter, as in `USGS:01585200:00060:00003`."""

    publisher = "USGS, by hydrofunctions"
    takes = Table

    def read(self, table: Table) -> Table | None:
        """Stack the columns of discharge into a long table of id, date, discharge and sensor.

        Returns None if there is no such column or no time, or if the user has chosen a column with `--value`.
        """
        flows = [name for name in table.columns if re.fullmatch(_DISCHARGE_COLUMN, name)]
        time = table.find(["datetimeutc", "datetime", "date"])
        if not flows or time is None or self.value:
            return None

        def stacked(rows: Batch) -> Batch:
            sites = [
                {
                    "id": repeated(name.split(":")[1], len(rows)),
                    "date": rows.columns[time],
                    "discharge (ft3/s)": rows.texts(name),
                    "sensor": repeated(name, len(rows)),
                }
                for name in flows
            ]
            return Batch.concatenate([Batch(rows.lines, site) for site in sites])

        return table.reshaped(stacked)
