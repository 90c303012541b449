"""Likelihoods of measured values."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from spde_hydro.arrays import Floats
from spde_hydro.engine.likelihoods.base import Derivatives, Family, Parameters, per_row, require
from spde_hydro.fields.priors import LogNormal, PCSigma
from spde_hydro.fields.unknowns import Setting


def usual_sd(y: Floats, scale: Any = 1.0) -> PCSigma:
    return PCSigma(
        2 * float(np.nanstd(y) / np.median(np.broadcast_to(scale, y.shape)[~np.isnan(y)])) or 1.0, 0.05
    )


def _normal(error: Floats, sd: Any) -> Derivatives:
    variance = np.broadcast_to(sd**2, error.shape)
    return -(error**2 / variance + np.log(2 * np.pi * variance)) / 2, error / variance, -1 / variance


@dataclass(frozen=True, eq=False)
class Gaussian(Family):
    """y ~ N(η, (sd · scale)²).

    Args:
        sd: In the unit of y. By default it is estimated, with a prior scaled by the data.
        scale: One for each row, where some are known to be less precise.
    """

    sd: Setting | None = None
    scale: Any = 1.0

    def parameters(self, y: Floats) -> dict[str, Setting]:
        usual = usual_sd(y, per_row(self.scale, y, "scale"))
        return {"sd": usual if self.sd is None else self.sd}

    def log_density(self, y: Floats, eta: Floats, parameters: Parameters) -> Derivatives:
        return _normal(y - eta, parameters["sd"] * np.asarray(self.scale))

    def _tails(self, y: Floats, eta: Floats, parameters: Parameters) -> tuple[Floats, Floats]:
        z = (y - eta) / (parameters["sd"] * np.asarray(self.scale))
        return special.ndtr(z), special.ndtr(-z)

    @property
    def _is_quadratic(self) -> bool:
        return type(self) is Gaussian


@dataclass(frozen=True, eq=False)
class StudentT(Family):
    """(y - η) / scale is Student-t, for data with outliers.

    Args:
        scale: In the unit of y. By default it is estimated, with a prior scaled by the data.
        df: The degrees of freedom.
    """

    scale: Setting | None = None
    df: Setting = 4.0

    def parameters(self, y: Floats) -> dict[str, Setting]:
        return {"scale": usual_sd(y) if self.scale is None else self.scale, "df": self.df}

    def log_density(self, y: Floats, eta: Floats, parameters: Parameters) -> Derivatives:
        df, r = parameters["df"], y - eta
        width = df * parameters["scale"] ** 2
        constant = special.gammaln((df + 1) / 2) - special.gammaln(df / 2) - np.log(np.pi * width) / 2
        first, second = (df + 1) * r / (width + r**2), (df + 1) * (r**2 - width) / (width + r**2) ** 2
        return constant - (df + 1) / 2 * np.log1p(r**2 / width), first, second

    def _tails(self, y: Floats, eta: Floats, parameters: Parameters) -> tuple[Floats, Floats]:
        z = (y - eta) / parameters["scale"]
        return special.stdtr(parameters["df"], z), special.stdtr(parameters["df"], -z)


@dataclass(frozen=True, eq=False)
class Gamma(Family):
    """Positive values with the mean exp(η).

    Args:
        shape: The coefficient of variation is 1 / √shape.
    """

    shape: Setting = LogNormal(5, 2)  # noqa: RUF009 - frozen

    link = "log"

    def parameters(self, y: Floats) -> dict[str, Setting]:
        require(y, y > 0, "values above 0")
        return {"shape": self.shape}

    def log_density(self, y: Floats, eta: Floats, parameters: Parameters) -> Derivatives:
        shape, ratio = parameters["shape"], y * np.exp(-eta)
        value = shape * (np.log(shape * y) - eta - ratio) - np.log(y) - special.gammaln(shape)
        return value, shape * (ratio - 1), -shape * ratio

    def _tails(self, y: Floats, eta: Floats, parameters: Parameters) -> tuple[Floats, Floats]:
        at = parameters["shape"], parameters["shape"] * y * np.exp(-eta)
        return special.gammainc(*at), special.gammaincc(*at)

    def _start(self, y: Floats) -> Floats:
        return np.log(y)


@dataclass(frozen=True, eq=False)
class LogGaussian(Family):
    """Lognormal values with the mean exp(η): log y ~ N(η - sd²/2, sd²).

    Args:
        sd: Of log y. By default it is estimated, with a prior scaled by the data.
    """

    sd: Setting | None = None

    link = "log"

    def parameters(self, y: Floats) -> dict[str, Setting]:
        require(y, y > 0, "values above 0")
        return {"sd": usual_sd(np.log(y)) if self.sd is None else self.sd}

    def log_density(self, y: Floats, eta: Floats, parameters: Parameters) -> Derivatives:
        value, first, second = _normal(np.log(y) - eta + parameters["sd"] ** 2 / 2, parameters["sd"])
        return value - np.log(y), first, second

    def _tails(self, y: Floats, eta: Floats, parameters: Parameters) -> tuple[Floats, Floats]:
        z = (np.log(y) - eta) / parameters["sd"] + parameters["sd"] / 2
        return special.ndtr(z), special.ndtr(-z)

    def _start(self, y: Floats) -> Floats:
        return np.log(y)

    @property
    def _is_quadratic(self) -> bool:
        return type(self) is LogGaussian


@dataclass(frozen=True, eq=False)
class Beta(Family):
    """Shares between 0 and 1, whose mean μ has the log-odds η.

    Args:
        precision: The variance is μ (1 - μ) / (1 + precision).
    """

    precision: Setting = LogNormal(10, 2)  # noqa: RUF009 - frozen

    link = "logit"

    def parameters(self, y: Floats) -> dict[str, Setting]:
        require(y, (y > 0) & (y < 1), "shares above 0 and below 1; those at a limit can be Censored")
        return {"precision": self.precision}

    def log_density(self, y: Floats, eta: Floats, parameters: Parameters) -> Derivatives:
        p, q = special.expit(eta), special.expit(-eta)
        a, b = parameters["precision"] * p, parameters["precision"] * q
        value = (a - 1) * np.log(y) + (b - 1) * np.log1p(-y) - special.betaln(a, b)
        first = a * q * (special.logit(y) - special.digamma(a) + special.digamma(b))
        return value, first, first * (q - p) - (a * q) ** 2 * (special.zeta(2, a) + special.zeta(2, b))

    def _tails(self, y: Floats, eta: Floats, parameters: Parameters) -> tuple[Floats, Floats]:
        a, b = (parameters["precision"] * special.expit(own) for own in (eta, -eta))
        return special.betainc(a, b, y), special.betainc(b, a, 1 - y)

    def _start(self, y: Floats) -> Floats:
        return special.logit((y + np.nanmean(y)) / 2)
