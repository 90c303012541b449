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
    """A sample of days, from which the covariance of the shapes, √(flow / mean flow), is estimated.

    `shapes` is (gauges, days), with NaN in gaps. `excess` is each gauge's noise variance beyond the usual.
    """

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
        """The days' Gaussian log-likelihood, with its gradient and Fisher information for `names`.

        With R_t the covariance of day t, z_t its shapes and w_t = R_t⁻¹ z_t, the derivative is ⟨Σ (w_t w_tᵀ -
        R_t⁻¹), R'⟩ / 2, where R' is the covariance's derivative. The information is approximated by using the
        mean of the R_t⁻¹ for every day. Days are not independent, so all three results are weighted to count
        as at most `_INDEPENDENT_DAYS` days.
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

        derivatives = self._covariance_derivatives(point, names)
        slopes = weight * np.tensordot(derivatives, solved @ solved.T - days.precision, 2) / 2
        products = days.precision @ derivatives
        information = weight * np.tensordot(products, products, ([1, 2], [2, 1])) / (2 * day_count)
        return Evaluation(value, slopes, information)

    def _noise(self, point: Values) -> Floats:
        """Each gauge's noise variance as its catchment's area predicts it, without its own `excess`."""
        return self.prior.effects(point, self.pairs.first).squared_scales

    def _covariance_derivatives(self, point: Values, names: Sequence[str]) -> Floats:
        """The covariance's derivative by the logarithm of each named parameter: (names, gauges, gauges).

        A parameter that belongs to no field is one of the noise, so it changes only the diagonal.
        """
        of_fields: dict[str, Floats | float] = {}
        for term in self.prior.fields:
            of_fields |= term.slopes(point, self.pairs)
        derivatives = np.empty((len(names), *self.pairs.shape))
        for k, name in enumerate(names):
            if name in of_fields:
                derivatives[k] = of_fields[name]
            else:
                derivatives[k] = np.diag(slope(self._noise, point, name))
        return derivatives


def fit_parameters(problem: Problem, in_blocks: bool, start: Values) -> Values:
    """Find the posterior mode of the shape's parameters, starting from any values in `start`.

    With `in_blocks`, the likelihood is a sum over a sample of blocks of gauges, which count as independent.
    Otherwise all the gauges form one block.
    """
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
    """Sample one tile's days. `Held.made` always passes None first, which is not needed here."""
    return Days.of(tile.problem())


def _total_likelihood(blocks: Held[Days], point: Values, names: Sequence[str], _: bool) -> Evaluation:
    """The sum of the blocks' log-likelihoods, each computed on the worker that stores the block.

    The last argument is `find_mode`'s request for the Fisher information. It is unused, because the
    information is always returned along with the gradient.
    """
    requests = [_LikelihoodRequest(point, names)] * len(blocks)
    return total_of(blocks.map(_block_likelihood, requests))


def _block_likelihood(days: Days, request: _LikelihoodRequest) -> Evaluation:
    return days.likelihood(request.point, request.names)
