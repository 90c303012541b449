"""The mesh of a set of gauges, and all else that depends on their polygons alone."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import shapely
from scipy import sparse

from spde_hydro.arrays import Floats, Ints, Objects
from spde_hydro.fields.shifts import Shifts
from spde_hydro.inference.hyper import Values
from spde_hydro.lazy import cached_property
from spde_hydro.mesh.grading import Grading
from spde_hydro.mesh.mesh import Mesh
from spde_hydro.mesh.overlap import overlap_areas
from spde_hydro.models.spde.covariance import field_names, has_nugget
from spde_hydro.models.spde.regions import Regions

NUGGET_AREA = 1e8
"""A nugget is stated as the sd of a mean over 100 km²."""
_LONGEST_RANGE = 10
"""In diameters of the region."""


class Supports(NamedTuple):
    """Regions as a `Geometry` sees them."""

    projector: sparse.csr_array
    covered: sparse.csr_array
    """The share of each region that each gauge's catchment covers."""
    areas: Floats
    node_areas: Floats
    """The mean area of the nodes under each region."""


@dataclass(frozen=True, eq=False)
class Geometry:
    """`areal` says whether a polygon stands for the mean over it, or for its centroid."""

    polygons: Objects
    grading: Grading
    areal: bool
    small_area: float
    """The nugget's variance stops growing below this area, about which the gauges say little."""
    max_range: float

    @classmethod
    def around(cls, polygons: Objects, grading: Grading, areal: bool) -> "Geometry":
        return cls(
            polygons,
            grading,
            areal,
            float(np.quantile(shapely.area(polygons), 0.1)),
            _LONGEST_RANGE * grading.diameter,
        )

    def take(self, rows: Ints) -> "Geometry":
        """For these gauges alone. The mesh is the same near them, and coarse elsewhere."""
        return replace(self, polygons=self.polygons[rows], grading=self.grading.take(rows))

    @cached_property
    def mesh(self) -> Mesh:
        return Mesh(*self.grading.triangulate())

    @cached_property
    def shifts(self) -> Shifts:
        return Shifts(self.mesh, self.max_range)

    @cached_property
    def projector(self) -> sparse.csr_array:
        return self.project(self.polygons)

    @cached_property
    def grams(self) -> Floats:
        return self.shifts.grams(self.projector)

    @cached_property
    def areas(self) -> Floats:
        return shapely.area(self.polygons)

    @cached_property
    def nugget(self) -> Floats:
        """The gauges' covariance for a nugget of 1."""
        scale = self.nugget_scale(self.areas)
        return overlap_areas(self.polygons, self.polygons).toarray() * scale * scale[:, None]

    def project(self, polygons: Objects) -> sparse.csr_array:
        if self.areal:
            return self.mesh.areal_projector(polygons)
        return self.mesh.point_projector(shapely.centroid(polygons))

    def parts(self, regions: Regions, nugget: bool) -> Supports:
        """The supports of the regions' parts, from which `combine` makes those of any of the regions."""
        covered = sparse.csr_array((len(regions.parts), len(self.polygons)))
        if nugget:
            covered = sparse.diags_array(1 / regions.part_areas) @ overlap_areas(regions.parts, self.polygons)
        projector = self.project(regions.parts)
        return Supports(projector, covered, regions.part_areas, projector @ self.mesh.node_areas)

    def cross_nugget(self, supports: Supports) -> Floats:
        """The covariance of regions with the gauges, for a nugget of 1."""
        own = supports.areas * self.nugget_scale(supports.areas)
        return supports.covered.toarray() * own[:, None] * self.nugget_scale(self.areas)

    def own_nugget(self, areas: Floats) -> Floats:
        return areas * self.nugget_scale(areas) ** 2

    def unresolved(self, supports: Supports, point: Values) -> Floats:
        """Shape (fields, regions): the variance that is lost where the mesh is too coarse for a region.

        A mesh with an area a to each node carries the wavenumbers k² < 4π/a, and a Matérn field has the
        share (1 + k²/κ²)^-ν of its variance above k. A nugget holds what is lost at the gauges too.
        """
        sd, range_, nu = (
            np.array([[point[f"{name}_{key}"]] for name in field_names(point)])
            for key in ("sd", "range", "nu")
        )

        def above(area: Floats) -> Floats:
            return (1 + 4 * np.pi * range_**2 / (8 * nu * area)) ** -nu

        finest = np.maximum(supports.areas, self._usual_node_area if has_nugget(point) else 0)
        return self.areal * sd**2 * np.maximum(above(supports.node_areas) - above(finest), 0)

    @cached_property
    def _usual_node_area(self) -> float:
        return float(np.quantile(self.projector @ self.mesh.node_areas, 0.9))

    def nugget_scale(self, areas: Floats) -> Floats:
        """1/|A| for a large polygon, so that the covariance is |A∩B| / (|A||B|)."""
        return np.sqrt(NUGGET_AREA / (areas * np.maximum(areas, self.small_area)))


def combine(parts: Supports, regions: Regions, rows: Ints) -> Supports:
    """The supports of the regions `rows`."""
    shares = regions.shares(rows)
    return Supports(
        shares @ parts.projector, shares @ parts.covered, regions.areas[rows], shares @ parts.node_areas
    )
