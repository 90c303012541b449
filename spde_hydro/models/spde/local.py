"""Parameters that vary from tile to tile, drawn towards the whole land's by as much as the data say.

The logarithm of each parameter in a tile is normal around the land's. The sds of those normals are
estimated from a sample of the tiles, by empirical Bayes.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.fields.priors import LogNormal
from spde_hydro.inference.log_posterior import Values
from spde_hydro.models.spde.explanations import Explanation, Mixture, mix, odd_rivers
from spde_hydro.models.spde.prior.prior import RunoffPrior
from spde_hydro.models.spde.prior.term import Quantity
from spde_hydro.models.spde.solvers.blocks import Blocks, GaugeBlock
from spde_hydro.models.spde.solvers.posterior import Problem
from spde_hydro.models.spde.solvers.system import GaugeSystem
from spde_hydro.models.spde.solvers.tile import Tile
from spde_hydro.models.tiling import Tiling
from spde_hydro.parallel import Held, OnDemand, run_tasks

_LOG_SDS = (0.05, 0.1, 0.15, 0.25, 0.35, 0.5, 0.7, 1.0)
"""Those that are tried. The first stands for none."""
_TELLING = 6.0
"""Tiles get their own parameters if that raises the log marginal likelihood by more."""
_TELLING_A_VALUE = 0.02
"""Many years show the slightest difference, so the yearly parameters must also gain this for each value."""
_COARSE_GAUGES = 100
"""From so many gauges, a tile above the leaves estimates its parameters."""


class _Kind(NamedTuple):
    """Parameters of one kind are taken to vary alike between tiles."""

    is_lasting: bool
    is_size: bool


class _Score(NamedTuple):
    """A leaf's log-likelihood around the whole land's values."""

    slopes: Floats
    information: Floats
    value_count: int


class _ScoreTask(NamedTuple):
    whole: Values
    names: Sequence[str]


class _ModeTask(NamedTuple):
    free: Sequence[Quantity]
    held: Values


class _LeafMode(NamedTuple):
    values: Values
    information: Floats


def variation(
    blocks: Held[GaugeBlock], prior: RunoffPrior, free: Sequence[Quantity], held: Values, whole: Values
) -> Values | None:
    """The sd between tiles of each parameter's logarithm; None if the blocks' leaves do not tell tiles apart.

    Each leaf is searched under the widest prior around the `whole` land's values. The sd is the root of the
    mean square departure that their posteriors expect, which is one step of the EM algorithm.
    """
    names = [parameter.name for parameter in free]
    scores = list(chain(*blocks.map(_scores, [_ScoreTask(whole, names)] * len(blocks))))
    if not scores or not _differ(scores, prior, free):
        return None
    widest = np.array([_capped(parameter, _LOG_SDS[-1]) for parameter in free])
    drawn = _drawn_towards(whole, free, dict(zip(names, widest, strict=True)))
    squares = []
    for values, information in chain(*blocks.map(_modes, [_ModeTask(drawn, held)] * len(blocks))):
        departures = np.log([values[name] / whole[name] for name in names])
        variances = np.minimum(np.linalg.inv(_positive(information)).diagonal(), widest**2)
        squares.append(departures**2 + variances)
    log_sds = np.sqrt(np.mean(squares, axis=0)).clip(_LOG_SDS[0], widest)
    return dict(zip(names, log_sds.tolist(), strict=True))


def _scores(block: GaugeBlock, task: _ScoreTask) -> list[_Score]:
    """The slopes and the information of each of the block's leaves, at the whole land's values."""
    scores = []
    for system in block.leaves:
        # A step's reweighting is rough, so a first one is made only for its start.
        start = system.likelihood(task.whole, (), informed=True).start
        evaluation = system.likelihood(task.whole, task.names, informed=True, start=start).evaluation
        value_count = int(np.isfinite(system.records.values).sum())
        scores.append(_Score(evaluation.slopes, _positive(evaluation.information), value_count))
    return scores


def _modes(block: GaugeBlock, task: _ModeTask) -> list[_LeafMode]:
    """Search for the mode of each of the block's leaves."""
    modes = (Explanation.search(Blocks.of(system), task.free, task.held).mode for system in block.leaves)
    return [_LeafMode(mode.values, mode.information) for mode in modes]


def _positive(information: Floats) -> Floats:
    """The same symmetric matrix, with its eigenvalues made positive."""
    curvatures, axes = np.linalg.eigh(information)
    return axes * np.maximum(abs(curvatures), 1e-9) @ axes.T


