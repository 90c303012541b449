"""Tables that have their columns already: pandas' frames and series, and Parquet files."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from spde_hydro.errors import InputError, listed
from spde_hydro.io.opening.spelling import Spelling
from spde_hydro.io.opening.tables import UNNAMED, Batch, Table, named_columns
from spde_hydro.io.text.arrays import as_column
from spde_hydro.io.text.names import VALUE_WORDS, id_names, name_key, named_quantity
from spde_hydro.io.units import unit_in

BATCH_CELLS = 1_500_000
_ISO_DATE = r"\d{4}-\d\d-\d\d"
"""A date such as `2001-03-09`."""
_YEAR = r"(1[89]|2[01])\d\d"
"""A year from 1800 to 2199."""


def table_of_frame(frame: pd.DataFrame | pd.Series, spelling: Spelling, name: str = "the table") -> Table:
    """Wrap a frame or a series as a `Table`. Its index becomes columns, unless it only numbers the rows."""
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    flat = _flatten_frame(pd.DataFrame(frame), name)
    step = _rows_in_batch(flat.shape[1])

    def read() -> Iterator[Batch]:
        for first in range(0, len(flat), step):
            yield _frame_to_batch(flat.iloc[first : first + step], first, name)

    return Table.of(name, spelling, read)


def of_parquet(path: Path, spelling: Spelling) -> Table:
    """A Parquet file as a `Table` that is read a batch at a time."""

    def read() -> Iterator[Batch]:
        first = 0
        try:
            with parquet.ParquetFile(path, pre_buffer=False, buffer_size=2**20) as file:
                schema = file.schema_arrow
                for rows in file.iter_batches(_rows_in_batch(len(schema)), use_threads=False):
                    frame = pa.Table.from_batches([rows], schema).to_pandas(date_as_object=False)
                    yield _frame_to_batch(_flatten_frame(frame, str(path)), first, str(path))
                    first += len(rows)
        except (InputError, MemoryError):
            raise
        except (ValueError, OSError, LookupError, TypeError, pa.ArrowException) as error:
            raise InputError(f"{path} is damaged ({error}): copy it again") from None

    return Table.of(str(path), spelling, read)


def _rows_in_batch(width: int) -> int:
    return BATCH_CELLS // max(width, 1) + 1


def _frame_to_batch(frame: pd.DataFrame, first: int, name: str) -> Batch:
    """Convert the frame's rows, without any geometry, to a `Batch` with line numbers from `first` + 1."""
    indices = named_columns(map(str, frame.columns), name)
    columns = {
        column: as_column(frame.iloc[:, index])
        for column, index in indices.items()
        if frame.dtypes.iloc[index].name != "geometry"
    }
    return Batch(first + 1 + np.arange(len(frame)), columns)


def _flatten_frame(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """Give the frame a single level of column names, and copy the levels of its index into columns.

    A level that only numbers the rows, or that has the name of an existing column, is not copied.
    """
    if frame.columns.nlevels > 1:
        frame = _with_one_level(frame, name)
    for level in reversed(range(frame.index.nlevels)):
        labels = frame.index.get_level_values(level)
        column = labels.name if labels.name is not None else _name_of_level(labels, frame)
        if column is not None and column not in frame.columns:
            frame = frame.copy(deep=False)
            frame.insert(0, column, labels.array)
    return frame


def _are_times(labels: pd.Index) -> bool:
    """Whether an index holds dates or times, as such or as text in ISO 8601."""
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex) or labels.inferred_type in ("date", "datetime"):
        return True
    return len(labels) > 0 and bool(re.match(_ISO_DATE, str(labels[0])))


def _name_of_level(labels: pd.Index, frame: pd.DataFrame) -> str | None:
    """Choose a column name for a nameless level of the frame's index; None if it only numbers the rows.

    Times are called `date`. Texts other than years are called `id`, unless the frame has a column of ids.
    """
    if _are_times(labels):
        return "date"
    if isinstance(labels, pd.RangeIndex) and labels.start == 0:
        return None
    are_names = labels.inferred_type == "string" and not labels.str.fullmatch(_YEAR).all()
    return "id" if are_names and not id_names(frame.columns) else UNNAMED


def _with_one_level(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """Flatten a frame with two levels of columns, such as (gauge, quantity) in either order.

    If exactly one label names a flow, the gauges' columns of that flow are stacked into a long table with a
    column `id`. If no label does, a level that has only one label is dropped. Anything else is refused.
    """
    if frame.columns.nlevels > 2:
        raise InputError(
            f"{name} has {frame.columns.nlevels} levels of columns: give one, with the gauges' ids"
        )
    is_bare = frame.columns.get_level_values(1) == ""  # as `reset_index` leaves a column
    bare = frame.loc[:, is_bare].droplevel(1, axis=1)
    frame = frame.loc[:, ~is_bare]
    labels = [list(frame.columns.unique(level)) for level in (0, 1)]
    flows = []
    for level in (0, 1):
        flows += [(level, label) for label in labels[level] if _names_flow(label)]
    if not flows:
        for level in (0, 1):
            if len(labels[level]) == 1:
                return pd.concat([bare, frame.droplevel(level, axis=1)], axis=1)
    if len(flows) != 1:
        raise InputError(
            f"{name} has two levels of columns ({listed(labels[0], 4)}; {listed(labels[1], 4)}): select the "
            "flow from one, so that the columns are the gauges' ids"
        )
    level, label = flows[0]
    by_gauge = frame.xs(label, axis=1, level=level)
    parts = [bare.assign(**{"id": gauge, str(label): by_gauge[gauge]}) for gauge in by_gauge]
    return pd.concat(parts)


def _names_flow(label: object) -> bool:
    """Whether a column's label stands for flow.

    A label that names a quantity must name runoff or discharge. Any other label counts if it is a word such
    as `value`, or states a unit of runoff.
    """
    quantity = named_quantity(str(label))
    if quantity is not None:
        return quantity == "runoff"
    return name_key(label) in VALUE_WORDS or bool(unit_in(str(label)))
