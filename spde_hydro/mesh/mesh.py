"""A triangulation, with its linear finite elements and projectors."""

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np
import shapely
from numpy.typing import ArrayLike
from scipy import sparse

from spde_hydro.arrays import Bools, Floats, Ints, Objects, floats
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.lazy import cached_property
from spde_hydro.limits import check_limit
from spde_hydro.mesh.chains import Chains
from spde_hydro.mesh.clip import Packing, basis_integrals, pack
from spde_hydro.mesh.grading import Grading
from spde_hydro.mesh.quadrature import window_quadrature
from spde_hydro.mesh.rings import Rings, Shapes, geometry_array
from spde_hydro.mesh.shapes import finite_shapes, point_coordinates, warn_if_not_flat

_OUTSIDE = 1e-7
"""The share of a polygon, or of a triangle's size, that rounding may put outside the mesh."""


@dataclass(frozen=True, eq=False)
class Mesh:
    """Triangles that carry a field, which is linear on each. `Mesh.around` makes them.

    Args:
        nodes: The nodes' coordinates, of shape (n, 2), in any one unit of length.
        triangles: Each triangle's three nodes, of shape (m, 3), counted from 0.

    Example:
        `Mesh.around(polygons, max_edge=5.0).areal_projector(polygons)`
    """

    nodes: Floats
    triangles: Ints

    _dimensions: ClassVar[int] = 2

    def __post_init__(self) -> None:
        nodes = floats(self.nodes)
        triangles = np.array(self.triangles)
        if nodes.ndim != 2 or nodes.shape[1] != self._dimensions or not np.isfinite(nodes).all():
            raise InputError(f"nodes must be finite coordinates of shape (n, {self._dimensions})")
        check_limit("mesh nodes", len(nodes), "use a coarser mesh")
        if triangles.ndim != 2 or triangles.shape[1] != 3 or triangles.dtype.kind not in "iu":
            raise InputError("triangles must be node numbers of shape (m, 3)")
        if not np.array_equal(np.unique(triangles), np.arange(len(nodes))):
            raise InputError(f"triangles must use each node from 0 to {len(nodes) - 1}, and no other")
        areas = _signed_areas(nodes[triangles])
        if (areas == 0).any():
            raise InputError(f"triangles {listed(np.flatnonzero(areas == 0))} have no area")
        triangles[areas < 0] = triangles[areas < 0, ::-1]
        object.__setattr__(self, "nodes", nodes)
        object.__setattr__(self, "triangles", triangles.astype(np.int64))

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self.nodes):,} nodes, {len(self.triangles):,} triangles>"

    @classmethod
    def around(
        cls,
        shapes: Shapes,
        *,
        max_edge: float | None = None,
        refinement: float = 1.0,
        extension: float | None = None,
        min_angle: float = 25.0,
    ) -> "Mesh":
        """A mesh around shapes. Their outlines do not constrain it.

        Args:
            shapes: Shapely geometries, or points of shape (n, 2).
            max_edge: Makes the edges even over the shapes' convex hull. By default they are graded by the
                polygons' size and density.
            refinement: Divides all edge lengths.
            extension: A coarse margin that keeps the boundary's inflated variance away; by default the hull's
                diameter.
            min_angle: The smallest angle that a triangle may have, in degrees.
        """
        warn_if_not_flat(shapes)
        grading = Grading.around(finite_shapes(shapes), max_edge, refinement, extension)
        return cls(*grading.triangulate(min_angle))

    @classmethod
    def read(cls, path: str | Path) -> "Mesh":
        """The triangles of a mesh in any of meshio's formats. Unused nodes are dropped."""
        try:
            import meshio
        except ImportError:
            raise InputError(
                "reading a mesh needs meshio: install spde-hydro with its `meshio` extra"
            ) from None
        try:
            stored = meshio.read(path)
        # meshio exits if no reader takes the file.
        except (meshio.ReadError, ValueError, SystemExit) as error:
            raise InputError(f"cannot read {path} as a mesh: {error}") from None
        if "triangle" not in stored.cells_dict:
            contents = listed(stored.cells_dict) if stored.cells_dict else "points"
            raise InputError(f"{path} has no triangles, only {contents}")
        used, triangles = np.unique(stored.cells_dict["triangle"], return_inverse=True)
        nodes = stored.points[used]
        if nodes.shape[1] > cls._dimensions and np.ptp(nodes[:, 2]) > 1e-9 * np.ptp(nodes[:, :2]):
            warn(f"the nodes of {path} have heights, which are dropped: for a globe, use SphereMesh.read")
        return cls(nodes[:, : cls._dimensions], triangles.reshape(-1, 3))

    @cached_property
    def triangle_areas(self) -> Floats:
        """The area of each triangle."""
        return _signed_areas(self.nodes[self.triangles])

    @cached_property
    def node_areas(self) -> Floats:
        """The integral of each basis function: the diagonal of the lumped mass matrix."""
        return np.bincount(self.triangles.ravel(), np.repeat(self.triangle_areas / 3, 3)).astype(float)

    def mass(self, *, lumped: bool = True) -> sparse.csc_array:
        """C_ij = ∫ φ_i φ_j, or with `lumped` the diagonal matrix of its row sums."""
        if lumped:
            return sparse.diags_array(self.node_areas, format="csc")
        return self._assemble(self.triangle_areas[:, None, None] * (1 + np.eye(3)) / 12)

    def stiffness(
        self, *, tensor: ArrayLike | None = None, weights: Floats | float = 1.0
    ) -> sparse.csc_array:
        """G_ij = ∫ w ∇φ_i · H ∇φ_j, for a 2 × 2 `tensor` H (default: identity) and each triangle's w."""
        corners = self.nodes[self.triangles]
        opposite_edges = np.roll(corners, -2, axis=1) - np.roll(corners, -1, axis=1)
        if tensor is None:
            products = opposite_edges @ opposite_edges.mT
        elif self._dimensions == 2:
            normals = opposite_edges[..., ::-1] * [-1, 1]
            products = normals @ np.asarray(tensor) @ normals.mT
        else:
            raise InputError("a field on a sphere cannot be anisotropic")
        return self._assemble(products * (weights / (4 * self.triangle_areas))[:, None, None])

    def areal_quadrature(self, polygons: Shapes) -> tuple[sparse.csr_array, sparse.csr_array]:
        """A projector to the nodes that the polygons reach, and each polygon's weights on those nodes.

        The mean of f(field) over the polygons is about `weights @ f(projector @ field)`.
        """
        weights = self.areal_projector(polygons)
        nodes = np.unique(weights.indices)
        return sparse.eye_array(len(self.nodes), format="csr")[nodes], weights[:, nodes]

    def window_quadrature(self, window: shapely.Geometry) -> tuple[Floats, Floats]:
        """Points that integrate over the polygon `window`, and the areas that they stand for."""
        points, areas = window_quadrature(self.nodes[self.triangles], window)
        _refuse_outside("polygons", np.array([areas.sum() < (1 - _OUTSIDE) * window.area]))
        return points, areas

    def covers(self, window: shapely.Geometry, points: Floats) -> Bools:
        """Whether each point is in a polygon, or on its border."""
        return shapely.dwithin(window, shapely.points(points), 1e-9 * np.sqrt(window.area))

    def coordinates(self, points: Shapes) -> Floats:
        """The coordinates of points, of shape (n, 2), from numbers or from shapely points."""
        warn_if_not_flat(points)
        return point_coordinates(points)

    def polygons(self, polygons: Shapes) -> Objects:
        """One polygon or several, as an array of geometries."""
        warn_if_not_flat(polygons)
        return geometry_array(polygons)

    def within(self, polygons: Shapes) -> Bools:
        """For each triangle, whether its centroid is in any of the polygons: a `barrier` for `Matern`."""
        centroids = shapely.points(self.nodes[self.triangles].mean(axis=1))
        _, inside = shapely.STRtree(centroids).query(self.polygons(polygons), "intersects")
        return np.isin(np.arange(len(centroids)), inside)

    def areal_projector(self, polygons: Shapes) -> sparse.csr_array:
        """Row i is the exact mean of each basis function over valid polygon i, which must lie in the mesh."""
        polygons = self.polygons(polygons)
        if not len(polygons):
            return sparse.csr_array((0, len(self.nodes)))
        rings = Rings.of(polygons)
        invalid = np.flatnonzero(~shapely.is_valid(polygons))
        if len(invalid):
            raise InputError(f"polygons {listed(invalid)} are invalid: see shapely.make_valid")
        return areal_means(self, Chains.of(rings))

    def point_projector(self, points: Shapes) -> sparse.csr_array:
        """Row i interpolates linearly to point i, of an (n, 2) array or of shapely points."""
        xy = self.coordinates(points)
        packing = self._packing
        margin = _OUTSIDE * np.sqrt(self.triangle_areas.min()) * np.array([-1, -1, 1, 1])
        boxes = shapely.box(*(packing.boxes + margin).T)
        rows, candidates = shapely.STRtree(boxes).query(shapely.points(xy))
        weights = _barycentric(packing.corners[candidates], xy[rows])

        # A point's depth in a triangle is its least barycentric weight, which is negative outside. Of the
        # triangles whose boxes hold a point, the one that it is deepest in is taken.
        depths = weights.min(axis=1)
        deepest_first = np.lexsort((-depths, rows))
        _, first_of_point = np.unique(rows[deepest_first], return_index=True)
        best = deepest_first[first_of_point]
        inside = rows[best][depths[best] > -_OUTSIDE]
        _refuse_outside("points", ~np.isin(np.arange(len(xy)), inside))
        return self._interpolation(packing.triangles[candidates[best]], weights[best])

    def _interpolation(self, corner_nodes: Ints, weights: Floats) -> sparse.csr_array:
        """Build the sparse matrix that interpolates from the nodes to n points.

        `corner_nodes` and `weights`, both (n, 3), are each point's triangle and its barycentric coordinates.
        Rounding may make a weight slightly negative, so the weights are clipped at 0 and rescaled to sum to
        1.
        """
        weights = weights.clip(0)
        weights /= weights.sum(axis=1, keepdims=True)
        indptr = 3 * np.arange(len(weights) + 1)
        shape = (len(weights), len(self.nodes))
        return sparse.csr_array((weights.ravel(), corner_nodes.ravel(), indptr), shape=shape).sorted_indices()

    @cached_property
    def _packing(self) -> Packing:
        return pack(self.nodes, self.triangles)

    def _assemble(self, elements: Floats) -> sparse.csc_array:
        """Add the triangles' element matrices, of shape (m, 3, 3), into one sparse matrix over the nodes."""
        rows = np.repeat(self.triangles, 3, axis=1)
        columns = np.tile(self.triangles, 3)
        return sparse.csc_array((elements.ravel(), (rows.ravel(), columns.ravel())))


