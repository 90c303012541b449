"""Some gauges' ratios as one Gaussian system, with sampling errors that are correlated in two ways.

A gauge's ratios err together, with the covariance L Lᵀ. Each column of L stands for an independent error,
which is correlated between gauges through their shared years. Vectors hold one field after the other,
without the ratios that a record cannot tell.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtrc

from spde_hydro.arrays import Floats, Ints
from spde_hydro.inference.climbing import Evaluation
from spde_hydro.inference.log_posterior import Values
from spde_hydro.linalg.dense import inverse
from spde_hydro.models.growth.dependence import Dependence
from spde_hydro.models.growth.prior import RATIOS, RatioField, SitePairs
from spde_hydro.models.growth.sampling import LEVEL
from spde_hydro.models.growth.sites import GrowthSites

_POWERS = (2, 3, 2)
"""For each field, its sampling errors are correlated as this power of the years' correlation. Those of the
L-CV and the L-skewness are from simulated pairs of GEV records."""


class Evidence(NamedTuple):
    """What the gauges say of their curves. Each array has a row for each gauge."""

    ratios: Floats
    """Shape (gauges, 3), without their bias; NaN where a record cannot tell."""
    errors: Floats
    """The covariances of `SamplingErrors`."""
    excess: Floats
    """Like `ratios`: the extra variance of a gauge that is an outlier among its neighbours."""


class Pooled(NamedTuple):
    """The posterior of the three fields at some targets."""

    mean: Floats
    """Shape (targets, 3)."""
    covariance: Floats
    """Shape (targets, 3, 3)."""
    with_level: Floats
    """Shape (targets, 3): the covariance of the mean's error with the level's relative sampling error."""


class LeftOutRatios(NamedTuple):
    """Each gauge's ratios against what the other gauges expect of them."""

    errors: Floats
    variances: Floats
    """Both have shape (gauges, 3). The variances are a usual river's."""
    chances: Floats
    """Shape (gauges,): the probability that a usual river would be further off."""


