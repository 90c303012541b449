"""Vector files: GeoPackage, shapefile (also zipped), GeoJSON and GeoParquet."""

import os
import re
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

import geopandas as gpd
import numpy as np
import pyarrow as pa
import pyogrio
import shapely
from pyarrow import parquet
from pyogrio.errors import DataLayerError, DataSourceError
from pyproj import CRS
from pyproj.exceptions import CRSError

from spde_hydro.catchments.crs import crs_contradiction
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.paths import GivenCrs, plainly_named
from spde_hydro.io.text.names import column_named
from spde_hydro.limits import check_limit

_PARQUET = (".parquet", ".geoparquet", ".pq")
_VECTORS = re.compile(r"\.(gpkg|shp|geojson|json|zip|gdb|fgb|geoparquet|parquet|pq)(:[^/\\]*)?$", re.I)
_UNREADABLE = (
    DataSourceError,
    DataLayerError,
    zipfile.BadZipFile,
    shapely.errors.ShapelyError,
    ValueError,
    CRSError,
    OSError,
    LookupError,
    TypeError,
    pa.ArrowException,
)

ShapeSource: TypeAlias = str | os.PathLike[str] | gpd.GeoDataFrame | gpd.GeoSeries
"""A vector file's path, perhaps with `:layer` after it, or the shapes themselves."""


def is_vector(source: object) -> bool:
    """Whether the source has geometry. A Parquet file may or may not, so it is looked into."""
    if not isinstance(source, str | Path):
        return isinstance(source, gpd.GeoDataFrame | gpd.GeoSeries)
    if Path(source).suffix.lower() in _PARQUET:
        with suppress(OSError, pa.ArrowException):  # reading it will say what is wrong
            return b"geo" in (parquet.read_schema(source).metadata or {})
    return bool(_VECTORS.search(str(source)))


def read_shapes(
    source: ShapeSource, crs: GivenCrs = None, kind: str = "Polygon", usual: str = ""
) -> gpd.GeoDataFrame:
    """Read a vector file, or take shapes in memory, as a GeoDataFrame with a checked CRS.

    `crs` is used if the source states none, or states one that its coordinates contradict.

    A path may name its layer, as in `file.gpkg:layer`. Otherwise the layer called `usual` is preferred, and
    then the first with this `kind` of geometry. A layer `units` is preferred only if there is also a layer
    `catchments`, as in the files that `delineate` writes.
    """
    if isinstance(source, gpd.GeoSeries):
        source = gpd.GeoDataFrame(geometry=source)
    if isinstance(source, gpd.GeoDataFrame):
        if source.active_geometry_name is None:
            raise InputError("the GeoDataFrame has no geometry: give it polygons, with set_geometry")
        return _with_crs(source, crs, "the table")
    if isinstance(source, str | Path):
        return _with_crs(_read_vector_file(str(source), kind, usual), crs, str(source))
    raise InputError(f"expected a vector file's path or a GeoDataFrame, not {type(source).__name__}")


def _with_crs(frame: gpd.GeoDataFrame, crs: GivenCrs, name: str) -> gpd.GeoDataFrame:
    """Return the frame with a CRS that fits its coordinates: its own if that fits, or else the user's `crs`.

    If neither fits, the frame is refused. `name` is what the message calls it.
    """
    try:
        given = None if crs is None else CRS.from_user_input(crs)
    except CRSError:
        raise InputError(f"{crs!r} is not a CRS: give a code such as EPSG:25833") from None
    stated = frame.crs if frame.crs is not None and frame.crs.geodetic_crs is not None else None
    problem = "has no CRS" if stated is None else crs_contradiction(stated, frame.total_bounds)
    if problem is None:
        return frame
    if given is None:
        raise InputError(f"{name} {problem}: give the right one, as in --crs EPSG:25833 or EPSG:4326")
    if crs_contradiction(given, frame.total_bounds):
        looks = "are too large for" if given.is_geographic else "look like"
        raise InputError(
            f"the coordinates of {name} {looks} degrees, which does not fit {given.name}: check --crs"
        )
    return frame.set_crs(given, allow_override=True)


def file_and_layer(source: str) -> tuple[Path, str | None]:
    """Split `file.gpkg:layer`. A path that exists as it is has no layer, even with a colon in it."""
    file, _, layer = source.rpartition(":")
    if file and not Path(source).exists() and Path(file).exists():
        return Path(file), layer
    return Path(source), None


def _read_vector_file(source: str, kind: str, usual: str) -> gpd.GeoDataFrame:
    """Read a vector file of any format, and say so plainly if it cannot be read."""
    path, layer = file_and_layer(source)
    if not path.exists():
        raise InputError(f"{path} does not exist")
    try:
        if path.suffix.lower() in _PARQUET:
            return gpd.read_parquet(path)
        return _read_with_gdal(path, layer, kind, usual)
    except InputError:
        raise
    except _UNREADABLE as error:
        raise InputError(
            f"cannot read {path} as a GeoPackage, shapefile, GeoJSON or GeoParquet: {error}"
        ) from None


def _read_with_gdal(path: Path, layer: str | None, kind: str, usual: str) -> gpd.GeoDataFrame:
    """Read one layer. Its primary key, or the numbers that GeoJSON gives its features, become a column."""
    with warnings.catch_warnings(), plainly_named(path) as plain:
        # GDAL's and GEOS's remarks on broken rings; those are refused or repaired by id later.
        warnings.simplefilter("ignore", RuntimeWarning)
        location = _in_archive(plain) if path.suffix.lower() == ".zip" else str(plain)
        if not layer:
            layer = _choose_layer(location, kind, path, usual)
        info = pyogrio.read_info(location, layer=layer)
        check_limit("polygons", info["features"], "split the region")
        frame = gpd.read_file(location, layer=layer, engine="pyogrio", on_invalid="ignore", fid_as_index=True)
    if not isinstance(frame, gpd.GeoDataFrame):
        raise InputError(f"the layer {layer} of {path} has no geometry")
    key = info["fid_column"]
    if not key and info["driver"] == "GeoJSON" and not np.array_equal(frame.index, np.arange(len(frame))):
        key = "id"
    if key and column_named(frame, key) is None:
        frame.insert(0, key, frame.index)
    return frame.reset_index(drop=True)


def _in_archive(path: Path) -> str:
    """GDAL's address of the one vector file in a zip."""
    with zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if "__MACOSX" not in name]
    vectors = [name for name in members if name.lower().endswith((".shp", ".gpkg", ".geojson"))]
    if len(vectors) != 1:
        raise InputError(f"{path} must hold one vector file, not {listed(vectors) or 'none'}: unpack it")
    return f"/vsizip/{path}/{vectors[0]}"


def _choose_layer(location: str, kind: str, path: Path, usual: str) -> str:
    """Choose a layer among those that may hold this `kind` of geometry, such as `Polygon`.

    The layer called `usual` is preferred; `units` only if there is also a layer `catchments`, as in the files
    that `delineate` writes. Otherwise the first is taken, with a warning if there are several.
    """
    fitting = []
    for name, geometry in pyogrio.list_layers(location):
        if geometry and (kind in geometry or geometry.startswith(("Unknown", "Geom"))):
            fitting.append(name)
    if not fitting:
        raise InputError(f"{path} has no layer of {kind.lower()}s")
    if usual in fitting and (usual != "units" or "catchments" in fitting):
        return usual
    if len(fitting) > 1:
        warn(
            f"{path} has the layers {listed(fitting)}; the first is read. For another, "
            f"give {path}:{fitting[1]}"
        )
    return fitting[0]
