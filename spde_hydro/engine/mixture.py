"""The latent variables' posterior as a mixture of sparse Gaussians, one for each point of the design."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spde_hydro.arrays import Floats
from spde_hydro.engine.conditional import LatentConditional
from spde_hydro.engine.distribution import Distribution, mixture_distribution
from spde_hydro.engine.gmrf import GMRF
from spde_hydro.engine.likelihoods.base import Parameters
from spde_hydro.engine.likelihoods.links import Link
from spde_hydro.engine.predictor import Predictor, PredictorMoments
from spde_hydro.engine.skew import Skew, is_affordable, skew_of
from spde_hydro.errors import check_count
from spde_hydro.inference.exploration import HyperPosterior
from spde_hydro.lazy import cached_property
from spde_hydro.parallel import single_threaded_blas

_DRAWS_AT_ONCE = 50


class FittedPoint(NamedTuple):
    """The Gaussian at one point of the design, without its factor, which is too large to keep for each."""

    x: Floats
    """The mean of the latent variables."""
    jacobian: sparse.csr_array
    weights: Floats
    """Each row's share of the precision."""
    converged: bool
    parameters: Parameters
    """The likelihood's parameters."""
    moments: PredictorMoments
    """The mean and the variance of the model's rows."""


class JointDraws(NamedTuple):
    """Joint draws, along the last axis of each array."""

    latent: Floats
    values: dict[str, Floats]
    """The values of all the parameters, fixed ones too."""

    def chunks(self) -> Iterator["JointDraws"]:
        """Yield the draws a few at a time, so that their predictors fit in memory."""
        for first in range(0, self.latent.shape[1], _DRAWS_AT_ONCE):
            chunk = slice(first, first + _DRAWS_AT_ONCE)
            values = {name: draws[chunk] for name, draws in self.values.items()}
            yield JointDraws(self.latent[:, chunk], values)


