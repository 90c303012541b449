"""The gauges' side of the model: transformed values, fixed effects and errors, at given parameters.

Parameters are a dict by name, and a part of the model is present where its parameters are:

    power, covariate_power_k     the transforms of the values and of covariate k
    noise_sd, noise_share        yearly noise: constant, and in proportion to the gauge's mean
    noise_factor                 yearly noise of the published models: this times 2.5% of each value
    gauge_...                    each gauge's lasting effect
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.gauges import Gauges, row_means
from spde_hydro.inference.hyper import Values
from spde_hydro.inference.kriging import Moments
from spde_hydro.lazy import cached_property
from spde_hydro.models.spde.effects import GaugeEffects
from spde_hydro.models.spde.transform import Power

_SLOPE_PRIOR = 2.0
"""The prior sd of a slope: in sds of the values, for one sd of the covariate."""


class Scales(NamedTuple):
    """Of the training data. They make priors and transforms independent of the unit."""

    centre: Floats
    spread: Floats
    millimetre: Floats
    """1 mm/yr in the values' unit, or a thousandth of their size if they are not runoff."""
    covariate_centres: Floats
    covariate_spreads: Floats
    anomaly_spreads: Floats
    """Zero for a covariate that does not change with the year."""

    @classmethod
    def of(cls, gauges: Gauges) -> "Scales":
        values, covariates = gauges.values[gauges.recorded], gauges.covariate_values[gauges.recorded]
        size = float(np.nanmean(abs(values))) or 1.0
        centre, spread = row_means(values).mean(), float(np.nanstd(values))
        millimetre = 1.0 if gauges.unit.startswith("mm") else size / 1000
        means = covariates.mean(axis=1)
        anomalies = (covariates - covariates[:, :1]).std(axis=1).mean(axis=0)
        scalars = np.asarray(centre), np.asarray(max(spread, 1e-6 * size)), np.asarray(millimetre)
        return cls(
            *scalars, means.mean(axis=0), np.where(np.ptp(means, axis=0), means.std(axis=0), 1), anomalies
        )


class Observed(NamedTuple):
    y: Floats
    design: Floats
    noise: Floats
    log_jacobian: float


@dataclass(frozen=True, eq=False)
class Problem:
    """`values` and `variances` are (gauges, years), NaN where missing; `covariates` has one more axis."""

    values: Floats
    variances: Floats | None
    covariates: Floats
    log_sizes: Floats
    scales: Scales
    varying: int | None = None
    """The covariate whose coefficient is a field."""

    def take(self, rows: Ints) -> "Problem":
        variances = None if self.variances is None else self.variances[rows]
        return Problem(
            self.values[rows],
            variances,
            self.covariates[rows],
            self.log_sizes[rows],
            self.scales,
            self.varying,
        )

    def effects(self, parameters: Values) -> GaugeEffects:
        return GaugeEffects(parameters, self.log_sizes)

    @cached_property
    def recorded(self) -> Ints:
        return np.flatnonzero(np.isfinite(self.values).any(axis=1))

    @cached_property
    def ridge(self) -> Floats:
        """The prior precisions of the coefficients. The intercept's prior is flat."""
        slopes = len(self.scales.anomaly_spreads) + np.count_nonzero(self.scales.anomaly_spreads)
        return np.append(0, np.full(slopes, (_SLOPE_PRIOR * self.scales.spread) ** -2.0))

    def transform(self, parameters: Values) -> Power:
        return Power(float(self.scales.centre), parameters.get("power"))

    def design(self, parameters: Values, covariates: Floats) -> Floats:
        """Shape (rows, years, coefficients): 1, each covariate's mean over the years, then its anomalies."""
        means, anomalies = [np.ones(covariates.shape[:2])], []
        for k, centre in enumerate(self.scales.covariate_centres):
            column = Power(centre, parameters.get(f"covariate_power_{k}")).forward(covariates[..., k])
            mean = np.broadcast_to(column.mean(axis=1, keepdims=True), column.shape)
            means.append((mean - centre) / self.scales.covariate_spreads[k])
            if spread := self.scales.anomaly_spreads[k]:
                anomalies.append((column - mean) / spread)
        return np.dstack(means + anomalies)

    def multiplier(self, covariates: Floats) -> Floats:
        """What the field of the varying coefficient multiplies: its covariate's standardised mean."""
        if (k := self.varying) is None:
            return np.zeros(len(covariates))
        return (
            covariates[..., k].mean(axis=1) - self.scales.covariate_centres[k]
        ) / self.scales.covariate_spreads[k]

    def noise(self, parameters: Values, levels: Floats, variances: Floats | None) -> Floats:
        """The variance, after the transform, of records of about `levels` that have known `variances`."""
        slope = self.transform(parameters).slope
        # Noise in proportion to each year's value would give dry years more weight.
        means = row_means(levels)[:, None]
        noise = (
            parameters.get("noise_sd", 0) ** 2
            + (parameters.get("noise_share", 0) * means * slope(means)) ** 2
        )
        if "noise_factor" in parameters:
            noise = (0.025 * parameters["noise_factor"] * levels) ** 2 + 0.01 * self.scales.millimetre**2
        if variances is not None:
            noise = noise + np.nan_to_num(variances) * slope(levels) ** 2
        return np.broadcast_to(noise, levels.shape)

    def with_noise(self, found: Moments, point: Values, rows: Ints) -> Moments:
        """As gauges would record it. A known variance that is missing is taken to be the median one."""
        variances = self.variances
        if variances is not None and np.isfinite(variances).any():
            variances = np.where(np.isfinite(variances[rows]), variances[rows], np.nanmedian(variances))
        else:
            variances = None
        noise = self.noise(point, self.transform(point).inverse(found.mean), variances)
        period = found.period_variance + noise.mean(axis=1) / noise.shape[1]
        return Moments(found.mean, found.variance + noise, period)

    def observed(self, parameters: Values) -> Observed:
        """Smooth in the parameters, which may be complex: derivatives are taken by a complex step."""
        transform, known = self.transform(parameters), np.isfinite(self.values)
        values = np.where(known, self.values, self.scales.centre)
        with np.errstate(invalid="ignore"):
            noise = np.where(known, self.noise(parameters, self.values, self.variances), 0)
        return Observed(
            transform.forward(values) - self.scales.centre,
            self.design(parameters, self.covariates),
            noise,
            np.log(transform.slope(values[known])).sum(),
        )
