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


class Links(NamedTuple):
    """How targets relate to the gauges, in the unit of K."""

    cross: Floats
    """Shape (targets, gauges): covariances."""
    variances: Floats
    """Shape (targets,)."""
    covariates: Floats
    """Shape (targets, years, covariates)."""
    allowed: Bools | None = None
    """The gauges that each target may use. In a year when none of them has a value, it may use all."""
    pull: Floats | None = None
    """Added to `cross` for the weights alone: it makes a target follow the gauges' errors too."""
    gauge_error: float = 0.0
    """The variance that a gauge there would add."""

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
    """Kriging in which slopes come from all the gauges, and their residuals from the neighbours.

    With no limit on neighbours or weights, that is exactly universal kriging.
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

    def weights(self, links: Links) -> Iterator[tuple[YearGroup, Floats]]:
        """Yield each group of years, with the kriging weights (targets, group.rows) of its gauges."""
        pulled = links.cross if links.pull is None else links.cross + links.pull
        for group in self.panel.groups:
            system = self._system(group)
            cross = pulled[:, group.rows]
            allowed = links.allowed_among(group.rows)
            count = len(system) if self.neighbours is None else self.neighbours
            if count >= len(system) and allowed.all():
                weights = global_weights(system, cross)
            else:
                weights = local_weights(system, cross, count, allowed, self.covariance.diagonal()[group.rows])
            drift = self.panel.standardised(links.covariates[:, group.years[0]])
            yield group, self._capped_with_trend(weights, system, group, drift)

    def estimate(self, links: Links, levels: Sequence[float]) -> Estimate:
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

        # The error of the sum over the years has a part that they all share, and one that is new in each.
        total_scale = self.scale[has_gauges].sum()
        shared = total_scale**2 * _error_variance(
            summed_weights / total_scale, self.covariance, links.cross, links.variances
        )
        separate = ((1 - self.persistence) * field_variance + from_known_errors)[:, has_gauges].sum(axis=1)
        period_variance = (self.persistence * shared + separate) / has_gauges.sum() ** 2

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

    def error_covariance(self, links: Links, among_targets: Floats, is_chosen: Bools) -> Floats:
        """The covariance (targets, targets) of the errors in the targets' means over the chosen years.

        `among_targets` is K between the targets.
        """

        def of_weights(weights: Floats) -> Floats:
            with_truth = weights @ links.cross.T
            return among_targets - with_truth - with_truth.T + weights @ self.covariance @ weights.T

        summed_weights = np.zeros(links.cross.shape)
        separate = np.zeros(among_targets.shape)
        total_scale = 0.0
        year_count = 0
        for group, group_weights in self.weights(links):
            years = group.years[is_chosen[group.years]]
            if len(years) == 0:
                continue
            scale = self.scale[years]
            weights = np.zeros(links.cross.shape)
            weights[:, group.rows] = group_weights
            separate += (1 - self.persistence) * (scale @ scale) * of_weights(weights)
            separate += (weights * self.panel.variances[:, years].sum(axis=1)) @ weights.T
            summed_weights += scale.sum() * weights
            total_scale += scale.sum()
            year_count += len(years)
        shared = self.persistence * total_scale**2 * of_weights(summed_weights / total_scale)
        return (shared + separate) / year_count**2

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
        """Each value's error when kriged from the other gauges, over its predicted sd.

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

    def calibration(self, *, level: bool = False, yearly: bool = True) -> Calibration:
        """Estimate the years' scales and the persistence from the leave-one-out errors.

        With `yearly`, the scales are set against each other. With `level` as well, they are set so that the
        errors have the predicted variance. Without `yearly` they stay as they are.
        """
        rounds = _ROUNDS_WITH_KNOWN_VARIANCES if level and self.panel.variances.any() else 1
        kriging = self
        for _ in range(rounds):
            scores = kriging.left_out_scores()
            is_scored = ~np.isnan(scores)
            scores = np.nan_to_num(scores)
            mean_square = (scores**2).sum() / max(is_scored.sum(), 1)
            if yearly and mean_square > 1e-12:
                squares = (scores**2).sum(axis=0) + PRIOR_COUNT * mean_square
                yearly_mean_squares = squares / (is_scored.sum(axis=0) + PRIOR_COUNT)
                variance_factors = yearly_mean_squares if level else yearly_mean_squares / mean_square
                kriging = replace(kriging, scale=kriging.scale * np.sqrt(variance_factors))
                scores = scores / np.sqrt(yearly_mean_squares)
        return Calibration(kriging.scale, error_persistence(scores, is_scored.sum(axis=1)))

    def _new_gauge_errors(self, gauge_error: float, has_gauges: Bools) -> tuple[Floats, float]:
        """The variance that a new gauge adds to each year, and to the mean over the years with gauges."""
        yearly = gauge_error * self.scale**2 + typical_variance(self.panel.variances)
        scale = self.scale[has_gauges]
        between_years = self.persistence * gauge_error * (scale.sum() ** 2 - (scale**2).sum())
        return yearly, (yearly[has_gauges].sum() + between_years) / has_gauges.sum() ** 2

    def _system(self, group: YearGroup) -> Floats:
        """K between the group's gauges, with their known errors on its diagonal."""
        noise = self.panel.scaled_variances(group, self.scale)
        return self.covariance[np.ix_(group.rows, group.rows)] + np.diag(noise + RIDGE)

    def _capped_with_trend(self, weights: Floats, system: Floats, group: YearGroup, drift: Floats) -> Floats:
        """Cap ordinary kriging's weights, then add those that follow the slopes to the targets' `drift`."""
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
