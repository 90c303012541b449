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
        """The marginals of the split normal that a design was fitted to. They cost no evaluation."""
        draws = hyper.points if hyper.draws is None else hyper.draws
        return cls(np.sort(draws, axis=0), hyper.lower, hyper.upper, draws)

    @classmethod
    def of_modes(cls, modes: Sequence[HyperMode], is_small: bool) -> "HyperMarginals":
        """The marginals of the parameters, not of their logarithms. The first mode is the main one."""
        quantiles, draws = _integrated(modes) if is_small else _along_lines(modes[0])
        lower, upper = np.quantile(quantiles, [0.025, 0.975], axis=0, method="hazen")
        return cls(np.exp(quantiles), np.exp(lower), np.exp(upper), np.exp(draws))

    def transformed(self, function: Callable[[Floats], Floats]) -> "HyperMarginals":
        """The marginals of a rising function of each parameter."""
        return HyperMarginals(
            function(self.quantiles), function(self.lower), function(self.upper), function(self.draws)
        )


def _marched(mode: HyperMode, direction: Floats) -> list[tuple[Floats, float]]:
    """Points ever further from the mode with their log densities, until those are low or a bound is met."""
    points = []
    for distance in _MARCH_SDS:
        theta = mode.theta + distance * direction
        inside = np.clip(theta, mode.low, mode.high)
        log_density = mode.log_density_at(inside)
        points.append((inside, log_density))
        if mode.log_density - log_density > _MARCH_FALL or (inside != theta).any():
            break
    return points


def _along_lines(mode: HyperMode) -> tuple[Floats, Floats]:
    """The quantiles of θ, each from the density along one line, and draws that have a normal copula."""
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
    # The signed root of twice the fall is interpolated, since it is a straight line for a normal.
    roots_by_place = {mode.theta[k]: 0.0}
    for sign in (-1, 1):
        for theta, log_density in _marched(mode, sign * mode.covariance[k] / sd):
            fall = np.clip(mode.log_density - log_density, 0, 50)
            roots_by_place.setdefault(theta[k], sign * np.sqrt(2 * fall))
    places = np.array(sorted(roots_by_place))
    root_at = PchipInterpolator(places, [roots_by_place[place] for place in places])

    width = places[-1] - places[0]
    grid = np.linspace(max(places[0] - width, mode.low[k]), min(places[-1] + width, mode.high[k]), 4001)
    # Beyond the last points the log density goes on straight, as in a long tail.
    nearest = np.clip(grid, places[0], places[-1])
    roots = root_at(nearest)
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
    """Where a cloud's points are put: at `centre + root @ t`, for wide Student's t variables."""

    centre: Floats
    root: Floats

    def moved_to(self, cloud: _Cloud) -> "_Proposal":
        """The proposal with the cloud's mean, and with four fifths of the way to its covariance."""
        centre = cloud.weights @ cloud.points
        departures = cloud.points - centre
        covariance = departures.T * cloud.weights @ departures
        return _Proposal(centre, np.linalg.cholesky(0.8 * covariance + 0.2 * self.root @ self.root.T))


class _Surface:
    """The log posterior in v = asinh((θ - mode) / 2 sd), in which a long tail is short.

    For a parameter that may be zero, exp(θ - mode) - 1 takes the place of θ - mode. Where two sds trade
    against each other, their ridge is then a gentle arc, and not a corner between two long arms.
    The surface is known at its `points`, which grow in number, and is interpolated between them.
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
        """Keep an evaluation, unless it repeats a recent one. Returns its log density in v."""
        point = self.to_point(theta)
        log_jacobian = np.log(np.cosh(point)).sum() - (theta - self.mode.theta)[self.is_linear].sum()
        log_density = max(log_density_of_theta + log_jacobian, self.mode.log_density - _DEEPEST_FALL)
        if all(abs(point - recent).max() > 1e-3 for recent in self.points[-50:]):
            self.points.append(point)
            self.log_densities.append(log_density)
        return log_density

    def cloud(self, proposal: _Proposal, count: int) -> _Cloud:
        """Sample the interpolated posterior by importance, from so many of the proposal's points."""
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
        """How far the log density is below its top at each place, and how far the nearest known point is.

        The places and the distances are in the coordinates that the proposal whitens.
        """
        from scipy.interpolate import RBFInterpolator
        from scipy.spatial import KDTree

        size = len(self.scales)
        known = np.linalg.solve(proposal.root, (np.array(self.points) - proposal.centre).T).T
        known_falls = max(self.log_densities) - np.array(self.log_densities)
        degree = 2 if len(known) > (size + 1) * (size + 2) * 3 else 1
        flattened = np.arcsinh(known_falls / _DEEP_FALL)
        interpolant = RBFInterpolator(known, flattened, kernel="cubic", degree=degree, smoothing=1e-6)
        falls = _DEEP_FALL * np.sinh(np.clip(interpolant(whitened), -1, 5))

        # Far from all points the interpolant means nothing, and may not rise over its neighbours.
        distances, neighbours = KDTree(known).query(whitened, k=min(size + 1, len(known)))
        gaps = distances[:, 0]
        least_falls = known_falls[neighbours].min(axis=1) - 2 + np.maximum(gaps - 1.5, 0) ** 2
        return np.maximum(falls, least_falls), gaps

    def refine(self, proposal: _Proposal, cloud: _Cloud, count: int) -> float:
        """Evaluate and add so many of the cloud's points, each where the density is high and the gap wide.

        Returns how far the interpolant had been off there, as a share of the density.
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


def _integrated(modes: Sequence[HyperMode]) -> tuple[Floats, Floats]:
    """The quantiles of θ and joint draws, from a surface that is refined until it foretells new points."""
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
    return quantiles, _resampled(thetas, cloud.weights)


def _first_surface(modes: Sequence[HyperMode]) -> _Surface:
    """A surface that is known at the modes, and on a line through each mode for each parameter."""
    surface = _Surface(modes[0])
    for mode in modes:
        surface.add(mode.theta, mode.log_density)
        for direction in mode.covariance / np.sqrt(mode.covariance.diagonal())[:, None]:
            for theta, log_density in _marched(mode, direction) + _marched(mode, -direction):
                surface.add(theta, log_density)
    return surface


def _first_proposal(surface: _Surface, modes: Sequence[HyperMode]) -> _Proposal:
    """A proposal with the main mode's covariance, moved and widened to cover a second mode."""
    root = np.linalg.cholesky(modes[0].covariance / np.outer(surface.scales, surface.scales))
    if len(modes) == 1:
        return _Proposal(np.zeros(len(root)), root)
    second = surface.to_point(modes[1].theta)
    return _Proposal(second / 2, np.linalg.cholesky(root @ root.T + np.outer(second, second) / 4))


def _resampled(thetas: Floats, weights: Floats) -> Floats:
    """Draws of equal weight, taken systematically along the first parameter and then shuffled."""
    order = np.argsort(thetas[:, 0])
    chosen = np.searchsorted(np.cumsum(weights[order]), (np.arange(DRAW_COUNT) + 0.5) / DRAW_COUNT)
    return np.random.default_rng(0).permutation(thetas[order[chosen]])


def _weighted_quantiles(values: Floats, weights: Floats) -> Floats:
    """The quantiles of weighted values, at the evenly spaced probabilities."""
    order = np.argsort(values)
    weight_below = np.cumsum(weights[order]) - weights[order] / 2
    return np.interp(_PROBABILITIES, weight_below / weights.sum(), values[order])
