"""Kriging of each year on its own, with errors that persist from year to year.

Year j is a trend plus s_j times a field of covariance K. Any two years' fields have correlation ρ, the
persistence: it leaves the weights alone, and gives the variance of the mean over the years.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from spde_hydro.arrays import Bools, Floats
from spde_hydro.catchments.gauges import typical_variance
from spde_hydro.models.estimate import Estimate, Predictive
from spde_hydro.models.linear.panel import PRIOR_COUNT, Panel, YearGroup
from spde_hydro.models.linear.weights import (
    capped,
    global_weights,
    left_out_weights,
    local_weights,
    slope_weights,
)

_RIDGE = 1e-10
"""Added to K's diagonal when solving, so that two gauges on one polygon share their weight."""


class Links(NamedTuple):
    """How targets relate to the gauges, in the unit of K."""

    cross: Floats
    """Shape (targets, gauges): covariances."""
    own: Floats
    """Shape (targets,): variances."""
    covariates: Floats
    """Shape (targets, years, covariates)."""
    allowed: Bools | None = None
    """The gauges that each target may use. In a year when none of them has a value, it may use all."""
    pull: Floats | None = None
    """Added to `cross` for the weights alone: it makes a target follow the gauges' errors too."""
    error: float = 0.0
    """The variance that a gauge there would add."""


