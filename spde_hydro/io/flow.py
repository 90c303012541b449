"""Rasters of flow directions or elevation, networks of units, and outlets to delineate on them."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pyflwdir
import rasterio
import shapely
from geopandas import GeoDataFrame, points_from_xy

from spde_hydro.catchments.catchments import Catchments, find_column
from spde_hydro.catchments.delineate import Delineation, FlowGrid, delineate_grid
from spde_hydro.catchments.ids import id_texts
from spde_hydro.catchments.snapping import delineate_network
from spde_hydro.errors import InputError, check_choice, listed, warn
from spde_hydro.io.gauges import id_column
from spde_hydro.io.numbers import parse_numbers
from spde_hydro.io.polygons import read_network, read_shapes
from spde_hydro.io.tables import Spelling, read_table
from spde_hydro.limits import check_limit

_CODES = {"d8": [0, 1, 2, 4, 8, 16, 32, 64, 128, 247, 255], "ldd": [*range(10), 255]}
_VECTORS = re.compile(r"\.(gpkg|shp|geojson|json|zip|gdb|fgb|(geo)?parquet|pq)(:[^/\\]*)?$", re.I)
_NO_DATA = {"d8": 247, "ldd": 255}


def delineate(
    flow: Any,
    outlets: Any,
    *,
    kind: str | None = None,
    id: str | None = None,
    unit_km2: float | None = None,
    search_cells: int | None = None,
    crs: Any = None,
) -> Delineation:
    """The catchment of each outlet (points, with `area_km2` where it is known), and a network of units.

    `flow` is a network of polygons, or a raster. A raster's `kind` is `d8` (ESRI codes), `ldd` (PCRaster) or
    `dem`; by default its values tell. Its streams begin where `unit_km2` drain, by default so as to make
    about a thousand units.
    """
    is_network = isinstance(flow, GeoDataFrame) or _VECTORS.search(str(flow))
    if is_network and (kind or unit_km2):
        raise InputError("--kind and --unit-km2 are for rasters: a network has its own units")
    grid: Any = _read_units(flow, crs) if is_network else _read_grid(Path(flow), kind, crs)
    frame = _read_outlets(outlets, crs, grid.source.crs if is_network else grid.crs)
    if id is not None and find_column(frame, id) is None:
        raise InputError(f"the outlets have no column {id!r}, only {listed(frame.columns, 20)}")
    ids = id_texts(frame.index if (column := id_column(frame, id)) is None else frame[column])
    shapes = frame.geometry.to_crs(grid.crs).to_numpy()
    if not len(ids) or (shapely.get_num_coordinates(shapes) != 1).any():
        raise InputError(
            "each outlet must be one point; these are not: "
            f"{listed(ids[shapely.get_num_coordinates(shapes) != 1])}"
        )
    column = find_column(frame, "area_km2")
    stated = np.full(len(ids), np.nan) if column is None else parse_numbers(frame[column], "area_km2")
    if is_network:
        return delineate_network(grid, ids, shapes, stated, search_cells)
    return delineate_grid(grid, ids, shapely.get_coordinates(shapes), stated, unit_km2, search_cells)


def _read_units(source: Any, crs: Any) -> Catchments:
    frame = read_network(source, crs)
    units = Catchments.from_frame(frame, id_column=id_column(frame, None))
    if units.network is None:
        raise InputError(
            "the polygons are no network: they need id and next_down, or their publisher's own columns"
        )
    return units


def _read_outlets(source: Any, crs: Any, usual: Any) -> GeoDataFrame:
    """Points; or a table with `lon, lat`, or with `x, y` in `crs` or else the `usual` one."""
    if isinstance(source, GeoDataFrame) or (isinstance(source, str | Path) and _VECTORS.search(str(source))):
        return read_shapes(source, crs, "Point")
    table = read_table(source, Spelling())
    for xs, ys, own in (
        (("x", "easting"), ("y", "northing"), crs or usual),
        (("lon", "longitude", "long"), ("lat", "latitude"), 4326),
    ):
        if (x := table.find(xs)) and (y := table.find(ys)):
            east, north = table.numbers(x), table.numbers(y)
            if (lacking := np.isnan(east + north)).any():
                raise InputError(
                    f"{table.name}: lines {listed(table.frame.index[lacking])} have no coordinates"
                )
            frame = table.frame.reset_index(drop=True)
            if area := table.find(["areakm2"]):
                frame = frame.drop(columns=area).assign(area_km2=table.numbers(area))
            return read_shapes(GeoDataFrame(frame, geometry=points_from_xy(east, north)), own)
    raise InputError(f"{table.name} needs the columns x and y, or lon and lat, not {listed(table.frame, 20)}")


def _read_grid(path: Path, kind: str | None, crs: Any) -> FlowGrid:
    check_choice("the kind of raster", kind or "dem", ("d8", "ldd", "dem"))
    if not path.is_file():
        raise InputError(f"{path} is not a file")
    try:
        with rasterio.open(path) as raster:
            check_limit("raster cells", raster.width * raster.height, "clip it to the region")
            values, transform = np.ma.masked_invalid(raster.read(1, masked=True)), raster.transform
            crs = raster.crs or (crs and rasterio.CRS.from_user_input(crs))
    except (rasterio.RasterioIOError, rasterio.errors.CRSError) as error:
        raise InputError(f"cannot read {path} as a raster: {error}") from None
    if not crs:
        raise InputError(f"{path} has no CRS: give one, as in --crs EPSG:25833")
    if transform.e > 0 or transform.b or transform.d:
        raise InputError(f"{path} must have north up: warp it first")
    present = np.unique(values.compressed())
    if kind is None:
        kind = next((name for name, codes in _CODES.items() if np.isin(present, codes).all()), "dem")
        if kind != "d8":
            warn(
                f"{path} is taken to hold {'elevations' if kind == 'dem' else 'PCRaster directions'}; "
                "--kind says otherwise"
            )
    if kind == "dem":
        flow = pyflwdir.from_dem(
            np.ma.filled(values.astype(np.float32), -9999),
            nodata=-9999,
            transform=transform,
            latlon=crs.is_geographic,
        )
    elif len(wrong := np.setdiff1d(present, _CODES[kind])):
        raise InputError(f"{path} has the values {listed(wrong)}, which are not {kind} directions")
    else:
        codes = np.ma.masked_equal(values, 0) if kind == "ldd" else values
        directions = np.where(np.ma.getmaskarray(codes), _NO_DATA[kind], codes.data).astype(np.uint8)
        flow = pyflwdir.from_array(directions, kind, transform=transform, latlon=crs.is_geographic)
    return FlowGrid(flow, crs.to_wkt(), _cell_areas(values.shape, transform, crs))


def _cell_areas(shape: tuple[int, int], transform: Any, crs: Any) -> np.ndarray:
    """km² on the ellipsoid, row by row down the middle of the grid."""
    from pyproj import CRS, Transformer

    own = CRS.from_wkt(crs.to_wkt())
    rows = np.arange(shape[0])[:, None] + np.array([0, 0, 1, 1])
    columns = np.broadcast_to(shape[1] // 2 + np.array([0, 1, 1, 0]), rows.shape)
    x, y = transform.c + transform.a * columns, transform.f + transform.e * rows
    lon, lat = Transformer.from_crs(own, own.geodetic_crs, always_xy=True).transform(x, y)
    geod = own.get_geod()
    assert geod is not None
    areas = np.abs([geod.polygon_area_perimeter(*corners)[0] for corners in zip(lon, lat, strict=True)])
    return np.repeat(areas[:, None] / 1e6, shape[1], axis=1)
