"""Priors of hyperparameters, as densities of the scale on which they are optimised."""

from dataclasses import dataclass
from math import exp, log, pi
from typing import Protocol

from spde_hydro.errors import InputError, check_positive


class Prior(Protocol):
    def log_density(self, theta: float) -> tuple[float, float]:
        """The log density of θ, the logarithm of a positive parameter, and its derivative."""

    @property
    def median(self) -> float:
        """Of the parameter itself."""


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
class Normal:
    """For a parameter of either sign."""

    mean: float
    sd: float

    def __post_init__(self) -> None:
        check_positive(sd=self.sd)

    @property
    def median(self) -> float:
        return self.mean
