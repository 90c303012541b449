"""The level of a hydrograph, which is its mean over the period as the annual model maps it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.covariates import Covariate
from spde_hydro.inference.marginals import Z95
from spde_hydro.models.base import Fit
from spde_hydro.models.estimate import Ask
from spde_hydro.models.prediction import stretches
from spde_hydro.models.spde.fit import SpdeFit

_LARGEST_DOUBT = 2.0


class FlowLevels(NamedTuple):
    """Mean specific discharge in m³/s/km², and its `doubt`: the sd of a year's value over that mean."""

    mean: Floats
    doubt: Floats

    def root_sds(self, roots: Floats) -> Floats:
        """The sd that the doubt of the level gives to values of √(flow / level), of shape (targets, any)."""
        return np.maximum(roots, 0) * self.doubt[:, None] / 2

    def scales(self, roots: Floats, variances: Floats) -> Floats:
        """The size of the errors in values of √(flow / level), from the shape's `variances` and the doubt."""
        return np.sqrt(variances + self.root_sds(roots) ** 2)


def mapped_levels(fit: Fit, targets: Catchments, covariates: Sequence[Covariate]) -> FlowLevels:
    """The levels that `map` gives these targets."""
    prediction = fit.prediction(targets, Ask(), covariates)
    widths = []
    for rows in stretches(len(targets), len(fit.gauges.years)):
        annual = prediction.estimates.take(rows).annual
        widths.append((annual.upper - annual.lower)[..., 0].mean(axis=1))
    return _levels(fit, prediction.period.mean, np.concatenate(widths))


def left_out_levels(fit: SpdeFit, means: Floats) -> FlowLevels:
    """Each gauge's level as the others give it, or NaN if it has none.

    The gauges' true `means` are for the whole period. They are scaled by the error in the recorded years.
    """
    years = fit.leave_out()
    years["width"] = years["upper"] - years["lower"]
    by_gauge = years.groupby("id")[["observed", "mean", "width"]].mean().reindex(fit.gauges.ids)
    observed, predicted, widths = by_gauge.to_numpy().T
    levels = _levels(fit, predicted, widths)
    return levels._replace(mean=means * predicted / np.where(observed > 0, observed, np.nan))


def _levels(fit: Fit, depths: Floats, widths: Floats) -> FlowLevels:
    """Turn mean depths and the widths of their 95% intervals into levels. The doubt is capped."""
    assert fit.gauges.m3s_per_km2 is not None
    sds = np.minimum(widths / (2 * Z95), _LARGEST_DOUBT * depths)
    doubt = sds / np.where(depths > 0, depths, 1)
    return FlowLevels(depths * fit.gauges.m3s_per_km2, doubt)
