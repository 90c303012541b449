"""Covariance parameters by restricted maximum likelihood, shared by all years."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve, lapack
from scipy.optimize import minimize

from spde_hydro.arrays import Floats
from spde_hydro.errors import ConvergenceWarning, warn
from spde_hydro.models.linear.panel import Panel, YearGroup

MOST_GROUPS = 10
"""Of ragged records, only this many groups of years are used: those with the most values."""
_STEP = 1e-5
_INVALID = 1e6


def maximise_reml(
    covariance: Callable[[Floats], Floats],
    starts: Sequence[Floats],
    bounds: Floats,
    panel: Panel,
    scale: Floats,
) -> Floats:
    """The θ within `bounds` (rows of low, high) that best explains the values over `scale`.

    The search begins at the likeliest of `starts`. The years count as independent, which leaves the
    estimate consistent. `covariance(θ)` may be a generalised covariance.
    """
    groups = sorted(panel.groups, key=lambda group: -len(group.rows) * len(group.years))[:MOST_GROUPS]
    blocks = [(group, basis) for group in groups if (basis := group.basis()).shape[1] < len(group.rows)]
    count = sum((len(basis) - basis.shape[1]) * len(group.years) for group, basis in blocks)
    if not count or not len(bounds):
        return starts[0]

    def deviance(matrix: Floats) -> tuple[float, Floats]:
        # Double centring and a constant make a generalised covariance a true one, with the same contrasts.
        means = matrix.mean(axis=0)
        matrix = matrix - means - means[:, None] + means.mean() + 1
        total, slope = 0.0, np.zeros(matrix.shape)
        for group, basis in blocks:
            square = np.ix_(group.rows, group.rows)
            try:
                value, part = _group_deviance(matrix[square], group, basis, panel, scale)
            except LinAlgError:
                return _INVALID, np.zeros(matrix.shape)
            total += value
            slope[square] += part
        return total / count, slope / count

    def objective(theta: Floats) -> tuple[float, Floats]:
        value, slope = deviance(matrix := covariance(theta))
        steps = np.where(theta + _STEP > bounds[:, 1], -_STEP, _STEP)
        changes = (covariance(theta + step) - matrix for step in np.diag(steps))
        return value, np.array([np.vdot(slope, change) for change in changes]) / steps

    start = min(starts, key=lambda theta: deviance(covariance(theta))[0])
    result = minimize(
        objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": 200, "ftol": 1e-7}
    )
    if result.status == 1 or result.fun >= _INVALID:
        message = "REML found no optimum: check the gauges for duplicates, or choose another covariance"
        warn(message, ConvergenceWarning)
    return result.x


def _group_deviance(
    matrix: Floats, group: YearGroup, basis: Floats, panel: Panel, scale: Floats
) -> tuple[float, Floats]:
    """Σ over years of log|K| + log|XᵀK⁻¹X| + yᵀPy, and its derivative in K, Σ P − PyyᵀP."""
    year, years = group.years[0], len(group.years)
    noise = panel.variances[group.rows, year] / scale[year] ** 2
    factor, _ = cho_factor(matrix + np.diag(noise + 1e-10), lower=True, check_finite=False)
    inverse = np.tril(lapack.dpotri(factor, lower=True)[0])
    inverse += np.tril(inverse, -1).T
    solved = inverse @ basis
    small = cho_factor(basis.T @ solved)
    projector = inverse - solved @ cho_solve(small, solved.T)
    values = panel.residuals[np.ix_(group.rows, group.years)] / scale[group.years]
    projected = projector @ values
    log_determinant = 2 * (np.log(np.diag(factor)).sum() + np.log(np.diag(small[0])).sum())
    return years * log_determinant + np.vdot(values, projected), years * projector - projected @ projected.T


def fit_exponential(covariance: Callable[[Floats], Floats], length: float, panel: Panel) -> Floats:
    """REML for θ = log(sill, range, nugget), where `length` is a typical distance between gauges."""
    length = max(length, 1.0)
    starts = [np.log([sill, share * length, nugget]) for share, sill, nugget in _EXPONENTIAL_STARTS]
    bounds = np.log([[1e-4, 1e3], [length / 300, 30 * length], [1e-6, 10]])
    return maximise_reml(covariance, starts, bounds, panel, panel.spread)


_EXPONENTIAL_STARTS = [(0.3, 1, 0.1), (0.1, 1, 0.1), (1, 1, 0.3), (1, 2, 0.03)]
