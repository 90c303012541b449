"""The mesh of a set of gauges, which places regions on it and pairs them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.fields.shifts import Shifts
from spde_hydro.inference.gapped import square
from spde_hydro.lazy import cached_property, fill_caches, is_cached
from spde_hydro.mesh.grading import Grading
from spde_hydro.mesh.mesh import Mesh
from spde_hydro.models.spde.space.regions import Regions
from spde_hydro.models.spde.space.supports import Parts, Spectrum, SupportPairs, Supports

_MOST_NUMBERS = 400_000_000
"""The most entries that an array of covariances at the mesh's nodes may have."""


@dataclass(frozen=True, eq=False)
class Domain:
    """The gauges' catchments and their mesh. It holds no records, so folds and months share it.

    Any Matérn covariance is a weighted sum of matrices M(s) = A (G + sC)⁻¹ Aᵀ over a few "shifts" s, where G
    and C are the mesh's stiffness and mass, and A averages over the catchments. `grams` holds the gauges'
    M(s).
    """

    regions: Regions
    grading: Grading
    areal: bool
    max_range: float
    inherited: "_Narrowed | None" = None
    """What `narrowed` hands on from a domain with more shifts."""
    _last_narrowed: list[tuple[Sequence[Spectrum], "Domain"]] = field(default_factory=list, init=False)

    def holding(self, *targets: Regions) -> "Domain":
        """This domain, with a wider mesh if some targets are near the edge of its own or beyond it."""
        beyond = max((self.grading.beyond(regions.corners).max() for regions in targets), default=0)
        if beyond <= self.grading.extension / 2:
            return self
        return replace(self, grading=replace(self.grading, extension=2 * beyond), inherited=None)

    def prepare(self) -> None:
        """Compute and cache what every fit needs: the gauges' M(s), and their catchments' overlaps."""
        fill_caches(self, "grams")
        fill_caches(self.parts, "covered")

    def narrowed(self, spectra: Sequence[Spectrum]) -> "Domain":
        """The same domain with only the shifts that fields of these `spectra` (range and ν) need.

        The mesh is reused, and so are the `grams` if they have been computed.
        """
        for known, narrower in self._last_narrowed.copy():
            if known == spectra:
                return narrower
        shifts = self.shifts.narrowed(spectra)
        if not is_cached(self, "grams"):
            return replace(self, inherited=_Narrowed(self.parts, shifts, grams=None))
        narrower = replace(self, inherited=_Narrowed(self.parts, shifts, grams=self.grams[shifts.kept]))
        self._last_narrowed[:] = [(spectra, narrower)]  # folds at the same parameters share it
        return narrower

    @cached_property
    def parts(self) -> Parts:
        """The gauges' catchments on the mesh."""
        if self.inherited is not None:
            return self.inherited.parts
        return Parts(self.regions.parts, Mesh(*self.grading.triangulate()), self.areal)

    @cached_property
    def shifts(self) -> Shifts:
        if self.inherited is not None:
            return self.inherited.shifts
        return Shifts(self.parts.mesh, self.max_range)

    @cached_property
    def grams(self) -> Floats:
        """The matrices (shifts, gauges, gauges) that any Matérn covariance of the gauges is a mix of."""
        if self.inherited is not None and self.inherited.grams is not None:
            return self.inherited.grams
        return self.shifts.grams(self.parts.projector)

    def gauges(self, rows: Ints, covariates: Floats) -> Supports:
        """The catchments of the gauges in these rows, on the mesh and with their covariates."""
        return Supports(self.parts, self.regions.take(rows), covariates)

    def place(self, regions: Regions, covariates: Floats) -> Supports:
        """Put regions on the mesh. If all are gauges' catchments, they need no new solves."""
        rows = self.regions.find(regions)
        if rows is not None:
            return self.gauges(rows, covariates)
        # A region of centroids stands for the mean over those of its parts, which must then stay apart.
        regions = regions.dissolved() if self.areal else regions.trimmed()
        parts = replace(self.parts, polygons=regions.parts, gauged=self.parts)
        return Supports(parts, regions, covariates)

    def diagonal(self, supports: Supports) -> SupportPairs:
        """Pair each support with itself, for its variance."""
        rows = supports.gauges
        if rows is None:
            return SupportPairs(
                supports, second=None, shifts=self.shifts, stack=self.shifts.diagonals(supports.projector)
            )
        return SupportPairs(supports, second=None, shifts=self.shifts, stack=self.grams[:, rows, rows])

    def among(self, gauges: Supports) -> SupportPairs:
        """Pair gauges, which must be in ascending order, with each other.

        The pairs get a copy of the shifts without the sparse Cholesky factors, so they are cheap to keep and
        to send to a worker.
        """
        without_factors = replace(self.shifts)
        return SupportPairs(gauges, gauges, without_factors, square(self.grams, gauges.regions.start))


