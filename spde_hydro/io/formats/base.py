"""What a publisher's format must give, and the table of one series that most of them make."""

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


class Series(NamedTuple):
    """Some rows of a publisher's file. Without `ids`, the file's name is the gauge's."""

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
    read: Callable[[Iterable[CellGrid]], Iterable[Series]],
    value_name: str,
    time_name: str = "date",
) -> Table:
    """From the rows below a header. `value_name` says what the values are, and their unit.

    No publisher sets off thousands, so a comma in the values is their decimal mark.
    """

    def batches() -> Iterator[Batch]:
        for series in read(cells.below(header_line)):
            columns = {"id": series.ids, time_name: series.dates, value_name: series.values}
            columns |= {"quality": series.quality, "sensor": series.sensor}
            yield Batch(
                series.lines,
                {
                    name: repeated(column, len(series.lines)) if isinstance(column, str) else column
                    for name, column in columns.items()
                    if column is not None
                },
            )

    table = Table.of(
        str(cells.path),
        cells.spelling,
        batches,
        preamble=cells.above(header_line + 1),
        separator=cells.separator,
    )
    decimal = "comma" if contains(table.sample.columns[value_name], ",") else "point"
    return replace(table, spelling=replace(cells.spelling, decimal=cells.spelling.decimal or decimal))
