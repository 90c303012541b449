"""The likelihood in blocks of gauges, which count as independent: one of all, or a sample of the tiles."""

from collections.abc import Sequence
from contextlib import nullcontext

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.inference.hyper import Derivatives, Evaluation, Values
from spde_hydro.models.spde.solvers.system import Start, System
from spde_hydro.parallel import run_here, sharing_products

_LARGE = 250
"""A system of more gauges gains from several threads."""


class Blocks:
    """A `Likelihood`."""

    derivatives: Derivatives = "information"

    def __init__(self, systems: Sequence[System]) -> None:
        self.prior = systems[0].prior
        self._systems = systems
        self._starts: list[Start] = [None] * len(systems)

    def __call__(self, point: Values, names: Sequence[str], informed: bool) -> Evaluation:
        """The gauges' weights start from those of the last `informed` call."""

        def evaluate(block: int) -> tuple[Evaluation, Start]:
            return self._systems[block].likelihood(point, names, informed, self._starts[block])

        with sharing_products() if len(self._systems[0].pairs.first) > _LARGE else nullcontext():
            evaluations, starts = zip(*run_here(evaluate, range(len(self._systems))), strict=True)
        if informed:
            self._starts = list(starts)
        return Evaluation(
            sum(block.value for block in evaluations),
            sum(block.slopes for block in evaluations),
            sum(block.information for block in evaluations) if informed and names else None,
        )

    def gaps(self, point: Values, dfs: Floats) -> Floats:
        pairs = zip(self._systems, self._starts, strict=True)
        return np.sum([system.gaps(point, dfs, start) for system, start in pairs], axis=0)

    def afresh(self) -> "Blocks":
        return Blocks(self._systems)
