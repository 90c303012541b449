"""The points to delineate catchments for."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries
from pyproj import CRS

from spde_hydro.arrays import Floats, Objects
from spde_hydro.catchments.crs import misfit
from spde_hydro.catchments.ids import id_texts
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.catchments import ids_of_rows, source_name
from spde_hydro.io.keys import Keyed
from spde_hydro.io.opening.frames import of_frame
from spde_hydro.io.opening.sources import read_table
from spde_hydro.io.opening.spelling import Spelling
from spde_hydro.io.opening.tables import UNNAMED, Table
from spde_hydro.io.plans import ReadingPlan, announce
from spde_hydro.io.polygons import is_vector, read_shapes
from spde_hydro.io.text.names import without_brackets, word, words
from spde_hydro.io.units import area_km2, catchment_area_columns

_PLANE = (r"\b(x|easting|east|xcoord|rechtswert)\b", r"\b(y|northing|north|ycoord|hochwert)\b")
_DEGREES = (r"\b(lon|long|longitude|lng)\b", r"\b(lat|latitude)\b")
_NOT_THE_OUTLET = r"\b(centroid|cent|cen|centre|center|min|max)\b"
_SAME_PLACE = 2000.0
"""Two pairs of coordinates agree if they are within so many metres."""
_SAME_AREA = 0.1


class Outlets(NamedTuple):
    ids: Objects
    points: GeoSeries
    areas_km2: Floats
    """As they are stated, or NaN."""


class Ground(NamedTuple):
    """Where the outlets should lie: the bounds of the network or the raster, in its CRS."""

    crs: CRS
    bounds: tuple[float, float, float, float]

    def share(self, points: GeoSeries) -> float:
        """Of the points that lie on it."""
        if misfit(points.crs, points.total_bounds):
            return 0.0
        return float(points.to_crs(self.crs).intersects(shapely.box(*self.bounds)).mean())


def read_outlets(source: Any, id: str | None, crs: Any, ground: Ground) -> Outlets:
    """They are points; or a table with degrees, or with x and y in `crs` or else in that of the `ground`."""
    name = source_name(source, "outlets")
    axes: tuple[str, ...] = ()
    if is_vector(source):
        frame = read_shapes(source, crs, "Point", "outlets")
        if frame.empty:
            raise InputError(f"{name} has no outlets")
        points = frame.geometry
        table = of_frame(frame, Spelling(), name).whole()
    else:
        table = read_table(source, Spelling())
        axes, points = _points(table, crs, ground)
        frame = pd.DataFrame({column: table.texts(column) for column in table.columns})

    area = _area_column(table)
    labels = [column for column in table.columns if column not in (*axes, area, UNNAMED)]
    column = ids_of_rows(frame.rename(columns=str), Keyed(name, labels, table.texts), id)
    announce(ReadingPlan.of(name, table.columns, {"id": column, "place": axes, "stated area": area}))
    ids = id_texts(frame.index) if column is None else table.texts(column)
    if (is_bad := pd.Index(ids).duplicated() | (ids == "")).any():
        raise InputError(
            f"the outlets' ids must be present and unique; these are not: {listed(map(repr, ids[is_bad]))}"
        )
    if (is_bad := shapely.get_num_coordinates(points.to_numpy()) != 1).any():
        raise InputError(f"each outlet must be one point; these are not: {listed(ids[is_bad])}")
    return Outlets(ids, points, np.full(len(ids), np.nan) if area is None else _km2(table, area))


def _km2(table: Table, column: str) -> Floats:
    return table.numbers(column) * (area_km2(column) or 1)


def _area_column(table: Table) -> str | None:
    """Several must agree. Caravan's `area` is in km²."""
    areas = catchment_area_columns(table.columns)
    if not areas and table.find(["gaugelat"]) and table.find(["gaugelon"]):
        return table.find(["area"])
    if not areas:
        if unitless := [
            name for name in table.columns if re.search(r"\b(area|\w*flache|surface)\b", words(name))
        ]:
            warn(
                f"{table.name}: {listed(unitless)} states no unit, and is not used: call it area_km2, "
                "area_ha or area_mi2"
            )
        return None
    for other in areas[1:]:
        first = _km2(table, areas[0])
        if (abs(_km2(table, other) - first) > _SAME_AREA * first).any():
            raise InputError(
                f"{table.name} has the areas {listed(areas)}, which differ: call the right one area_km2"
            )
    return areas[0]


def _pairs(columns: list[str], axes: tuple[str, str]) -> list[tuple[str, str]]:
    """Columns whose names differ only in the axis, such as gauge_lon and gauge_lat. Bare names come first."""
    east, north = (_by_other_words(columns, axis) for axis in axes)
    shared = sorted(east.keys() & north.keys(), key=lambda rest: (len(rest), rest))
    return [(east[rest], north[rest]) for rest in shared]


def _by_other_words(columns: list[str], axis: str) -> dict[str, str]:
    """The columns that name an axis, by the rest of their names."""
    spaced = {column: words(without_brackets(column)) for column in columns}
    return {word(re.sub(axis, " ", text)): column for column, text in spaced.items() if re.search(axis, text)}


def _points(table: Table, crs: Any, ground: Ground) -> tuple[tuple[str, str], GeoSeries]:
    """Of several pairs of coordinates, those count that lie on the ground, and they must agree."""
    systems = dict.fromkeys(_pairs(table.columns, _PLANE), crs or ground.crs)
    systems |= dict.fromkeys(_pairs(table.columns, _DEGREES), 4326)
    if not systems:
        raise InputError(
            f"{table.name} needs the columns x and y, or lon and lat, not {listed(table.columns, 20)}"
        )
    pairs = [pair for pair in systems if not re.search(_NOT_THE_OUTLET, words(pair[0]))] or list(systems)
    if len(pairs) > 1:
        pairs = _on_the_ground(table, {pair: systems[pair] for pair in pairs}, ground)
    east, north = map(table.numbers, pairs[0])
    if (is_lacking := np.isnan(east + north)).any():
        raise InputError(f"{table.name}: lines {listed(table.sample.lines[is_lacking])} have no coordinates")
    frame = GeoDataFrame(geometry=shapely.points(east, north))
    return pairs[0], read_shapes(frame, systems[pairs[0]]).geometry


def _on_the_ground(
    table: Table, systems: dict[tuple[str, str], Any], ground: Ground
) -> list[tuple[str, str]]:
    places = {}
    for pair, system in systems.items():
        try:
            frame = GeoDataFrame(geometry=shapely.points(*map(table.numbers, pair)))
            places[pair] = read_shapes(frame, system).geometry
        except InputError:  # no numbers, or none of that CRS
            continue
    shares = {pair: ground.share(points) for pair, points in places.items()}
    best = [pair for pair, share in shares.items() if share == max(shares.values()) and share > 0]
    for other in best[1:]:
        first, second = (places[pair].to_crs(4326) for pair in (best[0], other))
        metres = CRS(4326).get_geod().inv(first.x, first.y, second.x, second.y)[2]  # type: ignore[union-attr]
        if np.nanmedian(metres) > _SAME_PLACE:
            raise InputError(
                f"{table.name} has the places {' and '.join(map(listed, best))}, which differ: "
                "keep only the outlets'"
            )
    return best or list(systems)
