"""The fixed effects: a mean, and slopes on the covariates."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Bools, Floats
from spde_hydro.catchments.gauges import Gauges, row_means
from spde_hydro.fields.priors import LogNormal
from spde_hydro.inference.log_posterior import Values
from spde_hydro.inference.marginals import Marginals
from spde_hydro.inference.tails import Tails
from spde_hydro.models.spde.prior.screen import Screen
from spde_hydro.models.spde.prior.term import Quantity
from spde_hydro.models.spde.prior.transform import Power
from spde_hydro.models.spde.space import Supports
from spde_hydro.models.summary import Parameter

_SLOPE_DF = 2.0
_SLOPE_PRIOR = 2.0
"""The prior sd of a slope: in sds of the values, for one sd of the covariate."""


class Scales(NamedTuple):
    """The centres and spreads of the gauges' data, which make the priors independent of the unit."""

    centre: float
    spread: float
    millimetre: float
    """1 mm/yr in the values' unit, or a thousandth of their size if they are not runoff."""
    covariate_centres: Floats
    covariate_spreads: Floats
    """Infinite for a covariate that is the same at all the gauges, which then has no effect."""
    anomaly_spreads: Floats
    """Zero for a covariate that does not change with the year."""

    @classmethod
    def of(cls, gauges: Gauges) -> "Scales":
        """Measure the values and the covariates of the gauges that have a record."""
        values = gauges.values[gauges.recorded]
        size = float(np.nanmean(abs(values))) or 1.0
        is_runoff_in_mm = gauges.unit.startswith("mm") and gauges.statistic == "mean"
        covariates = gauges.covariate_values[gauges.recorded]
        means = covariates.mean(axis=1)
        return cls(
            centre=float(row_means(values).mean()),
            spread=max(float(np.nanstd(values)), 1e-6 * size),
            millimetre=1.0 if is_runoff_in_mm else size / 1000,
            covariate_centres=means.mean(axis=0),
            covariate_spreads=np.where(np.ptp(means, axis=0) > 0, means.std(axis=0), np.inf),
            # The first year is subtracted so that a constant covariate has a spread of exactly zero.
            anomaly_spreads=(covariates - covariates[:, :1]).std(axis=1).mean(axis=0),
        )


@dataclass(frozen=True, eq=False)
class Trend:
    """A regression on the covariates of these `names`. One that is an amount may have a power transform.

    The coefficients are the intercept, a slope on each covariate's mean over the years, and then a slope on
    the anomalies of each covariate that changes with the year.
    """

    names: list[str]
    scales: Scales
    screen: Screen

    @property
    def powers(self) -> list[Quantity]:
        """The power of each covariate's transform."""
        return [
            Quantity(
                name=f"covariate_power_{k}",
                prior=LogNormal(median=0.7, log_sd=1),
                start=0.7,
                lower=0.05,
                upper=2,
                meaning=f"Power of the transform of {name}",
            )
            for k, name in enumerate(self.names)
        ]

    @property
    def shrinkage(self) -> Quantity:
        """The scale of the slopes' prior, where that is estimated."""
        meaning = "Typical change with one sd of a covariate; a few may have far more"
        return Quantity.sd("slopes_sd", meaning=meaning, spread=self.scales.spread, start=0.05, bound=0.3)

    def slopes(self, point: Values) -> Tails:
        """The prior of the slopes on the covariates' means.

        If `point` has the scale `slopes_sd`, the prior is Student's t, which shrinks small slopes and spares
        large ones. Otherwise it is a wide normal.
        """
        if "slopes_sd" in point:
            return Tails(np.full(len(self.names), point["slopes_sd"] ** 2), df=_SLOPE_DF)
        return Tails(np.full(len(self.names), (_SLOPE_PRIOR * self.scales.spread) ** 2), df=None)

    def ridge(self, variances: Floats) -> Floats:
        """The coefficients' prior precisions, given the slopes' variances. The intercept's prior is flat."""
        yearly_count = np.count_nonzero(self.scales.anomaly_spreads)
        anomaly_sds = np.full(yearly_count, _SLOPE_PRIOR * self.scales.spread)
        return np.concatenate([[0], 1 / variances, anomaly_sds**-2.0])

    @property
    def lasting(self) -> Bools:
        """Which coefficients are for all years alike."""
        lasting_count = 1 + len(self.names)
        yearly_count = np.count_nonzero(self.scales.anomaly_spreads)
        return np.arange(lasting_count + yearly_count) < lasting_count

    def design(self, point: Values, supports: Supports) -> Floats:
        """The regression's standardised design matrix, in the shape (supports, years, coefficients)."""
        scales = self.scales
        columns = supports.covariates.copy()
        for k, centre in enumerate(scales.covariate_centres):
            power = point.get(f"covariate_power_{k}")
            if power is not None:
                columns[..., k] = Power(centre, power).forward(columns[..., k])
        means = np.broadcast_to(columns.mean(axis=1, keepdims=True), columns.shape)
        is_yearly = scales.anomaly_spreads > 0
        intercept = np.ones(columns.shape[:2])
        levels = (means - scales.covariate_centres) / scales.covariate_spreads
        anomalies = (columns[..., is_yearly] - means[..., is_yearly]) / scales.anomaly_spreads[is_yearly]
        return np.dstack([intercept, levels, anomalies])

    def standardised(self, k: int, supports: Supports) -> Floats:
        """Each support's mean of covariate k over the years, in sds from the gauges' mean."""
        means = supports.covariates[..., k].mean(axis=1)
        return (means - self.scales.covariate_centres[k]) / self.scales.covariate_spreads[k]

    def slopes_per_unit(self, coefficients: Marginals) -> Marginals:
        """Turn the standardised coefficients into slopes for one unit of each covariate.

        The intercept is dropped. The result has the slope on each covariate's mean, and then the slope on
        each covariate's anomalies, which is zero for a covariate that does not change with the year.
        """
        scales = self.scales
        count = len(self.names)
        yearly = np.flatnonzero(scales.anomaly_spreads)
        spreads = np.concatenate([scales.covariate_spreads, scales.anomaly_spreads[yearly]])
        estimated = np.concatenate([np.arange(count), count + yearly])
        slopes = np.zeros((len(Marginals._fields), 2 * count))
        slopes[:, estimated] = np.array(coefficients)[:, 1:] / spreads
        return Marginals(*slopes)

    def describe(self, slopes: Marginals, unit: str) -> list[Parameter]:
        """The `slopes_per_unit` as rows of `fit.parameters()`, without those that were not estimated.

        They hold for runoff near the gauges' mean, where the transform's slope is one.
        """
        labels = [("slope", name, "long-term runoff with") for name in self.names]
        labels += [("anomaly_slope", name, "a year's runoff with its") for name in self.names]
        rows = []
        for k, (kind, covariate, subject) in enumerate(labels):
            if slopes.sd[k] > 0:
                row = Parameter(
                    name=f"{kind}_{covariate}",
                    value=slopes.mean[k],
                    unit=f"{unit} per unit of {covariate}",
                    meaning=f"Change in {subject} {covariate}",
                    lower=slopes.lower[k],
                    upper=slopes.upper[k],
                )
                rows.append(row)
        return rows
