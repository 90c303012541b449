"""Results for some rows each, which add up to a result for all the rows."""

from collections.abc import Callable, Iterable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from spde_hydro.arrays import Floats, Ints
from spde_hydro.models.estimate import each
from spde_hydro.scratch import Scratch

T = TypeVar("T")


class WeightedPiece(NamedTuple, Generic[T]):
    """A nest of named tuples whose arrays are for these ascending `rows`, and its weight on each row."""

    rows: Ints
    weights: Floats
    arrays: T


class Blend(Generic[T]):
    """The weighted sum of pieces, which is worked out for a stretch of rows at a time."""

    def __init__(self, pieces: Iterable[WeightedPiece[T]], size: int) -> None:
        self.size = size
        self.scratch = Scratch()
        self._pieces = [piece._replace(arrays=each(self.scratch.keep, piece.arrays)) for piece in pieces]

    def take(self, rows: slice = slice(None)) -> T:
        return self.select(lambda arrays: arrays, rows)

    def select(self, part: Callable[[T], Any], rows: slice, columns: slice | None = None) -> Any:
        """Only a `part` of the nest, and perhaps only some `columns` of its arrays."""
        first, last, _ = rows.indices(self.size)

        def zeros(kept: Any) -> Floats:
            shape = kept.shape[1:] if columns is None else (len(range(kept.shape[1])[columns]),)
            return np.zeros((last - first, *shape))

        totals = each(zeros, part(self._pieces[0].arrays))
        for piece in self._pieces:
            inside = slice(*np.searchsorted(piece.rows, [first, last]).tolist())
            if inside.start == inside.stop:
                continue

            def add(total: Floats, kept: Any, piece: WeightedPiece = piece, inside: slice = inside) -> None:
                values = kept[inside] if columns is None else kept[inside][:, columns]
                total[piece.rows[inside] - first] += (piece.weights[inside] * values.T).T

            each(add, totals, part(piece.arrays))
        return totals
