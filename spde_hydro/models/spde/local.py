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
from spde_hydro.linalg.dense import positive_definite
from spde_hydro.models.spde.explanations import Explanation, Mixture, mix, search_without_effects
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
_LEAST_INFORMATION = 1e-9
"""The least eigenvalue that a tile's information is given, so that it can be inverted."""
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


def sds_between_tiles(
    blocks: Held[GaugeBlock], prior: RunoffPrior, free: Sequence[Quantity], held: Values, whole: Values
) -> Values | None:
    """Estimate the sd between tiles of each free parameter's logarithm; None if the tiles do not differ.

    `whole` has the parameters' values for all the gauges together. Each tile in the `blocks` is searched
    under the widest prior around those values. The sd is the root of the mean square departure that the
    tiles' posteriors expect, which is one step of the EM algorithm.
    """
    names = [parameter.name for parameter in free]
    scores = list(chain(*blocks.map(_leaf_scores, [_ScoreTask(whole, names)] * len(blocks))))
    if not scores or not _tiles_differ(scores, prior, free):
        return None
    widest = np.array([_capped_log_sd(parameter, _LOG_SDS[-1]) for parameter in free])
    with_wide_priors = _centre_priors(whole, free, dict(zip(names, widest, strict=True)))
    modes_by_block = blocks.map(_leaf_modes, [_ModeTask(with_wide_priors, held)] * len(blocks))
    squares = []
    for values, information in chain(*modes_by_block):
        departures = np.log([values[name] / whole[name] for name in names])
        covariance = np.linalg.inv(positive_definite(information, _LEAST_INFORMATION))
        variances = np.minimum(covariance.diagonal(), widest**2)
        squares.append(departures**2 + variances)
    log_sds = np.sqrt(np.mean(squares, axis=0)).clip(_LOG_SDS[0], widest)
    return dict(zip(names, log_sds.tolist(), strict=True))


def _leaf_scores(block: GaugeBlock, task: _ScoreTask) -> list[_Score]:
    """The log-likelihood's gradient and information in each tile ("leaf") of a block of gauges.

    They are taken at `task.whole`, the parameters that were estimated from all the gauges together.
    """
    scores = []
    for system in block.leaves:
        # One call iterates the Student-t variances only roughly, so a first call gives the second its start.
        start = system.likelihood(task.whole, names=(), informed=True).start
        evaluation = system.likelihood(task.whole, task.names, informed=True, start=start).evaluation
        value_count = int(np.isfinite(system.records.values).sum())
        information = positive_definite(evaluation.information, _LEAST_INFORMATION)
        scores.append(_Score(evaluation.slopes, information, value_count))
    return scores


def _leaf_modes(block: GaugeBlock, task: _ModeTask) -> list[_LeafMode]:
    """Search for the hyperparameters' posterior mode in each tile ("leaf") of a block of gauges."""
    modes = (Explanation.search(Blocks.of(system), task.free, task.held).mode for system in block.leaves)
    return [_LeafMode(mode.values, mode.information) for mode in modes]


def _tiles_differ(scores: Sequence[_Score], prior: RunoffPrior, free: Sequence[Quantity]) -> bool:
    """Whether the parameters differ between tiles, by a score test on each tile's gradient and information.

    The parameters are of four kinds: sizes (such as sds) or not, in lasting terms or in yearly ones. Each
    kind gets the sd between tiles that gives the highest evidence. The tiles differ if the lasting kinds' sds
    raise the evidence by `_TELLING`, or if all the sds raise it by that and also by `_TELLING_A_VALUE` for
    each value.
    """
    slopes = np.array([score.slopes for score in scores])
    informations = np.array([score.information for score in scores])
    kinds = [_kind(prior, parameter) for parameter in free]

    def evidence(by_kind: dict[_Kind, float]) -> float:
        log_sds = [
            _capped_log_sd(parameter, by_kind[kind]) for parameter, kind in zip(free, kinds, strict=True)
        ]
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
    """Whether all years share the parameter's term, and whether it is an sd or the noise's share."""
    # An sd has the values' own unit, which is written as None.
    is_size = parameter.unit is None or parameter.name == "noise_share"
    return _Kind(parameter.name in prior.lasting, is_size)


