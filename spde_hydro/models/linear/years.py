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

    `mean` and `variance` (targets, years) are used only in the years where `has_gauges` is true. Any other
    year gets the mean of those years, and the variance between those years is added to its own.
    `period_variance` is the variance of the mean over the years with gauges. The two gauge errors are the
    variances that a new gauge would add.
    """
    gauged_count = has_gauges.sum()
    empty_count = len(has_gauges) - gauged_count
    period_mean = mean[:, has_gauges].mean(axis=1)
    if empty_count > 0:
        between_years = mean[:, has_gauges].var(axis=1, ddof=1) if gauged_count > 1 else np.zeros(len(mean))
        empty_variance = variance[:, has_gauges].mean(axis=1) + between_years * (1 + 1 / gauged_count)
        mean = np.where(has_gauges, mean, period_mean[:, None])
        variance = np.where(has_gauges, variance, empty_variance[:, None])
        period_variance = period_variance + between_years * empty_count / (gauged_count * len(has_gauges))
    return Estimate(
        annual=Predictive.gaussian(mean, variance, levels, yearly_gauge_error),
        period=Predictive.gaussian(period_mean, period_variance, levels, period_gauge_error),
    )
