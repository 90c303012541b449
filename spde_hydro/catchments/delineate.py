"""Catchments and a network of units from a grid of flow directions."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import shapely
from geopandas import GeoDataFrame
from pyproj import CRS
from rasterio import Affine, features

from spde_hydro.arrays import Floats, Ints, Objects
from spde_hydro.catchments.drainage import warn_of_cuts
from spde_hydro.catchments.network import Network
from spde_hydro.errors import InputError, check_positive, listed, warn

if TYPE_CHECKING:
    from pyflwdir import FlwdirRaster

_SEARCH_CELLS = 10
_BLIND_CELLS = 2
"""Without a stated area, the largest river this near is taken."""
_COST_OF_MOVING = 0.05
"""Moving by the whole search distance counts as much as missing the area by this share."""
_USUAL_UNITS = 2_000
"""By default a stream starts at the catchments' whole area over this number."""


@dataclass(frozen=True, eq=False)
class FlowGrid:
    """A pyflwdir raster, its CRS, and each cell's area in km²."""

    flow: "FlwdirRaster"
    crs: CRS
    cell_km2: Floats


class Delineation(NamedTuple):
    """What `delineate` gives."""

    catchments: GeoDataFrame
    """`id, area_km2, polygon_km2, moved_cells, misses_area` for each outlet."""
    units: GeoDataFrame
    """`id, next_down, gauge_id`: all that drains to the outlets, cut at confluences and outlets."""

    def __repr__(self) -> str:
        return f"<Delineation: {len(self.catchments):,} catchments, {len(self.units):,} units>"


class _Snapped(NamedTuple):
    """Where an outlet was moved to."""

    cell: int
    """The flat index of the cell, or -1 if there are no data near the outlet."""
    moved_cells: float
    misses_area: bool


def delineate_grid(
    grid: FlowGrid,
    ids: Objects,
    points: Floats,
    stated: Floats,
    unit_km2: float | None,
    search_cells: int | None,
) -> Delineation:
    """Snap each outlet to a river of a flow grid, and delineate its catchment.

    The catchments are also cut into units (sub-catchments) at the outlets and at confluences of streams that
    drain at least `unit_km2`. `points` are the outlets, in the grid's CRS, and may move by `search_cells`.
    Their `stated` areas are in km², and NaN where unknown.
    """
    check_positive(unit_km2=unit_km2, search_cells=search_cells)
    if search_cells is None:
        search_cells = _SEARCH_CELLS
    flow = grid.flow
    drained_km2 = flow.accuflux(grid.cell_km2.astype(float))
    drained_km2[~flow.mask.reshape(flow.shape)] = np.nan
    snapped = _snap_all(grid, drained_km2, ids, points, stated, search_cells)
    cells = np.array([outlet.cell for outlet in snapped])

    unit_outlets = _unit_outlets(grid, drained_km2.ravel(), np.unique(cells), unit_km2)
    unit_ids = np.arange(len(unit_outlets)) + 1
    labels = flow.basins(idxs=unit_outlets, ids=unit_ids.astype(np.int32)).astype(np.int32, copy=False)
    # `idxs_ds` is each cell's downstream cell, and a sink's is itself. Id 0 stands for no unit.
    cells_below = flow.idxs_ds[unit_outlets]
    next_down = np.where(cells_below == unit_outlets, 0, labels.ravel()[cells_below]).astype(np.int64)
    network = Network(next_down - 1)
    polygons = _polygons(labels, flow.transform, len(unit_ids))
    gauged_rows = np.searchsorted(unit_outlets, cells)
    warn_of_cuts(flow, drained_km2, labels, network, gauged_rows, cells, ids)

    catchment_columns = {
        "id": ids,
        "area_km2": stated,
        "polygon_km2": drained_km2.ravel()[cells],
        "moved_cells": np.round([outlet.moved_cells for outlet in snapped], 1),
        "misses_area": np.array([outlet.misses_area for outlet in snapped]),
    }
    gauge_ids = np.full(len(unit_ids), None, dtype=object)
    gauge_ids[gauged_rows] = ids
    unit_columns = {"id": unit_ids, "next_down": next_down, "gauge_id": gauge_ids}
    return Delineation(
        GeoDataFrame(catchment_columns, geometry=network.dissolve(polygons, gauged_rows), crs=grid.crs),
        GeoDataFrame(unit_columns, geometry=polygons, crs=grid.crs),
    )


