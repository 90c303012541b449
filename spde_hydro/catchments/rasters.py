"""Rasters: opening them, and their exact means over polygons."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
import shapely
from geopandas import GeoSeries
from pyproj import CRS
from pyproj.exceptions import CRSError
from rasterio import Affine, DatasetReader
from rasterio.windows import Window
from scipy.interpolate import RectBivariateSpline

from spde_hydro.arrays import Floats, Ints, Objects
from spde_hydro.catchments.cells import covered_sums
from spde_hydro.catchments.codes import is_missing_code
from spde_hydro.catchments.crs import crs_contradiction, full_turn, true_areas
from spde_hydro.catchments.globe import unwrapped
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.mesh.rings import Rings

TILE = 1024
"""Rasters are worked on in tiles of so many rows and columns."""
_ENOUGH_COVER = 0.9
_LATTICE_POINTS = 257
"""Along each side, at which the cells' true areas are computed."""
_FEW_VALUES = 6
"""Fewer are taken for classes."""


class _Integrals(NamedTuple):
    """Integrals over the part of each polygon that has values."""

    cells: Floats
    """How many cells it covers."""
    areas: Floats
    """Its true area."""
    totals: Floats
    """The sum of the values times the true area."""


@contextmanager
def open_raster(
    path: Path, crs: CRS | str | int | None = None, advice: str = "assign the right one"
) -> Iterator[tuple[DatasetReader, CRS]]:
    """Open a raster, and yield it with its CRS.

    The given `crs` is used if the file states no CRS, or states one that its coordinates contradict. If
    neither CRS will do, the error message ends with the `advice`.
    """
    try:
        with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
            opened = rasterio.open(path)
        with opened as raster:
            if raster.count == 0:
                raise InputError(f"{path} holds {listed(raster.subdatasets)}: save one of them as a GeoTIFF")
            if raster.transform.is_identity or raster.transform.is_degenerate:
                raise InputError(f"{path} does not say where it lies: georeference it")
            if raster.count > 1:
                warn(f"{path} has {raster.count} bands, and only the first is read")
            yield raster, _fitting_crs(raster, crs, path, advice)
    except (rasterio.errors.RasterioError, rasterio.errors.CRSError, CRSError, UnicodeDecodeError) as error:
        raise InputError(f"cannot read {path} as a raster: {error}") from None


def _fitting_crs(raster: DatasetReader, fallback: CRS | str | int | None, path: Path, advice: str) -> CRS:
    """The raster's own CRS if it is usable, or else the `fallback`; if neither is, the raster is refused.

    A usable CRS is tied to the Earth by a datum, and is not contradicted by the size of the coordinates.
    """
    corner_columns = np.array([0, 0, 1, 1]) * raster.width
    corner_rows = np.array([0, 1, 0, 1]) * raster.height
    x, y = raster.transform @ (corner_columns, corner_rows)
    bounds = (x.min(), y.min(), x.max(), y.max())
    stated = raster.crs.to_wkt() if raster.crs else None
    problem: str | None = "has no CRS"
    for candidate in (stated, fallback):
        if not candidate:
            continue
        crs = CRS.from_user_input(candidate)
        if crs.geodetic_crs is None:
            continue
        problem = crs_contradiction(crs, bounds)
        if problem is None:
            return crs
    raise InputError(f"{path} {problem}: {advice}")


def read_band(raster: DatasetReader, window: Window | None = None) -> tuple[np.ma.MaskedArray, list[str]]:
    """Read the first band as it is stored, with all that is missing masked.

    Also returns the codes for a missing value that were met, but that the file does not declare.
    """
    values = raster.read(1, window=window, masked=True)
    is_missing = np.ma.getmaskarray(values)
    codes = set()
    for first in range(0, len(values), TILE):
        rows = slice(first, first + TILE)
        strip = values.data[rows]
        has_value = ~is_missing[rows]
        is_code = np.zeros_like(has_value)
        is_code[has_value] = is_missing_code(strip[has_value])
        codes.update(np.unique(strip[is_code]).tolist())
        is_missing[rows] |= is_code | np.isnan(strip)
    return np.ma.array(values.data, mask=is_missing), [f"{code:g}" for code in sorted(codes)]


def warn_of_codes(path: Path, codes: list[str]) -> None:
    """Warn of the codes for a missing value that a raster uses without declaring them, if there are any."""
    if codes:
        warn(f"{path}: cells of {listed(codes)} are taken to have no value, though the file does not say so")


def cell_areas(crs: CRS, transform: Affine, shape: tuple[int, int]) -> Floats:
    """Each cell's area in m² on the ellipsoid, interpolated between those at a lattice of cells."""
    height, width = shape
    lattice_rows = _lattice_places(height)
    lattice_columns = _lattice_places(width)
    x, y = transform @ np.meshgrid(lattice_columns, lattice_rows)
    lattice_areas = np.nan_to_num(true_areas(crs, x, y) * abs(transform.determinant), posinf=0)
    spline = RectBivariateSpline(lattice_rows, lattice_columns, lattice_areas, kx=1, ky=1)
    row_centres = np.arange(height) + 0.5
    column_centres = np.arange(width) + 0.5
    areas = np.empty(shape, np.float32)
    for first in range(0, height, TILE):
        rows = slice(first, first + TILE)
        areas[rows] = spline(row_centres[rows], column_centres)
    return areas


def _lattice_places(size: int) -> Floats:
    """Evenly spaced places from the first cell's centre to the last's, for at least two cells."""
    size = max(size, 2)
    return np.linspace(0.5, size - 0.5, min(size, _LATTICE_POINTS))


