"""Polygons with their ids: the gauges' catchments, targets, and networks of units."""

import os
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame, GeoSeries
from pyproj import CRS

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.ids import IdIndex, id_texts
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.keys import IdCandidates, Partner, counts_rows, find_id, is_key
from spde_hydro.io.networks import DOWN_COLUMNS, read_network, warn_if_clipped
from spde_hydro.io.opening.frames import table_of_frame
from spde_hydro.io.opening.spelling import Spelling
from spde_hydro.io.paths import GivenCrs
from spde_hydro.io.plans import ReadingPlan, announce
from spde_hydro.io.polygons import ShapeSource, read_shapes
from spde_hydro.io.text.names import column_named, id_names, word
from spde_hydro.limits import check_limit
from spde_hydro.text import number

_AREA_TOLERANCE = 0.1

TargetSource: TypeAlias = ShapeSource | Catchments | None
"""What a user may give as targets. None stands for the gauges' own catchments."""


def read_catchments(
    source: ShapeSource,
    id: str | None,
    crs: GivenCrs,
    partner_in: Callable[[IdCandidates], Partner] | None = None,
    values: Sequence[str | None] = (),
) -> Catchments:
    """Read the gauges' catchments. They are whole basins, so a column `next_down` does not make a network.

    `partner_in` gives the records' ids, which settle any doubt of the polygons'. `values` name columns that
    hold no ids.
    """
    frame = read_shapes(source, crs, usual="catchments")
    check_limit("gauges", len(frame), "split the region")
    links = [name for name in frame if str(name).casefold() in DOWN_COLUMNS]
    frame = _with_index(frame.drop(columns=links))
    named = [column_named(_attributes(frame), name) for name in values]
    used = [column for column in named if column is not None]
    keyed = _keyed(frame, source_name(source, "polygons"), [*used, column_named(frame, "area_km2")])
    usual = id_names(keyed.columns)
    is_clear = len(usual) == 1 and (len(keyed.columns) == 1 or not counts_rows(keyed.texts(usual[0])))
    partner = None
    if partner_in is not None and not is_clear and column_named(keyed.columns, id) is None:
        partner = partner_in(keyed)
    column = ids_of_rows(frame, keyed, id, partner, is_joined=partner_in is not None)
    return _announced(frame, keyed.name, column, None, used)


def read_targets(
    source: TargetSource, gauged: Catchments, id: str | None = None, crs: GivenCrs = None
) -> Catchments:
    """Read targets into the gauges' working CRS. Catchments that a user took from a fit pass as they are."""
    if source is None:
        return gauged
    if isinstance(source, Catchments):
        return source
    if not isinstance(source, GeoDataFrame | GeoSeries | str | os.PathLike):
        raise InputError("targets must be a GeoDataFrame of polygons, or the path of a vector file")
    frame = _with_index(read_network(source, crs))
    keyed = _keyed(frame, source_name(source, "polygons"), [column_named(frame, "area_km2")])
    if column_named(keyed.columns, id) is None and "next_down" not in frame:
        id = _like_the_gauges(keyed, gauged)
    targets = _announced(frame, keyed.name, ids_of_rows(frame, keyed, id), gauged.crs)
    warn_if_clipped(targets)
    return targets


def read_units(source: ShapeSource, id: str | None, crs: GivenCrs) -> Catchments:
    """Read a network of units, into a working CRS of its own."""
    frame = _with_index(read_network(source, crs))
    if "next_down" not in frame:
        raise InputError(
            "the polygons are no network: they need id and next_down, or their publisher's own columns"
        )
    keyed = _keyed(frame, source_name(source, "units"))
    units = _announced(frame, keyed.name, ids_of_rows(frame, keyed, None if "id" in frame else id), None)
    warn_if_clipped(units)
    return units


def source_name(source: object, what: str) -> str:
    """What to call the source in a message."""
    return str(source) if isinstance(source, str | os.PathLike) else f"the table of {what}"


def _attributes(frame: GeoDataFrame) -> list[str]:
    return [name for name in frame if frame[name].dtype.name != "geometry"]


def _keyed(frame: GeoDataFrame, name: str, others: Sequence[str | None] = ()) -> IdCandidates:
    """The frame's columns that may hold ids, which is all but its geometry and the `others`."""
    columns = [column for column in _attributes(frame) if column not in others]
    return IdCandidates(name, columns, lambda column: id_texts(frame[column]))


def _with_index(frame: GeoDataFrame) -> GeoDataFrame:
    """The frame with its index as a column, if that is named like ids."""
    if id_names([frame.index.name]) and frame.index.name not in frame:
        return frame.reset_index()
    return frame


