"""The shapes of targets, and of gauges that are left out, from one system of gauges."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Bools, Floats
from spde_hydro.inference.gapped import Gapped
from spde_hydro.inference.log_posterior import Values
from spde_hydro.linalg.dense import inverse
from spde_hydro.models.daily.curves import extended_curves
from spde_hydro.models.series.bridge import bridge_to_mean
from spde_hydro.models.spde.solvers.posterior import Problem
from spde_hydro.models.spde.solvers.sharing import Sharing
from spde_hydro.models.spde.space import Cross, Regions, SupportPairs

_DAYS_AT_ONCE = 2000
"""Each may have its own gaps, and so its own inverse."""
_ROUNDS = 5
_NOISE_STEP = 0.7
"""The power of the factor by which a gauge's noise moves in a round. Gauges that disagree both move."""
_LARGEST_RESCALING = 3.0


class Shapes(NamedTuple):
    """Kriged √(flow / mean flow). A value below zero stands for a dry river."""

    mean: Floats
    variance: Floats
    """Both have shape (targets, days). The variance is that of what a new gauge would record."""
    curves: Floats
    """The duration curves, kriged from the gauges' own."""


class Survey(NamedTuple):
    """Each gauge as the others predict it, and its own duration curve over the whole period."""

    left_out: Shapes
    curves: Floats


class Settled(NamedTuple):
    """The factor that rescales each gauge's shape, and its noise variance beyond a usual gauge's."""

    factors: Floats
    excess: Floats


class _ConditionedDays(NamedTuple):
    """A stretch of days t, whose known shapes z_t have the covariances R_t."""

    days: slice
    inverses: Gapped
    """The R_t⁻¹."""
    solved: Floats
    """Shape (gauges, days): the products R_t⁻¹ z_t."""


