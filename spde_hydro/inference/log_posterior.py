"""The log posterior density of a model's hyperparameters, as a function of θ, the logarithm of each.

A parameter that is not positive by nature is given as a positive function of itself.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.fields.priors import Hyperprior
from spde_hydro.inference.climbing import Evaluation
from spde_hydro.inference.differences import quadratic_from_slopes, quadratic_from_values
from spde_hydro.parallel import run_here
from spde_hydro.progress import report

Values = dict[str, float]
"""The parameters themselves, by name."""
LikelihoodFunction = Callable[[Values, Sequence[str], bool], Evaluation]
"""A log-likelihood. It takes the values, the names of those whose slopes are wanted, and a flag.

Slopes are by the parameters' logarithms. The flag marks a step of the search, which also wants the
information. The function gives these if it has them, and it may raise `LinAlgError`. One that has the
information may be called by several threads at once, but not for steps.
"""
Derivatives = Literal["information", "slopes", "none"]
"""The most that a `LikelihoodFunction` gives beside its value."""

_PRIOR_STEP = 1e-4
_HESSIAN_STEP = 0.02


@dataclass(frozen=True)
class Hyperparameter:
    """A positive parameter to estimate."""

    name: str
    prior: Hyperprior
    start: float
    lower: float
    upper: float


class LogPosterior:
    """The log posterior density of θ, the logarithms of the hyperparameters, up to a constant.

    `low` and `high` are the bounds of θ. `derivatives` says what the likelihood returns beside its value:
    nothing, its slopes, or also its information, which approximates minus its Hessian.
    """

    def __init__(
        self, likelihood: LikelihoodFunction, parameters: Sequence[Hyperparameter], derivatives: Derivatives
    ) -> None:
        self.likelihood = likelihood
        self.parameters = parameters
        self.derivatives = derivatives
        self.names = tuple(parameter.name for parameter in parameters)
        self.low = np.log([parameter.lower for parameter in parameters])
        self.high = np.log([parameter.upper for parameter in parameters])
        self._evaluation_count = 0

    def values(self, theta: Floats) -> Values:
        """The parameters whose logarithms are `theta`, by name."""
        return dict(zip(self.names, np.exp(theta).tolist(), strict=True))

    def evaluate(self, theta: Floats, slope_count: int = 0, is_step: bool = False) -> Evaluation:
        """The log density, with its slopes by the first `slope_count` parameters.

        `is_step` marks a step of the optimiser, for which a likelihood that has an information matrix returns
        it. Where the likelihood fails, the value is minus infinity and the slopes are zero.
        """
        self._evaluation_count += 1
        report("Estimating the parameters", self._evaluation_count)
        impossible = Evaluation(-np.inf, np.zeros(slope_count))
        names = list(self.names[:slope_count])
        try:
            value, slopes, information = self.likelihood(self.values(theta), names, is_step)
        except np.linalg.LinAlgError:
            return impossible
        if not np.isfinite(value):
            return impossible

        log_priors, prior_slopes = self._log_priors(theta)
        if slopes is not None:
            slopes = slopes + prior_slopes[:slope_count]
        if information is not None:
            _, slopes_ahead = self._log_priors(theta + _PRIOR_STEP)
            prior_curvatures = (1 / _PRIOR_STEP) * (prior_slopes - slopes_ahead)
            information = information + np.diag(prior_curvatures[:slope_count])
        return Evaluation(value + log_priors.sum(), slopes, information)

    def density(self, theta: Floats) -> float:
        """The log density alone."""
        return self.evaluate(theta).value

    def densities(self, thetas: Floats) -> Floats:
        """The log density at each row of `thetas`, on several threads if the likelihood allows that."""
        if self.derivatives == "information":
            return np.array(run_here(self.density, list(thetas)))
        return np.array([self.density(theta) for theta in thetas])

    def slopes(self, theta: Floats) -> Floats:
        """The gradient of the log density, for a likelihood that has one."""
        return self.evaluate(theta, len(theta)).slopes

    def evaluate_step(self, theta: Floats) -> Evaluation:
        """The log density with all its slopes and their information, for a step of the search."""
        return self.evaluate(theta, len(theta), is_step=True)

    def hessian(self, theta: Floats, value: float) -> Floats:
        """Measure the Hessian of minus the log density, which has this `value` at `theta`."""
        if self.derivatives == "slopes":
            return quadratic_from_slopes(self.slopes, theta, guess=None).hessian
        if self.derivatives == "none":
            return quadratic_from_values(self.density, theta, value).hessian
        return self._hessian_on_threads(theta)

    def _hessian_on_threads(self, theta: Floats) -> Floats:
        """Minus the Hessian of the log density, by one-sided differences of the slopes, on several threads.

        A step goes down where going up would pass the upper bound. By symmetry, row k needs only the first k
        + 1 slopes.
        """
        size = len(theta)
        lengths = np.where(theta + _HESSIAN_STEP > self.high, -_HESSIAN_STEP, _HESSIAN_STEP)
        # A likelihood reuses the work of the optimiser's last step, so one such step is made at `theta`.
        no_slopes = ()
        is_step = True
        self.likelihood(self.values(theta), no_slopes, is_step)
        # Each task is a point, and the number of slopes that are wanted there.
        tasks = [(theta, size)]
        for k, step in enumerate(np.diag(lengths)):
            tasks.append((theta + step, k + 1))
        slopes, *slopes_after_steps = run_here(lambda task: self.evaluate(*task).slopes, tasks)
        hessian = np.zeros((size, size))
        for k, slopes_after in enumerate(slopes_after_steps):
            row = (slopes[: k + 1] - slopes_after) / lengths[k]
            hessian[k, : k + 1] = row
            hessian[: k + 1, k] = row
        return hessian

    def _log_priors(self, theta: Floats) -> tuple[Floats, Floats]:
        """Each parameter's log prior density, and the slope of that."""
        pairs = zip(self.parameters, theta, strict=True)
        densities, slopes = np.array([parameter.prior.log_density(log) for parameter, log in pairs]).T
        return densities, slopes
