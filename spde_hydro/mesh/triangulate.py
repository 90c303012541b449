"""Graded triangulations: nested equilateral lattices, joined and made well shaped by Triangle."""

from typing import NamedTuple

import numpy as np
import shapely
from meshpy import triangle

from spde_hydro.arrays import Bools, Floats, Ints, Objects
from spde_hydro.errors import InputError
from spde_hydro.limits import check_limit

MAX_ANGLE = 33.0
"""Triangle may never finish when asked for a larger minimum angle."""

_BASIS = np.array([[1, 0], [0.5, np.sqrt(3) / 2]])
"""The two steps of an equilateral lattice, as rows."""
_NEIGHBOURS = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, -1], [-1, 1]])
"""A lattice's point and the six around it, in steps."""
_BAND = 1.5
"""Each lattice reaches this many of the next coarser one's edges beyond the region that needs it."""
_CLEARANCE = 0.6
"""Lattices keep this many of the coarsest edges away from the boundary."""
_FEWEST_SIDES = 12
_ADVICE = "use longer edges (in the engine they are in the coordinates' unit)"


class _Lattice(NamedTuple):
    """Points of an equilateral lattice, at `origin + spacing * steps @ _BASIS`."""

    origin: Floats
    spacing: float
    steps: Ints
    """Shape (points, 2)."""

    @classmethod
    def filling(
        cls, boundary: Floats, interior: shapely.Geometry, origin: Floats, spacing: float
    ) -> "_Lattice":
        """The lattice of this origin and spacing, with all its points that are in the polygon `interior`.

        `boundary` has the coordinates of a ring around the interior, and limits the rows and columns that are
        tried.
        """
        boundary_steps = (boundary - origin) @ np.linalg.inv(_BASIS) / spacing
        low = np.floor(boundary_steps.min(axis=0)).astype(int)
        high = np.ceil(boundary_steps.max(axis=0)).astype(int)
        along_row = np.arange(low[0], high[0] + 1)
        rows = []
        for row in range(low[1], high[1] + 1):
            steps = np.column_stack([along_row, np.full(len(along_row), row)])
            rows.append(cls(origin, spacing, steps).within(interior).steps)
        return cls(origin, spacing, np.concatenate(rows))

    def coordinates(self) -> Floats:
        return self.origin + self.spacing * self.steps @ _BASIS

    def within(self, polygon: shapely.Geometry) -> "_Lattice":
        """Only the points inside the polygon."""
        is_inside = shapely.contains_xy(polygon, *self.coordinates().T)
        return self._replace(steps=self.steps[is_inside])

    def halved(self, is_wanted: Bools) -> "_Lattice":
        """Refine to half the spacing, keeping only the wanted points and the six new neighbours of each."""
        steps = (2 * self.steps[is_wanted, None] + _NEIGHBOURS).reshape(-1, 2)
        # As complex numbers, pairs are quick to sort.
        distinct = np.unique(steps @ [1, 1j])
        steps = np.column_stack([distinct.real, distinct.imag]).astype(np.int64)
        return _Lattice(self.origin, self.spacing / 2, steps)

    def is_near(self, regions: Objects) -> Bools:
        """Whether each point is within `_BAND` lattice spacings of any of the regions."""
        tree = shapely.STRtree(shapely.points(self.coordinates()))
        _, near_points = tree.query(regions, "dwithin", _BAND * self.spacing)
        is_near = np.zeros(len(self.steps), dtype=bool)
        is_near[near_points] = True
        return is_near


def diameter(hull: shapely.Geometry) -> float:
    """The diameter of the smallest circle around a geometry."""
    return 2 * float(shapely.minimum_bounding_radius(hull))


def triangulate(
    hull: shapely.Geometry,
    edge: float,
    regions: Objects,
    region_edges: Floats,
    extension: float,
    min_angle: float,
) -> tuple[Floats, Ints]:
    """Nodes and triangles, with edges up to `edge` in the convex `hull` and growing over the `extension`.

    In each of the convex `regions` the edges are within a factor of √2 of its `region_edges`.

    A coarse equilateral lattice fills the whole domain. Its spacing is halved again and again: around the
    hull until it is `edge`, and then around the regions that need finer edges. The Triangle library joins all
    the points.
    """
    if not 0 <= min_angle <= MAX_ANGLE:
        raise InputError(f"the minimum angle must be between 0 and {MAX_ANGLE:g} degrees, not {min_angle:g}")
    area_per_node = edge**2 * _BASIS[1, 1]
    check_limit("mesh nodes", (hull.area + 3 * edge * hull.length) / area_per_node, _ADVICE)
    extension = max(extension, edge)
    doublings = max(0, np.floor(np.log2(extension / (3 * edge))))
    coarsest_edge = edge * 2**doublings
    boundary = _boundary(hull, extension, coarsest_edge)
    interior = shapely.Polygon(boundary).buffer(-_CLEARANCE * coarsest_edge)
    origin = shapely.get_coordinates(hull.centroid)[0]

    lattice = _Lattice.filling(boundary, interior, origin, coarsest_edge)
    points = [lattice.spacing * lattice.steps @ _BASIS]
    while len(lattice.steps):
        if lattice.spacing > 1.01 * edge:
            needs_finer = shapely.contains_xy(hull.buffer(_BAND * lattice.spacing), *lattice.coordinates().T)
        else:
            needs_finer = lattice.is_near(regions[region_edges * np.sqrt(2) < lattice.spacing])
        check_limit("mesh nodes", sum(map(len, points)) + 3 * needs_finer.sum(), _ADVICE)
        lattice = lattice.halved(needs_finer).within(interior)
        is_new = (lattice.steps % 2).any(axis=1)  # points at even steps are in the coarser lattice too
        points.append(lattice.spacing * lattice.steps[is_new] @ _BASIS)

    nodes, triangles = _run_triangle(boundary - origin, points, min_angle)
    return nodes + origin, triangles


def _boundary(hull: shapely.Geometry, extension: float, edge: float) -> Floats:
    """Evenly spaced points, at most `edge` apart, on the ring that is `extension` outside the hull."""
    outline = hull.buffer(extension).exterior
    sides = max(_FEWEST_SIDES, int(np.ceil(outline.length / edge)))
    return shapely.get_coordinates(outline.interpolate(np.arange(sides) / sides, normalized=True))


def _run_triangle(boundary: Floats, points: list[Floats], min_angle: float) -> tuple[Floats, Ints]:
    """Triangulate the ring `boundary` and the `points` inside it, with the Triangle library.

    Triangle adds nodes where an angle would be under `min_angle` degrees. Returns the nodes and the
    triangles.
    """
    sides = len(boundary)
    info = triangle.MeshInfo()
    info.set_points(np.concatenate([boundary, *points]).tolist())
    info.set_facets([(k, (k + 1) % sides) for k in range(sides)])
    has_limit = min_angle > 0
    built = triangle.build(info, min_angle=min_angle if has_limit else None, quality_meshing=has_limit)
    return np.array(built.points), np.array(built.elements, dtype=np.int64)
