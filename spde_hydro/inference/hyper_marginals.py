"""The hyperparameters' marginals, from their log posterior itself.

A small model's posterior is interpolated between points, added where they matter most, and integrated.
A large model's is nearly normal and dear to evaluate, so it is followed along one line for each parameter.
All is in θ, the logarithms that are estimated.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, softmax, stdtrit

from spde_hydro.arrays import Floats
from spde_hydro.inference.designs import kronecker_points
from spde_hydro.inference.exploration import DRAW_COUNT, HyperPosterior
from spde_hydro.inference.mode import HyperMode

_PROBABILITIES = (np.arange(1000) + 0.5) / 1000
_MARCH_SDS = (1.5, 3, 5, 9, 18, 40)
_MARCH_FALL = 4.0
"""A march from the mode ends once the log density has fallen by this."""
_EVALUATIONS_BY_SIZE = {1: 20, 2: 80, 3: 230, 4: 320}
_EVALUATIONS_A_PARAMETER = 90
_ROUNDS = 6
_LEAST_A_ROUND = 8
_SMALL_ERROR = 0.15
"""An error of the interpolant, as a share of the density, that needs no further round."""
_CLOUD_SIZE = 1500
_LAST_CLOUD_SIZE_A_PARAMETER = 3000
_DEGREES_OF_FREEDOM = 4
_WIDENING = 1.6
_DEEPEST_FALL = 200
_DEEP_FALL = 6
"""Falls of the log density beyond this are flattened, or they would make the interpolant swing."""


@dataclass(frozen=True, eq=False)
class HyperMarginals:
    """The marginal of each parameter. Each array has the parameters along its last axis."""

    quantiles: Floats
    """They are at evenly spaced probabilities, so that they can stand for draws."""
    lower: Floats
    upper: Floats
    """The 95% intervals."""
    draws: Floats
    """Joint draws."""

    @classmethod
    def of_split_normal(cls, hyper: HyperPosterior) -> "HyperMarginals":
        """Take the marginals from the draws and intervals that `hyper` has, with no new evaluation.

        Those come from a split normal approximation of the posterior. If there are no draws, the integration
        points stand in for them.
        """
        draws = hyper.points if hyper.draws is None else hyper.draws
        return cls(np.sort(draws, axis=0), hyper.lower, hyper.upper, draws)

    @classmethod
    def of_modes(cls, modes: Sequence[HyperMode], is_small: bool) -> "HyperMarginals":
        """Compute the marginals by evaluating the posterior around its `modes`, the main one first.

        If the model `is_small`, the posterior is interpolated and integrated. Otherwise it is evaluated along
        one line for each parameter. Both work on the parameters' logarithms, which are converted back.
        """
        quantiles, draws = _marginals_by_integration(modes) if is_small else _marginals_along_lines(modes[0])
        lower, upper = np.quantile(quantiles, [0.025, 0.975], axis=0, method="hazen")
        return cls(np.exp(quantiles), np.exp(lower), np.exp(upper), np.exp(draws))

    def transformed(self, function: Callable[[Floats], Floats]) -> "HyperMarginals":
        """The marginals of a rising function of each parameter."""
        return HyperMarginals(
            function(self.quantiles), function(self.lower), function(self.upper), function(self.draws)
        )


def _march_from_mode(mode: HyperMode, direction: Floats) -> list[tuple[Floats, float]]:
    """Evaluate the posterior at ever larger multiples of `direction` from the mode.

    Returns the pairs (θ, log density). The last is the first point that lies far below the mode's density or
    is clipped to a bound, or else the furthest multiple.
    """
    points = []
    for distance in _MARCH_SDS:
        theta = mode.theta + distance * direction
        inside = np.clip(theta, mode.low, mode.high)
        log_density = mode.log_density_at(inside)
        points.append((inside, log_density))
        if mode.log_density - log_density > _MARCH_FALL or (inside != theta).any():
            break
    return points


def _marginals_along_lines(mode: HyperMode) -> tuple[Floats, Floats]:
    """Approximate the marginal quantiles of θ, and make joint draws, for a model that is slow to evaluate.

    Each parameter's quantiles come from the density along one line through the mode. The draws join those
    marginals by a Gaussian copula with the mode's correlations. Both arrays have a column for each parameter.
    """
    sds = np.sqrt(mode.covariance.diagonal())
    quantiles = np.column_stack([_quantiles_on_line(mode, k) for k in range(len(sds))])
    correlation = mode.covariance / np.outer(sds, sds)
    normals = ndtri(kronecker_points(DRAW_COUNT, len(sds))) @ np.linalg.cholesky(correlation).T
    draws = [np.interp(ndtr(normals[:, k]), _PROBABILITIES, quantiles[:, k]) for k in range(len(sds))]
    return quantiles, np.transpose(draws)


def _quantiles_on_line(mode: HyperMode, k: int) -> Floats:
    """The quantiles of θ_k, from the density on the line where the others are at their conditional means."""
    from scipy.interpolate import PchipInterpolator

    sd = np.sqrt(mode.covariance[k, k])
    # A fall is how far the log density is below the mode's. The signed square root of twice the fall is
    # interpolated, since for a normal it is linear in θ.
    roots_by_place = {mode.theta[k]: 0.0}
    for sign in (-1, 1):
        for theta, log_density in _march_from_mode(mode, sign * mode.covariance[k] / sd):
            fall = np.clip(mode.log_density - log_density, 0, 50)
            roots_by_place.setdefault(theta[k], sign * np.sqrt(2 * fall))
    places = np.array(sorted(roots_by_place))
    root_at = PchipInterpolator(places, [roots_by_place[place] for place in places])

    width = places[-1] - places[0]
    # The fine grid reaches one width beyond the places on each side, within the bounds of θ_k.
    grid = np.linspace(max(places[0] - width, mode.low[k]), min(places[-1] + width, mode.high[k]), 4001)
    # Beyond the last points the log density goes on straight, as in a long tail.
    nearest = np.clip(grid, places[0], places[-1])
    roots = root_at(nearest)
    # The fall is root² / 2, so its slope is root × root′. The floor makes sure that a tail keeps falling.
    slopes = np.maximum(abs(roots * root_at(nearest, 1)), roots**2 / 2 / width)
    falls = roots**2 / 2 + slopes * abs(grid - nearest)
    return _weighted_quantiles(grid, np.exp(-falls))


class _Cloud(NamedTuple):
    """Weighted points that stand for the posterior, in a surface's coordinates."""

    points: Floats
    weights: Floats
    log_densities: Floats
    """These are interpolated, and are zero at the highest evaluated point."""
    gaps: Floats
    """How far each point is from the nearest evaluated one."""


