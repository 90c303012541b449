"""Likelihoods of measured values."""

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
    normal_log_density,
    positive_per_row,
    require,
)
from spde_hydro.fields.priors import LogNormal, PCSigma
from spde_hydro.fields.unknowns import Setting


def usual_sd_prior(y: Floats, scale: ArrayLike = 1.0) -> PCSigma:
    """The default prior of a noise's sd: it is above twice the data's sd with the probability 0.05.

    If each row's noise is multiplied by a `scale`, that bound is divided by the median scale. Constant data
    get the bound 1.
    """
    usual_scale = np.median(np.broadcast_to(scale, y.shape)[~np.isnan(y)])
    bound = 2 * float(np.nanstd(y) / usual_scale)
    return PCSigma(1.0 if bound == 0 else bound, 0.05)


@dataclass(frozen=True, eq=False)
class Gaussian(Family):
    """y ~ N(η, (sd · scale)²).

    Args:
        sd: The errors' standard deviation, in the unit of y. By default it is estimated, with a prior scaled
            by the data.
        scale: A multiplier of `sd` for each row, where some are known to be less precise.
    """

    sd: Setting | None = None
    scale: ArrayLike = 1.0

    def parameters(self, y: Floats) -> dict[str, Setting]:
        usual = usual_sd_prior(y, positive_per_row(self.scale, y, "scale"))
        return {"sd": usual if self.sd is None else self.sd}

    def log_density(self, y: Floats, eta: Floats, parameters: Parameters) -> Derivatives:
        sd = parameters["sd"] * np.asarray(self.scale)
        return normal_log_density(y - eta, sd**2)

    def _tails(self, y: Floats, eta: Floats, parameters: Parameters) -> TailProbabilities:
        scores = (y - eta) / (parameters["sd"] * np.asarray(self.scale))
        return TailProbabilities(special.ndtr(scores), special.ndtr(-scores))

    @property
    def _is_quadratic(self) -> bool:
        return type(self) is Gaussian  # a subclass may have another density


@dataclass(frozen=True, eq=False)
class StudentT(Family):
    """(y - η) / scale is Student-t, for data with outliers.

    Args:
        scale: The errors' scale, in the unit of y. By default it is estimated, with a prior scaled by the
            data.
        df: The degrees of freedom.
    """

    scale: Setting | None = None
    df: Setting = 4.0

    def parameters(self, y: Floats) -> dict[str, Setting]:
        return {"scale": usual_sd_prior(y) if self.scale is None else self.scale, "df": self.df}

    def log_density(self, y: Floats, eta: Floats, parameters: Parameters) -> Derivatives:
        """For each row, the Student-t log density of y - η, and its first and second derivatives by η."""
        df = parameters["df"]
        error = y - eta
        width = df * parameters["scale"] ** 2
        constant = special.gammaln((df + 1) / 2) - special.gammaln(df / 2) - np.log(np.pi * width) / 2
        value = constant - (df + 1) / 2 * np.log1p(error**2 / width)
        first = (df + 1) * error / (width + error**2)
        second = (df + 1) * (error**2 - width) / (width + error**2) ** 2
        return value, first, second

    def _tails(self, y: Floats, eta: Floats, parameters: Parameters) -> TailProbabilities:
        scores = (y - eta) / parameters["scale"]
        df = parameters["df"]
        return TailProbabilities(special.stdtr(df, scores), special.stdtr(df, -scores))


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
        shape = parameters["shape"]
        ratio = y * np.exp(-eta)
        value = shape * (np.log(shape * y) - eta - ratio) - np.log(y) - special.gammaln(shape)
        return value, shape * (ratio - 1), -shape * ratio

    def _tails(self, y: Floats, eta: Floats, parameters: Parameters) -> TailProbabilities:
        shape = parameters["shape"]
        scaled = shape * y * np.exp(-eta)
        return TailProbabilities(special.gammainc(shape, scaled), special.gammaincc(shape, scaled))

    def _start(self, y: Floats) -> Floats:
        return np.log(y)


@dataclass(frozen=True, eq=False)
class LogGaussian(Family):
    """Lognormal values with the mean exp(η): log y ~ N(η - sd²/2, sd²).

    Args:
        sd: The standard deviation of log y. By default it is estimated, with a prior scaled by the data.
    """

    sd: Setting | None = None

    link = "log"

    def parameters(self, y: Floats) -> dict[str, Setting]:
        require(y, y > 0, "values above 0")
        return {"sd": usual_sd_prior(np.log(y)) if self.sd is None else self.sd}

    def log_density(self, y: Floats, eta: Floats, parameters: Parameters) -> Derivatives:
        variance = parameters["sd"] ** 2
        value, first, second = normal_log_density(np.log(y) - eta + variance / 2, variance)
        return value - np.log(y), first, second

    def _tails(self, y: Floats, eta: Floats, parameters: Parameters) -> TailProbabilities:
        scores = (np.log(y) - eta) / parameters["sd"] + parameters["sd"] / 2
        return TailProbabilities(special.ndtr(scores), special.ndtr(-scores))

    def _start(self, y: Floats) -> Floats:
        return np.log(y)

    @property
    def _is_quadratic(self) -> bool:
        return type(self) is LogGaussian  # a subclass may have another density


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
        """For each row, the beta log density of y, and its first and second derivatives by η."""
        # The distribution is Beta(a, b), whose mean is p = 1 - q.
        p, q = special.expit(eta), special.expit(-eta)
        a, b = parameters["precision"] * p, parameters["precision"] * q
        value = (a - 1) * np.log(y) + (b - 1) * np.log1p(-y) - special.betaln(a, b)
        first = a * q * (special.logit(y) - special.digamma(a) + special.digamma(b))
        trigammas = special.zeta(2, a) + special.zeta(2, b)
        second = first * (q - p) - (a * q) ** 2 * trigammas
        return value, first, second

    def _tails(self, y: Floats, eta: Floats, parameters: Parameters) -> TailProbabilities:
        a = parameters["precision"] * special.expit(eta)
        b = parameters["precision"] * special.expit(-eta)
        return TailProbabilities(special.betainc(a, b, y), special.betainc(b, a, 1 - y))

    def _start(self, y: Floats) -> Floats:
        return special.logit((y + np.nanmean(y)) / 2)
