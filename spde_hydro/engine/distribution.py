"""Marginals that also give any quantile, and the probability of passing a threshold."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, ndtr, ndtri, softmax

from spde_hydro.arrays import Floats, floats
from spde_hydro.engine.likelihoods.links import Link, to_predictor, to_response
from spde_hydro.engine.predictor import PredictorMoments
from spde_hydro.engine.skew import Skew
from spde_hydro.errors import InputError
from spde_hydro.inference.marginals import Marginals, mixture_moments, mixture_quantiles

_NODES = np.linspace(-7, 7, 71)
"""Values of a standard normal, over which a function of it is averaged."""
_DENSITY_WINDOW = 0.2
"""A density is the slope over so much of a normal score on each side."""


@dataclass(frozen=True)
class _NormalMixture:
    """The distributions of several quantities, each a transformed mixture of normals.

    `means` and `variances` have the shape (parts, quantities), and the parts have the `weights`. A normal
    value is mapped first by `skew`, if there is a correction for skewness, and then by the inverse of the
    `link`.
    """

    weights: Floats
    means: Floats
    variances: Floats
    link: Link
    skew: Skew | None

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the variance of each quantity."""
        if self.skew is not None:
            return self._skewed_moments(self.skew)
        means, variances = self.means, self.variances
        for link, response_moments in (("log", _lognormal_moments), ("logit", _logit_normal_moments)):
            has_link = self.link == link
            if np.any(has_link):
                response_means, response_variances = response_moments(self.means, self.variances)
                means = np.where(has_link, response_means, means)
                variances = np.where(has_link, response_variances, variances)
        with np.errstate(over="ignore", invalid="ignore"):
            return mixture_moments(self.weights, means, variances)

    def _skewed_moments(self, skew: Skew) -> tuple[Floats, Floats]:
        """The mean and the variance of each quantity, by quadrature through the skew and the inverse link.

        With the identity link the integrand is nearly linear, so every second node is enough.
        """
        nodes = _NODES[::2] if np.all(self.link == "identity") else _NODES
        bell = softmax(-(nodes**2) / 2)
        means = np.empty(self.means.shape)
        variances = np.empty(self.means.shape)
        with np.errstate(over="ignore", invalid="ignore"):
            for k in range(len(self.weights)):
                gaussian = self.means[k] + nodes[:, None] * np.sqrt(self.variances[k])
                values = to_response(self.link, skew.forward(gaussian))
                means[k] = bell @ values
                variances[k] = bell @ (values - means[k]) ** 2
            return mixture_moments(self.weights, means, variances)

    def quantiles(self, levels: Floats) -> Floats:
        quantiles = mixture_quantiles(self.weights, self.means, self.variances, list(levels))
        return to_response(self.link, quantiles if self.skew is None else self.skew.forward(quantiles))

    def exceedance(self, threshold: Floats) -> Floats:
        threshold = to_predictor(self.link, threshold)
        if self.skew is not None:
            threshold = self.skew.inverse(threshold)
        return self.weights @ ndtr((self.means - threshold) / np.sqrt(self.variances + 1e-200))


