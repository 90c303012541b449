"""A likelihood for many gauges: each tile, given the nearest gauges of those before it (Vecchia, 1988)."""

from collections.abc import Sequence

import numpy as np

from spde_hydro.arrays import Ints
from spde_hydro.inference.hyper import Values
from spde_hydro.inference.replicated import square
from spde_hydro.models.spde.geometry import Geometry
from spde_hydro.models.spde.problem import Problem
from spde_hydro.models.spde.regions import Regions
from spde_hydro.models.spde.system import System
from spde_hydro.models.spde.tiles import Tile, places
from spde_hydro.parallel import run_tasks

_BLOCK = 125
_GIVEN = 125
_MOST_BLOCKS = 16
"""More would no longer change the parameters enough to matter. They are spread evenly over the region."""


class Blocks:
    def __init__(self, problem: Problem, geometry: Geometry) -> None:
        points = places(Regions.of(geometry.polygons))
        leaves = Tile.of(points, problem.recorded, _BLOCK).leaves()
        tasks = []
        for k in np.unique(np.linspace(0, len(leaves) - 1, _MOST_BLOCKS).round().astype(int)):
            earlier = np.concatenate([problem.recorded[:0], *(leaf.rows for leaf in leaves[:k])])
            tasks.append((leaves[k].rows, leaves[k].nearest(points, earlier, _GIVEN)))
        self._systems = list(
            run_tasks(
                _systems,
                (problem, geometry.take(np.arange(len(points)))),
                tasks,
                "Integrating over the catchments",
            )
        )

    def likelihood(self, parameters: Values, gradient: bool) -> tuple[float, dict[str, float]]:
        total, slopes = 0.0, dict.fromkeys(parameters, 0.0)
        for terms in run_tasks(
            _likelihoods, self._systems, [(k, parameters, gradient) for k in range(len(self._systems))]
        ):
            for sign, (value, own) in zip((1, -1), terms, strict=False):
                total += sign * value
                if own:
                    slopes = {name: slope + sign * own[name] for name, slope in slopes.items()}
        return total, slopes


def _systems(shared: tuple[Problem, Geometry], task: tuple[Ints, Ints]) -> list[System]:
    """Of a block with the gauges that it is given, and of those alone."""
    (problem, geometry), (block, given) = shared, task
    rows = np.union1d(block, given)
    both, inner = System.of(problem.take(rows), geometry.take(rows)), np.searchsorted(rows, given)
    if not len(given):
        return [both]
    return [
        both,
        System(both.problem.take(inner), both.shifts, square(both.grams, inner), square(both.nugget, inner)),
    ]


def _likelihoods(
    systems: Sequence[list[System]], task: tuple[int, Values, bool]
) -> list[tuple[float, dict[str, float] | None]]:
    block, parameters, gradient = task
    return [system.likelihood(parameters, gradient) for system in systems[block]]
