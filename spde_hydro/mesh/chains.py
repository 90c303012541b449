"""Nested polygons as differences from one another.

Catchments along a river share most of their borders. Each less the next one upstream is a small shape, its
chain. Whatever is linear in the polygons is computed for the chains, and summed back.
"""

from dataclasses import dataclass

import numpy as np
from numba import njit

from spde_hydro.arrays import Floats, Ints
from spde_hydro.mesh.dissolve import dissolve, vertex_numbers
from spde_hydro.mesh.forest import Forest
from spde_hydro.mesh.rings import Rings


@dataclass(frozen=True, eq=False)
class Chains:
    """Nested polygons, each stored as its chain: the polygon less its children in the `forest`.

    `rings` holds the chains, so a whole polygon is the sum of the `rings` over its subtree. A child need not
    lie inside its parent, so a chain may count negatively in places. It may also be empty.
    """

    rings: Rings
    forest: Forest
    areas: Floats
    """The areas of the whole polygons."""

    @classmethod
    def of(cls, polygons: Rings) -> "Chains":
        """Subtract from each polygon its children: smaller ones that share most of their edges with it."""
        vertices = vertex_numbers(polygons.xy)
        order = np.argsort(polygons.areas, kind="stable")
        forest = Forest(_parents(vertices, polygons.ring_start, polygons.first_ring, order), order)
        if (forest.parent < 0).all():
            return cls(polygons, forest, polygons.areas)
        return cls(dissolve(polygons, forest.differences(), vertices), forest, polygons.areas)

    def __len__(self) -> int:
        return len(self.areas)


@njit(cache=True, nogil=True)
def _parents(vertices: Ints, ring_start: Ints, first_ring: Ints, order: Ints) -> Ints:
    """For each polygon, a later one in `order` that shares more than half of its edges, or -1.

    The polygons are visited in `order`. Each directed edge has a `holder`: the latest polygon that has it. A
    polygon becomes the parent of an earlier one by taking over most of that one's edges.

    `vertices` numbers the rings' points, with equal points alike. The edges that leave a vertex are a linked
    list, which starts at `first_edge` and goes on by `next_edge`.
    """
    first_edge = np.full(len(vertices), -1, dtype=np.int32)
    next_edge = np.empty(len(vertices), dtype=np.int32)
    heads = np.empty(len(vertices), dtype=np.int32)
    holder = np.empty(len(vertices), dtype=np.int32)
    edge_count = 0
    parent = np.full(len(order), -1)
    edge_totals = np.zeros(len(order), dtype=np.int64)
    # For each polygon, the latest one that has taken over edges of it, and how many it has taken.
    taker = np.full(len(order), -1)
    taken = np.zeros(len(order), dtype=np.int64)
    for polygon in order:
        for ring in range(first_ring[polygon], first_ring[polygon + 1]):
            for k in range(ring_start[ring], ring_start[ring + 1] - 1):
                edge_totals[polygon] += 1
                tail, head = vertices[k], vertices[k + 1]
                edge = first_edge[tail]
                while edge >= 0 and heads[edge] != head:
                    edge = next_edge[edge]
                if edge < 0:
                    heads[edge_count] = head
                    holder[edge_count] = polygon
                    next_edge[edge_count] = first_edge[tail]
                    first_edge[tail] = edge_count
                    edge_count += 1
                elif holder[edge] != polygon:
                    child = holder[edge]
                    holder[edge] = polygon
                    if taker[child] != polygon:
                        taker[child] = polygon
                        taken[child] = 0
                    taken[child] += 1
                    if 2 * taken[child] > edge_totals[child]:
                        parent[child] = polygon
    return parent
