"""Polygons as flat arrays of rings, the form that the geometric kernels take."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import shapely
from numba import njit
from numpy.typing import ArrayLike

from spde_hydro.arrays import Bools, Floats, Ints, Objects
from spde_hydro.errors import InputError, listed
from spde_hydro.lazy import cached_property

Shapes: TypeAlias = shapely.Geometry | ArrayLike
"""One geometry, a sequence or a GeoPandas table of them, or the coordinates of points."""

_POLYGONAL = (shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON)


def geometry_array(geometries: Shapes) -> Objects:
    """One geometry, or any sequence of them, as a flat array."""
    if isinstance(geometries, shapely.Geometry):
        geometries = [geometries]
    array = np.asarray(getattr(geometries, "geometry", geometries), dtype=object)
    if array.ndim != 1 or not shapely.is_valid_input(array).all():
        raise InputError("expected a sequence of shapely geometries")
    return array


def offsets(counts: Ints) -> Ints:
    """Where each of consecutive stretches of these lengths starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def ranges(start: Ints, stop: Ints) -> Ints:
    """The numbers from each start up to its stop, one range after the other."""
    counts = stop - start
    first = offsets(counts)
    return np.arange(first[-1]) + np.repeat(start - first[:-1], counts)


@dataclass(frozen=True, eq=False)
class Rings:
    """Closed rings, shells anticlockwise and holes clockwise, so that signed areas add up."""

    xy: Floats
    ring_start: Ints
    """Ring r is `xy[ring_start[r]:ring_start[r + 1]]`."""
    first_ring: Ints
    """Polygon p has the rings `first_ring[p]:first_ring[p + 1]`."""

    @classmethod
    def of(cls, polygons: Objects) -> "Rings":
        """The rings of polygons and multipolygons, each of which must have an area."""
        with np.errstate(invalid="ignore"):
            bad = ~np.isin(shapely.get_type_id(polygons), _POLYGONAL) | ~(shapely.area(polygons) > 0)
        if bad.any():
            raise InputError(
                f"geometries {listed(np.flatnonzero(bad))} (counted from 0) are not polygons "
                "with finite coordinates and an area"
            )
        ring_list = _list_rings(polygons)
        xy = shapely.get_coordinates(polygons)
        ring_start = offsets(ring_list.lengths)
        is_anticlockwise = _ring_areas(xy, ring_start) > 0
        _reverse(xy, ring_start, is_anticlockwise != ring_list.is_shell)
        return cls(xy, ring_start, offsets(np.bincount(ring_list.owner, minlength=len(polygons))))

    @classmethod
    def concatenate(cls, sets: Sequence["Rings"]) -> "Rings":
        """The polygons of all the sets, one set after the other."""
        if len(sets) == 1:
            return sets[0]
        return cls(
            np.concatenate([rings.xy for rings in sets]),
            offsets(np.concatenate([np.diff(rings.ring_start) for rings in sets])),
            offsets(np.concatenate([np.diff(rings.first_ring) for rings in sets])),
        )

    def __len__(self) -> int:
        """The number of polygons."""
        return len(self.first_ring) - 1

    def __reduce__(self) -> tuple[type, tuple]:
        """Pickle only the arrays: the cached values are quicker to compute than to send."""
        return Rings, (self.xy, self.ring_start, self.first_ring)

    def take(self, rows: Ints) -> "Rings":
        """A copy of these polygons, at a cost in proportion to them."""
        first, last = self.first_ring[rows], self.first_ring[rows + 1]
        rings = ranges(first, last)
        start, stop = self.ring_start[rings], self.ring_start[rings + 1]
        return Rings(_gather(self.xy, start, stop), offsets(stop - start), offsets(last - first))

    def transformed(self, function: Callable[[Floats], Floats]) -> "Rings":
        """The polygons with their coordinates, of shape (n, 2), mapped by a function.

        If the function mirrors a polygon, its rings are reversed, so that its area stays positive.
        """
        xy = np.array(function(self.xy), dtype=float, order="C")
        is_mirrored = Rings(xy, self.ring_start, self.first_ring).areas < 0
        _reverse(xy, self.ring_start, is_mirrored[self._owner])
        return Rings(xy, self.ring_start, self.first_ring)

    @cached_property
    def areas(self) -> Floats:
        return self._sum_by_polygon(_ring_areas(self.xy, self.ring_start))

    @cached_property
    def bounds(self) -> Floats:
        """West, south, east and north of each polygon. They are infinite for one without rings."""
        return _bounds(self.xy, self.ring_start[self.first_ring])

    @property
    def centroids(self) -> Floats:
        moments = _ring_moments(self.xy, self.ring_start)
        return np.column_stack([self._sum_by_polygon(moment) / self.areas for moment in moments.T])

    def convex_hulls(self) -> Objects:
        counts = np.diff(self.ring_start[self.first_ring])
        return shapely.convex_hull(
            shapely.linestrings(self.xy, indices=np.repeat(np.arange(len(self)), counts))
        )

    @property
    def _owner(self) -> Ints:
        """The polygon of each ring."""
        return np.repeat(np.arange(len(self)), np.diff(self.first_ring))

    def _sum_by_polygon(self, of_rings: Floats) -> Floats:
        return np.bincount(self._owner, of_rings, len(self)).astype(float)


