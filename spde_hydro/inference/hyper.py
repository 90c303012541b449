"""The posterior of the hyperparameters, for both solvers: mode, Hessian, then a design of weighted points.

Everything is in θ, the logarithm of each parameter. One that is not positive by nature is given as a
positive function of itself.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.special import logsumexp, ndtri

from spde_hydro.arrays import Bools, Floats
from spde_hydro.errors import ConvergenceWarning, InputError, check_choice, warn
from spde_hydro.fields.priors import Hyperprior
from spde_hydro.inference.designs import central_composite, even, grid
from spde_hydro.inference.search import (
    Evaluation,
    Peak,
    climb,
    climb_by_differences,
    differenced_slopes,
    differences,
)
from spde_hydro.lazy import cached_property
from spde_hydro.parallel import run_here
from spde_hydro.progress import report

INTEGRATIONS = ("ccd", "grid", "mode")

Values = dict[str, float]
LikelihoodFunction = Callable[[Values, Sequence[str], bool], Evaluation]
"""At the given values. If it has them: the derivatives by the logarithms of those that are named, and for a
step of the search, which the flag marks, their information. It may raise `LinAlgError`. One that has
the information may be called by several threads at once, but not for steps."""
Derivatives = Literal["information", "slopes", "none"]

_LEAST_CURVATURE = 0.5
"""No direction is explored with a standard deviation in θ above √2, however flat it is."""
_PROBE = 2.0
_DRAWS = 250
_DIFFERENCE = 0.02
_SAME = 0.4
"""A search that comes this near a known mode, in every logarithm, is on its way there."""
_NEARLY = 2.0
"""Another mode that is this little lower may be the higher once all the parameters move."""
_STEPS_LEFT = 10
"""A search is taken to gain no more than so many times what its last step did."""


@dataclass(frozen=True)
class Hyperparameter:
    """A positive parameter to estimate."""

    name: str
    prior: Hyperprior
    start: float
    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class HyperPosterior:
    """A weighted design whose first point is the mode, and a split normal that describes the marginals."""

    names: tuple[str, ...]
    points: Floats
    """Shape (points, parameters): the parameters themselves."""
    weights: Floats
    lower: Floats
    upper: Floats
    """The marginal 95% interval of each parameter; NaN where the Hessian was not computed."""
    log_marginal_likelihood: float
    converged: bool
    unsettled: tuple[str, ...] = ()
    """The parameters along which the Hessian is not positive definite."""
    draws: Floats | None = None
    """Shape (draws, parameters): evenly spread over the split normal."""

    def values(self, point: int = 0) -> Values:
        return dict(zip(self.names, self.points[point].tolist(), strict=True))


class _Objective:
    """The log posterior density of θ, up to a constant."""

    def __init__(
        self, likelihood: LikelihoodFunction, parameters: Sequence[Hyperparameter], derivatives: Derivatives
    ) -> None:
        self.likelihood, self.parameters, self.derivatives = likelihood, parameters, derivatives
        self.analytic = derivatives == "information"
        self.names = tuple(parameter.name for parameter in parameters)
        self.low, self.high = np.log([[p.lower for p in parameters], [p.upper for p in parameters]])
        self.calls = 0

    def values(self, theta: Floats) -> Values:
        return dict(zip(self.names, np.exp(theta).tolist(), strict=True))

    def evaluate(self, theta: Floats, some: Any = slice(0), step: bool = False) -> Evaluation:
        """With the derivatives by `some` of the parameters."""
        self.calls += 1
        report("Estimating the parameters", self.calls)
        try:
            value, slopes, information = self.likelihood(
                self.values(theta), np.array(self.names)[some].tolist(), step
            )
        except np.linalg.LinAlgError:
            value = -np.inf
        if not np.isfinite(value):
            return Evaluation(-np.inf, np.zeros(len(theta))[some])
        priors, ahead = (
            np.array([p.prior.log_density(t) for p, t in zip(self.parameters, theta + by, strict=True)])
            for by in (0, 1e-4)
        )
        return Evaluation(
            value + priors[:, 0].sum(),
            None if slopes is None else slopes + priors[some, 1],
            None if information is None else information + np.diag(1e4 * (priors - ahead)[some, 1]),
        )

    def value(self, theta: Floats) -> float:
        return self.evaluate(theta).value

    def slopes(self, theta: Floats) -> Floats:
        return self.evaluate(theta, slice(None)).slopes

    def at_each(self, thetas: Floats) -> Floats:
        return np.array(
            run_here(self.value, list(thetas)) if self.analytic else list(map(self.value, thetas))
        )

    def step(self, theta: Floats) -> Evaluation:
        return self.evaluate(theta, slice(None), True)

    def hessian(self, theta: Floats, value: float) -> Floats:
        """Of minus the log density, by differences of slopes within the bounds. Symmetry gives half."""
        if self.derivatives == "slopes":
            return differenced_slopes(self.slopes, theta, None)[1]
        if self.derivatives == "none":
            return differences(self.value, theta, value)[1]
        steps = np.where(theta + _DIFFERENCE > self.high, -_DIFFERENCE, _DIFFERENCE)
        self.likelihood(self.values(theta), (), True)  # the others start from here
        tasks = [(theta, slice(None))] + [
            (theta + step, slice(k + 1)) for k, step in enumerate(np.diag(steps))
        ]
        slopes, *moved = run_here(lambda task: self.evaluate(*task).slopes, tasks)
        hessian = np.zeros((len(theta), len(theta)))
        for k, own in enumerate(moved):
            hessian[k, : k + 1] = hessian[: k + 1, k] = (slopes[: k + 1] - own) / steps[k]
        return hessian

    def peak(self, start: Floats, **options: Any) -> Peak:
        start = np.clip(start, self.low, self.high)
        first = self.step(start) if self.analytic else self.evaluate(start)
        if not np.isfinite(first.value):
            raise InputError(
                "the likelihood cannot be evaluated at the starting values: check the data's scale"
            )
        if self.analytic:
            return climb(self.step, start, first, self.low, self.high, **options)
        slopes = self.slopes if self.derivatives == "slopes" else None
        return climb_by_differences(self.value, start, first.value, self.low, self.high, slopes)

    def better(self, best: Peak, rival: Values) -> Peak:
        """Climb in the `rival` parameters alone, and if that promises, in all. Keep the higher peak."""
        mode, known = self.values(best.theta), best.theta[np.isin(self.names, list(rival))]
        parameters = [p for p in self.parameters if p.name in rival]
        part = _Objective(
            lambda values, *more: self.likelihood(mode | values, *more), parameters, self.derivatives
        )
        level, back = part.value(known), list[bool]()

        def is_back(theta: Floats, promised: float = -np.inf) -> bool:
            back.append(abs(theta - known).max() < _SAME and promised < level + 0.5)
            return back[-1]

        found = part.peak(np.log([rival[p.name] for p in parameters]), enough=is_back)
        if any(back) or is_back(found.theta, found.value) or found.value < level - _NEARLY:
            return best
        other = self.peak(np.log(list((mode | part.values(found.theta)).values())))
        return max(best, other, key=lambda peak: peak.value)


@dataclass(frozen=True, eq=False)
class HyperMode:
    """Where a search of a posterior ended. It can be weighed against others before it is explored."""

    _objective: _Objective
    _peak: Peak

    @property
    def values(self) -> Values:
        return self._objective.values(self._peak.theta)

    @property
    def log_density(self) -> float:
        return self._peak.value

    @property
    def theta(self) -> Floats:
        return self._peak.theta

    @property
    def converged(self) -> bool:
        return self._peak.converged

    @property
    def low(self) -> Floats:
        return self._objective.low

    @property
    def high(self) -> Floats:
        return self._objective.high

    @cached_property
    def covariance(self) -> Floats:
        """Of θ, by the `information`."""
        curvatures, axes = np.linalg.eigh(np.nan_to_num(self.information, posinf=0, neginf=0))
        return axes / np.maximum(curvatures, _LEAST_CURVATURE) @ axes.T

    @property
    def allows_zero(self) -> Bools:
        """Which parameters' priors have a density at zero, as an sd's penalised-complexity prior has."""
        pairs = zip(self._objective.parameters, self.theta, strict=True)
        slopes = np.array([parameter.prior.log_density(theta - 8)[1] for parameter, theta in pairs])
        return abs(slopes - 1) < 0.02

    def log_density_at(self, theta: Floats) -> float:
        return self._objective.value(theta)

    def evaluation_at(self, theta: Floats) -> Evaluation:
        """With the slopes, if the likelihood has them."""
        return self._objective.evaluate(theta, slice(None))

    def climbed_from(self, theta: Floats) -> "HyperMode":
        """Where another search of the same posterior ends."""
        return HyperMode(self._objective, self._objective.peak(theta))

    @property
    def information(self) -> Floats:
        """The search's own estimate of minus the Hessian, by the parameters' logarithms."""
        peak = self._peak
        if peak.information is not None:
            return peak.information
        if peak.hessian is not None:
            return peak.hessian
        return self._objective.hessian(peak.theta, peak.value)

    @property
    def evidence(self) -> float:
        """The log marginal likelihood, by Laplace's approximation with the `information`."""
        curvatures = np.maximum(np.linalg.eigvalsh(self.information), _LEAST_CURVATURE)
        return self.log_density + float(np.log(2 * np.pi / curvatures).sum()) / 2

    def explore(self, integration: str, curvature: bool = True) -> HyperPosterior:
        """With `integration="mode"`, `curvature=False` skips the intervals and the marginal likelihood."""
        return _explore(self._objective, self._peak, integration, curvature)


