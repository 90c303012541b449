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

_LARGEST_RELATIVE_SD = 2.0


class FlowLevels(NamedTuple):
    """Each target's level, which is its mean specific discharge in m³/s/km², with its uncertainty.

    `relative_sd` is the predictive sd of a single year's value, divided by that mean.
    """

    mean: Floats
    relative_sd: Floats

    def root_sds(self, roots: Floats) -> Floats:
        """The sd that the level's uncertainty gives to `roots` (targets, any) of √(flow / level).

        To first order, a square root has half the relative error of its argument.
        """
        return np.maximum(roots, 0) * self.relative_sd[:, None] / 2

    def scales(self, roots: Floats, variances: Floats) -> Floats:
        """The error scale of `roots` of √(flow / level), from their kriging `variances` and the level."""
        return np.sqrt(variances + self.root_sds(roots) ** 2)


def mapped_levels(fit: Fit, targets: Catchments, covariates: Sequence[Covariate]) -> FlowLevels:
    """Predict each target's mean flow from the annual `fit`, with the uncertainty of a typical year."""
    prediction = fit.prediction(targets, Ask(), covariates)
    widths = []
    for rows in stretches(len(targets), len(fit.gauges.years)):
        annual = prediction.estimates.take(rows).annual
        widths.append((annual.upper - annual.lower)[..., 0].mean(axis=1))
    return _levels(fit, prediction.period.mean, np.concatenate(widths))


def left_out_levels(fit: SpdeFit, means: Floats) -> FlowLevels:
    """Each gauge's mean flow as predicted from the other gauges, or NaN where that is not possible.

    Leave-one-out predictions cover only a gauge's recorded years. To cover the whole period, the gauge's true
    mean in `means` is multiplied by the ratio of predicted to observed in those years.
    """
    years = fit.leave_out()
    years["width"] = years["upper"] - years["lower"]
    by_gauge = years.groupby("id")[["observed", "mean", "width"]].mean().reindex(fit.gauges.ids)
    observed, predicted, widths = by_gauge.to_numpy().T
    levels = _levels(fit, predicted, widths)
    return levels._replace(mean=means * predicted / np.where(observed > 0, observed, np.nan))


def _levels(fit: Fit, depths: Floats, widths: Floats) -> FlowLevels:
    """Turn mean depths and the widths of their 95% intervals into levels. The relative sd is capped."""
    assert fit.gauges.m3s_per_km2 is not None
    sds = np.minimum(widths / (2 * Z95), _LARGEST_RELATIVE_SD * depths)
    relative_sd = sds / np.where(depths > 0, depths, 1)
    return FlowLevels(depths * fit.gauges.m3s_per_km2, relative_sd)
