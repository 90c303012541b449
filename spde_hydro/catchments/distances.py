"""Distances between all the points of two polygons: their histograms, and means of functions of them.

The mean of f(|x - y|) over x in A and y in B is `histogram @ f(LAGS)`. The histograms depend on the
polygons alone, so a fit computes them once, and each trial variogram costs one sparse product.
"""

from typing import NamedTuple

import numpy as np
from numba import njit
from scipy import sparse

from spde_hydro.arrays import Floats, Ints
from spde_hydro.catchments.catchments import Catchments
from spde_hydro.catchments.cells import LEVELS, RADIUS, SHARE, SIDE, SPREAD, Cells, X, Y, discretise
from spde_hydro.parallel import run_tasks

# The squared lags are the floats with three bits of mantissa, so a shift finds a distance's bin.
_SHIFT = 52 - 3
_FIRST_BIN = 1023 << 3
"""The bits of 1.0, after that shift."""
_LAG_COUNT = 52 * 8 + 1
LAGS: Floats = np.sqrt(((_FIRST_BIN + np.arange(_LAG_COUNT, dtype=np.int64)) << _SHIFT).view(np.float64))
"""The histograms' distances: from 1 m to 67,000 km, about 4% apart."""
_LARGEST_SQUARE = float(LAGS[-2] ** 2)
_SIDE_PER_GAP = 1 / 16
"""Polygons that are apart use cells of up to this share of the gap: coarser ones move kriging weights."""
_PAIRS_A_TASK = 20_000


class _CellArrays(NamedTuple):
    """The fields of `Cells`, in a form that kernels can take."""

    pieces: Floats
    starts: Ints
    extents: Floats

    @classmethod
    def of(cls, cells: Cells) -> "_CellArrays":
        return cls(cells.pieces, cells.starts, cells.extents)


def cells_of(catchments: Catchments) -> Cells:
    """Cut the catchments into weighted grid pieces. The result is cached on the catchments."""
    return catchments.memo("cells", lambda: discretise(catchments.polygons))


def distance_histograms(first: Cells, second: Cells, rows: Ints, columns: Ints) -> sparse.csr_array:
    """The histogram of the distances between polygon `rows[k]` of `first` and `columns[k]` of `second`.

    The shape is (pairs, LAGS), and each row sums to 1.
    """
    tasks = []
    for start in range(0, max(len(rows), 1), _PAIRS_A_TASK):
        batch = slice(start, start + _PAIRS_A_TASK)
        tasks.append((rows[batch], columns[batch]))
    return sparse.vstack(list(run_tasks(_histogram_task, (first, second), tasks)), format="csr")


