"""The points to delineate catchments for."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries
from pyproj import CRS, Geod

from spde_hydro.arrays import Floats, Objects
from spde_hydro.catchments.crs import crs_contradiction
from spde_hydro.catchments.ids import id_texts
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.catchments import choose_id_column, source_name
from spde_hydro.io.choosing import filter_or_keep_all
from spde_hydro.io.keys import IdCandidates
from spde_hydro.io.opening.frames import table_of_frame
from spde_hydro.io.opening.sources import read_table
from spde_hydro.io.opening.spelling import Spelling
from spde_hydro.io.opening.tables import UNNAMED, Table
from spde_hydro.io.paths import GivenCrs, PathOrFrame
from spde_hydro.io.plans import ReadingPlan, report_plan
from spde_hydro.io.polygons import is_vector, read_shapes
from spde_hydro.io.text.names import name_key, spaced_words, without_brackets
from spde_hydro.io.units import area_km2, catchment_area_columns

_X = r"\b(x|easting|east|xcoord|rechtswert)\b"
_Y = r"\b(y|northing|north|ycoord|hochwert)\b"
_LONGITUDE = r"\b(lon|long|longitude|lng)\b"
_LATITUDE = r"\b(lat|latitude)\b"
_NOT_THE_OUTLET = r"\b(centroid|cent|cen|centre|center|min|max)\b"
_AREA = r"\b(area|\w*flache|surface)\b"
_SAME_PLACE = 2000.0
"""Two pairs of coordinates agree if they are within so many metres."""
_SAME_AREA = 0.1
"""Two stated areas agree if they differ by at most this share."""


class Outlets(NamedTuple):
    """The ids and places of outlets."""

    ids: Objects
    points: GeoSeries
    areas_km2: Floats
    """As they are stated, or NaN."""


class Extent(NamedTuple):
    """Where the outlets should lie: the bounds of the network or the raster, in its CRS."""

    crs: CRS
    bounds: tuple[float, float, float, float]

    def share_within(self, points: GeoSeries) -> float:
        """The share of the points that lie within the bounds."""
        if crs_contradiction(points.crs, points.total_bounds):
            return 0.0
        return float(points.to_crs(self.crs).intersects(shapely.box(*self.bounds)).mean())


class _CoordinateColumns(NamedTuple):
    """Two columns that together give a place, and the CRS that they are in."""

    east: str
    north: str
    crs: CRS | str | int


def read_outlets(source: PathOrFrame, id: str | None, crs: GivenCrs, extent: Extent) -> Outlets:
    """Read the outlets' ids, points and any stated areas, from a vector file or a table of coordinates.

    A table has longitudes and latitudes, or x and y in `crs`. `extent` is that of the raster or network on
    which the outlets lie. It gives the default for `crs`, and helps to choose among pairs of coordinates.
    """
    name = source_name(source, "outlets")
    if is_vector(source):
        frame = read_shapes(source, crs, kind="Point", usual="outlets")
        if frame.empty:
            raise InputError(f"{name} has no outlets")
        table = table_of_frame(frame, Spelling(), name).whole()
        place_columns = []
        points = frame.geometry
    else:
        table = read_table(source, Spelling())
        coordinates = _coordinate_columns(table, crs, extent)
        place_columns = [coordinates.east, coordinates.north]
        points = _complete_points(table, coordinates)
        frame = pd.DataFrame({column: table.texts(column) for column in table.columns})

    area_column = _area_column(table)
    others = [column for column in table.columns if column not in (*place_columns, area_column, UNNAMED)]
    id_column = choose_id_column(frame.rename(columns=str), IdCandidates(name, others, table.texts), id)
    roles = {"id": id_column, "place": place_columns, "stated area": area_column}
    report_plan(ReadingPlan.of(name, table.columns, roles))

    ids = id_texts(frame.index) if id_column is None else table.texts(str(id_column))
    _check_outlets(ids, points)
    if area_column is None:
        return Outlets(ids, points, np.full(len(ids), np.nan))
    return Outlets(ids, points, _areas_km2(table, area_column))


def _check_outlets(ids: Objects, points: GeoSeries) -> None:
    """Refuse an id that is empty or repeated, and a geometry that is not one point."""
    has_bad_id = pd.Index(ids).duplicated() | (ids == "")
    if has_bad_id.any():
        bad_ids = listed(map(repr, ids[has_bad_id]))
        raise InputError(f"the outlets' ids must be present and unique; these are not: {bad_ids}")
    is_no_point = shapely.get_num_coordinates(points.to_numpy()) != 1
    if is_no_point.any():
        raise InputError(f"each outlet must be one point; these are not: {listed(ids[is_no_point])}")


def _areas_km2(table: Table, column: str) -> Floats:
    """The areas in a column, which are taken to be in km² unless its name states another unit."""
    return table.numbers(column) * (area_km2(column) or 1)


def _area_column(table: Table) -> str | None:
    """The column of the catchments' stated areas, or None. If there are several, they must agree."""
    areas = catchment_area_columns(table.columns)
    if not areas:
        is_caravan = table.find(["gaugelat"]) and table.find(["gaugelon"])
        if is_caravan:  # its `area` states no unit, and is in km²
            return table.find(["area"])
        unitless = [name for name in table.columns if re.search(_AREA, spaced_words(name))]
        if unitless:
            warn(
                f"{table.name}: {listed(unitless)} states no unit, and is not used: call it area_km2, "
                "area_ha or area_mi2"
            )
        return None
    for other in areas[1:]:
        first = _areas_km2(table, areas[0])
        if (abs(_areas_km2(table, other) - first) > _SAME_AREA * first).any():
            raise InputError(
                f"{table.name} has the areas {listed(areas)}, which differ: call the right one area_km2"
            )
    return areas[0]


