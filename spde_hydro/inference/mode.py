"""The search for the mode of the hyperparameters' posterior. Every model of the package uses this one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from spde_hydro.arrays import Bools, Floats
from spde_hydro.errors import InputError, check_choice
from spde_hydro.inference.climbing import Evaluation, Outlook, Peak, StoppingRule, climb, climb_by_differences
from spde_hydro.inference.differences import finite_or_zero
from spde_hydro.inference.exploration import INTEGRATIONS, LEAST_CURVATURE, HyperPosterior, explore
from spde_hydro.inference.log_posterior import (
    Derivatives,
    Hyperparameter,
    LikelihoodFunction,
    LogPosterior,
    Values,
)
from spde_hydro.lazy import cached_property

_SAME_PLACE = 0.4
"""A search that comes this near a known mode, in every logarithm, is on its way there."""
_SAME_HEIGHT = 0.5
"""That holds unless it promises a log density that is this much higher."""
_NEARLY_AS_HIGH = 2.0
"""Another mode that is this little lower may be the higher once all the parameters move."""
_STEPS_LEFT = 10
"""A search is taken to gain no more than so many times what its last step did."""
_TOWARDS_ZERO = 8
"""So far below its mode's logarithm, a parameter counts as nearly zero."""


@dataclass(frozen=True, eq=False)
class HyperMode:
    """A mode of the hyperparameters' posterior, as a search found it. θ is the parameters' logarithms."""

    _posterior: LogPosterior
    _peak: Peak

    @property
    def values(self) -> Values:
        """The parameters at the mode, by name."""
        return self._posterior.values(self._peak.theta)

    @property
    def theta(self) -> Floats:
        """The logarithms of the parameters at the mode."""
        return self._peak.theta

    @property
    def log_density(self) -> float:
        return self._peak.value

    @property
    def converged(self) -> bool:
        return self._peak.converged

    @property
    def low(self) -> Floats:
        """The lower bounds of θ."""
        return self._posterior.low

    @property
    def high(self) -> Floats:
        """The upper bounds of θ."""
        return self._posterior.high

    @property
    def information(self) -> Floats:
        """Minus the Hessian of the log posterior by θ: the search's estimate, or else a new measurement."""
        peak = self._peak
        if peak.information is not None:
            return peak.information
        if peak.hessian is not None:
            return peak.hessian
        return self._posterior.hessian(peak.theta, peak.value)

    @cached_property
    def covariance(self) -> Floats:
        """The covariance of θ: the inverse of the information, whose eigenvalues are given a lower limit."""
        curvatures, axes = np.linalg.eigh(finite_or_zero(self.information))
        return axes / np.maximum(curvatures, LEAST_CURVATURE) @ axes.T

    @property
    def evidence(self) -> float:
        """The log marginal likelihood, by Laplace's approximation with the `information`."""
        curvatures = np.maximum(np.linalg.eigvalsh(self.information), LEAST_CURVATURE)
        return self.log_density + float(np.log(2 * np.pi / curvatures).sum()) / 2

    @property
    def allows_zero(self) -> Bools:
        """Which parameters' priors have a density at zero, as an sd's penalised-complexity prior has."""
        slopes = []
        for parameter, theta in zip(self._posterior.parameters, self.theta, strict=True):
            _, slope = parameter.prior.log_density(theta - _TOWARDS_ZERO)
            slopes.append(slope)
        # Where the density of a parameter is constant, the log density of its logarithm has the slope 1.
        return abs(np.array(slopes) - 1) < 0.02

    def log_density_at(self, theta: Floats) -> float:
        return self._posterior.density(theta)

    def evaluation_at(self, theta: Floats) -> Evaluation:
        """The log density at `theta`, with its slopes if the likelihood has them."""
        return self._posterior.evaluate(theta, len(theta))

    def climbed_from(self, theta: Floats) -> "HyperMode":
        """Search the same posterior again, from `theta`."""
        return HyperMode(self._posterior, _peak_from(self._posterior, theta))

    def explore(self, integration: str, curvature: bool = True) -> HyperPosterior:
        """Place weighted points around the mode, by the rule that `integration` names.

        With `integration="mode"`, `curvature=False` skips the intervals and the marginal likelihood.
        """
        return explore(self._posterior, self._peak, integration, curvature)


