"""A first look at the records' ids, for polygons that have several columns which may be theirs."""

from pathlib import Path
from typing import Any

import numpy as np

from spde_hydro.catchments.ids import IdIndex
from spde_hydro.errors import collecting
from spde_hydro.io.keys import Keyed, Partner, is_key
from spde_hydro.io.opening.spelling import Spelling
from spde_hydro.io.opening.tables import Table
from spde_hydro.io.records.asked import Asked
from spde_hydro.io.records.calendars import time_columns
from spde_hydro.io.records.layout import id_column
from spde_hydro.io.records.stream import origins_of
from spde_hydro.io.records.values import gauge_name
from spde_hydro.io.text.arrays import distinct, matching
from spde_hydro.io.text.names import column_named


def partner_in(sources: Any, spelling: Spelling, asked: Asked, polygons: Keyed) -> Partner:
    """The ids in the first table's column of them; or else the names of its columns, and of all the files."""
    origins = origins_of(sources)
    with collecting():  # it is read again
        table = next(filter(None, (origin.table(spelling, asked) for origin in origins)), None)
    column = None
    if table:
        column = id_column(table, asked) or _shared_column(table, polygons)
    if table and column:
        ids = distinct(table.sample.texts(column))
    else:
        ids = [Path(origin.source).stem for origin in origins if isinstance(origin.source, str | Path)]
        ids += map(gauge_name, table.columns if table else ())
    return Partner(IdIndex(np.array(list(dict.fromkeys(ids)), dtype=object)), column or None)


def _shared_column(table: Table, polygons: Keyed) -> str | None:
    """One that the polygons have by the same name, with several of the same labels."""
    for column in table.columns:
        theirs = column_named(polygons.columns, column)
        if theirs is None or column in time_columns(table).values() or not is_key(polygons.texts(theirs)):
            continue
        texts = table.sample.texts(column)
        rows = IdIndex(polygons.texts(theirs)).rows_if_clear(np.array(distinct(texts), dtype=object))
        if (rows >= 0).sum() > max(1, len(rows) / 2) and not matching(texts, r"^\d+[.,]\d+$").any():
            return column
    return None
