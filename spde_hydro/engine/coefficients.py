"""Whether the data determine the coefficients, and coordinates in which they are well conditioned."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse

from spde_hydro.arrays import Floats, Ints
from spde_hydro.errors import InputError, listed

_MOST_INFLATION = 1e4
_COLLINEAR = 1e-13
_WHITENING_ROUNDS = 3
_ADVICE = "or give FixedEffects an sd"


def whitening(design: sparse.csr_array, names: Sequence[str]) -> Floats:
    """A triangular matrix T such that no column of `design @ T` is nearly a sum of the others.

    Columns that nearly are, as raw coordinates and an intercept, are made orthonormal. The others are only
    scaled, so that indicators stay sparse. A design that is not of full rank is refused.
    """
    norms = column_norms(design)
    if not norms.all():
        unseen = listed(name for name, norm in zip(names, norms, strict=True) if norm == 0)
        raise InputError(
            f"the model is not identified: no observed row depends on {unseen}. Remove it, {_ADVICE}"
        )
    change = np.diag(1 / norms)
    for _ in range(_WHITENING_ROUNDS):
        scaled = design @ sparse.csr_array(change)
        inflated = _inflated_columns(scaled)
        if not len(inflated):
            break
        # With these rows of zeros the triangle is square, even if the design has few rows.
        padded = np.vstack([scaled[:, inflated].toarray(), np.zeros((len(inflated), len(inflated)))])
        triangle = np.asarray(np.linalg.qr(padded, mode="r"))
        null_direction = _null_direction(triangle, design.shape[0])
        if null_direction is not None:
            direction = change[:, inflated[: len(null_direction)]] @ null_direction
            culprits = listed(names_along(direction, norms, names))
            raise InputError(f"the model is not identified: {culprits} are collinear. Remove one, {_ADVICE}")
        change[:, inflated] = change[:, inflated] @ linalg.solve_triangular(triangle, np.eye(len(inflated)))
    return change


def column_norms(design: sparse.csr_array) -> Floats:
    return np.sqrt((design * design).sum(axis=0))


def names_along(direction: Floats, norms: Floats, names: Sequence[str]) -> list[str]:
    """Name the coefficients that have more than a negligible entry in the vector `direction`.

    Each entry is first multiplied by the norm of its design column, so that units do not matter.
    """
    shares = norms * abs(direction)
    return np.array(names)[shares > 1e-6 * shares.max()].tolist()


def _inflated_columns(scaled: sparse.csr_array) -> Ints:
    """The columns of unit length whose variance inflation, the diagonal of (XᵀX)⁻¹, is large."""
    eigenvalues, eigenvectors = np.linalg.eigh((scaled.T @ scaled).toarray())
    inflations = eigenvectors**2 @ (1 / eigenvalues.clip(1e-15))
    return np.flatnonzero(inflations > _MOST_INFLATION)


def _null_direction(triangle: Floats, row_count: int) -> Floats | None:
    """Find a linear dependence among a matrix's columns, from the factor R of its QR decomposition.

    Returns weights with which the columns up to the first dependent one add up to zero, or None if the
    columns are independent. The matrix's `row_count` sets the tolerance for rounding.
    """
    is_dependent = abs(triangle.diagonal()) < _COLLINEAR * np.sqrt(row_count)
    if not is_dependent.any():
        return None
    first = is_dependent.argmax()
    return np.r_[linalg.solve_triangular(triangle[:first, :first], triangle[:first, first]), -1]


def separating_direction(design: sparse.csr_array, signs: Floats, held: sparse.csr_array) -> Floats | None:
    """Find a direction of the coefficients in which the likelihood rises for ever, or return None.

    This is the linear programme of Konis (2007) for separated data. `signs` is 1 for a row that fits best
    with a predictor of +∞, -1 for one that fits best at -∞, and 0 for the other rows. The direction must not
    move the predictor of those other rows, and its product with the matrix `held` must be zero.
    """
    from scipy.optimize import linprog

    if not signs.any() or not design.shape[1]:
        return None
    design = design * np.sqrt(design.shape[0])
    rising = design[signs != 0] * signs[signs != 0, None]
    unmoved = sparse.vstack([design[signs == 0], held])
    solution = linprog(
        -rising.sum(axis=0),
        A_ub=-rising,
        b_ub=np.zeros(rising.shape[0]),
        A_eq=unmoved,
        b_eq=np.zeros(unmoved.shape[0]),
        bounds=(-1, 1),
    )
    return solution.x if solution.success and solution.fun < -1e-4 else None


def flat_log_density(
    design: sparse.csr_array, row_weights: Floats, constraints: sparse.csr_array, spread: float
) -> float:
    """The constant log density of a flat prior on the coefficients of the p columns X of `design`.

    The density is |XᵀWX|^½ / (√(2π) spread)^(p - 1), where the diagonal W holds the `row_weights`,
    scaled to sum to 1. With it, the marginal likelihood does not depend on the covariates' units. An
    intercept contributes the factor 1. Each other column contributes the peak of a normal prior under which
    one sd of the covariate moves the predictor by `spread`. If the coefficients have `constraints`, the
    density is 1.
    """
    count = design.shape[1]
    if not count or constraints.nnz:
        return 0.0
    weighed = sparse.csr_array(design * np.sqrt(row_weights / row_weights.sum())[:, None])
    try:
        change = whitening(weighed, [str(k) for k in range(count)])
    except InputError:  # the columns differ only in rows of weight 0, such as a Cox process's points
        return 0.0
    whitened = weighed @ sparse.csr_array(change)
    whitened_logdet = np.linalg.slogdet((whitened.T @ whitened).toarray()).logabsdet
    logdet = whitened_logdet - 2 * np.linalg.slogdet(change).logabsdet
    return float(logdet / 2 - (count - 1) * np.log(np.sqrt(2 * np.pi) * spread))
