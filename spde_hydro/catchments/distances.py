"""Distances between all the points of two polygons: their histograms, and means of functions of them.

The mean of f(|x - y|) over x in A and y in B is `histogram @ f(LAGS)`. The histograms depend on the
polygons alone, so a fit computes them once, and each trial variogram costs one sparse product.
"""

import numpy as np
from numba import njit
from scipy import sparse

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.cells import LEVELS, Cells, discretise
from spde_hydro.parallel import run_tasks

# The squared lags are the floats with three bits of mantissa, so a shift finds a distance's bin.
_SHIFT, _FIRST = 49, 1023 << 3
LAGS: Floats = np.sqrt(((_FIRST + np.arange(52 * 8 + 1, dtype=np.int64)) << _SHIFT).view(np.float64))
"""The histograms' distances: from 1 m to 67,000 km, about 4% apart."""
_LARGEST_SQUARE = float(LAGS[-2] ** 2)
_SIDE_PER_GAP = 1 / 16
"""Polygons that are apart use cells of up to this share of the gap: coarser ones move kriging weights."""
_CHUNK = 20_000


def cells_of(catchments: Catchments) -> Cells:
    """The catchments' discretisation, computed once."""
    return catchments.memo("cells", lambda: discretise(catchments.polygons))


def distance_histograms(first: Cells, second: Cells, rows: Ints, columns: Ints) -> sparse.csr_array:
    """Shape (pairs, LAGS), for polygons `rows` of `first` with `columns` of `second`. Each row sums to 1."""
    tasks = [(rows[k : k + _CHUNK], columns[k : k + _CHUNK]) for k in range(0, max(len(rows), 1), _CHUNK)]
    return sparse.vstack(list(run_tasks(_histogram_task, (first, second), tasks)), format="csr")


def mean_between(first: Cells, second: Cells, table: Floats) -> Floats:
    """Shape (first, second): the mean of f over the pairs of points, given `table = f(LAGS)`."""
    tasks = np.array_split(np.arange(len(first)), min(len(first), len(first) * len(second) // _CHUNK + 1))
    return np.concatenate(list(run_tasks(_between_task, (first, second, table), tasks)))


def mean_within(cells: Cells, table: Floats) -> Floats:
    """The mean of f over the pairs of points in each polygon, given `table = f(LAGS)`."""
    each = np.arange(len(cells))
    return _means(_arrays(cells), _arrays(cells), each, each, table)


def ghosh_distances(first: Cells, second: Cells) -> Floats:
    """Shape (first, second): the mean distance from a point of one polygon to a point of the other."""
    return mean_between(first, second, LAGS)


_Arrays = tuple[Floats, Ints, Floats]


def _arrays(cells: Cells) -> _Arrays:
    return cells.pieces, cells.starts, cells.extents


def _histogram_task(cells: tuple[Cells, Cells], pairs: tuple[Ints, Ints]) -> sparse.csr_array:
    rows, columns = (np.ascontiguousarray(indices, dtype=np.int64) for indices in pairs)
    shares, lags, starts = _histograms(_arrays(cells[0]), _arrays(cells[1]), rows, columns)
    return sparse.csr_array((shares.copy(), lags.copy(), starts), shape=(len(rows), len(LAGS)))


def _between_task(shared: tuple[Cells, Cells, Floats], rows: Ints) -> Floats:
    first, second, table = shared
    pairs = np.repeat(rows, len(second)), np.tile(np.arange(len(second)), len(rows))
    return _means(_arrays(first), _arrays(second), *pairs, table).reshape(len(rows), len(second))


@njit(cache=True, nogil=True)
def _span(cells: _Arrays, polygon: int, allowed: float) -> tuple[int, int]:
    """Where the polygon's coarsest pieces that are no wider than `allowed` start and end."""
    _, starts, extents = cells
    level, side = 0, 2 * extents[polygon, 3]
    while level < LEVELS - 2 and side <= allowed:
        level, side = level + 1, 2 * side
    if 2 * extents[polygon, 2] <= allowed:
        level = LEVELS - 1
    return starts[polygon * LEVELS + level], starts[polygon * LEVELS + level + 1]


@njit(cache=True, nogil=True)
def _add_pair(first: _Arrays, second: _Arrays, p: int, q: int, shares: Floats) -> tuple[int, int]:
    """Add one pair's histogram to `shares`, and return the range of lags that it touched.

    The pieces' own spread is added to the squared distance. That makes the mean distance right to second
    order, and keeps every mixture of Gaussian covariances positive definite.
    """
    a, b, at, bt = first[0], second[0], first[2], second[2]
    gap = np.sqrt((at[p, 0] - bt[q, 0]) ** 2 + (at[p, 1] - bt[q, 1]) ** 2) - at[p, 2] - bt[q, 2]
    allowed = max(_SIDE_PER_GAP * gap, max(at[p, 3], bt[q, 3]) / 2)
    (i0, i1), (j0, j1) = _span(first, p, allowed), _span(second, q, allowed)
    low, high = len(shares), 0
    for i in range(i0, i1):
        x, y, weight, spread = a[i, 0], a[i, 1], a[i, 2], a[i, 3]
        for j in range(j0, j1):
            square = (x - b[j, 0]) ** 2 + (y - b[j, 1]) ** 2 + spread + b[j, 3]
            bits = np.float64(min(max(square, 1.0), _LARGEST_SQUARE)).view(np.int64)
            lag = int(bits >> _SHIFT) - _FIRST
            share = weight * b[j, 2]
            upper = share * (bits & ((1 << _SHIFT) - 1)) * 0.5**_SHIFT
            shares[np.uint64(lag)] += share - upper
            shares[np.uint64(lag + 1)] += upper
            low, high = min(low, lag), max(high, lag)
    return low, high + 2


@njit(cache=True, nogil=True)
def _histograms(first: _Arrays, second: _Arrays, rows: Ints, columns: Ints) -> tuple[Floats, Ints, Ints]:
    shares = np.zeros(len(LAGS))
    data, lags = np.empty(len(rows) * len(LAGS)), np.empty(len(rows) * len(LAGS), np.int32)
    starts, count = np.zeros(len(rows) + 1, np.int32), 0
    for pair in range(len(rows)):
        low, high = _add_pair(first, second, rows[pair], columns[pair], shares)
        for lag in range(low, high):
            data[count], lags[count], shares[lag] = shares[lag], lag, 0.0
            count += 1
        starts[pair + 1] = count
    return data[:count], lags[:count], starts


@njit(cache=True, nogil=True)
def _means(first: _Arrays, second: _Arrays, rows: Ints, columns: Ints, table: Floats) -> Floats:
    shares, means = np.zeros(len(LAGS)), np.zeros(len(rows))
    for pair in range(len(rows)):
        low, high = _add_pair(first, second, rows[pair], columns[pair], shares)
        for lag in range(low, high):
            means[pair] += shares[lag] * table[lag]
            shares[lag] = 0.0
    return means
