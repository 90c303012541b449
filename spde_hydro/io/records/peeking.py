"""A first look at the records' ids, for polygons that have several columns which may be theirs."""

from pathlib import Path

import numpy as np

from spde_hydro.catchments.ids import IdIndex
from spde_hydro.errors import collecting
from spde_hydro.io.keys import IdCandidates, JoinKey, are_unique
from spde_hydro.io.opening.spelling import Spelling
from spde_hydro.io.opening.tables import Table
from spde_hydro.io.paths import RecordsSources
from spde_hydro.io.records.asked import RecordChoices
from spde_hydro.io.records.calendars import time_columns
from spde_hydro.io.records.layout import find_id_column
from spde_hydro.io.records.stream import Origin, origins_of
from spde_hydro.io.records.values import gauge_name
from spde_hydro.io.text.arrays import distinct, matching
from spde_hydro.io.text.names import column_named

_DECIMAL_NUMBER = r"^\d+[.,]\d+$"
"""A cell such as `12.5` or `12,5`."""


def peek_join_key(
    sources: RecordsSources, spelling: Spelling, choices: RecordChoices, polygons: IdCandidates
) -> JoinKey:
    """Read the ids in the first table of records, to help in choosing the polygons' column of ids.

    `polygons` are the polygons' columns that may hold ids. If the table has no column of ids, its gauges may
    be named by its columns or by the files. All those names are then returned as possible ids.
    """
    origins = origins_of(sources)
    table = _first_table(origins, spelling, choices)
    if table is not None:
        column = find_id_column(table, choices) or _shared_column(table, polygons)
        if column:
            return JoinKey(_index_of(distinct(table.sample.texts(column))), column=column)
    names = [Path(origin.source).stem for origin in origins if isinstance(origin.source, str | Path)]
    if table is not None:
        names += [gauge_name(column) for column in table.columns]
    return JoinKey(_index_of(names), column=None)


def _first_table(origins: list[Origin], spelling: Spelling, choices: RecordChoices) -> Table | None:
    """The first table that holds records. Its warnings are dropped, since it will be read again."""
    with collecting():
        for origin in origins:
            table = origin.table(spelling, choices)
            if table is not None:
                return table
    return None


def _index_of(ids: list[str]) -> IdIndex:
    return IdIndex(np.array(list(dict.fromkeys(ids)), dtype=object))


def _shared_column(table: Table, polygons: IdCandidates) -> str | None:
    """Find a column of the records that can join them to the polygons; None if there is none.

    The polygons must have a column of the same name with unique values, and most of the distinct values in
    the records' column must be among those.
    """
    for column in table.columns:
        in_polygons = column_named(polygons.columns, column)
        if in_polygons is None or column in time_columns(table).values():
            continue
        labels = polygons.texts(in_polygons)
        if not are_unique(labels):
            continue
        texts = table.sample.texts(column)
        rows = IdIndex(labels).rows_if_clear(np.array(distinct(texts), dtype=object))
        most_match = (rows >= 0).sum() > max(1, len(rows) / 2)
        if most_match and not matching(texts, _DECIMAL_NUMBER).any():  # decimals are measurements
            return column
    return None
