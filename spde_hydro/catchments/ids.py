"""Ids as text, and the joining of ids that two files spell differently."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from spde_hydro.arrays import Ints, Objects
from spde_hydro.errors import InputError, listed


def id_texts(ids: Iterable[object]) -> Objects:
    """Ids as text; whole numbers stored as floats lose their ".0", and a missing id is empty."""

    def text(value: object) -> str:
        whole = isinstance(value, float | np.floating) and float(value).is_integer()
        return str(int(value)) if whole else str(value).strip()  # type: ignore[call-overload]

    codes, values = pd.factorize(np.asarray(ids, dtype=object))
    return np.array([*map(text, values), ""], dtype=object)[codes]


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
        by_key.setdefault(_key(name), []).append(row)
    taken = set(rows.tolist())
    for k in np.flatnonzero((rows < 0) & (written != "")):
        found = by_key.get(_key(written[k]), [])
        if len(found) > 1:
            raise InputError(
                f"id {written[k]} may be {listed(known[found])}: store ids as text, with their leading zeros"
            )
        if not found and within_names:
            found = [row for part in re.split(r"[\s_-]+", written[k]) for row in by_key.get(_key(part), [])]
            found = [row for row in found if row not in taken]
        if len(found) == 1:
            rows[k] = found[0]
    return rows


def _key(name: str) -> str:
    text = unicodedata.normalize("NFKC", name).casefold().lstrip("'")
    return re.sub(r"^0*(\d+?)([.,]0+)?$", r"\1", text)