def mean_between(first: Cells, second: Cells, table: Floats) -> Floats:
    """The mean of f(distance) between each polygon of `first` (rows) and `second`, for `table = f(LAGS)`."""
    task_count = min(len(first), len(first) * len(second) // _PAIRS_A_TASK + 1)
    tasks = np.array_split(np.arange(len(first)), task_count)
    return np.concatenate(list(run_tasks(_between_task, (first, second, table), tasks)))


def mean_within(cells: Cells, table: Floats) -> Floats:
    """The mean of f(distance) over the pairs of points in each polygon, for `table = f(LAGS)`."""
    arrays = _CellArrays.of(cells)
    polygons = np.arange(len(cells))
    return _means(arrays, arrays, polygons, polygons, table)


def ghosh_distances(first: Cells, second: Cells) -> Floats:
    """Shape (first, second): the mean distance from a point of one polygon to a point of the other."""
    return mean_between(first, second, LAGS)


def _histogram_task(shared: tuple[Cells, Cells], pairs: tuple[Ints, Ints]) -> sparse.csr_array:
    """The distance histograms of one batch of pairs of polygons, of shape (pairs, LAGS).

    `shared` holds two sets of polygons, and `pairs` has each pair's index in the first set and in the second.
    """
    first, second = shared
    rows, columns = (np.ascontiguousarray(indices, dtype=np.int64) for indices in pairs)
    shares, lags, starts = _histograms(_CellArrays.of(first), _CellArrays.of(second), rows, columns)
    # The copies let go of the kernel's far larger buffers.
    return sparse.csr_array((shares.copy(), lags.copy(), starts), shape=(len(rows), len(LAGS)))


def _between_task(shared: tuple[Cells, Cells, Floats], rows: Ints) -> Floats:
    """Average a function of distance between the polygons `rows` of one set and all those of another.

    `shared` holds the two sets, and the function's values at `LAGS`. The shape is (rows, second set).
    """
    first, second, table = shared
    pair_rows = np.repeat(rows, len(second))
    pair_columns = np.tile(np.arange(len(second)), len(rows))
    means = _means(_CellArrays.of(first), _CellArrays.of(second), pair_rows, pair_columns, table)
    return means.reshape(len(rows), len(second))


@njit(cache=True, nogil=True)
def _coarsest_pieces(cells: _CellArrays, polygon: int, widest: float) -> tuple[int, int]:
    """The range of rows in `cells.pieces` that holds a polygon at a suitable resolution.

    That is the coarsest level whose cells are no wider than `widest`, or the finest level if all are wider.
    The last level, which is the whole polygon as one piece, serves if the polygon itself is that narrow.
    """
    level = 0
    next_side = 2 * cells.extents[polygon, SIDE]
    while level < LEVELS - 2 and next_side <= widest:
        level += 1
        next_side *= 2
    if 2 * cells.extents[polygon, RADIUS] <= widest:
        level = LEVELS - 1
    return cells.starts[polygon * LEVELS + level], cells.starts[polygon * LEVELS + level + 1]


@njit(cache=True, nogil=True)
def _add_pair(
    first: _CellArrays, second: _CellArrays, row: int, column: int, shares: Floats
) -> tuple[int, int]:
    """Add the histogram of the distances between polygon `row` of `first` and `column` of `second`.

    It is added to `shares`, which has a bin for each of `LAGS`. Returns the start and the end of the range of
    bins that changed. Polygons that are far apart are taken at a coarser resolution.

    The weight of each pair of pieces is split linearly between the two bins around its squared distance. The
    variance of position within both pieces is added to that squared distance. This makes the mean distance
    right to second order, and keeps every mixture of Gaussian covariances positive definite.
    """
    dx = first.extents[row, X] - second.extents[column, X]
    dy = first.extents[row, Y] - second.extents[column, Y]
    gap = np.sqrt(dx**2 + dy**2) - first.extents[row, RADIUS] - second.extents[column, RADIUS]
    larger_side = max(first.extents[row, SIDE], second.extents[column, SIDE])
    widest = max(_SIDE_PER_GAP * gap, larger_side / 2)
    first_start, first_end = _coarsest_pieces(first, row, widest)
    second_start, second_end = _coarsest_pieces(second, column, widest)

    first_pieces, second_pieces = first.pieces, second.pieces
    low, high = len(shares), 0
    for i in range(first_start, first_end):
        x, y = first_pieces[i, X], first_pieces[i, Y]
        weight = first_pieces[i, SHARE]
        spread = first_pieces[i, SPREAD]
        for j in range(second_start, second_end):
            squared_distance = (
                (x - second_pieces[j, X]) ** 2
                + (y - second_pieces[j, Y]) ** 2
                + spread
                + second_pieces[j, SPREAD]
            )
            # The float's leading bits give its bin, and the other bits its place within the bin.
            bits = np.float64(min(max(squared_distance, 1.0), _LARGEST_SQUARE)).view(np.int64)
            lag = int(bits >> _SHIFT) - _FIRST_BIN
            bits_within_bin = bits & ((1 << _SHIFT) - 1)
            share = weight * second_pieces[j, SHARE]
            upper_share = share * bits_within_bin * 0.5**_SHIFT
            shares[np.uint64(lag)] += share - upper_share
            shares[np.uint64(lag + 1)] += upper_share
            low, high = min(low, lag), max(high, lag)
    return low, high + 2


@njit(cache=True, nogil=True)
def _histograms(
    first: _CellArrays, second: _CellArrays, rows: Ints, columns: Ints
) -> tuple[Floats, Ints, Ints]:
    """Compute the distance histogram of each pair: polygon `rows[k]` of `first`, `columns[k]` of `second`.

    Returns the data, the indices and the row pointers of a CSR matrix of shape (pairs, LAGS).
    """
    shares = np.zeros(len(LAGS))
    data = np.empty(len(rows) * len(LAGS))
    lags = np.empty(len(rows) * len(LAGS), np.int32)
    starts = np.zeros(len(rows) + 1, np.int32)
    count = 0
    for pair in range(len(rows)):
        low, high = _add_pair(first, second, rows[pair], columns[pair], shares)
        for lag in range(low, high):
            data[count] = shares[lag]
            lags[count] = lag
            shares[lag] = 0.0
            count += 1
        starts[pair + 1] = count
    return data[:count], lags[:count], starts


@njit(cache=True, nogil=True)
def _means(first: _CellArrays, second: _CellArrays, rows: Ints, columns: Ints, table: Floats) -> Floats:
    """The mean of f(distance) between polygon `rows[k]` of `first` and `columns[k]` of `second`.

    `table` holds f at the distances `LAGS`, so each mean is the pair's distance histogram times `table`.
    """
    shares = np.zeros(len(LAGS))
    means = np.zeros(len(rows))
    for pair in range(len(rows)):
        low, high = _add_pair(first, second, rows[pair], columns[pair], shares)
        for lag in range(low, high):
            means[pair] += shares[lag] * table[lag]
            shares[lag] = 0.0
    return means
