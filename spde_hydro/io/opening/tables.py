"""A table with named columns, whose rows come in batches."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from spde_hydro.arrays import Bools, Floats, Ints, Objects
from spde_hydro.errors import InputError, listed
from spde_hydro.io.doubts import Doubt, warn_of
from spde_hydro.io.opening.spelling import Spelling
from spde_hydro.io.text.arrays import Column, Texts, as_objects, as_texts, distinct
from spde_hydro.io.text.names import column_named, first_named
from spde_hydro.io.text.numbers import NumberForm, decimal_mark, parse_numbers

UNNAMED = "unnamed first column"


@dataclass(frozen=True, eq=False)
class Batch:
    """Some rows, and the `lines` of the file that they are in."""

    lines: Ints
    columns: dict[str, Column]

    @classmethod
    def concatenate(cls, batches: list["Batch"]) -> "Batch":
        columns = {
            name: pa.concat_arrays([batch.columns[name] for batch in batches]) for name in batches[0].columns
        }
        return cls(np.concatenate([batch.lines for batch in batches]), columns)

    def __len__(self) -> int:
        return len(self.lines)

    def texts(self, column: str) -> Texts:
        return as_texts(self.columns[column])

    def where(self, is_kept: Bools) -> "Batch":
        if is_kept.all():
            return self
        return Batch(
            self.lines[is_kept], {name: cells.filter(is_kept) for name, cells in self.columns.items()}
        )


class Stated(NamedTuple):
    """What a publisher's format is known to hold, so that the plan need not work it out."""

    publisher: str = ""
    date: str | None = None
    value: str | None = None
    unit: str = ""


@dataclass(frozen=True, eq=False)
class Table:
    """A table that is read in batches of rows, of which only the first is kept in memory."""

    name: str
    """The file's name, for messages."""
    spelling: Spelling
    sample: Batch
    """The first batch."""
    is_whole: bool
    """Whether the sample has all the rows."""
    batches: Callable[[], Iterable[Batch]]
    """Gives all the batches, from the start."""
    preamble: str = ""
    """The text above the header."""
    separator: str = ""
    is_encoding_guessed: bool = False
    """Whether the text had no known encoding, and was read as cp1252."""
    stated: Stated = field(default_factory=Stated)

    @classmethod
    def of(cls, name: str, spelling: Spelling, read: Callable[[], Iterable[Batch]], **fields: Any) -> "Table":
        """Make a table whose batches come from `read`, which must start anew each time that it is called.

        `fields` are the table's optional ones, such as its `preamble`.
        """
        batches = filter(len, read())
        sample = next(batches, None)
        if sample is None:
            raise InputError(f"{name} has no rows below its header")
        if next(batches, None) is None:
            return cls(name, spelling, sample, is_whole=True, batches=lambda: [sample], **fields)
        return cls(name, spelling, sample, is_whole=False, batches=lambda: filter(len, read()), **fields)

    def reshaped(self, reshape: Callable[[Batch], Batch]) -> "Table":
        """This table with each batch changed by `reshape` as it is read."""

        def read() -> Iterator[Batch]:
            return map(reshape, self.batches())

        table = Table.of(self.name, self.spelling, read)
        return replace(self, sample=table.sample, is_whole=table.is_whole, batches=table.batches)

    def whole(self) -> "Table":
        """This table with all its rows in the sample."""
        if self.is_whole:
            return self
        rows = Batch.concatenate(list(self.batches()))
        return replace(self, sample=rows, is_whole=True, batches=lambda: [rows])

    @property
    def columns(self) -> list[str]:
        return list(self.sample.columns)

    def find(self, names: Iterable[str]) -> str | None:
        """Return the column that has one of these names, trying them in order; None if there is none.

        The names must be in lower case and without punctuation. The columns' names are compared in that form.
        """
        return first_named(self.columns, names)

    def need(self, name: str) -> str:
        """The column with this name, in any spelling. A table without it is refused."""
        column = column_named(self.columns, name)
        if column is None:
            raise InputError(f"{self.name} has no column {name!r}, only {listed(self.columns, 20)}")
        return column

    def distinct(self, column: str) -> list[str]:
        """The texts that a column has in any batch."""
        texts: dict[str, None] = {}
        for batch in self.batches():
            texts |= dict.fromkeys(distinct(batch.texts(column)))
        return list(texts)

    def texts(self, column: str) -> Objects:
        """The cells of a column as text, in the first batch of rows only."""
        return as_objects(self.sample.texts(column))

    def numbers(self, column: str, has_percents: bool = False) -> Floats:
        """Parse a column as numbers, in the first batch of rows only.

        Words, and codes for missing values such as -999, become NaN with a warning.
        """
        cells = self.sample.columns[column]
        decimal = self.spelling.decimal or decimal_mark([cells], self.name, self.separator)
        doubts: list[Doubt] = []
        form = NumberForm(decimal, has_percents=has_percents)
        values = parse_numbers(cells, form, self.name, self.sample.lines, doubts)
        warn_of(doubts)
        return values


def named_columns(names: Iterable[str], file: str) -> dict[str, int]:
    """Map each column's name to its position, and refuse a name that comes twice.

    Columns without a name are left out. Only a nameless first column is kept, as `UNNAMED`, because pandas
    and R write a table's index that way.
    """
    indices: dict[str, int] = {}
    for index, name in enumerate(names):
        if name in indices:
            raise InputError(f"{file} has more than one column {name}: rename them")
        if name or index == 0:
            indices[name or UNNAMED] = index
    return indices
