"""The edge lengths that a mesh should have around given shapes."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.spatial import KDTree

from spde_hydro.arrays import Floats, Ints, Objects
from spde_hydro.errors import InputError, check_positive
from spde_hydro.mesh.triangulate import diameter, triangulate

_EDGES_ACROSS = 40


@dataclass(frozen=True, eq=False)
class Grading:
    """Edges up to `edge` in the convex `hull`, and up to `edges` in the convex `regions`."""

    hull: shapely.Geometry
    edge: float
    regions: Objects
    edges: Floats
    extension: float

    @classmethod
    def around(
        cls, shapes: Objects, max_edge: float | None, refinement: float, extension: float | None
    ) -> "Grading":
        """For geometries with finite coordinates; `Mesh.around` explains the arguments."""
        check_positive(max_edge=max_edge, refinement=refinement)
        if extension is not None and not 0 <= extension < np.inf:
            raise InputError(f"extension must be zero or more, not {extension}")
        has_area = shapely.area(shapes) > 0
        polygons = shapes[has_area]
        regions = shapely.convex_hull(polygons)
        xy = shapely.get_coordinates(np.concatenate([regions, shapes[~has_area]]))
        hull = shapely.convex_hull(shapely.linestrings(np.vstack([xy, xy[:1]])))
        size = diameter(hull) or max_edge
        if not size:
            raise InputError("a mesh around a single point needs a max_edge")
        edge = max_edge or size / np.clip(np.sqrt(len(shapes)), _EDGES_ACROSS, 250)
        edges = np.full(len(polygons), edge) if max_edge or not len(polygons) else _graded(polygons, edge)
        margin = size if extension is None else extension
        return cls(hull, edge / refinement, regions, edges / refinement, margin)

    @property
    def diameter(self) -> float:
        return diameter(self.hull)

    def beyond(self, corners: Floats) -> Floats:
        """How far each shape reaches outside the hull, from its corners of shape (shapes, corners, 2)."""
        # Threads share the hull, and GEOS corrupts its memory if two of them use one prepared geometry.
        own_hull = shapely.from_wkb(self.hull.wkb)
        shapely.prepare(own_hull)
        outside = ~shapely.contains_xy(own_hull, corners[..., 0], corners[..., 1])
        distances = np.zeros(outside.shape)
        distances[outside] = shapely.distance(self.hull, shapely.points(corners[outside]))
        return distances.max(axis=1)

    def triangulate(self, min_angle: float = 25.0) -> tuple[Floats, Ints]:
        return triangulate(self.hull, self.edge, self.regions, self.edges, self.extension, min_angle)


def _graded(polygons: Objects, longest: float) -> Floats:
    """The edge length for each polygon: a fraction of its width, or of the spacing of those around it."""
    width = np.sqrt(shapely.area(polygons))
    centroids = shapely.get_coordinates(shapely.centroid(polygons))
    spacing = KDTree(centroids).query(centroids, k=[5])[0][:, 0]
    edges = np.minimum(np.minimum(width, np.maximum(spacing, width / 2)) / 3, longest)
    # A few tiny plots must not decide the size of the whole problem.
    return np.clip(edges, np.median(edges) / 4, None).clip(longest / 256, longest)
