"""Factors on the units of a network that bring their sums back to the gauges, after a transform."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from spde_hydro.arrays import Floats, Objects
from spde_hydro.catchments.zones import Zones
from spde_hydro.models.spde.regions import Regions

_AIM_SD = 0.025
_FACTOR_SD = 0.1
_DRY = 0.01
"""Of the usual runoff: added to both sides of each ratio, so that a dry year has a finite weight."""


def ungauged_zones(zones: Zones, polygons: Objects) -> tuple[Regions, sparse.csr_array]:
    """The zones without a gauge, and the units' shares of them."""
    shares = zones.shares[len(zones.gauges) :]
    return Regions(polygons[shares.indices], shares.indptr[:-1], shares.indptr[1:]), shares


def zone_factors(zones: Zones, local: Floats, aims: Floats, usual: float) -> Floats:
    """Shape (units, years), from the units' means and what each row of the zones' shares should average.

    Least squares on log(mapped / aim) / 0.025 for each aim and log f / 0.1 for each zone.
    """
    logs = [
        _log_factors(zones.by_zone(own), aim, _DRY * usual) for own, aim in zip(local.T, aims.T, strict=True)
    ]
    return np.exp(logs).T[zones.zone]


def _log_factors(by_zone: sparse.csr_array, aims: Floats, floor: float) -> Floats:
    """By Gauss-Newton steps."""
    theta, ridge = np.zeros(len(aims)), (_AIM_SD / _FACTOR_SD) ** 2
    for _ in range(30):
        mapped = by_zone @ np.exp(theta) + floor
        slopes = sparse.diags_array(1 / mapped) @ by_zone @ sparse.diags_array(np.exp(theta))
        normal = sparse.csc_array(slopes.T @ slopes + ridge * sparse.eye_array(len(aims)))
        step = spsolve(normal, slopes.T @ np.log((aims + floor) / mapped) - ridge * theta)
        theta += np.clip(step, -1, 1)
        if abs(step).max() < 1e-4:
            break
    return theta
