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
from spde_hydro.io.keys import IdCandidates, JoinKey, are_row_numbers, are_unique, find_id
from spde_hydro.io.networks import DOWN_COLUMNS, read_network, warn_if_clipped
from spde_hydro.io.opening.frames import table_of_frame
from spde_hydro.io.opening.spelling import Spelling
from spde_hydro.io.paths import GivenCrs
from spde_hydro.io.plans import ReadingPlan, report_plan
from spde_hydro.io.polygons import ShapeSource, read_shapes
from spde_hydro.io.text.names import column_named, id_names, name_key
from spde_hydro.limits import check_limit
from spde_hydro.text import number

_AREA_TOLERANCE = 0.1

TargetSource: TypeAlias = ShapeSource | Catchments | None
"""What a user may give as targets. None stands for the gauges' own catchments."""


def read_catchments(
    source: ShapeSource,
    id: str | None,
    crs: GivenCrs,
    peek_records: Callable[[IdCandidates], JoinKey] | None = None,
    values: Sequence[str | None] = (),
) -> Catchments:
    """Read the polygons of the gauged catchments, and find their column of ids.

    The polygons are whole basins, so any column of downstream links, such as `next_down`, is dropped.

    `peek_records` is given if records will be joined to the polygons. It reads the records' ids, and is
    called only if neither `id` nor the columns' names settle which column has the polygons' ids. `values`
    names the columns that hold values or covariates, and so cannot hold the ids.
    """
    frame = read_shapes(source, crs, usual="catchments")
    check_limit("gauges", len(frame), "split the region")
    links = [name for name in frame if str(name).casefold() in DOWN_COLUMNS]
    frame = _with_index(frame.drop(columns=links))
    named = [column_named(_attribute_columns(frame), name) for name in values]
    used = [column for column in named if column is not None]
    id_candidates = _id_candidates(
        frame, source_name(source, "polygons"), excluded=[*used, column_named(frame, "area_km2")]
    )
    usual = id_names(id_candidates.columns)
    # One usual name settles it, unless that column only numbers the rows and there are others to choose from.
    is_clear = len(usual) == 1 and (
        len(id_candidates.columns) == 1 or not are_row_numbers(id_candidates.texts(usual[0]))
    )
    other_key = None
    if peek_records is not None and not is_clear and column_named(id_candidates.columns, id) is None:
        other_key = peek_records(id_candidates)
    column = choose_id_column(frame, id_candidates, id, other_key, is_joined=peek_records is not None)
    return _build_catchments(frame, id_candidates.name, column=column, crs=None, values=used)


def read_targets(
    source: TargetSource, gauged: Catchments, id: str | None = None, crs: GivenCrs = None
) -> Catchments:
    """Read the polygons to predict for, and project them into the working CRS of the `gauged` catchments.

    With no source, the gauged catchments are the targets. A `Catchments` object is returned unchanged.
    """
    if source is None:
        return gauged
    if isinstance(source, Catchments):
        return source
    if not isinstance(source, GeoDataFrame | GeoSeries | str | os.PathLike):
        raise InputError("targets must be a GeoDataFrame of polygons, or the path of a vector file")
    frame = _with_index(read_network(source, crs))
    id_candidates = _id_candidates(
        frame, source_name(source, "polygons"), excluded=[column_named(frame, "area_km2")]
    )
    if column_named(id_candidates.columns, id) is None and "next_down" not in frame:
        id = _id_column_like_gauges(id_candidates, gauged)
    targets = _build_catchments(
        frame, id_candidates.name, column=choose_id_column(frame, id_candidates, id), crs=gauged.crs
    )
    warn_if_clipped(targets)
    return targets


def read_units(source: ShapeSource, id: str | None, crs: GivenCrs) -> Catchments:
    """Read a river network's unit polygons, which `next_down` links, and choose a working CRS for them."""
    frame = _with_index(read_network(source, crs))
    if "next_down" not in frame:
        raise InputError(
            "the polygons are no network: they need id and next_down, or their publisher's own columns"
        )
    id_candidates = _id_candidates(frame, source_name(source, "units"))
    # `next_down` refers to the column `id` if there is one. The user's `--id` is then for the outlets alone.
    given_name = None if "id" in frame else id
    id_column = choose_id_column(frame, id_candidates, given_name)
    units = _build_catchments(frame, id_candidates.name, column=id_column, crs=None)
    warn_if_clipped(units)
    return units


def source_name(source: object, what: str) -> str:
    """What to call the source in a message."""
    return str(source) if isinstance(source, str | os.PathLike) else f"the table of {what}"


def _attribute_columns(frame: GeoDataFrame) -> list[str]:
    return [name for name in frame if frame[name].dtype.name != "geometry"]


def _id_candidates(frame: GeoDataFrame, name: str, excluded: Sequence[str | None] = ()) -> IdCandidates:
    """Collect the frame's columns that may hold ids: all except its geometry and the `excluded` ones."""
    columns = [column for column in _attribute_columns(frame) if column not in excluded]
    return IdCandidates(name, columns, lambda column: id_texts(frame[column]))


def _with_index(frame: GeoDataFrame) -> GeoDataFrame:
    """Turn the frame's index into a column if the index has a name such as `id` or `station`."""
    if id_names([frame.index.name]) and frame.index.name not in frame:
        return frame.reset_index()
    return frame


