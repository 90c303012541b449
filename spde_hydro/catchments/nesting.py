"""Which catchments lie inside which, from overlapping polygons whose borders need not coincide."""

import numpy as np

from spde_hydro.arrays import Bools, Ints
from spde_hydro.catchments.catchments import Catchments

CONTAINED = 0.9
"""A catchment is inside one that covers this share of it: for nesting and for transfers alike."""


def containment(catchments: Catchments) -> tuple[Ints, Ints]:
    """All pairs (inner, outer), sorted by inner and then from the smallest outer to the largest.

    Of two catchments with the same area the earlier row is the inner, so duplicates make no cycle.
    """

    def find() -> tuple[Ints, Ints]:
        shared, areas = catchments.overlaps.tocoo(), catchments.areas
        rank = np.argsort(np.argsort(areas, kind="stable"))
        inner, outer = (indices.astype(np.int64) for indices in shared.coords)
        inside = (rank[inner] < rank[outer]) & (shared.data >= CONTAINED * areas[inner])
        inner, outer = inner[inside], outer[inside]
        order = np.lexsort((rank[outer], inner))
        return inner[order], outer[order]

    return catchments.memo("containment", find)


def nested(catchments: Catchments) -> Bools:
    """True where the catchment contains another."""
    return np.isin(np.arange(len(catchments)), containment(catchments)[1])


def parents(catchments: Catchments, among: Ints | None = None) -> Ints:
    """The row of the smallest catchment that contains each, or -1. `among` limits the rows that count.

    `Network(parents(catchments))` is the river network between the catchments.
    """
    inner, outer = containment(catchments)
    if among is not None:
        counts = np.isin(outer, among)
        inner, outer = inner[counts], outer[counts]
    children, first = np.unique(inner, return_index=True)
    found = np.full(len(catchments), -1, dtype=np.int64)
    found[children] = outer[first]
    return found
