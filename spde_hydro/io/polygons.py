"""Vector files: GeoPackage, shapefile (also zipped), GeoJSON and GeoParquet."""

import re
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pyarrow as pa
import pyogrio
import shapely
from pyarrow import parquet
from pyogrio.errors import DataLayerError, DataSourceError
from pyproj import CRS
from pyproj.exceptions import CRSError

from spde_hydro.catchments.crs import misfit
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.paths import plainly_named
from spde_hydro.io.text.names import column_named
from spde_hydro.limits import check_limit

_PARQUET = (".parquet", ".geoparquet", ".pq")
_VECTORS = re.compile(r"\.(gpkg|shp|geojson|json|zip|gdb|fgb|geoparquet|parquet|pq)(:[^/\\]*)?$", re.I)


def is_vector(source: Any) -> bool:
    """A Parquet file may also be a plain table."""
    if not isinstance(source, str | Path):
        return isinstance(source, gpd.GeoDataFrame | gpd.GeoSeries)
    if Path(source).suffix.lower() in _PARQUET:
        with suppress(OSError, pa.ArrowException):  # reading it will say what is wrong
            return b"geo" in (parquet.read_schema(source).metadata or {})
    return bool(_VECTORS.search(str(source)))


def read_shapes(source: Any, crs: Any = None, kind: str = "Polygon", usual: str = "") -> gpd.GeoDataFrame:
    """The first layer of this `kind` of geometry, or the one named as in `file.gpkg:layer`.

    `crs` is for a file that states none, or one that its coordinates contradict. A layer with the `usual`
    name comes first.
    """
    if isinstance(source, gpd.GeoSeries):
        source = gpd.GeoDataFrame(geometry=source)
    if isinstance(source, gpd.GeoDataFrame):
        if source.active_geometry_name is None:
            raise InputError("the GeoDataFrame has no geometry: give it polygons, with set_geometry")
        frame, name = source, "the table"
    elif isinstance(source, str | Path):
        frame, name = _read(str(source), kind, usual), str(source)
    else:
        raise InputError(f"expected a vector file's path or a GeoDataFrame, not {type(source).__name__}")
    try:
        given = None if crs is None else CRS.from_user_input(crs)
    except CRSError:
        raise InputError(f"{crs!r} is not a CRS: give a code such as EPSG:25833") from None
    stated = frame.crs if frame.crs is not None and frame.crs.geodetic_crs is not None else None
    problem = "has no CRS" if stated is None else misfit(stated, frame.total_bounds)
    if problem is None:
        return frame
    if given is None:
        raise InputError(f"{name} {problem}: give the right one, as in --crs EPSG:25833 or EPSG:4326")
    if misfit(given, frame.total_bounds):
        looks = "are too large for" if given.is_geographic else "look like"
        raise InputError(
            f"the coordinates of {name} {looks} degrees, which does not fit {given.name}: check --crs"
        )
    return frame.set_crs(given, allow_override=True)


def file_and_layer(source: str) -> tuple[Path, str | None]:
    file, _, layer = source.rpartition(":")
    return (
        (Path(file), layer)
        if not Path(source).exists() and file and Path(file).exists()
        else (Path(source), None)
    )


def _read(source: str, kind: str, usual: str) -> gpd.GeoDataFrame:
    path, layer = file_and_layer(source)
    if not path.exists():
        raise InputError(f"{path} does not exist")
    try:
        if path.suffix.lower() in _PARQUET:
            return gpd.read_parquet(path)
        with warnings.catch_warnings(), plainly_named(path) as plain:
            # GDAL's and GEOS's remarks on broken rings; those are refused or repaired by id later.
            warnings.simplefilter("ignore", RuntimeWarning)
            location = _in_archive(plain) if path.suffix.lower() == ".zip" else str(plain)
            layer = layer or _layer(location, kind, path, usual)
            info = pyogrio.read_info(location, layer=layer)
            check_limit("polygons", info["features"], "split the region")
            frame = gpd.read_file(
                location, layer=layer, engine="pyogrio", on_invalid="ignore", fid_as_index=True
            )
        if not isinstance(frame, gpd.GeoDataFrame):
            raise InputError(f"the layer {layer} of {path} has no geometry")
        # The primary key is a column like any other; so are the numbers that GeoJSON gives its features.
        is_numbered = info["driver"] == "GeoJSON" and not np.array_equal(frame.index, np.arange(len(frame)))
        if (key := info["fid_column"] or "id" * is_numbered) and column_named(frame, key) is None:
            frame.insert(0, key, frame.index)
        return frame.reset_index(drop=True)
    except InputError:
        raise
    except (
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
    ) as error:
        raise InputError(
            f"cannot read {path} as a GeoPackage, shapefile, GeoJSON or GeoParquet: {error}"
        ) from None


def _in_archive(path: Path) -> str:
    with zipfile.ZipFile(path) as archive:
        names = [
            n
            for n in archive.namelist()
            if n.lower().endswith((".shp", ".gpkg", ".geojson")) and "__MACOSX" not in n
        ]
    if len(names) != 1:
        raise InputError(f"{path} must hold one vector file, not {listed(names) or 'none'}: unpack it")
    return f"/vsizip/{path}/{names[0]}"


def _layer(location: str, kind: str, path: Path, usual: str) -> str:
    layers = pyogrio.list_layers(location)
    fitting = [
        name for name, shape in layers if shape and (kind in shape or shape.startswith(("Unknown", "Geom")))
    ]
    if not fitting:
        raise InputError(f"{path} has no layer of {kind.lower()}s")
    if usual in fitting:
        return usual
    if len(fitting) > 1:
        warn(
            f"{path} has the layers {listed(fitting)}; the first is read. For another, "
            f"give {path}:{fitting[1]}"
        )
    return fitting[0]
