"""A batch of any layout as one row for each value, with its id and its time."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from spde_hydro.arrays import Bools, Floats, Ints
from spde_hydro.errors import InputError
from spde_hydro.io.doubts import Doubt
from spde_hydro.io.opening.tables import Batch
from spde_hydro.io.records.layout import Layout
from spde_hydro.io.records.times import time_cells
from spde_hydro.io.records.values import gauge_name
from spde_hydro.io.text.arrays import CodedTexts, Column, as_texts, encoded, is_text, matching
from spde_hydro.io.text.dates import Times, parse_times
from spde_hydro.io.text.numbers import NumberForm, parse_numbers

_UNTIMED = "{files}: lines {names} have no time, and are left out"
_VALUE = r"^(\+?[.,]?\d|-([0-8]|9($|[^9])))"
"""The start of a number that is no code for a missing value, such as -99."""


class LongCells(NamedTuple):
    """A batch's cells of values that have an id and a time, with one element for each cell."""

    row: Ints
    """The cell's row in the batch."""
    column: Ints
    """The cell's column, as an index into the layout's `values`."""
    gauge: Ints
    ids: list[str]
    """What the codes in `gauge` stand for."""
    times: Times
    value: Floats
    """NaN where it is missing."""

    def where(self, is_kept: Bools) -> "LongCells":
        if is_kept.all():
            return self
        times = Times(self.times.clock[is_kept], self.times.offset[is_kept])
        return LongCells(
            self.row[is_kept], self.column[is_kept], self.gauge[is_kept], self.ids, times, self.value[is_kept]
        )

    def ids_where(self, is_chosen: Bools) -> list[str]:
        """The distinct ids of the chosen cells."""
        return [self.ids[code] for code in np.unique(self.gauge[is_chosen])]


def to_long_form(batch: Batch, layout: Layout, form: NumberForm, file: str, doubts: list[Doubt]) -> LongCells:
    """Reshape a batch to long form: one entry per cell of values, with its gauge, time and number.

    `layout` says which columns hold what, and `form` how numbers are written. Cells without a time or an id
    are dropped or refused. Warnings are appended to `doubts`, to be given later.
    """
    column_count = len(layout.values)
    row = np.tile(np.arange(len(batch)), column_count)
    column = np.repeat(np.arange(column_count, dtype=np.int32), len(batch))
    gauge, ids = _gauge_of_cells(batch, layout, column, file)

    # Unless each column has its own times, one column's are parsed and then repeated.
    timed_columns = layout.values if layout.time.across else layout.values[:1]
    written = pa.concat_arrays([time_cells(layout.time, batch, layout.id, name) for name in timed_columns])
    clock, offset = parse_times(written, layout.dates)
    clock = np.resize(clock, len(row))
    offset = np.resize(offset, len(row))

    cells = _stacked_values(batch, layout)
    is_empty_id = np.array([name == "" for name in ids])
    is_lost = np.isnat(clock) | is_empty_id[gauge]
    if is_lost.any():
        lost = np.flatnonzero(is_lost)
        times = as_texts(written.take(lost % len(written)))
        _check_dropped_cells(
            times, ~np.isnat(clock[lost]), cells.take(lost), batch.lines[row[lost]], file, doubts
        )
        is_kept = ~is_lost
        cells = cells.filter(is_kept)
        row = row[is_kept]
        column = column[is_kept]
        gauge = gauge[is_kept]
        clock = clock[is_kept]
        offset = offset[is_kept]
    value = parse_numbers(cells, form, file, batch.lines[row], doubts)
    return LongCells(row, column, gauge, ids, Times(clock, offset), value)


def _gauge_of_cells(batch: Batch, layout: Layout, column: Ints, file: str) -> CodedTexts:
    """Return the gauge's id for each cell of the columns of values, stacked one below the other.

    The id comes from the table's column of ids. Without one, it is the name of the cell's column if each
    column is a gauge, and otherwise the file's name. `column` is each cell's index among the value columns.
    """
    if layout.id is not None:
        codes, ids = encoded(batch.texts(layout.id))
        return CodedTexts(np.tile(codes, len(layout.values)), ids)
    if layout.are_gauges:
        return CodedTexts(column, list(map(gauge_name, layout.values)))
    return CodedTexts(np.zeros_like(column), [Path(file).stem])


def _stacked_values(batch: Batch, layout: Layout) -> Column:
    """The columns of values one after the other: as floats if all are numbers, and else as text."""
    columns = [batch.columns[name] for name in layout.values]
    if len(columns) == 1:
        return columns[0]
    if any(is_text(column) or pa.types.is_timestamp(column.type) for column in columns):
        return pa.concat_arrays(list(map(as_texts, columns)))
    return pa.concat_arrays([column.cast(pa.float64(), safe=False) for column in columns])


def _check_dropped_cells(
    times: Column, is_timed: Bools, cells: Column, lines: Ints, file: str, doubts: list[Doubt]
) -> None:
    """Refuse or warn of values that are about to be dropped because they lack a time or an id.

    `times` are those cells' times as written, and `is_timed` says which could be parsed. If the time starts
    with a digit, the row was meant as data, and is refused. Otherwise it is something like a row of means,
    and a warning is appended to `doubts`. Cells without a value are dropped silently.
    """
    has_value = matching(as_texts(cells), _VALUE)
    is_amiss = has_value & matching(times, r"^\d")
    if is_amiss.any():
        first = int(np.argmax(is_amiss))
        problem = "has no id" if is_timed[first] else "is not a year or date"
        raise InputError(f"{file}, line {lines[first]}: {times[first].as_py()!r} {problem}: correct it")
    if has_value.any():
        doubts.append(Doubt(_UNTIMED, file=file, names=np.unique(lines[has_value]).tolist()))
