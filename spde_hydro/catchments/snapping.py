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
_LEAST_SEARCH = 1000.0
_TOLERANCE = 0.1
_PER_SEARCH = 0.1
"""Moving by the whole search distance counts as much as missing the area by this share."""


def delineate_network(
    units: Catchments, ids: Objects, points: Objects, stated: Floats, search: int | None
) -> Delineation:
    """Each point goes to the near unit that best drains its `stated` km², or else to the one it is in.

    `search` is in widths of the median unit, which stands for the cell of a raster.
    """
    assert units.network is not None
    drained, width = units.network.accumulate(units.areas) / 1e6, np.sqrt(np.median(units.areas))
    reach = search * width if search else max(_SEARCH_WIDTHS * width, _LEAST_SEARCH)
    gauge, unit = shapely.STRtree(units.polygons).query(points, "dwithin", reach)
    if len(far := np.setdiff1d(np.arange(len(ids)), gauge)):
        raise InputError(f"outlets {listed(ids[far])} are outside the network: check both files' CRS")
    distance = shapely.distance(points[gauge], units.polygons[unit])
    misfit = np.where(
        stated[gauge] > 0, abs(np.log(drained[unit] / np.where(stated > 0, stated, 1)[gauge])), 0
    )
    fits = abs(drained[unit] - stated[gauge]) <= _TOLERANCE * stated[gauge]
    is_astray = _on_other_rivers(units.network, gauge, unit, fits & (distance == 0))
    order = np.lexsort((-drained[unit], misfit + _PER_SEARCH * distance / reach, is_astray, gauge))
    best = order[np.unique(gauge[order], return_index=True)[1]]
    rows = unit[best]
    misses = (abs(drained[rows] / np.where(stated > 0, stated, np.nan) - 1) > _TOLERANCE) | (
        ~(stated > 0) & (distance[best] > 0)
    )
    if misses.any():
        warn(
            f"outlets {listed(ids[misses], 30)} miss their stated area by over {_TOLERANCE:.0%}, "
            "or have none and lie beside the network; they are flagged"
        )
    if (shared := np.bincount(rows)[rows] > 1).any():
        warn(f"outlets {listed(ids[shared], 30)} share a unit with another, so they get the same catchment")
    columns = {"id": ids, "area_km2": stated, "polygon_km2": drained[rows]}
    columns |= {
        "moved_cells": (distance[best] / width).round(1),
        "misses_area": misses,
        "unit": units.ids[rows],
    }
    gauge_ids, polygons = np.full(len(units), None, dtype=object), units.source.geometry.to_numpy()
    gauge_ids[rows] = ids
    links = {
        "id": units.ids,
        "next_down": np.append(units.ids, "0")[units.network.down],
        "gauge_id": gauge_ids,
    }
    return Delineation(
        GeoDataFrame(columns, geometry=units.network.dissolve(polygons, rows), crs=units.source.crs),
        units.source.drop(columns=[c for c in units.source if str(c).casefold() in (*links, "fid")]).assign(
            **links
        ),
    )


def _on_other_rivers(network: Network, gauge: Ints, unit: Ints, is_home: Bools) -> Bools:
    """For pairs of a gauge and a unit: whether the gauge has a home, which the unit is not above or below."""
    home = np.full(gauge.max() + 1, -1)
    home[gauge[is_home]] = unit[is_home]
    home = home[gauge]
    positions, sizes = network.runs
    is_above = (positions[home] <= positions[unit]) & (positions[unit] < positions[home] + sizes[home])
    is_below = (positions[unit] <= positions[home]) & (positions[home] < positions[unit] + sizes[unit])
    return (home >= 0) & ~(is_above | is_below | is_home)
