"""The posterior given many gauges: each tile is solved exactly, given the gauges that matter most to it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from spde_hydro.arrays import Floats, Ints
from spde_hydro.lazy import cached_property
from spde_hydro.models.estimate import Ask, Estimate, each
from spde_hydro.models.spde.solvers.exact import Exact
from spde_hydro.models.spde.solvers.posterior import Design, Effects, Problem
from spde_hydro.models.spde.solvers.tiles import Tile, places, relevance
from spde_hydro.models.spde.space import Regions
from spde_hydro.parallel import run_tasks


class Given(NamedTuple):
    """The `nearest` gauges and the most `relevant` others. Only the very nearest get a `fine` mesh."""

    fine: int
    nearest: int
    relevant: int


TILE_GAUGES = 150
FOR_SMALL = Given(200, 360, 70)
FOR_LARGE = Given(0, 150, 600)
"""A large basin depends on the gauges inside it, and on those inside the next ones downstream."""
_LARGE = 0.14, 0.18
"""Between these radii, in widths of its tile, a basin goes from small to large."""
_COARSER = 2.5
_REACH = 0.3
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
    def gauged(self) -> Regions:
        """The recorded gauges."""
        return Regions.of(self.problem.domain.polygons[self.problem.recorded])

    @cached_property
    def _places(self) -> Floats:
        return places(self.gauged)

    @cached_property
    def _tree(self) -> Tile:
        return Tile.of(self._places, np.arange(len(self.gauged)), TILE_GAUGES)

    def near(self, regions: Regions) -> Exact:
        """The joint posterior, given the gauges that matter most to the regions."""
        distances = KDTree(places(regions)).query(self._places)[0]
        sites = np.sort(np.argsort(distances, kind="stable")[:_JOINT_GAUGES])
        return Exact.of(self.problem.take(self.problem.recorded[sites]), self.design)

    def neighbourhoods(self, first: Regions, second: Regions) -> list[tuple[Tile, Ints, Ints, Ints]]:
        """For each tile: the regions of `first` in it, and those of `second` in it and within reach of it."""
        at, found = [places(first), places(second)], []
        for tile in self._tree.leaves():
            inside = (np.flatnonzero(((own >= tile.low) & (own < tile.high)).all(axis=1)) for own in at)
            found.append((tile, *inside, np.flatnonzero(tile.distances(at[1]) < _REACH * tile.width)))
        return found  # type: ignore[return-value]

    def at(self, regions: Regions, covariates: Floats, ask: Ask) -> Estimate:
        def pieces() -> Iterator[tuple[Ints, Floats, Any]]:
            at = places(regions)
            for tile, rows, weights in self._tree.share(at):
                large = np.interp(at[rows, 2] / tile.width, _LARGE, (0, 1))
                for given, share in ((FOR_LARGE, large), (FOR_SMALL, 1 - large)):
                    if len(own := rows[share > 0]):
                        yield own, (weights * share)[share > 0], (tile, given)

        return self._blend(_at, (self, regions, covariates, ask), len(regions), pieces(), "Predicting")

    @cached_property
    def _survey(self) -> _Survey:
        pieces = ((own, weights, tile) for tile, own, weights in self._tree.share(self._places))
        return self._blend(_survey, self, len(self.gauged), pieces, "Weighing the gauges")

    effects = property(lambda self: self._survey.effects)
    extended = property(lambda self: self._survey.extended)
    left_out = property(lambda self: self._survey.left_out)

    def given(self, tile: Tile, given: Given, boxes: Floats, own: Any = ()) -> tuple[Ints, Exact]:
        """For targets in these bounding `boxes`: the recorded gauges to use, and their posterior."""
        every, scores = np.arange(len(self.gauged)), relevance(boxes, self.gauged.bounds)
        fine, near = (tile.nearest(self._places, every, count) for count in given[:2])
        scores[near] = 0
        others = np.argsort(-scores, kind="stable")[: min(given.relevant, np.count_nonzero(scores))]
        sites = np.unique(np.concatenate([near, others, own]).astype(int))
        coarser = np.where(np.isin(sites, fine) | (len(near) == len(every)), 1, _COARSER)
        return sites, Exact.of(self.problem.take(self.problem.recorded[sites], coarser), self.design)

    @staticmethod
    def _blend(function: Callable, shared: Any, size: int, pieces: Iterator, label: str) -> Any:
        """The arrays that each piece's task gives for its rows, summed with its weights as they arrive."""
        rows, weights, tasks = zip(*pieces, strict=True)
        totals: Any = None
        for k, found in enumerate(run_tasks(function, shared, list(zip(rows, tasks, strict=True)), label)):

            def add(total: Floats, own: Floats, k: int = k) -> None:
                total[rows[k]] += (weights[k] * own.T).T

            totals = totals or each(lambda own: np.zeros((size, *own.shape[1:])), found)
            each(add, totals, found)
        return totals


def _at(shared: tuple[Tiled, Regions, Floats, Ask], task: tuple[Ints, tuple[Tile, Given]]) -> Estimate:
    (tiled, regions, covariates, ask), (rows, tile) = shared, task
    return tiled.given(*tile, regions.bounds[rows])[1].at(regions.take(rows).trimmed(), covariates[rows], ask)


def _survey(tiled: Tiled, task: tuple[Ints, Tile]) -> _Survey:
    rows, tile = task
    used, exact = tiled.given(tile, FOR_SMALL, tiled.gauged.bounds[rows], rows)
    sites = np.searchsorted(used, rows)
    return _Survey(each(lambda own: own[sites], exact.effects), exact.extend(sites), exact.leave_out(sites))
