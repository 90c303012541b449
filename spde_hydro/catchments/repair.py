"""Polygons and ids made fit for use, or refused by id."""

import numpy as np
import shapely

from spde_hydro.arrays import Bools, Ints, Objects
from spde_hydro.catchments.network import Network
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.limits import check_limit

_SPECK = 1e-4
"""Half the side of a speck, over the square root of its host's area."""


def valid_polygons(geometry: Objects, ids: Objects) -> Objects:
    """Make geometries valid two-dimensional polygons, with a warning of any repair, or refuse them."""
    check_limit("vertices", shapely.get_num_coordinates(geometry).sum(), "simplify the polygons")
    is_absent = shapely.is_missing(geometry) | shapely.is_empty(geometry)
    if is_absent.any():
        raise InputError(f"catchments {listed(ids[is_absent])} have no geometry: add it, or remove them")
    geometry = geometry.copy()  # of the array alone: the polygons are shared, unless they change
    has_more_axes = shapely.get_coordinate_dimension(geometry) > 2
    geometry[has_more_axes] = shapely.force_2d(geometry[has_more_axes])
    invalid = ~shapely.is_valid(geometry)
    if invalid.any():
        xy, owner = shapely.get_coordinates(geometry[invalid], return_index=True)
        broken = ids[invalid][np.unique(owner[~np.isfinite(xy).all(axis=1)])]
        if len(broken):
            raise InputError(f"catchments {listed(broken)} have a vertex that is not a finite number")
        geometry[invalid] = shapely.make_valid(geometry[invalid], method="structure", keep_collapsed=False)
        warn(f"repaired the invalid polygons of {listed(ids[invalid])}")
    for row in np.flatnonzero(shapely.get_type_id(geometry) == shapely.GeometryType.GEOMETRYCOLLECTION):
        parts = shapely.get_parts(geometry[row])
        geometry[row] = shapely.union_all(parts[shapely.area(parts) > 0])
    has_area = shapely.area(geometry) > 0
    if not has_area.all():
        raise InputError(f"catchments {listed(ids[~has_area])} have no area: polygons are needed")
    return geometry


def with_specks(geometry: Objects, ids: Objects, network: Network) -> Objects:
    """Give each unit of a network that has no polygon a speck: a tiny square inside a neighbouring unit.

    Such units are river reaches too short to own any land. With a speck they are valid polygons that pass on
    the flow from upstream, and add almost nothing to it.
    """
    is_bare = ~(shapely.area(geometry) > 0) & ~(shapely.length(geometry) > 0)
    if not is_bare.any() or is_bare.all():
        return geometry
    hosts = _host_units(is_bare, network)
    gets_speck = is_bare & (hosts >= 0)
    if not gets_speck.any():
        return geometry
    warn(
        f"units {listed(ids[gets_speck])} have no polygon: they pass on what drains to them by next_down, "
        "and add nothing"
    )
    host_rows = hosts[gets_speck]
    land = valid_polygons(geometry[host_rows], ids[host_rows])
    half_sides = _SPECK * np.sqrt(shapely.area(land))
    geometry = geometry.copy()
    geometry[gets_speck] = shapely.buffer(shapely.point_on_surface(land), half_sides, cap_style="square")
    return geometry


def _host_units(is_bare: Bools, network: Network) -> Ints:
    """For each unit, the row of a unit with a polygon, in which a stand-in for its own could be put.

    A unit that has a polygon is its own host. One that `is_bare` takes a host from upstream, or else from
    downstream. The row is -1 if its whole river has no polygon.
    """
    hosts = np.where(is_bare, -1, np.arange(len(is_bare)))
    from_outlets = network.order.tolist()
    for unit in reversed(from_outlets):
        below = network.down[unit]
        if below >= 0 and hosts[below] < 0:
            hosts[below] = hosts[unit]
    for unit in from_outlets:
        below = network.down[unit]
        if below >= 0 and hosts[unit] < 0:
            hosts[unit] = hosts[below]
    return hosts
