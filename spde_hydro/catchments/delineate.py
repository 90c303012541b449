"""Catchments and a network of units from a grid of flow directions."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import shapely
from geopandas import GeoDataFrame
from rasterio import features

from spde_hydro.arrays import Floats, Ints, Objects
from spde_hydro.catchments.drainage import warn_of_cuts
from spde_hydro.catchments.network import Network
from spde_hydro.errors import InputError, check_positive, listed, warn

_SEARCH_CELLS = 10
_BLIND_CELLS = 2
"""Without a stated area, the largest river this near is taken."""
_UNITS = 2_000


@dataclass(frozen=True, eq=False)
class FlowGrid:
    """A pyflwdir raster, its CRS, and each cell's area in km²."""

    flow: Any
    crs: Any
    cell_km2: Floats


class Delineation(NamedTuple):
    """What `delineate` gives."""

    catchments: GeoDataFrame
    """`id, area_km2, polygon_km2, moved_cells, misses_area` for each outlet."""
    units: GeoDataFrame
    """`id, next_down, gauge_id`: all that drains to the outlets, cut at confluences and outlets."""

    def __repr__(self) -> str:
        return f"<Delineation: {len(self.catchments):,} catchments, {len(self.units):,} units>"


def delineate_grid(
    grid: FlowGrid,
    ids: Objects,
    points: Floats,
    stated: Floats,
    unit_km2: float | None,
    search_cells: int | None,
) -> Delineation:
    """`points` are in the grid's CRS. `stated` areas are in km², NaN where unknown."""
    check_positive(unit_km2=unit_km2, search_cells=search_cells)
    flow = grid.flow
    drained = flow.accuflux(grid.cell_km2.astype(float))
    drained[~flow.mask.reshape(flow.shape)] = np.nan
    corner = flow.transform
    places = (points[:, ::-1] - [corner.f, corner.c]) / [corner.e, corner.a]
    if (outside := ~((places >= 0) & (places < flow.shape)).all(axis=1)).any():
        raise InputError(f"outlets {listed(ids[outside])} are outside the grid: check both files' CRS")
    snapped = [
        _snap(grid, drained, *pair, search_cells or _SEARCH_CELLS)
        for pair in zip(places, stated, strict=True)
    ]
    cells, moved, misses = map(np.array, zip(*snapped, strict=True))
    if (cells < 0).any():
        raise InputError(f"outlets {listed(ids[cells < 0])} are where the grid has no data")
    if misses.any():
        warn(
            f"outlets {listed(ids[misses])} miss their stated area by more than one cell along the divide; "
            "they are flagged"
        )

    outlets = _unit_outlets(grid, drained.ravel(), np.unique(cells), unit_km2)
    labels = flow.basins(idxs=outlets, ids=np.arange(len(outlets), dtype=np.int32) + 1).astype(
        np.int32, copy=False
    )
    below = flow.idxs_ds[outlets]
    network = Network(np.where(below == outlets, 0, labels.ravel()[below]).astype(np.int64) - 1)
    polygons, rows = _polygons(labels, flow.transform, len(outlets)), np.searchsorted(outlets, cells)
    warn_of_cuts(flow, drained, labels, network, rows, cells, ids)
    gauge_ids = np.full(len(outlets), None, dtype=object)
    gauge_ids[rows] = ids
    columns = {
        "id": ids,
        "area_km2": stated,
        "polygon_km2": drained.ravel()[cells],
        "moved_cells": moved.round(1),
        "misses_area": misses,
    }
    return Delineation(
        GeoDataFrame(columns, geometry=network.dissolve(polygons, rows), crs=grid.crs),
        GeoDataFrame(
            {"id": np.arange(len(outlets)) + 1, "next_down": network.down + 1, "gauge_id": gauge_ids},
            geometry=polygons,
            crs=grid.crs,
        ),
    )


def _snap(
    grid: FlowGrid, drained: Floats, place: Floats, stated: float, search: int
) -> tuple[int, float, bool]:
    """The cell (or -1), the distance to it in cells, and whether it misses Sauquet's (2006) tolerance.

    That is the nearest cell within 2 √(πA) cell sides of the stated area A, or else the best compromise.
    """
    reach = search if stated > 0 else min(search, _BLIND_CELLS)
    window = tuple(
        slice(max(int(at) - reach, 0), min(int(at) + reach + 1, size))
        for at, size in zip(place, drained.shape, strict=True)
    )
    rows, columns = np.mgrid[window]
    areas, distance = drained[window], np.hypot(rows + 0.5 - place[0], columns + 0.5 - place[1])
    if np.isnan(areas).all():
        return -1, 0.0, False
    fits = (
        abs(areas - stated) <= 2 * np.sqrt(np.pi * max(stated, 0) * grid.cell_km2[window])
        if stated > 0
        else None
    )
    if fits is None:
        cost = np.where(areas >= np.nanmax(areas) / 2, distance, np.inf)
    elif fits.any():
        cost = np.where(fits, distance, np.inf)
    else:
        cost = abs(np.log(areas / stated)) + 0.05 * distance / reach
    best = np.nanargmin(cost)
    return (
        int(rows.flat[best] * drained.shape[1] + columns.flat[best]),
        distance.flat[best],
        fits is not None and not fits.any(),
    )


def _unit_outlets(grid: FlowGrid, drained: Floats, cells: Ints, unit_km2: float | None) -> Ints:
    """The given cells, and the last cell before each confluence of streams that drain `unit_km2` or more."""
    inside = grid.flow.basins(idxs=cells).ravel() > 0
    least = unit_km2 or max(grid.cell_km2.ravel()[inside].sum() / _UNITS, 4 * grid.cell_km2.max())
    streams = np.flatnonzero(inside & (drained >= least))
    below = grid.flow.idxs_ds[streams].astype(np.int64)
    streams, below = streams[below != streams], below[below != streams]
    _, which, counts = np.unique(below, return_inverse=True, return_counts=True)
    return np.union1d(cells, streams[counts[which] > 1])


def _polygons(labels: Ints, transform: Any, count: int) -> Objects:
    parts: list[list[shapely.Geometry]] = [[] for _ in range(count)]
    for shape, label in features.shapes(labels, labels > 0, transform=transform):
        parts[int(label) - 1].append(shapely.geometry.shape(shape))
    return shapely.make_valid(np.array([shapely.union_all(own) for own in parts]), method="structure")
