"""The posterior given many gauges: each tile is solved exactly, given the gauges nearest to it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.spatial import KDTree

from spde_hydro.arrays import Floats, Ints
from spde_hydro.lazy import cached_property
from spde_hydro.models.estimate import Ask, Estimate, each
from spde_hydro.models.spde.solvers.exact import Exact
from spde_hydro.models.spde.solvers.posterior import Design, Effects, Problem
from spde_hydro.models.spde.solvers.tiles import Tile, places
from spde_hydro.models.spde.space import Regions
from spde_hydro.parallel import run_tasks

R = TypeVar("R")
TILE_GAUGES = 150
GIVEN_GAUGES = 550
_JOINT_GAUGES = 1500


class _Survey(NamedTuple):
    """All that is wanted of the gauges, since a tile's system costs more than any of it."""

    effects: Effects
    extended: Floats
    left_out: Estimate


@dataclass(frozen=True, eq=False)
class Tiled:
    """A `Posterior`. Results near a cut are blends of both sides', so the map has no seams."""

    problem: Problem
    design: Design

    @cached_property
    def _places(self) -> Floats:
        return places(Regions.of(self.problem.domain.polygons))

    @cached_property
    def _tree(self) -> Tile:
        return Tile.of(self._places, self.problem.recorded, TILE_GAUGES)

    def given(self, rows: Ints) -> Exact:
        """The posterior given these gauges alone."""
        return Exact.of(self.problem.take(rows), self.design)

    def near(self, regions: Regions) -> Exact:
        """The joint posterior, given the gauges that matter most to the regions."""
        recorded = self.problem.recorded
        distances = KDTree(places(regions)).query(self._places[recorded])[0]
        return self.given(np.sort(recorded[np.argsort(distances, kind="stable")[:_JOINT_GAUGES]]))

    def at(self, regions: Regions, covariates: Floats, ask: Ask) -> Estimate:
        return self._blend(_at, (self, regions, covariates, ask), places(regions), "Predicting")

    @cached_property
    def _survey(self) -> _Survey:
        return self._blend(_survey, self, self._places[self.problem.recorded], "Weighing the gauges")

    effects = property(lambda self: self._survey.effects)
    extended = property(lambda self: self._survey.extended)
    left_out = property(lambda self: self._survey.left_out)

    def _blend(
        self, function: Callable[[Any, tuple[Ints, Ints]], R], shared: Any, at: Floats, label: str
    ) -> R:
        """The arrays that each tile gives for its rows of `at`, summed with its weights as they arrive."""
        shares = list(self._tree.share(at))
        tasks = [
            (tile.nearest(self._places, self.problem.recorded, GIVEN_GAUGES), rows)
            for tile, rows, _ in shares
        ]
        totals: Any = None
        for (_, rows, weights), found in zip(shares, run_tasks(function, shared, tasks, label), strict=True):

            def add(total: Floats, own: Floats, rows: Ints = rows, weights: Floats = weights) -> None:
                total[rows] += (weights * own.T).T

            totals = totals or each(lambda own: np.zeros((len(at), *own.shape[1:])), found)
            each(add, totals, found)
        return totals


def _at(shared: tuple[Tiled, Regions, Floats, Ask], task: tuple[Ints, Ints]) -> Estimate:
    (tiled, regions, covariates, ask), (given, rows) = shared, task
    return tiled.given(given).at(regions.take(rows).trimmed(), covariates[rows], ask)


def _survey(tiled: Tiled, task: tuple[Ints, Ints]) -> _Survey:
    own = tiled.problem.recorded[task[1]]
    rows = np.union1d(task[0], own)
    exact, sites = tiled.given(rows), np.searchsorted(rows, own)
    return _Survey(each(lambda own: own[sites], exact.effects), exact.extend(sites), exact.leave_out(sites))
