"""A first look at the records' ids, for polygons that have several columns which may be theirs."""

from pathlib import Path

import numpy as np

from spde_hydro.catchments.ids import IdIndex
from spde_hydro.errors import collecting
from spde_hydro.io.keys import IdCandidates, Partner, is_key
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


def partner_in(
    sources: RecordsSources, spelling: Spelling, asked: RecordChoices, polygons: IdCandidates
) -> Partner:
    """The ids that the records seem to have, by a look at their first table.

    If that has no column of ids, any of its columns' names and of all the files' names may be one.
    """
    origins = origins_of(sources)
    table = _first_table(origins, spelling, asked)
    if table is not None:
        column = find_id_column(table, asked) or _shared_column(table, polygons)
        if column:
            return Partner(_index_of(distinct(table.sample.texts(column))), column)
    names = [Path(origin.source).stem for origin in origins if isinstance(origin.source, str | Path)]
    if table is not None:
        names += [gauge_name(column) for column in table.columns]
    return Partner(_index_of(names), None)


def _first_table(origins: list[Origin], spelling: Spelling, asked: RecordChoices) -> Table | None:
    """The first table that holds records. Its warnings are dropped, since it will be read again."""
    with collecting():
        for origin in origins:
            table = origin.table(spelling, asked)
            if table is not None:
                return table
    return None


def _index_of(ids: list[str]) -> IdIndex:
    return IdIndex(np.array(list(dict.fromkeys(ids)), dtype=object))


def _shared_column(table: Table, polygons: IdCandidates) -> str | None:
    """A column that the polygons have too, and most of whose labels each name one polygon; or None."""
    for column in table.columns:
        in_polygons = column_named(polygons.columns, column)
        if in_polygons is None or column in time_columns(table).values():
            continue
        labels = polygons.texts(in_polygons)
        if not is_key(labels):
            continue
        texts = table.sample.texts(column)
        rows = IdIndex(labels).rows_if_clear(np.array(distinct(texts), dtype=object))
        most_match = (rows >= 0).sum() > max(1, len(rows) / 2)
        if most_match and not matching(texts, r"^\d+[.,]\d+$").any():  # decimals are measurements
            return column
    return None
