"""Prior covariances between any two sets of regions, for what needs more than marginals."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spde_hydro.arrays import Floats, Ints
from spde_hydro.inference.kriging import Targets
from spde_hydro.lazy import cached_property
from spde_hydro.mesh.overlap import overlap_areas
from spde_hydro.models.spde.covariance import assemble
from spde_hydro.models.spde.cross import Cross
from spde_hydro.models.spde.exact import Exact
from spde_hydro.models.spde.geometry import Supports, combine
from spde_hydro.models.spde.regions import Regions

_COLUMNS = 512


@dataclass(frozen=True, eq=False)
class Placed:
    """Regions on the mesh of a posterior, for some of its hyperparameter `points`."""

    exact: Exact
    points: Ints
    regions: Regions
    covariates: Floats

    def take(self, rows: Ints) -> "Placed":
        return Placed(self.exact, self.points, self.regions.take(rows), self.covariates[rows])

    @cached_property
    def supports(self) -> Supports:
        parts = self.exact.geometry.parts(self.regions, self.exact.has_nugget)
        return combine(parts, self.regions, np.arange(len(self.regions)))

    @cached_property
    def targets(self) -> list[Targets]:
        """For each point, the covariances with the recorded gauges."""
        exact, recorded = self.exact, self.exact.problem.recorded
        nugget = exact.geometry.cross_nugget(self.supports)[:, recorded]
        fields = self._fields(exact.geometry.projector[recorded])
        return [
            exact.targets(exact.points[k], own, nugget, self.covariates)
            for k, own in zip(self.points, fields, strict=True)
        ]

    def variances(self, k: int) -> tuple[Floats, Floats]:
        """The lasting and the yearly prior variance at point k of the posterior."""
        diagonals = self.exact.geometry.shifts.diagonals(self.supports.projector)
        return self.exact.prior_variances(k, self.supports, diagonals, self.covariates)

    def prior(self, other: "Placed") -> list[tuple[Floats, Floats]]:
        """For each point, the lasting and the yearly covariance with the other regions."""
        exact, fields = self.exact, self._fields(other.supports.projector)
        nugget = self._nugget(other) if exact.has_nugget else 0.0
        multipliers = exact.problem.multiplier(self.covariates)[:, None] * exact.problem.multiplier(
            other.covariates
        )
        return [
            assemble(exact.points[k], own, nugget, multipliers)
            for k, own in zip(self.points, fields, strict=True)
        ]

    def _fields(self, projector: sparse.csr_array) -> Floats:
        """Shape (points, fields, regions, rows of the projector)."""
        weights = self.exact.field_weights[self.points]
        rows, own = weights.reshape(-1, weights.shape[2]), self.supports.projector
        found = np.empty((len(rows), own.shape[0], projector.shape[0]))
        step = _COLUMNS if len(rows) <= 3 else _COLUMNS // 4
        for first in range(0, projector.shape[0], step):
            cross = Cross.of(self.exact.geometry.shifts, projector[first : first + step], rows, own)
            found[..., first : first + step] = np.tensordot(cross.mixing, cross.to(own), 1)
        return found.reshape(*weights.shape[:2], *found.shape[1:])

    def _nugget(self, other: "Placed") -> Floats:
        def weights(regions: Regions) -> sparse.csr_array:
            scale = regions.areas * self.exact.geometry.nugget_scale(regions.areas)
            shares = regions.shares(np.arange(len(regions)))
            return sparse.diags_array(scale) @ shares @ sparse.diags_array(1 / regions.part_areas)

        overlaps = overlap_areas(self.regions.parts, other.regions.parts)
        return (weights(self.regions) @ overlaps @ weights(other.regions).T).toarray()
