"""Marginal distributions, and mixtures of them over the hyperparameter design (the first axis)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from spde_hydro.arrays import Floats

Z95 = 1.959963984540054
_NEARLY_NORMAL = 0.1
"""Up to this skewness and excess kurtosis, an expansion around the normal gives the quantiles."""


class Marginals(NamedTuple):
    """Means, standard deviations and 95% intervals, all of one shape."""

    mean: Floats
    sd: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def gaussian(cls, mean: Floats, variance: Floats) -> "Marginals":
        """The marginals of normals. A variance below zero, from rounding, counts as zero."""
        sd = np.sqrt(np.maximum(variance, 0))
        return cls(mean, sd, mean - Z95 * sd, mean + Z95 * sd)


def mixture_moments(weights: Floats, means: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """The mean and the variance of a mixture whose parts are along the first axis."""
    mean = np.tensordot(weights, means, 1)
    return mean, np.tensordot(weights, variances + (means - mean) ** 2, 1)


def mixture_marginals(weights: Floats, means: Floats, variances: Floats) -> Marginals:
    """The marginals of a mixture of normals whose parts are along the first axis."""
    mean, variance = mixture_moments(weights, means, variances.clip(0))
    lower, upper = mixture_quantiles(weights, means, variances.clip(0), [0.025, 0.975])
    return Marginals(mean, np.sqrt(variance), lower, upper)


def mixture_quantiles(
    weights: Floats, means: Floats, variances: Floats, probabilities: Sequence[float]
) -> Floats:
    """The quantiles of mixtures of normals, whose parts are along the first axis.

    The result has the `probabilities` along its first axis. Where a mixture is nearly normal, the quantiles
    come from the Cornish-Fisher expansion around the normal's quantile z: z + skew (z² - 1) / 6 + excess
    kurtosis (z³ - 3z) / 24. Elsewhere they are solved for.
    """
    z = np.expand_dims(ndtri(probabilities), tuple(range(1, means.ndim)))
    if len(weights) == 1 or not len(z):
        return means[0] + z * np.sqrt(variances[0])
    mean = np.tensordot(weights, means, 1)
    departures = means - mean
    squares = departures**2
    second_moments = squares + variances
    variance = np.tensordot(weights, second_moments, 1) + 1e-100
    skew = np.tensordot(weights, departures * (second_moments + 2 * variances), 1) / variance**1.5
    excess = np.tensordot(weights, 3 * second_moments**2 - 2 * squares**2, 1) / variance**2 - 3
    quantiles = mean + np.sqrt(variance) * (z + skew * (z**2 - 1) / 6 + excess * (z**3 - 3 * z) / 24)

    is_far_from_normal = np.maximum(abs(skew), abs(excess)) > _NEARLY_NORMAL
    if is_far_from_normal.any():
        for k, probability in enumerate(probabilities):
            quantiles[k, is_far_from_normal] = _exact_quantile(
                weights, means[:, is_far_from_normal], variances[:, is_far_from_normal], probability
            )
    return quantiles


def _exact_quantile(weights: Floats, means: Floats, variances: Floats, probability: float) -> Floats:
    """A quantile of a mixture of normals, by Newton steps on the probit scale inside a bracket."""
    sds = np.sqrt(np.maximum(variances, 1e-300))
    wanted_probit = ndtri(probability)
    # The mixture's quantile lies between the least and the greatest of its parts' quantiles.
    of_parts = means + wanted_probit * sds
    low, high = of_parts.min(axis=0), of_parts.max(axis=0)
    quantile = np.tensordot(weights, of_parts, 1)
    for _ in range(40):
        # The clipping keeps the probit and its slope finite far out in the tails.
        scores = ((quantile - means) / sds).clip(-30, 30)
        probit = ndtri(np.tensordot(weights, ndtr(scores), 1).clip(1e-15, 1 - 1e-15))
        slope = np.tensordot(weights, np.exp((probit**2 - scores**2) / 2) / sds, 1)
        error = probit - wanted_probit
        low = np.where(error < 0, quantile, low)
        high = np.where(error > 0, quantile, high)
        quantile = quantile - error / np.maximum(slope, 1e-300)
        # A step that leaves the bracket is replaced by bisection.
        quantile = np.where((quantile >= low) & (quantile <= high), quantile, (low + high) / 2)
        if np.all((abs(error) < 1e-4) | (high - low <= 1e-12 * abs(quantile))):
            break
    return quantile
