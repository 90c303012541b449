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
    """The gauges' shapes as predicted by leave-one-out, and their own duration curves for the period."""

    left_out: Shapes
    curves: Floats


class GaugeAdjustments(NamedTuple):
    """The factor that rescales each gauge's shape, and its noise variance beyond a usual gauge's."""

    factors: Floats
    excess: Floats


class _SolvedDays(NamedTuple):
    """A stretch of days t, whose known shapes z_t have the covariances R_t."""

    days: slice
    inverses: Gapped
    """The R_t⁻¹."""
    solved: Floats
    """Shape (gauges, days): the products R_t⁻¹ z_t."""


@dataclass(frozen=True, eq=False)
class ShapeKriging:
    """The kriging of daily shapes from a problem's recorded gauges, at one `point` of the parameters.

    A shape is the series √(flow / mean flow). Every day is kriged separately, with the same covariance.
    """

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
        """Krige the targets' daily shapes and duration curves. `pairs` pairs each target with each gauge.

        A target whose catchment is nearly a gauge's shares that gauge's noise, with `share.weights`. The part
        `share.rest` of its noise is independent of all the gauges. The curves are kriged from `gauge_curves`.
        """
        prior = self.problem.prior
        share = self.sharing.of(pairs)
        cross_covariance = prior.covariance(self.point, pairs, lasting=False) + share.weights * self.noise
        prior_variance = prior.covariance(
            self.point, self.problem.domain.diagonal(pairs.first), lasting=False
        )
        new_gauge_noise = prior.effects(self.point, pairs.first).squared_scales
        prior_variance += share.weights**2 @ self.noise + share.rest * new_gauge_noise

        mean = np.empty((len(cross_covariance), self.shapes.shape[1]))
        variance = np.empty(mean.shape)
        for days, inverses, solved in self._solve_days():
            mean[:, days] = cross_covariance @ solved
            variance[:, days] = prior_variance[:, None] - inverses.explained(cross_covariance)
        has_data = np.broadcast_to(np.isfinite(self.shapes).any(axis=0), mean.shape)
        _interpolate_outages(mean, variance, has_data)
        curves = cross_covariance @ (self._precision() @ gauge_curves)
        return Shapes(mean, np.maximum(variance, 0), curves)

    def survey(self) -> Survey:
        """Predict each gauge's shape and duration curve by leave-one-out kriging.

        The result also has each gauge's own duration curve, extended from its record to the whole period.
        """
        mean, variance = self._left_out()
        variance += self.usual_noise[:, None]
        _interpolate_outages(mean, variance, self._other_gauge_has_value())
        curves = extended_curves(self.shapes, mean)
        precision = self._precision()
        left_out_curves = curves - precision @ curves / precision.diagonal()[:, None]
        return Survey(Shapes(mean, variance, left_out_curves), curves)

    def gauge_adjustments(self) -> GaugeAdjustments:
        """Estimate each gauge's excess noise variance, and a factor on its shape, by iteration.

        Each round predicts every gauge from the others. A gauge whose errors are larger than predicted, such
        as one on a regulated river, gets more noise and so less weight. The factor corrects a record with
        gaps whose recorded days were wetter or drier than the whole period, according to the other gauges.
        """
        other_has_value = self._other_gauge_has_value()
        is_compared = np.isfinite(self.shapes) & other_has_value
        counts = is_compared.sum(axis=1)
        kriging = self
        factors: Floats = np.ones(len(self.shapes))
        for _ in range(_ROUNDS):
            mean, variance = kriging._left_out()
            squares = (kriging.shapes - mean) ** 2 / (variance + kriging.noise[:, None])
            misfits = (squares.sum(axis=1, where=is_compared) + 1) / (counts + 1)
            excess = np.maximum(kriging.noise * misfits**_NOISE_STEP - self.usual_noise, 0)
            _interpolate_outages(mean, variance, other_has_value)
            factors = _rescaling(self.shapes, mean)
            kriging = replace(self, excess=excess, shapes=self.shapes * factors[:, None])
        return GaugeAdjustments(factors, kriging.excess)

    def _other_gauge_has_value(self) -> Bools:
        """Shape (gauges, days): where some other gauge has a value."""
        known = np.isfinite(self.shapes)
        counts = known.sum(axis=0)
        return np.where(known, counts > 1, counts > 0)

    def _precision(self) -> Floats:
        """The inverse of the gauges' covariance with their noise, on a day without gaps."""
        return inverse(self.covariance, self.noise)[0]

    def _solve_days(self) -> Iterator[_SolvedDays]:
        """Yield the inverse covariances R_t⁻¹ and the products R_t⁻¹ z_t, for a run of days t at a time.

        z_t holds the shapes of the gauges that have a value on day t, and R_t is their covariance with noise.
        """
        covariance = self.covariance + np.diag(self.noise)
        for first in range(0, self.shapes.shape[1], _DAYS_AT_ONCE):
            days = slice(first, first + _DAYS_AT_ONCE)
            known = np.isfinite(self.shapes[:, days])
            inverses = Gapped(known, covariance, np.zeros(known.shape))
            shapes = np.where(known, self.shapes[:, days], 0)
            yield _SolvedDays(days, inverses, inverses.weigh(shapes[..., None])[..., 0])

    def _left_out(self) -> tuple[Floats, Floats]:
        """The mean and variance of each gauge's shape on each day, without its noise, given the others.

        Where it has a value z, they are z - (R⁻¹z)ᵢ / R⁻¹ᵢᵢ and 1 / R⁻¹ᵢᵢ less the noise (Dubrule, 1983).
        """
        mean = np.empty(self.shapes.shape)
        variance = np.empty(self.shapes.shape)
        for days, inverses, solved in self._solve_days():
            known = inverses.known
            precisions = np.where(known, inverses.explained(np.eye(len(known))), 1)
            in_gaps = self.covariance.diagonal()[:, None] - inverses.explained(self.covariance)
            mean[:, days] = np.where(
                known, self.shapes[:, days] - solved / precisions, self.covariance @ solved
            )
            variance[:, days] = np.where(known, 1 / precisions - self.noise[:, None], in_gaps)
        return mean, np.maximum(variance, 0)