def areal_means(mesh: Mesh, chains: Chains) -> sparse.csr_array:
    """The mean of each basis function (columns) over each polygon (rows), which need not be valid."""
    integrals = basis_integrals(mesh._packing, chains, len(mesh.nodes))  # noqa: SLF001
    covered = integrals.sum(axis=1)
    _refuse_outside("polygons", covered < (1 - _OUTSIDE) * chains.areas)
    integrals.data /= np.repeat(covered, np.diff(integrals.indptr))
    return integrals


def _signed_areas(corners: Floats) -> Floats:
    """The areas of triangles (m, 3, 2 or 3), from the cross product u × v of two edges.

    They are positive anticlockwise, as seen from above the plane or from outside the sphere.
    """
    u = corners[:, 1] - corners[:, 0]
    v = corners[:, 2] - corners[:, 0]
    if corners.shape[2] == 3:
        normals = np.cross(u, v)
        return np.copysign(np.linalg.norm(normals, axis=1) / 2, (normals * corners[:, 0]).sum(axis=1))
    return (u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0]) / 2


def _barycentric(corners: Floats, xy: Floats) -> Floats:
    """The weights (n, 3) of each triangle's corners (n, 3, 2) that give its point (n, 2).

    A corner's weight is in proportion to the signed area between the point and the other two corners.
    """
    spokes = corners - xy[:, None]
    ahead = np.roll(spokes, -1, axis=1)
    behind = np.roll(spokes, -2, axis=1)
    weights = ahead[..., 0] * behind[..., 1] - ahead[..., 1] * behind[..., 0]
    weights /= weights.sum(axis=1, keepdims=True)
    return weights


def _refuse_outside(what: str, outside: Bools) -> None:
    if outside.any():
        raise InputError(
            f"{what} {listed(np.flatnonzero(outside))} (counted from 0) are not inside the mesh: "
            "build it around them too"
        )
