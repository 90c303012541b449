"""A user's numbers as finite arrays and sparse matrices. `what` names the input in a refusal."""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from spde_hydro.arrays import Floats, floats
from spde_hydro.errors import InputError, listed

MatrixLike: TypeAlias = ArrayLike | sparse.sparray | sparse.spmatrix
"""A dense or a sparse matrix."""


def finite_numbers(given: ArrayLike, what: str) -> Floats:
    """Copy finite numbers of any shape into an array."""
    dtype = getattr(given, "dtype", None)
    if getattr(dtype, "kind", None) in ("m", "M"):
        raise InputError(
            f"{what} must be numbers, not dates: give the year, the month or the day of the year"
        )
    try:
        numbers = floats(given)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be numbers: {error}") from None
    if not np.isfinite(numbers).all():
        is_bad = np.atleast_1d(~np.isfinite(numbers))
        rows = np.unique(np.nonzero(is_bad)[0])
        raise InputError(
            f"{what} must be finite, but rows {listed(rows)} (counted from 0) are missing or infinite"
        )
    return numbers


def finite_vector(given: ArrayLike, what: str, row_count: int | None = None) -> Floats:
    """Copy a finite number for each row into a vector."""
    numbers = finite_numbers(given, what)
    if numbers.ndim != 1 or row_count not in (None, len(numbers)):
        which = f"of the {row_count} rows" if row_count else "row"
        raise InputError(f"{what} must be a number for each {which}, not of shape {numbers.shape}")
    return numbers


def finite_matrix(given: MatrixLike, what: str, column_count: int | None = None) -> sparse.csr_array:
    """Copy any finite matrix into a sparse one. A vector becomes one column."""
    if not sparse.issparse(given):
        numbers = finite_numbers(given, what)
        given = numbers[:, None] if numbers.ndim == 1 else numbers
    shape = np.shape(given)
    if len(shape) != 2 or column_count not in (None, shape[1]):
        of_columns = f" of {column_count} columns" if column_count else ""
        raise InputError(f"{what} must be a matrix{of_columns}, not of shape {shape}")
    matrix = sparse.csr_array(given, dtype=float, copy=True)
    if not np.isfinite(matrix.data).all():
        raise InputError(f"{what} must be finite")
    matrix.sum_duplicates()
    return matrix