def _rescaling(shapes: Floats, left_out: Floats) -> Floats:
    """The factor on each gauge's shape that corrects for its gaps being wetter or drier than average.

    `left_out` are the shapes that the other gauges predict for it. They give the ratio of the mean flow on
    the recorded days to that on all days. The factor makes the recorded shape's mean square equal to that
    ratio, within limits. A complete record gets a mean square of one.
    """
    known = np.isfinite(shapes)
    flows = np.maximum(left_out, 0) ** 2
    recorded_over_mean = flows.mean(axis=1, where=known) / np.maximum(flows.mean(axis=1), 1e-300)
    wanted_rms = np.sqrt(np.clip(recorded_over_mean, _LARGEST_RESCALING**-2, _LARGEST_RESCALING**2))
    wanted_rms[known.all(axis=1)] = 1
    return wanted_rms / np.sqrt((shapes**2).mean(axis=1, where=known))


def _interpolate_outages(mean: Floats, variance: Floats, has_data: Bools) -> None:
    """Fill in `mean` and `variance` (rows, days) in place, on the days where `has_data` is false.

    On such a day no gauge had a value to krige from, so the row is kriged in time from the days around it. A
    row with no data at all gets the shape of a constant flow, which is 1, with a variance of 1.
    """
    for row in np.flatnonzero(~has_data.all(axis=1)):
        row_has_data = has_data[row]
        if not row_has_data.any():
            mean[row] = 1
            variance[row] = 1
            continue
        bridged = bridge_to_mean(
            np.where(row_has_data, mean[row], np.nan), local_scale=np.ones(len(row_has_data))
        )
        mean[row, ~row_has_data] = bridged.mean
        variance[row, ~row_has_data] = bridged.variance + variance[row, row_has_data].mean()
