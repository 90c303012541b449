"""Ids as text, and the joining of ids that two files spell differently."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from spde_hydro.arrays import Ints, Objects
from spde_hydro.errors import InputError, listed
from spde_hydro.lazy import cached_property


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


class IdIndex:
    """Finds the rows of ids that another file may spell differently.

    Where there is no exact match, letter case, spaces, leading zeros and a trailing ".0" do not count.
    """

    def __init__(self, ids: Objects) -> None:
        self.ids = ids
        self._exact = pd.Index(ids)

    @cached_property
    def _rows_by_key(self) -> dict[str, list[int]]:
        rows: dict[str, list[int]] = {}
        for row, name in enumerate(self.ids):
            rows.setdefault(id_key(name), []).append(row)
        return rows

    def rows(self, written: Objects) -> Ints:
        """-1 for an id that is not among them."""
        rows = self.rows_if_clear(written)
        for name in written[rows < 0]:
            if len(several := self._rows_by_key.get(id_key(name), [])) > 1:
                raise InputError(
                    f"id {name} may be {listed(self.ids[several])}: store ids as text, "
                    "with their leading zeros"
                )
        return rows

    def rows_if_clear(self, written: Objects) -> Ints:
        """-1 also for an id that may be several of them."""
        codes, names = pd.factorize(written)
        rows = self._exact.get_indexer(names)
        for k in np.flatnonzero((rows < 0) & (names != "")):
            if len(alike := self._rows_by_key.get(id_key(names[k]), [])) == 1:
                rows[k] = alike[0]
        return rows[codes]

    def row_within(self, name: str) -> int:
        """Of the one id that is a word of a longer name, such as a file's; or -1."""
        rows = {row for part in re.split(r"[\s_-]+", name) for row in self._rows_by_key.get(id_key(part), [])}
        return rows.pop() if len(rows) == 1 else -1


def match_ids(written: Objects, known: Objects) -> Ints:
    """The row in `known` of each written id, or -1."""
    return IdIndex(known).rows(written)


def id_key(name: str) -> str:
    """Without letter case, spaces, leading zeros or a trailing ".0"."""
    text = "".join(unicodedata.normalize("NFKC", name).casefold().lstrip("'").split())
    return re.sub(r"^0*(\d+?)([.,]0+)?$", r"\1", text)
