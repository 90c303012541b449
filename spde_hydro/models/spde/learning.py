"""The estimation of one land's parameters: for the whole, and then for its tiles if they differ."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Ints
from spde_hydro.inference.log_posterior import Values
from spde_hydro.models.spde.explanations import Explained, explain
from spde_hydro.models.spde.local import leaf_sites, local_mixtures, variation
from spde_hydro.models.spde.prior.term import Quantity
from spde_hydro.models.spde.solvers import choice
from spde_hydro.models.spde.solvers.blocks import Blocks, GaugeBlock
from spde_hydro.models.spde.solvers.latent import LatentLikelihood
from spde_hydro.models.spde.solvers.posterior import Problem
from spde_hydro.models.spde.solvers.system import GaugeSystem
from spde_hydro.models.spde.solvers.tile import Tile
from spde_hydro.models.spde.state import SpdeState
from spde_hydro.models.tiling import Tiling
from spde_hydro.parallel import Held

_BLOCK_GAUGES = 250
_MOST_BLOCKS = 8
"""More would no longer change the land's parameters enough to matter."""


class LearningPlan(NamedTuple):
    """What to estimate, and how."""

    problem: Problem
    free: Sequence[Quantity]
    held: Values
    solver: str
    integration: str
    may_vary: bool
    """Whether tiles may have parameters of their own."""
    predictions_only: bool


class _BlockTask(NamedTuple):
    tile: Tile
    compares: bool


class _Searched(NamedTuple):
    whole: Explained
    log_sds: Values | None
    """Of the parameters between the tiles, if those differ."""


def learn_land(plan: LearningPlan) -> SpdeState:
    """Estimate the land's parameters, and cut it into tiles if it is large or differs from place to place."""
    problem = plan.problem
    solver = choice.choose(plan.solver, problem)
    compares = plan.may_vary and bool(plan.free)
    is_large = solver == "tiled" and len(problem.domain.regions) > choice.EXACT_GAUGES
    if is_large or (compares and len(problem.recorded) > 2 * _BLOCK_GAUGES):
        whole, log_sds = _search_in_blocks(plan, compares)
        if log_sds is None and not is_large:
            # The land is alike throughout, and few enough gauges for one system, which is the more exact.
            whole, log_sds = _search_at_once(plan, solver, compares=False)
    else:
        whole, log_sds = _search_at_once(plan, solver, compares)

    state = SpdeState.of(problem.prior.trend, whole.mixture)
    if log_sds is not None:
        tiling = Tiling.of(problem.places, choice.LOCAL_TILE_GAUGES, choice.LOCAL_BAND)
        mixtures = local_mixtures(
            problem, tiling, plan.free, plan.held, whole.modes, log_sds, plan.integration
        )
        return state.with_tiles(tiling, mixtures)
    if solver == "tiled":
        return state.with_tiles(Tiling.of(problem.places, choice.TILE_GAUGES, choice.BAND), {})
    return state


def _search_at_once(plan: LearningPlan, solver: str, compares: bool) -> _Searched:
    """Search the likelihood of all the gauges together. If it `compares`, also test whether tiles differ."""
    if solver == "latent":
        whole = explain(
            LatentLikelihood(plan.problem), plan.free, plan.held, plan.integration, plan.predictions_only
        )
        return _Searched(whole, None)
    return _search(plan, Held([_block(plan.problem, compares)]), compares)


def _search_in_blocks(plan: LearningPlan, compares: bool) -> _Searched:
    """Search the likelihood of a sample of independent blocks of gauges."""
    tasks = [_BlockTask(Tile.of(plan.problem, sites), compares) for sites in sampled_blocks(plan.problem)]
    return _search(plan, Held.made(_block_of_tile, tasks, "Integrating over the catchments"), compares)


def sampled_blocks(problem: Problem) -> list[Ints]:
    """Blocks of neighbouring gauges, spread evenly over the land."""
    blocks = list(leaf_sites(problem, Tiling.of(problem.places, _BLOCK_GAUGES, choice.BAND)).values())
    chosen = np.unique(np.linspace(0, len(blocks) - 1, _MOST_BLOCKS).round().astype(int))
    return [blocks[k] for k in chosen]


def _block(problem: Problem, compares: bool) -> GaugeBlock:
    """The problem's gauges as one system, and if tiles are to be compared, also as a system for each."""
    system = GaugeSystem.of(problem)
    if not compares:
        return GaugeBlock(system)
    leaves = leaf_sites(problem, Tiling.of(problem.places, choice.LOCAL_TILE_GAUGES, choice.BAND))
    if len(leaves) == 1:
        return GaugeBlock(system)
    return GaugeBlock(system, [GaugeSystem.of(problem.only(sites)) for sites in leaves.values()])


def _block_of_tile(_: None, task: _BlockTask) -> GaugeBlock:
    return _block(task.tile.problem(), task.compares)


def _search(plan: LearningPlan, blocks: Held[GaugeBlock], compares: bool) -> _Searched:
    prior = plan.problem.prior
    whole = explain(Blocks(blocks, prior), plan.free, plan.held, plan.integration, plan.predictions_only)
    if not compares:
        return _Searched(whole, None)
    return _Searched(whole, variation(blocks, prior, plan.free, plan.held, whole.modes[0]))
