"""Sparse Cholesky factorisation behind one interface."""

from dataclasses import dataclass
from typing import Any, Protocol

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
        """In the elimination tree; -1 at a root."""
        parents, inner = np.full(len(self.d), -1), np.diff(self.indptr) > 0
        parents[inner] = self.indices[self.indptr[:-1][inner]]
        return parents

    def coloured(self, count: int, rng: np.random.Generator) -> Floats:
        """Shape (size, count): normal columns with covariance Q, so that solving for them gives Q⁻¹."""
        scaled = np.sqrt(self.d)[:, None] * rng.standard_normal((len(self.d), count))
        lower = sparse.csc_array((self.data, self.indices, self.indptr), shape=2 * self.d.shape)
        return (scaled + lower @ scaled)[np.argsort(self.order)]


class Factor(Protocol):
    """A factorised symmetric positive definite matrix. One thread at a time may use it."""

    @property
    def size(self) -> int:
        """How many entries the factor has."""

    def update(self, matrix: Any) -> None:
        """Factorise new values on the same pattern, keeping the symbolic analysis."""

    def solve(self, rhs: Floats) -> Floats:
        """Q⁻¹ rhs, for a vector or the columns of a matrix."""

    def logdet(self) -> float: ...

    def triangular(self) -> Triangular: ...


class QdldlFactor:
    """A simplicial LDLᵀ, for small or very sparse matrices."""

    def __init__(self, matrix: Any) -> None:
        try:
            self._solver = qdldl.Solver(_upper(matrix), upper=True)
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError(f"the matrix is not positive definite: {error}") from None
        self._read()

    @property
    def size(self) -> int:
        return len(self._triangular.data)

    def update(self, matrix: Any) -> None:
        self._solver.update(_upper(matrix), upper=True)
        self._read()

    def _read(self) -> None:
        lower, d, order = self._solver.factors()
        if not (d > 0).all():
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        self._triangular = Triangular(lower.indptr, lower.indices, lower.data, d, order)

    def solve(self, rhs: Floats) -> Floats:
        if rhs.ndim == 1:
            return self._solver.solve(rhs)
        return np.column_stack([self._solver.solve(np.ascontiguousarray(column)) for column in rhs.T])

    def logdet(self) -> float:
        return float(np.log(self._triangular.d).sum())

    def triangular(self) -> Triangular:
        return self._triangular


def _upper(matrix: Any) -> sparse.csc_matrix:
    """`sparse.triu` takes longer than the factorisation of a small matrix."""
    whole = sparse.csc_array(matrix)
    if not whole.has_canonical_format:
        whole = whole.copy()
        whole.sum_duplicates()
    columns = np.repeat(np.arange(whole.shape[1]), np.diff(whole.indptr))
    kept = np.flatnonzero(whole.indices <= columns)
    indptr = np.searchsorted(kept, whole.indptr)
    return sparse.csc_matrix((whole.data[kept], whole.indices[kept], indptr), shape=whole.shape)