def _snap_all(
    grid: FlowGrid, drained_km2: Floats, ids: Objects, points: Floats, stated: Floats, search_cells: int
) -> list[_Snapped]:
    """Snap each outlet to a river cell of the grid.

    Outlets that are outside the grid, or where it has no data, are refused. Those for which no near cell
    drains the `stated` area get a warning.
    """
    transform = grid.flow.transform
    places = (points[:, ::-1] - [transform.f, transform.c]) / [transform.e, transform.a]  # rows and columns
    is_inside = ((places >= 0) & (places < grid.flow.shape)).all(axis=1)
    if not is_inside.all():
        raise InputError(f"outlets {listed(ids[~is_inside])} are outside the grid: check both files' CRS")
    snapped = [
        _snap(grid, drained_km2, place, stated_km2, search_cells)
        for place, stated_km2 in zip(places, stated, strict=True)
    ]
    without_data = ids[[outlet.cell < 0 for outlet in snapped]]
    if len(without_data):
        raise InputError(f"outlets {listed(without_data)} are where the grid has no data")
    misfits = ids[[outlet.misses_area for outlet in snapped]]
    if len(misfits):
        warn(
            f"outlets {listed(misfits)} miss their stated area by more than one cell along the divide; "
            "they are flagged"
        )
    return snapped


def _snap(
    grid: FlowGrid, drained_km2: Floats, place: Floats, stated_km2: float, search_cells: int
) -> _Snapped:
    """Find the river cell for an outlet, whose `place` is a fractional row and column.

    With a stated area A, the nearest cell is taken whose drained area is within Sauquet's (2006) tolerance of
    A. That is one row of cells around a circle of area A: 2 √(πA) times a cell's side. If no cell is, the
    misfit of the area is weighed against the distance. Without a stated area, the nearest cell is taken that
    drains at least half as much as the largest river close by.
    """
    has_area = stated_km2 > 0
    reach = search_cells if has_area else min(search_cells, _BLIND_CELLS)
    height, width = drained_km2.shape
    row, column = int(place[0]), int(place[1])
    window = (
        slice(max(row - reach, 0), min(row + reach + 1, height)),
        slice(max(column - reach, 0), min(column + reach + 1, width)),
    )
    areas = drained_km2[window]
    if np.isnan(areas).all():
        return _Snapped(cell=-1, moved_cells=0.0, misses_area=False)
    rows, columns = np.mgrid[window]
    distances = np.hypot(rows + 0.5 - place[0], columns + 0.5 - place[1])

    if has_area:
        is_suitable = abs(areas - stated_km2) <= 2 * np.sqrt(np.pi * stated_km2 * grid.cell_km2[window])
    else:
        is_suitable = areas >= np.nanmax(areas) / 2
    misses_area = not is_suitable.any()
    if misses_area:
        costs = abs(np.log(areas / stated_km2)) + _COST_OF_MOVING * distances / reach
    else:
        costs = np.where(is_suitable, distances, np.inf)
    best = np.nanargmin(costs)
    return _Snapped(int(rows.flat[best] * width + columns.flat[best]), distances.flat[best], misses_area)


def _unit_outlets(grid: FlowGrid, drained_km2: Floats, cells: Ints, unit_km2: float | None) -> Ints:
    """The flat indices of the cells at which units (sub-catchments) end, in ascending order.

    They are the gauges' `cells`, and the last cell of each stream before a confluence within the gauges'
    catchments. A stream is a cell that drains at least `unit_km2`. By default that is a fixed share of the
    catchments' whole area, but at least four cells.
    """
    is_inside = grid.flow.basins(idxs=cells).ravel() > 0
    if unit_km2 is None:
        whole_km2 = grid.cell_km2.ravel()[is_inside].sum()
        unit_km2 = max(whole_km2 / _USUAL_UNITS, 4 * grid.cell_km2.max())
    streams = np.flatnonzero(is_inside & (drained_km2 >= unit_km2))
    streams = streams[grid.flow.idxs_ds[streams] != streams]  # a sink drains to itself
    _, receiver, inflow_counts = np.unique(
        grid.flow.idxs_ds[streams], return_inverse=True, return_counts=True
    )
    return np.union1d(cells, streams[inflow_counts[receiver] > 1])


def _polygons(labels: Ints, transform: Affine, count: int) -> Objects:
    """A valid polygon for the cells of each label from 1 to `count`."""
    parts_by_unit: list[list[shapely.Geometry]] = [[] for _ in range(count)]
    for shape, label in features.shapes(labels, labels > 0, transform=transform):
        parts_by_unit[int(label) - 1].append(shapely.geometry.shape(shape))
    polygons = np.array([shapely.union_all(parts) for parts in parts_by_unit])
    return shapely.make_valid(polygons, method="structure")
