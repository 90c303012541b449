"""Sums of the response over areas, from joint draws."""

from collections.abc import Iterator

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.engine.distribution import Distribution, empirical_distribution
from spde_hydro.engine.inputs import MatrixLike, finite_matrix, finite_numbers
from spde_hydro.errors import ConvergenceWarning, InputError, warn


def totals(chunks: Iterator[Floats], areas: MatrixLike, row_count: int) -> Distribution:
    """The distribution of the sum of the rows times their `areas`, from chunks (draws, rows) of draws.

    `areas` is one number for all rows, one for each, or a matrix with a row of them for each total.
    """
    is_matrix = np.ndim(areas) == 2
    if not is_matrix:
        if np.ndim(areas) < 2 and np.shape(areas) not in ((), (row_count,)):
            raise InputError(f"areas must be one number, or one for each of the {row_count} rows")
        areas = (finite_numbers(areas, "areas") * np.ones(row_count))[None]
    summing = finite_matrix(areas, "areas", row_count)
    sums = np.vstack([(summing @ chunk.T).T for chunk in chunks])
    lower, upper = np.quantile(sums, [0.025, 0.975], axis=0)
    if (sums.std(axis=0) > upper - lower).any():
        warn(
            "a few draws decide this total's mean and sd, as the predictor is very uncertain in some rows: "
            "use its quantiles, and look for rows far beyond the data",
            ConvergenceWarning,
        )
    return empirical_distribution(sums if is_matrix else sums[:, 0])
