"""What a publisher's format must give, and the table of one series that most of them make."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

from spde_hydro.arrays import Ints
from spde_hydro.io.opening.cells import TextCells
from spde_hydro.io.opening.grids import CellGrid
from spde_hydro.io.opening.tables import Batch, Table
from spde_hydro.io.text.arrays import Texts, contains, repeated


@dataclass(frozen=True)
class Format(ABC):
    """One publisher's way of writing records, with its units, codes and flags."""

    publisher: ClassVar[str]
    takes: ClassVar[type]
    """`TextCells` if it has a header of its own kind, a `Table` if its columns tell it, or a `Dataset`."""

    value: str | None
    """What the user gave as `--value`."""

    @abstractmethod
    def read(self, opened: Any) -> Table | None:
        """The records as a table with plain names, or None if the file lacks this format's signature."""


class SeriesRows(NamedTuple):
    """Some rows of a publisher's file. `ids` may be one for all, or None if the file's name is the id."""

    lines: Ints
    ids: Texts | str | None
    dates: Texts
    values: Texts
    quality: Texts | None = None
    """The publisher's flags, in words such as `rejected` or `doubtful`."""
    sensor: str | None = None


def series_table(
    cells: TextCells,
    header_line: int,
    series_in: Callable[[Iterable[CellGrid]], Iterable[SeriesRows]],
    value_name: str,
    time_name: str = "date",
) -> Table:
    """Build a table with standard column names from the rows below a publisher's header.

    `series_in` takes those rows, in blocks, and picks out their ids, dates and values. The column of values
    is called `value_name`, which also states their unit, as in `value (m3/s)`.

    Unless the user gave a decimal mark, any comma in the first values is taken to be one, since publishers do
    not write thousands separators.
    """

    def batches() -> Iterator[Batch]:
        for series in series_in(cells.below(header_line)):
            yield _as_batch(series, value_name, time_name)

    table = Table.of(
        str(cells.path),
        cells.spelling,
        batches,
        preamble=cells.above(header_line + 1),
        separator=cells.separator,
    )
    if cells.spelling.decimal:
        return table
    decimal = "comma" if contains(table.sample.columns[value_name], ",") else "point"
    return replace(table, spelling=replace(cells.spelling, decimal=decimal))


def _as_batch(series: SeriesRows, value_name: str, time_name: str) -> Batch:
    """Put the series' ids, dates, values, quality and sensor into named columns, as far as it has them.

    A field that is a single string, such as the id of a file's only station, is repeated in every row.
    """
    parts = {
        "id": series.ids,
        time_name: series.dates,
        value_name: series.values,
        "quality": series.quality,
        "sensor": series.sensor,
    }
    columns = {}
    for name, part in parts.items():
        if isinstance(part, str):
            columns[name] = repeated(part, len(series.lines))
        elif part is not None:
            columns[name] = part
    return Batch(series.lines, columns)


def station_in_title(cells: TextCells, header_line: int, pattern: str) -> str | None:
    """The first group of the pattern, where it is found in the text above the header; or None."""
    match = re.search(pattern, cells.above(header_line))
    return match[1] if match else None
