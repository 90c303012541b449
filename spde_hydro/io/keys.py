"""The one rule by which every input's column of ids is found."""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple

import numpy as np
import pandas as pd

from spde_hydro.arrays import Ints, Objects
from spde_hydro.catchments.ids import IdIndex
from spde_hydro.errors import InputError, listed
from spde_hydro.io.choosing import preferring
from spde_hydro.io.opening.tables import UNNAMED
from spde_hydro.io.text.names import Label, column_named, id_names, word

_COUNTERS = ("id", "fid", "objectid", "index", "row", "no", "nr", word(UNNAMED))
"""What a column that only numbers the rows is called."""
_AS_GOOD = 0.9
"""A column that fits this share of the ids that the best one fits is its rival."""


class Partner(NamedTuple):
    """The input that another is to be joined to: its ids, and the name of their column if they have one."""

    ids: IdIndex
    column: str | None


class IdCandidates(NamedTuple, Generic[Label]):
    """An input whose column of ids is sought among these `columns`."""

    name: str
    columns: Sequence[Label]
    texts: Callable[[Label], Objects]
    """Gives the cells of a column, as text."""
    has_repeats: bool = False
    """Whether an id has many rows, as in records."""


def find_id(keyed: IdCandidates[Label], asked: str | None, partner: Partner | None = None) -> Label | None:
    """The column of ids: the one asked for, else one named like ids or like the partner's, else None.

    Among several, the data decide. Two that would join the partner equally well, but in different ways, are
    refused.
    """
    column = column_named(keyed.columns, asked)
    if column is not None:
        return column
    candidates = id_names(keyed.columns)
    namesake = column_named(keyed.columns, partner.column) if partner else None
    if namesake is not None and namesake not in candidates and word(namesake) != "fid":
        candidates.append(namesake)
    if not candidates:
        return None
    if len(candidates) == 1:
        return candidates[0]

    if keyed.has_repeats:
        candidates = _naming_gauges(keyed, candidates, namesake)
    else:
        candidates = preferring(
            candidates, lambda column: word(column) == "id" or is_key(keyed.texts(column))
        )
    if partner is None:
        return candidates[0]
    return best_fitting(keyed._replace(columns=candidates), partner) or candidates[0]


def _naming_gauges(
    records: IdCandidates[Label], candidates: list[Label], namesake: Label | None
) -> list[Label]:
    """The candidates that may name the gauges of records, without those that name rows or hold codes."""
    first, *others = candidates
    if word(first) == "id" and is_key(records.texts(first)) and not is_key(records.texts(others[0])):
        first, *others = others  # `id` names the rows, and not the gauges
    # Small numbers, such as codes of quality, fit numbered gauges by chance.
    others = [other for other in others if other == namesake or not _are_small_numbers(records.texts(other))]
    return [first, *others]


def best_fitting(keyed: IdCandidates[Label], partner: Partner) -> Label | None:
    """The column that has the most of the partner's ids; None if no column has any."""
    ids = {column: keyed.texts(column) for column in keyed.columns}
    rows = {column: partner.ids.rows_if_clear(texts) for column, texts in ids.items()}
    counts = {column: len(np.unique(matches[matches >= 0])) for column, matches in rows.items()}
    most = max(counts.values(), default=0)
    if most == 0:
        return None
    rivals = [column for column, count in counts.items() if count >= _AS_GOOD * most]
    namesake = column_named(rivals, partner.column)

    def is_counter(column: Label) -> bool:
        return word(column) in _COUNTERS and counts_rows(ids[column])

    rivals = preferring(rivals, lambda column: column == namesake or not is_counter(column))
    for other in rivals[1:]:
        if join_differently(rows[rivals[0]], rows[other]):
            raise InputError(
                f"{keyed.name} has the columns {listed(rivals)}, which fit the other file's ids "
                f"in different ways: give --id {namesake or other}, or the one that is meant"
            )
    return max(rivals, key=lambda column: counts[column])


def join_differently(first: Ints, second: Ints) -> bool:
    """Whether two joins give any row different partners. A row without a partner has -1."""
    return bool(((first >= 0) & (second >= 0) & (first != second)).any())


def is_key(ids: Objects) -> bool:
    """Whether no id comes twice."""
    return bool(pd.Index(ids).is_unique)


def counts_rows(ids: Objects) -> bool:
    """Whether the ids are 0, 1, 2 ... or 1, 2, 3 ..."""
    if len(ids) < 2 or ids[0] not in ("0", "1"):
        return False
    return all(text == str(number) for number, text in enumerate(ids, int(ids[0])))


def _are_small_numbers(ids: Objects) -> bool:
    """Whether every id that is not empty is a number of at most three digits."""
    return all(len(text) <= 3 and text.isdecimal() for text in pd.unique(ids) if text)
