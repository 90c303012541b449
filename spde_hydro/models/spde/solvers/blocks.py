"""The likelihood in blocks: one, or each tile given the nearest gauges before it (Vecchia, 1988)."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from spde_hydro.arrays import Bools
from spde_hydro.inference.hyper import Evaluation, Values
from spde_hydro.models.spde.solvers.posterior import Problem
from spde_hydro.models.spde.solvers.system import Start, System
from spde_hydro.models.spde.solvers.tiles import Tile, places
from spde_hydro.models.spde.space import Regions
from spde_hydro.parallel import run_tasks, sharing_products

_BLOCK = 125
_GIVEN = 125
_LARGE = 250
"""A system of more gauges gains from several threads."""
_MOST_BLOCKS = 16
"""More would no longer change the parameters enough to matter. They are spread evenly over the region."""


class Blocks:
    """A `Likelihood`. Each block has one system, and perhaps a second whose likelihood is taken off."""

    def __init__(self, systems: list[list[System]]) -> None:
        self._systems = systems
        self._starts: list[list[Start]] = [[None] * len(own) for own in systems]

    @classmethod
    def tiled(cls, problem: Problem) -> "Blocks":
        points = places(Regions.of(problem.domain.polygons))
        leaves = Tile.of(points, problem.recorded, _BLOCK).leaves()
        tasks = []
        for k in np.unique(np.linspace(0, len(leaves) - 1, _MOST_BLOCKS).round().astype(int)):
            earlier = np.concatenate([problem.recorded[:0], *(leaf.rows for leaf in leaves[:k])])
            given = leaves[k].nearest(points, earlier, _GIVEN)
            rows = np.union1d(leaves[k].rows, given)
            tasks.append((problem.take(rows), np.isin(rows, given)))
        return cls(list(run_tasks(_systems, None, tasks, "Integrating over the catchments")))

    def __call__(self, point: Values, names: Sequence[str], informed: bool) -> Evaluation:
        """The gauges' weights start from those of the last `informed` call."""
        tasks = [(k, point, names, informed, own) for k, own in enumerate(self._starts)]
        with sharing_products() if len(self._systems[0][0].pairs.first) > _LARGE else nullcontext():
            found = list(run_tasks(_likelihoods, self._systems, tasks))
        if informed:
            self._starts = [[start for _, start in own] for own in found]
        signed = [(sign, own) for block in found for sign, (own, _) in zip((1, -1), block, strict=False)]
        totals: Any = (
            sum(sign * own[k] for sign, own in signed) for k in range(2 + bool(informed and names))
        )
        return Evaluation(*totals)


def _systems(_: None, task: tuple[Problem, Bools]) -> list[System]:
    """Of a block with the gauges that it is given, and of those alone."""
    both, given = task
    alone = replace(
        both, records=both.records._replace(values=np.where(given[:, None], both.records.values, np.nan))
    )
    return [System.of(own) for own in (both, alone) if len(own.recorded)]


def _likelihoods(systems: Sequence[list[System]], task: Any) -> list[tuple[Evaluation, Start]]:
    block, point, names, informed, starts = task
    return [
        own.likelihood(point, names, informed, start)
        for own, start in zip(systems[block], starts, strict=True)
    ]
