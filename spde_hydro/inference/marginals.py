"""Marginal distributions, and mixtures of them over the hyperparameter design (the first axis)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from spde_hydro.arrays import Floats

Z95 = 1.959963984540054
_NEARLY_NORMAL = 0.1


class Marginals(NamedTuple):
    """Means, standard deviations and 95% intervals, all of one shape."""

    mean: Floats
    sd: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def gaussian(cls, mean: Floats, variance: Floats) -> "Marginals":
        sd = np.sqrt(np.maximum(variance, 0))
        return cls(mean, sd, mean - Z95 * sd, mean + Z95 * sd)


def mixture_moments(weights: Floats, means: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """The mean and variance."""
    mean = np.tensordot(weights, means, 1)
    return mean, np.tensordot(weights, variances + (means - mean) ** 2, 1)


def mixture_marginals(weights: Floats, means: Floats, variances: Floats) -> Marginals:
    mean, variance = mixture_moments(weights, means, variances.clip(0))
    lower, upper = mixture_quantiles(weights, means, variances.clip(0), [0.025, 0.975])
    return Marginals(mean, np.sqrt(variance), lower, upper)


def mixture_quantiles(
    weights: Floats, means: Floats, variances: Floats, probabilities: Sequence[float]
) -> Floats:
    """Along a new first axis. Where the mixture is nearly normal, by the Cornish-Fisher expansion."""
    z = ndtri(probabilities).reshape(-1, *[1] * (means.ndim - 1))
    if len(weights) == 1 or not len(z):
        return means[0] + z * np.sqrt(variances[0])
    mean = np.tensordot(weights, means, 1)
    squares = (departures := means - mean) ** 2
    seconds = squares + variances
    variance = np.tensordot(weights, seconds, 1) + 1e-100
    skew = np.tensordot(weights, departures * (seconds + 2 * variances), 1) / variance**1.5
    excess = np.tensordot(weights, 3 * seconds**2 - 2 * squares**2, 1) / variance**2 - 3
    found = mean + np.sqrt(variance) * (z + skew * (z**2 - 1) / 6 + excess * (z**3 - 3 * z) / 24)
    if (odd := np.maximum(abs(skew), abs(excess)) > _NEARLY_NORMAL).any():
        found[:, odd] = [_quantile(weights, means[:, odd], variances[:, odd], own) for own in probabilities]
    return found


def _quantile(weights: Floats, means: Floats, variances: Floats, probability: float) -> Floats:
    """A quantile of a mixture of normals, by Newton steps on the probit scale inside a bracket."""
    sds, target = np.sqrt(np.maximum(variances, 1e-300)), ndtri(probability)
    own = means + target * sds
    low, high, x = own.min(axis=0), own.max(axis=0), np.tensordot(weights, own, 1)
    for _ in range(40):
        z = ((x - means) / sds).clip(-30, 30)
        probit = ndtri(np.tensordot(weights, ndtr(z), 1).clip(1e-15, 1 - 1e-15))
        slope = np.tensordot(weights, np.exp((probit**2 - z**2) / 2) / sds, 1)
        error = probit - target
        low, high = np.where(error < 0, x, low), np.where(error > 0, x, high)
        x = x - error / np.maximum(slope, 1e-300)
        x = np.where((x >= low) & (x <= high), x, (low + high) / 2)
        if np.all((abs(error) < 1e-4) | (high - low <= 1e-12 * abs(x))):
            break
    return x
