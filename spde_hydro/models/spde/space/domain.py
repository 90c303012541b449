"""The mesh of a set of gauges, which places regions on it and pairs them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.fields.shifts import Shifts
from spde_hydro.inference.gapped import square
from spde_hydro.lazy import cached_property
from spde_hydro.mesh.grading import Grading
from spde_hydro.mesh.mesh import Mesh
from spde_hydro.models.spde.space.regions import Regions
from spde_hydro.models.spde.space.supports import Parts, Spectrum, SupportPairs, Supports

_NUMBERS = 400_000_000
"""The most that the solutions at the nodes may hold at a time."""


@dataclass(frozen=True, eq=False)
class Domain:
    """It depends on the gauges' polygons alone, so folds and months share it."""

    regions: Regions
    grading: Grading
    areal: bool
    max_range: float
    _narrowed: list[tuple[Sequence[Spectrum], "Domain"]] = field(default_factory=list, init=False)

    def holding(self, *targets: Regions) -> "Domain":
        """With a wider mesh, if some of the targets are near the edge of this one or beyond it."""
        beyond = max((self.grading.beyond(regions.corners).max() for regions in targets), default=0)
        if beyond <= self.grading.extension / 2:
            return self
        return replace(self, grading=replace(self.grading, extension=2 * beyond))

    def prepare(self) -> None:
        """Work out now what every fit to these gauges needs."""
        _ = self.grams, self.parts.covered

    def narrowed(self, spectra: Sequence[Spectrum]) -> "Domain":
        """For Matérn fields of these spectra alone, with the work that has been done."""
        for known, narrower in self._narrowed[:]:
            if known == spectra:
                return narrower
        narrower = replace(self)
        shifts = self.shifts.narrowed(spectra)
        vars(narrower).update(parts=self.parts, shifts=shifts)
        if "grams" in vars(self):
            vars(narrower)["grams"] = self.grams[shifts.kept]
            self._narrowed[:] = [(spectra, narrower)]  # folds at the same parameters share it
        return narrower

    @cached_property
    def parts(self) -> Parts:
        return Parts(self.regions.parts, Mesh(*self.grading.triangulate()), self.areal)

    @cached_property
    def shifts(self) -> Shifts:
        return Shifts(self.parts.mesh, self.max_range)

    @cached_property
    def grams(self) -> Floats:
        return self.shifts.grams(self.parts.projector)

    def gauges(self, rows: Ints, covariates: Floats) -> Supports:
        return Supports(self.parts, self.regions.take(rows), covariates)

    def place(self, regions: Regions, covariates: Floats) -> Supports:
        """Regions that are all gauges' catchments need no new solves."""
        rows = self.regions.find(regions)
        if rows is not None:
            return self.gauges(rows, covariates)
        # A region of centroids stands for the mean over those of its parts, which must then stay apart.
        regions = regions.dissolved() if self.areal else regions.trimmed()
        return Supports(replace(self.parts, polygons=regions.parts, gauged=self.parts), regions, covariates)

    def diagonal(self, supports: Supports) -> SupportPairs:
        rows = supports.gauges
        stack = self.shifts.diagonals(supports.projector) if rows is None else self.grams[:, rows, rows]
        return SupportPairs(supports, None, self.shifts, stack)

    def among(self, gauges: Supports) -> SupportPairs:
        """For gauges in ascending order. It holds no factors, so it is cheap to keep and to send."""
        return SupportPairs(gauges, gauges, replace(self.shifts), square(self.grams, gauges.regions.start))


@dataclass(frozen=True, eq=False)
class Cross:
    """Pairs any of the supports `first` with all of `second`, for Matérn fields of these `spectra`."""

    domain: Domain
    first: Supports
    second: Supports
    spectra: Sequence[Spectrum]

    @cached_property
    def weights(self) -> Floats:
        """What the solutions for the shifts are mixed by. Many spectra are mixed later."""
        shifts = self.domain.shifts
        if len(self.spectra) > len(shifts.values):
            return np.eye(len(shifts.values))
        return np.array([shifts.weights(*own)[0] for own in self.spectra]).reshape(-1, len(shifts.values))

    @cached_property
    def solved(self) -> tuple[Ints, Floats] | None:
        """The solutions at all the nodes under `first`, unless they are not needed or too many."""
        nodes = np.unique(self.first.parts.projector.indices)
        if self.first.gauges is not None or len(self.weights) * len(nodes) * len(self.second) > _NUMBERS:
            return None
        return nodes, self.domain.shifts.at_nodes(self.second.projector, self.weights, nodes)

    def prepare(self) -> None:
        """Work out now what the pairs of any rows need, before tasks share it."""
        _ = self.solved
        if self.first.gauges is None:
            _ = self.first.parts.covered

    def pairs(self, rows: Ints | None = None) -> SupportPairs:
        domain, second = self.domain, self.second
        first = self.first if rows is None else self.first.take(rows)
        if first.gauges is not None and second.gauges is not None:
            return SupportPairs(
                first, second, domain.shifts, domain.grams.take(first.gauges, 1).take(second.gauges, 2)
            )
        stack = np.empty((len(self.weights), len(first), len(second)))
        nodes = self.solved[0] if self.solved else np.unique(first.projector.indices)
        local = first.projector[:, nodes]
        step = len(second) if self.solved else max(_NUMBERS // (len(stack) * len(nodes) + 1), 16)
        for start in range(0, len(second), step):
            some = slice(start, start + step)
            solved = self.solved or (
                nodes,
                domain.shifts.at_nodes(second.projector[some], self.weights, nodes),
            )
            for k, solution in enumerate(solved[1]):
                stack[k, :, some] = local @ solution
        return SupportPairs(
            first, second, domain.shifts, stack, tuple(self.spectra) * (len(stack) == len(self.spectra))
        )
