"""The posterior in tiles: each is solved exactly, given the gauges that are nearest to it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np
from pyproj import CRS
from scipy.spatial import KDTree

from spde_hydro.arrays import Floats, Ints
from spde_hydro.lazy import cached_property
from spde_hydro.models.estimate import Ask, Estimate, rows_of
from spde_hydro.models.spde.lands import land_weights
from spde_hydro.models.spde.solvers.blend import Blend, WeightedPiece
from spde_hydro.models.spde.solvers.posterior import Design, GaugeEffects, Problem
from spde_hydro.models.spde.solvers.tile import Tile
from spde_hydro.models.spde.space import Regions
from spde_hydro.models.spde.space.projection import on_sphere
from spde_hydro.models.tiling import NEAREST_SHARE, Portion, Tiling, places
from spde_hydro.parallel import OnDemand, run_tasks

T = TypeVar("T")

_COARSER = 2.5
"""The factor on the mesh's edges under the gauges that are not the nearest to a tile."""
_JOINT_GAUGES = 1500
_VALUES_A_TASK = 500_000


@dataclass(frozen=True, eq=False)
class Land:
    """A group of gauges that lies far from all others, with its own projection, trend and tiles.

    A tile is named by its `node` in the k-d tree `tiling`. Near a cut between tiles, each has a share of a
    catchment: a weight in its result. A `Design` is a set of weighted values of the hyperparameters.
    """

    problem: Problem
    design: Design
    """That of the whole land. It also serves each tile that has none in `designs`."""
    designs: Mapping[int, Design]
    tiling: Tiling
    given: int
    """How many gauges a tile is conditioned on."""
    sites: Ints
    """Where its recorded gauges are among those of all the lands."""
    anchors: Floats
    """Where the land is: points near its gauges, as unit vectors from the Earth's centre."""
    _members: dict[int, Ints] = field(default_factory=dict, init=False)

    def places(self, regions: Regions) -> Floats:
        """The centres and radii of regions in the working CRS, as the land's tiling takes them."""
        return places(self.problem.projection.points(regions.centres), regions.areas)

    @cached_property
    def gauge_portions(self) -> dict[int, Portion]:
        """The land's gauges that each tile has a share of, by its node."""
        return {portion.node: portion for portion in self.tiling.portions(self.problem.places)}

    def members(self, node: int) -> Ints:
        """The gauges that a tile is conditioned on, as indices among the land's recorded gauges.

        The `given` nearest come first, in order. They are followed by any others that the tile has a share
        of.
        """
        if node not in self._members:
            nearest = self.tiling.nearest(node, self.problem.places, self.given)
            if node in self.gauge_portions:
                nearest = np.append(nearest, np.setdiff1d(self.gauge_portions[node].rows, nearest))
            self._members[node] = nearest
        return self._members[node]

    def tile(self, node: int) -> Tile:
        """All that a worker needs to solve one tile, whose gauges are its `members` in ascending order.

        Unless the tile has all the land's gauges, the mesh is made coarser under its farther ones.
        """
        members = self.members(node)
        coarser = np.ones(len(members))
        if len(members) < len(self.sites):
            coarser[round(NEAREST_SHARE * self.given) : self.given] = _COARSER
        order = np.argsort(members)
        return Tile.of(self.problem, members[order], coarser[order])

    def positions(self, node: int, sites: Ints) -> Ints:
        """The indices among a tile's gauges of the `sites`, which index the land's recorded gauges."""
        return np.searchsorted(np.sort(self.members(node)), sites)

    def design_of(self, node: int) -> Design:
        return self.designs.get(node, self.design)

    def around(self, regions: Regions) -> Tile:
        """One tile for all these regions: the `_JOINT_GAUGES` gauges that are nearest to any of them."""
        distances = KDTree(self.places(regions)).query(self.problem.places)[0]
        return Tile.of(self.problem, np.sort(np.argsort(distances, kind="stable")[:_JOINT_GAUGES]))


class Visit(NamedTuple):
    """A tile of a land, with the rows that it is to work on and its weights on them."""

    land: Land
    node: int
    rows: Ints
    weights: Floats

    def split(self, most_rows: int) -> list["Visit"]:
        """The same work as several visits, none of which has more than `most_rows`."""
        step = max(most_rows, 1)
        parts = [slice(first, first + step) for first in range(0, len(self.rows), step)]
        return [self._replace(rows=self.rows[part], weights=self.weights[part]) for part in parts]


class _PredictionTask(NamedTuple):
    tile: Tile
    design: Design
    regions: Regions
    covariates: Floats
    ask: Ask


class _AssessmentTask(NamedTuple):
    tile: Tile
    design: Design
    sites: Ints


class _GaugeResults(NamedTuple):
    """All that is wanted of the gauges. It is computed together, since solving a tile is the main cost."""

    effects: GaugeEffects
    extended: Floats
    left_out: Estimate


