"""Known transfers of water across divides: karst and diversions."""

from dataclasses import dataclass

import numpy as np
import shapely

from spde_hydro.arrays import Floats, Objects
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.nesting import CONTAINED
from spde_hydro.mesh.overlap import overlap_areas


@dataclass(frozen=True, eq=False)
class Transfers:
    """Where water arrives (positive discharge) or leaves (negative). A diversion has a row for each end."""

    places: Objects
    """In the working CRS: a point, or a gauge's polygon for a place just upstream of that gauge."""
    discharge_m3s: Floats
    """Shape (places, years)."""

    def net_import(self, catchments: Catchments) -> Floats:
        """m³/s for each catchment and year; on a network, for all that drains to each unit."""
        is_point = shapely.area(self.places) == 0
        share: Floats = np.zeros((len(catchments), len(self.places)))
        points, rows = shapely.STRtree(catchments.polygons).query(self.places[is_point], "intersects")
        if catchments.network is not None:  # a point on a border counts once
            points, first = np.unique(points, return_index=True)
            rows = rows[first]
        share[rows, np.flatnonzero(is_point)[points]] = 1
        if len(basins := self.places[~is_point]):
            share[:, ~is_point] = overlap_areas(catchments.polygons, basins).toarray() / shapely.area(basins)
        if catchments.network is not None:
            share = catchments.network.accumulate(share)
        return (share >= CONTAINED) @ self.discharge_m3s
