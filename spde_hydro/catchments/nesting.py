"""Which catchments lie inside which, from overlapping polygons whose borders need not coincide."""

from typing import NamedTuple

import numpy as np

from spde_hydro.arrays import Bools, Ints
from spde_hydro.catchments.catchments import Catchments

CONTAINED = 0.9
"""A catchment is inside one that covers this share of it: for nesting and for transfers alike."""


class Containment(NamedTuple):
    """Pairs of rows: catchment `inner[k]` lies inside `outer[k]`."""

    inner: Ints
    outer: Ints


def containment(catchments: Catchments) -> Containment:
    """All nested pairs, sorted by the inner and then from the smallest outer to the largest.

    Of two catchments with the same area the earlier row is the inner, so duplicates make no cycle.
    """
    return catchments.memo("containment", lambda: _nested_pairs(catchments))


def _nested_pairs(catchments: Catchments) -> Containment:
    """Find the pairs of catchments in which the larger covers nearly all of the smaller.

    The pairs are sorted by the inner catchment's row, and then by the outer one's area.
    """
    overlaps = catchments.overlaps.tocoo()
    areas = catchments.areas
    size_rank = np.argsort(np.argsort(areas, kind="stable"))
    inner = overlaps.row.astype(np.int64)
    outer = overlaps.col.astype(np.int64)
    is_inside = (size_rank[inner] < size_rank[outer]) & (overlaps.data >= CONTAINED * areas[inner])
    inner, outer = inner[is_inside], outer[is_inside]
    order = np.lexsort((size_rank[outer], inner))
    return Containment(inner[order], outer[order])


def contains_another(catchments: Catchments) -> Bools:
    """True where the catchment contains another."""
    return np.isin(np.arange(len(catchments)), containment(catchments).outer)


def parents(catchments: Catchments, among: Ints | None = None) -> Ints:
    """The row of the smallest catchment that contains each, or -1. `among` limits the rows that count.

    `Network(parents(catchments))` is the river network between the catchments.
    """
    inner, outer = containment(catchments)
    if among is not None:
        is_allowed = np.isin(outer, among)
        inner, outer = inner[is_allowed], outer[is_allowed]
    children, first_pairs = np.unique(inner, return_index=True)
    parent_rows = np.full(len(catchments), -1, dtype=np.int64)
    parent_rows[children] = outer[first_pairs]
    return parent_rows