@dataclass(frozen=True, eq=False)
class Tiled:
    """The `Posterior` from tiles, each of which is solved by itself, given the gauges nearest to it.

    `lands` are groups of gauges that lie far apart, each with its own tiles. A `Visit` is one tile with the
    rows that it has a weight on. Near a cut, results are a weighted mean of both sides', so the map has no
    seams.
    """

    lands: Sequence[Land]
    working_crs: CRS

    def land_weights(self, regions: Regions) -> Floats:
        """Each land's weight on each region, of shape (lands, regions)."""
        if len(self.lands) == 1:
            return np.ones((1, len(regions)))
        return land_weights(
            [land.anchors for land in self.lands], on_sphere(self.working_crs, regions.centres)
        )

    def far_beyond(self, regions: Regions) -> Floats:
        """How far each region reaches beyond the gauges of the nearest land, in metres.

        It is zero for a region that stays within half of the mesh's extension around the gauges.
        """
        distances = np.zeros(len(regions))
        home = self.land_weights(regions).argmax(axis=0)
        for k, land in enumerate(self.lands):
            corners = regions.corners[home == k]
            grading = land.problem.domain.grading
            in_plane = land.problem.projection.points(corners.reshape(-1, 2))
            beyond = grading.beyond(in_plane.reshape(corners.shape))
            distances[home == k] = np.where(beyond > grading.extension / 2, beyond, 0)
        return distances

    def visits(self, regions: Regions) -> list[Visit]:
        """A visit for each tile that has weight on some of these regions."""
        visits = []
        for land, weights in zip(self.lands, self.land_weights(regions), strict=True):
            rows = np.flatnonzero(weights)
            for node, taken, shares in land.tiling.portions(land.places(regions)[rows]):
                visits.append(Visit(land, node, rows[taken], weights[rows[taken]] * shares))
        return visits

    def pieces(self, regions: Regions, covariates: Floats, ask: Ask) -> Iterator[WeightedPiece[Estimate]]:
        """Yield each tile's weighted estimates for its regions, in tasks of bounded size."""
        most_rows = _VALUES_A_TASK // covariates.shape[1]
        visits = [part for visit in self.visits(regions) for part in visit.split(most_rows)]
        return self.predict(visits, regions, covariates, ask)

    def predict(
        self, visits: Sequence[Visit], regions: Regions, covariates: Floats, ask: Ask
    ) -> Iterator[WeightedPiece[Estimate]]:
        """Solve each visit's tile as a task, and yield its estimates for the visit's regions."""

        def task(visit: Visit) -> _PredictionTask:
            land, node, rows, _weights = visit
            targets = regions.take(rows).trimmed()
            return _PredictionTask(land.tile(node), land.design_of(node), targets, covariates[rows], ask)

        estimates = run_tasks(_predict_in_tile, shared=None, tasks=OnDemand(task, visits), label="Predicting")
        for estimate, visit in zip(estimates, visits, strict=True):
            yield WeightedPiece(visit.rows, visit.weights, estimate)

    def gauge_visits(self) -> list[Visit]:
        """A visit for each tile that has weight on some gauges. Its rows index its land's recorded gauges."""
        return [Visit(land, *portion) for land in self.lands for portion in land.gauge_portions.values()]

    def of_gauges(self, visits: Sequence[Visit], results: Iterable[T]) -> T:
        """The results of the `gauge_visits`, blended into arrays for all the recorded gauges."""
        pieces = (
            WeightedPiece(visit.land.sites[visit.rows], visit.weights, result)
            for result, visit in zip(results, visits, strict=True)
        )
        return Blend(pieces, sum(len(land.sites) for land in self.lands)).take()

    @cached_property
    def _gauge_results(self) -> _GaugeResults:
        """Solve each tile once, for its gauges' effects, gap-filled records and leave-one-out predictions."""

        def task(visit: Visit) -> _AssessmentTask:
            land, node, rows, _weights = visit
            return _AssessmentTask(land.tile(node), land.design_of(node), land.positions(node, rows))

        visits = self.gauge_visits()
        return self.of_gauges(
            visits,
            run_tasks(_assess_gauges, shared=None, tasks=OnDemand(task, visits), label="Weighing the gauges"),
        )

    @property
    def effects(self) -> GaugeEffects:
        return self._gauge_results.effects

    @property
    def extended(self) -> Floats:
        return self._gauge_results.extended

    @property
    def left_out(self) -> Estimate:
        return self._gauge_results.left_out


def _predict_in_tile(_shared: None, task: _PredictionTask) -> Estimate:
    """Solve one tile and predict for its regions. The tasks share no input, so `_shared` is unused."""
    regions = task.tile.in_plane(task.regions)
    return task.tile.posterior(task.design, regions).at(regions, task.covariates, task.ask)


def _assess_gauges(_shared: None, task: _AssessmentTask) -> _GaugeResults:
    """Solve one tile for the effects, gap-filled records and leave-one-out predictions of some gauges.

    The tasks share no input, so `_shared` is unused.
    """
    exact = task.tile.posterior(task.design)
    effects = rows_of(exact.effects, task.sites)
    return _GaugeResults(effects, exact.extend(task.sites), exact.leave_out(task.sites))