@dataclass(frozen=True, eq=False)
class ResidualKriging:
    """Slopes come from all the gauges, and their residuals are kriged from the neighbours.

    With no limit on neighbours or weights, that is exactly universal kriging.
    """

    panel: Panel
    covariance: Floats
    """K between the gauges, with any error variance that was estimated on its diagonal."""
    scale: Floats
    """s_j for each year."""
    persistence: float = 1.0
    neighbours: int | None = None
    cap: float | None = None

    def weights(self, links: Links) -> Iterator[tuple[YearGroup, Floats]]:
        """For each group of years, the weights (targets, group.rows)."""
        pulled = links.cross if links.pull is None else links.cross + links.pull
        for group in self.panel.groups:
            system, cross = self._system(group), pulled[:, group.rows]
            allowed = np.ones(cross.shape, bool) if links.allowed is None else links.allowed[:, group.rows]
            allowed = allowed | ~allowed.any(axis=1, keepdims=True)
            count = self.neighbours or len(system)
            if count >= len(system) and allowed.all():
                weights = global_weights(system, cross)
            else:
                weights = local_weights(system, cross, count, allowed, self.covariance.diagonal()[group.rows])
            drift = self.panel.standardised(links.covariates[:, group.years[0]])
            yield group, self._finished(weights, system, group, drift)

    def estimate(self, links: Links, levels: Sequence[float]) -> Estimate:
        years = len(self.scale)
        mean, field, known = np.zeros((3, len(links.own), years))
        lasting, filled = np.zeros(links.cross.shape), np.zeros(years, bool)
        for group, weights in self.weights(links):
            block, square = np.ix_(group.rows, group.years), np.ix_(group.rows, group.rows)
            error = _error_variance(weights, self.covariance[square], links.cross[:, group.rows], links.own)
            mean[:, group.years] = weights @ self.panel.values[block]
            field[:, group.years] = np.outer(error, self.scale[group.years] ** 2)
            known[:, group.years] = weights**2 @ self.panel.variances[block]
            lasting[:, group.rows] += weights * self.scale[group.years].sum()
            filled[group.years] = True
        total = self.scale[filled].sum()
        common = total**2 * _error_variance(lasting / total, self.covariance, links.cross, links.own)
        separate = ((1 - self.persistence) * field + known)[:, filled].sum(axis=1)
        period = (self.persistence * common + separate) / filled.sum() ** 2
        errors = links.error * self.scale**2 + typical_variance(self.panel.variances)
        common = self.persistence * links.error * (total**2 - (self.scale[filled] ** 2).sum())
        gauge = errors, (errors[filled].sum() + common) / filled.sum() ** 2
        return with_empty_years(mean, field + known, period, filled, levels, gauge)

    def error_covariance(self, links: Links, among: Floats, years: Bools) -> Floats:
        """Between the errors of the targets' means over `years`, given K `among` the targets."""

        def errors(weights: Floats) -> Floats:
            shared = weights @ links.cross.T
            return among - shared - shared.T + weights @ self.covariance @ weights.T

        lasting, separate, total, count = np.zeros(links.cross.shape), np.zeros(among.shape), 0.0, 0
        for group, some in self.weights(links):
            if len(chosen := group.years[years[group.years]]):
                weights, scale = np.zeros(lasting.shape), self.scale[chosen]
                weights[:, group.rows] = some
                separate += (1 - self.persistence) * (scale @ scale) * errors(weights)
                separate += weights * self.panel.variances[:, chosen].sum(axis=1) @ weights.T
                lasting = lasting + scale.sum() * weights
                total = total + scale.sum()
                count = count + len(scale)
        return (self.persistence * total**2 * errors(lasting / total) + separate) / count**2

    def slopes(self) -> Floats:
        """The covariates' slopes in their own units, averaged over the years that have them."""
        count = self.panel.covariates.shape[2]
        yearly = [
            slope_weights(self._system(group), group.drift)
            @ self.panel.values[np.ix_(group.rows, group.years)]
            for group in self.panel.groups
            if group.drift.shape[1]
        ]
        per_unit = self.panel.standardised(np.ones(count)) - self.panel.standardised(np.zeros(count))
        return np.hstack(yearly).mean(axis=1) * per_unit if yearly else np.zeros(count)

    def left_out(self) -> tuple[Floats, Floats]:
        """Each value's error when kriged from the other gauges, and its variance; NaN where there is none."""
        errors, variances = np.full((2, *self.panel.values.shape), np.nan)
        for group in self.panel.groups:
            if (size := len(group.rows)) < 2:
                continue
            system, block = self._system(group), np.ix_(group.rows, group.years)
            if self.neighbours is None or self.neighbours >= size - 1:
                weights = left_out_weights(system)
            else:
                others, own = ~np.eye(size, dtype=bool), self.covariance.diagonal()[group.rows]
                weights = local_weights(system, system, self.neighbours, others, own)
            contrasts = self._finished(weights, system, group, group.drift) - np.eye(size)
            errors[block] = contrasts @ self.panel.values[block]
            spread = np.einsum("ij,ij->i", contrasts @ system, contrasts)
            variances[block] = np.outer(np.maximum(spread, _RIDGE), self.scale[group.years] ** 2)
        return errors, variances

    def calibrated(self, *, level: bool = False, yearly: bool = True) -> dict[str, Any]:
        """`scale` and `persistence` from the leave-one-out errors.

        `yearly` sets the years' scales against each other, and `level` sets them all so that the errors
        have the predicted variance. Known variances do not scale, which takes a few rounds.
        """
        kriging = self
        for _ in range(4 if level and self.panel.variances.any() else 1):
            errors, variances = kriging.left_out()
            count, z = np.isfinite(errors), np.nan_to_num(errors / np.sqrt(variances))
            if yearly and (pooled := (z**2).sum() / max(count.sum(), 1)) > 1e-12:
                ratio = ((z**2).sum(axis=0) + PRIOR_COUNT * pooled) / (count.sum(axis=0) + PRIOR_COUNT)
                kriging = replace(kriging, scale=kriging.scale * np.sqrt(ratio / (1 if level else pooled)))
                z = z / np.sqrt(ratio)
        squares = (z**2).sum(axis=1)
        most = (count.sum(axis=1) - 1) @ squares
        persistence = np.clip((z.sum(axis=1) ** 2 - squares).sum() / most, 0, 1) if most > 0 else 1.0
        return {"scale": kriging.scale, "persistence": float(persistence)}

    def _system(self, group: YearGroup) -> Floats:
        year = group.years[0]
        noise = self.panel.variances[group.rows, year] / self.scale[year] ** 2
        return self.covariance[np.ix_(group.rows, group.rows)] + np.diag(noise + _RIDGE)

    def _finished(self, weights: Floats, system: Floats, group: YearGroup, drift: Floats) -> Floats:
        if self.cap is not None:
            weights = capped(weights, self.cap)
        if group.drift.shape[1]:
            weights = weights + (drift - weights @ group.drift) @ slope_weights(system, group.drift)
        return weights


def _error_variance(weights: Floats, covariance: Floats, cross: Floats, own: Floats) -> Floats:
    """Right for any weights that sum to 1, such as capped ones."""
    return np.maximum(own + np.einsum("ij,ij->i", weights @ covariance - 2 * cross, weights), 0)


def with_empty_years(
    mean: Floats, variance: Floats, period: Floats, filled: Bools, levels: Any, errors: Any = (0, 0)
) -> Estimate:
    """A year that is not `filled` gets the mean of those that are, and the spread between them as well.

    `errors` are the variances that a gauge adds, to each year and to the period.
    """
    count, empty = filled.sum(), (~filled).sum()
    average = mean[:, filled].mean(axis=1)
    if empty:
        between = mean[:, filled].var(axis=1, ddof=1) if count > 1 else np.zeros(len(mean))
        typical = variance[:, filled].mean(axis=1) + between * (1 + 1 / count)
        mean = np.where(filled, mean, average[:, None])
        variance = np.where(filled, variance, typical[:, None])
        period = period + between * empty / (count * len(filled))
    annual = Predictive.gaussian(mean, variance, levels, errors[0])
    return Estimate(annual, Predictive.gaussian(average, period, levels, errors[1]))
