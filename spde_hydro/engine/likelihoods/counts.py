"""Likelihoods of counts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from spde_hydro.arrays import Floats
from spde_hydro.engine.likelihoods.base import Derivatives, Family, Parameters, per_row, require
from spde_hydro.fields.priors import LogNormal
from spde_hydro.fields.unknowns import Setting


def _require_counts(y: Floats) -> None:
    require(y, y >= 0, "counts, but are negative: give NaN for a missing one")
    require(y, y == np.round(y), "counts, but are not whole numbers")


def _from_zero(y: Floats, below: Floats, above: Floats) -> tuple[Floats, Floats]:
    return np.where(y < 0, 0.0, below), np.where(y < 0, 1.0, above)


def _log_rate(y: Floats, exposure: Any) -> Floats:
    return np.log((y + 0.5) / np.asarray(exposure))


@dataclass(frozen=True, eq=False)
class Poisson(Family):
    """Counts with the mean exposure · exp(η). The response is the rate, exp(η).

    Args:
        exposure: One for each row, such as an area or an expected count.
    """

    exposure: Any = 1.0

    link, discrete = "log", True

    def parameters(self, y: Floats) -> dict[str, Setting]:
        per_row(self.exposure, y, "exposure")
        _require_counts(y)
        return {}

    def log_density(self, y: Floats, eta: Floats, parameters: Parameters) -> Derivatives:
        exposure = np.asarray(self.exposure)
        mean = exposure * np.exp(eta)
        return y * eta + special.xlogy(y, exposure) - mean - special.gammaln(y + 1), y - mean, -mean

    def _tails(self, y: Floats, eta: Floats, parameters: Parameters) -> tuple[Floats, Floats]:
        at = y + 1, np.asarray(self.exposure) * np.exp(eta)
        return _from_zero(y, special.gammaincc(*at), special.gammainc(*at))

    def _start(self, y: Floats) -> Floats:
        return _log_rate(y, self.exposure)


@dataclass(frozen=True, eq=False)
class NegativeBinomial(Family):
    """Overdispersed counts, with the mean μ = exposure · exp(η). The response is the rate, exp(η).

    Args:
        size: The variance is μ + μ² / size.
        exposure: One for each row, such as an area or an expected count.
    """

    size: Setting = LogNormal(5, 2)  # noqa: RUF009 - frozen
    exposure: Any = 1.0

    link, discrete = "log", True

    def parameters(self, y: Floats) -> dict[str, Setting]:
        per_row(self.exposure, y, "exposure")
        _require_counts(y)
        return {"size": self.size}

    def log_density(self, y: Floats, eta: Floats, parameters: Parameters) -> Derivatives:
        size = parameters["size"]
        value, first, second = _binomial(y, y + size, eta + np.log(np.asarray(self.exposure) / size))
        return value - special.betaln(size, y + 1) - np.log(y + size), first, second

    def _tails(self, y: Floats, eta: Floats, parameters: Parameters) -> tuple[Floats, Floats]:
        size = parameters["size"]
        odds = eta + np.log(np.asarray(self.exposure) / size)
        below, above = special.expit(-odds), special.expit(odds)
        return _from_zero(y, special.betainc(size, y + 1, below), special.betainc(y + 1, size, above))

    def _start(self, y: Floats) -> Floats:
        return _log_rate(y, self.exposure)


@dataclass(frozen=True, eq=False)
class Binomial(Family):
    """y successes, each with the log-odds η. The response is the probability.

    Args:
        trials: One number, or one for each row.
    """

    trials: Any = 1

    link, discrete = "logit", True

    def parameters(self, y: Floats) -> dict[str, Setting]:
        trials = per_row(self.trials, y, "number of trials")
        _require_counts(y)
        require(y, y <= trials, "counts of at most their trials")
        return {}

    def log_density(self, y: Floats, eta: Floats, parameters: Parameters) -> Derivatives:
        n = np.asarray(self.trials, float)
        value, first, second = _binomial(y, n, eta)
        return (
            value + special.gammaln(n + 1) - special.gammaln(y + 1) - special.gammaln(n - y + 1),
            first,
            second,
        )

    def _tails(self, y: Floats, eta: Floats, parameters: Parameters) -> tuple[Floats, Floats]:
        left = np.asarray(self.trials, float) - y
        below = np.where(left > 0, special.betainc(left, y + 1, special.expit(-eta)), 1)
        return _from_zero(y, below, np.where(left > 0, special.betainc(y + 1, left, special.expit(eta)), 0))

    def _start(self, y: Floats) -> Floats:
        return special.logit((y + 0.5) / (np.asarray(self.trials, float) + 1))


def _binomial(y: Floats, n: Any, odds: Floats) -> Derivatives:
    """Of y log p + (n - y) log(1 - p), by the log-odds."""
    p, q = special.expit(odds), special.expit(-odds)
    return y * special.log_expit(odds) + (n - y) * special.log_expit(-odds), y * q - (n - y) * p, -n * p * q
