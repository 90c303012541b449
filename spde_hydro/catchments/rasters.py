"""Rasters: opening them, and their exact means over polygons."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import shapely
from geopandas import GeoSeries
from pyproj import CRS
from pyproj.exceptions import CRSError
from rasterio.windows import Window
from scipy.interpolate import RectBivariateSpline

from spde_hydro.arrays import Floats, Objects
from spde_hydro.catchments.cells import covered_sums
from spde_hydro.catchments.codes import stand_ins
from spde_hydro.catchments.crs import full_turn, misfit, true_areas
from spde_hydro.catchments.globe import unwrapped
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.mesh.rings import Rings

TILE = 1024
_COVER = 0.9
_FEW_VALUES = 6
"""Fewer are taken for classes."""


@contextmanager
def open_raster(
    path: Path, crs: Any = None, advice: str = "assign the right one"
) -> Iterator[tuple[Any, CRS]]:
    """The dataset and its CRS. `crs` is for one that states none, or one that its coordinates contradict."""
    try:
        with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
            opened = rasterio.open(path)
        with opened as raster:
            if not raster.count:
                raise InputError(f"{path} holds {listed(raster.subdatasets)}: save one of them as a GeoTIFF")
            if raster.transform.is_identity or raster.transform.is_degenerate:
                raise InputError(f"{path} does not say where it lies: georeference it")
            if raster.count > 1:
                warn(f"{path} has {raster.count} bands, and only the first is read")
            x, y = raster.transform @ (
                np.array([0, 0, 1, 1]) * raster.width,
                np.array([0, 1, 0, 1]) * raster.height,
            )
            for given in (raster.crs and raster.crs.to_wkt(), crs):
                own = CRS.from_user_input(given) if given else None
                if own and own.geodetic_crs:
                    if not (problem := misfit(own, (x.min(), y.min(), x.max(), y.max()))):
                        yield raster, own
                        return
                elif given is not crs or not raster.crs:
                    problem = "has no CRS"
            raise InputError(f"{path} {problem}: {advice}")
    except (rasterio.errors.RasterioError, rasterio.errors.CRSError, CRSError, UnicodeDecodeError) as error:
        raise InputError(f"cannot read {path} as a raster: {error}") from None


def read_band(raster: Any, window: Window | None = None) -> tuple[np.ma.MaskedArray, list[str]]:
    """As stored, with all that is missing masked; and the codes for that which the file does not declare."""
    values = raster.read(1, window=window, masked=True)
    hidden, codes = np.ma.getmaskarray(values), set()
    for first in range(0, len(values), TILE):
        own, mask = values.data[first : first + TILE], hidden[first : first + TILE]
        marked = np.zeros_like(mask)
        marked[~mask] = stand_ins(own[~mask])
        codes |= set(np.unique(own[marked]).tolist())
        mask |= marked | np.isnan(own)
    return np.ma.array(values.data, mask=hidden), [f"{code:g}" for code in sorted(codes)]


def warn_of_codes(path: Path, codes: list[str]) -> None:
    """Those that `read_band` found."""
    if codes:
        warn(f"{path}: cells of {listed(codes)} are taken to have no value, though the file does not say so")


def cell_areas(crs: CRS, transform: Any, shape: tuple[int, int]) -> Floats:
    """In m² on the ellipsoid, interpolated between those of a lattice."""
    rows, columns = (np.linspace(0.5, max(size - 0.5, 1.5), min(max(size, 2), 257)) for size in shape)
    x, y = transform @ np.meshgrid(columns, rows)
    areas = np.nan_to_num(true_areas(crs, x, y) * abs(transform.determinant), posinf=0)
    spline, found = RectBivariateSpline(rows, columns, areas, kx=1, ky=1), np.empty(shape, np.float32)
    for first in range(0, shape[0], TILE):
        found[first : first + TILE] = spline(
            np.arange(shape[0])[first : first + TILE] + 0.5, np.arange(shape[1]) + 0.5
        )
    return found


def polygon_means(path: Path, polygons: GeoSeries, ids: Objects) -> Floats:
    """Over the part of each that has values, weighted by true area; NaN where no part has."""
    sums, codes, odd = np.zeros((len(ids), 3)), set[str](), set[str]()
    with open_raster(path) as (raster, crs):
        shapes, owners = _in_cells(polygons, crs, raster.transform)
        tree, whole = shapely.STRtree(shapes), shapely.area(shapes[: len(ids)])
        for row in range(0, raster.height, TILE):
            for column in range(0, raster.width, TILE):
                window = Window(column, row, min(TILE, raster.width - column), min(TILE, raster.height - row))
                box = column, row, column + window.width, row + window.height
                if len(near := tree.query(shapely.box(*box))):
                    values, undeclared = read_band(raster, window)
                    weights = cell_areas(crs, raster.window_transform(window), values.shape) * ~values.mask
                    layers = np.array([~values.mask, weights, weights * values.filled(0).astype(float)]).T
                    np.add.at(sums, owners[near], _sums(shapes[near], box, np.ascontiguousarray(layers)))
                    codes, odd = codes | set(undeclared), odd | _odd_values(values)
        scale, offset = raster.scales[0], raster.offsets[0]
    warn_of_codes(path, sorted(codes))
    if odd:
        warn(
            f"{path} has {listed(sorted(odd))} far from all its other values, and they count: if they mean "
            "no data, declare that"
        )
    if (thin := (sums[:, 1] > 0) & ((cover := sums[:, 0] / whole) < _COVER)).any():
        parts = listed(f"{name} ({share:.0%})" for name, share in zip(ids[thin], cover[thin], strict=True))
        warn(f"{path} covers only part of {parts}; the mean of that part stands for the whole")
    return offset + scale * sums[:, 2] / np.where(sums[:, 1] > 0, sums[:, 1], np.nan)


def _odd_values(values: np.ma.MaskedArray) -> set[str]:
    """The least or the greatest value, if it is repeated and lies apart from the rest."""
    own, counts = np.unique(values.compressed().astype(float), return_counts=True)
    if len(own) < _FEW_VALUES:
        return set()
    if own[0] == 0 and own[1] > max(np.median(own[1:]) / 5, 10):
        return {"zeros"}
    gaps, rest = {0: own[1] - own[0], -1: own[-1] - own[-2]}, np.ptp(own[1:-1])
    return {f"cells of {own[k]:g}" for k, gap in gaps.items() if counts[k] > 1 and gap > rest}


def _in_cells(polygons: GeoSeries, crs: CRS, transform: Any) -> tuple[Objects, np.ndarray]:
    """The polygons in columns and rows; on a globe, then again a turn to each side. And whose each is."""
    shapes, turns = polygons.to_crs(crs).to_numpy(copy=True), [0.0]
    shapes[~np.isfinite(shapely.bounds(shapes)).all(axis=1)] = None
    if crs.is_geographic:
        turn = full_turn(crs)
        turns = [0.0, turn, -turn]
        shapes = unwrapped(shapes, crs)
    moved = [
        shapely.transform(shapes, lambda xy, by=by: np.transpose(~transform @ (xy[:, 0] + by, xy[:, 1])))
        for by in turns
    ]
    return np.concatenate(moved), np.tile(np.arange(len(shapes)), len(turns))


def _sums(shapes: Objects, box: tuple[int, int, int, int], layers: Floats) -> Floats:
    pieces, owners = shapely.get_parts(shapely.clip_by_rect(shapes, *box), return_index=True)
    found, kept = np.zeros((len(shapes), layers.shape[2])), shapely.area(pieces) > 0
    if kept.any():
        rings, bounds = Rings.of(pieces[kept]), shapely.bounds(pieces[kept]) - 2 * box[:2]
        boxes = (
            np.c_[np.floor(bounds[:, :2]), np.ceil(bounds[:, 2:])]
            .clip(0, 2 * layers.shape[:2])
            .astype(np.int64)
        )
        np.add.at(
            found,
            owners[kept],
            covered_sums(rings.xy - box[:2], rings.ring_start, rings.first_ring, boxes, layers),
        )
    return found