class _Proposal(NamedTuple):
    """A proposal for importance sampling: `centre + root @ t`, for independent Student-t variables t."""

    centre: Floats
    root: Floats

    def moved_to(self, cloud: _Cloud) -> "_Proposal":
        """Adapt the proposal to a weighted sample: take its mean, and 80% of the way to its covariance."""
        centre = cloud.weights @ cloud.points
        departures = cloud.points - centre
        covariance = departures.T * cloud.weights @ departures
        return _Proposal(centre, np.linalg.cholesky(0.8 * covariance + 0.2 * self.root @ self.root.T))


class _Surface:
    """An interpolant of the log posterior of θ, through a growing list of evaluated `points`.

    The points are in the coordinates v = asinh((θ - mode) / (2 sd)), which shorten a long tail. For a
    parameter that may be zero (`is_linear`), exp(θ - mode) - 1 takes the place of θ - mode. Where two sds
    trade against each other, their ridge is then a gentle arc, and not a corner between two long arms.

    A cloud is a weighted sample of the interpolated posterior. A fall is how far a log density is below the
    highest one evaluated, and a gap is the distance to the nearest evaluated point.
    """

    def __init__(self, mode: HyperMode) -> None:
        self.mode = mode
        self.scales = 2 * np.sqrt(mode.covariance.diagonal())
        self.is_linear = mode.allows_zero
        self.points: list[Floats] = []
        self.log_densities: list[float] = []

    def to_theta(self, points: Floats) -> Floats:
        moves = self.scales * np.sinh(points)
        return self.mode.theta + np.where(self.is_linear, np.log(np.maximum(1 + moves, 1e-300)), moves)

    def to_point(self, theta: Floats) -> Floats:
        moves = theta - self.mode.theta
        return np.arcsinh(np.where(self.is_linear, np.expm1(moves), moves) / self.scales)

    def add(self, theta: Floats, log_density_of_theta: float) -> float:
        """Add an evaluated θ to the points, unless it repeats a recent one. Returns its log density in v.

        That density includes the Jacobian from θ to v, and has a floor far below the mode's.
        """
        point = self.to_point(theta)
        log_jacobian = np.log(np.cosh(point)).sum() - (theta - self.mode.theta)[self.is_linear].sum()
        log_density = max(log_density_of_theta + log_jacobian, self.mode.log_density - _DEEPEST_FALL)
        recent_points = self.points[-50:]
        is_new = all(abs(point - recent).max() > 1e-3 for recent in recent_points)
        if is_new:
            self.points.append(point)
            self.log_densities.append(log_density)
        return log_density

    def cloud(self, proposal: _Proposal, count: int) -> _Cloud:
        """Draw an importance sample of the interpolated posterior from `count` points of the `proposal`.

        The points are quasi-random, and those outside the bounds of θ are dropped.
        """
        # The clipping keeps the Student-t quantiles finite here, and θ finite below.
        uniform = kronecker_points(count, len(self.scales)).clip(1e-6, 1 - 1e-6)
        whitened = _WIDENING * stdtrit(_DEGREES_OF_FREEDOM, uniform)
        points = proposal.centre + whitened @ proposal.root.T
        thetas = self.to_theta(np.clip(points, -30, 30))
        is_inside = ((thetas >= self.mode.low) & (thetas <= self.mode.high)).all(axis=1)
        whitened = whitened[is_inside]

        falls, gaps = self._interpolated_falls(proposal, whitened)
        squares = (whitened / _WIDENING) ** 2 / _DEGREES_OF_FREEDOM
        log_proposal = -(_DEGREES_OF_FREEDOM + 1) / 2 * np.log1p(squares)
        weights = softmax(-falls - log_proposal.sum(axis=1))
        return _Cloud(points[is_inside], weights, -falls, gaps)

    def _interpolated_falls(self, proposal: _Proposal, whitened: Floats) -> tuple[Floats, Floats]:
        """Interpolate the fall of the log density at each `whitened` place; returns the falls and gaps.

        The places and the gaps are in the proposal's standard coordinates. Deep falls are compressed by asinh
        before they are interpolated, or they would make the interpolant oscillate.
        """
        from scipy.interpolate import RBFInterpolator
        from scipy.spatial import KDTree

        size = len(self.scales)
        known = np.linalg.solve(proposal.root, (np.array(self.points) - proposal.centre).T).T
        known_falls = max(self.log_densities) - np.array(self.log_densities)
        # The interpolant's trend is quadratic only with more than six points for each coefficient.
        quadratic_coefficients = (size + 1) * (size + 2) // 2
        degree = 2 if len(known) > 6 * quadratic_coefficients else 1
        flattened = np.arcsinh(known_falls / _DEEP_FALL)
        interpolant = RBFInterpolator(known, flattened, kernel="cubic", degree=degree, smoothing=1e-6)
        falls = _DEEP_FALL * np.sinh(np.clip(interpolant(whitened), -1, 5))

        # The interpolant is not to be trusted far from the points. So the log density may exceed that of the
        # nearest points by 2 at most, and must fall off quadratically as a gap widens beyond 1.5.
        distances, neighbours = KDTree(known).query(whitened, k=min(size + 1, len(known)))
        gaps = distances[:, 0]
        least_falls = known_falls[neighbours].min(axis=1) - 2 + np.maximum(gaps - 1.5, 0) ** 2
        return np.maximum(falls, least_falls), gaps

    def refine(self, proposal: _Proposal, cloud: _Cloud, count: int) -> float:
        """Evaluate the true posterior at `count` points of the cloud, and add them to the surface.

        Each point is chosen for a high density and a wide gap. Returns the interpolant's total absolute error
        in the density at those points, as a share of their total true density.
        """
        top = max(self.log_densities)
        whitened = np.linalg.solve(proposal.root, cloud.points.T).T
        gaps = cloud.gaps
        expected = np.empty(count)
        actual = np.empty(count)
        for k in range(count):
            chosen = np.argmax(np.minimum(gaps, 2) * np.exp(cloud.log_densities / 8))
            theta = self.to_theta(cloud.points[chosen])
            expected[k] = cloud.log_densities[chosen]
            actual[k] = self.add(theta, self.mode.log_density_at(theta)) - top
            gaps = np.minimum(gaps, np.linalg.norm(whitened - whitened[chosen], axis=1))
        return float(abs(np.exp(actual) - np.exp(expected)).sum() / np.exp(actual).sum())


