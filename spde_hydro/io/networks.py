"""River networks in their publishers' own columns, brought to `id` and `next_down`."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyogrio
from geopandas import GeoDataFrame

from spde_hydro.arrays import Bools, Floats, Objects
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.ids import id_texts
from spde_hydro.errors import InputError, listed, warn
from spde_hydro.io.paths import GivenCrs, plainly_named
from spde_hydro.io.polygons import ShapeSource, file_and_layer, read_shapes
from spde_hydro.text import number


class Scheme(NamedTuple):
    """The names of the columns by which one publisher links its river network.

    A unit (a polygon) has its id in one of the columns `ids`. The table of river reaches has the same id in
    the column `reach`. A reach drains into the reach whose column `key` equals its own column `down`.
    """

    ids: tuple[str, ...]
    reach: str
    key: str
    down: str

    @property
    def link_columns(self) -> set[str]:
        return {self.reach, self.key, self.down}


_SCHEMES = (
    Scheme(ids=("hybas_id",), reach="hybas_id", key="hybas_id", down="next_down"),
    Scheme(ids=("comid",), reach="comid", key="comid", down="nextdownid"),
    Scheme(ids=("featureid", "comid"), reach="comid", key="hydroseq", down="dnhydroseq"),
    Scheme(ids=("featureid", "comid"), reach="comid", key="comid", down="tocomid"),
    Scheme(ids=("nhdplusid",), reach="nhdplusid", key="hydroseq", down="dnhydroseq"),
)
DOWN_COLUMNS = {scheme.down for scheme in _SCHEMES}
_LINK_COLUMNS = {name for scheme in _SCHEMES for name in scheme.link_columns}
_ENDS = {"endo": ["2"], "terminalfl": ["1"]}
"""Reaches that are linked on, though no water follows: HydroBASINS' inland sinks, and NHDPlus's mouths."""
_COASTLINES = {"fcode": ["56600"], "ftype": ["566", "Coastline"]}
"""NHDPlus orders these like a river."""
_UPSTREAM_AREAS = ("up_area", "uparea", "divdasqkm", "totdasqkm")
"""In km². The last counts both sides of a braid, so it holds only at an outlet."""
_CLIPPED = 0.1


def read_network(source: ShapeSource, crs: GivenCrs = None) -> GeoDataFrame:
    """Read polygons. Those of HydroBASINS, MERIT-Basins or NHDPlus get the columns `id` and `next_down`."""
    frame = read_shapes(source, crs, usual="units")
    as_written = {str(name).strip().casefold(): name for name in frame}
    units = pd.DataFrame(
        {name: frame[column].array for name, column in as_written.items() if column != frame.geometry.name}
    )
    schemes = [scheme for scheme in _SCHEMES if as_written.keys() & set(scheme.ids)]
    if schemes and not _has_its_own_links(units):
        columns = _publishers_links(source, units, schemes)
        if columns is not None:
            replaced = [as_written[name] for name in ("id", "next_down") if name in as_written]
            return frame.drop(columns=replaced).assign(**columns)
        if "next_down" not in as_written:
            warn("the polygons have a river network's ids, but no reaches beside them: each is taken alone")
    if "next_down" in as_written:
        return frame.rename(columns={as_written["next_down"]: "next_down"})
    return frame.copy(deep=False)


def _publishers_links(
    source: ShapeSource, units: pd.DataFrame, schemes: list[Scheme]
) -> dict[str, Objects | Floats] | None:
    """Derive the units' columns `id` and `next_down` from a publisher's own columns of links.

    The links are sought in the units' own table, and then in the other layers or files beside `source`. The
    first table that has all the columns of one of the `schemes` is used, and also gives the upstream areas if
    the units lack them. Returns None if no table has links.
    """
    tables = [units]
    if not isinstance(source, GeoDataFrame):
        tables += _read_reach_tables(str(source))
    for reaches in tables:
        for scheme in schemes:
            if scheme.link_columns <= set(reaches.columns):
                id_column = next(name for name in scheme.ids if name in units)
                ids = id_texts(units[id_column])
                links = {"id": ids, "next_down": _next_units_down(ids, reaches, scheme)}
                return {**links, **_upstream_areas(ids, reaches, scheme, units)}
    return None


def _has_its_own_links(units: pd.DataFrame) -> bool:
    """Whether the units already have a column `id`, and a column `next_down` that refers to it.

    HydroBASINS has its own `next_down`, which refers to `hybas_id`. That does not count, even if a user has
    added a column `id`.
    """
    if not {"id", "next_down"} <= set(units.columns):
        return False
    if "hybas_id" not in units:
        return True
    below = pd.Series(id_texts(units["next_down"]))
    return not (below.isin(id_texts(units["hybas_id"])) & ~below.isin(id_texts(units["id"]))).any()


def _read_reach_tables(source: str) -> Iterator[pd.DataFrame]:
    """Yield the tables that may link the river's reaches, without geometry and with lower-case names.

    They are sought in all layers of the file. MERIT-Basins keeps them in a file `riv_...` beside `cat_...`.
    """
    path, _ = file_and_layer(source)
    if path.suffix.lower() not in (".gpkg", ".gdb", ".shp"):
        return
    wanted = {*_LINK_COLUMNS, *_ENDS, *_COASTLINES, *_UPSTREAM_AREAS}
    for file in dict.fromkeys([path, path.with_name(path.name.replace("cat_", "riv_", 1))]):
        if not file.exists():
            continue
        with plainly_named(file) as plain:
            for layer in pyogrio.list_layers(plain)[:, 0]:
                fields = pyogrio.read_info(plain, layer=layer)["fields"]
                columns = [name for name in fields if name.casefold() in wanted]
                if len(_LINK_COLUMNS.intersection(map(str.casefold, columns))) > 1:
                    table = pyogrio.read_dataframe(plain, layer=layer, columns=columns, read_geometry=False)
                    yield table.rename(columns=str.casefold)


def _is_marked(reaches: pd.DataFrame, marks: dict[str, list[str]]) -> Bools:
    """Whether each reach has a marked value. `marks` maps a column's name to the values that count."""
    is_marked = np.zeros(len(reaches), dtype=bool)
    for column in marks.keys() & set(reaches.columns):
        is_marked |= np.isin(id_texts(reaches[column]), marks[column])
    return is_marked


