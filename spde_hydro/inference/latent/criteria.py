"""How well a fit foretells its data: WAIC, each row left out, and PIT values."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from spde_hydro.arrays import Floats
from spde_hydro.inference.latent.conditional import Conditional
from spde_hydro.inference.latent.distribution import Distribution, mixed
from spde_hydro.inference.latent.laplace import NODES, WEIGHTS
from spde_hydro.inference.latent.likelihoods.base import Parameters


class LeftOut(NamedTuple):
    """For each row: its predictor without its own value, and that value's log predictive density."""

    predictor: Distribution
    log_density: Floats


class Fitted(NamedTuple):
    """The model's rows, at one point of the design."""

    parameters: Parameters
    mean: Floats
    variance: Floats
    weights: Floats


@dataclass(frozen=True, eq=False)
class Criteria:
    conditional: Conditional
    weights: Floats
    points: list[Fitted]

    def waic(self) -> float:
        """Each row's marginal gets its skew from its true likelihood, in place of its Gaussian share."""
        densities, first, second = [], 0.0, 0.0
        for weight, point in zip(self.weights, self.points, strict=True):
            logs, tilted = self._on_nodes(point)[2:]
            shares = weight * softmax(tilted, axis=0)
            logs = np.where(shares > 0, logs, 0)
            densities.append(logsumexp(logs, 0, shares))
            first, second = first + (shares * logs).sum(axis=0), second + (shares * logs**2).sum(axis=0)
        return float(-2 * (logsumexp(densities, 0) - (second - first**2)).sum())

    def left_out(self) -> LeftOut:
        means, variances, densities = map(np.array, zip(*self._without(), strict=True))
        log_density = -logsumexp(-densities, 0, self.weights[:, None])
        moments = list(zip(means, variances, strict=True))
        return LeftOut(
            mixed(self.weights, moments), np.where(np.isnan(self.conditional.y), np.nan, log_density)
        )

    def pit(self, rng: np.random.Generator) -> Floats:
        y, steps, logs = self.conditional.y, [], []
        for point, (mean, variance, density) in zip(self.points, self._without(), strict=True):
            # The distribution function is a step as much narrower than the predictor as the row is precise.
            sharpest = np.sqrt((abs(point.weights) * variance).max())
            nodes = np.linspace(-5, 5, int(np.clip(10 * sharpest, 15, 400)))
            bell = np.exp(-(nodes**2) / 2)
            with np.errstate(all="ignore"):
                each = (
                    self.conditional.family._step(y, mean + z * np.sqrt(variance), point.parameters)
                    for z in nodes
                )
                steps.append(sum(w * np.array(own) for w, own in zip(bell / bell.sum(), each, strict=True)))
            logs.append(-density)
        weights = np.exp(np.array(logs) - logsumexp(logs, 0, self.weights[:, None])) * self.weights[:, None]
        before, after = (np.array(steps) * weights[:, None]).sum(axis=0)
        return np.where(np.isnan(y), np.nan, (before + rng.random(len(y)) * (after - before)).clip(0, 1))

    def _without(self) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Each row's mean, variance and log density, given the other rows."""
        for point in self.points:
            mean, variance, _, tilted = self._on_nodes(point)
            yield mean, variance, logsumexp(tilted, 0)

    def _on_nodes(self, point: Fitted) -> tuple[Floats, Floats, Floats, Floats]:
        """Each row's mean and variance with its Gaussian share taken out. Then, on the nodes of its posterior
        marginal, where the likelihood has its mass: the log density, and the log of that times the former's
        weight.
        """
        kept, sd = np.maximum(1 - point.weights * point.variance, 1e-9), np.sqrt(point.variance)
        each = np.array([self.conditional.density(point.mean + z * sd, point.parameters)[:2] for z in NODES])
        logs, shift = each[:, 0], -(WEIGHTS @ each[:, 1]) * sd / kept
        ratio = (NODES[:, None] ** 2 - kept * (NODES[:, None] - shift) ** 2 + np.log(kept)) / 2
        return point.mean + shift * sd, point.variance / kept, logs, logs + ratio + np.log(WEIGHTS[:, None])