def _build_catchments(
    frame: GeoDataFrame, name: str, column: str | None, crs: CRS | None, values: Sequence[str] = ()
) -> Catchments:
    """Make `Catchments` from the frame, and report to the user how its columns were used.

    `column` holds the ids; with None, the frame's index does. `crs` is the working CRS; with None, a suitable
    one is chosen. `values` are the columns that hold values, and `name` is the file's name for the report.
    """
    roles = {
        "id": column,
        "stated area": column_named(frame, "area_km2"),
        "network": "next_down" if "next_down" in frame else None,
        "values": values,
    }
    remarks = ["the ids are the row numbers, or a frame's index"] if column is None else []
    report_plan(
        ReadingPlan.of(name, [other for other in _attribute_columns(frame) if other != "fid"], roles, remarks)
    )
    return Catchments.from_frame(frame, id_column=column, crs=crs)


def choose_id_column(
    frame: pd.DataFrame,
    id_candidates: IdCandidates,
    given_name: str | None,
    other_key: JoinKey | None = None,
    is_joined: bool = False,
) -> str | None:
    """Return the column that gives each row of the frame its id, or None if the index must serve.

    `given_name` is the user's `--id`. `other_key` has the ids of another input, which help to choose among
    several columns. A column with repeated ids is returned only if it is called `id` or the user named it.

    If the index is just the row numbers, a warning says so when some column may have been meant as the ids,
    or when another file is to be joined by id (`is_joined`). Repeated ids are then an error if `is_joined`.
    """
    column = find_id(id_candidates, given_name, other_key)
    if column is not None and (
        name_key(column) in ("id", name_key(given_name or "")) or are_unique(id_candidates.texts(column))
    ):
        return column
    if frame.index.name or not frame.index.equals(pd.RangeIndex(len(frame))):
        return None
    if column is not None:
        ids = pd.Series(id_candidates.texts(column))
        repeated = listed(ids[ids.duplicated()].unique()) or "no id"
        problem = f"{id_candidates.name} has {repeated} more than once in its column {column}"
        if is_joined:
            raise InputError(f"{problem}: dissolve each catchment's parts into one row, or give another --id")
        warn(f"{problem}, so its ids are the row numbers, from 0: --id names a better column")
        return None
    labels = [name for name in id_candidates.columns if name != "fid" and _could_hold_ids(frame[name])]
    if labels or is_joined:
        advice = f"if {listed(labels)} has them, name it with --id" if labels else "add a column id"
        warn(
            f"{id_candidates.name} has no id that is recognised, "
            f"so its ids are the row numbers, from 0: {advice}"
        )
    return None


def _could_hold_ids(column: pd.Series) -> bool:
    """Whether a column could hold ids: all its values differ, and none has a fraction."""
    has_fractions = column.dtype.kind == "f" and not (column % 1 == 0).all()
    return not has_fractions and column.astype(str).is_unique


def _id_column_like_gauges(id_candidates: IdCandidates, gauged: Catchments) -> str | None:
    """Return the targets' column that has the same name as the gauges' column of ids, if it suits.

    The column's values must be unique and not empty. If the targets also have a column with a usual name
    for ids, that one normally has priority. The result is None if the column is missing, unfit or outranked.
    """
    column = column_named(id_candidates.columns, join_key_of(gauged).column)
    # A GeoPackage numbers its own features in `fid`, so that column means nothing in another file.
    if column is None or column == "fid":
        return None
    ids = id_candidates.texts(column)
    if not are_unique(ids) or not all(ids):
        return None
    usual_column = find_id(id_candidates, given_name=None)
    if usual_column is None:
        return column
    # The usual column loses its priority if it only numbers the rows, and the gauges have one of that name.
    if usual_column in gauged.source.columns and are_row_numbers(id_candidates.texts(usual_column)):
        return column
    return None


def join_key_of(shapes: Catchments) -> JoinKey:
    """Return the polygons' ids and the name of the column that holds them, for joining tables to them.

    The column is found by comparing each one with the ids. It is None if the ids came from an index.
    """

    def find() -> JoinKey:
        columns = _attribute_columns(shapes.source)
        for name in dict.fromkeys([*id_names(columns), *columns]):
            cells = shapes.source[name]
            starts_alike = id_texts(cells[:1])[0] == shapes.ids[0]  # which spares converting most columns
            if starts_alike and np.array_equal(id_texts(cells), shapes.ids):
                return JoinKey(IdIndex(shapes.ids), column=name)
        return JoinKey(IdIndex(shapes.ids), column=None)

    return shapes.memo("join key", find)


def column_numbers(
    shapes: Catchments, name: str, decimal: str | None = None, has_percents: bool = False
) -> Floats:
    """The numbers in one of the polygons' own columns, which may be written as text."""
    column = column_named(_attribute_columns(shapes.source), name)
    if column is None:
        raise InputError(
            f"the polygons have no column {name!r}, only {listed(_attribute_columns(shapes.source), 20)}"
        )
    cells = shapes.source[column]
    if cells.dtype.kind == "b":
        return cells.to_numpy(float, na_value=np.nan)
    table = table_of_frame(cells.rename("value"), Spelling(decimal=decimal), f"column {column}").whole()
    return table.numbers("value", has_percents)


def stated_areas(shapes: Catchments, rows: Ints | None = None) -> Floats:
    """Return each catchment's area in km²: its positive `area_km2`, or else the area of its polygon.

    A warning names the catchments whose two areas differ by over 10%. If `rows` is given, only the catchments
    with those indices are named.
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
