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
from spde_hydro.io.text.arrays import Column, as_texts, encoded, is_text, matching
from spde_hydro.io.text.dates import Times, parse_times
from spde_hydro.io.text.numbers import NumberForm, parse_numbers

_UNTIMED = "{files}: lines {names} have no time, and are left out"


class Long(NamedTuple):
    """The cells of values that have an id and a time."""

    row: Ints
    """In the batch."""
    column: Ints
    """Among the layout's values."""
    gauge: Ints
    ids: list[str]
    """What the codes in `gauge` stand for."""
    times: Times
    value: Floats
    """NaN where it is missing."""


def lengthen(batch: Batch, layout: Layout, form: NumberForm, file: str, doubts: list[Doubt]) -> Long:
    count = len(layout.values)
    row = np.tile(np.arange(len(batch)), count)
    column = np.repeat(np.arange(count, dtype=np.int32), len(batch))
    if layout.id is not None:
        codes, ids = encoded(batch.texts(layout.id))
        gauge = np.tile(codes, count)
    elif layout.are_gauges:
        gauge, ids = column, list(map(gauge_name, layout.values))
    else:
        gauge, ids = np.zeros_like(column), [Path(file).stem]

    timed_columns = layout.values if layout.time.across else layout.values[:1]
    written = pa.concat_arrays([time_cells(layout.time, batch, layout.id, name) for name in timed_columns])
    clock, offset = (np.resize(array, len(row)) for array in parse_times(written, layout.dates))

    cells = _values(batch, layout)
    is_lost = np.isnat(clock) | np.array([not name for name in ids])[gauge]
    if is_lost.any():
        lost = np.flatnonzero(is_lost)
        times = as_texts(written.take(lost % len(written)))
        _check_lost(times, ~np.isnat(clock[lost]), cells.take(lost), batch.lines[row[lost]], file, doubts)
        cells = cells.filter(~is_lost)
        row, column, gauge, clock, offset = (array[~is_lost] for array in (row, column, gauge, clock, offset))
    value = parse_numbers(cells, form, file, batch.lines[row], doubts)
    return Long(row, column, gauge, ids, Times(clock, offset), value)


def _values(batch: Batch, layout: Layout) -> Column:
    columns = [batch.columns[name] for name in layout.values]
    if len(columns) == 1:
        return columns[0]
    if any(is_text(column) or pa.types.is_timestamp(column.type) for column in columns):
        return pa.concat_arrays(list(map(as_texts, columns)))
    return pa.concat_arrays([column.cast(pa.float64(), safe=False) for column in columns])


def _check_lost(
    times: Column, is_timed: Bools, cells: Column, lines: Ints, file: str, doubts: list[Doubt]
) -> None:
    """A value whose time or id is amiss is refused. One beside a word, as in a row of means, is left out."""
    has_value = matching(as_texts(cells), r"^(\+?[.,]?\d|-([0-8]|9($|[^9])))")
    is_amiss = has_value & matching(times, r"^\d")
    if is_amiss.any():
        first = int(np.argmax(is_amiss))
        problem = "has no id" if is_timed[first] else "is not a year or date"
        raise InputError(f"{file}, line {lines[first]}: {times[first].as_py()!r} {problem}: correct it")
    if has_value.any():
        doubts.append(Doubt(_UNTIMED, file, np.unique(lines[has_value]).tolist()))