def _lognormal_moments(means: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """The mean and the variance of the exponential of each normal."""
    with np.errstate(over="ignore"):
        mean = np.exp(means + variances / 2)
        return mean, mean**2 * np.expm1(variances)


def _logit_normal_moments(means: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """The mean and the variance of the probability whose log-odds is each normal, by quadrature."""
    sds = np.sqrt(variances)
    bell = np.exp(-(_NODES**2) / 2)
    mean = np.zeros(means.shape)
    mean_square = np.zeros(means.shape)
    for node, weight in zip(_NODES, bell / bell.sum(), strict=True):
        probability = expit(means + node * sds)
        mean += weight * probability
        mean_square += weight * probability**2
    return mean, (mean_square - mean**2).clip(0)


@dataclass(frozen=True)
class _Empirical:
    """The distribution of draws, which are along the first axis."""

    draws: Floats

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the variance of each quantity."""
        return self.draws.mean(axis=0), self.draws.var(axis=0)

    def quantiles(self, levels: Floats) -> Floats:
        return np.quantile(self.draws, levels, axis=0)

    def exceedance(self, threshold: Floats) -> Floats:
        return (self.draws > threshold).mean(axis=0)


class Distribution(Marginals):
    """The posterior of each of some quantities: `mean`, `sd`, and the 95% bounds `lower` and `upper`."""

    # It unpacks as those four, so this is not a field of the tuple.
    _law: _NormalMixture | _Empirical

    @classmethod
    def _of_law(cls, law: _NormalMixture | _Empirical) -> "Distribution":
        """Summarise a mixture or a set of draws, and keep it to answer later questions about quantiles."""
        mean, variance = law.moments()
        lower, upper = law.quantiles(np.array([0.025, 0.975]))
        distribution = cls(mean, np.sqrt(variance), lower, upper)
        distribution._law = law
        return distribution

    def quantile(self, level: ArrayLike) -> Floats:
        """The value that each quantity stays under with the probability `level`.

        Several levels make a first axis.
        """
        levels = floats(level)
        if not ((levels > 0) & (levels < 1)).all():
            raise InputError(f"a quantile's level must be between 0 and 1, not {level!s}")
        return self._law.quantiles(levels.ravel()).reshape(levels.shape + np.shape(self.mean))

    def exceedance(self, threshold: ArrayLike) -> Floats:
        """The probability that each quantity is above the `threshold`: one number, or one for each."""
        thresholds = floats(threshold)
        if thresholds.shape not in ((), np.shape(self.mean)):
            raise InputError(
                f"the threshold must be one number, or one for each of the {np.size(self.mean)} rows"
            )
        return self._law.exceedance(thresholds)

    def __repr__(self) -> str:
        with np.printoptions(precision=4, threshold=6, edgeitems=2, suppress=True):
            parts = [f"{name}={np.asarray(values)}" for name, values in self._asdict().items()]
        return f"Distribution({', '.join(parts)})"


def mixture_distribution(
    weights: Floats, moments: Sequence[PredictorMoments], link: Link = "identity", skew: Skew | None = None
) -> Distribution:
    """The distribution of a mixture of normal predictors, with one weight and one `moments` for each part.

    Its values are mapped by the correction `skew`, if there is one, and then by the inverse of the `link`.
    """
    means = np.array([part.mean for part in moments])
    variances = np.array([part.variance for part in moments])
    return Distribution._of_law(_NormalMixture(weights, means, variances.clip(0), link, skew))


def empirical_distribution(draws: Floats) -> Distribution:
    """The distribution of draws, which are along the first axis."""
    return Distribution._of_law(_Empirical(draws))


class HyperDistribution(Distribution):
    """The posterior of one hyperparameter, which also has a density."""

    _law: _Empirical

    @classmethod
    def of(cls, quantiles: Floats, lower: float, upper: float) -> "HyperDistribution":
        """The distribution with these quantiles at evenly spaced probabilities, and this 95% interval."""
        figures = np.array([quantiles.mean(), quantiles.std(), lower, upper])
        distribution = cls(*figures)
        distribution._law = _Empirical(quantiles)
        return distribution

    def exceedance(self, threshold: ArrayLike) -> Floats:
        """The probability that the hyperparameter is above each of the thresholds."""
        return (self._law.draws > floats(threshold)[..., None]).mean(axis=-1)

    def density(self, values: ArrayLike) -> Floats:
        """The probability density at each of the `values`, which is zero beyond the far tails.

        It is estimated from the stored quantiles q, as φ(z) / (dq/dz) for their standard normal scores z.
        """
        quantiles = self._law.draws
        scores = ndtri((np.arange(len(quantiles)) + 0.5) / len(quantiles))
        inner = scores[1:-1]
        # Against their normal scores the quantiles are nearly straight, so a wide window does no harm.
        half_window = np.minimum(_DENSITY_WINDOW, scores[-1] - abs(inner))
        widths = np.interp(inner + half_window, scores, quantiles) - np.interp(
            inner - half_window, scores, quantiles
        )
        densities = (
            np.exp(-(inner**2) / 2) / np.sqrt(2 * np.pi) * 2 * half_window / np.maximum(widths, 1e-300)
        )
        return np.interp(floats(values), quantiles[1:-1], densities, left=0, right=0)