def _marginals_by_integration(modes: Sequence[HyperMode]) -> tuple[Floats, Floats]:
    """The marginal quantiles of θ and joint draws, by importance sampling of an interpolated posterior.

    Each round evaluates the true posterior at more points, and adapts the proposal. With a single mode, the
    rounds end early once the interpolant predicts the new points well.
    """
    surface = _first_surface(modes)
    proposal = _first_proposal(surface, modes)
    size = len(surface.scales)
    budget = len(modes) * _EVALUATIONS_BY_SIZE.get(size, _EVALUATIONS_A_PARAMETER * size)
    count_a_round = max((budget - len(surface.points)) // _ROUNDS, _LEAST_A_ROUND)
    for _ in range(_ROUNDS):
        cloud = surface.cloud(proposal, _CLOUD_SIZE)
        error = surface.refine(proposal, cloud, count_a_round)
        proposal = proposal.moved_to(cloud)
        if error < _SMALL_ERROR and len(modes) == 1:
            break

    cloud = surface.cloud(proposal, _LAST_CLOUD_SIZE_A_PARAMETER * size)
    thetas = surface.to_theta(cloud.points)
    quantiles = np.transpose([_weighted_quantiles(column, cloud.weights) for column in thetas.T])
    return quantiles, _resample(thetas, cloud.weights)


def _first_surface(modes: Sequence[HyperMode]) -> _Surface:
    """Start an interpolant of the log posterior, from the modes and from points on lines through them.

    Each mode has one line for each parameter, on which the other parameters are at their conditional means.
    """
    surface = _Surface(modes[0])
    for mode in modes:
        surface.add(mode.theta, mode.log_density)
        for direction in mode.covariance / np.sqrt(mode.covariance.diagonal())[:, None]:
            for theta, log_density in _march_from_mode(mode, direction) + _march_from_mode(mode, -direction):
                surface.add(theta, log_density)
    return surface


def _first_proposal(surface: _Surface, modes: Sequence[HyperMode]) -> _Proposal:
    """The first proposal for importance sampling, in the coordinates of the `surface`.

    It has the main mode's covariance. With a second mode, it is centred between the two and widened to cover
    both.
    """
    root = np.linalg.cholesky(modes[0].covariance / np.outer(surface.scales, surface.scales))
    if len(modes) == 1:
        return _Proposal(np.zeros(len(root)), root)
    second = surface.to_point(modes[1].theta)
    return _Proposal(second / 2, np.linalg.cholesky(root @ root.T + np.outer(second, second) / 4))


def _resample(thetas: Floats, weights: Floats) -> Floats:
    """Turn weighted points (points, parameters) into draws of equal weight, by systematic resampling.

    The points are sorted by the first parameter for that, so the draws are shuffled afterwards.
    """
    order = np.argsort(thetas[:, 0])
    chosen = np.searchsorted(np.cumsum(weights[order]), (np.arange(DRAW_COUNT) + 0.5) / DRAW_COUNT)
    return np.random.default_rng(0).permutation(thetas[order[chosen]])


def _weighted_quantiles(values: Floats, weights: Floats) -> Floats:
    """The quantiles of weighted values, at the evenly spaced probabilities."""
    order = np.argsort(values)
    weight_below = np.cumsum(weights[order]) - weights[order] / 2
    return np.interp(_PROBABILITIES, weight_below / weights.sum(), values[order])
