"""A likelihood for many gauges: each tile, given the nearest gauges of those before it (Vecchia, 1988)."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from spde_hydro.arrays import Ints
from spde_hydro.inference.hyper import Values
from spde_hydro.models.spde.solvers.posterior import Problem
from spde_hydro.models.spde.solvers.system import System
from spde_hydro.models.spde.solvers.tiles import Tile, places
from spde_hydro.models.spde.space import Regions
from spde_hydro.parallel import run_tasks

_BLOCK = 125
_GIVEN = 125
_MOST_BLOCKS = 16
"""More would no longer change the parameters enough to matter. They are spread evenly over the region."""


class Blocks:
    def __init__(self, problem: Problem) -> None:
        points = places(Regions.of(problem.domain.polygons))
        leaves = Tile.of(points, problem.recorded, _BLOCK).leaves()
        tasks = []
        for k in np.unique(np.linspace(0, len(leaves) - 1, _MOST_BLOCKS).round().astype(int)):
            earlier = np.concatenate([problem.recorded[:0], *(leaf.rows for leaf in leaves[:k])])
            tasks.append((leaves[k].rows, leaves[k].nearest(points, earlier, _GIVEN)))
        self._systems = list(run_tasks(_systems, problem, tasks, "Integrating over the catchments"))

    def likelihood(self, point: Values, names: Collection[str]) -> tuple[float, dict[str, float]]:
        total, slopes = 0.0, dict.fromkeys(names, 0.0)
        tasks = [(k, point, names) for k in range(len(self._systems))]
        for terms in run_tasks(_likelihoods, self._systems, tasks):
            for sign, (value, own) in zip((1, -1), terms, strict=False):
                total += sign * value
                slopes = {name: slope + sign * own[name] for name, slope in slopes.items()}
        return total, slopes


def _systems(problem: Problem, task: tuple[Ints, Ints]) -> list[System]:
    """Of a block with the gauges that it is given, and of those alone."""
    rows = np.union1d(*task)
    both = problem.take(rows)
    given = np.where(np.isin(rows, task[1])[:, None], both.records.values, np.nan)
    alone = replace(both, records=both.records._replace(values=given))
    return [System.of(own) for own in (both, alone) if len(own.recorded)]


def _likelihoods(
    systems: Sequence[list[System]], task: tuple[int, Values, Collection[str]]
) -> list[tuple[float, dict[str, float]]]:
    return [system.likelihood(*task[1:]) for system in systems[task[0]]]
