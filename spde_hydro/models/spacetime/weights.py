"""Ordinary kriging weights whose absolute values have a bounded sum."""

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import nnls

from spde_hydro.arrays import Floats

_CONSTRAINT_WEIGHT = 100.0
"""The two sums are rows of the least-squares problem, which weigh so much that they nearly hold."""
_SMALLEST_EIGENVALUE = 1e-9


def bounded_weights(among: Floats, to_target: Floats, limit: float) -> tuple[Floats, float]:
    """The ordinary kriging weights w with Σw = 1 and Σ|w| ≤ `limit`, and their error variance.

    `among` has the semivariances γ_ij among the data, and `to_target` their semivariances γ_i0 to the target.
    The error variance is wᵀCw, where C_ij = γ_i0 + γ_j0 - γ_ij. Writing w = u - v, with Σu = (limit + 1) / 2
    and Σv = (limit - 1) / 2, makes its minimum a non-negative least-squares problem in u and v. If Σ|w| is
    below the limit, some entries are positive in both u and v.
    """
    eigenvalues, vectors = eigh(to_target[:, None] + to_target - among, driver="evd")
    largest = max(eigenvalues[-1], np.finfo(float).tiny)
    # Tabulation errors can make the smallest eigenvalues negative, and the weights would exploit them.
    root = (vectors * np.sqrt(np.maximum(np.abs(eigenvalues) / largest, _SMALLEST_EIGENVALUE))).T
    size = len(eigenvalues)
    variance_rows = np.hstack([root, -root])
    sum_rows = _CONSTRAINT_WEIGHT * np.kron(np.eye(2), np.ones(size))
    sums = _CONSTRAINT_WEIGHT * np.array([limit + 1, limit - 1]) / 2
    u_and_v, _ = nnls(
        np.vstack([variance_rows, sum_rows]), np.append(np.zeros(size), sums), maxiter=100 * size
    )
    weights = u_and_v[:size] - u_and_v[size:]
    weights /= weights.sum()
    return weights, float(largest * np.sum((root @ weights) ** 2))
