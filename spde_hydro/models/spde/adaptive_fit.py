"""The fit of the default model, whose map keeps to the records of the gauges that it trusts."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.covariates import AreaCovariate, upstream_values
from spde_hydro.catchments.matching import same_catchments
from spde_hydro.catchments.zones import Zones
from spde_hydro.models.estimate import Estimate
from spde_hydro.models.spde.fit import SpdeFit
from spde_hydro.models.spde.reconcile import ungauged_zones, zone_factors
from spde_hydro.models.spde.regions import Regions

if TYPE_CHECKING:
    from spde_hydro.models.spde.adaptive import Adaptive


@dataclass(frozen=True, eq=False)
class AdaptiveFit(SpdeFit):
    """A target that is a gauged catchment gets that gauge's record, extended to the missing years."""

    model: "Adaptive"

    def _estimate(self, targets: Catchments, covariates: Floats) -> Estimate:
        rows = same_catchments(targets, self.gauges.catchments)
        gauged = np.isin(rows, self.gauges.recorded)
        known, rest = np.flatnonzero(gauged), np.flatnonzero(~gauged)
        parts = [self._extended(rows[known])] if len(known) else []
        if len(rest):
            parts.append(super()._estimate(targets.take(rest), covariates[rest]))
        return Estimate.concatenate(parts).take(np.argsort(np.concatenate([known, rest])))

    def _extended(self, rows: Ints) -> Estimate:
        """The gauges' records, and in the missing years their predictions with their lasting effects."""
        predicted = self._transform.estimate(self._posterior.at_gauges(rows, noise=False))
        found = predicted.centred_on(
            np.where(self.gauges.known[rows], self.gauges.values[rows], predicted.annual.mean)
        )
        return found if self._transform.power is None else found.clipped()

    def _estimate_network(self, units: Catchments, covariates: Floats) -> Estimate:
        assert units.network is not None
        if self._transform.power is None:
            return super()._estimate_network(units, covariates)
        local, direct, factors = self._reconciled(units, covariates)
        mean = local.annual.mean * factors
        upstream = units.network.upstream_mean(mean, units.areas)
        return Estimate(
            direct.annual.scaled_to(upstream),
            direct.period.scaled_to(upstream.mean(axis=1)),
            local.period.scaled_to(mean.mean(axis=1)),
        )

    def _factors(self, units: Catchments, covariates: Floats) -> Floats:
        if self._transform.power is None:
            return super()._factors(units, covariates)
        return self._reconciled(units, covariates)[2]

    def _reconciled(self, units: Catchments, covariates: Floats) -> tuple[Estimate, Estimate, Floats]:
        """Direct predictions for the units and for their basins, and the factors on the units' means."""
        trusted = np.setdiff1d(self.gauges.recorded, np.flatnonzero(self._gauge_effects()[1]))
        zones = Zones.of(units, self.gauges.catchments.polygons[trusted])
        basins, (ungauged, shares) = Regions.drained_by(units), ungauged_zones(zones, units.polygons)
        of_zones = (shares @ covariates.reshape(len(units), -1)).reshape(len(ungauged), *covariates.shape[1:])
        for k, covariate in enumerate(self.gauges.covariates):
            if isinstance(covariate, AreaCovariate) and len(ungauged):
                of_zones[..., k] = np.log(ungauged.areas / 1e6)[:, None]
        latent = self._posterior_for(units).at(
            Regions.concatenate([basins.firsts(), basins, ungauged]),
            np.concatenate(
                [covariates, upstream_values(self.gauges.covariates, units, covariates), of_zones]
            ),
        )
        found, size = self._transform.estimate(latent), len(units)
        local, direct = found.take(slice(size)), found.take(slice(size, 2 * size))
        if not self.model.reconcile:
            return local, direct, np.ones(local.annual.mean.shape)
        aims = found.annual.mean[2 * size :]
        if len(zones.gauges):
            aims = np.vstack([self._extended(trusted[zones.gauges]).annual.mean, aims])
        return local, direct, zone_factors(zones, local.annual.mean, aims, float(self._problem.scales.centre))
