"""Regions on the mesh, and pairs of them: all that a term may ask about where it is."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from spde_hydro.arrays import Floats, Ints
from spde_hydro.fields.shifts import Shifts
from spde_hydro.lazy import cached_property
from spde_hydro.linalg.dense import weighted_sums
from spde_hydro.mesh.chains import Chains
from spde_hydro.mesh.mesh import Mesh, areal_means
from spde_hydro.mesh.overlap import overlaps_among, overlaps_between
from spde_hydro.mesh.rings import Rings
from spde_hydro.models.spde.space.regions import Regions

_SPECTRA_KEPT = 3


class Spectrum(NamedTuple):
    """What sets a Matérn field's correlation."""

    range: float
    nu: float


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
        """Shape (polygons, nodes): from a field at the nodes to its value for each polygon."""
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
        """The mesh's coarseness under the gauges: the 90th percentile of their mean area to a node, in m²."""
        gauged = self if self.gauged is None else self.gauged
        return float(np.quantile(gauged.projector @ self.mesh.node_areas, 0.9))


@dataclass(frozen=True, eq=False)
class Supports:
    """Regions on the mesh over which a field is averaged: gauges' catchments, targets or candidates.

    `covariates` has the shape (regions, years, covariates).
    """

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
        """The rows among the gauges, if these are gauges' catchments; otherwise None."""
        return self.regions.start if self.parts.gauged is None else None

    @cached_property
    def projector(self) -> sparse.csr_array:
        """Shape (regions, nodes): from a field at the nodes to its value for each region."""
        return self.regions.means(self.parts.projector)


@dataclass(frozen=True, eq=False)
class SupportPairs:
    """Each region of `first` paired with each of `second`; without a `second`, each with itself.

    A Matérn covariance is a weighted sum of matrices M(s), one for each of the `shifts` s. `stack` holds the
    pairs' M(s). If `spectra` (ranges and ν) are given, it instead holds the finished covariance for each of
    those.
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
        """Apply a function to `first` and to `second`, and shape both results to broadcast to the pairs."""
        first = of(self.first)
        if self.second is None:
            return first, first
        return first[:, None], of(self.second)[None]

    @cached_property
    def shared(self) -> Floats:
        """How much land each pair has in common, from 0 to 1: |A∩B| / √(|A||B|)."""
        if self.second is None:
            return np.ones(self.shape)
        a = self.first.regions
        b = self.second.regions
        if self.second.gauges is not None:
            share_of_a = a.means(self.first.parts.covered).toarray()[:, self.second.gauges]
        else:
            a = a.trimmed()
            b = b.trimmed()
            overlaps = overlaps_between(Chains.of(a.parts), Chains.of(b.parts))
            densities = sparse.csr_array(overlaps / a.parts.areas[:, None] / b.parts.areas)
            share_of_a = b.means(a.means(densities).T.tocsr()).toarray().T * b.areas
        return share_of_a * np.sqrt(a.areas[:, None] / b.areas)

    def distances(self, places: Callable[[Supports], Floats]) -> Floats:
        """The pairs' distances in the coordinates that `places` gives. They are cached for each function."""
        if places not in self._distances:
            second = self.first if self.second is None else self.second
            self._distances[places] = cdist(places(self.first), places(second))
        return self._distances[places]

    def matern(self, spectrum: Spectrum) -> Floats:
        """The pairs' covariance in a Matérn field with a variance of one."""
        if self.spectra:
            return self.stack[self.spectra.index(spectrum)]
        if self.second is self.first:
            return self.matern_slopes(spectrum)[0]
        return np.tensordot(self.shifts.weights(*spectrum)[0], self.stack, 1)

    def matern_slopes(self, spectrum: Spectrum) -> Floats:
        """The covariance of a unit Matérn field and its derivatives by log range and log ν, as (3, n, n).

        It is for a set of regions paired with itself. The last few results are cached, since a search asks
        for each several times.
        """
        recent = self._recent.copy()  # other threads may change it
        for known, slopes in recent:
            if known == spectrum:
                return slopes
        slopes = weighted_sums(self.shifts.weights(*spectrum).copy(), self.stack)
        self._recent[:] = [(spectrum, slopes), *self._recent][:_SPECTRA_KEPT]
        return slopes
