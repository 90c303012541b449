"""Ids as text, and the joining of ids that two files spell differently."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from spde_hydro.arrays import Ints, Objects
from spde_hydro.catchments.names import id_names, word
from spde_hydro.errors import InputError, listed, warn


def id_texts(ids: Iterable[object]) -> Objects:
    """Ids as text; whole numbers stored as floats lose their ".0", and a missing id is empty."""

    def text(value: object) -> str:
        whole = isinstance(value, float | np.floating) and float(value).is_integer()
        return str(int(value)) if whole else str(value).strip()  # type: ignore[call-overload]

    dtype = getattr(ids, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "iu":
        return np.array([*map(str, np.asarray(ids).tolist())], dtype=object)
    codes, values = pd.factorize(np.asarray(ids, dtype=object))
    return np.array([*map(text, values), ""], dtype=object)[codes]


def id_column(frame: pd.DataFrame, given: str | None, name: str, joined: bool = False) -> Any:
    """The column `given` if there is one, else the first with a usual name for ids and no value twice.

    None stands for the index. That is reported if a column may have been meant, or if other files are
    `joined` by it.
    """
    usual = id_names(frame.columns)
    asked = [c for c in frame if given and (c == given or word(c) == word(given))]
    fitting = [c for c in usual if word(c) == "id" or frame[c].is_unique]
    if found := sorted(asked, key=lambda c: c != given) or fitting:
        return found[0]
    if not frame.index.equals(pd.RangeIndex(len(frame))) or frame.index.name:
        return None
    if usual:
        repeated = listed(pd.unique(id_texts(frame[usual[0]][frame[usual[0]].duplicated()])))
        problem = f"{name} has {repeated or 'no id'} more than once in its column {usual[0]}"
        if joined:
            raise InputError(f"{problem}: dissolve each catchment's parts into one row, or give another --id")
        warn(f"{problem}, so its ids are the row numbers, from 0: --id names a better column")
        return None
    labels = (c for c in frame if c != "fid" and frame[c].dtype.name != "geometry")
    labels = (c for c in labels if frame[c].dtype.kind != "f" or (frame[c] % 1 == 0).all())
    if (unique := [c for c in labels if frame[c].astype(str).is_unique]) or joined:
        advice = f"if {listed(unique)} has them, name it with --id" if unique else "add a column id"
        warn(f"{name} has no id that is recognised, so its ids are the row numbers, from 0: {advice}")
    return None


def match_ids(written: Objects, known: Objects, within_names: bool = False) -> Ints:
    """The row in `known` of each written id, or -1.

    Where there is no exact match, letter case, leading zeros and a trailing ".0" do not count; and with
    `within_names`, the id may be one word of a longer name, such as a file's.
    """
    rows = pd.Index(known).get_indexer(written)
    if (rows >= 0).all():
        return rows
    by_key: dict[str, list[int]] = {}
    for row, name in enumerate(known):
        by_key.setdefault(id_key(name), []).append(row)
    taken = set(rows.tolist())
    for k in np.flatnonzero((rows < 0) & (written != "")):
        found = by_key.get(id_key(written[k]), [])
        if len(found) > 1:
            raise InputError(
                f"id {written[k]} may be {listed(known[found])}: store ids as text, with their leading zeros"
            )
        if not found and within_names:
            found = [row for part in re.split(r"[\s_-]+", written[k]) for row in by_key.get(id_key(part), [])]
            found = [row for row in found if row not in taken]
        if len(found) == 1:
            rows[k] = found[0]
    return rows


def id_key(name: str) -> str:
    """Without letter case, leading zeros or a trailing ".0"."""
    text = unicodedata.normalize("NFKC", name).casefold().lstrip("'")
    return re.sub(r"^0*(\d+?)([.,]0+)?$", r"\1", text)