@dataclass(frozen=True, eq=False)
class GrowthSystem:
    """The Gaussian system that kriges the parameters of growth curves from some gauges.

    There are up to three spatial fields: the log L-CV, the L-skewness and the transformed share of dry years.
    A gauge's sample values of them are its ratios. A gauge that is far from what the others predict has an
    excess variance, which the catchments that overlap it share.
    """

    fields: Sequence[RatioField]
    sites: GrowthSites
    evidence: Evidence
    dependence: Dependence
    pairs: SitePairs
    field_of: Ints
    gauge_of: Ints
    """The field and the gauge of each ratio that has a value."""
    residuals: Floats
    """Those ratios, less their fields' prior means."""
    noise: Floats
    """The covariance of their sampling errors."""

    @classmethod
    def of(
        cls, count: int, sites: GrowthSites, evidence: Evidence, dependence: Dependence, yearly_values: Floats
    ) -> "GrowthSystem":
        """Set up the system of the first `count` fields, for gauges with these values (gauges, years).

        The sampling errors of one gauge's ratios have the covariance L Lᵀ. Each column of the Cholesky factor
        L stands for an independent error, which is correlated between gauges through their common years.
        """
        fields = RATIOS[:count]
        pairs = SitePairs.of(sites, sites)
        residuals = (evidence.ratios[:, :count] - [field.centre for field in fields]).T.ravel()
        cholesky_factors = np.linalg.cholesky(evidence.errors[:, :count, :count])
        noise = np.zeros((len(residuals), len(residuals)))
        for k in range(count):
            column = cholesky_factors[:, :, k].T.ravel()
            correlations = dependence.of_errors(pairs.distances, yearly_values, _POWERS[k])
            noise += np.outer(column, column) * np.tile(correlations, (count, count))
        used = np.flatnonzero(np.isfinite(residuals))
        field_of, gauge_of = np.divmod(used, len(sites.places))
        used_noise = noise[np.ix_(used, used)]
        return cls(
            fields, sites, evidence, dependence, pairs, field_of, gauge_of, residuals[used], used_noise
        )

    def likelihood(self, point: Values, names: Sequence[str]) -> Evaluation:
        """The ratios' Gaussian log-likelihood, with its gradient and Fisher information for `names`.

        With P the precision, r the residuals and w = P r, the derivative by a parameter is (wᵀK'w - tr(P K'))
        / 2, where K' is the covariance's derivative. The information between two parameters, with the
        derivatives K' and K'', is tr(P K' P K'') / 2.
        """
        precision, logdet = self._precision(point)
        weights = precision @ self.residuals
        value = -float(logdet + self.residuals @ weights) / 2
        if not names:
            return Evaluation(value, np.empty(0))
        slopes = np.empty(len(names))
        products = np.zeros((len(names), *precision.shape))
        for k, field in enumerate(self.fields):
            entries = np.flatnonzero(self.field_of == k)
            gauges = self.gauge_of[entries]
            for name, among_gauges in field.slopes(point, self.pairs).items():
                index = names.index(name)
                derivative = among_gauges[np.ix_(gauges, gauges)]
                products[index][:, entries] = precision[:, entries] @ derivative
                slopes[index] = (
                    weights[entries] @ derivative @ weights[entries] - products[index].trace()
                ) / 2
        information = np.tensordot(products, products, ([1, 2], [2, 1])) / 2
        return Evaluation(value, slopes, information)

    def at(self, point: Values, targets: GrowthSites) -> Pooled:
        """Krige the fields at the targets, with the parameters at `point`.

        The result always has three fields. If the system has only two, the third has zero mean and variance.
        `with_level` is the covariance of each kriged field with the relative sampling error of the target's
        level, which is the mean of its yearly extremes.
        """
        count = len(self.fields)
        target_count = len(targets.places)
        ratio_count = len(self.residuals)
        pairs = SitePairs.of(targets, self.sites)
        with_themselves = SitePairs.with_themselves(targets)
        cross = np.zeros((target_count, count, ratio_count))
        covariance = np.zeros((target_count, 3, 3))
        for k, field in enumerate(self.fields):
            is_of_field = self.field_of == k
            cross[:, k, is_of_field] = self._covariance(point, k, pairs)[:, self.gauge_of[is_of_field]]
            excess = pairs.overlaps**2 @ self.evidence.excess[:, k]
            covariance[:, k, k] = field.covariance(point, with_themselves) + excess

        precision, _ = self._precision(point)
        weights = (cross.reshape(-1, ratio_count) @ precision).reshape(cross.shape)
        covariance[:, :count, :count] -= weights @ cross.transpose(0, 2, 1)
        mean = np.zeros((target_count, 3))
        mean[:, :count] = weights @ self.residuals + [field.centre for field in self.fields]

        # Sampling errors in a target's level and a gauge's ratios are correlated if their years are.
        error_correlations = self.dependence.between(pairs.distances)[:, self.gauge_of] ** 2
        ratios_with_level = error_correlations * self.evidence.errors[self.gauge_of, self.field_of, LEVEL]
        with_level = np.zeros(mean.shape)
        with_level[:, :count] = np.einsum("tfv,tv->tf", weights, ratios_with_level)
        return Pooled(mean, covariance, with_level)

    def left_out(self, point: Values) -> LeftOutRatios:
        """Compare each gauge's ratios with what the other gauges expect of them.

        With P the precision and r the residuals, gauge i's errors are Pᵢᵢ⁻¹ (P r)ᵢ, with covariance Pᵢᵢ⁻¹.
        """
        precision, _ = self._precision(point)
        weights = precision @ self.residuals
        errors = np.zeros(self.evidence.ratios.shape)
        variances = np.ones(errors.shape)
        chi_squares = np.zeros(len(errors))
        for gauge in np.unique(self.gauge_of):
            entries = np.flatnonzero(self.gauge_of == gauge)
            fields = self.field_of[entries]
            covariance = np.linalg.inv(precision[np.ix_(entries, entries)])
            error = covariance @ weights[entries]
            # Remove the gauge's excess variance, to judge it as a usual river. Its sampling variance stays.
            beyond_sampling = covariance.diagonal() - self.noise[entries, entries]
            covariance -= np.diag(np.minimum(self.evidence.excess[gauge, fields], beyond_sampling).clip(0))
            errors[gauge, fields] = error
            variances[gauge, fields] = covariance.diagonal()
            chi_squares[gauge] = error @ np.linalg.solve(covariance, error)
        degrees = np.bincount(self.gauge_of, minlength=len(errors))
        return LeftOutRatios(errors, variances, chdtrc(np.maximum(degrees, 1), chi_squares))

    def _covariance(self, point: Values, k: int, with_gauges: SitePairs) -> Floats:
        """Field k's covariance between some sites and the gauges, including the gauges' excess variances.

        A gauge's excess variance adds to the covariance of any two catchments, in proportion to how much each
        of them overlaps that gauge's catchment.
        """
        excess = (with_gauges.overlaps * self.evidence.excess[:, k]) @ self.pairs.overlaps
        return self.fields[k].covariance(point, with_gauges) + excess

    def _precision(self, point: Values) -> tuple[Floats, float]:
        """The inverse of the residuals' covariance, and the logarithm of that covariance's determinant."""
        blocks = []
        for k in range(len(self.fields)):
            gauges = self.gauge_of[self.field_of == k]
            blocks.append(self._covariance(point, k, self.pairs)[np.ix_(gauges, gauges)])
        return inverse(block_diag(*blocks) + self.noise)
