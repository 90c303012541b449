"""How often floods and low flows come: L-moments, and the curves they give (Hosking and Wallis, 1997)."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import gamma

from spde_hydro.arrays import Bools, Floats, Ints
from spde_hydro.lazy import cached_property

SHORTEST = 5
"""The fewest years of a record that give a return period."""
_POOLED_YEARS = 30
"""For the variance of a mean, the gauges' usual spread counts as so many years beside a record's own."""

_SHAPES = np.linspace(3.0, -0.7, 3700)
"""Hosking's k of the GEV, which is minus the usual shape ξ. None of them is zero."""
_L_SKEWS = 2 * (1 - 3**-_SHAPES) / (1 - 2**-_SHAPES) - 3


class LMoments(NamedTuple):
    """The first three sample L-moments of each row of values."""

    mean: Floats
    scale: Floats
    third: Floats

    @classmethod
    def of(cls, values: Floats) -> "LMoments":
        """Estimate them from the unbiased probability-weighted moments b0, b1 and b2 of the finite values.

        They are b0, 2 b1 - b0 and 6 b2 - 6 b1 + b0. Each row runs along the last axis.
        """
        ascending = np.sort(values, axis=-1)
        count = np.isfinite(values).sum(axis=-1, keepdims=True)
        rank = np.arange(values.shape[-1])
        b1_weights = rank / np.maximum(count - 1, 1)
        b2_weights = b1_weights * (rank - 1) / np.maximum(count - 2, 1)
        divisor = np.where(count > 0, count, np.nan)[..., 0]
        b0 = np.nansum(ascending, axis=-1) / divisor
        b1 = np.nansum(ascending * b1_weights, axis=-1) / divisor
        b2 = np.nansum(ascending * b2_weights, axis=-1) / divisor
        return cls(b0, np.maximum(2 * b1 - b0, 0), 6 * b2 - 6 * b1 + b0)


def gev_shape(l_skew: Floats) -> Floats:
    """The shape ξ of the GEV with this L-skewness, from -3 to 0.7. It is positive for a heavy tail."""
    return -np.interp(l_skew, _L_SKEWS, _SHAPES)


def standard_gev(l_skew: Floats, exceeded: Floats | float) -> Floats:
    """The value that is exceeded with this probability, for a GEV with mean 0 and L-scale 1.

    With k = -ξ and F = 1 - exceeded, it is (1 - (-ln F)^k / Γ(1 + k)) / (1 - 2^-k).
    """
    k = -gev_shape(l_skew)
    k = np.where(abs(k) < 1e-6, 1e-6, k)
    return (1 - (-np.log1p(-exceeded)) ** k / gamma(1 + k)) / (1 - 2**-k)


class Curves(NamedTuple):
    """Growth curves, which give a return level as a multiple of the mean.

    Each is set by the share of the years that are `dry` (have no flow), and by the L-moment ratios of the
    other years.
    """

    l_cv: Floats
    l_skew: Floats
    dry: Floats

    def factors(self, period: float, is_low: bool) -> Floats:
        """The growth factor: the return level for `period` years, divided by the mean of all the years.

        The years with flow follow a generalised extreme value (GEV) distribution for floods. For low flows
        they follow its mirror image, which is Weibull's. The factor is 0 if the return level falls among the
        dry years.
        """
        flowing_share = np.maximum(1 - self.dry, 1e-9)
        # `exceedance` is the chance that a year with flow is more extreme than the value.
        if is_low:
            sign = -1
            exceedance = (1 / period - self.dry) / flowing_share
            is_dry = exceedance <= 0
        else:
            sign = 1
            exceedance = 1 / period / flowing_share
            is_dry = exceedance >= 1
        standard = standard_gev(sign * self.l_skew, np.clip(exceedance, 1e-12, 1 - 1e-12))
        over_flowing_mean = np.maximum(1 + sign * self.l_cv * standard, 0)
        return np.where(is_dry, 0, over_flowing_mean / flowing_share)


@dataclass(frozen=True, eq=False)
class Extremes:
    """Each gauge's flood or low flow in each year. A gauge has at least `SHORTEST` values, or none."""

    values: Floats
    """Shape (gauges, years)."""
    years: Ints
    is_low: bool

    @cached_property
    def counts(self) -> Ints:
        return np.isfinite(self.values).sum(axis=1)

    @cached_property
    def flowing_counts(self) -> Ints:
        return (self.values > 0).sum(axis=1)

    @cached_property
    def means(self) -> Floats:
        """Each gauge's mean, or NaN if it has no values."""
        return np.nansum(self.values, axis=1) / np.where(self.counts > 0, self.counts, np.nan)

    @property
    def mean_variances(self) -> Floats:
        """The sampling variance of each gauge's mean: the variance of its years, over their number.

        A short record's own variance is uncertain. So it is averaged with the variance that the gauges'
        median coefficient of variation implies, which has the weight of `_POOLED_YEARS` years.
        """
        counts = np.where(self.counts > 0, self.counts, np.nan)
        variances = np.nansum((self.values - self.means[:, None]) ** 2, axis=1) / (counts - 1)
        is_flowing = self.means > 0
        if not is_flowing.any():
            return variances
        typical_variances = np.median(variances[is_flowing] / self.means[is_flowing] ** 2) * self.means**2
        return (counts * variances + _POOLED_YEARS * typical_variances) / (counts + _POOLED_YEARS) / counts

    @cached_property
    def curves(self) -> Curves:
        """Each gauge's L-CV, L-skewness and share of dry years, from its own record.

        The two ratios come from the years with flow. The L-CV is zero with fewer than two such years, and the
        L-skewness with fewer than three. Both are zero if those years are all alike.
        """
        moments = LMoments.of(np.where(self.values > 0, self.values, np.nan))
        has_spread = (self.flowing_counts > 1) & (moments.scale > 1e-9 * moments.mean)
        l_cv = np.divide(moments.scale, moments.mean, out=np.zeros(len(has_spread)), where=has_spread)
        has_skew = has_spread & (self.flowing_counts > 2)
        l_skew = np.divide(moments.third, moments.scale, out=np.zeros(len(has_skew)), where=has_skew)
        return Curves(l_cv, l_skew, dry=1 - self.flowing_counts / np.maximum(self.counts, 1))

    def return_levels(self, period: float) -> Floats:
        """Each gauge's return level for `period` years, from its own record alone."""
        return self.means * self.curves.factors(period, self.is_low)

    def hide(self, hidden: Bools) -> "Extremes":
        """A copy without the values where `hidden`, broadcast to (gauges, years), is true."""
        return replace(self, values=np.where(hidden, np.nan, self.values))

    def take(self, rows: Ints) -> "Extremes":
        return replace(self, values=self.values[rows])