class _Narrowed(NamedTuple):
    parts: Parts
    shifts: Shifts
    grams: Floats | None


class _Solutions(NamedTuple):
    """The covariances (spectra or shifts, nodes, supports) of some nodes with some supports."""

    nodes: Ints
    values: Floats


@dataclass(frozen=True, eq=False)
class Cross:
    """Computes Matérn covariances between any of the regions in `first` and all those in `second`.

    `spectra` lists the fields' ranges and ν. Each covariance is a weighted sum of sparse solves on the mesh,
    one solve for each of the domain's "shifts" s in (G + sC)⁻¹.
    """

    domain: Domain
    first: Supports
    second: Supports
    spectra: Sequence[Spectrum]

    @cached_property
    def weights(self) -> Floats:
        """Shape (spectra, shifts): the weight of each shift's solve in each spectrum's covariance.

        With more spectra than shifts, it is cheaper to keep the solves apart. The weights are then the
        identity, and `SupportPairs.matern` sums the solves when it is called.
        """
        shifts = self.domain.shifts
        count = len(shifts.values)
        if len(self.spectra) > count:
            return np.eye(count)
        return np.array([shifts.weights(*spectrum)[0] for spectrum in self.spectra]).reshape(-1, count)

    @cached_property
    def solved(self) -> _Solutions | None:
        """The covariances of `second` with all the mesh nodes under `first`.

        It is None if `first` are gauges' catchments, or if the array would be too large to keep.
        """
        nodes = np.unique(self.first.parts.projector.indices)
        if self.first.gauges is not None or len(self.weights) * len(nodes) * len(self.second) > _MOST_NUMBERS:
            return None
        return _Solutions(nodes, self.domain.shifts.at_nodes(self.second.projector, self.weights, nodes))

    def prepare(self) -> None:
        """Cache what `pairs` needs for any rows, so that parallel tasks do not each compute it."""
        fill_caches(self, "solved")
        if self.first.gauges is None:
            fill_caches(self.first.parts, "covered")

    def pairs(self, rows: Ints | None = None) -> SupportPairs:
        """Pair these rows of `first`, or by default all, with `second`.

        Gauges with gauges are read from the domain's cache. Other covariances are averaged from those at the
        mesh's nodes, which are either kept in `solved` or solved here, for a batch of `second` at a time.
        """
        first = self.first if rows is None else self.first.take(rows)
        second = self.second
        shifts = self.domain.shifts
        if first.gauges is not None and second.gauges is not None:
            grams = self.domain.grams.take(first.gauges, axis=1).take(second.gauges, axis=2)
            return SupportPairs(first, second, shifts, grams)

        stack = np.empty((len(self.weights), len(first), len(second)))
        if self.solved is not None:
            projector = first.projector[:, self.solved.nodes]
            for k, solution in enumerate(self.solved.values):
                stack[k] = projector @ solution
        else:
            nodes = np.unique(first.projector.indices)
            projector = first.projector[:, nodes]
            step = max(_MOST_NUMBERS // (len(stack) * len(nodes) + 1), 16)
            for start in range(0, len(second), step):
                columns = slice(start, start + step)
                for k, solution in enumerate(shifts.at_nodes(second.projector[columns], self.weights, nodes)):
                    stack[k, :, columns] = projector @ solution
        is_mixed = len(stack) == len(self.spectra)
        return SupportPairs(first, second, shifts, stack, tuple(self.spectra) if is_mixed else ())