class _RingList(NamedTuple):
    """Each ring's polygon, its number of coordinates, and whether it is a shell or a hole."""

    owner: Ints
    lengths: Ints
    is_shell: Bools


def _list_rings(polygons: Objects) -> _RingList:
    """List the polygons' rings, in the order in which shapely gives their coordinates.

    Taking a polygon apart makes shapely copy it. So only compound polygons, which have holes or several
    parts, are taken apart. A plain polygon is its own single ring. Empty rings are left out.
    """
    is_single = shapely.get_type_id(polygons) == shapely.GeometryType.POLYGON
    is_plain = is_single & (shapely.get_num_interior_rings(polygons) == 0)
    plain = np.flatnonzero(is_plain)
    compound = np.flatnonzero(~is_plain)
    parts, part_owner = shapely.get_parts(polygons[compound], return_index=True)
    rings, ring_part = shapely.get_rings(parts, return_index=True)
    owner = np.concatenate([plain, compound[part_owner[ring_part]]])
    lengths = shapely.get_num_coordinates(np.concatenate([polygons[plain], rings]))
    is_shell = np.concatenate([np.ones(len(plain), dtype=bool), np.diff(ring_part, prepend=-1) > 0])
    order = np.argsort(owner, kind="stable")
    order = order[lengths[order] > 0]
    return _RingList(owner[order], lengths[order], is_shell[order])


@njit(cache=True, nogil=True)
def _twice_fan_area(xy: Floats, first: int, k: int) -> float:
    """Twice the signed area of the triangle of the vertices `first`, k - 1 and k: u × v of two edges."""
    ux, uy = xy[k - 1, 0] - xy[first, 0], xy[k - 1, 1] - xy[first, 1]
    vx, vy = xy[k, 0] - xy[first, 0], xy[k, 1] - xy[first, 1]
    return ux * vy - uy * vx


@njit(cache=True, nogil=True)
def _ring_areas(xy: Floats, ring_start: Ints) -> Floats:
    """The area of each ring, positive if it runs anticlockwise."""
    areas = np.zeros(len(ring_start) - 1)
    for ring in range(len(areas)):
        first = ring_start[ring]
        for k in range(first + 2, ring_start[ring + 1]):
            areas[ring] += _twice_fan_area(xy, first, k) / 2
    return areas


@njit(cache=True, nogil=True)
def _ring_moments(xy: Floats, ring_start: Ints) -> Floats:
    """The signed integrals of x and y over each ring."""
    moments = np.zeros((len(ring_start) - 1, 2))
    for ring in range(len(moments)):
        first = ring_start[ring]
        for k in range(first + 2, ring_start[ring + 1]):
            area = _twice_fan_area(xy, first, k) / 2
            for axis in range(2):
                moments[ring, axis] += area * (xy[first, axis] + xy[k - 1, axis] + xy[k, axis]) / 3
    return moments


@njit(cache=True, nogil=True)
def _reverse(xy: Floats, ring_start: Ints, wanted: Bools) -> None:
    """Reverse the wanted rings in place."""
    for ring in range(len(wanted)):
        if not wanted[ring]:
            continue
        first, last = ring_start[ring], ring_start[ring + 1] - 1
        for k in range((last - first + 1) // 2):
            for axis in range(2):
                xy[first + k, axis], xy[last - k, axis] = xy[last - k, axis], xy[first + k, axis]


@njit(cache=True, nogil=True)
def _gather(xy: Floats, start: Ints, stop: Ints) -> Floats:
    """The rows `xy[start:stop]` of each ring, one ring after the other."""
    gathered = np.empty(((stop - start).sum(), 2))
    end = 0
    for ring in range(len(start)):
        for k in range(start[ring], stop[ring]):
            gathered[end, 0] = xy[k, 0]
            gathered[end, 1] = xy[k, 1]
            end += 1
    return gathered


@njit(cache=True, nogil=True)
def _bounds(xy: Floats, first_vertex: Ints) -> Floats:
    """West, south, east and north of each polygon, whose vertices run up to the next one's first."""
    bounds = np.empty((len(first_vertex) - 1, 4))
    for polygon in range(len(bounds)):
        for axis in range(2):
            low, high = np.inf, -np.inf
            for k in range(first_vertex[polygon], first_vertex[polygon + 1]):
                low = min(low, xy[k, axis])
                high = max(high, xy[k, axis])
            bounds[polygon, axis] = low
            bounds[polygon, axis + 2] = high
    return bounds