@dataclass(frozen=True, eq=False)
class LatentMixture:
    """The posterior of the latent variables, as a weighted mixture of Gaussians.

    There is one Gaussian for each point of the design, which is the set of weighted hyperparameter values in
    `hyper`. The design's first point is the mode. A skew is a correction of the Gaussian marginals for
    skewness.
    """

    conditional: LatentConditional
    hyper: HyperPosterior
    is_skewed: bool = True
    """False if it was stored before marginals had their skew, so that it gives the numbers that it gave."""

    @cached_property
    def points(self) -> list[FittedPoint]:
        """The Gaussian at each point of the design."""
        with single_threaded_blas():
            # The mode comes last, so that its factor is kept.
            backwards = [self._fit_point(k) for k in reversed(range(len(self.hyper.weights)))]
        return backwards[::-1]

    @property
    def row_moments(self) -> list[PredictorMoments]:
        """The means and variances of the model's rows, at each point of the design."""
        return [point.moments for point in self.points]

    @property
    def has_modes(self) -> bool:
        """Whether Newton's method converged at every point of the design."""
        return all(point.converged for point in self.points)

    def distribution(self, predictor: Predictor, link: Link = "identity") -> Distribution:
        """The marginal of each row of a predictor, through the inverse of the `link`."""
        if predictor is self.conditional.predictor:
            moments = self.row_moments
        else:
            with single_threaded_blas():
                moments = [self._moments(predictor, k) for k in range(len(self.hyper.weights))]
        return mixture_distribution(self.hyper.weights, moments, link, self._skew(predictor))

    def draws(self, count: int, seed: int | Sequence[int], table: Floats | None = None) -> JointDraws:
        """Draw the latent variables and the hyperparameters together.

        By default, each draw takes its hyperparameters from a point of the design, chosen at random by
        weight. If a `table` (draws, hyperparameters) is given, its rows are used in turn instead. Draws with
        the same hyperparameters are made together, to share one factorisation, and are put in random places
        of the result.
        """
        check_count(count)
        rng = np.random.default_rng(seed)
        if table is None:
            table = self.hyper.points
        is_design = table is self.hyper.points
        if is_design:
            choices = rng.choice(len(table), count, p=self.hyper.weights)
        else:
            choices = np.arange(count) % len(table)
        row_of_draw = np.sort(choices)
        place_of_draw = rng.permutation(count)

        latent = np.empty((self.conditional.stack.size, count))
        with single_threaded_blas():
            for row in np.unique(row_of_draw):
                mean, gmrf = self._gaussian(row) if is_design else self._new_gaussian(table[row])
                places = place_of_draw[row_of_draw == row]
                latent[:, places] = mean[:, None] + gmrf.draws(len(places), rng)

        values = {
            name: np.broadcast_to(value, count)
            for name, value in self.conditional.values(estimated={}).items()
        }
        drawn_rows = table[row_of_draw[np.argsort(place_of_draw)]]
        values.update(zip(self.hyper.names, drawn_rows.T, strict=True))
        return JointDraws(latent, values)

    def predictor_draws(self, predictor: Predictor, draws: JointDraws) -> Iterator[Floats]:
        """Yield the predictor (draws, rows) for a few of the draws at a time, with the marginals' skew."""
        skew = self._skew(predictor)
        for chunk in draws.chunks():
            eta = predictor.at_draws(chunk.latent, chunk.values)
            yield eta if skew is None else skew.forward(eta)

    def _fit_point(self, k: int) -> FittedPoint:
        """Solve the model at point k of the design."""
        conditional = self.conditional
        estimated = self.hyper.values(k)
        mode = conditional.corrected(estimated)
        moments = conditional.predictor.given(conditional.values(estimated)).moments(mode.x, mode.gmrf)
        parameters = conditional.likelihood_parameters(estimated)
        return FittedPoint(mode.x, mode.jacobian, mode.weights, mode.converged, parameters, moments)

    def _gaussian(self, k: int) -> tuple[Floats, GMRF]:
        """The latent variables' mean and covariance at point k of the design."""
        point = self.points[k]
        return point.x, self.conditional.gmrf(self.hyper.values(k), point.jacobian, point.weights)

    def _new_gaussian(self, parameters: Floats) -> tuple[Floats, GMRF]:
        """The latent variables' mean and covariance at any values of the hyperparameters."""
        mode = self.conditional.corrected(dict(zip(self.hyper.names, parameters.tolist(), strict=True)))
        return mode.x, mode.gmrf

    def _moments(self, predictor: Predictor, k: int) -> PredictorMoments:
        """The mean and the variance of a predictor's rows, at point k of the design."""
        mean, gmrf = self._gaussian(k)
        return predictor.given(self.conditional.values(self.hyper.values(k))).moments(mean, gmrf)

    def _skew(self, predictor: Predictor) -> Skew | None:
        """The skew of a predictor's rows. That of the model's own rows is computed only once."""
        if predictor is self.conditional.predictor:
            return self._skew_of_model_rows
        return self._new_skew(predictor)

    @cached_property
    def _skew_of_model_rows(self) -> Skew | None:
        return self._new_skew(self.conditional.predictor)

    def _new_skew(self, predictor: Predictor) -> Skew | None:
        """Compute the skewness correction for a predictor's rows, at the hyperparameters' mode.

        Returns None if no correction is needed, as with a Gaussian likelihood, or if it would cost too much.
        It is also None where the method does not apply: for a nonlinear predictor, a search that did not
        converge, or a likelihood that is not log-concave at the mode.
        """
        conditional = self.conditional
        at_mode = self.points[0]
        is_defined = predictor.is_linear and conditional.predictor.is_linear and at_mode.converged
        if not self.is_skewed or not is_defined or conditional.family._is_quadratic:
            return None
        with single_threaded_blas():
            laplace, mode = conditional.solve(self.hyper.values())
            if (mode.weights < 0).any():
                return None
            if not is_affordable(predictor.count, len(mode.weights), mode.gmrf.factor.size):
                return None
            targets = predictor.given(conditional.values(self.hyper.values()))
            return skew_of(laplace, mode, targets, targets.at(at_mode.x))
