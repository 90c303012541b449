"""Polygons in degrees that cross the date line, or lie near or around a pole."""

from itertools import pairwise

import numpy as np
import shapely
from geopandas import GeoSeries
from pyproj import CRS

from spde_hydro.arrays import Bools, Floats, Objects
from spde_hydro.catchments.crs import full_turn

_POLAR = 80 / 360
"""In turns. Beyond this latitude a straight edge may be far from straight in degrees."""
_STEP = 0.1 / 360
"""In turns: the longitude between the points that trace a curved edge."""
_ROUNDING = 1e-12


def unwrapped(shapes: Objects, crs: CRS) -> Objects:
    """Polygons of a geographic CRS, redrawn where they are wrong in the plane of longitude and latitude.

    An edge takes the shorter way round, so longitudes that jump from 179 to -179 go on past 180. A ring
    around a pole is closed along the top or the bottom of the plane.

    A `turn` is 360° in the CRS's unit. Shapes that are not finite polygons are left as they are.
    """
    turn = full_turn(crs)
    bounds = shapely.bounds(shapes)
    is_finite = np.isfinite(bounds).all(axis=1)
    bounds[~is_finite] = 0
    is_wide = bounds[:, 2] - bounds[:, 0] >= (0.5 - _ROUNDING) * turn
    is_polar = abs(bounds[:, [1, 3]]).max(axis=1) > _POLAR * turn
    # Near a pole, edges that are drawn straight in degrees may cross where the true ones do not.
    is_invalid_near_pole = np.zeros(len(shapes), dtype=bool)
    is_invalid_near_pole[is_polar] = ~shapely.is_valid(shapes[is_polar])
    shapes = shapes.copy()
    for row in np.flatnonzero(is_wide | is_invalid_near_pole):
        parts = shapely.get_parts(shapes[row])
        is_polygon = shapely.get_type_id(parts) == shapely.GeometryType.POLYGON
        if not is_polygon.all() or not np.isfinite(shapely.get_coordinates(parts)).all():
            continue
        parts = parts[~shapely.is_empty(parts)]
        rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(parts)]
        has_jump = any(_turns_skipped(ring, turn).any() or _crosses_pole(ring, turn).any() for ring in rings)
        if has_jump or is_invalid_near_pole[row]:
            redrawn = [_unwrapped_polygon(part, turn) for part in parts]
            shapes[row] = shapely.multipolygons(shapely.get_parts(redrawn)) if len(parts) > 1 else redrawn[0]
    return shapes


def projected(polygons: GeoSeries, crs: CRS) -> Objects:
    """Project valid polygons to another CRS.

    A polygon in degrees may have been cut at the date line, or closed along a pole. Those artificial edges
    are removed, so that the projected polygon is whole.
    """
    if not polygons.crs.is_geographic:
        return polygons.to_crs(crs).to_numpy()
    turn = full_turn(polygons.crs)
    shapes = polygons.to_numpy(copy=True)
    bounds = shapely.bounds(shapes)
    is_cut = bounds[:, 2] - bounds[:, 0] >= (1 - _ROUNDING) * turn
    for row in np.flatnonzero(is_cut):
        shapes[row] = _mend_date_line_cut(shapes[row], turn)
    shapes = GeoSeries(shapes, crs=polygons.crs).to_crs(crs).to_numpy(copy=True)
    # The two sides of a cut now meet, as do all the points along a pole. That is no fault of the input.
    has_seam = is_cut | _is_at_pole(bounds[:, [1, 3]], turn).any(axis=1)
    has_seam &= np.isfinite(shapely.area(shapes))
    shapes[has_seam] = _valid(shapes[has_seam])
    return shapes


def _valid(shapes: Objects) -> Objects:
    return shapely.make_valid(shapes, method="structure", keep_collapsed=False)


def _moved_east(shape: shapely.Geometry, east: float) -> shapely.Geometry:
    return shapely.transform(shape, lambda xy: xy + np.array([east, 0]))


def _is_at_pole(latitudes: Floats, turn: float) -> Bools:
    return abs(latitudes) >= (1 - _ROUNDING) * turn / 4


def _mend_date_line_cut(shape: shapely.Geometry, turn: float) -> shapely.Geometry:
    """Prepare for projection a shape that spans all longitudes, which is a whole `turn` of 360°.

    If a single part is that wide, it goes around a pole, and its edges get more points so that they project
    as curves. Otherwise the shape was cut at the date line: its westernmost parts are moved a turn east, and
    merged with the rest.
    """
    parts = shapely.get_parts(shape)
    west, _, east, _ = shapely.bounds(parts).T
    if (east - west).max() >= (1 - _ROUNDING) * turn:
        return shapely.segmentize(shape, _STEP * turn)
    for part in np.flatnonzero(west == west.min()):
        parts[part] = _moved_east(parts[part], turn)
    return shapely.union_all(parts)


