"""Adjustments to the units of a network that bring their sums back to the gauges."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from spde_hydro.arrays import Floats
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.zones import Zones
from spde_hydro.models.spde.space import Regions
from spde_hydro.parallel import run_here

_AIM_SD = 0.025
_FACTOR_SD = 0.1
_DRY = 0.01
"""Of the usual runoff: added to both sides of each ratio, so that a dry year has a finite weight."""


def ungauged_zones(zones: Zones, units: Catchments) -> tuple[Regions, sparse.csr_array]:
    """The zones without a gauge, and the units' shares of them."""
    shares = zones.shares[len(zones.gauges) :]
    assert units.network is not None
    positions = units.network.runs[0]
    return Regions(units.rings.take(positions[shares.indices]), shares.indptr[:-1], shares.indptr[1:]), shares


def adjustments(zones: Zones, local: Floats, aims: Floats, usual: float | None) -> tuple[Floats, Floats]:
    """Factors and shifts (units, years), from the units' means and the aims for the zones' `shares`.

    Least squares on log(mapped / aim) / 0.025 for each aim and log f / 0.1 for each zone. Without a `usual`
    runoff, values may be negative: then the same holds for differences, and the units are shifted.
    """
    if usual is None:
        shares = zones.by_zone(np.ones(len(local)))
        shifts = [_step(shares, own, 0 * own) for own in (aims - zones.shares @ local).T]
        return np.ones(local.shape), np.transpose(shifts)[zones.zone]
    logs = run_here(
        lambda k: _log_factors(zones.by_zone(local[:, k]), aims[:, k], _DRY * usual), range(aims.shape[1])
    )
    return np.exp(logs).T[zones.zone], np.zeros(local.shape)


def _step(slopes: sparse.csr_array, misfits: Floats, theta: Floats) -> Floats:
    """Iteratively, since nested zones would fill a factor of the normal equations."""
    return lsmr(slopes, misfits + slopes @ theta, _AIM_SD / _FACTOR_SD, 1e-10, 1e-10, maxiter=2000)[0] - theta


def _log_factors(by_zone: sparse.csr_array, aims: Floats, floor: float) -> Floats:
    """By Gauss-Newton steps."""
    theta = np.zeros(len(aims))
    for _ in range(30):
        mapped = by_zone @ np.exp(theta) + floor
        slopes = sparse.diags_array(1 / mapped) @ by_zone @ sparse.diags_array(np.exp(theta))
        step = _step(slopes, np.log((aims + floor) / mapped), theta)
        theta += np.clip(step, -1, 1)
        if abs(step).max() < 1e-4:
            break
    return theta
