"""Vector files: GeoPackage, shapefile (also zipped), GeoJSON and GeoParquet."""

import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError
from pyproj import CRS
from pyproj.exceptions import CRSError

from spde_hydro.catchments.catchments import find_column, with_links
from spde_hydro.catchments.published import LINK_COLUMNS, has_published_ids, published_links
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.limits import check_limit


def read_shapes(source: Any, crs: Any = None, kind: str = "Polygon") -> gpd.GeoDataFrame:
    """The first layer of this `kind` of geometry, or the one named as in `file.gpkg:layer`.

    `crs` is for a file that states none.
    """
    if isinstance(source, gpd.GeoDataFrame):
        frame, name = source, "the table"
    elif isinstance(source, str | Path):
        frame, name = _read(str(source), kind), str(source)
    else:
        raise InputError(f"expected a vector file's path or a GeoDataFrame, not {type(source).__name__}")
    try:
        given = None if crs is None else CRS.from_user_input(crs)
    except CRSError:
        raise InputError(f"{crs!r} is not a CRS: give a code such as EPSG:25833") from None
    stated = frame.crs if frame.crs is not None and frame.crs.geodetic_crs is not None else None
    west, south, east, north = frame.total_bounds
    beyond_degrees = max(abs(south), abs(north)) > 90 or max(abs(west), abs(east)) > 360
    if stated is not None and not (stated.is_geographic and beyond_degrees):
        return frame
    if given is None:
        problem = (
            "has no CRS" if stated is None else "claims to be in degrees, but its coordinates are too large"
        )
        raise InputError(f"{name} {problem}: give the right one, as in --crs EPSG:25833")
    if given.is_geographic == beyond_degrees and len(frame):
        looks = "are too large for" if beyond_degrees else "look like"
        raise InputError(
            f"the coordinates of {name} {looks} degrees, which does not fit {given.name}: check --crs"
        )
    return frame.set_crs(given, allow_override=True)


def read_network(source: Any, crs: Any = None) -> gpd.GeoDataFrame:
    """Polygons. Those of HydroBASINS, MERIT-Basins or NHDPlus get the columns `id` and `next_down`."""
    frame = read_shapes(source, crs)
    if not has_published_ids(frame.columns) or (find_column(frame, "id") and find_column(frame, "next_down")):
        return frame
    links = published_links(frame, () if isinstance(source, gpd.GeoDataFrame) else _reaches(str(source)))
    if links is None:
        warn("the polygons have a river network's ids, but no reaches beside them: each is taken alone")
    return frame if links is None else with_links(frame, *links)


def _reaches(source: str) -> Iterator[pd.DataFrame]:
    """The links in the file's other layers, or in MERIT-Basins' file of rivers beside it."""
    path = _split(source)[0]
    rivers = path.with_name(path.name.replace("cat_", "riv_", 1))
    for file in dict.fromkeys([path, rivers]) if path.suffix.lower() in (".gpkg", ".gdb", ".shp") else ():
        for layer in pyogrio.list_layers(file)[:, 0] if file.exists() else ():
            columns = [
                name
                for name in pyogrio.read_info(file, layer=layer)["fields"]
                if name.casefold() in LINK_COLUMNS
            ]
            if len(columns) > 1:
                yield pyogrio.read_dataframe(file, layer=layer, columns=columns, read_geometry=False)


def _split(source: str) -> tuple[Path, str | None]:
    file, _, layer = source.rpartition(":")
    return (
        (Path(file), layer)
        if not Path(source).exists() and file and Path(file).exists()
        else (Path(source), None)
    )


def _read(source: str, kind: str) -> gpd.GeoDataFrame:
    path, layer = _split(source)
    if not path.exists():
        raise InputError(f"{path} does not exist")
    try:
        if path.suffix.lower() in (".parquet", ".geoparquet", ".pq"):
            return gpd.read_parquet(path)
        with warnings.catch_warnings():
            # GDAL's and GEOS's remarks on broken rings; those are refused or repaired by id later.
            warnings.simplefilter("ignore", RuntimeWarning)
            location = _in_archive(path) if path.suffix.lower() == ".zip" else str(path.resolve())
            layer = layer or _layer(location, kind, path)
            check_limit("polygons", pyogrio.read_info(location, layer=layer)["features"], "split the region")
            return gpd.read_file(location, layer=layer, engine="pyogrio", on_invalid="ignore")
    except InputError:
        raise
    except (
        DataSourceError,
        DataLayerError,
        zipfile.BadZipFile,
        shapely.errors.ShapelyError,
        ValueError,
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
    return f"/vsizip/{path.resolve()}/{names[0]}"


def _layer(location: str, kind: str, path: Path) -> str:
    layers = pyogrio.list_layers(location)
    fitting = [
        name for name, shape in layers if shape and (kind in shape or shape.startswith(("Unknown", "Geom")))
    ]
    if not fitting:
        raise InputError(f"{path} has no layer of {kind.lower()}s")
    if len(fitting) > 1:
        warn(
            f"{path} has the layers {listed(fitting)}; the first is read. For another, "
            f"give {path}:{fitting[1]}"
        )
    return fitting[0]