def _turns_skipped(ring: Floats, turn: float) -> Floats:
    """For each edge of a ring, by how many whole turns (of 360°) its longitude jumps.

    An edge from 179° to -179° gives -1, and an ordinary edge 0. A polar cap drawn as a box has edges that
    truly run across all longitudes. Such an edge lies between one that runs due north and one that runs due
    south, and gives 0 too.
    """
    east, north = np.diff(ring, axis=0).T
    is_upright = (east == 0) & (north != 0)
    spans_plane = (abs(east) >= (1 - _ROUNDING) * turn) & np.roll(is_upright, 1) & np.roll(is_upright, -1)
    turns_back = np.roll(north, 1) * np.roll(north, -1) < 0
    return np.where(spans_plane & turns_back, 0, np.round(east / turn))


def _crosses_pole(ring: Floats, turn: float) -> Bools:
    """For each edge, whether it runs over a pole to the opposite meridian."""
    is_near = (abs(ring[:, 1]) > _POLAR * turn) & ~_is_at_pole(ring[:, 1], turn)
    is_opposite = abs(abs(np.diff(ring[:, 0])) - turn / 2) <= _ROUNDING * turn
    return is_opposite & is_near[:-1] & is_near[1:]


def _unwrapped_polygon(polygon: shapely.Polygon, turn: float) -> shapely.Geometry:
    """Redraw a polygon so that its longitudes do not jump at the date line.

    Each hole is moved by whole turns (of 360°) to lie inside the redrawn shell.
    """
    shell, *holes = [
        _unwrapped_ring(shapely.get_coordinates(ring), turn) for ring in shapely.get_rings(polygon)
    ]
    # A shell around a pole spans all longitudes, and a hole may lie across its two ends. So each hole is
    # subtracted three times: where it is, and a turn to either side.
    if holes and np.ptp(shell[:, 0]) >= (1 - _ROUNDING) * turn:
        copies = []
        for hole in holes:
            copies += [shapely.Polygon(hole + np.array([east, 0])) for east in (-turn, 0, turn)]
        return shapely.difference(_valid(shapely.Polygon(shell)), shapely.union_all(_valid(np.array(copies))))
    for hole in holes:
        hole[:, 0] += turn * np.round((shell[:, 0].mean() - hole[:, 0].mean()) / turn)
    return shapely.Polygon(shell, holes)


def _unwrapped_ring(ring: Floats, turn: float) -> Floats:
    """Redraw a ring of (longitude, latitude) so that its longitudes do not jump by a `turn` of 360°.

    The ring is restarted at its vertex nearest to a pole. If it goes around or touches that pole, it is
    closed by an edge along the pole's latitude. A ring that lies almost wholly at the pole is not unwrapped.
    """
    pole = np.copysign(turn / 4, ring[np.argmax(abs(ring[:, 1])), 1])
    ring = np.insert(ring, np.flatnonzero(_crosses_pole(ring, turn)) + 1, [0, pole], axis=0)
    nearest = np.argmax(abs(ring[:-1, 1]))
    path = np.concatenate([ring[nearest:-1], ring[: nearest + 1]])
    path[1:, 0] -= turn * np.cumsum(_turns_skipped(path, turn))
    at_pole = _is_at_pole(path[:, 1], turn)
    if at_pole.sum() > len(path) - 2:
        return ring
    path = _densify_polar_edges(path[~at_pole], pole, turn)
    if at_pole.any() or abs(path[-1, 0] - path[0, 0]) > turn / 2:
        path = np.vstack([path, [path[-1, 0], pole], [path[0, 0], pole]])
    # Whole turns bring the west end within half a turn of zero, and the east end below one turn.
    turns = np.floor(path[:, 0].min() / turn + 0.5)
    if path[:, 0].max() - turns * turn > turn:
        turns += 1
    return path - np.array([turns * turn, 0])


def _densify_polar_edges(path: Floats, pole: float, turn: float) -> Floats:
    """Add points to those edges of a path, in (longitude, latitude), that are near the pole.

    Such an edge is taken to be straight as seen from above the pole, which makes it a curve in degrees.
    `pole` is the pole's latitude, and `turn` is 360°, both in the path's unit.
    """
    pieces = []
    for tail, head in pairwise(path):
        pieces.append(tail[None])
        east = head[0] - tail[0]
        is_polar = min(abs(tail[1]), abs(head[1])) > _POLAR * turn
        if is_polar and _STEP * turn < abs(east) < turn / 2:
            pieces.append(_points_between(tail, head, pole, turn))
    return np.concatenate([*pieces, path[-1:]])


def _points_between(tail: Floats, head: Floats, pole: float, turn: float) -> Floats:
    """Longitudes and latitudes along the line between two points, which is straight in polar coordinates.

    The ends are r0 and r1 from the pole, and the angle Θ apart. At the angle θ from the first, the line is
    r0 r1 sin Θ / (r0 sin θ + r1 sin(Θ - θ)) from the pole.
    """
    radians_per_unit = 2 * np.pi / turn
    east = head[0] - tail[0]
    whole_angle = east * radians_per_unit
    angles = np.linspace(0, whole_angle, int(abs(east) / (_STEP * turn)) + 2)[1:-1]
    r0, r1 = pole - tail[1], pole - head[1]
    distances = r0 * r1 * np.sin(whole_angle) / (r0 * np.sin(angles) + r1 * np.sin(whole_angle - angles))
    return np.column_stack([tail[0] + angles / radians_per_unit, pole - distances])
