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
"""With less in common than this share, a target with a gauge's id is other land."""
_REACH = 0.2
"""How far apart the same catchment's centroids may be, over the square root of its area."""


def same_catchments(targets: Catchments, gauged: Catchments) -> Ints:
    """For each target, the row of the gauged catchment that has nearly the same polygon, or -1.

    Two polygons are compared by their intersection over their union. A lower ratio is enough if their ids are
    the same. Of several matches, the best is taken.
    """
    if targets is gauged:
        return np.arange(len(targets))
    tree = shapely.STRtree(shapely.points(targets.centroids))
    gauge, target = tree.query(shapely.points(gauged.centroids), "dwithin", _REACH * np.sqrt(gauged.areas))
    has_same_id = targets.ids[target] == gauged.ids[gauge]
    needed_shares = np.where(has_same_id, _SAME_WITH_ID, _SAME)

    # Intersections are dear, and areas that differ too much rule a pair out.
    is_possible = abs(np.log(targets.areas[target] / gauged.areas[gauge])) < -np.log(needed_shares)
    gauge, target = gauge[is_possible], target[is_possible]
    common_areas = shapely.area(shapely.intersection(targets.polygons[target], gauged.polygons[gauge]))
    shares = common_areas / (targets.areas[target] + gauged.areas[gauge] - common_areas)
    matches = np.flatnonzero(shares > needed_shares[is_possible])

    # A gauge with the target's id beats any other.
    scores = np.where(has_same_id[is_possible], shares + 1, shares)
    best_first = matches[np.argsort(-scores[matches], kind="stable")]
    matched_targets, first_of_target = np.unique(target[best_first], return_index=True)
    rows = np.full(len(targets), -1)
    rows[matched_targets] = gauge[best_first[first_of_target]]
    return rows


def namesakes(targets: Catchments, gauged: Catchments) -> tuple[Ints, Ints]:
    """Find the targets that have the id of a gauge, but cover mostly different land.

    Returns the rows of those targets, and the rows of their gauges. The common area is normally compared with
    the union of the two polygons. For a unit of a network it is compared with the unit alone, since the unit
    at a gauge is only the lowest part of the gauge's catchment.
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