@dataclass(frozen=True, eq=False)
class ShapeKriging:
    """The kriging of shapes from a problem's recorded gauges, at one `point` of the parameters."""

    problem: Problem
    point: Values
    sharing: Sharing
    covariance: Floats
    """Shape (gauges, gauges): of a day's true shapes, without the noise."""
    usual_noise: Floats
    excess: Floats
    """Each gauge's noise variance is that of a usual gauge of its size, plus this excess."""
    shapes: Floats
    """Shape (gauges, days), with NaN in the gaps."""

    @classmethod
    def of(cls, problem: Problem, point: Values) -> "ShapeKriging":
        """Work out the covariance and the noise of the problem's recorded gauges at this point."""
        prior = problem.prior
        problem = replace(problem, domain=problem.domain.narrowed(prior.spectra([point])))
        pairs = problem.domain.among(problem.gauges)
        records = problem.records.take(problem.recorded)
        return cls(
            problem=problem,
            point=point,
            sharing=Sharing(pairs, active=True),
            covariance=prior.covariance(point, pairs, lasting=False),
            usual_noise=prior.effects(point, problem.gauges).squared_scales,
            excess=records.variances[:, 0],
            shapes=records.values,
        )

    @property
    def noise(self) -> Floats:
        return self.usual_noise + self.excess

    def cross(self, regions: Regions, covariates: Floats) -> Cross:
        """Place the targets on the mesh, ready to be paired with the gauges."""
        domain = self.problem.domain
        spectra = self.problem.prior.spectra([self.point])
        return Cross(domain, domain.place(regions, covariates), self.problem.gauges, spectra)

    def at(self, pairs: SupportPairs, gauge_curves: Floats) -> Shapes:
        """Krige the shapes and the duration curves of the targets in these pairs with the gauges.

        A target that is nearly a gauge's catchment shares that gauge's noise.
        """
        prior = self.problem.prior
        share = self.sharing.of(pairs)
        with_gauges = prior.covariance(self.point, pairs, lasting=False) + share.weights * self.noise
        prior_variance = prior.covariance(
            self.point, self.problem.domain.diagonal(pairs.first), lasting=False
        )
        new_gauge_noise = prior.effects(self.point, pairs.first).squared_scales
        prior_variance += share.weights**2 @ self.noise + share.rest * new_gauge_noise

        mean = np.empty((len(with_gauges), self.shapes.shape[1]))
        variance = np.empty(mean.shape)
        for days, inverses, solved in self._conditioned():
            mean[:, days] = with_gauges @ solved
            variance[:, days] = prior_variance[:, None] - inverses.explained(with_gauges)
        is_informed = np.broadcast_to(np.isfinite(self.shapes).any(axis=0), mean.shape)
        _span_outages(mean, variance, is_informed)
        curves = with_gauges @ (self._precision() @ gauge_curves)
        return Shapes(mean, np.maximum(variance, 0), curves)

    def survey(self) -> Survey:
        """Predict each gauge's shape and duration curve from the other gauges."""
        mean, variance = self._left_out()
        variance += self.usual_noise[:, None]
        _span_outages(mean, variance, self._has_company())
        curves = extended_curves(self.shapes, mean)
        precision = self._precision()
        left_out_curves = curves - precision @ curves / precision.diagonal()[:, None]
        return Survey(Shapes(mean, variance, left_out_curves), curves)

    def settled(self) -> Settled:
        """Fit each gauge's noise, and the mean that its shape is relative to, to its left-out errors.

        A regulated river has days of its own, and gets little weight. A record with gaps may have seen wet
        times or dry ones, which the other gauges show.
        """
        has_company = self._has_company()
        is_compared = np.isfinite(self.shapes) & has_company
        counts = is_compared.sum(axis=1)
        kriging = self
        factors: Floats = np.ones(len(self.shapes))
        for _ in range(_ROUNDS):
            mean, variance = kriging._left_out()
            squares = (kriging.shapes - mean) ** 2 / (variance + kriging.noise[:, None])
            misfits = (squares.sum(axis=1, where=is_compared) + 1) / (counts + 1)
            excess = np.maximum(kriging.noise * misfits**_NOISE_STEP - self.usual_noise, 0)
            _span_outages(mean, variance, has_company)
            factors = _rescaling(self.shapes, mean)
            kriging = replace(self, excess=excess, shapes=self.shapes * factors[:, None])
        return Settled(factors, kriging.excess)

    def _has_company(self) -> Bools:
        """Shape (gauges, days): where some other gauge has a value."""
        known = np.isfinite(self.shapes)
        counts = known.sum(axis=0)
        return np.where(known, counts > 1, counts > 0)

    def _precision(self) -> Floats:
        """The inverse of the gauges' covariance with their noise, on a day without gaps."""
        return inverse(self.covariance, self.noise)[0]

    def _conditioned(self) -> Iterator[_ConditionedDays]:
        """Solve the days' systems, a stretch of days at a time."""
        covariance = self.covariance + np.diag(self.noise)
        for first in range(0, self.shapes.shape[1], _DAYS_AT_ONCE):
            days = slice(first, first + _DAYS_AT_ONCE)
            known = np.isfinite(self.shapes[:, days])
            inverses = Gapped(known, covariance, np.zeros(known.shape))
            shapes = np.where(known, self.shapes[:, days], 0)
            yield _ConditionedDays(days, inverses, inverses.weigh(shapes[..., None])[..., 0])

    def _left_out(self) -> tuple[Floats, Floats]:
        """The mean and variance of each gauge's shape on each day, without its noise, given the others.

        Where it has a value z, they are z - (R⁻¹z)ᵢ / R⁻¹ᵢᵢ and 1 / R⁻¹ᵢᵢ less the noise (Dubrule, 1983).
        """
        mean = np.empty(self.shapes.shape)
        variance = np.empty(self.shapes.shape)
        for days, inverses, solved in self._conditioned():
            known = inverses.known
            precisions = np.where(known, inverses.explained(np.eye(len(known))), 1)
            in_gaps = self.covariance.diagonal()[:, None] - inverses.explained(self.covariance)
            mean[:, days] = np.where(
                known, self.shapes[:, days] - solved / precisions, self.covariance @ solved
            )
            variance[:, days] = np.where(known, 1 / precisions - self.noise[:, None], in_gaps)
        return mean, np.maximum(variance, 0)


def _rescaling(shapes: Floats, left_out: Floats) -> Floats:
    """The factor on each gauge's shape that makes its recorded days as wet as its neighbours say they were.

    `left_out` are the shapes that the neighbours give it. A complete record gets a mean square of one.
    """
    known = np.isfinite(shapes)
    flows = np.maximum(left_out, 0) ** 2
    recorded_over_mean = flows.mean(axis=1, where=known) / np.maximum(flows.mean(axis=1), 1e-300)
    wanted_rms = np.sqrt(np.clip(recorded_over_mean, _LARGEST_RESCALING**-2, _LARGEST_RESCALING**2))
    wanted_rms[known.all(axis=1)] = 1
    return wanted_rms / np.sqrt((shapes**2).mean(axis=1, where=known))


def _span_outages(mean: Floats, variance: Floats, is_informed: Bools) -> None:
    """Fill in place, from the days around them, the days on which no gauge informs a row."""
    for row in np.flatnonzero(~is_informed.all(axis=1)):
        informed = is_informed[row]
        if not informed.any():
            mean[row] = 1
            variance[row] = 1
            continue
        bridged = bridge_to_mean(np.where(informed, mean[row], np.nan), activity=np.ones(len(informed)))
        mean[row, ~informed] = bridged.mean
        variance[row, ~informed] = bridged.variance + variance[row, informed].mean()
