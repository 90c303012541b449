"""The estimation of the shape's parameters, from days that are replicates of one covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.inference.climbing import Evaluation, total_of
from spde_hydro.inference.gapped import Gapped
from spde_hydro.inference.log_posterior import Values
from spde_hydro.inference.mode import find_mode
from spde_hydro.models.spde.learning import sampled_blocks
from spde_hydro.models.spde.prior.prior import RunoffPrior
from spde_hydro.models.spde.prior.term import slope
from spde_hydro.models.spde.solvers.posterior import Problem
from spde_hydro.models.spde.solvers.tile import Tile
from spde_hydro.models.spde.space import SupportPairs
from spde_hydro.parallel import Held

_SAMPLED_DAYS = 730
_INDEPENDENT_DAYS = 50
"""Days are far from independent, so against the priors they count as no more than so many."""


@dataclass(frozen=True, eq=False)
class Days:
    """The `shapes` (gauges, days) of a sample of the days, and each gauge's `excess` variance."""

    prior: RunoffPrior
    pairs: SupportPairs
    shapes: Floats
    excess: Floats

    @classmethod
    def of(cls, problem: Problem) -> "Days":
        """Take an even sample of the days on which two gauges or more have a value."""
        records = problem.records.take(problem.recorded)
        shared_days = np.flatnonzero(np.isfinite(records.values).sum(axis=0) > 1)
        sample = shared_days[:: len(shared_days) // _SAMPLED_DAYS + 1]
        pairs = problem.domain.among(problem.gauges)
        return cls(problem.prior, pairs, records.values[:, sample], records.variances[:, 0])

    def likelihood(self, point: Values, names: Sequence[str]) -> Evaluation:
        """The Gaussian log-likelihood of the days, with its slopes and Fisher's information.

        With R_t the covariance of day t and w_t = R_t⁻¹ z_t, the slope along a change R' is
        ⟨Σ w_t w_tᵀ - R_t⁻¹, R'⟩ / 2. The information takes the mean of the R_t⁻¹ for each of them.
        """
        day_count = max(self.shapes.shape[1], 1)
        weight = min(_INDEPENDENT_DAYS / day_count, 1)
        known = np.isfinite(self.shapes)
        covariance = self.prior.covariance(point, self.pairs, lasting=False)
        covariance += np.diag(self._noise(point) + self.excess)
        days = Gapped(known, covariance, np.zeros(known.shape))
        shapes = np.where(known, self.shapes, 0)
        solved = days.weigh(shapes[..., None])[..., 0]
        value = -weight * (days.logdet + np.vdot(shapes, solved)) / 2
        if not names:
            return Evaluation(value, np.empty(0))

        changes = self._changes(point, names)
        slopes = weight * np.tensordot(changes, solved @ solved.T - days.precision, 2) / 2
        products = days.precision @ changes
        information = weight * np.tensordot(products, products, ([1, 2], [2, 1])) / (2 * day_count)
        return Evaluation(value, slopes, information)

    def _noise(self, point: Values) -> Floats:
        """The noise variance of a usual gauge of each one's size."""
        return self.prior.effects(point, self.pairs.first).squared_scales

    def _changes(self, point: Values, names: Sequence[str]) -> Floats:
        """Shape (names, gauges, gauges): the covariance's slopes by the parameters' logarithms."""
        of_fields: dict[str, Floats | float] = {}
        for term in self.prior.fields:
            of_fields |= term.slopes(point, self.pairs)
        changes = np.empty((len(names), *self.pairs.shape))
        for k, name in enumerate(names):
            if name in of_fields:
                changes[k] = of_fields[name]
            else:
                changes[k] = np.diag(slope(self._noise, point, name))
        return changes


def fit_parameters(problem: Problem, in_blocks: bool, start: Values) -> Values:
    """The parameters at their mode: from all the gauges at once, or from a sample of blocks of them."""
    if in_blocks:
        tiles = [Tile.of(problem, sites) for sites in sampled_blocks(problem)]
        blocks = Held.made(_days_of_tile, tiles, "Integrating over the catchments")
    else:
        blocks = Held([Days.of(problem)])
    parameters = [
        replace(parameter, start=start.get(parameter.name, parameter.start))
        for term in problem.prior.terms
        for parameter in term.parameters
    ]
    return find_mode(partial(_total_likelihood, blocks), parameters).values


class _LikelihoodRequest(NamedTuple):
    """A point of the parameters, and the names of those whose slopes are wanted."""

    point: Values
    names: Sequence[str]


def _days_of_tile(_: None, tile: Tile) -> Days:
    return Days.of(tile.problem())


def _total_likelihood(blocks: Held[Days], point: Values, names: Sequence[str], _: bool) -> Evaluation:
    """The sum of the blocks' log-likelihoods, each worked out where the block is held."""
    requests = [_LikelihoodRequest(point, names)] * len(blocks)
    return total_of(blocks.map(_block_likelihood, requests))


def _block_likelihood(days: Days, request: _LikelihoodRequest) -> Evaluation:
    return days.likelihood(request.point, request.names)
