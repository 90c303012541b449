"""The likelihood in blocks of gauges, which count as independent: one of all, or a sample of the tiles."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.inference.hyper import Derivatives, Evaluation, Values
from spde_hydro.inference.search import total_of
from spde_hydro.models.spde.prior.prior import RunoffPrior
from spde_hydro.models.spde.solvers.system import GaugeSystem, Start
from spde_hydro.parallel import Held, sharing_products

_LARGE = 250
"""A system of more gauges gains from several threads."""


class GaugeBlock(NamedTuple):
    """Some gauges as one system, and in parts of the size of a tile if those are to be compared."""

    system: GaugeSystem
    leaves: Sequence[GaugeSystem] = ()


class Blocks:
    """A `Likelihood`. On a cluster the blocks stay on the workers, and only the parameters travel."""

    derivatives: Derivatives = "information"

    def __init__(self, blocks: Held[GaugeBlock], prior: RunoffPrior) -> None:
        self.prior = prior
        self._blocks = blocks
        self._starts: list[Start] = [None] * len(blocks)

    @classmethod
    def of(cls, system: GaugeSystem) -> "Blocks":
        return cls(Held([GaugeBlock(system)]), system.prior)

    def __call__(self, point: Values, names: Sequence[str], informed: bool) -> Evaluation:
        """The gauges' weights start from those of the last `informed` call."""
        tasks = [(point, names, informed, start) for start in self._starts]
        evaluations, starts = zip(*self._blocks.map(_likelihood, tasks), strict=True)
        if informed:
            self._starts = list(starts)
        return total_of(evaluations)

    def gaps(self, point: Values, dfs: Floats) -> Floats:
        return np.sum(self._blocks.map(_gaps, [(point, dfs, start) for start in self._starts]), axis=0)

    def afresh(self) -> "Blocks":
        return Blocks(self._blocks, self.prior)


def _likelihood(
    block: GaugeBlock, task: tuple[Values, Sequence[str], bool, Start]
) -> tuple[Evaluation, Start]:
    with sharing_products() if len(block.system.pairs.first) > _LARGE else nullcontext():
        return block.system.likelihood(*task)


def _gaps(block: GaugeBlock, task: tuple[Values, Floats, Start]) -> Floats:
    return block.system.gaps(*task)
