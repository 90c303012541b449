"""A sparse Gaussian under linear constraints, which are imposed by kriging."""

import numpy as np
from scipy import sparse

from spde_hydro.arrays import Floats
from spde_hydro.lazy import cached_property
from spde_hydro.linalg.factor import Factor
from spde_hydro.linalg.selected import Selected


class GMRF:
    """N(0, Q⁻¹) given C x = 0. It is valid only until the factor is updated."""

    def __init__(self, factor: Factor, constraints: sparse.csr_array) -> None:
        self.factor = factor
        self._root, self.constraint_logdet = np.empty(constraints.shape[::-1]), 0.0
        if constraints.shape[0]:
            solved = factor.solve(constraints.T.toarray())
            lower = np.linalg.cholesky(constraints @ solved)
            self._root = np.linalg.solve(lower, solved.T).T
            self.constraint_logdet = 2 * np.log(lower.diagonal()).sum()

    def logdet(self) -> float:
        """Of the precision on the constraints' null space, up to a constant."""
        return self.factor.logdet() + self.constraint_logdet

    def solve(self, rhs: Floats) -> Floats:
        """The covariance times `rhs`."""
        return self.factor.solve(rhs) - self._root @ (self._root.T @ rhs)

    def variances(self, rows: sparse.csr_array) -> Floats:
        return np.maximum(self._selected.variances(rows) - ((rows @ self._root) ** 2).sum(axis=1), 0)

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        """Shape (variables, count)."""
        return self.solve(self.factor.triangular().coloured(count, rng))

    @cached_property
    def _selected(self) -> Selected:
        return Selected.of(self.factor.triangular())
