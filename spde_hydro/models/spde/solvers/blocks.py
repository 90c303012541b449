"""The likelihood in blocks of gauges, which count as independent: one of all, or a sample of the tiles."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.inference.climbing import Evaluation, total_of
from spde_hydro.inference.log_posterior import Derivatives, Values
from spde_hydro.models.spde.prior.prior import RunoffPrior
from spde_hydro.models.spde.solvers.system import Evaluated, GaugeSystem, Start
from spde_hydro.parallel import Held, threaded_matrix_products

_LARGE = 250
"""A system of more gauges gains from several threads."""


class GaugeBlock(NamedTuple):
    """Some gauges as one dense system.

    If tiles are to be tested for differing parameters, `leaves` has a system for each tile-sized part of
    them.
    """

    system: GaugeSystem
    leaves: Sequence[GaugeSystem] = ()


class _LikelihoodTask(NamedTuple):
    point: Values
    names: Sequence[str]
    informed: bool
    start: Start


class _GapsTask(NamedTuple):
    point: Values
    dfs: Floats
    start: Start


class Blocks:
    """The log-likelihood of the hyperparameters, summed over blocks of gauges that count as independent.

    On a cluster the blocks stay on the workers, and only the parameters travel.
    """

    derivatives: Derivatives = "information"

    def __init__(self, blocks: Held[GaugeBlock], prior: RunoffPrior) -> None:
        self.prior = prior
        self._blocks = blocks
        self._starts: list[Start] = [None] * len(blocks)

    @classmethod
    def of(cls, system: GaugeSystem) -> "Blocks":
        """The likelihood of a single block."""
        return cls(Held([GaugeBlock(system)]), system.prior)

    def __call__(self, point: Values, names: Sequence[str], informed: bool) -> Evaluation:
        """The sum of the blocks' log-likelihoods at `point`, with its derivatives by the parameters `names`.

        An `informed` call is a step of a search, and also gives the information matrix. The variances of its
        Student-t effects are remembered, and the next call iterates on from them.
        """
        tasks = [_LikelihoodTask(point, names, informed, start) for start in self._starts]
        outcomes = self._blocks.map(_likelihood, tasks)
        if informed:
            self._starts = [outcome.start for outcome in outcomes]
        return total_of([outcome.evaluation for outcome in outcomes])

    def gaps(self, point: Values, dfs: Floats) -> Floats:
        """How far the variational bound is below the log-likelihood, for each of the effects' `dfs`."""
        tasks = [_GapsTask(point, dfs, start) for start in self._starts]
        return np.sum(self._blocks.map(_gaps, tasks), axis=0)

    def afresh(self) -> "Blocks":
        """The same likelihood for another search, without the variances that this one remembers."""
        return Blocks(self._blocks, self.prior)


def _likelihood(block: GaugeBlock, task: _LikelihoodTask) -> Evaluated:
    """One block's log-likelihood. A large block's matrix products are spread over several threads."""
    is_large = len(block.system.pairs.first) > _LARGE
    with threaded_matrix_products() if is_large else nullcontext():
        return block.system.likelihood(task.point, task.names, task.informed, task.start)


def _gaps(block: GaugeBlock, task: _GapsTask) -> Floats:
    """How far one block's variational bound is below its log-likelihood, for each of the task's `dfs`."""
    return block.system.gaps(task.point, task.dfs, task.start)
