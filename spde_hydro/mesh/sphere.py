"""A mesh of the whole Earth, for points and polygons in degrees."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from scipy import sparse
from scipy.spatial import ConvexHull, KDTree

from spde_hydro.arrays import Bools, Floats, Objects
from spde_hydro.errors import InputError, check_positive, listed
from spde_hydro.given import is_in_degrees
from spde_hydro.lazy import cached_property
from spde_hydro.limits import check_limit
from spde_hydro.mesh import earth
from spde_hydro.mesh.mesh import Mesh, coordinates, finite_shapes
from spde_hydro.mesh.rings import geometry_array

RADIUS_KM = earth.EARTH_RADIUS / 1000
_COARSEST_EDGE = 0.5
"""In radians, here and below."""
_LONGEST_EDGE_OF_LATTICE = 5.4
"""Over the root of its number of points."""
_CELLS_ALONG_AN_EDGE = 4


@dataclass(frozen=True, eq=False, repr=False)
class SphereMesh(Mesh):
    """Triangles that cover the Earth, so that a field has no boundary, no date line and no distortion.

    Points and polygons are given in degrees, longitude first. All lengths, such as a `Matern`'s range, are in
    km. `SphereMesh.around` makes one.

    Args:
        nodes: Shape (n, 3), on a sphere around the origin.
        triangles: Shape (m, 3): their nodes, counted from 0.

    Example:
        `SphereMesh.around(lon_lat, max_edge=200).point_projector(lon_lat)`
    """

    _dimensions = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        if not is_spherical(self.nodes):
            raise InputError("the nodes must lie on a sphere around the origin")

    @classmethod
    def around(  # type: ignore[override]
        cls, shapes: Any = None, *, max_edge: float, extension: float | None = None
    ) -> "SphereMesh":
        """A mesh that is fine near the shapes, and ever coarser away from them.

        Args:
            shapes: Shapely geometries in degrees, or points of shape (n, 2). None is the whole Earth.
            max_edge: In km.
            extension: How far from the shapes it stays fine, in km; by default five edges.
        """
        check_positive(max_edge=max_edge)
        edge = max_edge / RADIUS_KM
        reach = 5 * edge if extension is None else extension / RADIUS_KM
        if not 0 <= reach < np.inf:
            raise InputError(f"extension must be zero or more, not {extension}")
        halvings = 0 if shapes is None else max(int(np.log2(_COARSEST_EDGE / edge)), 0)
        spacing = min(edge * 2**halvings, _COARSEST_EDGE)
        count = int((_LONGEST_EDGE_OF_LATTICE / spacing) ** 2) + 1
        check_limit("mesh nodes", count, "use longer edges (on a sphere they are in km)")
        points = [_lattice(count)]
        if halvings:
            tree = KDTree(_directions(_sample(finite_shapes(_in_degrees(shapes)), edge)))
            corners = points[0][ConvexHull(points[0]).simplices]
            for level in range(halvings):
                is_near = tree.query(corners.mean(axis=1))[0] < reach + 1.5 * spacing / 2**level
                check_limit("mesh nodes", 2 * is_near.sum(), "use longer edges (on a sphere they are in km)")
                middles, corners = _quartered(corners[is_near])
                points.append(middles)
        nodes = np.unique(np.concatenate(points), axis=0)
        return cls(RADIUS_KM * nodes, ConvexHull(nodes).simplices)

    @cached_property
    def degrees(self) -> Floats:
        """Shape (nodes, 2): the longitude and the latitude."""
        return _degrees(self.nodes)

    def point_projector(self, points: Any) -> sparse.csr_array:
        """Row i interpolates to point i, in the triangle that lies under it."""
        directions = _directions(self.coordinates(points))
        triangles = np.zeros(len(directions), dtype=int)
        weights = np.zeros((len(directions), 3))
        lost = np.arange(len(directions))
        count = 4
        while len(lost):
            count = min(count, len(self.triangles))
            near = self._centres.query(directions[lost], k=count)[1].reshape(len(lost), count)
            shares = np.einsum("pkij,pj->pki", self._inverses[near], directions[lost])
            best = np.arange(len(lost)), shares.min(axis=2).argmax(axis=1)
            triangles[lost] = near[best]
            weights[lost] = shares[best]
            lost = lost[shares[best].min(axis=1) < -1e-9]
            if len(lost) and count == len(self.triangles):
                raise InputError(f"points {listed(lost)} (counted from 0) are not inside the mesh")
            count *= 4
        weights = weights.clip(0) / weights.clip(0).sum(axis=1, keepdims=True)
        parts = weights.ravel(), self.triangles[triangles].ravel(), 3 * np.arange(len(directions) + 1)
        return sparse.csr_array(parts, shape=(len(directions), len(self.nodes))).sorted_indices()

    def areal_projector(self, polygons: Any) -> sparse.csr_array:
        """Row i is the mean of each basis function over polygon i, from cells far smaller than a triangle."""
        rows = [sparse.csr_array((0, len(self.nodes)))]
        for polygon in self.polygons(polygons):
            points, areas = self.window_quadrature(polygon)
            rows.append(sparse.csr_array(areas[None] / areas.sum()) @ self.point_projector(points))
        return sparse.vstack(rows, format="csr")

    def window_quadrature(self, window: shapely.Geometry) -> tuple[Floats, Floats]:
        outline = _directions(_sample(geometry_array(window), np.inf))
        edge = np.sqrt(2 * self.triangle_areas[self._centres.query(outline)[1]].min())
        radius = np.linalg.norm(self.nodes[0])
        width = 2 * window.area / window.length
        points, areas = _cells(window, min(np.degrees(edge / radius), 2 * width) / _CELLS_ALONG_AN_EDGE)
        return points, areas * np.radians(radius) ** 2 * np.cos(np.radians(points[:, 1]))

    def within(self, polygons: Any) -> Bools:
        centres = _degrees(self.nodes[self.triangles].mean(axis=1))
        return self.covers(shapely.union_all(self.polygons(polygons)), centres)

    def covers(self, window: shapely.Geometry, points: Floats) -> Bools:
        turned = [Mesh.covers(self, window, points + np.array([turn, 0])) for turn in (-360, 0, 360)]
        return np.any(turned, axis=0)

    def coordinates(self, points: Any) -> Floats:
        return _checked(coordinates(_in_degrees(points)))

    def polygons(self, polygons: Any) -> Objects:
        """In degrees, in one piece across the date line."""
        shapes = np.array(
            [_unwrapped(shape) for shape in geometry_array(_in_degrees(polygons))], dtype=object
        )
        _checked(shapely.get_coordinates(shapes))
        is_bad = ~shapely.is_valid(shapes) | ~(shapely.area(shapes) > 0)
        if is_bad.any():
            raise InputError(f"polygons {listed(np.flatnonzero(is_bad))} are invalid: see shapely.make_valid")
        return shapes

    @cached_property
    def _centres(self) -> KDTree:
        return KDTree(_unit(self.nodes[self.triangles].mean(axis=1)))

    @cached_property
    def _inverses(self) -> Floats:
        """Each gives a direction as a sum of its triangle's corners."""
        return np.linalg.inv(_unit(self.nodes)[self.triangles].mT)


