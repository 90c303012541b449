"""Which targets are gauged catchments."""

import numpy as np
import shapely

from spde_hydro.arrays import Ints
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.ids import IdIndex

_SAME = 0.98
_SAME_WITH_ID = 0.8
"""The share of their union that two polygons must have in common: less, if their ids agree too."""
_ALIKE = 0.5


def same_catchments(targets: Catchments, gauged: Catchments) -> Ints:
    """For each target, the row of `gauged` that has the same polygon, or -1."""
    if targets is gauged:
        return np.arange(len(targets))
    reach = 0.2 * np.sqrt(gauged.areas)
    g, t = shapely.STRtree(shapely.points(targets.centroids)).query(
        shapely.points(gauged.centroids), "dwithin", reach
    )
    named = targets.ids[t] == gauged.ids[g]
    needed = np.where(named, _SAME_WITH_ID, _SAME)
    alike = abs(np.log(targets.areas[t] / gauged.areas[g])) < -np.log(needed)
    g, t, named, needed = g[alike], t[alike], named[alike], needed[alike]
    common = shapely.area(shapely.intersection(targets.polygons[t], gauged.polygons[g]))
    share = common / (targets.areas[t] + gauged.areas[g] - common)
    best = np.flatnonzero(share > needed)
    best = best[np.argsort(-(share + named)[best], kind="stable")]
    matched, first = np.unique(t[best], return_index=True)
    rows = np.full(len(targets), -1)
    rows[matched] = g[best[first]]
    return rows


def namesakes(targets: Catchments, gauged: Catchments) -> tuple[Ints, Ints]:
    """The rows of the targets that have a gauge's id but are other land, and the rows of those gauges.

    A unit of a network may be the last part of the gauge's catchment.
    """
    gauge = IdIndex(gauged.ids).rows_if_clear(targets.ids)
    target = np.flatnonzero(gauge >= 0)
    gauge = gauge[target]
    common = shapely.area(shapely.intersection(targets.polygons[target], gauged.polygons[gauge]))
    whole = targets.areas[target]
    if targets.network is None:
        whole = whole + gauged.areas[gauge] - common
    is_other = common < _ALIKE * whole
    return target[is_other], gauge[is_other]
