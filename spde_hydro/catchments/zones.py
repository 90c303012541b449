"""The zones into which gauges cut a network of units."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy import sparse

from spde_hydro.arrays import Floats, Ints, Objects
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.mesh.overlap import overlap_areas
from spde_hydro.parallel import run_tasks

_UNITS_AT_ONCE = 50_000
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
        areas, blocks = shapely.area(polygons), range(0, len(units), _UNITS_AT_ONCE)
        found = list(run_tasks(_inside, (units.polygons, polygons), blocks))
        unit, gauge = np.concatenate([own[0] for own in found], axis=1)
        common, whole = np.sum([own[1] for own in found], axis=0)
        resolved = common > _RESOLVED * (whole + areas - common)
        gauges = np.flatnonzero(resolved)
        unit, gauge = unit[resolved[gauge]], np.searchsorted(gauges, gauge[resolved[gauge]])

        by_size = np.argsort(areas[gauges], kind="stable")
        smallest = np.full(len(units), len(gauges))
        np.minimum.at(smallest, unit, np.argsort(by_size)[gauge])
        zone = np.append(by_size, -1)[smallest]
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


def _inside(shapes: tuple[Objects, Objects], first: int) -> tuple[Ints, Floats]:
    """For a block of units: each (unit, gauge) with most of the unit inside, and their areas by gauge."""
    units, gauges = shapes[0][first : first + _UNITS_AT_ONCE], shapes[1]
    shared, areas = overlap_areas(units, gauges).tocoo(), shapely.area(units)
    inside = shared.data > areas[shared.row] / 2
    unit, gauge = shared.row[inside], shared.col[inside]
    sums = [np.bincount(gauge, own, len(gauges)) for own in (shared.data[inside], areas[unit])]
    return np.array([first + unit, gauge], np.int32), np.array(sums)
