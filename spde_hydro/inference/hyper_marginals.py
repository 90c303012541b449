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
from spde_hydro.inference.designs import even
from spde_hydro.inference.hyper import HyperMode, HyperPosterior

_PROBABILITIES = (np.arange(1000) + 0.5) / 1000
_DRAWS = 250
_NEGLIGIBLE = 7.0
"""A fall of the log density beyond which there is no mass to speak of."""
_EVALUATIONS = {1: 20, 2: 80, 3: 230, 4: 320}
_EVALUATIONS_A_PARAMETER = 90
_ROUNDS = 6
_LEAST_A_ROUND = 8
_ENOUGH = 0.15
"""An error of the interpolant, as a share of the density, that needs no further round."""
_CLOUD = 1500
_LAST_CLOUD_A_PARAMETER = 3000
_DEGREES_OF_FREEDOM = 4
_WIDENING = 1.6


@dataclass(frozen=True, eq=False)
class HyperMarginals:
    """Each array has the parameters along its last axis."""

    quantiles: Floats
    """At evenly spaced probabilities, so that they can stand for draws."""
    lower: Floats
    upper: Floats
    """The 95% intervals."""
    draws: Floats
    """Joint ones."""

    @classmethod
    def of_split_normal(cls, hyper: HyperPosterior) -> "HyperMarginals":
        """As the design's own approximation has them."""
        draws = hyper.points if hyper.draws is None else hyper.draws
        return cls(np.sort(draws, axis=0), hyper.lower, hyper.upper, draws)

    @classmethod
    def of_modes(cls, modes: Sequence[HyperMode], is_small: bool) -> "HyperMarginals":
        """Of the parameters, not their logarithms. The first mode is the main one."""
        quantiles, draws = _integrated(modes) if is_small else _along_lines(modes[0])
        lower, upper = np.quantile(quantiles, [0.025, 0.975], axis=0, method="hazen")
        return cls(np.exp(quantiles), np.exp(lower), np.exp(upper), np.exp(draws))

    def transformed(self, function: Callable[[Floats], Floats]) -> "HyperMarginals":
        """By a rising function of each parameter."""
        return HyperMarginals(*map(function, (self.quantiles, self.lower, self.upper, self.draws)))


def _marched(mode: HyperMode, direction: Floats) -> list[tuple[Floats, float]]:
    """Points ever further from the mode, with their log densities, until those are negligible."""
    points = []
    for distance in (1.5, 3, 5, 9, 18, 40):
        theta = mode.theta + distance * direction
        inside = np.clip(theta, mode.low, mode.high)
        points.append((inside, mode.log_density_at(inside)))
        if mode.log_density - points[-1][1] > _NEGLIGIBLE - 3 or (inside != theta).any():
            break
    return points


def _along_lines(mode: HyperMode) -> tuple[Floats, Floats]:
    """Each parameter moves with the others at their conditional means. The draws have a normal copula."""
    from scipy.interpolate import PchipInterpolator

    covariance = mode.covariance
    sds = np.sqrt(covariance.diagonal())
    quantiles = np.empty((len(_PROBABILITIES), len(sds)))
    for k, sd in enumerate(sds):
        # The signed root of twice the fall is a straight line for a normal.
        roots = {mode.theta[k]: 0.0}
        for sign in (-1, 1):
            for theta, value in _marched(mode, sign * covariance[k] / sd):
                roots.setdefault(theta[k], sign * np.sqrt(2 * np.clip(mode.log_density - value, 0, 50)))
        places = np.array(sorted(roots))
        curve = PchipInterpolator(places, [roots[place] for place in places])
        width = places[-1] - places[0]
        grid = np.linspace(max(places[0] - width, mode.low[k]), min(places[-1] + width, mode.high[k]), 4001)
        # Beyond the last points the log density goes on straight, as in a long tail.
        nearest = np.clip(grid, places[0], places[-1])
        slopes = np.maximum(abs(curve(nearest) * curve(nearest, 1)), curve(nearest) ** 2 / 2 / width)
        falls = curve(nearest) ** 2 / 2 + slopes * abs(grid - nearest)
        quantiles[:, k] = _quantiles(grid, np.exp(-falls))
    normals = ndtri(even(_DRAWS, len(sds))) @ np.linalg.cholesky(covariance / np.outer(sds, sds)).T
    draws = [
        np.interp(ndtr(z), _PROBABILITIES, of_one) for z, of_one in zip(normals.T, quantiles.T, strict=True)
    ]
    return quantiles, np.transpose(draws)


class _Cloud(NamedTuple):
    """Weighted points that stand for the posterior, in stretched coordinates."""

    points: Floats
    weights: Floats
    log_densities: Floats
    gaps: Floats
    """How far each is from the nearest evaluated point."""


