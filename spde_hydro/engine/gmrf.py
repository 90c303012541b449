"""A sparse Gaussian under linear constraints, which are imposed by kriging."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from spde_hydro.arrays import Floats, Ints
from spde_hydro.lazy import cached_property
from spde_hydro.linalg.factor import Factor
from spde_hydro.linalg.selected import Selected

_LARGE_FACTOR = 300_000


class LatentPrior(NamedTuple):
    """The prior N(mean, precision⁻¹) of the latent variables x, given `constraints @ x = 0`."""

    precision: sparse.csc_array
    logdet: float
    """The precision's log-determinant under the constraints. A flat direction counts as 2π."""
    constraints: sparse.csr_array
    pins: sparse.csr_array
    """Rows E that make the precision plus EᵀE proper, where only the constraints make it so."""
    mean: Floats

    @classmethod
    def unconstrained(cls, precision: sparse.csc_array, logdet: float) -> "LatentPrior":
        """A prior with the mean zero and no constraints."""
        size = precision.shape[0]
        no_rows = sparse.csr_array((0, size))
        return cls(precision, logdet, no_rows, no_rows, np.zeros(size))

    @property
    def pinned_precision(self) -> sparse.csc_array:
        """The precision plus EᵀE, where the rows E of `pins` make a singular precision positive definite."""
        if not self.pins.nnz:
            return self.precision
        return sparse.csc_array(self.precision + self.pins.T @ self.pins)

    def pull(self, x: Floats) -> Floats:
        """Q (x - mean) for the precision Q, which is minus the gradient of the log density at x."""
        return self.precision @ (x - self.mean)


def pins_for(constraints: sparse.csr_array) -> sparse.csr_array:
    """Choose one variable for each constraint, and return the rows of the identity that select them.

    Adding a precision to these variables, which pins them, makes a matrix definite if the constraints span
    its null space. QR with column pivoting chooses variables on which the constraints are linearly
    independent.
    """
    count, size = constraints.shape
    picked = np.empty(0, int)
    if count:
        _, pivots = linalg.qr(constraints.toarray(), mode="r", pivoting=True)
        picked = pivots[:count].astype(int)
    return sparse.csr_array((np.ones(count), (np.arange(count), picked)), (count, size))


class GMRF:
    """The Gaussian N(0, Q⁻¹) given the constraints C x = 0. It is valid until its `factor` is overwritten.

    If Q is singular, the Cholesky factor is that of Q + EᵀE, where the rows E of `pins` each add a precision
    to one variable. Woodbury's formula takes that addition out again, exactly. So the covariance is the
    inverse of the factorised matrix plus a term of low rank, root diag(signs) rootᵀ, in which a constraint
    has the sign -1 and a pin +1.
    """

    def __init__(
        self, factor: Factor, constraints: sparse.csr_array, pins: sparse.csr_array | None = None
    ) -> None:
        self.factor = factor
        self._logdet = factor.logdet()
        self._root = np.empty((constraints.shape[1], 0))
        self._signs = np.empty(0)
        if constraints.shape[0]:
            solved = self.solve(constraints.T.toarray())
            self._add_low_rank(solved, constraints @ solved, sign=-1)
        if pins is not None and pins.shape[0]:
            solved = self.solve(pins.T.toarray())
            self._add_low_rank(solved, np.eye(pins.shape[0]) - pins @ solved, sign=1)

    def _add_low_rank(self, solved: Floats, middle: Floats, sign: int) -> None:
        """Add `sign * solved @ middle⁻¹ @ solved.T` to the covariance, and log|middle| to the determinant."""
        lower = np.linalg.cholesky(middle)
        self._root = np.hstack([self._root, np.linalg.solve(lower, solved.T).T])
        self._signs = np.r_[self._signs, np.full(len(middle), sign)]
        self._logdet += 2 * np.log(lower.diagonal()).sum()

    @property
    def is_large(self) -> bool:
        """Whether a factorisation costs many solves."""
        return self.factor.size > _LARGE_FACTOR

    def logdet(self) -> float:
        """The log-determinant of the precision on the constraints' null space, plus that of C Cᵀ."""
        return self._logdet

    def solve(self, rhs: Floats) -> Floats:
        """The covariance times `rhs`."""
        return self.factor.solve(rhs) + self._root @ ((rhs.T @ self._root) * self._signs).T

    def variances(self, rows: sparse.csr_array) -> Floats:
        """The variance of each entry of `rows @ x`."""
        return np.maximum(self._selected.variances(rows) + (rows @ self._root) ** 2 @ self._signs, 0)

    def entries(self, rows: Ints, columns: Ints) -> Floats:
        """The covariance at each (row, column). The factorised matrix must have entries there."""
        covariances = self._selected.entries(rows, columns)
        for sign, root in zip(self._signs, self._root.T, strict=True):
            covariances += sign * root[rows] * root[columns]
        return covariances

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw from the Gaussian; shape (variables, count).

        A draw from the factorised matrix is conditioned on the constraints by kriging. Independent noise then
        restores the variance that the pins removed.
        """
        # These columns have the factorised matrix as their covariance, so solving with it gives the draws.
        coloured = self.factor.triangular().coloured(count, rng)
        is_constraint = self._signs < 0
        of_constraints = -self._root[:, is_constraint].T @ coloured
        of_pins = rng.standard_normal(((~is_constraint).sum(), count))
        return self.factor.solve(coloured) + self._root @ np.vstack([of_constraints, of_pins])

    @cached_property
    def _selected(self) -> Selected:
        """The factor's inverse, on the factor's own pattern."""
        return Selected.of(self.factor.triangular())
