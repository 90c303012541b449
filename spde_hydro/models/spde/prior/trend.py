"""The fixed effects: a mean, and slopes on the covariates."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.catchments.gauges import Gauges, row_means
from spde_hydro.fields.priors import LogNormal
from spde_hydro.inference.hyper import Values
from spde_hydro.inference.marginals import Marginals
from spde_hydro.inference.tails import Tails
from spde_hydro.models.spde.prior.covariates import Screen
from spde_hydro.models.spde.prior.term import Quantity
from spde_hydro.models.spde.prior.transform import Power
from spde_hydro.models.spde.space import Supports
from spde_hydro.models.summary import Parameter

_SLOPE_DF = 2.0
_SLOPE_PRIOR = 2.0
"""The prior sd of a slope: in sds of the values, for one sd of the covariate."""


class Scales(NamedTuple):
    """Of the training data. They make priors and transforms independent of the unit."""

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
        values, covariates = gauges.values[gauges.recorded], gauges.covariate_values[gauges.recorded]
        size, means = float(np.nanmean(abs(values))) or 1.0, covariates.mean(axis=1)
        return cls(
            float(row_means(values).mean()),
            max(float(np.nanstd(values)), 1e-6 * size),
            1.0 if gauges.unit.startswith("mm") and gauges.statistic == "mean" else size / 1000,
            means.mean(axis=0),
            np.where(np.ptp(means, axis=0), means.std(axis=0), np.inf),
            (covariates - covariates[:, :1]).std(axis=1).mean(axis=0),
        )


@dataclass(frozen=True, eq=False)
class Trend:
    """For the covariates of these `names`. One that is an amount may have a power, as the values do."""

    names: list[str]
    scales: Scales
    screen: Screen

    @property
    def powers(self) -> list[Quantity]:
        return [
            Quantity(
                f"covariate_power_{k}", LogNormal(0.7, 1), 0.7, 0.05, 2, f"Power of the transform of {name}"
            )
            for k, name in enumerate(self.names)
        ]

    @property
    def shrinkage(self) -> Quantity:
        meaning = "Typical change with one sd of a covariate; a few may have far more"
        return Quantity.sd("slopes_sd", meaning, self.scales.spread, 0.05, 0.3)

    def slopes(self, point: Values) -> Tails:
        """Their prior: wide, or with the `shrinkage` Student's t, which spares the large ones."""
        if "slopes_sd" in point:
            return Tails(np.full(len(self.names), point["slopes_sd"] ** 2), _SLOPE_DF)
        return Tails(np.full(len(self.names), (_SLOPE_PRIOR * self.scales.spread) ** 2), None)

    def ridge(self, variances: Floats) -> Floats:
        """The coefficients' prior precisions, given the slopes' variances. The intercept's prior is flat."""
        anomalies = np.full(np.count_nonzero(self.scales.anomaly_spreads), _SLOPE_PRIOR * self.scales.spread)
        return np.concatenate([[0], 1 / variances, anomalies**-2.0])

    @property
    def lasting(self) -> np.ndarray:
        """Which coefficients are for all years alike."""
        count = len(self.names)
        return np.arange(1 + count + np.count_nonzero(self.scales.anomaly_spreads)) <= count

    def design(self, point: Values, supports: Supports) -> Floats:
        """Shape (rows, years, coefficients): 1, each covariate's mean over the years, then its anomalies."""
        scales, columns = self.scales, supports.covariates.copy()
        for k, centre in enumerate(scales.covariate_centres):
            if power := point.get(f"covariate_power_{k}"):
                columns[..., k] = Power(centre, power).forward(columns[..., k])
        means, yearly = (
            np.broadcast_to(columns.mean(axis=1, keepdims=True), columns.shape),
            scales.anomaly_spreads > 0,
        )
        anomalies = (columns[..., yearly] - means[..., yearly]) / scales.anomaly_spreads[yearly]
        return np.dstack(
            [
                np.ones(columns.shape[:2]),
                (means - scales.covariate_centres) / scales.covariate_spreads,
                anomalies,
            ]
        )

    def standardised(self, k: int, supports: Supports) -> Floats:
        """Covariate k's mean over the years."""
        means = supports.covariates[..., k].mean(axis=1)
        return (means - self.scales.covariate_centres[k]) / self.scales.covariate_spreads[k]

    def slopes_per_unit(self, coefficients: Marginals) -> Marginals:
        """Each covariate's slope, and then each one's anomaly slope, which is zero if it has none."""
        scales, count = self.scales, len(self.names)
        yearly = np.flatnonzero(scales.anomaly_spreads)
        spreads = np.concatenate([scales.covariate_spreads, scales.anomaly_spreads[yearly]])
        slopes = np.zeros((len(coefficients), 2 * count))
        slopes[:, np.r_[:count, count + yearly]] = np.array(coefficients)[:, 1:] / spreads
        return Marginals(*slopes)

    def describe(self, slopes: Marginals, unit: str) -> list[Parameter]:
        """The `slopes_per_unit` hold for runoff near the gauges' mean, where the transform's slope is one."""
        labels = [("slope", name, "long-term runoff with") for name in self.names]
        labels += [("anomaly_slope", name, "a year's runoff with its") for name in self.names]
        return [
            Parameter(
                f"{kind}_{name}", value, f"{unit} per unit of {name}", f"Change in {what} {name}", *ends
            )
            for (kind, name, what), (value, sd, *ends) in zip(labels, np.transpose(slopes), strict=True)
            if sd > 0
        ]
