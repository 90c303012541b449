"""Sparse Cholesky factorisation behind one interface."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import qdldl
from scipy import sparse

from spde_hydro.arrays import Floats, Ints


@dataclass(frozen=True)
class Triangular:
    """`Q[order][:, order] = (I + L) diag(d) (I + L)ᵀ`, with L strictly lower, in CSC with sorted rows.

    L holds its whole symbolic pattern, so the first row of a column is its parent in the elimination tree.
    """

    indptr: Ints
    indices: Ints
    data: Floats
    d: Floats
    order: Ints

    @property
    def parents(self) -> Ints:
        """Each column's parent in the elimination tree; -1 at a root."""
        has_parent = np.diff(self.indptr) > 0
        parents = np.full(len(self.d), -1)
        parents[has_parent] = self.indices[self.indptr[:-1][has_parent]]
        return parents

    def coloured(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw `count` columns from N(0, Q), as an array of shape (size, count).

        Solving Q x = column then gives a draw from N(0, Q⁻¹).
        """
        size = len(self.d)
        scaled = np.sqrt(self.d)[:, None] * rng.standard_normal((size, count))
        lower = sparse.csc_array((self.data, self.indices, self.indptr), shape=(size, size))
        return (scaled + lower @ scaled)[np.argsort(self.order)]


class Factor(Protocol):
    """A factorised symmetric positive definite matrix. One thread at a time may use it."""

    @property
    def size(self) -> int:
        """How many entries the factor has."""

    def update(self, matrix: sparse.sparray) -> None:
        """Factorise new values on the same pattern, keeping the symbolic analysis."""

    def solve(self, rhs: Floats) -> Floats:
        """Q⁻¹ rhs, for a vector or the columns of a matrix."""

    def logdet(self) -> float:
        """The logarithm of Q's determinant."""

    def triangular(self) -> Triangular:
        """The factor as plain arrays, which the next `update` may overwrite."""


class QdldlFactor:
    """A simplicial LDLᵀ, for small or very sparse matrices."""

    def __init__(self, matrix: sparse.sparray) -> None:
        try:
            self._solver = qdldl.Solver(_upper(matrix), upper=True)
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError(f"the matrix is not positive definite: {error}") from None
        self._triangular = self._read_factor()

    @property
    def size(self) -> int:
        return len(self._triangular.data)

    def update(self, matrix: sparse.sparray) -> None:
        self._solver.update(_upper(matrix), upper=True)
        self._triangular = self._read_factor()

    def _read_factor(self) -> Triangular:
        """The solver's factor. QDLDL accepts negative pivots, so they are refused here."""
        lower, pivots, order = self._solver.factors()
        if not (pivots > 0).all():
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        return Triangular(lower.indptr, lower.indices, lower.data, pivots, order)

    def solve(self, rhs: Floats) -> Floats:
        if rhs.ndim == 1:
            return self._solver.solve(rhs)
        return np.column_stack([self._solver.solve(np.ascontiguousarray(column)) for column in rhs.T])

    def logdet(self) -> float:
        return float(np.log(self._triangular.d).sum())

    def triangular(self) -> Triangular:
        return self._triangular


def _upper(matrix: sparse.sparray) -> sparse.csc_matrix:
    """The upper triangle, without `sparse.triu`, which takes longer than factorising a small matrix."""
    whole = sparse.csc_array(matrix)
    if not whole.has_canonical_format:
        whole = whole.copy()
        whole.sum_duplicates()
    columns = np.repeat(np.arange(whole.shape[1]), np.diff(whole.indptr))
    # `kept` lists the stored entries whose row is at most their column. A column then starts at the number of
    # kept entries that come before its old start.
    kept = np.flatnonzero(whole.indices <= columns)
    indptr = np.searchsorted(kept, whole.indptr)
    return sparse.csc_matrix((whole.data[kept], whole.indices[kept], indptr), shape=whole.shape)