def find_mode(
    likelihood: LikelihoodFunction,
    parameters: Sequence[Hyperparameter],
    *,
    derivatives: Derivatives = "information",
    rivals: Callable[[Values], Sequence[Values]] = lambda mode: (),
    floor: float = -np.inf,
) -> HyperMode:
    """Search from the parameters' starts. What the likelihood lacks of the `derivatives` is differenced.

    `rivals` of the first mode are starts, for some of the parameters, from which others may be reached.
    A search that levels off far below the log density `floor` is given up.
    """
    objective = _Objective(likelihood, parameters, derivatives)
    if not parameters:
        value = likelihood({}, (), False).value
        return HyperMode(objective, Peak(np.empty(0), value, True, np.empty((0, 0))))
    promises = [-np.inf]

    def is_hopeless(theta: Floats, promised: float) -> bool:
        progress = abs(promised - promises[-1])
        promises.append(promised)
        return promised + _STEPS_LEFT * progress < floor

    best = objective.peak(np.log([parameter.start for parameter in parameters]), enough=is_hopeless)
    for rival in rivals(objective.values(best.theta)):
        best = objective.better(best, rival)
    return HyperMode(objective, best)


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


def _explore(objective: _Objective, best: Peak, integration: str, curvature: bool) -> HyperPosterior:
    mode, peak, converged, hessian, _ = best
    size = len(mode)
    if not size:
        return HyperPosterior((), mode[None], np.ones(1), mode, mode, peak, True)
    design = {"ccd": central_composite, "grid": grid}.get(integration)
    z, weights = design(size) if design else (np.zeros((1, size)), np.ones(1))
    if not converged:
        warn("the search for the hyperparameters did not converge", ConvergenceWarning)
    if design is None and not curvature:
        unknown = np.full(size, np.nan)
        return HyperPosterior(
            objective.names, np.exp(mode)[None], weights, unknown, unknown, np.nan, converged
        )

    hessian = np.nan_to_num(objective.hessian(mode, peak) if hessian is None else hessian, posinf=0, neginf=0)
    inner = (mode > objective.low) & (mode < objective.high)
    curvatures, vectors = np.linalg.eigh(hessian[np.ix_(inner, inner)])
    unsettled = np.array(objective.names)[inner][(vectors[:, curvatures <= 0] ** 2).sum(axis=1) > 0.5 / size]
    curvatures, vectors = np.linalg.eigh(hessian)
    axes = (vectors / np.sqrt(np.maximum(curvatures, _LEAST_CURVATURE))).T
    up, down = np.ones(size), np.ones(size)

    def place(z: Floats) -> Floats:
        return np.clip(mode + (z * np.where(z > 0, up, down)) @ axes, objective.low, objective.high)

    if design:  # a standard deviation for each side of each axis, from how far the density falls
        probes = place(_PROBE * np.vstack([np.eye(size), -np.eye(size)]))
        falls = np.maximum(peak - objective.at_each(probes), 1e-9)
        up, down = np.clip(_PROBE / np.sqrt(2 * falls), 0.25, 1.5).reshape(2, size)
    thetas = place(z)
    density = np.append(peak, objective.at_each(thetas[1:]))
    stretch = np.where(z > 0, up, np.where(z < 0, down, (up + down) / 2))
    log_weights = np.log(weights) + density + (z**2).sum(axis=1) / 2 + np.log(stretch).sum(axis=1)
    total = logsumexp(log_weights)
    weights = np.exp(log_weights - total)
    keep = (weights > 1e-4 / len(weights)) | (np.arange(len(weights)) == 0)

    rng = np.random.default_rng(0)
    sides = np.where(rng.random((20_000, size)) < up / (up + down), 1, -1)
    lower, upper = np.exp(
        np.quantile(place(sides * abs(rng.standard_normal(sides.shape))), [0.025, 0.975], 0)
    )
    evidence = total + size * np.log(2 * np.pi) / 2 + np.linalg.slogdet(axes)[1]
    weights = weights[keep] / weights[keep].sum()
    points, flat = np.exp(thetas[keep]), tuple(unsettled)
    u, below = even(_DRAWS, size), down / (up + down)
    draws = np.exp(place(ndtri(0.5 + (u - below) / (2 * np.where(u < below, below, 1 - below)))))
    return HyperPosterior(
        objective.names, points, weights, lower, upper, float(evidence), converged, flat, draws
    )
