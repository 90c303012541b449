"""Priors of hyperparameters, as densities of the scale on which they are optimised."""

from dataclasses import dataclass
from math import exp, isfinite, lgamma, log, pi
from typing import Protocol

from spde_hydro.errors import InputError, check_positive


class Prior(Protocol):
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
    """P(σ > bound) = probability; σ is exponential."""

    def log_density(self, theta: float) -> tuple[float, float]:
        distance = -log(self.probability) / self.bound * exp(theta)
        return log(distance) - distance, 1 - distance

    @property
    def median(self) -> float:
        return self.bound * log(0.5) / log(self.probability)


@dataclass(frozen=True)
class PCRange(_Penalised):
    """P(range < bound) = probability; in the plane, 1/range is exponential (Fuglstad et al., 2019)."""

    def log_density(self, theta: float) -> tuple[float, float]:
        distance = -log(self.probability) * self.bound * exp(-theta)
        return log(distance) - distance, distance - 1

    @property
    def median(self) -> float:
        return self.bound * log(self.probability) / log(0.5)


@dataclass(frozen=True)
class LogNormal:
    """The parameter's logarithm is normal, with standard deviation `log_sd`."""

    median: float
    log_sd: float

    def __post_init__(self) -> None:
        check_positive(median=self.median, log_sd=self.log_sd)

    def log_density(self, theta: float) -> tuple[float, float]:
        z = (theta - log(self.median)) / self.log_sd
        return -z * z / 2 - log(self.log_sd) - log(2 * pi) / 2, -z / self.log_sd


@dataclass(frozen=True)
class GammaPrecision:
    """For a standard deviation σ: its precision 1/σ² is Gamma(`shape`, `rate`), as in BUGS and INLA."""

    shape: float
    rate: float

    def __post_init__(self) -> None:
        check_positive(shape=self.shape, rate=self.rate)

    def log_density(self, theta: float) -> tuple[float, float]:
        logarithm = log(self.rate) - 2 * theta
        scaled = exp(logarithm)
        return self.shape * logarithm - scaled - lgamma(self.shape) + log(2), 2 * (scaled - self.shape)


@dataclass(frozen=True)
class Uniform:
    """The parameter is equally likely anywhere from `lower` to `upper`."""

    lower: float
    upper: float

    def __post_init__(self) -> None:
        if not (self.lower < self.upper and isfinite(self.upper - self.lower)):
            raise InputError(f"a Uniform needs finite bounds in order, not {self.lower} and {self.upper}")


@dataclass(frozen=True)
class Normal:
    """For a parameter of either sign; for one between two bounds, such as a correlation, for its atanh."""

    mean: float
    sd: float

    def __post_init__(self) -> None:
        check_positive(sd=self.sd)

    @property
    def median(self) -> float:
        return self.mean
