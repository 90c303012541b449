"""Ordinary kriging weights whose absolute values have a bounded sum."""

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import nnls

from spde_hydro.arrays import Floats

_CONSTRAINT = 100.0
_SMALLEST_EIGENVALUE = 1e-9


def bounded_weights(among: Floats, to_target: Floats, limit: float) -> tuple[Floats, float]:
    """The w that minimises the error variance, with Σw = 1 and Σ|w| ≤ `limit`; and that variance.

    Given semivariances among the data and to the target, the variance is wᵀCw, where
    C_ij = γ_i0 + γ_j0 - γ_ij. With w = u - v, Σu = (limit + 1) / 2 and Σv = (limit - 1) / 2, this is
    least squares in u, v ≥ 0; where the bound is slack, u and v overlap.
    """
    values, vectors = eigh(to_target[:, None] + to_target - among, driver="evd")
    top = max(values[-1], np.finfo(float).tiny)
    # Tabulation errors can make the smallest eigenvalues negative, and the weights would exploit them.
    root = (vectors * np.sqrt(np.maximum(np.abs(values) / top, _SMALLEST_EIGENVALUE))).T
    size = len(values)
    system = np.vstack([np.hstack([root, -root]), _CONSTRAINT * np.kron(np.eye(2), np.ones(size))])
    sums = _CONSTRAINT * np.array([limit + 1, limit - 1]) / 2
    parts = nnls(system, np.append(np.zeros(size), sums), maxiter=100 * size)[0]
    weights = parts[:size] - parts[size:]
    weights /= weights.sum()
    return weights, float(top * np.sum((root @ weights) ** 2))