def is_spherical(nodes: Floats) -> bool:
    radii = np.linalg.norm(nodes, axis=1)
    return bool(np.ptp(radii) < 1e-3 * radii.max())


def _in_degrees(shapes: Any) -> Any:
    """Geometries that know another CRS are converted."""
    if getattr(shapes, "crs", None) is not None and not is_in_degrees(shapes):
        return shapes.to_crs(4326)
    return shapes


def _checked(degrees: Floats) -> Floats:
    if (abs(degrees) > [540, 90]).any():
        raise InputError("on a sphere, coordinates must be degrees: the longitude, and then the latitude")
    return degrees


def _unwrapped(shape: shapely.Geometry) -> shapely.Geometry:
    """With longitudes from 0 to 360, if an edge jumps across the date line."""
    rings = shapely.get_rings(shapely.get_parts(shape))
    steps = [abs(np.diff(shapely.get_coordinates(ring)[:, 0])) for ring in rings]
    if not any(((step > 180) & (step < 360)).any() for step in steps):
        return shape
    return shapely.transform(shape, lambda xy: np.column_stack([xy[:, 0] % 360, xy[:, 1]]))


def _cells(polygon: shapely.Geometry, side: float) -> tuple[Floats, Floats]:
    """The centroids and areas of a polygon's pieces in a grid of squares, found by quartering its box."""
    west, south, east, north = polygon.bounds
    size = max(east - west, north - south)
    corners = np.array([[west, south]])
    shapely.prepare(polygon)
    while size > side and len(corners) < 25_000:
        size /= 2
        corners = (corners[:, None] + size * np.array([[0, 0], [1, 0], [0, 1], [1, 1]])).reshape(-1, 2)
        corners = corners[shapely.intersects(polygon, shapely.box(*corners.T, *(corners + size).T))]
    pieces = shapely.box(*corners.T, *(corners + size).T)
    is_cut = ~shapely.contains(polygon, pieces)
    pieces[is_cut] = shapely.intersection(pieces[is_cut], polygon)
    pieces = pieces[shapely.area(pieces) > 0]
    return shapely.get_coordinates(shapely.centroid(pieces)), shapely.area(pieces)


def _sample(shapes: Objects, spacing: float) -> Floats:
    """Degrees of the shapes' vertices, and of points inside polygons."""
    points = [_checked(shapely.get_coordinates(shapes))]
    for shape in shapes[shapely.area(shapes) > 0]:
        points.append(_cells(_unwrapped(shape), np.degrees(spacing))[0])
    return np.concatenate(points)


def _lattice(count: int) -> Floats:
    """Fibonacci's: points of equal area on a spiral."""
    steps = np.arange(count) + 0.5
    return _directions(
        np.column_stack([180 * (3 - 5**0.5) * steps, np.degrees(np.arcsin(2 * steps / count - 1))])
    )


def _quartered(corners: Floats) -> tuple[Floats, Floats]:
    """The middles of the triangles' edges, and the four triangles that they cut each into."""
    a, b, c = corners.transpose(1, 0, 2)
    ab, bc, ca = _unit(a + b), _unit(b + c), _unit(c + a)
    quarters = [np.stack(three, axis=1) for three in ((a, ab, ca), (ab, b, bc), (ca, bc, c), (ab, bc, ca))]
    return np.concatenate([ab, bc, ca]), np.concatenate(quarters)


def _unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _directions(degrees: Floats) -> Floats:
    return earth.directions(degrees[:, 0], degrees[:, 1])


def _degrees(vectors: Floats) -> Floats:
    x, y, z = vectors.T
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))
