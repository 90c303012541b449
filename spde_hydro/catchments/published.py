"""River networks in their publishers' own columns, brought to `id` and `next_down`."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from spde_hydro.arrays import Objects
from spde_hydro.catchments.ids import id_texts
from spde_hydro.errors import InputError, listed, warn


class Scheme(NamedTuple):
    """A unit's id may be any of `ids`. Its `reach` drains to the one whose `key` is its `down`."""

    ids: tuple[str, ...]
    reach: str
    key: str
    down: str


_SCHEMES = (
    Scheme(("hybas_id",), "hybas_id", "hybas_id", "next_down"),
    Scheme(("comid",), "comid", "comid", "nextdownid"),
    Scheme(("featureid", "comid"), "comid", "hydroseq", "dnhydroseq"),
    Scheme(("featureid", "comid"), "comid", "comid", "tocomid"),
    Scheme(("nhdplusid",), "nhdplusid", "hydroseq", "dnhydroseq"),
)
DOWN_COLUMNS = {scheme.down for scheme in _SCHEMES}
LINK_COLUMNS = {name for scheme in _SCHEMES for name in scheme[1:]}


def has_published_ids(columns: Iterable[object]) -> bool:
    return any(str(column).casefold() in scheme.ids for scheme in _SCHEMES for column in columns)


def published_links(
    units: pd.DataFrame, others: Iterable[pd.DataFrame] = ()
) -> tuple[Objects, Objects] | None:
    """The units' ids and those of the next units down (empty at an outlet), from their own or `others`' rows.

    A reach without a polygon is passed through. A braided river follows its main channel.
    """
    own = units.rename(columns=lambda name: str(name).casefold())
    for table in (own, *(other.rename(columns=str.casefold) for other in others)):
        for scheme in _SCHEMES:
            column = next((name for name in scheme.ids if name in own), None)
            if column and set(scheme[1:]) <= set(table.columns):
                ids = id_texts(own[column])
                return ids, _followed(ids, table, scheme)
    return None


def _followed(ids: Objects, table: pd.DataFrame, scheme: Scheme) -> Objects:
    reaches, keys, downs = (id_texts(table[name]) for name in scheme[1:])
    if "endo" in table:  # HydroBASINS links an inland sink to the basin around it, though no water follows
        downs[id_texts(table["endo"]) == "2"] = "0"
    by_key, units = dict(zip(keys, reaches, strict=True)), set(ids)
    below = {reach: by_key.get(down, "") for reach, down in zip(reaches, downs, strict=True)}
    if not units & below.keys():
        raise InputError(f"none of the units ({listed(ids, 3)}) is among the reaches ({listed(reaches, 3)})")
    if loose := sorted(units - below.keys()):
        warn(f"units {listed(loose)} have no reach, so they are taken to be sinks")
    found = np.empty(len(ids), dtype=object)
    for row, unit in enumerate(ids):
        passed, reach = {unit}, below.get(unit, "")
        while reach and reach not in units and reach not in passed:
            passed.add(reach)
            reach = below[reach]
        found[row] = reach if reach in units else ""
    return found