def _differ(scores: Sequence[_Score], prior: RunoffPrior, free: Sequence[Quantity]) -> bool:
    """Whether the leaves' parameters differ, by a score test, which needs no search.

    Parameters share an sd between tiles with those of their kind, and the best sds are weighed against none.
    """
    slopes = np.array([score.slopes for score in scores])
    informations = np.array([score.information for score in scores])
    kinds = [_kind(prior, parameter) for parameter in free]

    def evidence(by_kind: dict[_Kind, float]) -> float:
        log_sds = [_capped(parameter, by_kind[kind]) for parameter, kind in zip(free, kinds, strict=True)]
        return _log_marginal(slopes, informations, np.array(log_sds))

    alike = dict.fromkeys(kinds, _LOG_SDS[0])
    best = dict(alike)
    for _sweep in range(2):
        for kind in alike:
            best[kind] = max(_LOG_SDS, key=lambda log_sd: evidence(best | {kind: log_sd}))

    only_yearly = alike | {kind: log_sd for kind, log_sd in best.items() if not kind.is_lasting}
    if evidence(best) - evidence(only_yearly) > _TELLING:
        return True
    value_count = sum(score.value_count for score in scores)
    return bool(evidence(best) - evidence(alike) > max(_TELLING, _TELLING_A_VALUE * value_count))


def _kind(prior: RunoffPrior, parameter: Quantity) -> _Kind:
    is_size = parameter.unit is None or parameter.name == "noise_share"
    return _Kind(parameter.name in prior.lasting, is_size)


def _capped(parameter: Quantity, log_sd: float) -> float:
    """The sd between tiles, cut to that of the parameter's own prior if that is narrower."""
    if isinstance(parameter.prior, LogNormal):
        return min(log_sd, parameter.prior.log_sd)
    return log_sd


def _log_marginal(slopes: Floats, informations: Floats, sds: Floats) -> float:
    """The log marginal likelihood of blocks whose log-likelihoods are gᵀx - xᵀHx / 2.

    The `slopes` g are (blocks, parameters), and the `informations` H (blocks, parameters, parameters).
    A block's x is a departure of its own, with these `sds`, plus one with an sd of one that all share.
    The shared one takes up what a block of neighbours sees differently from the whole land.
    """
    precisions = informations + np.diag(sds**-2.0)
    pulls = np.linalg.solve(precisions, slopes[..., None])
    logdets = np.linalg.slogdet(precisions).logabsdet + 2 * np.log(sds).sum()
    by_block = (slopes * pulls[..., 0]).sum() - logdets.sum()
    shared_slopes = (slopes - (informations @ pulls)[..., 0]).sum(axis=0)
    shared_precision = (informations - informations @ np.linalg.solve(precisions, informations)).sum(axis=0)
    shared_precision += np.eye(len(sds))
    shared = shared_slopes @ np.linalg.solve(shared_precision, shared_slopes)
    return float(by_block + shared - np.linalg.slogdet(shared_precision).logabsdet) / 2


class _Search(NamedTuple):
    """`free` has the parameters with their priors in a tile, for each explanation of an odd gauge."""

    tile: Tile
    free: Sequence[Sequence[Quantity]]
    held: Values
    integration: str


def leaf_sites(problem: Problem, tiling: Tiling) -> dict[int, Ints]:
    """The recorded gauges in each leaf."""
    leaf_of_gauge = tiling.leaf_of(problem.places)
    return {int(leaf): np.flatnonzero(leaf_of_gauge == leaf) for leaf in np.unique(leaf_of_gauge)}


def local_mixtures(
    problem: Problem,
    tiling: Tiling,
    free: Sequence[Quantity],
    held: Values,
    modes: Sequence[Values],
    log_sds: Values,
    integration: str,
) -> dict[int, Mixture]:
    """Estimate the parameters of each tile but the root, which keeps the land's.

    They are drawn towards the land's `modes`, one for each explanation of an odd gauge, by the `log_sds`.
    """
    sites = leaf_sites(problem, tiling)
    for node in np.setdiff1d(tiling.tiles, [0, *sites]).tolist():
        sites[node] = np.sort(tiling.nearest(node, problem.places, _COARSE_GAUGES))
    drawn = [_drawn_towards(mode, free, log_sds) for mode in modes]

    def task(node: int) -> _Search:
        return _Search(Tile.of(problem, sites[node]), drawn, held, integration)

    mixtures = run_tasks(_search, None, OnDemand(task, list(sites)), "Estimating each tile's parameters")
    return {node: mixture for mixture, node in zip(mixtures, sites, strict=True)}


def _drawn_towards(mode: Values, free: Sequence[Quantity], log_sds: Values) -> list[Quantity]:
    """The parameters with priors and starts at the land's `mode`, without any that it has at zero."""
    return [
        replace(
            parameter,
            start=mode[parameter.name],
            prior=LogNormal(mode[parameter.name], log_sds[parameter.name]),
        )
        for parameter in free
        if mode[parameter.name] > 0
    ]


def _search(_: None, task: _Search) -> Mixture:
    """Search each explanation of odd gauges in one tile, and weigh them."""
    likelihood = Blocks.of(GaugeSystem.of(task.tile.problem()))
    explanations = [Explanation.search(likelihood, task.free[0], task.held)]
    if len(task.free) > 1:
        explanations.append(odd_rivers(explanations[0], task.free[1]))
    return mix(explanations, task.integration, predictions_only=True)
