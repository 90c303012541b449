"""The shapes of targets, and of gauges that are left out, from one system of gauges."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Bools, Floats
from spde_hydro.inference.gapped import Gapped
from spde_hydro.inference.hyper import Values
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
    """For each gauge: a factor on its shape, and its variance beyond a usual gauge's."""

    factors: Floats
    excess: Floats


@dataclass(frozen=True, eq=False)
class ShapeKriging:
    """The recorded gauges of a problem whose values are shapes, at one point of the parameters."""

    problem: Problem
    point: Values
    sharing: Sharing
    covariance: Floats
    usual_noise: Floats
    excess: Floats
    shapes: Floats

    @classmethod
    def of(cls, problem: Problem, point: Values) -> "ShapeKriging":
        prior = problem.prior
        problem = replace(problem, domain=problem.domain.narrowed(prior.spectra([point])))
        pairs = problem.domain.among(problem.gauges)
        records = problem.records.take(problem.recorded)
        return cls(
            problem=problem,
            point=point,
            sharing=Sharing(pairs, active=True),
            covariance=prior.covariance(point, pairs, lasting=False),
            usual_noise=prior.effects(point, problem.gauges).scales,
            excess=records.variances[:, 0],
            shapes=records.values,
        )

    @property
    def noise(self) -> Floats:
        return self.usual_noise + self.excess

    def cross(self, regions: Regions, covariates: Floats) -> Cross:
        """What pairs these targets with the gauges."""
        domain = self.problem.domain
        spectra = self.problem.prior.spectra([self.point])
        return Cross(domain, domain.place(regions, covariates), self.problem.gauges, spectra)

    def at(self, pairs: SupportPairs, gauge_curves: Floats) -> Shapes:
        """For the targets of these pairs. One that is nearly a gauge's catchment shares its noise."""
        prior = self.problem.prior
        share = self.sharing.of(pairs)
        crossed = prior.covariance(self.point, pairs, lasting=False) + share.weights * self.noise
        total = prior.covariance(self.point, self.problem.domain.diagonal(pairs.first), lasting=False)
        total += share.weights**2 @ self.noise + share.rest * prior.effects(self.point, pairs.first).scales

        mean = np.empty((len(crossed), self.shapes.shape[1]))
        variance = np.empty(mean.shape)
        for days, gapped, weighed in self._conditioned():
            mean[:, days] = crossed @ weighed
            variance[:, days] = total[:, None] - gapped.explained(crossed)
        is_informed = np.broadcast_to(np.isfinite(self.shapes).any(axis=0), mean.shape)
        _span_outages(mean, variance, is_informed)
        curves = crossed @ (self._precision() @ gauge_curves)
        return Shapes(mean, np.maximum(variance, 0), curves)

    def survey(self) -> Survey:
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
        return known.sum(axis=0) - known > 0

    def _precision(self) -> Floats:
        """Of a day without gaps."""
        return inverse(self.covariance, self.noise)[0]

    def _conditioned(self) -> Iterator[tuple[slice, Gapped, Floats]]:
        """Stretches of days, with the inverses R_t⁻¹ of their covariances and the products R_t⁻¹ z_t."""
        covariance = self.covariance + np.diag(self.noise)
        for first in range(0, self.shapes.shape[1], _DAYS_AT_ONCE):
            days = slice(first, first + _DAYS_AT_ONCE)
            known = np.isfinite(self.shapes[:, days])
            gapped = Gapped(known, covariance, np.zeros(known.shape))
            shapes = np.where(known, self.shapes[:, days], 0)
            yield days, gapped, gapped.weigh(shapes[..., None])[..., 0]

    def _left_out(self) -> tuple[Floats, Floats]:
        """The mean and variance of each gauge's shape on each day, without its noise, given the others.

        Where it has a value z, they are z - (R⁻¹z)ᵢ / R⁻¹ᵢᵢ and 1 / R⁻¹ᵢᵢ less the noise (Dubrule, 1983).
        """
        mean = np.empty(self.shapes.shape)
        variance = np.empty(self.shapes.shape)
        for days, gapped, weighed in self._conditioned():
            known = gapped.known
            precisions = np.where(known, gapped.explained(np.eye(len(known))), 1)
            in_gaps = self.covariance.diagonal()[:, None] - gapped.explained(self.covariance)
            mean[:, days] = np.where(
                known, self.shapes[:, days] - weighed / precisions, self.covariance @ weighed
            )
            variance[:, days] = np.where(known, 1 / precisions - self.noise[:, None], in_gaps)
        return mean, np.maximum(variance, 0)


def _rescaling(shapes: Floats, left_out: Floats) -> Floats:
    """The factors that make each record as much wetter than its mean as its neighbours were then."""
    known = np.isfinite(shapes)
    flows = np.maximum(left_out, 0) ** 2
    expected = flows.mean(axis=1, where=known) / np.maximum(flows.mean(axis=1), 1e-300)
    factors = np.sqrt(np.clip(expected, _LARGEST_RESCALING**-2, _LARGEST_RESCALING**2))
    factors[known.all(axis=1)] = 1
    return factors / np.sqrt((shapes**2).mean(axis=1, where=known))


def _span_outages(mean: Floats, variance: Floats, is_informed: Bools) -> None:
    """Fill in place, from the days around them, the days on which no gauge informs a row."""
    for row in np.flatnonzero(~is_informed.all(axis=1)):
        informed = is_informed[row]
        if not informed.any():
            mean[row] = 1
            variance[row] = 1
            continue
        between, spread = bridge_to_mean(np.where(informed, mean[row], np.nan), np.ones(len(informed)))
        mean[row, ~informed] = between
        variance[row, ~informed] = spread + variance[row, informed].mean()
