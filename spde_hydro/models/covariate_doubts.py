"""What a target's covariates leave in doubt: gaps that were filled, and values beyond the gauges' range."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from spde_hydro.arrays import Bools, Floats
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.covariates import upstream_values
from spde_hydro.catchments.gaps import VARIANTS, is_unknown
from spde_hydro.catchments.gauges import Gauges
from spde_hydro.errors import listed, warn
from spde_hydro.models.estimate import Amended, Estimate, Estimates
from spde_hydro.text import counted

AnnualMeans = Callable[[Catchments, Floats], Floats]
"""Predicts the means (targets, years) of separate polygons, given their covariates."""


def gap_variances(
    gauges: Gauges, targets: Catchments, covariates: Floats, predict: AnnualMeans, adds_up: bool
) -> Floats:
    """The variance (targets, years) of the means over the plausible ways to fill the covariates' gaps.

    Only targets that lack a covariate altogether are predicted again. On a network, their changes are summed
    downstream if the values add up; otherwise the basins that hold such a unit are predicted again.
    """
    network = targets.network
    has_gap = is_unknown(covariates).any(axis=1)
    if network is None or adds_up:
        rows = np.flatnonzero(has_gap)
        affected = targets.take(rows)

        def covariates_with(variant: int | None) -> Floats:
            return gauges.filled(covariates[rows], variant)
    else:
        rows = np.flatnonzero(network.accumulate(has_gap.astype(float)))
        affected = replace(targets.take(rows), polygons=network.dissolve(targets.polygons, rows))

        def covariates_with(variant: int | None) -> Floats:
            return upstream_values(gauges.covariates, targets, gauges.filled(covariates, variant))[rows]

    usual = predict(affected, covariates_with(None))
    variances = np.zeros((len(targets), len(gauges.years)))
    for variant in range(VARIANTS):
        changes: Floats = np.zeros(variances.shape)
        changes[rows] = predict(affected, covariates_with(variant)) - usual
        if network is not None and adds_up:
            changes = network.upstream_mean(changes, targets.areas)
        variances += changes**2 / VARIANTS
    return variances


def widened(estimates: Estimates, variances: Floats, levels: Sequence[float], is_network: bool) -> Estimates:
    """The estimates with `variances` (targets, years) added, for the doubt about filled gaps in covariates.

    A filled value is wrong in the same way in all years, so the period's mean gets the mean of the years'
    sds. A network is reconciled with its gauges, so the added variance shrinks as far as a basin is a gauge's
    catchment.
    """

    def widen(estimate: Estimate, rows: slice) -> Estimate:
        added = variances[rows]
        if is_network and estimate.shared is not None:
            added = added * (1 - estimate.shared[:, None]) ** 2
        annual = estimate.annual.widened(added, levels)
        period = estimate.period.widened(np.sqrt(added).mean(axis=1) ** 2, levels)
        return estimate._replace(annual=annual, period=period)

    return Amended(estimates, widen)


def outside_range(gauges: Gauges, targets: Catchments, given: Floats, drained: Floats) -> Bools:
    """Which targets have a covariate whose mean over the years is outside the recorded gauges' range.

    `given` are the targets' covariates as they were read, and `drained` those that the method uses. A
    warning names the targets.
    """
    # The method replaces a covariate that is constant at the gauges, so that one is judged as it was given.
    means = np.where(np.isnan(gauges.constants), drained.mean(axis=1), given.mean(axis=1))
    at_gauges = gauges.covariate_values[gauges.recorded].mean(axis=1)
    margin = 1e-3 * np.ptp(at_gauges, axis=0) + 1e-9 * abs(at_gauges).max(axis=0)
    is_outside = (means < at_gauges.min(axis=0) - margin) | (means > at_gauges.max(axis=0) + margin)
    is_extrapolated = np.asarray(is_outside.any(axis=1))
    if is_extrapolated.any():
        names = [gauges.covariates[k].name for k in np.flatnonzero(is_outside.any(axis=0))]
        warn(
            f"{counted(is_extrapolated.sum(), 'target')} outside the gauges' range of {listed(names)} "
            "will be extrapolated, and marked in the column outside_range: "
            f"{listed(targets.ids[is_extrapolated])}"
        )
    return is_extrapolated
