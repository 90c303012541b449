"""Regions on the mesh, and pairs of them: all that a term may ask about where it is."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from spde_hydro.arrays import Floats, Ints
from spde_hydro.fields.shifts import Shifts
from spde_hydro.lazy import cached_property
from spde_hydro.linalg.dense import mixed
from spde_hydro.mesh.chains import Chains
from spde_hydro.mesh.mesh import Mesh, areal_means
from spde_hydro.mesh.overlap import overlaps_among, overlaps_between
from spde_hydro.mesh.rings import Rings
from spde_hydro.models.spde.space.regions import Regions

Spectrum = tuple[float, float]
"""A Matérn field's range and ν."""


@dataclass(frozen=True, eq=False)
class Parts:
    """Polygons on a mesh. `areal` says whether each stands for the mean over it, or for its centroid."""

    polygons: Rings
    mesh: Mesh
    areal: bool
    gauged: "Parts | None" = None
    """The gauges' catchments; None if these are they."""

    @cached_property
    def chains(self) -> Chains:
        return Chains.of(self.polygons)

    @cached_property
    def projector(self) -> sparse.csr_array:
        if self.areal:
            return areal_means(self.mesh, self.chains)
        return self.mesh.point_projector(self.polygons.centroids)

    @cached_property
    def covered(self) -> sparse.csr_array:
        """The share of each polygon that each gauge's catchment covers."""
        if self.gauged is None:
            overlaps = overlaps_among(self.chains)
        else:
            overlaps = overlaps_between(self.chains, self.gauged.chains)
        return sparse.diags_array(1 / self.polygons.areas) @ overlaps

    @cached_property
    def usual_node_area(self) -> float:
        """Nine in ten gauges lie on nodes with less."""
        return float(np.quantile((self.gauged or self).projector @ self.mesh.node_areas, 0.9))


@dataclass(frozen=True, eq=False)
class Supports:
    """Gauges, targets or candidates, with their covariates (regions, years, covariates)."""

    parts: Parts
    regions: Regions
    covariates: Floats

    def __len__(self) -> int:
        return len(self.regions)

    def take(self, rows: Ints) -> "Supports":
        return replace(self, regions=self.regions.take(rows), covariates=self.covariates[rows])

    @property
    def areas(self) -> Floats:
        return self.regions.areas

    @property
    def gauges(self) -> Ints | None:
        """If these are gauges' catchments: which."""
        return self.regions.start if self.parts.gauged is None else None

    @cached_property
    def projector(self) -> sparse.csr_array:
        return self.regions.means(self.parts.projector)


@dataclass(frozen=True, eq=False)
class SupportPairs:
    """Each of `first` with each of `second`; without a `second`, each with itself.

    `stack` has the pairs' M(s) for each of the `shifts`, or else their covariance for each of `spectra`.
    """

    first: Supports
    second: Supports | None
    shifts: Shifts
    stack: Floats
    spectra: tuple[Spectrum, ...] = ()
    _distances: dict[Callable, Floats] = field(default_factory=dict, init=False)
    _recent: list[tuple[Spectrum, Floats]] = field(default_factory=list, init=False)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.first),) if self.second is None else (len(self.first), len(self.second))

    def sides(self, of: Callable[[Supports], Floats]) -> tuple[Floats, Floats]:
        """Something of each support, for both sides, in shapes that broadcast to the pairs'."""
        first = of(self.first)
        return (first, first) if self.second is None else (first[:, None], of(self.second)[None])

    @cached_property
    def shared(self) -> Floats:
        """|A∩B| / √(|A||B|)."""
        if self.second is None:
            return np.ones(self.shape)
        a, b = self.first.regions, self.second.regions
        if self.second.gauges is not None:
            covered = a.means(self.first.parts.covered).toarray()[:, self.second.gauges]
        else:
            a, b = a.trimmed(), b.trimmed()
            overlaps = overlaps_between(Chains.of(a.parts), Chains.of(b.parts))
            densities = sparse.csr_array(overlaps / a.parts.areas[:, None] / b.parts.areas)
            covered = b.means(a.means(densities).T.tocsr()).toarray().T * b.areas
        return covered * np.sqrt(a.areas[:, None] / b.areas)

    def distances(self, places: Callable[[Supports], Floats]) -> Floats:
        """Between the rows that a function gives for each support. They are kept."""
        if places not in self._distances:
            self._distances[places] = cdist(places(self.first), places(self.second or self.first))
        return self._distances[places]

    def matern(self, spectrum: Spectrum) -> Floats:
        """The covariance of a field with variance 1."""
        if self.spectra:
            return self.stack[self.spectra.index(spectrum)]
        if self.second is self.first:
            return self.matern_slopes(spectrum)[0]
        return np.tensordot(self.shifts.weights(*spectrum)[0], self.stack, 1)

    def matern_slopes(self, spectrum: Spectrum) -> Floats:
        """Of a set with itself: the same, then its derivatives by log range and by log ν."""
        known = next((own for key, own in self._recent[:] if key == spectrum), None)
        if known is None:
            known = mixed(self.shifts.weights(*spectrum).copy(), self.stack)
            self._recent[:] = [(spectrum, known), *self._recent[:2]]
        return known
