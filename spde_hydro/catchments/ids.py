"""Ids as text, and the joining of ids that two files spell differently."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from spde_hydro.arrays import Ints, Objects
from spde_hydro.errors import InputError, listed
from spde_hydro.lazy import cached_property

_WORD_SEPARATORS = re.compile(r"[\s_-]+")
"""Spaces, underscores and hyphens, which split "flow_0123-daily" into "flow", "0123" and "daily"."""
_PADDED_WHOLE_NUMBER = re.compile(r"^0*(?P<digits>\d+?)([.,]0+)?$")
"""A whole number with any leading zeros and any decimals of zero: "00123.0" has the digits "123"."""


def id_texts(ids: Iterable[object]) -> Objects:
    """Ids as text; whole numbers stored as floats lose their ".0", and a missing id is empty."""
    dtype = getattr(ids, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "iu":
        return np.array([*map(str, np.asarray(ids).tolist())], dtype=object)
    codes, distinct = pd.factorize(np.asarray(ids, dtype=object))
    # A missing id has the code -1, and so gets the last text.
    texts = [*map(_id_text, distinct), ""]
    return np.array(texts, dtype=object)[codes]


def _id_text(value: object) -> str:
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value).strip()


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

    def _rows_like(self, name: str) -> list[int]:
        """The rows of the ids that differ from a name only in spelling."""
        return self._rows_by_key.get(id_key(name), [])

    def rows(self, written: Objects) -> Ints:
        """The row of each written id, or -1 if it is unknown. One that may be several ids is refused."""
        rows = self.rows_if_clear(written)
        for name in written[rows < 0]:
            candidates = self._rows_like(name)
            if len(candidates) > 1:
                raise InputError(
                    f"id {name} may be {listed(self.ids[candidates])}: store ids as text, "
                    "with their leading zeros"
                )
        return rows

    def rows_if_clear(self, written: Objects) -> Ints:
        """The row of each written id, or -1 if it is unknown or may be several ids."""
        codes, names = pd.factorize(written)
        rows = self._exact.get_indexer(names)
        for k in np.flatnonzero((rows < 0) & (names != "")):
            candidates = self._rows_like(names[k])
            if len(candidates) == 1:
                rows[k] = candidates[0]
        return rows[codes]

    def row_within(self, name: str) -> int:
        """The row of the id that occurs as a word in a longer name, such as a file's.

        The result is -1 if no id occurs in the name, or several do.
        """
        rows: set[int] = set()
        for word in _WORD_SEPARATORS.split(name):
            rows.update(self._rows_like(word))
        return rows.pop() if len(rows) == 1 else -1


def match_ids(written: Objects, known: Objects) -> Ints:
    """The row in `known` of each written id, or -1."""
    return IdIndex(known).rows(written)


def id_key(name: str) -> str:
    """Reduce an id to what its spellings share: no case, spaces, leading zeros or trailing ".0"."""
    text = "".join(unicodedata.normalize("NFKC", name).casefold().lstrip("'").split())
    return _PADDED_WHOLE_NUMBER.sub(r"\g<digits>", text)