def _next_units_down(ids: Objects, table: pd.DataFrame, scheme: Scheme) -> Objects:
    """For each unit in `ids`, return the id of the next unit downstream, or "" at an outlet.

    `table` has the river's reaches, linked by the columns of `scheme`. Reaches without a unit of their own
    are passed through. Links end at coastlines, mouths and inland sinks. Each reach has only one link, so a
    braided river follows its main channel.
    """
    reaches = id_texts(table[scheme.reach])
    keys = id_texts(table[scheme.key])
    downs = id_texts(table[scheme.down])
    is_coast = _is_marked(table, _COASTLINES)
    downs[is_coast | _is_marked(table, _ENDS)] = ""
    by_key = dict(zip(keys[~is_coast], reaches[~is_coast], strict=True))
    below = {reach: by_key.get(down, "") if down else "" for reach, down in zip(reaches, downs, strict=True)}
    units = set(ids)
    if not units & below.keys():
        raise InputError(f"none of the units ({listed(ids, 3)}) is among the reaches ({listed(reaches, 3)})")
    loose = sorted(units - below.keys())
    if loose:
        warn(f"units {listed(loose)} have no reach, so they are taken to be sinks")
    next_down = np.empty(len(ids), dtype=object)
    for row, unit in enumerate(ids):
        passed = {unit}
        reach = below.get(unit, "")
        while reach and reach not in units and reach not in passed:
            passed.add(reach)
            reach = below[reach]
        next_down[row] = reach if reach in units else ""
    return next_down


def _upstream_areas(
    ids: Objects, reaches: pd.DataFrame, scheme: Scheme, units: pd.DataFrame
) -> dict[str, Floats]:
    """Copy the publisher's column of upstream areas from the reaches to the units with these `ids`.

    Returns {column's name: areas}, or {} if the reaches have no such column or the units have it already.
    """
    name = next((name for name in _UPSTREAM_AREAS if name in reaches), None)
    if name is None or name in units:
        return {}
    areas = reaches[name].mask(_is_marked(reaches, _COASTLINES)).set_axis(id_texts(reaches[scheme.reach]))
    return {name: areas[~areas.index.duplicated()].reindex(ids).to_numpy()}


def warn_if_clipped(units: Catchments) -> None:
    """Warn if the network seems to lack land upstream, as when it was clipped to a region.

    That shows where the publisher's upstream area exceeds the summed area of the upstream polygons by more
    than 10% plus 1 km².
    """
    names = {str(name).casefold(): name for name in units.source}
    name = next((name for name in _UPSTREAM_AREAS if name in names), None)
    if name is None or units.network is None:
        return
    stated = pd.to_numeric(units.source[names[name]], errors="coerce").to_numpy(float)
    drained = units.network.accumulate(units.areas) / 1e6
    is_clipped = stated > (1 + _CLIPPED) * drained + 1
    if name == "totdasqkm":
        is_clipped &= units.network.down < 0
    if is_clipped.any():
        worst = int(np.argmax(np.where(is_clipped, stated - drained, 0)))
        warn(
            f"the network seems to be clipped: by its {names[name]}, "
            f"land upstream of {listed(units.ids[is_clipped], 5)} "
            f"is not in the file, and is not counted. "
            f"Unit {units.ids[worst]} has {number(drained[worst])} of {number(stated[worst])} km²"
        )