class _Surface:
    """The log posterior in v = asinh((θ - mode) / 2 sd), in which a long tail is short.

    For a parameter that may be zero, exp(θ - mode) - 1 takes the place of θ - mode. Where two sds trade
    against each other, their ridge is then a gentle arc, and not a corner between two long arms.
    """

    def __init__(self, mode: HyperMode) -> None:
        self.mode = mode
        self.scales = 2 * np.sqrt(mode.covariance.diagonal())
        self.is_linear = mode.allows_zero
        self.points: list[Floats] = []
        self.values: list[float] = []
        self.centre: Floats = np.zeros(len(self.scales))
        self.root = np.linalg.cholesky(mode.covariance / np.outer(self.scales, self.scales))

    def thetas(self, points: Floats) -> Floats:
        moves = self.scales * np.sinh(points)
        return self.mode.theta + np.where(self.is_linear, np.log(np.maximum(1 + moves, 1e-300)), moves)

    def point(self, theta: Floats) -> Floats:
        moves = theta - self.mode.theta
        return np.arcsinh(np.where(self.is_linear, np.expm1(moves), moves) / self.scales)

    def add(self, theta: Floats, value: float) -> float:
        """The result is the log density in v."""
        point = self.point(theta)
        log_jacobian = np.log(np.cosh(point)).sum() - (theta - self.mode.theta)[self.is_linear].sum()
        log_density = max(value + log_jacobian, self.mode.log_density - 200)
        if all(abs(point - known).max() > 1e-3 for known in self.points[-50:]):
            self.points.append(point)
            self.values.append(log_density)
        return log_density

    def cloud(self, count: int) -> _Cloud:
        """From wide Student's t variables. Their centre and shape then move to the cloud's own."""
        from scipy.interpolate import RBFInterpolator
        from scipy.spatial import KDTree

        size = len(self.scales)
        whitened = _WIDENING * stdtrit(_DEGREES_OF_FREEDOM, even(count, size).clip(1e-6, 1 - 1e-6))
        points = self.centre + whitened @ self.root.T
        thetas = self.thetas(np.clip(points, -30, 30))
        is_inside = ((thetas >= self.mode.low) & (thetas <= self.mode.high)).all(axis=1)
        whitened, points = whitened[is_inside], points[is_inside]

        known = np.linalg.solve(self.root, (self.points - self.centre).T).T
        falls = max(self.values) - np.array(self.values)
        # Deep falls are flattened, or they would make the interpolant swing.
        degree = 2 if len(known) > (size + 1) * (size + 2) * 3 else 1
        interpolant = RBFInterpolator(
            known, np.arcsinh(falls / 6), kernel="cubic", degree=degree, smoothing=1e-6
        )
        fall = 6 * np.sinh(np.clip(interpolant(whitened), -1, 5))
        gaps, nearest = KDTree(known).query(whitened, k=min(size + 1, len(known)))
        # Far from all points the interpolant means nothing, and may not rise over its neighbours.
        fall = np.maximum(fall, falls[nearest].min(axis=1) - 2 + np.maximum(gaps[:, 0] - 1.5, 0) ** 2)
        squares = (whitened / _WIDENING) ** 2 / _DEGREES_OF_FREEDOM
        log_proposal = -(_DEGREES_OF_FREEDOM + 1) / 2 * np.log1p(squares)
        weights = softmax(-fall - log_proposal.sum(axis=1))

        self.centre = weights @ points
        covariance = (points - self.centre).T * weights @ (points - self.centre)
        self.root = np.linalg.cholesky(0.8 * covariance + 0.2 * self.root @ self.root.T)
        return _Cloud(points, weights, -fall, gaps[:, 0])

    def explore(self, count: int) -> float:
        """Evaluate so many points, each where the density is high and the gap wide.

        The result is how far the interpolant had been off there, as a share of the density.
        """
        root = self.root
        top = max(self.values)
        cloud = self.cloud(_CLOUD)
        whitened = np.linalg.solve(root, cloud.points.T).T
        gaps = cloud.gaps
        expected, actual = np.empty((2, count))
        for k in range(count):
            best = np.argmax(np.minimum(gaps, 2) * np.exp(cloud.log_densities / 8))
            theta = self.thetas(cloud.points[best])
            expected[k] = cloud.log_densities[best]
            actual[k] = self.add(theta, self.mode.log_density_at(theta)) - top
            gaps = np.minimum(gaps, np.linalg.norm(whitened - whitened[best], axis=1))
        return float(abs(np.exp(actual) - np.exp(expected)).sum() / np.exp(actual).sum())


def _integrated(modes: Sequence[HyperMode]) -> tuple[Floats, Floats]:
    surface = _Surface(modes[0])
    size = len(surface.scales)
    for mode in modes:
        surface.add(mode.theta, mode.log_density)
        for direction in mode.covariance / np.sqrt(mode.covariance.diagonal())[:, None]:
            for theta, value in _marched(mode, direction) + _marched(mode, -direction):
                surface.add(theta, value)
    if len(modes) > 1:
        apart = surface.point(modes[1].theta)
        surface.centre = apart / 2
        surface.root = np.linalg.cholesky(surface.root @ surface.root.T + np.outer(apart, apart) / 4)
    count = len(modes) * _EVALUATIONS.get(size, _EVALUATIONS_A_PARAMETER * size) - len(surface.points)
    for _ in range(_ROUNDS):
        error = surface.explore(max(count // _ROUNDS, _LEAST_A_ROUND))
        if error < _ENOUGH and len(modes) == 1:
            break

    cloud = surface.cloud(_LAST_CLOUD_A_PARAMETER * size)
    thetas = surface.thetas(cloud.points)
    quantiles = np.transpose([_quantiles(column, cloud.weights) for column in thetas.T])
    order = np.argsort(thetas[:, 0])
    chosen = np.searchsorted(np.cumsum(cloud.weights[order]), (np.arange(_DRAWS) + 0.5) / _DRAWS)
    return quantiles, np.random.default_rng(0).permutation(thetas[order[chosen]])


def _quantiles(values: Floats, weights: Floats) -> Floats:
    order = np.argsort(values)
    below = np.cumsum(weights[order]) - weights[order] / 2
    return np.interp(_PROBABILITIES, below / weights.sum(), values[order])
