"""From single years to the period: how errors persist, and what a year without any gauge gets."""

from collections.abc import Sequence

import numpy as np

from spde_hydro.arrays import Bools, Floats, Ints
from spde_hydro.models.estimate import Estimate, Predictive


def error_persistence(errors: Floats, counts: Ints) -> float:
    """The correlation between a gauge's errors in two years, from 0 to 1; it is 1 if they cannot tell.

    `errors` (gauges, years) are zero where they are missing, and `counts` says how many each gauge has.
    With n a gauge's count, the estimate is Σ_gauges Σ_{j≠k} e_j e_k / Σ_gauges (n - 1) Σ_j e_j².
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
    """Make a normal estimate for all the years, from a `mean` and `variance` (targets, years) for some.

    A year without gauges gets the mean of the others, and their spread adds to its variance.
    `period_variance` is that of the mean over the years that have gauges. The gauge errors are the variances
    that a new gauge would add.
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
