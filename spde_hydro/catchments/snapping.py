"""The catchments of gauges that are points on a network of units."""

import numpy as np
import shapely
from geopandas import GeoDataFrame

from spde_hydro.arrays import Bools, Floats, Ints, Objects
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.delineate import Delineation
from spde_hydro.catchments.network import Network
from spde_hydro.errors import InputError, listed, warn

_SEARCH_WIDTHS = 3
_LEAST_SEARCH_METRES = 1000.0
_TOLERANCE = 0.1
"""The share by which a catchment may miss its stated area."""
_COST_OF_MOVING = 0.1
"""Moving by the whole search distance counts as much as missing the area by this share."""


def delineate_network(
    units: Catchments, ids: Objects, points: Objects, stated: Floats, search: int | None
) -> Delineation:
    """Snap each gauge's point to a unit of a river network, and give the catchment of that unit.

    Of the units near a point, the one is chosen whose drained area best fits the `stated` km². A point
    without a stated area goes to the nearest unit. `search` is how far a point may move, in widths of the
    median unit, which plays the part of a raster's cell.
    """
    network = units.network
    assert network is not None
    drained_km2 = network.accumulate(units.areas) / 1e6
    unit_width = np.sqrt(np.median(units.areas))
    reach = search * unit_width if search else max(_SEARCH_WIDTHS * unit_width, _LEAST_SEARCH_METRES)
    rows, distances = _snap_to_units(units, drained_km2, ids, points, stated, reach)

    has_area = stated > 0
    area_errors = abs(drained_km2[rows] / np.where(has_area, stated, np.nan) - 1)
    misses = np.where(has_area, area_errors > _TOLERANCE, distances > 0)
    if misses.any():
        warn(
            f"outlets {listed(ids[misses], 30)} miss their stated area by over {_TOLERANCE:.0%}, "
            "or have none and lie beside the network; they are flagged"
        )
    shares_unit = np.bincount(rows)[rows] > 1
    if shares_unit.any():
        warn(
            f"outlets {listed(ids[shares_unit], 30)} share a unit with another, "
            "so they get the same catchment"
        )

    columns = {
        "id": ids,
        "area_km2": stated,
        "polygon_km2": drained_km2[rows],
        "moved_cells": (distances / unit_width).round(1),
        "misses_area": misses,
        "unit": units.ids[rows],
    }
    polygons = network.dissolve(units.source.geometry.to_numpy(), rows)
    catchments = GeoDataFrame(columns, geometry=polygons, crs=units.source.crs)
    return Delineation(catchments, _unit_table(units, rows, ids))


def _snap_to_units(
    units: Catchments, drained_km2: Floats, ids: Objects, points: Objects, stated_km2: Floats, reach: float
) -> tuple[Ints, Floats]:
    """The row of the best unit within `reach` of each point, and the distance to it.

    The cost of a unit is its misfit to the stated area plus the cost of moving there. Of equally good units
    the one that drains most is taken.

    If the point is in a unit that fits its area, units on other rivers come last, whatever their cost.
    """
    assert units.network is not None
    gauge, unit = shapely.STRtree(units.polygons).query(points, "dwithin", reach)
    far = np.setdiff1d(np.arange(len(ids)), gauge)
    if len(far):
        raise InputError(f"outlets {listed(ids[far])} are outside the network: check both files' CRS")

    # From here on, arrays have an entry for each pair of a gauge and a unit near it.
    distances = shapely.distance(points[gauge], units.polygons[unit])
    drained = drained_km2[unit]
    stated = stated_km2[gauge]
    has_area = stated > 0
    misfits = np.zeros(len(gauge))
    misfits[has_area] = abs(np.log(drained[has_area] / stated[has_area]))
    costs = misfits + _COST_OF_MOVING * distances / reach
    # A gauge's home is a unit that contains its point and fits its stated area.
    is_home = (distances == 0) & (abs(drained - stated) <= _TOLERANCE * stated)
    is_on_other_river = _on_other_rivers(units.network, gauge, unit, is_home)

    best_first = np.lexsort((-drained, costs, is_on_other_river, gauge))
    _, first_of_gauge = np.unique(gauge[best_first], return_index=True)
    best = best_first[first_of_gauge]
    return unit[best], distances[best]


def _on_other_rivers(network: Network, gauge: Ints, unit: Ints, is_home: Bools) -> Bools:
    """For each pair `gauge[k]` and `unit[k]`, whether the unit is on another river than the gauge.

    `is_home` marks the pairs in which the unit contains the gauge's point and fits its stated area. Another
    river is one that is neither upstream nor downstream of that home unit. For a gauge without a home unit,
    all pairs are false.
    """
    home_of_gauge = np.full(gauge.max() + 1, -1)
    home_of_gauge[gauge[is_home]] = unit[is_home]
    home = home_of_gauge[gauge]
    is_on_same_river = network.runs.drains_through(unit, home) | network.runs.drains_through(home, unit)
    return (home >= 0) & ~is_on_same_river & ~is_home


def _unit_table(units: Catchments, gauged_rows: Ints, ids: Objects) -> GeoDataFrame:
    """The units as the user gave them, with the columns `id`, `next_down` and `gauge_id` made anew."""
    assert units.network is not None
    gauge_ids = np.full(len(units), None, dtype=object)
    gauge_ids[gauged_rows] = ids
    next_down = np.append(units.ids, "0")[units.network.down]  # an outlet's -1 takes the "0"
    links = {"id": units.ids, "next_down": next_down, "gauge_id": gauge_ids}
    # A column `fid` is dropped too: it only numbers the rows of the file that the units came from.
    replaced = [column for column in units.source if str(column).casefold() in (*links, "fid")]
    return units.source.drop(columns=replaced).assign(**links)
