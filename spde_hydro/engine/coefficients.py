"""Whether the data determine the coefficients, and coordinates in which they are well conditioned."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg, sparse

from spde_hydro.arrays import Floats
from spde_hydro.errors import InputError, listed

_INFLATION = 1e4
_COLLINEAR = 1e-13
_ADVICE = "or give FixedEffects an sd"


def whitening(design: sparse.csr_array, names: Sequence[str]) -> Floats:
    """T, such that no column of `design` @ T is nearly a sum of the others, as raw coordinates and a 1 are.

    The other columns are only scaled, so that indicators stay sparse.
    """
    sizes = np.sqrt((design * design).sum(axis=0))
    if not sizes.all():
        unseen = listed(name for name, size in zip(names, sizes, strict=True) if not size)
        raise InputError(
            f"the model is not identified: no observed row depends on {unseen}. Remove it, {_ADVICE}"
        )
    change = np.diag(1 / sizes)
    for _ in range(3):
        scaled = design @ sparse.csr_array(change)
        values, vectors = np.linalg.eigh((scaled.T @ scaled).toarray())
        if not len(near := np.flatnonzero(vectors**2 @ (1 / values.clip(1e-15)) > _INFLATION)):
            break
        root: Any = np.linalg.qr(np.vstack([scaled[:, near].toarray(), np.zeros(2 * near.shape)]), mode="r")
        if (flat := abs(root.diagonal()) < _COLLINEAR * np.sqrt(design.shape[0])).any():
            k = flat.argmax()
            shares = sizes * abs(
                change[:, near[: k + 1]] @ np.r_[linalg.solve_triangular(root[:k, :k], root[:k, k]), -1]
            )
            culprits = listed(np.array(names)[shares > 1e-6 * shares.max()])
            raise InputError(f"the model is not identified: {culprits} are collinear. Remove one, {_ADVICE}")
        change[:, near] = change[:, near] @ linalg.solve_triangular(root, np.eye(len(near)))
    return change


def separation(design: sparse.csr_array, signs: Floats, held: sparse.csr_array) -> Floats | None:
    """A direction of the coefficients in which the likelihood rises for ever, if any (Konis, 2007).

    `signs` is 1 or -1 in the rows that fit best at that infinity, and 0 in the others. The direction must
    keep the rows of `held` at zero.
    """
    from scipy.optimize import linprog

    if not signs.any() or not design.shape[1]:
        return None
    design = design * np.sqrt(design.shape[0])
    moving, still = design[signs != 0] * signs[signs != 0, None], sparse.vstack([design[signs == 0], held])
    zeros = np.zeros(moving.shape[0]), np.zeros(still.shape[0])
    found = linprog(-moving.sum(axis=0), -moving, zeros[0], still, zeros[1], bounds=(-1, 1))
    return found.x if found.success and found.fun < -1e-4 else None


def flat_log_density(design: sparse.csr_array, sizes: Floats, held: sparse.csr_array, spread: float) -> float:
    """The log density of the flat prior of these columns' coefficients, such that their units do not matter.

    It is |XᵀWX|^½ / (√(2π) spread)^(p - 1), with the rows' shares of `sizes` in W. For an intercept it is 1.
    For each other column it is the peak of a normal prior under which one sd of the covariate moves the
    predictor by its `spread`. Under constraints it stays 1.
    """
    count = design.shape[1]
    if not count or held.nnz:
        return 0.0
    weighed = sparse.csr_array(design * np.sqrt(sizes / sizes.sum())[:, None])
    try:
        change = whitening(weighed, list(map(str, range(count))))
    except InputError:  # only a Cox process's points tell them apart
        return 0.0
    whitened = weighed @ sparse.csr_array(change)
    logdet = np.linalg.slogdet((whitened.T @ whitened).toarray())[1] - 2 * np.linalg.slogdet(change)[1]
    return float(logdet / 2 - (count - 1) * np.log(np.sqrt(2 * np.pi) * spread))
