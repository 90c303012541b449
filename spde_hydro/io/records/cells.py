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


def lengthen(batch: Batch, layout: Layout, form: NumberForm, file: str, doubts: list[Doubt]) -> LongCells:
    """Stack the batch's columns of values, and give each cell its gauge, its time and its number."""
    column_count = len(layout.values)
    row = np.tile(np.arange(len(batch)), column_count)
    column = np.repeat(np.arange(column_count, dtype=np.int32), len(batch))
    gauge, ids = _gauges(batch, layout, column, file)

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
        _check_lost(times, ~np.isnat(clock[lost]), cells.take(lost), batch.lines[row[lost]], file, doubts)
        is_kept = ~is_lost
        cells = cells.filter(is_kept)
        row = row[is_kept]
        column = column[is_kept]
        gauge = gauge[is_kept]
        clock = clock[is_kept]
        offset = offset[is_kept]
    value = parse_numbers(cells, form, file, batch.lines[row], doubts)
    return LongCells(row, column, gauge, ids, Times(clock, offset), value)


def _gauges(batch: Batch, layout: Layout, column: Ints, file: str) -> CodedTexts:
    """The id of each stacked cell: from the column of ids, from its own `column`'s name, or the file's."""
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


def _check_lost(
    times: Column, is_timed: Bools, cells: Column, lines: Ints, file: str, doubts: list[Doubt]
) -> None:
    """Check the cells that lack a time or an id, and are left out.

    A value without an id, or beside a number that is no date, is refused. One beside a word, as in a row of
    means, is added to the `doubts`.
    """
    has_value = matching(as_texts(cells), _VALUE)
    is_amiss = has_value & matching(times, r"^\d")
    if is_amiss.any():
        first = int(np.argmax(is_amiss))
        problem = "has no id" if is_timed[first] else "is not a year or date"
        raise InputError(f"{file}, line {lines[first]}: {times[first].as_py()!r} {problem}: correct it")
    if has_value.any():
        doubts.append(Doubt(_UNTIMED, file, np.unique(lines[has_value]).tolist()))
