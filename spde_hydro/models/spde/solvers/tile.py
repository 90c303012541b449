"""A tile as one task: the flat arrays of its own gauges, from which a worker builds all that it needs."""

from dataclasses import dataclass

import shapely
from pyproj import CRS

from spde_hydro.arrays import Floats, Ints
from spde_hydro.lazy import cached_property
from spde_hydro.mesh.grading import Grading
from spde_hydro.models.spde.prior.prior import RunoffPrior
from spde_hydro.models.spde.solvers.exact import Exact
from spde_hydro.models.spde.solvers.posterior import Design, Problem, Records
from spde_hydro.models.spde.space import Domain, Regions
from spde_hydro.models.spde.space.projection import Projection


@dataclass(frozen=True, eq=False)
class Tile:
    """Some gauges of a `Problem` with the settings of its mesh: all that a worker needs to solve them.

    Lengths are in that problem's plane.
    """

    prior: RunoffPrior
    records: Records
    new_variance: float
    pinned: bool
    gauges: Regions
    edges: Floats
    """Of the mesh in each gauge's catchment."""
    edge: float
    extension: float
    areal: bool
    max_range: float
    to_plane: Projection
    """From the working CRS."""
    crs: CRS | None
    """Of the plane, if it is so distorted that tiles may need their own."""

    @classmethod
    def of(cls, problem: Problem, sites: Ints, coarser: Floats | float = 1.0) -> "Tile":
        """The tile of the `sites`, which are indices among the problem's recorded gauges.

        `coarser` multiplies the length of the mesh's edges in each of their catchments.
        """
        rows = problem.recorded[sites]
        domain = problem.domain
        return cls(
            prior=problem.prior,
            records=problem.records.take(rows),
            new_variance=problem.new_variance,
            pinned=problem.pinned,
            gauges=domain.regions.take(rows).trimmed(),
            edges=domain.grading.edges[rows] * coarser,
            edge=domain.grading.edge,
            extension=domain.grading.extension,
            areal=domain.areal,
            max_range=domain.max_range,
            to_plane=problem.projection,
            crs=problem.distorted_crs,
        )

    @cached_property
    def projection(self) -> Projection:
        return Projection.around(self.crs, self.gauges.centres)

    def in_plane(self, regions: Regions) -> Regions:
        """Project regions from the working CRS to the tile's own plane."""
        return self.projection.regions(self.to_plane.regions(regions))

    def problem(self) -> Problem:
        """The tile as a problem in its own plane, on a mesh that is fine only under its gauges."""
        gauges = self.projection.regions(self.gauges)
        hulls = gauges.parts.convex_hulls()
        hull = shapely.convex_hull(shapely.geometrycollections(hulls))
        grading = Grading(hull, self.edge, hulls, self.edges, self.extension)
        domain = Domain(gauges, grading, self.areal, self.max_range)
        return Problem(self.prior, domain, self.records, self.new_variance, self.pinned)

    def posterior(self, design: Design, *targets: Regions) -> Exact:
        """Solve the tile at the hyperparameters of the `design`, on a mesh that holds the targets.

        The targets must be in the tile's own plane.
        """
        return Exact.of(self.problem().holding(*targets), design)
