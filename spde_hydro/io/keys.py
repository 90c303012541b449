"""The one rule by which every input's column of ids is found."""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple

import numpy as np
import pandas as pd

from spde_hydro.arrays import Ints, Objects
from spde_hydro.catchments.ids import IdIndex
from spde_hydro.errors import InputError, listed
from spde_hydro.io.choosing import filter_or_keep_all
from spde_hydro.io.opening.tables import UNNAMED
from spde_hydro.io.text.names import Label, column_named, id_names, name_key

_COUNTERS = ("id", "fid", "objectid", "index", "row", "no", "nr", name_key(UNNAMED))
"""What a column that only numbers the rows is called."""
_AS_GOOD = 0.9
"""A column that fits this share of the ids that the best one fits is its rival."""


class JoinKey(NamedTuple):
    """The ids of an input that another input is to be joined to, and the name of their column, if any."""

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


def find_id(
    id_candidates: IdCandidates[Label], given_name: str | None, other_key: JoinKey | None = None
) -> Label | None:
    """Find an input's column of ids, or return None if no column seems to hold them.

    The user's `given_name` wins if there is such a column. Otherwise the candidates are the columns with a
    usual name for ids, and the one named like the id column of `other_key`, the input that this one is to be
    joined to. Among several, the one that matches most of that input's ids wins; without such matches, the
    one with the likeliest name does.
    """
    column = column_named(id_candidates.columns, given_name)
    if column is not None:
        return column
    candidates = id_names(id_candidates.columns)
    namesake = column_named(id_candidates.columns, other_key.column) if other_key else None
    # A GeoPackage numbers its own features in `fid`, so that column means nothing in another file.
    if namesake is not None and namesake not in candidates and name_key(namesake) != "fid":
        candidates.append(namesake)
    if not candidates:
        return None
    if len(candidates) == 1:
        return candidates[0]

    if id_candidates.has_repeats:
        candidates = _columns_naming_gauges(id_candidates, candidates, namesake)
    else:
        candidates = filter_or_keep_all(
            candidates, lambda column: name_key(column) == "id" or are_unique(id_candidates.texts(column))
        )
    if other_key is None:
        return candidates[0]
    return best_matching_column(id_candidates._replace(columns=candidates), other_key) or candidates[0]


def _columns_naming_gauges(
    records: IdCandidates[Label], candidates: list[Label], namesake: Label | None
) -> list[Label]:
    """Narrow down the candidates for the column of gauge ids, in records with many rows per gauge.

    The candidates come with the likeliest first. A leading `id` is dropped if it is unique while the next
    candidate repeats. Columns of small numbers are dropped too, except for the first candidate and the
    `namesake`, which is the column named like the polygons' column of ids.
    """
    first, *others = candidates
    if (
        name_key(first) == "id"
        and are_unique(records.texts(first))
        and not are_unique(records.texts(others[0]))
    ):
        first, *others = others  # `id` names the rows, and not the gauges
    # Small numbers, such as codes of quality, fit numbered gauges by chance.
    others = [other for other in others if other == namesake or not _are_small_numbers(records.texts(other))]
    return [first, *others]


def best_matching_column(id_candidates: IdCandidates[Label], other_key: JoinKey) -> Label | None:
    """Return the column that matches the most ids of the other input; None if no column matches any.

    Columns that match nearly as many are its rivals. One that only numbers the rows gives way to the others.
    If the remaining rivals would pair the rows of the two inputs differently, the user is asked to choose.
    """
    ids = {column: id_candidates.texts(column) for column in id_candidates.columns}
    rows = {column: other_key.ids.rows_if_clear(texts) for column, texts in ids.items()}
    counts = {column: len(np.unique(matches[matches >= 0])) for column, matches in rows.items()}
    most = max(counts.values(), default=0)
    if most == 0:
        return None
    rivals = [column for column, count in counts.items() if count >= _AS_GOOD * most]
    namesake = column_named(rivals, other_key.column)

    def is_counter(column: Label) -> bool:
        return name_key(column) in _COUNTERS and are_row_numbers(ids[column])

    rivals = filter_or_keep_all(rivals, lambda column: column == namesake or not is_counter(column))
    for other in rivals[1:]:
        if join_differently(rows[rivals[0]], rows[other]):
            raise InputError(
                f"{id_candidates.name} has the columns {listed(rivals)}, which fit the other file's ids "
                f"in different ways: give --id {namesake or other}, or the one that is meant"
            )
    return max(rivals, key=lambda column: counts[column])


def join_differently(first: Ints, second: Ints) -> bool:
    """Whether two joins match any row to different rows of the other table. -1 stands for no match."""
    return bool(((first >= 0) & (second >= 0) & (first != second)).any())


def are_unique(ids: Objects) -> bool:
    """Whether no id comes twice."""
    return bool(pd.Index(ids).is_unique)


def are_row_numbers(ids: Objects) -> bool:
    """Whether the ids are 0, 1, 2 ... or 1, 2, 3 ..."""
    if len(ids) < 2 or ids[0] not in ("0", "1"):
        return False
    return all(text == str(number) for number, text in enumerate(ids, int(ids[0])))


def _are_small_numbers(ids: Objects) -> bool:
    """Whether every id that is not empty is a number of at most three digits."""
    return all(len(text) <= 3 and text.isdecimal() for text in pd.unique(ids) if text)