def polygon_means(path: Path, polygons: GeoSeries, ids: Objects) -> Floats:
    """A raster's mean, by true area, over the part of each polygon that has values; NaN if no part has."""
    with open_raster(path) as (raster, crs):
        shapes, owners = _in_cell_coordinates(polygons, crs, raster.transform)
        integrals = _integrate(raster, crs, shapes, owners, path)
        scale, offset = raster.scales[0], raster.offsets[0]
    has_values = integrals.areas > 0
    cover = integrals.cells / shapely.area(shapes[: len(ids)])
    is_partial = has_values & (cover < _ENOUGH_COVER)
    if is_partial.any():
        pairs = zip(ids[is_partial], cover[is_partial], strict=True)
        parts = listed(f"{name} ({share:.0%})" for name, share in pairs)
        warn(f"{path} covers only part of {parts}; the mean of that part stands for the whole")
    return offset + scale * integrals.totals / np.where(has_values, integrals.areas, np.nan)


def _integrate(raster: DatasetReader, crs: CRS, shapes: Objects, owners: Ints, path: Path) -> _Integrals:
    """Integrate a raster over shapes that are given in its columns and rows.

    `owners` has the polygon that each shape belongs to, and the integrals are summed by polygon. The raster
    is read in tiles, and only those that the shapes reach. Values that may be undeclared codes for no data
    get a warning.
    """
    sums = np.zeros((owners.max(initial=-1) + 1, len(_Integrals._fields)))
    codes: set[str] = set()
    suspected: set[str] = set()
    tree = shapely.STRtree(shapes)
    for row, column in product(range(0, raster.height, TILE), range(0, raster.width, TILE)):
        window = Window(column, row, min(TILE, raster.width - column), min(TILE, raster.height - row))
        box = (column, row, column + window.width, row + window.height)
        near = tree.query(shapely.box(*box))
        if not len(near):
            continue
        values, tile_codes = read_band(raster, window)
        has_value = ~values.mask
        areas = cell_areas(crs, raster.window_transform(window), values.shape) * has_value
        layers = np.array([has_value, areas, areas * values.filled(0).astype(float)]).T
        np.add.at(sums, owners[near], _tile_integrals(shapes[near], box, np.ascontiguousarray(layers)))
        codes.update(tile_codes)
        suspected.update(_suspected_no_data(values))

    warn_of_codes(path, sorted(codes))
    if suspected:
        warn(
            f"{path} has {listed(sorted(suspected))} far from all its other values, and they count: "
            "if they mean no data, declare that"
        )
    return _Integrals(*sums.T)


def _suspected_no_data(values: np.ma.MaskedArray) -> set[str]:
    """Describe the values of a raster's tile that look like undeclared codes for no data.

    Zero is suspect if it is the least value and the next is far above it. Otherwise the least or the greatest
    value is suspect if it is repeated, and its gap to the next value exceeds the range of all the values
    between those two. A tile with few distinct values is taken to hold classes, and is not judged.
    """
    distinct, counts = np.unique(values.compressed().astype(float), return_counts=True)
    if len(distinct) < _FEW_VALUES:
        return set()
    # Far above zero means above 10, and above a fifth of the median of the other distinct values.
    if distinct[0] == 0 and distinct[1] > max(np.median(distinct[1:]) / 5, 10):
        return {"zeros"}
    inner_range = np.ptp(distinct[1:-1])
    descriptions = set()
    # These index the least value and the next above it, and then the greatest and the next below it.
    for extreme, neighbour in ((0, 1), (-1, -2)):
        if counts[extreme] > 1 and abs(distinct[extreme] - distinct[neighbour]) > inner_range:
            descriptions.add(f"cells of {distinct[extreme]:g}")
    return descriptions


def _in_cell_coordinates(polygons: GeoSeries, crs: CRS, transform: Affine) -> tuple[Objects, Ints]:
    """Transform polygons to a raster's columns and rows. Also returns the polygon of each shape.

    A raster in degrees may count its longitudes from another meridian, as from 0 to 360. So each polygon then
    gives three shapes: itself, and copies 360° to the east and to the west.
    """
    shapes = polygons.to_crs(crs).to_numpy(copy=True)
    shapes[~np.isfinite(shapely.bounds(shapes)).all(axis=1)] = None
    shifts = [0.0]
    if crs.is_geographic:
        turn = full_turn(crs)
        shifts += [turn, -turn]
        shapes = unwrapped(shapes, crs)

    def in_cells(east: float) -> Objects:
        return shapely.transform(shapes, lambda xy: np.transpose(~transform @ (xy[:, 0] + east, xy[:, 1])))

    copies = [in_cells(east) for east in shifts]
    return np.concatenate(copies), np.tile(np.arange(len(shapes)), len(shifts))


def _tile_integrals(shapes: Objects, box: tuple[int, int, int, int], layers: Floats) -> Floats:
    """Each shape's integral of each layer over one tile, of shape (shapes, layers).

    `box` is the tile's bounds in cell coordinates, and `layers` has shape (columns, rows, layers).
    """
    integrals = np.zeros((len(shapes), layers.shape[2]))
    pieces, owners = shapely.get_parts(shapely.clip_by_rect(shapes, *box), return_index=True)
    has_area = shapely.area(pieces) > 0
    if not has_area.any():
        return integrals
    pieces, owners = pieces[has_area], owners[has_area]
    corner = box[:2]
    bounds = shapely.bounds(pieces)
    first_cells = np.floor(bounds[:, :2] - corner).clip(0, layers.shape[:2])
    end_cells = np.ceil(bounds[:, 2:] - corner).clip(0, layers.shape[:2])
    boxes = np.hstack([first_cells, end_cells]).astype(np.int64)
    rings = Rings.of(pieces)
    of_pieces = covered_sums(rings.xy - corner, rings.ring_start, rings.first_ring, boxes, layers)
    np.add.at(integrals, owners, of_pieces)
    return integrals
