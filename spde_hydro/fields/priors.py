"""Priors of hyperparameters, as densities of the scale on which they are optimised."""

from dataclasses import dataclass
from math import exp, isfinite, lgamma, log, pi
from typing import Protocol

from spde_hydro.errors import InputError, check_positive


class Hyperprior(Protocol):
    """A prior of a positive parameter, as a density of its logarithm."""

    def log_density(self, theta: float) -> tuple[float, float]:
        """The log density of θ, the logarithm of a positive parameter, and its derivative."""


@dataclass(frozen=True)
class _Penalised:
    """A penalised-complexity prior: exponential in the distance from a base model (Simpson et al., 2017)."""

    bound: float
    probability: float

    def __post_init__(self) -> None:
        check_positive(bound=self.bound)
        if not 0 < self.probability < 1:
            raise InputError(f"probability must be between 0 and 1, not {self.probability}")


@dataclass(frozen=True)
class PCSigma(_Penalised):
    """A prior for a standard deviation σ, which draws it towards zero: P(σ > bound) = probability.

    Args:
        bound: The value that σ is unlikely to exceed, in the parameter's unit.
        probability: The probability that σ exceeds the bound, between 0 and 1.
    """

    def log_density(self, theta: float) -> tuple[float, float]:
        """The log density of θ = log σ, and its derivative. It is log d - d, with d = λσ exponential."""
        distance = -log(self.probability) / self.bound * exp(theta)
        return log(distance) - distance, 1 - distance

    @property
    def median(self) -> float:
        return self.bound * log(0.5) / log(self.probability)


@dataclass(frozen=True)
class PCRange(_Penalised):
    """A prior for a range, which draws it towards infinity: P(range < bound) = probability.

    In the plane, 1/range is then exponential (Fuglstad et al., 2019).

    Args:
        bound: The value that the range is unlikely to fall below, in the parameter's unit.
        probability: The probability that the range is below the bound, between 0 and 1.
    """

    def log_density(self, theta: float) -> tuple[float, float]:
        """The log density of θ = log range, and its derivative. It is log d - d, with d = λ/range."""
        distance = -log(self.probability) * self.bound * exp(-theta)
        return log(distance) - distance, distance - 1

    @property
    def median(self) -> float:
        return self.bound * log(self.probability) / log(0.5)


@dataclass(frozen=True)
class LogNormal:
    """A prior for a positive parameter, whose logarithm is normal.

    Args:
        median: The prior's median, in the parameter's unit.
        log_sd: The standard deviation of the parameter's natural logarithm.
    """

    median: float
    log_sd: float

    def __post_init__(self) -> None:
        check_positive(median=self.median, log_sd=self.log_sd)

    def log_density(self, theta: float) -> tuple[float, float]:
        """The normal log density of θ, with z = (θ - log median) / log_sd, and its derivative."""
        z = (theta - log(self.median)) / self.log_sd
        return -z * z / 2 - log(self.log_sd) - log(2 * pi) / 2, -z / self.log_sd


@dataclass(frozen=True)
class GammaPrecision:
    """A prior for a standard deviation σ, whose precision 1/σ² is gamma, as in BUGS and INLA.

    Args:
        shape: The shape of the gamma distribution.
        rate: The rate of the gamma distribution, which is 1 over its scale.
    """

    shape: float
    rate: float

    def __post_init__(self) -> None:
        check_positive(shape=self.shape, rate=self.rate)

    def log_density(self, theta: float) -> tuple[float, float]:
        """The log density of θ = log σ, and its derivative.

        With t = rate / σ², it is shape log t - t - log Γ(shape) + log 2.
        """
        log_t = log(self.rate) - 2 * theta
        t = exp(log_t)
        return self.shape * log_t - t - lgamma(self.shape) + log(2), 2 * (t - self.shape)


@dataclass(frozen=True)
class Uniform:
    """A prior that makes all values between two bounds equally likely.

    Args:
        lower: The lower bound, in the parameter's unit.
        upper: The upper bound, in the parameter's unit. It must be finite.
    """

    lower: float
    upper: float

    def __post_init__(self) -> None:
        if not (self.lower < self.upper and isfinite(self.upper - self.lower)):
            raise InputError(f"a Uniform needs finite bounds in order, not {self.lower} and {self.upper}")


@dataclass(frozen=True)
class Normal:
    """A prior for a parameter of either sign; for one such as a correlation, of its atanh.

    Args:
        mean: The mean of the normal distribution.
        sd: The standard deviation of the normal distribution.
    """

    mean: float
    sd: float

    def __post_init__(self) -> None:
        check_positive(sd=self.sd)

    @property
    def median(self) -> float:
        return self.mean
