"""The growth curves of a fit, which turn its estimates of the level into those of a return period."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.frequency import gev_shape
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.inference.marginals import Z95
from spde_hydro.lazy import cached_property
from spde_hydro.models.estimate import Ask, Estimate, Predictive, each, joined, rows_of
from spde_hydro.models.growth.checks import gauge_checks
from spde_hydro.models.growth.pooling import GrowthState, Pool, sites_of
from spde_hydro.models.growth.prior import RATIOS, as_curves
from spde_hydro.models.growth.quantiles import LevelErrors, Rarity, field_draws, grown
from spde_hydro.models.growth.sampling import LEVEL, SHAPE
from spde_hydro.models.growth.system import Pooled
from spde_hydro.models.summary import Parameter

_LEFT_OUT_GROUPS = 10


@dataclass(frozen=True, eq=False)
class Growth:
    """The fields given these gauges' records. It gives values for the gauges' `return_period`."""

    gauges: Gauges
    state: GrowthState

    @cached_property
    def pool(self) -> Pool:
        return Pool.of(self.gauges, self.state)

    @property
    def rarity(self) -> Rarity:
        assert self.gauges.return_period is not None
        return Rarity(self.gauges.return_period, self.pool.extremes.is_low)

    @cached_property
    def checks(self) -> pd.DataFrame:
        return gauge_checks(self.pool, self.gauges.ids)

    def at(self, targets: Catchments, covariates: Floats) -> Pooled:
        """The covariates have no gaps, and on a network they are those of all that drains to each unit."""
        return self.pool.at(sites_of(self.gauges, targets, covariates))

    def left_out(self, rows: Ints) -> Pooled:
        """At these gauges, each without its own record. For speed, a tenth of them is left out at a time."""
        groups = [
            np.arange(first, len(rows), _LEFT_OUT_GROUPS) for first in range(min(len(rows), _LEFT_OUT_GROUPS))
        ]
        parts = []
        for group in groups:
            others = replace(self.pool, rows=np.setdiff1d(self.pool.rows, rows[group]))
            parts.append(others.at(self.pool.gauge_sites.take(rows[group])))
        return rows_of(joined(parts), np.argsort(np.concatenate(groups)))

    def applied(self, level: Estimate, pooled: Pooled, ask: Ask) -> Estimate:
        """The estimate of the return level, from that of the level. `local` is left as it is."""
        period = self.summary(level.period, pooled, ask)
        return level._replace(annual=each(lambda values: values[:, None], period), period=period)

    def summary(self, level: Predictive, pooled: Pooled, ask: Ask) -> Predictive:
        usual = self._usual_errors
        if ask.as_recorded:
            count = self.state.field_count
            added = np.zeros((3, 3))
            added[:count, :count] = usual[:count, :count]
            pooled = Pooled(
                pooled.mean, pooled.covariance + added, np.tile(usual[:3, LEVEL], (len(pooled.mean), 1))
            )
        dependence = self.state.dependence
        errors = LevelErrors(
            usual[LEVEL, LEVEL], usual[LEVEL, LEVEL] * (dependence.everywhere + dependence.nearby)
        )
        return grown(level, pooled, self.rarity, ask.levels, errors)

    def draws(self, pooled: Pooled, count: int, rng: np.random.Generator) -> Floats:
        """Growth factors of shape (count, targets, 1). A draw is high or low at all the targets together."""
        return self.rarity.factors(field_draws(pooled, rng.standard_normal((3, count)))).T[..., None]

    def parameters(self) -> list[Parameter]:
        """The curve of the median gauge, how the gauges share their years, and how much the fields vary."""
        pooled = self.pool.at(self.pool.gauge_sites.take(self.pool.rows))
        fields = np.median(pooled.mean, axis=0)
        sds = np.sqrt(np.median(np.diagonal(pooled.covariance, axis1=1, axis2=2), axis=0).clip(0))
        curves = as_curves(fields + np.outer([0, -Z95, Z95], sds))
        if self.rarity.is_low:
            shape = ("The median gauge's L-skewness", curves.l_skew)
        else:
            shape = ("The median gauge's GEV shape: above 0 the tail is heavy", gev_shape(curves.l_skew))
        typical = {"l_cv": ("The median gauge's relative scale (L-CV)", curves.l_cv), "shape": shape}
        if self.state.field_count == 3:
            typical["dry_share"] = ("The median gauge's share of dry years", curves.dry)
        rows = [
            Parameter(f"growth_{name}", value, "", meaning, lower, upper)
            for name, (meaning, (value, lower, upper)) in typical.items()
        ]

        dependence = self.state.dependence
        near = dependence.everywhere + dependence.nearby
        rows.append(Parameter("growth_correlation", near, "", "Correlation between close gauges' years"))
        meaning = "Distance over which that correlation falls by two thirds of what it can"
        rows.append(Parameter("growth_correlation_length", dependence.length / 1000, "km", meaning))
        for field in RATIOS[: self.state.field_count]:
            for name, meaning in field.meanings().items():
                value = self.state.point[name]
                if name.endswith("range"):
                    rows.append(Parameter(f"growth_{name}", value / 1000, "km", meaning))
                else:
                    rows.append(Parameter(f"growth_{name}", value, "", meaning))
        return rows

    @cached_property
    def _usual_errors(self) -> Floats:
        """The sampling covariances of the gauge whose shape has the median error."""
        errors = self.state.evidence.errors[self.pool.rows]
        return errors[np.argsort(errors[:, SHAPE, SHAPE])[len(errors) // 2]]
