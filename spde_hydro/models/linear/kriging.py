"""Kriging of each year on its own, with errors that persist from year to year.

Year j is a trend plus s_j times a field of covariance K. Any two years' fields have correlation ρ, the
persistence: it leaves the weights alone, and gives the variance of the mean over the years.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Bools, Floats, Ints
from spde_hydro.catchments.gauges import typical_variance
from spde_hydro.models.estimate import Estimate
from spde_hydro.models.linear.panel import PRIOR_COUNT, RIDGE, Panel, YearGroup
from spde_hydro.models.linear.weights import (
    capped,
    global_weights,
    left_out_weights,
    local_weights,
    slope_weights,
)
from spde_hydro.models.linear.years import error_persistence, with_empty_years

_ROUNDS_WITH_KNOWN_VARIANCES = 4
"""Known variances do not follow the years' scales, so with them the scales are found by iteration."""


class TargetLinks(NamedTuple):
    """What kriging needs to know of the targets. The covariances are on the scale of the gauges' K."""

    cross: Floats
    """Shape (targets, gauges): covariances."""
    variances: Floats
    """Shape (targets,)."""
    covariates: Floats
    """Shape (targets, years, covariates)."""
    allowed: Bools | None = None
    """The gauges that each target may use. In a year when none of them has a value, it may use all."""
    error_cross: Floats | None = None
    """The targets' covariances with the gauges' errors. They change the weights, but are not in `cross`."""
    gauge_error: float = 0.0
    """The error variance that a new gauge at a target would add."""

    def allowed_among(self, rows: Ints) -> Bools:
        """Shape (targets, rows): which gauges each target may use when only these rows have values."""
        if self.allowed is None:
            return np.ones((len(self.cross), len(rows)), bool)
        allowed = self.allowed[:, rows]
        return allowed | ~allowed.any(axis=1, keepdims=True)


class Calibration(NamedTuple):
    """The scale s_j of each year, and the persistence ρ."""

    scale: Floats
    persistence: float


