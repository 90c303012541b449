"""How well a fit foretells its data: WAIC, each row left out, and PIT values."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from spde_hydro.arrays import Bools, Floats, Ints
from spde_hydro.engine.conditional import LatentConditional
from spde_hydro.engine.distribution import Distribution, mixed
from spde_hydro.engine.laplace import NODES, WEIGHTS
from spde_hydro.engine.likelihoods.base import Parameters
from spde_hydro.engine.likelihoods.cox import CoxProcess
from spde_hydro.lazy import cached_property

_UNSTEADY = 1.2
"""If a row's log density has a larger sd over the design, that cannot stand for the fit without it."""
_LEAST_KEPT = 0.01
"""The share of a predictor's precision that the other rows must give, unless the likelihood is Gaussian."""
_ROUNDING = 1e-9


class _LeftOutRows(NamedTuple):
    predictor: Distribution
    log_density: Floats


class LeftOut(_LeftOutRows):
    """For each row: its predictor without its own value, and that value's log predictive density."""

    refitted: Bools
    """The rows for which the shortcut failed, so that the model was fitted again without them."""
    unreliable: Bools
    """Those for which it failed, and that could not be refitted."""


class Refit(NamedTuple):
    """Of a row that was left out in earnest."""

    mean: float
    variance: float
    log_density: float


class Fitted(NamedTuple):
    """The model's rows, at one point of the design."""

    parameters: Parameters
    mean: Floats
    variance: Floats
    weights: Floats


@dataclass(frozen=True, eq=False)
class Criteria:
    conditional: LatentConditional
    weights: Floats
    points: list[Fitted]

    def waic(self) -> float:
        """Each row's marginal gets its skew from its true likelihood, in place of its Gaussian share."""
        if isinstance(self.conditional.family, CoxProcess):
            return self._waic_of_points(self.conditional.family)
        counts = self.conditional.weights
        densities, first, second = [], 0.0, 0.0
        for weight, point in zip(self.weights, self.points, strict=True):
            logs, tilted = self._on_nodes(point)[2:]
            logs = logs / np.where(counts > 0, counts, 1)
            shares = weight * softmax(tilted, axis=0)
            logs = np.where(shares > 0, logs, 0)
            densities.append(logsumexp(logs, 0, shares))
            first, second = first + (shares * logs).sum(axis=0), second + (shares * logs**2).sum(axis=0)
        return float(-2 * counts @ (logsumexp(densities, 0) - (second - first**2)))

    def _waic_of_points(self, family: CoxProcess) -> float:
        """The limit for a pattern of points, as the cells that count them shrink.

        Each point gives log E λ - var(log λ), and the window takes ∫ E λ.
        """
        moments = [(point.mean, point.variance) for point in self.points]
        intensity = mixed(self.weights, moments, "log").mean
        of_points = family.y * (np.log(intensity) - mixed(self.weights, moments).sd ** 2)
        return float(-2 * self.conditional.weights @ (of_points - family.areas * intensity))

    def failures(self) -> Ints:
        """The rows that cannot be left out by dividing by their likelihood, the worst first.

        Either they move the hyperparameters beyond the design, or their own share is nearly all that is known
        of their predictor.
        """
        densities = np.array([density for _, _, density in self._without])
        with np.errstate(invalid="ignore"):
            unsteadiness = np.sqrt(self.weights @ (densities - self.weights @ densities) ** 2)
        unsteadiness = np.nan_to_num(unsteadiness, nan=np.inf)
        kept = 1 - self.points[0].weights * self.points[0].variance
        least_kept = _ROUNDING if self.conditional.family._is_quadratic else _LEAST_KEPT
        fails = (unsteadiness > _UNSTEADY) | (kept < least_kept)
        rows = np.flatnonzero(fails & (self.conditional.weights > 0))
        return rows[np.argsort(-unsteadiness[rows], kind="stable")]

    def left_out(self, failures: Ints, refits: Mapping[int, Refit]) -> LeftOut:
        """By the shortcut, but for those of its `failures` that have `refits`."""
        means, variances, densities = map(np.array, zip(*self._without, strict=True))
        log_density = -logsumexp(-densities, 0, self.weights[:, None])
        for row, refit in refits.items():
            means[:, row], variances[:, row], log_density[row] = refit
        predictor = mixed(self.weights, list(zip(means, variances, strict=True)))
        left_out = LeftOut(predictor, np.where(np.isnan(self.conditional.y), np.nan, log_density))
        rows = np.arange(len(log_density))
        left_out.refitted = np.isin(rows, list(refits))
        left_out.unreliable = np.isin(rows, failures) & ~left_out.refitted
        return left_out

    def pit(self, rng: np.random.Generator) -> Floats:
        y, steps, logs = self.conditional.y, [], []
        for point, (mean, variance, density) in zip(self.points, self._without, strict=True):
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

    @cached_property
    def _without(self) -> list[tuple[Floats, Floats, Floats]]:
        """Each row's mean, variance and log density, given the other rows."""
        by_point = []
        for point in self.points:
            mean, variance, _, tilted = self._on_nodes(point)
            by_point.append((mean, variance, logsumexp(tilted, 0)))
        return by_point

    def _on_nodes(self, point: Fitted) -> tuple[Floats, Floats, Floats, Floats]:
        """Each row's mean and variance with its Gaussian share taken out. Then, on the nodes of its posterior
        marginal, where the likelihood has its mass: the log density, and the log of that times the former's
        weight.
        """
        kept, sd = np.maximum(1 - point.weights * point.variance, _ROUNDING), np.sqrt(point.variance)
        each = np.array([self.conditional.density(point.mean + z * sd, point.parameters)[:2] for z in NODES])
        logs, shift = each[:, 0], -(WEIGHTS @ each[:, 1]) * sd / kept
        ratio = (NODES[:, None] ** 2 - kept * (NODES[:, None] - shift) ** 2 + np.log(kept)) / 2
        return point.mean + shift * sd, point.variance / kept, logs, logs + ratio + np.log(WEIGHTS[:, None])
