"""Rasters of flow directions or elevation, and networks of units, to delineate on."""

from pathlib import Path

import numpy as np
import pyflwdir
import rasterio
import shapely

from spde_hydro.catchments.crs import full_turn
from spde_hydro.catchments.delineate import Delineation, FlowGrid, delineate_grid
from spde_hydro.catchments.drainage import break_cycles
from spde_hydro.catchments.rasters import cell_areas, open_raster, read_band, warn_of_codes
from spde_hydro.catchments.snapping import delineate_network
from spde_hydro.errors import InputError, check_choice, check_number
from spde_hydro.io.catchments import read_units
from spde_hydro.io.directions import KINDS, in_esri_codes, kind_of
from spde_hydro.io.outlets import Extent, read_outlets
from spde_hydro.io.paths import GivenCrs, PathOrFrame
from spde_hydro.io.plans import checking_id_is_used
from spde_hydro.io.polygons import is_vector
from spde_hydro.limits import check_limit, check_memory

_BYTES_A_CELL = 40
"""37 were measured at the peak, on 25 million cells."""
_NO_ELEVATION = -9999


def delineate(
    flow: PathOrFrame,
    outlets: PathOrFrame,
    *,
    kind: str | None = None,
    id: str | None = None,
    unit_km2: float | None = None,
    search_cells: int | None = None,
    crs: GivenCrs = None,
) -> Delineation:
    """The catchment of each outlet, and a network of units that drain into one another.

    Args:
        flow: A raster of elevations or flow directions; or polygons with `id` and `next_down`.
        outlets: Points, or a table with `x, y` or `lon, lat`. A column `area_km2` helps to find the right
            river.
        kind: What a raster holds: `dem` for elevations, or a code of directions such as `d8` (ESRI's). By
            default its values tell.
        id: The outlets' column of ids, if it has no usual name.
        unit_km2: The area at which a stream begins. The default makes about a thousand units.
        search_cells: How far an outlet may move: in cells, or in widths of a typical unit.
        crs: The coordinate system of files that state none.

    Returns:
        The `catchments`, for `read_gauges`, and the `units`, as targets.
    """
    check_number(unit_km2=unit_km2, search_cells=search_cells)
    if is_vector(flow):
        if kind or unit_km2:
            raise InputError("--kind and --unit-km2 are for rasters: a network has its own units")
        with checking_id_is_used(id):
            units = read_units(flow, id, crs)
            ground = Extent(units.source.crs, units.source.total_bounds)
            ids, points, stated_km2 = read_outlets(outlets, id, crs, ground)
        return delineate_network(units, ids, points.to_crs(units.crs).to_numpy(), stated_km2, search_cells)

    if not isinstance(flow, str | Path):
        raise InputError(
            f"flow must be a raster's path, or polygons with next_down, not {type(flow).__name__}"
        )
    with checking_id_is_used(id):
        grid = _read_grid(Path(flow), kind, crs)
        ids, points, stated_km2 = read_outlets(outlets, id, crs, Extent(grid.crs, grid.flow.bounds))
    xy = shapely.get_coordinates(points.to_crs(grid.crs).to_numpy())
    if grid.crs.is_geographic:  # the raster's longitudes may run past 180°
        west = grid.flow.transform.c
        xy[:, 0] = west + (xy[:, 0] - west) % full_turn(grid.crs)
    return delineate_grid(grid, ids, xy, stated_km2, unit_km2, search_cells)


def _read_grid(path: Path, given_kind: str | None, given_crs: GivenCrs) -> FlowGrid:
    """Read a raster of elevations or directions as flow directions with north up."""
    check_choice("the kind of raster", given_kind or "dem", KINDS)
    if not path.is_file():
        raise InputError(f"{path} is not a file")
    with open_raster(path, given_crs, "give the right one, as in --crs EPSG:25833") as (raster, crs):
        cells = raster.width * raster.height
        check_limit("raster cells", cells, "clip it to the region")
        check_memory(f"the {cells:,} cells of {path}", cells * _BYTES_A_CELL, "clip it to the region")
        values, undeclared_codes = read_band(raster)
        transform = raster.transform
    warn_of_codes(path, undeclared_codes)
    if transform.b or transform.d or transform.a < 0:
        raise InputError(f"{path} is rotated or mirrored: warp the DEM to north up, and give that")

    is_south_up = transform.e > 0
    if is_south_up:
        kind = _require_dem_if_south_up(values, given_kind, path)
        values = values[::-1]
        transform = transform @ rasterio.Affine(1, 0, 0, 0, -1, len(values))
    else:
        kind = kind_of(values, given_kind, path)

    flow = _flow_directions(values, kind, transform, crs.is_geographic, path)
    areas_km2 = cell_areas(crs, transform, flow.shape)
    areas_km2 /= 1e6
    return FlowGrid(flow, crs, areas_km2)


def _require_dem_if_south_up(values: np.ma.MaskedArray, given_kind: str | None, path: Path) -> str:
    """Check that a raster whose first row is its southernmost holds elevations, and return `dem`.

    Elevations can simply be flipped to north up. Flow directions are refused, since it is not known whether
    their codes are mirrored too.
    """
    kind = kind_of(values, given_kind, path) if given_kind else kind_of(values[::-1], None, path)
    if kind != "dem":
        raise InputError(f"{path} has south up, so its directions may be mirrored: give the DEM")
    return kind


def _flow_directions(
    values: np.ma.MaskedArray, kind: str, transform: rasterio.Affine, is_geographic: bool, path: Path
) -> pyflwdir.FlwdirRaster:
    """Build pyflwdir's raster of flow directions, free of cycles.

    If `kind` is `dem`, the values are elevations, from which the directions are derived. Otherwise they are
    directions in the coding scheme `kind`.
    """
    if kind == "dem":
        elevations = np.ascontiguousarray(np.ma.filled(values.astype(np.float32), _NO_ELEVATION))
        return pyflwdir.from_dem(elevations, _NO_ELEVATION, transform=transform, latlon=is_geographic)
    try:
        flow = pyflwdir.from_array(
            in_esri_codes(values, kind), "d8", check_ftype=False, transform=transform, latlon=is_geographic
        )
    except ValueError as error:
        raise InputError(f"{path} has cycles only, or a single cell ({error}): check --kind") from None
    break_cycles(flow)
    return flow
