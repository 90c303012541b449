"""Likelihoods of counts."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from spde_hydro.arrays import Floats
from spde_hydro.engine.likelihoods.base import (
    Derivatives,
    Family,
    Parameters,
    TailProbabilities,
    positive_per_row,
    require,
)
from spde_hydro.fields.priors import LogNormal
from spde_hydro.fields.unknowns import Setting


def _require_counts(y: Floats) -> None:
    require(y, y >= 0, "counts, but are negative: give NaN for a missing one")
    require(y, y == np.round(y), "counts, but are not whole numbers")


def _log_rate(y: Floats, exposure: ArrayLike) -> Floats:
    """The logarithm of each row's rate, with half a count added so that it is finite."""
    return np.log((y + 0.5) / np.asarray(exposure))


@dataclass(frozen=True, eq=False)
class Poisson(Family):
    """Counts with the mean exposure · exp(η). The response is the rate, exp(η).

    Args:
        exposure: A known multiplier of each row's mean, such as an area or an expected count.
    """

    exposure: ArrayLike = 1.0

    link = "log"
    discrete = True

    def parameters(self, y: Floats) -> dict[str, Setting]:
        positive_per_row(self.exposure, y, "exposure")
        _require_counts(y)
        return {}

    def log_density(self, y: Floats, eta: Floats, parameters: Parameters) -> Derivatives:
        exposure = np.asarray(self.exposure)
        mean = exposure * np.exp(eta)
        value = y * eta + special.xlogy(y, exposure) - mean - special.gammaln(y + 1)
        return value, y - mean, -mean

    def _tails(self, y: Floats, eta: Floats, parameters: Parameters) -> TailProbabilities:
        mean = np.asarray(self.exposure) * np.exp(eta)
        return TailProbabilities.from_zero(y, special.gammaincc(y + 1, mean), special.gammainc(y + 1, mean))

    def _start(self, y: Floats) -> Floats:
        return _log_rate(y, self.exposure)


@dataclass(frozen=True, eq=False)
class NegativeBinomial(Family):
    """Overdispersed counts, with the mean μ = exposure · exp(η). The response is the rate, exp(η).

    Args:
        size: The variance is μ + μ² / size.
        exposure: A known multiplier of each row's mean, such as an area or an expected count.
    """

    size: Setting = LogNormal(5, 2)  # noqa: RUF009 - frozen
    exposure: ArrayLike = 1.0

    link = "log"
    discrete = True

    def parameters(self, y: Floats) -> dict[str, Setting]:
        positive_per_row(self.exposure, y, "exposure")
        _require_counts(y)
        return {"size": self.size}

    def log_density(self, y: Floats, eta: Floats, parameters: Parameters) -> Derivatives:
        size = parameters["size"]
        value, first, second = _binomial_kernel(y, y + size, self._log_odds(eta, size))
        return value - special.betaln(size, y + 1) - np.log(y + size), first, second

    def _tails(self, y: Floats, eta: Floats, parameters: Parameters) -> TailProbabilities:
        size = parameters["size"]
        log_odds = self._log_odds(eta, size)
        below = special.betainc(size, y + 1, special.expit(-log_odds))
        above = special.betainc(y + 1, size, special.expit(log_odds))
        return TailProbabilities.from_zero(y, below, above)

    def _log_odds(self, eta: Floats, size: float) -> Floats:
        """log(μ / size): the log-odds of a success, if y counts the successes before `size` failures."""
        return eta + np.log(np.asarray(self.exposure) / size)

    def _start(self, y: Floats) -> Floats:
        return _log_rate(y, self.exposure)


@dataclass(frozen=True, eq=False)
class Binomial(Family):
    """y successes, each with the log-odds η. The response is the probability.

    Args:
        trials: The number of trials: one for all rows, or one for each row.
    """

    trials: ArrayLike = 1

    link = "logit"
    discrete = True

    def parameters(self, y: Floats) -> dict[str, Setting]:
        trials = positive_per_row(self.trials, y, "number of trials")
        _require_counts(y)
        require(y, y <= trials, "counts of at most their trials")
        return {}

    def log_density(self, y: Floats, eta: Floats, parameters: Parameters) -> Derivatives:
        trials = np.asarray(self.trials, float)
        kernel, first, second = _binomial_kernel(y, trials, eta)
        value = (
            kernel + special.gammaln(trials + 1) - special.gammaln(y + 1) - special.gammaln(trials - y + 1)
        )
        return value, first, second

    def _tails(self, y: Floats, eta: Floats, parameters: Parameters) -> TailProbabilities:
        failures = np.asarray(self.trials, float) - y
        below = np.where(failures > 0, special.betainc(failures, y + 1, special.expit(-eta)), 1)
        above = np.where(failures > 0, special.betainc(y + 1, failures, special.expit(eta)), 0)
        return TailProbabilities.from_zero(y, below, above)

    def _start(self, y: Floats) -> Floats:
        return special.logit((y + 0.5) / (np.asarray(self.trials, float) + 1))


def _binomial_kernel(y: Floats, n: Floats, log_odds: Floats) -> Derivatives:
    """y log p + (n - y) log q, with q = 1 - p, and its first and second derivatives by the log-odds of p."""
    p, q = special.expit(log_odds), special.expit(-log_odds)
    value = y * special.log_expit(log_odds) + (n - y) * special.log_expit(-log_odds)
    return value, y * q - (n - y) * p, -n * p * q