def find_mode(
    likelihood: LikelihoodFunction,
    parameters: Sequence[Hyperparameter],
    *,
    derivatives: Derivatives = "information",
    rivals: Callable[[Values], Sequence[Values]] = lambda mode: (),
    floor: float = -np.inf,
) -> HyperMode:
    """Search for the posterior's mode, from the parameters' starts.

    Args:
        likelihood: The log-likelihood of the parameters.
        parameters: The parameters to estimate, with their priors, starts and bounds.
        derivatives: Which derivatives the likelihood gives. The others are found by finite differences.
        rivals: A function that takes the first mode, and lists other starts for some of the parameters. The
            highest mode wins.
        floor: A search that levels off far below this log density is given up.
    """
    posterior = LogPosterior(likelihood, parameters, derivatives)
    if not parameters:
        no_slopes = ()
        is_step = False
        value = likelihood({}, no_slopes, is_step).value
        return HyperMode(
            posterior, Peak(theta=np.empty(0), value=value, converged=True, hessian=np.empty((0, 0)))
        )

    def is_hopeless(outlook: Outlook) -> bool:
        """Whether several more steps like the last would still leave the log density below `floor`."""
        return outlook.value + _STEPS_LEFT * outlook.progress < floor

    best = _peak_from(posterior, np.log([parameter.start for parameter in parameters]), is_hopeless)
    for rival in rivals(posterior.values(best.theta)):
        start = _promising_start(posterior, best, rival)
        if start is not None:
            best = max(best, _peak_from(posterior, start), key=lambda peak: peak.value)
    return HyperMode(posterior, best)


def infer(
    likelihood: LikelihoodFunction,
    parameters: Sequence[Hyperparameter],
    *,
    integration: str = "ccd",
    derivatives: Derivatives = "information",
) -> HyperPosterior:
    """Find the posterior's mode, and explore the posterior around it."""
    check_choice("integration", integration, INTEGRATIONS)
    return find_mode(likelihood, parameters, derivatives=derivatives).explore(integration)


def _peak_from(posterior: LogPosterior, start: Floats, should_stop: StoppingRule | None = None) -> Peak:
    """Maximise the posterior from `start`, with the optimiser that suits the likelihood's derivatives.

    A likelihood with an information matrix gets a trust region, and any other gets finite differences. Only
    the trust region uses `should_stop`.
    """
    low, high = posterior.low, posterior.high
    start = np.clip(start, low, high)
    has_information = posterior.derivatives == "information"
    at_start = posterior.evaluate_step(start) if has_information else posterior.evaluate(start)
    if not np.isfinite(at_start.value):
        raise InputError("the likelihood cannot be evaluated at the starting values: check the data's scale")
    if has_information:
        return climb(posterior.evaluate_step, start, at_start, low, high, should_stop)
    slopes_at = posterior.slopes if posterior.derivatives == "slopes" else None
    return climb_by_differences(posterior.density, start, at_start.value, low, high, slopes_at)


def _promising_start(posterior: LogPosterior, best: Peak, rival: Values) -> Floats | None:
    """Try the `rival` starting values for some parameters, to see whether they lead to another mode.

    The posterior is maximised over those parameters alone, with the others held at the `best` peak. Returns
    the whole θ at which that search ends, or None if it returns to the best peak or ends well below it.
    """
    at_best = posterior.values(best.theta)
    moving = [parameter for parameter in posterior.parameters if parameter.name in rival]

    def with_others_held(values: Values, names: Sequence[str], is_step: bool) -> Evaluation:
        return posterior.likelihood(at_best | values, names, is_step)

    conditional_posterior = LogPosterior(with_others_held, moving, posterior.derivatives)
    best_theta = best.theta[np.isin(posterior.names, list(rival))]
    best_value = conditional_posterior.density(best_theta)

    def is_back(place: Outlook | Peak) -> bool:
        return abs(place.theta - best_theta).max() < _SAME_PLACE and place.value < best_value + _SAME_HEIGHT

    peak = _peak_from(conditional_posterior, np.log([rival[parameter.name] for parameter in moving]), is_back)
    if peak.was_stopped or is_back(peak) or peak.value < best_value - _NEARLY_AS_HIGH:
        return None
    at_peak = at_best | conditional_posterior.values(peak.theta)
    return np.log(list(at_peak.values()))
