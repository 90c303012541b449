"""Results for some rows each, which add up to a result for all the rows."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.models.estimate import map_arrays
from spde_hydro.scratch import Kept, Scratch

T = TypeVar("T")
Part = TypeVar("Part")


class WeightedPiece(NamedTuple, Generic[T]):
    """A nest of named tuples whose arrays are for these ascending `rows`, and its weight on each row."""

    rows: Ints
    weights: Floats
    arrays: T


class Blend(Generic[T]):
    """The weighted sum of pieces, each of which has arrays for only some of `size` rows.

    A piece's arrays are in nested named tuples, and are kept in scratch storage. The sum is computed on
    request, for a slice of the rows.
    """

    def __init__(self, pieces: Iterable[WeightedPiece[T]], size: int) -> None:
        self.size = size
        self.scratch = Scratch()
        self._pieces = [
            piece._replace(arrays=map_arrays(self.scratch.keep, piece.arrays)) for piece in pieces
        ]

    def take(self, rows: slice = slice(None)) -> T:
        """The sum for these rows."""
        return self.select(lambda arrays: arrays, rows)

    def select(self, part: Callable[[T], Part], rows: slice, columns: slice | None = None) -> Part:
        """The weighted sum for these `rows`, of only the arrays that the function `part` picks from a piece.

        With `columns`, only those columns of the arrays are summed.
        """
        first, last, _ = rows.indices(self.size)

        def zeros(kept: Kept) -> Floats:
            if columns is None:
                return np.zeros((last - first, *kept.shape[1:]))
            return np.zeros((last - first, len(range(kept.shape[1])[columns])))

        def add(piece: WeightedPiece[T], inside: slice, total: Floats, kept: Kept) -> None:
            values = kept[inside]
            if columns is not None:
                values = values[:, columns]
            total[piece.rows[inside] - first] += (piece.weights[inside] * values.T).T

        totals = map_arrays(zeros, part(self._pieces[0].arrays))
        for piece in self._pieces:
            start, stop = np.searchsorted(piece.rows, [first, last]).tolist()
            if start < stop:
                map_arrays(partial(add, piece, slice(start, stop)), totals, part(piece.arrays))
        return totals
