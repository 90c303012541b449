"""The points to delineate catchments for."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, points_from_xy

from spde_hydro.arrays import Floats, Objects
from spde_hydro.catchments.ids import id_column, id_texts
from spde_hydro.catchments.names import word
from spde_hydro.catchments.numbers import parse_numbers
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.notes import note
from spde_hydro.io.polygons import is_vector, read_shapes
from spde_hydro.io.tables import Spelling, read_table
from spde_hydro.io.units import area_km2


def read_outlets(source: Any, id: str | None, crs: Any, usual: Any) -> tuple[Objects, GeoDataFrame, Floats]:
    """Their ids, their points, and their stated areas in km².

    They are points; or a table with `lon, lat`, or with `x, y` in `crs` or else the `usual` one.
    """
    name = str(source) if isinstance(source, str | Path) else "the table of outlets"
    frame, axes, separator = (
        (read_shapes(source, crs, "Point", "outlets"), [], "")
        if is_vector(source)
        else _of_table(source, crs, usual)
    )
    areas = [column for column in frame if re.search("area|flache|surface", word(column))]
    area = next((c for c in sorted(areas, key=lambda c: word(c) != "areakm2") if area_km2(str(c))), None)
    if areas and area is None:
        warn(
            f"{name}: {listed(areas)} states no unit, and is not used: call it area_km2, area_ha or area_mi2"
        )
    column = id_column(frame.drop(columns=[*axes, *areas]), id, name)
    note(name, frame.columns.drop(frame.geometry.name), {"id": column, "place": axes, "stated area": area})
    ids = id_texts(frame.index if column is None else frame[column])
    if (bad := pd.Index(ids).duplicated() | (ids == "")).any():
        raise InputError(
            f"the outlets' ids must be present and unique; these are not: {listed(map(repr, ids[bad]))}"
        )
    if (bad := shapely.get_num_coordinates(frame.geometry.to_numpy()) != 1).any() or not len(ids):
        raise InputError(f"each outlet must be one point; these are not: {listed(ids[bad])}")
    if area is None:
        return ids, frame, np.full(len(ids), np.nan)
    return ids, frame, parse_numbers(frame[area], name, None, separator) * (area_km2(str(area)) or 1)


def _of_table(source: Any, crs: Any, usual: Any) -> tuple[GeoDataFrame, list[Any], str]:
    table = read_table(source, Spelling())
    for xs, ys, own in (
        (("x", "easting"), ("y", "northing"), crs or usual),
        (("lon", "longitude", "long", "lng"), ("lat", "latitude"), 4326),
    ):
        if (x := table.find(xs)) and (y := table.find(ys)):
            east, north = table.numbers(x), table.numbers(y)
            if (lacking := np.isnan(east + north)).any():
                raise InputError(
                    f"{table.name}: lines {listed(table.frame.index[lacking])} have no coordinates"
                )
            frame = GeoDataFrame(table.frame.reset_index(drop=True), geometry=points_from_xy(east, north))
            return read_shapes(frame, own), [x, y], table.separator
    raise InputError(f"{table.name} needs the columns x and y, or lon and lat, not {listed(table.frame, 20)}")
