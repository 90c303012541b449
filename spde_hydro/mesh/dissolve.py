"""Sums and differences of polygons, by cancelling the edges that they share exactly.

What is left is linked into closed rings, which may touch and cross. They wind around each point as often
as the polygons did together, which is all that the kernels for integrals and overlaps ask. So a border
that is not shared exactly costs time, but no accuracy.
"""

import numpy as np
from numba import njit
from scipy import sparse

from spde_hydro.arrays import Bools, Floats, Ints
from spde_hydro.mesh.rings import Rings

_MIX_X = np.uint64(0x9E3779B97F4A7C15)
_MIX_Y = np.uint64(0xC2B2AE3D27D4EB4F)
"""Odd multipliers that spread the coordinates' bits over a hash."""


def dissolve(rings: Rings, signs: sparse.csr_array, vertices: Ints | None = None) -> Rings:
    """Add and subtract polygons, by cancelling the edges that they share.

    Each row of `signs` gives one new polygon, and has 1 for each polygon to add and -1 for each to subtract.
    `vertices` is `vertex_numbers(rings.xy)`, if the caller already has that.
    """
    if vertices is None:
        vertices = vertex_numbers(rings.xy)
    members = signs.indices.astype(np.int64)
    vertex_counts = np.diff(rings.ring_start[rings.first_ring])
    kept_vertices, ring_start, first_ring = _dissolve(
        vertices, rings.ring_start, rings.first_ring,
        signs.indptr.astype(np.int64), members, signs.data > 0, vertex_counts[members].sum(),
    )  # fmt: skip
    return Rings(rings.xy[kept_vertices], ring_start.copy(), first_ring)


@njit(cache=True, nogil=True)
def vertex_numbers(xy: Floats) -> Ints:
    """For each vertex, the first row that has the same coordinates, by a hash table with linear probing."""
    # The table has 2^bits slots, enough to stay at most two-thirds full. A slot holds a row, or -1.
    bits = 1
    while (1 << bits) < 1.5 * len(xy):
        bits += 1
    table = np.full(1 << bits, -1, dtype=np.int32)
    numbers = np.empty(len(xy), dtype=np.int32)
    for row in range(len(xy)):
        # Adding zero turns -0.0 into 0.0.
        x = np.float64(xy[row, 0] + 0.0).view(np.uint64)
        y = np.float64(xy[row, 1] + 0.0).view(np.uint64)
        # Multiplicative hashing: fold each coordinate's high bits into its low ones, multiply, and take the
        # top bits of the sum as the slot.
        hashed = (x ^ (x >> np.uint64(32))) * _MIX_X + (y ^ (y >> np.uint64(32))) * _MIX_Y
        slot = np.int64(hashed >> np.uint64(64 - bits))
        # Pass over the slots of other vertices, wrapping round at the table's end.
        while table[slot] >= 0 and (xy[table[slot], 0] != xy[row, 0] or xy[table[slot], 1] != xy[row, 1]):
            slot = (slot + 1) & (len(table) - 1)
        if table[slot] < 0:
            table[slot] = row
        numbers[row] = table[slot]
    return numbers


@njit(cache=True, nogil=True)
def _remove_edge(tail: int, head: int, first_edge: Ints, next_edge: Ints, heads: Ints) -> bool:
    """Remove the edge from vertex `tail` to vertex `head` if it exists, and say whether it did.

    The edges that leave a vertex are a linked list, which starts at `first_edge[vertex]`, goes on by
    `next_edge[edge]`, and ends with -1. `heads` has the vertex at which each edge ends.
    """
    previous = -1
    edge = first_edge[tail]
    while edge >= 0 and heads[edge] != head:
        previous = edge
        edge = next_edge[edge]
    if edge < 0:
        return False
    if previous < 0:
        first_edge[tail] = next_edge[edge]
    else:
        next_edge[previous] = next_edge[edge]
    return True


@njit(cache=True, nogil=True)
def _dissolve(
    vertices: Ints, ring_start: Ints, first_ring: Ints,
    first_member: Ints, members: Ints, is_added: Bools, capacity: int,
) -> tuple[Ints, Ints, Ints]:  # fmt: skip
    """Add up the edges of each sum's members, cancel opposite ones, and link those that are left into rings.

    Sum s has the polygons `members[first_member[s] : first_member[s + 1]]`, and `capacity` is the number of
    all members' vertices. Returns the new rings' vertices, where each ring starts, and each sum's first ring.

    The edges that leave a vertex are a linked list, which starts at `first_edge` and goes on by `next_edge`.
    """
    first_edge = np.full(len(vertices), -1, dtype=np.int32)
    next_edge = np.empty(capacity, dtype=np.int32)
    tails = np.empty(capacity, dtype=np.int32)
    heads = np.empty(capacity, dtype=np.int32)
    kept = np.empty(2 * capacity, dtype=np.int32)
    new_ring_start = np.empty(capacity + 1, dtype=np.int64)
    new_ring_start[0] = 0
    new_first_ring = np.zeros(len(first_member), dtype=np.int64)
    ring_count = 0
    end = 0
    for row in range(len(first_member) - 1):
        edge_count = 0
        for entry in range(first_member[row], first_member[row + 1]):
            for ring in range(first_ring[members[entry]], first_ring[members[entry] + 1]):
                for k in range(ring_start[ring], ring_start[ring + 1] - 1):
                    tail, head = vertices[k], vertices[k + 1]
                    if not is_added[entry]:
                        tail, head = head, tail
                    if tail == head:
                        continue
                    has_cancelled = _remove_edge(head, tail, first_edge, next_edge, heads)
                    if has_cancelled:
                        continue
                    tails[edge_count] = tail
                    heads[edge_count] = head
                    next_edge[edge_count] = first_edge[tail]
                    first_edge[tail] = edge_count
                    edge_count += 1
        # As many edges leave each vertex as reach it, so a walk can only end where it began.
        for vertex in tails[:edge_count]:
            if first_edge[vertex] < 0:
                continue
            kept[end] = vertex
            end += 1
            while first_edge[vertex] >= 0:
                edge = first_edge[vertex]
                first_edge[vertex] = next_edge[edge]
                vertex = heads[edge]
                kept[end] = vertex
                end += 1
            ring_count += 1
            new_ring_start[ring_count] = end
        new_first_ring[row + 1] = ring_count
    return kept[:end], new_ring_start[: ring_count + 1], new_first_ring
