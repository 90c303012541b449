"""A sparse Gaussian under linear constraints, which are imposed by kriging."""

import numpy as np
from scipy import linalg, sparse

from spde_hydro.arrays import Floats, Ints
from spde_hydro.lazy import cached_property
from spde_hydro.linalg.factor import Factor
from spde_hydro.linalg.selected import Selected

_LARGE_FACTOR = 300_000


def pinned(constraints: sparse.csr_array) -> sparse.csr_array:
    """Rows that pick one variable for each constraint, and so hold what the constraints hold."""
    count, size = constraints.shape
    pivots = linalg.qr(constraints.toarray(), mode="r", pivoting=True)[1][:count] if count else []
    return sparse.csr_array((np.ones(count), (np.arange(count), np.array(pivots, int))), (count, size))


class GMRF:
    """N(0, Q⁻¹) given C x = 0. It is valid only until the factor is updated.

    Where only the constraints make Q proper, the factor is of Q + EᵀE, for `pins` E. They are taken out
    again, exactly, by Woodbury's formula. So the covariance is the factor's inverse plus a term of low rank.
    """

    def __init__(
        self, factor: Factor, constraints: sparse.csr_array, pins: sparse.csr_array | None = None
    ) -> None:
        self.factor, self._logdet = factor, factor.logdet()
        self._root, self._signs = np.empty((constraints.shape[1], 0)), np.empty(0)
        for rows, sign in ((constraints, -1), (pins, 1)):
            if rows is not None and rows.shape[0]:
                solved = self.solve(rows.T.toarray())
                lower = np.linalg.cholesky(
                    rows @ solved if sign < 0 else np.eye(rows.shape[0]) - rows @ solved
                )
                self._root = np.hstack([self._root, np.linalg.solve(lower, solved.T).T])
                self._signs = np.r_[self._signs, np.full(rows.shape[0], sign)]
                self._logdet += 2 * np.log(lower.diagonal()).sum()

    @property
    def is_large(self) -> bool:
        """Whether a factorisation costs many solves."""
        return self.factor.size > _LARGE_FACTOR

    def logdet(self) -> float:
        """Of the precision on the constraints' null space, plus that of C Cᵀ."""
        return self._logdet

    def solve(self, rhs: Floats) -> Floats:
        """The covariance times `rhs`."""
        return self.factor.solve(rhs) + self._root @ ((rhs.T @ self._root) * self._signs).T

    def variances(self, rows: sparse.csr_array) -> Floats:
        return np.maximum(self._selected.variances(rows) + (rows @ self._root) ** 2 @ self._signs, 0)

    def entries(self, rows: Ints, columns: Ints) -> Floats:
        """Of the covariance, where the factorised matrix has entries."""
        found = self._selected.entries(rows, columns)
        for sign, root in zip(self._signs, self._root.T, strict=True):
            found += sign * root[rows] * root[columns]
        return found

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        """Shape (variables, count)."""
        coloured, held = self.factor.triangular().coloured(count, rng), self._signs < 0
        weights = np.vstack([-self._root[:, held].T @ coloured, rng.standard_normal(((~held).sum(), count))])
        return self.factor.solve(coloured) + self._root @ weights

    @cached_property
    def _selected(self) -> Selected:
        return Selected.of(self.factor.triangular())