@dataclass(frozen=True, eq=False)
class ResidualKriging:
    """Kriging in which the trend's slopes come from all the gauges, and residuals from the neighbours.

    With no limit on neighbours or weights, that is exactly universal kriging. Year j has the covariance K
    times the square of its scale s_j. The `persistence` is the correlation between the fields of any two
    years.
    """

    panel: Panel
    covariance: Floats
    """K between the gauges, with any error variance that was estimated on its diagonal."""
    scale: Floats
    """s_j for each year."""
    persistence: float = 1.0
    neighbours: int | None = None
    """How many gauges each target uses, or None for all."""
    cap: float | None = None
    """The limit on the sum of a target's absolute weights."""

    def weights(self, links: TargetLinks) -> Iterator[tuple[YearGroup, Floats]]:
        """Yield each group of years, with the kriging weights (targets, group.rows) of its gauges."""
        cross_for_weights = links.cross if links.error_cross is None else links.cross + links.error_cross
        for group in self.panel.groups:
            system = self._system(group)
            cross = cross_for_weights[:, group.rows]
            allowed = links.allowed_among(group.rows)
            count = len(system) if self.neighbours is None else self.neighbours
            if count >= len(system) and allowed.all():
                weights = global_weights(system, cross)
            else:
                weights = local_weights(system, cross, count, allowed, self.covariance.diagonal()[group.rows])
            drift = self.panel.standardised(links.covariates[:, group.years[0]])
            yield group, self._capped_with_trend(weights, system, group, drift)

    def estimate(self, links: TargetLinks, levels: Sequence[float]) -> Estimate:
        """Krige each year and the mean over the years, with normal intervals of these `levels`."""
        shape = (len(links.variances), len(self.scale))
        mean = np.zeros(shape)
        field_variance = np.zeros(shape)
        from_known_errors = np.zeros(shape)
        summed_weights = np.zeros(links.cross.shape)
        has_gauges = np.zeros(len(self.scale), bool)
        for group, weights in self.weights(links):
            square = np.ix_(group.rows, group.rows)
            unit_variance = _error_variance(
                weights, self.covariance[square], links.cross[:, group.rows], links.variances
            )
            mean[:, group.years] = weights @ self.panel.values[group.block]
            field_variance[:, group.years] = np.outer(unit_variance, self.scale[group.years] ** 2)
            from_known_errors[:, group.years] = weights**2 @ self.panel.variances[group.block]
            summed_weights[:, group.rows] += weights * self.scale[group.years].sum()
            has_gauges[group.years] = True

        # The error of the sum over the years has a persistent part, and a part that is independent by year.
        total_scale = self.scale[has_gauges].sum()
        persistent_variance = total_scale**2 * _error_variance(
            summed_weights / total_scale, self.covariance, links.cross, links.variances
        )
        independent_variance = ((1 - self.persistence) * field_variance + from_known_errors)[
            :, has_gauges
        ].sum(axis=1)
        period_variance = (
            self.persistence * persistent_variance + independent_variance
        ) / has_gauges.sum() ** 2

        yearly_error, period_error = self._new_gauge_errors(links.gauge_error, has_gauges)
        return with_empty_years(
            mean,
            field_variance + from_known_errors,
            period_variance,
            has_gauges,
            levels,
            yearly_gauge_error=yearly_error,
            period_gauge_error=period_error,
        )

    def error_covariance(self, links: TargetLinks, among_targets: Floats, is_chosen: Bools) -> Floats:
        """The covariance (targets, targets) of the errors in the targets' means over the chosen years.

        `among_targets` is K between the targets, and `is_chosen` is a mask of the years. The errors have a
        part that persists through all the years, and a part that is independent between years.
        """

        def unit_error_covariance(weights: Floats) -> Floats:
            with_truth = weights @ links.cross.T
            return among_targets - with_truth - with_truth.T + weights @ self.covariance @ weights.T

        summed_weights = np.zeros(links.cross.shape)
        independent = np.zeros(among_targets.shape)
        total_scale = 0.0
        year_count = 0
        for group, group_weights in self.weights(links):
            years = group.years[is_chosen[group.years]]
            if len(years) == 0:
                continue
            scale = self.scale[years]
            weights = np.zeros(links.cross.shape)
            weights[:, group.rows] = group_weights
            independent += (1 - self.persistence) * (scale @ scale) * unit_error_covariance(weights)
            independent += (weights * self.panel.variances[:, years].sum(axis=1)) @ weights.T
            summed_weights += scale.sum() * weights
            total_scale += scale.sum()
            year_count += len(years)
        persistent = self.persistence * total_scale**2 * unit_error_covariance(summed_weights / total_scale)
        return (persistent + independent) / year_count**2

    def slopes(self) -> Floats:
        """The covariates' slopes in their own units, averaged over the years that have them."""
        count = self.panel.covariates.shape[2]
        yearly_slopes = [
            slope_weights(self._system(group), group.drift) @ self.panel.values[group.block]
            for group in self.panel.groups
            if group.has_slopes
        ]
        if not yearly_slopes:
            return np.zeros(count)
        sds_per_unit = self.panel.standardised(np.ones(count)) - self.panel.standardised(np.zeros(count))
        return np.hstack(yearly_slopes).mean(axis=1) * sds_per_unit

    def left_out_scores(self) -> Floats:
        """The standardised leave-one-out errors: each value's kriging error divided by its predicted sd.

        The shape is (gauges, years), with NaN where there is no value or no other gauge.
        """
        scores = np.full(self.panel.values.shape, np.nan)
        for group in self.panel.groups:
            size = len(group.rows)
            if size < 2:
                continue
            system = self._system(group)
            if self.neighbours is None or self.neighbours >= size - 1:
                weights = left_out_weights(system)
            else:
                is_other = ~np.eye(size, dtype=bool)
                gauge_variances = self.covariance.diagonal()[group.rows]
                weights = local_weights(system, system, self.neighbours, is_other, gauge_variances)
            contrasts = self._capped_with_trend(weights, system, group, group.drift) - np.eye(size)
            errors = contrasts @ self.panel.values[group.block]
            unit_variances = np.einsum("ij,ij->i", contrasts @ system, contrasts)
            variances = np.outer(np.maximum(unit_variances, RIDGE), self.scale[group.years] ** 2)
            scores[group.block] = errors / np.sqrt(variances)
        return scores

    def calibration(self, *, match_variance: bool = False, rescale_years: bool = True) -> Calibration:
        """Estimate the years' scales and the persistence from the standardised leave-one-out errors.

        With `rescale_years`, the scales are adjusted relative to each other, so that those errors are about
        equally large in all years. With `match_variance` as well, their overall size is adjusted too, so that
        the errors have the predicted variance. Without `rescale_years`, only the persistence is estimated.
        """
        rounds = _ROUNDS_WITH_KNOWN_VARIANCES if match_variance and self.panel.variances.any() else 1
        kriging = self
        for _ in range(rounds):
            scores = kriging.left_out_scores()
            is_scored = ~np.isnan(scores)
            scores = np.nan_to_num(scores)
            mean_square = (scores**2).sum() / max(is_scored.sum(), 1)
            if rescale_years and mean_square > 1e-12:
                squares = (scores**2).sum(axis=0) + PRIOR_COUNT * mean_square
                yearly_mean_squares = squares / (is_scored.sum(axis=0) + PRIOR_COUNT)
                variance_factors = (
                    yearly_mean_squares if match_variance else yearly_mean_squares / mean_square
                )
                kriging = replace(kriging, scale=kriging.scale * np.sqrt(variance_factors))
                scores = scores / np.sqrt(yearly_mean_squares)
        return Calibration(kriging.scale, error_persistence(scores, is_scored.sum(axis=1)))

    def _new_gauge_errors(self, gauge_error: float, has_gauges: Bools) -> tuple[Floats, float]:
        """The error variance that a new gauge adds to each year, and to the mean over the years with gauges.

        It is `gauge_error` at each year's scale, which is correlated between years by the persistence, plus a
        typical known error variance, which is not.
        """
        yearly = gauge_error * self.scale**2 + typical_variance(self.panel.variances)
        scale = self.scale[has_gauges]
        between_years = self.persistence * gauge_error * (scale.sum() ** 2 - (scale**2).sum())
        return yearly, (yearly[has_gauges].sum() + between_years) / has_gauges.sum() ** 2

    def _system(self, group: YearGroup) -> Floats:
        """K between the group's gauges, with their known errors on its diagonal."""
        noise = self.panel.scaled_variances(group, self.scale)
        return self.covariance[np.ix_(group.rows, group.rows)] + np.diag(noise + RIDGE)

    def _capped_with_trend(self, weights: Floats, system: Floats, group: YearGroup, drift: Floats) -> Floats:
        """Cap the ordinary kriging `weights`, and then correct them for the trend.

        `drift` holds the targets' standardised covariates. The correction adds the estimated slopes times the
        difference between those and the weighted mean of the gauges' covariates. `system` is the gauges'
        covariance.
        """
        if self.cap is not None:
            weights = capped(weights, self.cap)
        if group.has_slopes:
            missed_drift = drift - weights @ group.drift
            weights = weights + missed_drift @ slope_weights(system, group.drift)
        return weights


def _error_variance(weights: Floats, covariance: Floats, cross: Floats, variances: Floats) -> Floats:
    """Each target's error variance v + wᵀKw - 2wᵀc, from its variance v, weights w and covariances c.

    It is right for any weights that sum to 1, such as capped ones.
    """
    return np.maximum(variances + np.einsum("ij,ij->i", weights @ covariance - 2 * cross, weights), 0)
