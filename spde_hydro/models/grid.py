"""The mean over the period on square cells."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from geopandas import GeoDataFrame
from pyproj import CRS

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.covariates import (
    Covariate,
    RasterCovariate,
    TableCovariate,
    covariate_values,
)
from spde_hydro.errors import InputError, check_positive, collecting, listed
from spde_hydro.io.catchments import TargetSource
from spde_hydro.io.covariates.columns import ColumnCovariate
from spde_hydro.limits import check_limit
from spde_hydro.models.base import Fit, check_fit
from spde_hydro.models.estimate import Ask
from spde_hydro.progress import track
from spde_hydro.text import Brief

_CELLS_AT_ONCE = 50_000


@dataclass(frozen=True, eq=False)
class Grid(Brief):
    """The period's mean and sds in each cell: north row first, NaN outside. Lengths are in metres."""

    mean: Floats
    sd: Floats
    west: float
    north: float
    cell: float
    crs: CRS
    field_sd: Floats

    def __repr__(self) -> str:
        return f"<Grid: {self.mean.shape[0]:,} by {self.mean.shape[1]:,} cells of {self.cell / 1000:g} km>"


def predict_grid(fit: Fit, cell_km: float, around: TargetSource = None) -> Grid:
    """The runoff that each square cell yields, as the mean over the period.

    Args:
        fit: The fit to map. Its covariates, if any, must be rasters or `area`.
        cell_km: The length of a cell's side.
        around: Polygons whose convex hull is covered. By default, the gauges' catchments.

    Returns:
        `mean`, `sd` and `field_sd` of shape (rows, columns), north row first; and `west`, `north` and `cell`
        in the metres of `crs`.
    """
    check_fit(fit)
    return grid_around(fit, cell_km, fit.targets(around), fit.gauges.covariates)


def grid_around(fit: Fit, cell_km: float, shapes: Catchments, covariates: Sequence[Covariate]) -> Grid:
    """Predict for the cells that reach into the convex hull of the shapes."""
    by_id = [source.name for source in covariates if isinstance(source, ColumnCovariate | TableCovariate)]
    if by_id:
        raise InputError(f"covariate {listed(by_id)} has no values for grid cells: give it as a raster")
    hull = shapely.convex_hull(shapely.geometrycollections(shapely.convex_hull(shapes.polygons)))
    shapely.prepare(hull)
    cell = 1000 * cell_km
    wests, norths = cell_corners(shapes, cell_km)
    cell_count = len(norths) * len(wests)

    layers = np.full((3, cell_count), np.nan)
    starts = range(0, cell_count, _CELLS_AT_ONCE)
    for first in track(starts, "Predicting the grid", len(starts)):
        numbers = np.arange(first, min(first + _CELLS_AT_ONCE, cell_count))
        west = wests[numbers % len(wests)]
        north = norths[numbers // len(wests)]
        boxes = shapely.box(west, north - cell, west + cell, north)
        is_inside = shapely.intersects(hull, boxes) & ~shapely.touches(hull, boxes)
        if not is_inside.any():
            continue
        numbers = numbers[is_inside]
        frame = GeoDataFrame({"id": numbers}, geometry=boxes[is_inside], crs=shapes.crs)
        cells = Catchments.from_frame(frame, crs=shapes.crs)
        with collecting():  # cells at a raster's rim are only partly covered, which needs no warning
            covered = _cells_with_data(cells, covariates, fit.gauges.years)
            if len(covered) < len(cells):
                cells = cells.take(covered)
            values = covariate_values(covariates, cells, fit.gauges.years)
        if len(covered):
            period = fit.estimate(cells, values, Ask(levels=(), annual=False, natural=True)).period
            layers[:, numbers[covered]] = period.mean, period.sd, period.field_sd
    mean, sd, field_sd = layers.reshape(3, len(norths), len(wests))
    return Grid(
        mean=mean,
        sd=sd,
        west=float(wests[0]),
        north=float(norths[0]),
        cell=cell,
        crs=shapes.crs,
        field_sd=field_sd,
    )


def _cells_with_data(cells: Catchments, covariates: Sequence[Covariate], years: Ints) -> Ints:
    """The rows of the cells that some raster has a value for; all of them, if there is no raster."""
    rasters = [source for source in covariates if isinstance(source, RasterCovariate)]
    if not rasters:
        return np.arange(len(cells))
    values = [raster.values(cells, years) for raster in rasters]
    return np.flatnonzero(np.isfinite(values).any(axis=(0, 2)))


def cell_corners(shapes: Catchments, cell_km: float) -> tuple[Floats, Floats]:
    """The west edges of the grid's columns, and the north edges of its rows. Too many cells are refused."""
    check_positive(cell_km=cell_km)
    cell = 1000 * cell_km
    bounds_in_cells = shapely.total_bounds(shapes.polygons) / cell
    west, south = np.floor(bounds_in_cells[:2])
    east, north = np.ceil(bounds_in_cells[2:])
    check_limit("grid cells", (east - west) * (north - south), "use larger cells (the size is in km)")
    return cell * np.arange(west, east), cell * np.arange(north, south, -1)
