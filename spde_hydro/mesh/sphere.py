"""A mesh of the whole Earth, for points and polygons in degrees."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy import sparse
from scipy.spatial import ConvexHull, KDTree

from spde_hydro.arrays import Bools, Floats, Ints, Objects
from spde_hydro.errors import InputError, check_positive, listed
from spde_hydro.given import is_in_degrees
from spde_hydro.lazy import cached_property
from spde_hydro.limits import check_limit
from spde_hydro.mesh import earth
from spde_hydro.mesh.mesh import Mesh
from spde_hydro.mesh.rings import Shapes, geometry_array
from spde_hydro.mesh.shapes import finite_shapes, point_coordinates

RADIUS_KM = earth.EARTH_RADIUS / 1000
_COARSEST_EDGE = 0.5
"""In radians, here and below."""
_LONGEST_EDGE_OF_LATTICE = 5.4
"""A Fibonacci lattice's longest edge is this over the square root of its number of points."""
_CELLS_ALONG_AN_EDGE = 4
_MOST_CELLS = 25_000
"""A polygon's cells are not quartered again once they are so many."""
_LARGEST_DEGREES = (540, 90)
"""A longitude may go one turn beyond the date line."""
_ADVICE = "use longer edges (on a sphere they are in km)"


@dataclass(frozen=True, eq=False, repr=False)
class SphereMesh(Mesh):
    """Triangles that cover the Earth, so that a field has no boundary, no date line and no distortion.

    Points and polygons are given in degrees, longitude first. All lengths, such as a `Matern`'s range, are in
    km. `SphereMesh.around` makes one.

    Args:
        nodes: The nodes' coordinates, of shape (n, 3), on a sphere around the origin.
        triangles: Each triangle's three nodes, of shape (m, 3), counted from 0.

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
        cls, shapes: Shapes | None = None, *, max_edge: float, extension: float | None = None
    ) -> "SphereMesh":
        """A mesh that is fine near the shapes, and ever coarser away from them.

        Args:
            shapes: Where the mesh is fine: Shapely geometries in degrees, or points of shape (n, 2). None is
                the whole Earth.
            max_edge: The longest edge near the shapes, in km.
            extension: How far from the shapes the mesh stays fine, in km; by default five edges.
        """
        check_positive(max_edge=max_edge)
        edge = max_edge / RADIUS_KM
        reach = 5 * edge if extension is None else extension / RADIUS_KM
        if not 0 <= reach < np.inf:
            raise InputError(f"extension must be zero or more, not {extension}")
        # An even, coarse lattice covers the Earth. Its triangles near the shapes are then quartered again and
        # again, which halves their edges each time.
        halvings = 0 if shapes is None else max(int(np.log2(_COARSEST_EDGE / edge)), 0)
        coarse_edge = min(edge * 2**halvings, _COARSEST_EDGE)
        count = int((_LONGEST_EDGE_OF_LATTICE / coarse_edge) ** 2) + 1
        check_limit("mesh nodes", count, _ADVICE)
        lattice = _fibonacci_lattice(count)
        points = [lattice]
        if halvings > 0:
            samples = KDTree(_directions(_sample_points(finite_shapes(_in_degrees(shapes)), edge)))
            corners = lattice[ConvexHull(lattice).simplices]
            for level in range(halvings):
                distances, _ = samples.query(corners.mean(axis=1))
                # Distances are from the triangles' centres, so the reach gets a margin of 1.5 edges of this
                # level.
                is_near = distances < reach + 1.5 * coarse_edge / 2**level
                check_limit("mesh nodes", 2 * is_near.sum(), _ADVICE)
                middles, corners = _quartered(corners[is_near])
                points.append(middles)
        nodes = np.unique(np.concatenate(points), axis=0)
        return cls(RADIUS_KM * nodes, ConvexHull(nodes).simplices)

    @cached_property
    def degrees(self) -> Floats:
        """The longitude and the latitude of each node, of shape (nodes, 2)."""
        return _degrees(self.nodes)

    def point_projector(self, points: Shapes) -> sparse.csr_array:
        """Row i interpolates to point i, in the triangle that lies under it."""
        triangles, weights = self._locate(_directions(self.coordinates(points)))
        return self._interpolation(self.triangles[triangles], weights)

    def _locate(self, directions: Floats) -> tuple[Ints, Floats]:
        """Find the triangle that each unit vector (n, 3) points through, and the weights of its corners.

        The weights (n, 3) combine the corners into the vector, and none is negative in the right triangle.
        The triangles with the nearest centres are tried first, and then four times as many for the points not
        yet placed.
        """
        triangles = np.zeros(len(directions), dtype=int)
        weights = np.zeros((len(directions), 3))
        unplaced = np.arange(len(directions))
        count = 4
        while len(unplaced):
            count = min(count, len(self.triangles))
            _, candidates = self._centres.query(directions[unplaced], k=count)
            candidates = candidates.reshape(len(unplaced), count)
            candidate_weights = np.einsum("pkij,pj->pki", self._inverses[candidates], directions[unplaced])
            deepest = candidate_weights.min(axis=2).argmax(axis=1)
            triangles[unplaced] = candidates[np.arange(len(unplaced)), deepest]
            weights[unplaced] = candidate_weights[np.arange(len(unplaced)), deepest]
            unplaced = unplaced[weights[unplaced].min(axis=1) < -1e-9]
            if len(unplaced) and count == len(self.triangles):
                raise InputError(f"points {listed(unplaced)} (counted from 0) are not inside the mesh")
            count *= 4
        return triangles, weights

    def areal_projector(self, polygons: Shapes) -> sparse.csr_array:
        """Row i is the mean of each basis function over polygon i, from cells far smaller than a triangle."""
        rows = [sparse.csr_array((0, len(self.nodes)))]
        for polygon in self.polygons(polygons):
            points, areas = self.window_quadrature(polygon)
            rows.append(sparse.csr_array(areas[None] / areas.sum()) @ self.point_projector(points))
        return sparse.vstack(rows, format="csr")

    def window_quadrature(self, window: shapely.Geometry) -> tuple[Floats, Floats]:
        """Points in degrees that integrate over the polygon `window`, and the km² that they stand for."""
        # The grid's cells are a fraction of the smallest triangle at the outline, or of the window's width.
        outline = _directions(_sample_points(geometry_array(window), spacing=np.inf))
        _, nearest_triangles = self._centres.query(outline)
        edge = np.sqrt(2 * self.triangle_areas[nearest_triangles].min())
        radius = np.linalg.norm(self.nodes[0])
        width = 2 * window.area / window.length
        cell_side = min(np.degrees(edge / radius), 2 * width) / _CELLS_ALONG_AN_EDGE
        points, square_degrees = _grid_pieces(window, cell_side)
        return points, square_degrees * np.radians(radius) ** 2 * np.cos(np.radians(points[:, 1]))

    def within(self, polygons: Shapes) -> Bools:
        """For each triangle, whether its centroid is in any of the polygons: a `barrier` for `Matern`."""
        centres = _degrees(self.nodes[self.triangles].mean(axis=1))
        return self.covers(shapely.union_all(self.polygons(polygons)), centres)

    def covers(self, window: shapely.Geometry, points: Floats) -> Bools:
        """Whether each point is in a polygon or on its border, as it is or a whole turn east or west."""
        by_turn = [Mesh.covers(self, window, points + np.array([turn, 0])) for turn in (-360, 0, 360)]
        return np.any(by_turn, axis=0)

    def coordinates(self, points: Shapes) -> Floats:
        """The longitudes and latitudes of points, of shape (n, 2), from numbers or from shapely points."""
        degrees = point_coordinates(_in_degrees(points))
        _check_degrees(degrees)
        return degrees

    def polygons(self, polygons: Shapes) -> Objects:
        """The polygons as an array of geometries in degrees, each in one piece across the date line."""
        in_degrees = geometry_array(_in_degrees(polygons))
        shapes = np.array([_unwrapped(shape) for shape in in_degrees], dtype=object)
        _check_degrees(shapely.get_coordinates(shapes))
        is_bad = ~shapely.is_valid(shapes) | ~(shapely.area(shapes) > 0)
        if is_bad.any():
            raise InputError(f"polygons {listed(np.flatnonzero(is_bad))} are invalid: see shapely.make_valid")
        return shapes

    @cached_property
    def _centres(self) -> KDTree:
        """A tree of the directions to the triangles' centres."""
        return KDTree(_unit(self.nodes[self.triangles].mean(axis=1)))

    @cached_property
    def _inverses(self) -> Floats:
        """For each triangle, the matrix that turns a direction into the weights of its three corners."""
        return np.linalg.inv(_unit(self.nodes)[self.triangles].mT)


