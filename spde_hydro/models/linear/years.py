"""From single years to the period: how errors persist, and what a year without any gauge gets."""

from collections.abc import Sequence

import numpy as np

from spde_hydro.arrays import Bools, Floats, Ints
from spde_hydro.models.estimate import Estimate, Predictive


def error_persistence(errors: Floats, counts: Ints) -> float:
    """The correlation between a gauge's errors in two different years, clipped to lie from 0 to 1.

    `errors` (gauges, years) are zero where they are missing, and `counts` says how many each gauge has. With
    n a gauge's count, the estimate is Σ_gauges Σ_{j≠k} e_j e_k / Σ_gauges (n - 1) Σ_j e_j². If that
    denominator is zero, as when no gauge has two years, the result is 1.
    """
    squares = (errors**2).sum(axis=1)
    products = (errors.sum(axis=1) ** 2 - squares).sum()
    products_if_constant = (counts - 1) @ squares
    if products_if_constant > 0:
        return float(np.clip(products / products_if_constant, 0, 1))
    return 1.0


def with_empty_years(
    mean: Floats,
    variance: Floats,
    period_variance: Floats,
    has_gauges: Bools,
    levels: Sequence[float],
    *,
    yearly_gauge_error: Floats | float = 0.0,
    period_gauge_error: float = 0.0,
) -> Estimate:
    """Build a normal estimate for every year and for the period, filling the years that have no gauges.

    `mean` and `variance` (targets, years) are used only in the years where `has_gauges` is true. Say that n
    years have gauges, m years are empty, and s² is the variance of a target's means between the n years.

    An empty year gets the average of the n means. Its variance is the average of the n variances, plus
    s² (1 + 1/n): s² for the year's own departure, and s²/n for the error of the average.

    `period_variance` is the variance of the mean over the n years. It grows by s² m / (n (n + m)), which is
    the variance of the difference between that mean and the mean over all n + m years.

    The two gauge errors are the variances that a new gauge would add.
    """
    gauged_years = has_gauges.sum()
    empty_years = len(has_gauges) - gauged_years
    period_mean = mean[:, has_gauges].mean(axis=1)
    if empty_years > 0:
        between_years = mean[:, has_gauges].var(axis=1, ddof=1) if gauged_years > 1 else np.zeros(len(mean))
        empty_variance = variance[:, has_gauges].mean(axis=1) + between_years * (1 + 1 / gauged_years)
        mean = np.where(has_gauges, mean, period_mean[:, None])
        variance = np.where(has_gauges, variance, empty_variance[:, None])
        period_variance = period_variance + between_years * empty_years / (gauged_years * len(has_gauges))
    return Estimate(
        annual=Predictive.gaussian(mean, variance, levels, yearly_gauge_error),
        period=Predictive.gaussian(period_mean, period_variance, levels, period_gauge_error),
    )
