"""Marginals that also give any quantile, and the probability of passing a threshold."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri, softmax

from spde_hydro.arrays import Floats, floats
from spde_hydro.engine.likelihoods.links import to_predictor, to_response
from spde_hydro.engine.skew import Skew
from spde_hydro.errors import InputError
from spde_hydro.inference.marginals import Marginals, mixture_moments, mixture_quantiles

_NODES = np.linspace(-7, 7, 71)


@dataclass(frozen=True)
class _Mixture:
    """Of normals along the first axis, through any `skew` and the inverse of a link."""

    weights: Floats
    means: Floats
    variances: Floats
    link: Any
    skew: Skew | None

    def moments(self) -> tuple[Floats, Floats]:
        if self.skew is not None:
            return self._skewed_moments(self.skew)
        means, variances = self.means, self.variances
        if np.any(logs := self.link == "log"):
            with np.errstate(over="ignore"):
                raised = np.exp(self.means + self.variances / 2)
                means, variances = np.where(
                    logs, [raised, raised**2 * np.expm1(self.variances)], [means, variances]
                )
        if np.any(odds := self.link == "logit"):
            powers, sds = np.zeros((2, *means.shape)), np.sqrt(self.variances)
            for node, weight in zip(_NODES, (bell := np.exp(-(_NODES**2) / 2)) / bell.sum(), strict=True):
                own = to_response("logit", self.means + node * sds)
                powers += weight * own, weight * own**2
            means, variances = np.where(
                odds, [powers[0], (powers[1] - powers[0] ** 2).clip(0)], [means, variances]
            )
        with np.errstate(over="ignore", invalid="ignore"):
            return mixture_moments(self.weights, means, variances)

    def _skewed_moments(self, skew: Skew) -> tuple[Floats, Floats]:
        nodes = _NODES[::2] if np.all(self.link == "identity") else _NODES
        bell = softmax(-(nodes**2) / 2)
        moments = []
        with np.errstate(over="ignore", invalid="ignore"):
            for mean, variance in zip(self.means, self.variances, strict=True):
                values = to_response(self.link, skew.forward(mean + nodes[:, None] * np.sqrt(variance)))
                moments.append((bell @ values, bell @ (values - bell @ values) ** 2))
            return mixture_moments(self.weights, *np.swapaxes(moments, 0, 1))

    def quantiles(self, levels: Floats) -> Floats:
        quantiles = mixture_quantiles(self.weights, self.means, self.variances, list(levels))
        return to_response(self.link, quantiles if self.skew is None else self.skew.forward(quantiles))

    def exceedance(self, threshold: Floats) -> Floats:
        threshold = to_predictor(self.link, threshold)
        if self.skew is not None:
            threshold = self.skew.inverse(threshold)
        return self.weights @ ndtr((self.means - threshold) / np.sqrt(self.variances + 1e-200))


@dataclass(frozen=True)
class _Sample:
    draws: Floats

    def moments(self) -> tuple[Floats, Floats]:
        return self.draws.mean(axis=0), self.draws.var(axis=0)

    def quantiles(self, levels: Floats) -> Floats:
        return np.quantile(self.draws, levels, axis=0)

    def exceedance(self, threshold: Floats) -> Floats:
        return (self.draws > threshold).mean(axis=0)


class Distribution(Marginals):
    """The posterior of each of some quantities: `mean`, `sd`, and the 95% bounds `lower` and `upper`."""

    _law: _Mixture | _Sample

    def quantile(self, level: Any) -> Floats:
        """What each stays under with the probability `level`. Several levels make a first axis."""
        if not (((levels := floats(level)) > 0) & (levels < 1)).all():
            raise InputError(f"a quantile's level must be between 0 and 1, not {level}")
        return self._law.quantiles(levels.ravel()).reshape(levels.shape + np.shape(self.mean))

    def exceedance(self, threshold: Any) -> Floats:
        """The probability that each is above the `threshold`: one number, or one for each."""
        if (given := floats(threshold)).shape not in ((), np.shape(self.mean)):
            raise InputError(
                f"the threshold must be one number, or one for each of the {np.size(self.mean)} rows"
            )
        return self._law.exceedance(given)

    def __repr__(self) -> str:
        with np.printoptions(precision=4, threshold=6, edgeitems=2, suppress=True):
            parts = [f"{name}={np.asarray(own)}" for name, own in self._asdict().items()]
        return f"Distribution({', '.join(parts)})"


def _of(law: _Mixture | _Sample) -> Distribution:
    mean, variance = law.moments()
    found = Distribution(mean, np.sqrt(variance), *law.quantiles(np.array([0.025, 0.975])))
    found._law = law
    return found


def mixed(weights: Floats, moments: Any, link: Any = "identity", skew: Skew | None = None) -> Distribution:
    """From a mean and a variance of the predictor for each weight."""
    means, variances = np.array(moments).swapaxes(0, 1)
    return _of(_Mixture(weights, means, variances.clip(0), link, skew))


def sampled(draws: Floats) -> Distribution:
    return _of(_Sample(draws))


class HyperDistribution(Distribution):
    """Of one hyperparameter, so it also has a density."""

    _law: _Sample

    @classmethod
    def of(cls, quantiles: Floats, lower: float, upper: float) -> "HyperDistribution":
        """From quantiles at evenly spaced probabilities."""
        figures = np.array([quantiles.mean(), quantiles.std(), lower, upper])
        distribution = cls(*figures)
        distribution._law = _Sample(quantiles)
        return distribution

    def exceedance(self, threshold: Any) -> Floats:
        """The probability that it is above each of the thresholds."""
        return (self._law.draws > floats(threshold)[..., None]).mean(axis=-1)

    def density(self, values: Any) -> Floats:
        """At each of the values: the slope of the distribution function. Beyond the far tails it is zero."""
        quantiles = self._law.draws
        normals = ndtri((np.arange(len(quantiles)) + 0.5) / len(quantiles))
        # Against their normal scores the quantiles are nearly straight, so a wide window does no harm.
        reach = np.minimum(0.2, normals[-1] - abs(normals[1:-1]))
        inner = normals[1:-1]
        widths = np.interp(inner + reach, normals, quantiles) - np.interp(inner - reach, normals, quantiles)
        densities = np.exp(-(inner**2) / 2) / np.sqrt(2 * np.pi) * 2 * reach / np.maximum(widths, 1e-300)
        return np.interp(floats(values), quantiles[1:-1], densities, 0, 0)
