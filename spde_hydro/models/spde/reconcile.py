"""Factors on the units of a network that bring their sums back to the gauges, after a transform."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.linalg import spsolve

from spde_hydro.arrays import Floats, Ints, Objects
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.mesh.overlap import overlap_areas
from spde_hydro.models.spde.regions import Regions

_AIM_SD = 0.025
_FACTOR_SD = 0.1
_DRY = 0.01
"""Of the usual runoff: added to both sides of each ratio, so that a dry year has a finite weight."""
_RESOLVED = 0.8
"""A gauge takes part if its catchment and the units in it share this much of their union."""


@dataclass(frozen=True, eq=False)
class Zones:
    """A unit's zone is that of the smallest gauge around it, or else the ungauged rest of its river basin."""

    gauges: Ints
    """Those that the units resolve. Their zones come first."""
    zone: Ints
    shares: sparse.csr_array
    """Shape (zones, units): each unit's share of a gauge's whole catchment, or of an ungauged zone."""

    @classmethod
    def of(cls, units: Catchments, polygons: Objects) -> "Zones":
        assert units.network is not None
        areas, shared = shapely.area(polygons), overlap_areas(units.polygons, polygons).tocoo()
        inside = shared.data > units.areas[shared.row] / 2
        unit, gauge = shared.row[inside], shared.col[inside]
        common, whole = (np.bincount(gauge, w, len(areas)) for w in (shared.data[inside], units.areas[unit]))
        resolved = common > _RESOLVED * (whole + areas - common)
        gauges = np.flatnonzero(resolved)
        unit, gauge = unit[resolved[gauge]], np.searchsorted(gauges, gauge[resolved[gauge]])

        order = np.argsort(areas[gauges][gauge], kind="stable")
        gauged, smallest = np.unique(unit[order], return_index=True)
        zone = np.full(len(units), -1)
        zone[gauged] = gauge[order[smallest]]
        rest = np.flatnonzero(zone < 0)
        zone[rest] = len(gauges) + np.unique(units.network.outlet[rest], return_inverse=True)[1]
        rows, columns = np.append(gauge, zone[rest]), np.append(unit, rest)
        weights = units.areas[columns] / np.bincount(rows, units.areas[columns])[rows]
        return cls(
            gauges, zone, sparse.csr_array((weights, (rows, columns)), shape=(rows.max() + 1, len(units)))
        )

    def ungauged(self, polygons: Objects) -> tuple[Regions, sparse.csr_array]:
        """The zones without a gauge, and the units' shares of them."""
        shares = self.shares[len(self.gauges) :]
        return Regions(polygons[shares.indices], shares.indptr[:-1], shares.indptr[1:]), shares

    def factors(self, local: Floats, aims: Floats, usual: float) -> Floats:
        """Shape (units, years), from the units' means and what each row of `shares` should average.

        Least squares on log(mapped / aim) / 0.025 for each aim and log f / 0.1 for each zone.
        """
        rows, size = np.arange(len(self.zone)), self.shares.shape[0]
        found = np.empty(local.shape)
        for year in range(local.shape[1]):
            by_zone = self.shares @ sparse.csr_array(
                (local[:, year], (rows, self.zone)), shape=(len(rows), size)
            )
            found[:, year] = np.exp(_log_factors(by_zone, aims[:, year], _DRY * usual))[self.zone]
        return found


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
