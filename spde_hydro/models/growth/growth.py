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
from spde_hydro.models.estimate import Ask, Estimate, Predictive, joined, map_arrays, rows_of
from spde_hydro.models.growth.checks import gauge_checks
from spde_hydro.models.growth.pooling import GrowthState, Pool, sites_of
from spde_hydro.models.growth.prior import RATIOS, as_curves
from spde_hydro.models.growth.quantiles import LevelErrors, Rarity, field_draws, return_levels
from spde_hydro.models.growth.sampling import LEVEL, SHAPE
from spde_hydro.models.growth.system import Pooled
from spde_hydro.models.summary import Parameter

_LEFT_OUT_GROUPS = 10


@dataclass(frozen=True, eq=False)
class Growth:
    """The growth curves given these gauges' records, for the gauges' `return_period`.

    The level (or index flood) is the mean of a river's yearly extremes. A growth curve gives the factor that
    turns it into the return level. The fields are the curve's parameters, kriged from the gauges: the log
    L-CV, the L-skewness and the transformed share of dry years.
    """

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
        """The table that says which gauges do not fit the pooled curves, or have a trend."""
        return gauge_checks(self.pool, self.gauges.ids)

    def at(self, targets: Catchments, covariates: Floats) -> Pooled:
        """The posterior of the fields at the targets.

        The covariates have no gaps, and on a network they are those of all that drains to each unit.
        """
        return self.pool.at(sites_of(self.gauges, targets, covariates))

    def left_out(self, rows: Ints) -> Pooled:
        """Predict the fields at the gauges in these `rows`, each without its own record.

        For speed, the gauges are left out in up to ten groups, and not one by one.
        """
        group_count = min(len(rows), _LEFT_OUT_GROUPS)
        groups = [np.arange(first, len(rows), _LEFT_OUT_GROUPS) for first in range(group_count)]
        by_group = []
        for group in groups:
            others = replace(self.pool, rows=np.setdiff1d(self.pool.rows, rows[group]))
            by_group.append(others.at(rows_of(self.pool.gauge_sites, rows[group])))
        return rows_of(joined(by_group), np.argsort(np.concatenate(groups)))

    def return_level_estimate(self, level: Estimate, pooled: Pooled, ask: Ask) -> Estimate:
        """Turn an estimate of the level into one of the return level, as both its period and its one year.

        The estimate's `local` part, for each unit's own land, is not changed.
        """
        period = self.return_level(level.period, pooled, ask)
        return level._replace(annual=map_arrays(lambda values: values[:, None], period), period=period)

    def return_level(self, level: Predictive, pooled: Pooled, ask: Ask) -> Predictive:
        """Multiply the `level` by the growth factor of the `pooled` fields, with the uncertainty of both.

        With `ask.as_recorded`, the uncertainty also includes the sampling errors of a typical record.
        """
        if ask.as_recorded:
            pooled = self._with_usual_errors(pooled)
        level_variance = self._usual_errors[LEVEL, LEVEL]
        errors = LevelErrors(level_variance, shared=level_variance * self.state.dependence.of_close_gauges)
        return return_levels(level, pooled, self.rarity, ask.levels, errors)

    def draws(self, pooled: Pooled, count: int, rng: np.random.Generator) -> Floats:
        """Draw growth factors of shape (count, targets, 1). The targets share each draw's deviates."""
        fields = field_draws(pooled, rng.standard_normal((3, count)))
        return self.rarity.factors(fields).T[..., None]

    def parameters(self) -> list[Parameter]:
        """The curve of the median gauge, how the gauges share their years, and how much the fields vary."""
        return self._median_curve_parameters() + self._dependence_parameters() + self._field_parameters()

    def _median_curve_parameters(self) -> list[Parameter]:
        """The rows of the parameter table for a typical growth curve, with 95% intervals.

        Each field is taken at its median over the gauges, and its interval comes from its median variance.
        """
        pooled = self.pool.at(self.pool.sites)
        fields = np.median(pooled.mean, axis=0)
        sds = np.sqrt(np.median(np.diagonal(pooled.covariance, axis1=1, axis2=2), axis=0).clip(0))
        curves = as_curves(fields + np.outer([0, -Z95, Z95], sds))

        def row(name: str, meaning: str, value_and_bounds: Floats) -> Parameter:
            value, lower, upper = value_and_bounds
            return Parameter(f"growth_{name}", value, "", meaning, lower, upper)

        rows = [row("l_cv", "The median gauge's relative scale (L-CV)", curves.l_cv)]
        if self.rarity.is_low:
            rows.append(row("shape", "The median gauge's L-skewness", curves.l_skew))
        else:
            meaning = "The median gauge's GEV shape: above 0 the tail is heavy"
            rows.append(row("shape", meaning, gev_shape(curves.l_skew)))
        if self.state.field_count == 3:
            rows.append(row("dry_share", "The median gauge's share of dry years", curves.dry))
        return rows

    def _dependence_parameters(self) -> list[Parameter]:
        """The rows of the parameter table on how the gauges' years are correlated."""
        dependence = self.state.dependence
        correlation_meaning = "Correlation between close gauges' years"
        length_meaning = "Distance over which that correlation falls by two thirds of what it can"
        return [
            Parameter("growth_correlation", dependence.of_close_gauges, "", correlation_meaning),
            Parameter("growth_correlation_length", dependence.length / 1000, "km", length_meaning),
        ]

    def _field_parameters(self) -> list[Parameter]:
        """The rows of the parameter table for each field's sds and range."""
        rows = []
        for field in RATIOS[: self.state.field_count]:
            for name, meaning in field.meanings().items():
                value = self.state.point[name]
                if name.endswith("range"):
                    rows.append(Parameter(f"growth_{name}", value / 1000, "km", meaning))
                else:
                    rows.append(Parameter(f"growth_{name}", value, "", meaning))
        return rows

    def _with_usual_errors(self, pooled: Pooled) -> Pooled:
        """Add a typical record's sampling errors to the fields, as if one such record had estimated them."""
        count = self.state.field_count
        sampling = np.zeros((3, 3))
        sampling[:count, :count] = self._usual_errors[:count, :count]
        with_level = np.tile(self._usual_errors[:3, LEVEL], (len(pooled.mean), 1))
        return Pooled(pooled.mean, pooled.covariance + sampling, with_level)

    @cached_property
    def _usual_errors(self) -> Floats:
        """The sampling covariances (4, 4) of a typical record: that with the median L-skewness variance."""
        errors = self.state.evidence.errors[self.pool.rows]
        return errors[np.argsort(errors[:, SHAPE, SHAPE])[len(errors) // 2]]
