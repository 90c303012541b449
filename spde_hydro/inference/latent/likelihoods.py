"""Likelihoods of the observations y, given their predictors η."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.special import expit, gammaln, xlogy

from spde_hydro.arrays import Floats
from spde_hydro.errors import InputError, listed
from spde_hydro.fields.priors import LogNormal, PCSigma
from spde_hydro.fields.unknowns import Setting

Derivatives = tuple[Floats, Floats, Floats]


class Likelihood(Protocol):
    """What a likelihood of your own needs. In `y`, NaN is an unobserved row, whose result is unused."""

    def parameters(self, y: Floats) -> dict[str, Setting]:
        """Each positive parameter, as a number or a prior. Refuse impossible data here too."""

    def log_density(self, y: Floats, eta: Floats, parameters: dict[str, float]) -> Derivatives:
        """For each row, log p(y | η), and its first and second derivatives by η."""


def _require(y: Floats, allowed: Any, what: str) -> None:
    if (bad := ~np.isnan(y) & ~allowed).any():
        raise InputError(f"rows {listed(np.flatnonzero(bad))} (counted from 0) must have {what}")


def _per_row(given: Any, y: Floats, name: str) -> Floats:
    if np.shape(given) not in ((), y.shape):
        raise InputError(f"{name} must be one number, or one for each of the {len(y)} rows")
    values = np.broadcast_to(np.asarray(given, dtype=float), y.shape)
    _require(y, (values > 0) & np.isfinite(values), f"a positive {name}")
    return values


def _usual_sd(y: Floats, scale: Floats) -> PCSigma:
    return PCSigma(2 * float(np.nanstd(y) / np.median(scale[~np.isnan(y)])) or 1.0, 0.05)


@dataclass(frozen=True, eq=False)
class Gaussian:
    """y ~ N(η, (sd · scale)²). By default `sd` is estimated, with a PC prior scaled by the data."""

    sd: Setting | None = None
    scale: Any = 1.0
    """One for each row, where some are known to be less precise."""

    def parameters(self, y: Floats) -> dict[str, Setting]:
        usual = _usual_sd(y, _per_row(self.scale, y, "scale"))
        return {"sd": usual if self.sd is None else self.sd}

    def log_density(self, y: Floats, eta: Floats, parameters: dict[str, float]) -> Derivatives:
        variance = np.broadcast_to((parameters["sd"] * np.asarray(self.scale)) ** 2, eta.shape)
        return (
            -((y - eta) ** 2 / variance + np.log(2 * np.pi * variance)) / 2,
            (y - eta) / variance,
            -1 / variance,
        )


@dataclass(frozen=True, eq=False)
class StudentT:
    """(y - η) / scale is Student-t, with `df` degrees of freedom."""

    scale: Setting | None = None
    df: Setting = 4.0

    def parameters(self, y: Floats) -> dict[str, Setting]:
        return {"scale": _usual_sd(y, np.ones(len(y))) if self.scale is None else self.scale, "df": self.df}

    def log_density(self, y: Floats, eta: Floats, parameters: dict[str, float]) -> Derivatives:
        df, r = parameters["df"], y - eta
        width = df * parameters["scale"] ** 2
        constant = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(np.pi * width) / 2
        first, second = (df + 1) * r / (width + r**2), (df + 1) * (r**2 - width) / (width + r**2) ** 2
        return constant - (df + 1) / 2 * np.log1p(r**2 / width), first, second


@dataclass(frozen=True, eq=False)
class Gamma:
    """y has mean exp(η), and a coefficient of variation of 1 / √shape."""

    shape: Setting = LogNormal(5, 2)  # noqa: RUF009 - frozen

    def parameters(self, y: Floats) -> dict[str, Setting]:
        _require(y, y > 0, "values above 0")
        return {"shape": self.shape}

    def log_density(self, y: Floats, eta: Floats, parameters: dict[str, float]) -> Derivatives:
        shape, ratio = parameters["shape"], y * np.exp(-eta)
        value = shape * (np.log(shape * y) - eta - ratio) - np.log(y) - gammaln(shape)
        return value, shape * (ratio - 1), -shape * ratio


@dataclass(frozen=True, eq=False)
class Poisson:
    """y has mean exposure · exp(η)."""

    exposure: Any = 1.0

    def parameters(self, y: Floats) -> dict[str, Setting]:
        _per_row(self.exposure, y, "exposure")
        _require(y, (y >= 0) & (y == np.round(y)), "counts")
        return {}

    def log_density(self, y: Floats, eta: Floats, parameters: dict[str, float]) -> Derivatives:
        exposure = np.asarray(self.exposure)
        mean = exposure * np.exp(eta)
        return y * eta + xlogy(y, exposure) - mean - gammaln(y + 1), y - mean, -mean


@dataclass(frozen=True, eq=False)
class Binomial:
    """y successes in `trials`, with log-odds η."""

    trials: Any = 1

    def parameters(self, y: Floats) -> dict[str, Setting]:
        trials = _per_row(self.trials, y, "number of trials")
        _require(y, (y >= 0) & (y <= trials) & (y == np.round(y)), "counts of at most their trials")
        return {}

    def log_density(self, y: Floats, eta: Floats, parameters: dict[str, float]) -> Derivatives:
        n, p = np.asarray(self.trials), expit(eta)
        ways = gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1)
        return ways + y * eta - n * np.logaddexp(0, eta), y - n * p, -n * p * expit(-eta)