def is_spherical(nodes: Floats) -> bool:
    """Whether the nodes are all about equally far from the origin."""
    radii = np.linalg.norm(nodes, axis=1)
    return bool(np.ptp(radii) < 1e-3 * radii.max())


def _in_degrees(shapes: Shapes) -> Shapes:
    """Convert geometries that know their CRS to degrees. Any others are taken to be in degrees."""
    knows_crs = getattr(shapes, "crs", None) is not None
    if knows_crs and not is_in_degrees(shapes) and hasattr(shapes, "to_crs"):
        return shapes.to_crs(4326)
    return shapes


def _check_degrees(degrees: Floats) -> None:
    if (abs(degrees) > _LARGEST_DEGREES).any():
        raise InputError("on a sphere, coordinates must be degrees: the longitude, and then the latitude")


def _unwrapped(shape: shapely.Geometry) -> shapely.Geometry:
    """Give a shape longitudes from 0 to 360, if one of its edges jumps across the date line."""
    rings = shapely.get_rings(shapely.get_parts(shape))
    steps = [abs(np.diff(shapely.get_coordinates(ring)[:, 0])) for ring in rings]
    # A step of a full 360° is no jump: it is the edge of a shape that goes all round the Earth.
    if not any(((step > 180) & (step < 360)).any() for step in steps):
        return shape
    return shapely.transform(shape, lambda xy: np.column_stack([xy[:, 0] % 360, xy[:, 1]]))