def _coordinate_columns(table: Table, crs: GivenCrs, extent: Extent) -> _CoordinateColumns:
    """Choose the pair of columns that gives the outlets' coordinates.

    Pairs for a centroid or a bounding box are used only if there is no other. Of several pairs, the one that
    puts most points within the `extent` of the raster or network is taken.
    """
    crs_of_pairs = dict.fromkeys(_pairs(table.columns, _X, _Y), crs or extent.crs)
    crs_of_pairs |= dict.fromkeys(
        _pairs(table.columns, _LONGITUDE, _LATITUDE), 4326
    )  # the EPSG code of WGS 84
    candidates = [_CoordinateColumns(*pair, pair_crs) for pair, pair_crs in crs_of_pairs.items()]
    if not candidates:
        raise InputError(
            f"{table.name} needs the columns x and y, or lon and lat, not {listed(table.columns, 20)}"
        )
    candidates = filter_or_keep_all(
        candidates, lambda pair: not re.search(_NOT_THE_OUTLET, spaced_words(pair.east))
    )
    if len(candidates) == 1:
        return candidates[0]
    return _pair_most_within(table, candidates, extent)


def _pairs(columns: list[str], east_pattern: str, north_pattern: str) -> list[tuple[str, str]]:
    """Columns whose names differ only in the axis, such as gauge_lon and gauge_lat. Bare names come first."""
    east = _axis_columns_by_rest(columns, east_pattern)
    north = _axis_columns_by_rest(columns, north_pattern)
    shared = sorted(east.keys() & north.keys(), key=lambda rest: (len(rest), rest))
    return [(east[rest], north[rest]) for rest in shared]


def _axis_columns_by_rest(columns: list[str], axis_pattern: str) -> dict[str, str]:
    """Find the columns whose names match an axis, keyed by the rest of the name: `gauge_lon` by `gauge`."""
    by_rest = {}
    for column in columns:
        name = spaced_words(without_brackets(column))
        if re.search(axis_pattern, name):
            rest = name_key(re.sub(axis_pattern, " ", name))
            by_rest[rest] = column
    return by_rest


def _as_points(east: Floats, north: Floats, crs: CRS | str | int) -> GeoSeries:
    return read_shapes(GeoDataFrame(geometry=shapely.points(east, north)), crs).geometry


def _complete_points(table: Table, columns: _CoordinateColumns) -> GeoSeries:
    """The point in each row. A row without coordinates is refused."""
    east = table.numbers(columns.east)
    north = table.numbers(columns.north)
    is_lacking = np.isnan(east + north)
    if is_lacking.any():
        raise InputError(f"{table.name}: lines {listed(table.sample.lines[is_lacking])} have no coordinates")
    return _as_points(east, north, columns.crs)


def _pair_most_within(
    table: Table, candidates: list[_CoordinateColumns], extent: Extent
) -> _CoordinateColumns:
    """Return the pair of coordinate columns that puts the most points within the `extent`.

    If no pair puts any there, the first is returned. Pairs that tie must give about the same places.
    """
    points = {}
    for index, pair in enumerate(candidates):
        try:
            points[index] = _as_points(table.numbers(pair.east), table.numbers(pair.north), pair.crs)
        except InputError:  # no numbers, or none of that CRS
            continue
    shares = {index: extent.share_within(points[index]) for index in points}
    largest = max(shares.values(), default=0)
    if largest == 0:
        return candidates[0]
    best = [index for index, share in shares.items() if share == largest]
    for other in best[1:]:
        if _median_distance_m(points[best[0]], points[other]) > _SAME_PLACE:
            names = [listed([candidates[index].east, candidates[index].north]) for index in best]
            raise InputError(
                f"{table.name} has the places {' and '.join(names)}, which differ: "
                "keep only the pair of columns that gives the outlets"
            )
    return candidates[best[0]]


def _median_distance_m(first: GeoSeries, second: GeoSeries) -> float:
    """The median distance, on the ellipsoid, between the points of two series, row by row."""
    first = first.to_crs(4326)
    second = second.to_crs(4326)
    _, _, metres = Geod(ellps="WGS84").inv(first.x, first.y, second.x, second.y)
    return float(np.nanmedian(metres))
