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
from spde_hydro.inference.hyper import Values
from spde_hydro.inference.search import Evaluation
from spde_hydro.linalg.dense import inverse
from spde_hydro.models.growth.dependence import Dependence
from spde_hydro.models.growth.prior import RATIOS, Ratio, SitePairs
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
    """Like `ratios`: the variance that an odd river has beyond the usual."""

    def take(self, rows: Ints) -> "Evidence":
        return Evidence(self.ratios[rows], self.errors[rows], self.excess[rows])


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
    """That a usual river would be further off."""


@dataclass(frozen=True, eq=False)
class GrowthSystem:
    fields: Sequence[Ratio]
    sites: GrowthSites
    evidence: Evidence
    dependence: Dependence
    pairs: SitePairs
    used: Ints
    """The places in a full vector that have a value."""
    residuals: Floats
    noise: Floats

    @classmethod
    def of(
        cls, count: int, sites: GrowthSites, evidence: Evidence, dependence: Dependence, years: Floats
    ) -> "GrowthSystem":
        """For the first `count` of the fields, and gauges with these yearly values."""
        fields = RATIOS[:count]
        pairs = SitePairs.of(sites, sites)
        residuals = (evidence.ratios[:, :count] - [field.centre for field in fields]).T.ravel()
        used = np.flatnonzero(np.isfinite(residuals))
        roots = np.linalg.cholesky(evidence.errors[:, :count, :count])
        noise = np.zeros((len(residuals), len(residuals)))
        for k in range(count):
            column = roots[:, :, k].T.ravel()
            correlations = dependence.of_errors(pairs.distances, years, _POWERS[k])
            noise += np.outer(column, column) * np.tile(correlations, (count, count))
        return cls(
            fields, sites, evidence, dependence, pairs, used, residuals[used], noise[np.ix_(used, used)]
        )

    def likelihood(self, point: Values, names: Sequence[str]) -> Evaluation:
        """The Gaussian log-likelihood, with its slopes and Fisher's information."""
        precision, logdet = self._precision(point)
        weights = precision @ self.residuals
        value = -float(logdet + self.residuals @ weights) / 2
        if not names:
            return Evaluation(value, np.empty(0))
        field_of, gauge_of = np.divmod(self.used, len(self.sites.places))
        slopes = np.empty(len(names))
        products = np.zeros((len(names), *precision.shape))
        for k, field in enumerate(self.fields):
            places = np.flatnonzero(field_of == k)
            for name, among_gauges in field.slopes(point, self.pairs).items():
                change = among_gauges[np.ix_(gauge_of[places], gauge_of[places])]
                product = products[names.index(name)]
                product[:, places] = precision[:, places] @ change
                slopes[names.index(name)] = (weights[places] @ change @ weights[places] - product.trace()) / 2
        return Evaluation(value, slopes, np.tensordot(products, products, ([1, 2], [2, 1])) / 2)

    def at(self, point: Values, targets: GrowthSites) -> Pooled:
        count = len(self.fields)
        pairs = SitePairs.of(targets, self.sites)
        itself = SitePairs.with_themselves(targets)
        field_of, gauge_of = np.divmod(self.used, len(self.sites.places))
        crossed = np.zeros((len(targets.places), count, len(self.used)))
        covariance = np.zeros((len(targets.places), 3, 3))
        for k, field in enumerate(self.fields):
            with_gauges = self._covariance(point, k, pairs)
            crossed[:, k, field_of == k] = with_gauges[:, gauge_of[field_of == k]]
            covariance[:, k, k] = (
                field.covariance(point, itself) + pairs.overlaps**2 @ self.evidence.excess[:, k]
            )

        weights = (crossed.reshape(-1, len(self.used)) @ self._precision(point)[0]).reshape(crossed.shape)
        covariance[:, :count, :count] -= weights @ crossed.transpose(0, 2, 1)
        mean = np.zeros((len(targets.places), 3))
        mean[:, :count] = weights @ self.residuals + [field.centre for field in self.fields]
        shared = self.dependence.between(pairs.distances)[:, gauge_of] ** 2
        with_level = np.zeros(mean.shape)
        with_level[:, :count] = np.einsum(
            "tfv,tv->tf", weights, shared * self.evidence.errors[gauge_of, field_of, LEVEL]
        )
        return Pooled(mean, covariance, with_level)

    def left_out(self, point: Values) -> LeftOutRatios:
        """In closed form: with P the precision, a gauge's errors are Pᵢᵢ⁻¹ (P r)ᵢ, with covariance Pᵢᵢ⁻¹."""
        precision = self._precision(point)[0]
        weights = precision @ self.residuals
        field_of, gauge_of = np.divmod(self.used, len(self.sites.places))
        errors = np.zeros(self.evidence.ratios.shape)
        variances = np.ones(errors.shape)
        squares = np.zeros(len(errors))
        for gauge in np.unique(gauge_of):
            places = np.flatnonzero(gauge_of == gauge)
            fields = field_of[places]
            covariance = np.linalg.inv(precision[np.ix_(places, places)])
            error = covariance @ weights[places]
            # The gauge's own excess is taken out, but never its sampling error.
            sampling = self.noise[places, places]
            covariance -= np.diag(
                np.minimum(self.evidence.excess[gauge, fields], covariance.diagonal() - sampling).clip(0)
            )
            errors[gauge, fields] = error
            variances[gauge, fields] = covariance.diagonal()
            squares[gauge] = error @ np.linalg.solve(covariance, error)
        degrees = np.bincount(gauge_of, minlength=len(errors))
        return LeftOutRatios(errors, variances, chdtrc(np.maximum(degrees, 1), squares))

    def _covariance(self, point: Values, k: int, with_gauges: SitePairs) -> Floats:
        """Of field k. An odd river's excess is shared by the catchments that overlap it."""
        excess = with_gauges.overlaps * self.evidence.excess[:, k] @ self.pairs.overlaps
        return self.fields[k].covariance(point, with_gauges) + excess

    def _precision(self, point: Values) -> tuple[Floats, float]:
        blocks = block_diag(*(self._covariance(point, k, self.pairs) for k in range(len(self.fields))))
        return inverse(blocks[np.ix_(self.used, self.used)] + self.noise)
