"""The edge lengths that a mesh should have around given shapes."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.spatial import KDTree

from spde_hydro.arrays import Floats, Ints, Objects
from spde_hydro.errors import InputError, check_positive
from spde_hydro.mesh.triangulate import diameter, triangulate

_EDGES_ACROSS = (40, 250)
"""The fewest and the most edges across the hull, unless their length is given."""
_NEIGHBOURS = 5
"""The spacing of polygons is the radius that holds so many centroids."""


@dataclass(frozen=True, eq=False)
class Grading:
    """The edge lengths that a mesh should have.

    Edges are up to `edge` long in the convex `hull` of all the shapes. Each of the convex `regions` has its
    own length, in `edges`.
    """

    hull: shapely.Geometry
    edge: float
    regions: Objects
    edges: Floats
    extension: float
    """The width of the coarse margin around the hull."""

    @classmethod
    def around(
        cls, shapes: Objects, max_edge: float | None, refinement: float, extension: float | None
    ) -> "Grading":
        """Choose a mesh's edge lengths for geometries with finite coordinates.

        With a `max_edge`, all the edges in the shapes' convex hull get that length. Without one, they are
        shorter where the polygons are small or dense. All lengths are then divided by `refinement`. The
        `extension` is the width of the coarse margin around the hull, and is by default the hull's diameter.
        """
        check_positive(max_edge=max_edge, refinement=refinement)
        if extension is not None and not 0 <= extension < np.inf:
            raise InputError(f"extension must be zero or more, not {extension}")
        has_area = shapely.area(shapes) > 0
        polygons = shapes[has_area]
        regions = shapely.convex_hull(polygons)
        xy = shapely.get_coordinates(np.concatenate([regions, shapes[~has_area]]))
        # The repeated point lets a single one make a line.
        hull = shapely.convex_hull(shapely.linestrings(np.vstack([xy, xy[:1]])))
        size = diameter(hull)
        if size == 0:
            if max_edge is None:
                raise InputError("a mesh around a single point needs a max_edge")
            size = max_edge

        if max_edge is None:
            edge = size / np.clip(np.sqrt(len(shapes)), *_EDGES_ACROSS)
            edges = _graded_edges(polygons, edge)
        else:
            edge = max_edge
            edges = np.full(len(polygons), edge)
        margin = size if extension is None else extension
        return cls(
            hull=hull, edge=edge / refinement, regions=regions, edges=edges / refinement, extension=margin
        )

    @property
    def diameter(self) -> float:
        return diameter(self.hull)

    def beyond(self, corners: Floats) -> Floats:
        """How far each shape reaches outside the hull, from its corners of shape (shapes, corners, 2)."""
        # Threads share the hull, and GEOS corrupts its memory if two of them use one prepared geometry.
        hull_copy = shapely.from_wkb(self.hull.wkb)
        shapely.prepare(hull_copy)
        outside = ~shapely.contains_xy(hull_copy, corners[..., 0], corners[..., 1])
        distances = np.zeros(outside.shape)
        distances[outside] = shapely.distance(self.hull, shapely.points(corners[outside]))
        return distances.max(axis=1)

    def triangulate(self, min_angle: float = 25.0) -> tuple[Floats, Ints]:
        """The nodes and the triangles of a mesh with these edges, and no angle under `min_angle` degrees."""
        return triangulate(self.hull, self.edge, self.regions, self.edges, self.extension, min_angle)


def _graded_edges(polygons: Objects, longest: float) -> Floats:
    """The length of mesh edge for each polygon, up to `longest`.

    It is a third of the polygon's width, or as little as a sixth where other polygons crowd around it. No
    length is below a quarter of the median, or below `longest` / 256.
    """
    if not len(polygons):
        return np.empty(0)
    widths = np.sqrt(shapely.area(polygons))
    centroids = shapely.get_coordinates(shapely.centroid(polygons))
    distances, _ = KDTree(centroids).query(centroids, k=[_NEIGHBOURS])
    spacings = np.clip(distances[:, 0], widths / 2, widths)
    edges = np.minimum(spacings / 3, longest)
    # A few tiny plots must not decide the size of the whole problem.
    edges = np.maximum(edges, np.median(edges) / 4)
    return edges.clip(longest / 256, longest)
