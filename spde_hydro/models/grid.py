"""The mean over the period on square cells."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from geopandas import GeoDataFrame
from pyproj import CRS

from spde_hydro.arrays import Floats
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.covariates import (
    Covariate,
    RasterCovariate,
    TableCovariate,
    covariate_values,
)
from spde_hydro.errors import InputError, check_positive, collecting, listed
from spde_hydro.io.covariates.columns import ColumnCovariate
from spde_hydro.limits import check_limit
from spde_hydro.models.base import Fit, check_fit
from spde_hydro.models.estimate import Ask
from spde_hydro.progress import track
from spde_hydro.text import Brief

_CELLS_AT_ONCE = 50_000


@dataclass(frozen=True, eq=False)
class Grid(Brief):
    """As `predict` gives them for each cell: north row first, NaN outside. Lengths are in metres."""

    mean: Floats
    sd: Floats
    west: float
    north: float
    cell: float
    crs: CRS
    field_sd: Floats

    def __repr__(self) -> str:
        return f"<Grid: {self.mean.shape[0]:,} by {self.mean.shape[1]:,} cells of {self.cell / 1000:g} km>"


def predict_grid(fit: Fit, cell_km: float, around: GeoDataFrame | None = None) -> Grid:
    """The runoff that each square cell yields, as the mean over the period.

    Args:
        fit: Any covariates must be rasters, or `area`.
        cell_km: The side of a cell.
        around: Polygons whose convex hull is covered. By default, the gauges' catchments.

    Returns:
        `mean`, `sd` and `field_sd` of shape (rows, columns), north row first; and `west`, `north` and `cell`
        in the metres of `crs`.
    """
    check_fit(fit)
    return grid_around(fit, cell_km, fit.targets(around), fit.gauges.covariates)


def grid_around(fit: Fit, cell_km: float, shapes: Catchments, covariates: Sequence[Covariate]) -> Grid:
    cell = 1000 * cell_km
    if by_id := [c.name for c in covariates if isinstance(c, ColumnCovariate | TableCovariate)]:
        raise InputError(f"covariate {listed(by_id)} has no values for grid cells: give it as a raster")
    hull = shapely.convex_hull(shapely.geometrycollections(shapely.convex_hull(shapes.polygons)))
    x, y = cell_corners(shapes, cell_km)
    values = np.full((3, len(y) * len(x)), np.nan)
    shapely.prepare(hull)
    starts = range(0, values.shape[1], _CELLS_AT_ONCE)
    for first in track(starts, "Predicting the grid", len(starts)):
        numbers = np.arange(first, min(first + _CELLS_AT_ONCE, values.shape[1]))
        west, north = x[numbers % len(x)], y[numbers // len(x)]
        boxes = shapely.box(west, north - cell, west + cell, north)
        if (inside := shapely.intersects(hull, boxes) & ~shapely.touches(hull, boxes)).any():
            frame = GeoDataFrame({"id": numbers[inside]}, geometry=boxes[inside], crs=shapes.crs)
            cells = Catchments.from_frame(frame, crs=shapes.crs)
            with collecting():  # cells at a raster's rim are partly covered, and those beyond it stay empty
                rasters = [
                    own.values(cells, fit.gauges.years)
                    for own in covariates
                    if isinstance(own, RasterCovariate)
                ]
                kept = (
                    np.flatnonzero(np.isfinite(rasters).any(axis=(0, 2)))
                    if rasters
                    else np.arange(len(cells))
                )
                cells = cells if len(kept) == len(cells) else cells.take(kept)
                given = covariate_values(covariates, cells, fit.gauges.years)
            if len(kept):
                period = fit.estimate(cells, given, Ask((), annual=False, natural=True)).period
                values[:, numbers[inside][kept]] = period.mean, period.sd, period.field_sd
    mean, sd, field_sd = values.reshape(3, len(y), len(x))
    return Grid(mean, sd, float(x[0]), float(y[0]), cell, shapes.crs, field_sd)


def cell_corners(shapes: Catchments, cell_km: float) -> tuple[Floats, Floats]:
    """The cells' west and north edges. Too many cells are refused."""
    check_positive(cell_km=cell_km)
    bounds = shapely.total_bounds(shapes.polygons) / (1000 * cell_km)
    (west, south), (east, north) = np.floor(bounds[:2]), np.ceil(bounds[2:])
    check_limit("grid cells", (east - west) * (north - south), "use larger cells (the size is in km)")
    return 1000 * cell_km * np.arange(west, east), 1000 * cell_km * np.arange(north, south, -1)
