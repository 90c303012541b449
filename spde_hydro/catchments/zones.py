"""The zones into which gauges cut a network of units."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy import sparse

from spde_hydro.arrays import Floats, Ints, Objects
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.mesh.overlap import overlap_areas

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

    def by_zone(self, local: Floats) -> sparse.csr_array:
        """Shape (zones, zones): what each zone's units add to each row of `shares`, given their values."""
        where = np.arange(len(local)), self.zone
        return self.shares @ sparse.csr_array((local, where), shape=self.shares.shape[::-1])