def _announced(
    frame: GeoDataFrame, name: str, column: str | None, crs: CRS | None, values: Sequence[str] = ()
) -> Catchments:
    """Announce how the frame's columns are used, and make catchments with the ids in `column`."""
    roles = {
        "id": column,
        "stated area": column_named(frame, "area_km2"),
        "network": "next_down" if "next_down" in frame else None,
        "values": values,
    }
    remarks = ["the ids are the row numbers, or a frame's index"] if column is None else []
    announce(ReadingPlan.of(name, [other for other in _attributes(frame) if other != "fid"], roles, remarks))
    return Catchments.from_frame(frame, id_column=column, crs=crs)


def ids_of_rows(
    frame: pd.DataFrame,
    keyed: IdCandidates,
    asked: str | None,
    partner: Partner | None = None,
    is_joined: bool = False,
) -> str | None:
    """The column that has an id for each row; None stands for the index.

    Row numbers are reported if a column may have been meant, or if another file `is_joined` by them.
    """
    column = find_id(keyed, asked, partner)
    if column is not None and (word(column) in ("id", word(asked or "")) or is_key(keyed.texts(column))):
        return column
    if frame.index.name or not frame.index.equals(pd.RangeIndex(len(frame))):
        return None
    if column is not None:
        ids = pd.Series(keyed.texts(column))
        repeated = listed(ids[ids.duplicated()].unique()) or "no id"
        problem = f"{keyed.name} has {repeated} more than once in its column {column}"
        if is_joined:
            raise InputError(f"{problem}: dissolve each catchment's parts into one row, or give another --id")
        warn(f"{problem}, so its ids are the row numbers, from 0: --id names a better column")
        return None
    labels = [name for name in keyed.columns if name != "fid" and _is_labels(frame[name])]
    if labels or is_joined:
        advice = f"if {listed(labels)} has them, name it with --id" if labels else "add a column id"
        warn(f"{keyed.name} has no id that is recognised, so its ids are the row numbers, from 0: {advice}")
    return None


def _is_labels(column: pd.Series) -> bool:
    """Whether a column could hold ids: all its values differ, and none has a fraction."""
    has_fractions = column.dtype.kind == "f" and not (column % 1 == 0).all()
    return not has_fractions and column.astype(str).is_unique


def _like_the_gauges(keyed: IdCandidates, gauged: Catchments) -> str | None:
    """The targets' column by which the gauges are known, unless they have a better one; or None."""
    column = column_named(keyed.columns, partner_of(gauged).column)
    if column is None or column == "fid":
        return None
    ids = keyed.texts(column)
    if not is_key(ids) or not all(ids):
        return None
    usual = find_id(keyed, None)
    was_passed_over = usual in gauged.source.columns and counts_rows(keyed.texts(usual))
    return column if usual is None or was_passed_over else None


def partner_of(shapes: Catchments) -> Partner:
    """The polygons' ids and the column that they came from, by which tables are joined to them.

    There is no column if the ids are an index.
    """

    def find() -> Partner:
        columns = _attributes(shapes.source)
        for name in dict.fromkeys([*id_names(columns), *columns]):
            cells = shapes.source[name]
            starts_alike = id_texts(cells[:1])[0] == shapes.ids[0]  # which spares converting most columns
            if starts_alike and np.array_equal(id_texts(cells), shapes.ids):
                return Partner(IdIndex(shapes.ids), name)
        return Partner(IdIndex(shapes.ids), None)

    return shapes.memo("partner", find)


def column_numbers(
    shapes: Catchments, name: str, decimal: str | None = None, has_percents: bool = False
) -> Floats:
    """The numbers in one of the polygons' own columns, which may be written as text."""
    column = column_named(_attributes(shapes.source), name)
    if column is None:
        raise InputError(
            f"the polygons have no column {name!r}, only {listed(_attributes(shapes.source), 20)}"
        )
    cells = shapes.source[column]
    if cells.dtype.kind == "b":
        return cells.to_numpy(float, na_value=np.nan)
    table = table_of_frame(cells.rename("value"), Spelling(decimal=decimal), f"column {column}").whole()
    return table.numbers("value", has_percents)


def stated_areas(shapes: Catchments, rows: Ints | None = None) -> Floats:
    """The areas in km², from the column `area_km2` or else the polygons.

    A warning names those among `rows` whose stated area differs from their polygon's.
    """
    of_polygons = shapes.areas / 1e6
    if column_named(shapes.source, "area_km2") is None:
        return of_polygons
    stated = column_numbers(shapes, "area_km2")
    areas = np.where(stated > 0, stated, of_polygons)
    off = np.flatnonzero(abs(of_polygons / areas - 1) > _AREA_TOLERANCE)
    if rows is not None:
        off = np.intersect1d(off, rows)
    if len(off):
        pairs = (f"{shapes.ids[k]} ({number(areas[k])} and {number(of_polygons[k])} km²)" for k in off)
        warn(
            "the stated area, which converts discharge, and the polygon's differ by over 10% for "
            f"{listed(pairs)}"
        )
    return areas