def _grid_pieces(polygon: shapely.Geometry, side: float) -> tuple[Floats, Floats]:
    """Cut a polygon by a grid of squares, and return the pieces' centroids and areas.

    A square around the polygon is quartered again and again, and squares that miss the polygon are dropped.
    That ends when the squares are no wider than `side`, or are too many.
    """
    west, south, east, north = polygon.bounds
    size = max(east - west, north - south)
    corners = np.array([[west, south]])
    shapely.prepare(polygon)
    while size > side and len(corners) < _MOST_CELLS:
        size /= 2
        corners = (corners[:, None] + size * np.array([[0, 0], [1, 0], [0, 1], [1, 1]])).reshape(-1, 2)
        corners = corners[shapely.intersects(polygon, shapely.box(*corners.T, *(corners + size).T))]
    pieces = shapely.box(*corners.T, *(corners + size).T)
    is_cut = ~shapely.contains(polygon, pieces)
    pieces[is_cut] = shapely.intersection(pieces[is_cut], polygon)
    pieces = pieces[shapely.area(pieces) > 0]
    return shapely.get_coordinates(shapely.centroid(pieces)), shapely.area(pieces)


def _sample_points(shapes: Objects, spacing: float) -> Floats:
    """Points in degrees: the shapes' vertices, and points inside polygons about `spacing` radians apart."""
    vertices = shapely.get_coordinates(shapes)
    _check_degrees(vertices)
    points = [vertices]
    for polygon in shapes[shapely.area(shapes) > 0]:
        centroids, _ = _grid_pieces(_unwrapped(polygon), np.degrees(spacing))
        points.append(centroids)
    return np.concatenate(points)


def _fibonacci_lattice(count: int) -> Floats:
    """Unit vectors (count, 3) that stand for equal areas, on a spiral that turns by the golden angle."""
    golden_angle = 180 * (3 - 5**0.5)
    steps = np.arange(count) + 0.5
    latitudes = np.degrees(np.arcsin(2 * steps / count - 1))
    return _directions(np.column_stack([golden_angle * steps, latitudes]))


def _quartered(corners: Floats) -> tuple[Floats, Floats]:
    """Cut spherical triangles abc, of shape (m, 3, 3), into four each, at the middles ab, bc and ca.

    Returns the middles (3m, 3) and the new triangles (4m, 3, 3).
    """
    a, b, c = corners.transpose(1, 0, 2)
    ab = _unit(a + b)
    bc = _unit(b + c)
    ca = _unit(c + a)
    quarters = [np.stack(three, axis=1) for three in ((a, ab, ca), (ab, b, bc), (ca, bc, c), (ab, bc, ca))]
    return np.concatenate([ab, bc, ca]), np.concatenate(quarters)


def _unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _directions(degrees: Floats) -> Floats:
    return earth.directions(degrees[:, 0], degrees[:, 1])


def _degrees(vectors: Floats) -> Floats:
    """The longitudes and latitudes (n, 2) to which vectors (n, 3) point."""
    x, y, z = vectors.T
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))
