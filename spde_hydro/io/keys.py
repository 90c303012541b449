"""The one rule by which every input's column of ids is found."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spde_hydro.arrays import Objects
from spde_hydro.catchments.ids import IdIndex
from spde_hydro.errors import InputError, listed
from spde_hydro.io.opening.tables import UNNAMED
from spde_hydro.io.text.names import column_named, id_names, word

_COUNTERS = ("id", "fid", "objectid", "index", "row", "no", "nr", word(UNNAMED))
"""What a column that only numbers the rows is called."""
_AS_GOOD = 0.9
"""A column that fits this share of the ids that the best one fits is its rival."""


class Partner(NamedTuple):
    """The input that another is to be joined to: its ids, and the name of their column if they have one."""

    ids: IdIndex
    column: str | None


class Keyed(NamedTuple):
    """An input whose ids are sought. `texts` gives those of a column."""

    name: str
    columns: Sequence[Any]
    texts: Callable[[Any], Objects]
    has_repeats: bool = False
    """Whether an id has many rows, as in records."""


def find_id(keyed: Keyed, asked: str | None, partner: Partner | None = None) -> Any:
    """The column that is asked for; else one with a usual name for ids, or the partner's; else None.

    Among several, the data decide. If two would join the partner equally well but in different ways, neither
    is taken.
    """
    if (column := column_named(keyed.columns, asked)) is not None:
        return column
    candidates = id_names(keyed.columns)
    namesake = column_named(keyed.columns, partner.column) if partner else None
    if namesake is not None and namesake not in candidates and word(namesake) != "fid":
        candidates.append(namesake)
    if len(candidates) < 2:
        return next(iter(candidates), None)

    ids = {column: keyed.texts(column) for column in candidates}
    if keyed.has_repeats:
        if word(candidates[0]) == "id" and is_key(ids[candidates[0]]) and not is_key(ids[candidates[1]]):
            candidates = candidates[1:]  # it names the rows, and not the gauges
        # Small numbers, such as codes of quality, fit numbered gauges by chance.
        first, *others = candidates
        candidates = [first, *(other for other in others if other == namesake or not _are_small(ids[other]))]
    else:
        candidates = [
            column for column in candidates if word(column) == "id" or is_key(ids[column])
        ] or candidates
    if partner is None:
        return candidates[0]
    return best_fitting(keyed._replace(columns=candidates), partner) or candidates[0]


def best_fitting(keyed: Keyed, partner: Partner) -> Any:
    """Of these columns, the one whose texts are the partner's ids; None if none has any."""
    ids = {column: keyed.texts(column) for column in keyed.columns}
    rows = {column: partner.ids.rows_if_clear(texts) for column, texts in ids.items()}
    counts = {column: len(np.unique(matches[matches >= 0])) for column, matches in rows.items()}
    most = max(counts.values(), default=0)
    fitting = [column for column, count in counts.items() if count and count >= _AS_GOOD * most]
    namesake = column_named(fitting, partner.column)
    counters = [column for column in fitting if word(column) in _COUNTERS and counts_rows(ids[column])]
    fitting = [column for column in fitting if column == namesake or column not in counters] or fitting
    for other in fitting[1:]:
        first = rows[fitting[0]]
        if ((first >= 0) & (rows[other] >= 0) & (first != rows[other])).any():
            raise InputError(
                f"{keyed.name} has the columns {listed(fitting)}, which fit the other file's ids "
                f"in different ways: give --id {namesake or other}, or the one that is meant"
            )
    return max(fitting, key=counts.__getitem__, default=None)


def is_key(ids: Objects) -> bool:
    """Whether no id comes twice."""
    return bool(pd.Index(ids).is_unique)


def counts_rows(ids: Objects) -> bool:
    """Whether they are 0, 1, 2 ... or 1, 2, 3 ..."""
    if len(ids) < 2 or ids[0] not in ("0", "1"):
        return False
    return all(text == str(number) for number, text in enumerate(ids, int(ids[0])))


def _are_small(ids: Objects) -> bool:
    return all(len(text) <= 3 and text.isdecimal() for text in pd.unique(ids) if text)
