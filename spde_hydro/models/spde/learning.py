"""The estimation of one land's parameters: for the whole, and then for its tiles if they differ."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Ints
from spde_hydro.inference.log_posterior import Values
from spde_hydro.models.spde.explanations import Explained, explain
from spde_hydro.models.spde.local import leaf_sites, local_mixtures, sds_between_tiles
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
    tests_tiles: bool


class _Searched(NamedTuple):
    whole: Explained
    log_sds: Values | None
    """The sd between tiles of each parameter's logarithm; None if tiles do not differ or were not tested."""


def learn_land(plan: LearningPlan) -> SpdeState:
    """Estimate the hyperparameters of one land: a group of gauges that is mapped by itself.

    With many gauges, they are estimated from a sample of blocks. If parameters may vary and a test shows that
    they differ from place to place, each tile then gets its own. Otherwise the land is cut into tiles only if
    the solver is `tiled`, and all tiles have the same parameters.
    """
    problem = plan.problem
    solver = choice.choose(plan.solver, problem)
    tests_tiles = plan.may_vary and bool(plan.free)
    is_large = solver == "tiled" and len(problem.domain.regions) > choice.EXACT_GAUGES
    if is_large or (tests_tiles and len(problem.recorded) > 2 * _BLOCK_GAUGES):
        whole, log_sds = _search_in_blocks(plan, tests_tiles)
        if log_sds is None and not is_large:
            # The land is alike throughout, and few enough gauges for one system, which is the more exact.
            whole, log_sds = _search_at_once(plan, solver, tests_tiles=False)
    else:
        whole, log_sds = _search_at_once(plan, solver, tests_tiles)

    state = SpdeState.of(problem.prior.trend, whole.mixture)
    if log_sds is not None:
        tiling = Tiling.of(problem.places, choice.LOCAL_TILE_GAUGES, choice.LOCAL_BAND)
        mixtures = local_mixtures(
            problem, tiling, plan.free, plan.held, whole.modes, log_sds, plan.integration
        )
        return state.with_tiles(tiling, mixtures)
    if solver == "tiled":
        return state.with_tiles(Tiling.of(problem.places, choice.TILE_GAUGES, choice.BAND), mixtures={})
    return state


def _search_at_once(plan: LearningPlan, solver: str, tests_tiles: bool) -> _Searched:
    """Estimate the hyperparameters from all the gauges together.

    If `tests_tiles`, also test whether the parameters differ between tiles, which the latent solver cannot
    do.
    """
    if solver == "latent":
        whole = explain(
            LatentLikelihood(plan.problem), plan.free, plan.held, plan.integration, plan.predictions_only
        )
        return _Searched(whole, log_sds=None)
    return _search(plan, Held([_block(plan.problem, tests_tiles)]), tests_tiles)


def _search_in_blocks(plan: LearningPlan, tests_tiles: bool) -> _Searched:
    """Estimate the hyperparameters from a sample of blocks of gauges, which count as independent.

    If `tests_tiles`, also test whether the parameters differ between tiles.
    """
    tasks = [_BlockTask(Tile.of(plan.problem, sites), tests_tiles) for sites in sampled_blocks(plan.problem)]
    return _search(plan, Held.made(_block_of_tile, tasks, "Integrating over the catchments"), tests_tiles)


def sampled_blocks(problem: Problem) -> list[Ints]:
    """Up to `_MOST_BLOCKS` evenly spread blocks of neighbours, as indices among the recorded gauges."""
    blocks = list(leaf_sites(problem, Tiling.of(problem.places, _BLOCK_GAUGES, choice.BAND)).values())
    chosen = np.unique(np.linspace(0, len(blocks) - 1, _MOST_BLOCKS).round().astype(int))
    return [blocks[k] for k in chosen]


def _block(problem: Problem, tests_tiles: bool) -> GaugeBlock:
    """The problem's gauges as one dense system; if `tests_tiles`, also a system for each tile of them."""
    system = GaugeSystem.of(problem)
    if not tests_tiles:
        return GaugeBlock(system)
    leaves = leaf_sites(problem, Tiling.of(problem.places, choice.LOCAL_TILE_GAUGES, choice.BAND))
    if len(leaves) == 1:
        return GaugeBlock(system)
    return GaugeBlock(system, [GaugeSystem.of(problem.only(sites)) for sites in leaves.values()])


def _block_of_tile(_shared: None, task: _BlockTask) -> GaugeBlock:
    """Build one sampled block on a mesh of its own. The tasks share no input, so `_shared` is unused."""
    return _block(task.tile.problem(), task.tests_tiles)


def _search(plan: LearningPlan, blocks: Held[GaugeBlock], tests_tiles: bool) -> _Searched:
    """Estimate the hyperparameters from the blocks; if `tests_tiles`, also how much tiles differ in them."""
    prior = plan.problem.prior
    whole = explain(Blocks(blocks, prior), plan.free, plan.held, plan.integration, plan.predictions_only)
    if not tests_tiles:
        return _Searched(whole, log_sds=None)
    mode_with_effects = whole.modes[0]
    return _Searched(whole, sds_between_tiles(blocks, prior, plan.free, plan.held, mode_with_effects))
