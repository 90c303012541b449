"""Shapes over lands and their tiles, which are those of the annual model with days in place of years."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from pyproj import CRS

from spde_hydro.arrays import Floats, Ints
from spde_hydro.inference.hyper import Values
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
_VALUES_A_TILE = 8_000_000
"""A tile's task builds a mesh, so it is given more."""
_LABEL = "Kriging the days"


class _GaugeTask(NamedTuple):
    tile: Tile
    point: Values
    sites: Ints


class _TargetTask(NamedTuple):
    tile: Tile
    point: Values
    gauge_curves: Floats
    regions: Regions
    covariates: Floats


@dataclass(frozen=True, eq=False)
class ShapeTiles:
    """Lands whose records are shapes. Results near a cut between tiles are blends of both sides'."""

    lands: Sequence[Land]
    working_crs: CRS

    def of_gauges(self, question: Callable[[ShapeKriging], T], label: str) -> T:
        """A named tuple of arrays with a row for each recorded gauge, from the system that it is in."""
        if is_one_system(self.lands):
            return question(ShapeKriging.of(self.lands[0].problem, _point(self.lands[0])))

        def task(visit: Visit) -> _GaugeTask:
            land, node, rows, _ = visit
            return _GaugeTask(land.tile(node), _point(land), land.positions(node, rows))

        tiled = Tiled(self.lands, self.working_crs)
        visits = tiled.gauge_visits()
        return tiled.of_gauges(visits, run_tasks(_ask_tile, question, OnDemand(task, visits), label))

    def at(self, regions: Regions, covariates: Floats, gauge_curves: Floats) -> Blend[Shapes]:
        """For targets in the working CRS. `gauge_curves` has a row for each recorded gauge."""
        if is_one_system(self.lands):
            return Blend(self._in_chunks(regions, covariates, gauge_curves), len(regions))
        return Blend(self._in_tiles(regions, covariates, gauge_curves), len(regions))

    @property
    def _day_count(self) -> int:
        return self.lands[0].problem.records.values.shape[1]

    def _in_chunks(
        self, regions: Regions, covariates: Floats, gauge_curves: Floats
    ) -> Iterator[WeightedPiece[Shapes]]:
        land = self.lands[0]
        kriging = ShapeKriging.of(land.problem.holding(regions), _point(land))
        cross = kriging.cross(regions, covariates)
        cross.prepare()
        chunk_count = len(regions) * max(self._day_count, 2000) // _VALUES_A_CHUNK + 1
        chunks = np.array_split(np.arange(len(regions)), min(chunk_count, len(regions)))
        results = run_tasks(_at_chunk, (kriging, cross, gauge_curves), chunks, _LABEL)
        for shapes, rows in zip(results, chunks, strict=True):
            yield WeightedPiece(rows, np.ones(len(rows)), shapes)

    def _in_tiles(
        self, regions: Regions, covariates: Floats, gauge_curves: Floats
    ) -> Iterator[WeightedPiece[Shapes]]:
        def task(visit: Visit) -> _TargetTask:
            land, node, rows, _ = visit
            curves = gauge_curves[land.sites[np.sort(land.members(node))]]
            targets = regions.take(rows).trimmed()
            return _TargetTask(land.tile(node), _point(land), curves, targets, covariates[rows])

        whole_visits = Tiled(self.lands, self.working_crs).visits(regions)
        visits = [part for visit in whole_visits for part in visit.split(_VALUES_A_TILE // self._day_count)]
        results = run_tasks(_at_tile, None, OnDemand(task, visits), _LABEL)
        for shapes, visit in zip(results, visits, strict=True):
            yield WeightedPiece(visit.rows, visit.weights, shapes)


def _point(land: Land) -> Values:
    return land.design.points[0]


def _ask_tile(question: Callable[[ShapeKriging], T], task: _GaugeTask) -> T:
    answer = question(ShapeKriging.of(task.tile.problem(), task.point))
    return rows_of(answer, task.sites)


def _at_chunk(shared: tuple[ShapeKriging, Cross, Floats], rows: Ints) -> Shapes:
    kriging, cross, gauge_curves = shared
    return kriging.at(cross.pairs(rows), gauge_curves)


def _at_tile(_: None, task: _TargetTask) -> Shapes:
    regions = task.tile.in_plane(task.regions)
    kriging = ShapeKriging.of(task.tile.problem().holding(regions), task.point)
    return kriging.at(kriging.cross(regions, task.covariates).pairs(), task.gauge_curves)
