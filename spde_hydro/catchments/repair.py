"""Polygons and ids made fit for use, or refused by id."""

import numpy as np
import shapely

from spde_hydro.arrays import Objects
from spde_hydro.catchments.network import Network
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.limits import check_limit


def valid_polygons(geometry: Objects, ids: Objects) -> Objects:
    """Valid two-dimensional polygons. Repairs are reported."""
    check_limit("vertices", shapely.get_num_coordinates(geometry).sum(), "simplify the polygons")
    if (absent := shapely.is_missing(geometry) | shapely.is_empty(geometry)).any():
        raise InputError(f"catchments {listed(ids[absent])} have no geometry: add it, or remove them")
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
    if (flat := ~(shapely.area(geometry) > 0)).any():
        raise InputError(f"catchments {listed(ids[flat])} have no area: polygons are needed")
    return geometry


def with_specks(geometry: Objects, ids: Objects, network: Network) -> Objects:
    """A reach too short to own land gets a speck of a neighbour's, and so keeps its place and its flow."""
    if not (bare := ~(shapely.area(geometry) > 0) & ~(shapely.length(geometry) > 0)).any() or bare.all():
        return geometry
    hosts, order = np.where(bare, -1, np.arange(len(ids))), network.order.tolist()
    for unit in order[::-1]:
        if (below := network.down[unit]) >= 0 and hosts[below] < 0:
            hosts[below] = hosts[unit]
    for unit in order:
        if hosts[unit] < 0 <= network.down[unit]:
            hosts[unit] = hosts[network.down[unit]]
    if not (bare := bare & (hosts >= 0)).any():
        return geometry
    warn(
        f"units {listed(ids[bare])} have no polygon: they pass on what drains to them by next_down, "
        "and add nothing"
    )
    land, geometry = valid_polygons(geometry[hosts[bare]], ids[hosts[bare]]), geometry.copy()
    geometry[bare] = shapely.buffer(
        shapely.point_on_surface(land), 1e-4 * np.sqrt(shapely.area(land)), cap_style="square"
    )
    return geometry
