"""Shapes over lands and their tiles, which are those of the annual model with days in place of years."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from pyproj import CRS

from spde_hydro.arrays import Floats, Ints
from spde_hydro.inference.log_posterior import Values
from spde_hydro.models.daily.kriging import ShapeKriging, Shapes
from spde_hydro.models.estimate import rows_of
from spde_hydro.models.spde.solvers.blend import Blend, WeightedPiece
from spde_hydro.models.spde.solvers.choice import is_one_system
from spde_hydro.models.spde.solvers.tile import Tile
from spde_hydro.models.spde.solvers.tiled import Land, Tiled, Visit
from spde_hydro.models.spde.space import Cross, Regions
from spde_hydro.parallel import OnDemand, run_tasks

T = TypeVar("T")

_VALUES_A_CHUNK = 2_000_000
_LEAST_VALUES_A_TARGET = 2000
"""A target's pairs with the gauges take room too, so with few days it counts as so many values."""
_VALUES_A_TILE = 8_000_000
"""A tile's task builds a mesh, so it is given more."""
_LABEL = "Kriging the days"


class _GaugeTask(NamedTuple):
    """A tile, its parameters, and the positions (`sites`) among its gauges whose results are wanted."""

    tile: Tile
    point: Values
    sites: Ints


class _ChunkJob(NamedTuple):
    """What the chunks of targets share when all the gauges are in one system."""

    kriging: ShapeKriging
    cross: Cross
    gauge_curves: Floats


class _TargetTask(NamedTuple):
    """A tile with its gauges' duration curves, and the targets that it kriges."""

    tile: Tile
    point: Values
    gauge_curves: Floats
    regions: Regions
    covariates: Floats


@dataclass(frozen=True, eq=False)
class ShapeTiles:
    """Kriges daily shapes, √(flow / mean flow), over separately fitted regions (`lands`).

    A land with many gauges is cut into tiles, each with its own kriging system. Near the border of two tiles,
    a result is a weighted mean of both tiles' results. A visit is one tile with the rows that it works on.
    """

    lands: Sequence[Land]
    working_crs: CRS

    def of_gauges(self, function: Callable[[ShapeKriging], T], label: str) -> T:
        """Call `function` on each tile's kriging system, and blend the results for all the gauges.

        The function returns a named tuple of arrays with a row for each gauge. `label` names the progress
        bar.
        """
        if is_one_system(self.lands):
            return function(ShapeKriging.of(self.lands[0].problem, _fitted_parameters(self.lands[0])))

        def task(visit: Visit) -> _GaugeTask:
            land = visit.land
            return _GaugeTask(
                land.tile(visit.node), _fitted_parameters(land), land.positions(visit.node, visit.rows)
            )

        tiled = Tiled(self.lands, self.working_crs)
        visits = tiled.gauge_visits()
        return tiled.of_gauges(visits, run_tasks(_apply_to_tile, function, OnDemand(task, visits), label))

    def at(self, regions: Regions, covariates: Floats, gauge_curves: Floats) -> Blend[Shapes]:
        """Krige the shapes of targets in the working CRS, given each recorded gauge's duration curve."""
        if is_one_system(self.lands):
            return Blend(self._in_chunks(regions, covariates, gauge_curves), len(regions))
        return Blend(self._in_tiles(regions, covariates, gauge_curves), len(regions))

    @property
    def _day_count(self) -> int:
        return self.lands[0].problem.records.values.shape[1]

    def _in_chunks(
        self, regions: Regions, covariates: Floats, gauge_curves: Floats
    ) -> Iterator[WeightedPiece[Shapes]]:
        """Krige the targets from the one system of all the gauges, a chunk at a time."""
        land = self.lands[0]
        kriging = ShapeKriging.of(land.problem.holding(regions), _fitted_parameters(land))
        cross = kriging.cross(regions, covariates)
        cross.prepare()
        chunk_count = len(regions) * max(self._day_count, _LEAST_VALUES_A_TARGET) // _VALUES_A_CHUNK + 1
        chunks = np.array_split(np.arange(len(regions)), min(chunk_count, len(regions)))
        by_chunk = run_tasks(_at_chunk, _ChunkJob(kriging, cross, gauge_curves), chunks, _LABEL)
        for shapes, rows in zip(by_chunk, chunks, strict=True):
            yield WeightedPiece(rows, np.ones(len(rows)), shapes)

    def _in_tiles(
        self, regions: Regions, covariates: Floats, gauge_curves: Floats
    ) -> Iterator[WeightedPiece[Shapes]]:
        """Krige the targets tile by tile, and yield each tile's shapes with its blending weights."""

        def task(visit: Visit) -> _TargetTask:
            land = visit.land
            tile_gauges = land.sites[np.sort(land.members(visit.node))]
            curves = gauge_curves[tile_gauges]
            targets = regions.take(visit.rows).trimmed()
            return _TargetTask(
                land.tile(visit.node), _fitted_parameters(land), curves, targets, covariates[visit.rows]
            )

        most_targets = _VALUES_A_TILE // self._day_count
        visits: list[Visit] = []
        for whole_visit in Tiled(self.lands, self.working_crs).visits(regions):
            visits += whole_visit.split(most_targets)
        by_visit = run_tasks(_at_tile, None, OnDemand(task, visits), _LABEL)
        for shapes, visit in zip(by_visit, visits, strict=True):
            yield WeightedPiece(visit.rows, visit.weights, shapes)


def _fitted_parameters(land: Land) -> Values:
    """The land's estimated parameters by name. Its design has just that one point."""
    return land.design.points[0]


def _apply_to_tile(function: Callable[[ShapeKriging], T], task: _GaugeTask) -> T:
    """Call `function` on the tile's kriging system, and keep the rows of the task's gauges."""
    answer = function(ShapeKriging.of(task.tile.problem(), task.point))
    return rows_of(answer, task.sites)


def _at_chunk(job: _ChunkJob, rows: Ints) -> Shapes:
    return job.kriging.at(job.cross.pairs(rows), job.gauge_curves)


def _at_tile(_: None, task: _TargetTask) -> Shapes:
    """Krige one task's targets from its tile. The first argument is `run_tasks`'s shared data: none here."""
    regions = task.tile.in_plane(task.regions)
    kriging = ShapeKriging.of(task.tile.problem().holding(regions), task.point)
    return kriging.at(kriging.cross(regions, task.covariates).pairs(), task.gauge_curves)