def _capped_log_sd(parameter: Quantity, log_sd: float) -> float:
    """The sd between tiles, cut to that of the parameter's own prior if that is narrower."""
    if isinstance(parameter.prior, LogNormal):
        return min(log_sd, parameter.prior.log_sd)
    return log_sd


def _log_marginal(slopes: Floats, informations: Floats, sds: Floats) -> float:
    """The log marginal likelihood of blocks whose log-likelihoods are gᵀx - xᵀHx / 2.

    The `slopes` g are (blocks, parameters), and the `informations` H (blocks, parameters, parameters). A
    block's x is the sum of two normal departures: its own, with these `sds`, and one with an sd of one that
    all blocks share. The shared departure takes up whatever small blocks all see differently from the whole
    region.
    """
    precisions = informations + np.diag(sds**-2.0)
    block_modes = np.linalg.solve(precisions, slopes[..., None])
    logdets = np.linalg.slogdet(precisions).logabsdet + 2 * np.log(sds).sum()
    by_block = (slopes * block_modes[..., 0]).sum() - logdets.sum()
    shared_slopes = (slopes - (informations @ block_modes)[..., 0]).sum(axis=0)
    shared_precision = (informations - informations @ np.linalg.solve(precisions, informations)).sum(axis=0)
    shared_precision += np.eye(len(sds))
    shared = shared_slopes @ np.linalg.solve(shared_precision, shared_slopes)
    return float(by_block + shared - np.linalg.slogdet(shared_precision).logabsdet) / 2


class _TileSearch(NamedTuple):
    """A tile, and its free parameters with their priors, for the models with and without gauge effects."""

    tile: Tile
    free_with_effects: Sequence[Quantity]
    free_without_effects: Sequence[Quantity] | None
    """None if only one model is searched."""
    held: Values
    integration: str


def leaf_sites(problem: Problem, tiling: Tiling) -> dict[int, Ints]:
    """The indices among the recorded gauges of those in each leaf of the tiling, by the leaf's node."""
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
    """Estimate each tile's hyperparameters, and return their posteriors by the tile's node.

    `modes` has the whole region's mode with gauge effects, and then perhaps its mode without them. A tile's
    priors are log-normal around those, with the `log_sds`. A leaf uses its own gauges, and a larger tile the
    nearest ones. The root, node 0, keeps the region's parameters.
    """
    sites = leaf_sites(problem, tiling)
    for node in np.setdiff1d(tiling.tiles, [0, *sites]).tolist():
        sites[node] = np.sort(tiling.nearest(node, problem.places, _COARSE_GAUGES))
    with_effects = _centre_priors(modes[0], free, log_sds)
    without_effects = _centre_priors(modes[1], free, log_sds) if len(modes) > 1 else None

    def task(node: int) -> _TileSearch:
        return _TileSearch(Tile.of(problem, sites[node]), with_effects, without_effects, held, integration)

    mixtures = run_tasks(
        _search_tile,
        shared=None,
        tasks=OnDemand(task, list(sites)),
        label="Estimating each tile's parameters",
    )
    return {node: mixture for mixture, node in zip(mixtures, sites, strict=True)}


def _centre_priors(mode: Values, free: Sequence[Quantity], log_sds: Values) -> list[Quantity]:
    """The `free` parameters, each with its start and the median of a log-normal prior at its `mode`.

    A parameter whose mode is zero has no logarithm, and is left out.
    """
    return [
        replace(
            parameter,
            start=mode[parameter.name],
            prior=LogNormal(mode[parameter.name], log_sds[parameter.name]),
        )
        for parameter in free
        if mode[parameter.name] > 0
    ]


def _search_tile(_shared: None, task: _TileSearch) -> Mixture:
    """Estimate one tile's hyperparameters with gauge effects and perhaps without, and mix the posteriors.

    The tasks share no input, so `_shared` is unused.
    """
    likelihood = Blocks.of(GaugeSystem.of(task.tile.problem()))
    with_effects = Explanation.search(likelihood, task.free_with_effects, task.held)
    explanations = [with_effects]
    if task.free_without_effects is not None:
        explanations.append(search_without_effects(with_effects, task.free_without_effects))
    return mix(explanations, task.integration, predictions_only=True)
