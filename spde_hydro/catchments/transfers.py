"""Known transfers of water across divides: karst and diversions."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy import sparse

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
        """The net m³/s that transfers add to each catchment (rows) in each year (columns).

        A transfer counts in full for a catchment that contains its point, or nearly all of its polygon. For
        the units of a network, a unit's catchment includes all the units upstream.
        """
        is_point = shapely.area(self.places) == 0
        points, rows = shapely.STRtree(catchments.polygons).query(self.places[is_point], "intersects")
        if catchments.network is not None:  # a point on a border counts once
            points, first = np.unique(points, return_index=True)
            rows = rows[first]
        # The share of each place (columns: first the points, then the polygons) in each catchment.
        share = sparse.csr_array((np.ones(len(rows)), (rows, points)), (len(catchments), is_point.sum()))
        basins = self.places[~is_point]
        if len(basins):
            of_basins = overlap_areas(catchments.polygons, basins) / shapely.area(basins)
            share = sparse.hstack([share, of_basins], format="csr")
        if catchments.network is not None:
            share = catchments.network.forest.sum_rows(share)
        discharge = np.concatenate([self.discharge_m3s[is_point], self.discharge_m3s[~is_point]])
        return (share >= CONTAINED) @ discharge
