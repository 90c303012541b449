"""Covariance parameters by restricted maximum likelihood, shared by all years."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve, lapack
from scipy.optimize import minimize

from spde_hydro.arrays import Floats
from spde_hydro.errors import ConvergenceWarning, warn
from spde_hydro.models.linear.panel import RIDGE, Panel, YearGroup

_MOST_GROUPS = 10
"""Of ragged records, only this many groups of years are used: those with the most values."""
_DIFFERENCE_STEP = 1e-5
_INVALID = 1e6
"""The deviance of a covariance that is not positive definite."""
_OUT_OF_ITERATIONS = 1
"""A status of L-BFGS-B."""


class _RemlDeviance(NamedTuple):
    """Minus twice a restricted log-likelihood, and its derivative by each entry of the covariance."""

    value: float
    slope: Floats


class _RemlGroup(NamedTuple):
    """A group of years, with an orthonormal basis (gauges, terms) of its trend."""

    group: YearGroup
    basis: Floats

    @property
    def contrast_count(self) -> int:
        """How many of the group's values are left when each year's trend has been fitted."""
        gauge_count, term_count = self.basis.shape
        return (gauge_count - term_count) * len(self.group.years)


@dataclass(frozen=True, eq=False)
class _RestrictedLikelihood:
    """The restricted (REML) likelihood of the panel's values, each divided by its year's `scale`.

    It is summed over groups of years that have the same gauges. A contrast is one of the degrees of freedom
    that are left when a year's trend has been fitted.
    """

    panel: Panel
    scale: Floats
    groups: list[_RemlGroup]

    @classmethod
    def of(cls, panel: Panel, scale: Floats) -> "_RestrictedLikelihood":
        """Use the groups with the most values, except those whose trend fits them exactly."""
        largest_first = sorted(panel.groups, key=lambda group: -len(group.rows) * len(group.years))
        groups = [_RemlGroup(group, group.basis()) for group in largest_first[:_MOST_GROUPS]]
        return cls(panel, scale, [group for group in groups if group.contrast_count > 0])

    def deviance(self, covariance: Floats) -> _RemlDeviance:
        """Minus twice the log-likelihood per contrast, with its derivative by each entry of `covariance`.

        The covariance is between the gauges. It may be a generalised one, such as minus a variogram.
        """
        # Double centring and a constant make a generalised covariance a true one, with the same contrasts.
        means = covariance.mean(axis=0)
        covariance = covariance - means - means[:, None] + means.mean() + 1
        total = 0.0
        slope = np.zeros(covariance.shape)
        for group, basis in self.groups:
            square = np.ix_(group.rows, group.rows)
            try:
                of_group = self._group_deviance(covariance[square], group, basis)
            except LinAlgError:
                return _RemlDeviance(_INVALID, np.zeros(covariance.shape))
            total += of_group.value
            slope[square] += of_group.slope
        count = sum(group.contrast_count for group in self.groups)
        return _RemlDeviance(total / count, slope / count)

    def _group_deviance(self, covariance: Floats, group: YearGroup, basis: Floats) -> _RemlDeviance:
        """One group's deviance, the sum over its years of log|K| + log|XᵀK⁻¹X| + yᵀPy, with its derivative.

        K is the covariance with the known errors, X the trend's basis, y a year's scaled values, and P = K⁻¹
        − K⁻¹X (XᵀK⁻¹X)⁻¹ XᵀK⁻¹ the projector that removes the trend. The derivative by K is the sum over the
        years of P − PyyᵀP.
        """
        noise = self.panel.scaled_variances(group, self.scale)
        factor, _ = cho_factor(covariance + np.diag(noise + RIDGE), lower=True, check_finite=False)
        inverse = np.tril(lapack.dpotri(factor, lower=True)[0])
        inverse += np.tril(inverse, -1).T
        solved_basis = inverse @ basis
        trend_factor, is_lower = cho_factor(basis.T @ solved_basis)
        projector = inverse - solved_basis @ cho_solve((trend_factor, is_lower), solved_basis.T)

        values = self.panel.residuals[group.block] / self.scale[group.years]
        projected = projector @ values
        log_determinants = 2 * (np.log(np.diag(factor)).sum() + np.log(np.diag(trend_factor)).sum())
        year_count = len(group.years)
        return _RemlDeviance(
            value=year_count * log_determinants + np.vdot(values, projected),
            slope=year_count * projector - projected @ projected.T,
        )


def maximise_reml(
    covariance: Callable[[Floats], Floats],
    starts: Sequence[Floats],
    bounds: Floats,
    panel: Panel,
    scale: Floats,
) -> Floats:
    """Find the covariance parameters θ of greatest restricted likelihood, within `bounds`.

    `bounds` has a row (low, high) for each parameter. `covariance(θ)` is between the gauges, and may be a
    generalised covariance. Each year's values are divided by that year's `scale`. The years count as
    independent, which leaves the estimate consistent. The search begins at the likeliest of `starts`.
    """
    likelihood = _RestrictedLikelihood.of(panel, scale)
    if not likelihood.groups or len(bounds) == 0:
        return starts[0]

    def deviance_and_gradient(theta: Floats) -> tuple[float, Floats]:
        matrix = covariance(theta)
        deviance = likelihood.deviance(matrix)
        # The gradient is the exact derivative by the covariance, times the covariance's finite difference
        # in θ. The difference is taken backwards where a step forwards would leave the bounds.
        steps = np.where(theta + _DIFFERENCE_STEP > bounds[:, 1], -_DIFFERENCE_STEP, _DIFFERENCE_STEP)
        changes = [np.vdot(deviance.slope, covariance(theta + step) - matrix) for step in np.diag(steps)]
        return deviance.value, np.array(changes) / steps

    start = min(starts, key=lambda theta: likelihood.deviance(covariance(theta)).value)
    options = {"maxiter": 200, "ftol": 1e-7}
    optimum = minimize(
        deviance_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    if optimum.status == _OUT_OF_ITERATIONS or optimum.fun >= _INVALID:
        message = "REML found no optimum: check the gauges for duplicates, or choose another covariance"
        warn(message, ConvergenceWarning)
    return optimum.x
