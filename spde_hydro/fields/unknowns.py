"""Parameters that are numbers or priors, and the scale on which those with priors are estimated."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Protocol

import numpy as np

from spde_hydro.errors import InputError
from spde_hydro.fields.priors import Hyperprior, LogNormal, Normal, PCSigma, Uniform


class Density(Protocol):
    """As SciPy's frozen distributions."""

    def logpdf(self, x: Any) -> Any: ...

    def support(self) -> Any: ...


Setting = float | Hyperprior | Normal | Uniform | Density | Callable[[float], float]
"""A number is fixed, and a prior is estimated. A function gives the log density of the parameter."""

_REACH = 1e4
"""How far from its start a hyperparameter is looked for."""
_FAR = 1e7
"""The same, where the prior has no median to start at."""
_UNLIKELY = 15


@dataclass(frozen=True)
class Unknown:
    """A parameter between `low` and `high`. A positive function of it is what is estimated."""

    setting: Any
    low: float = 0.0
    high: float = np.inf
    usual: float = 1.0
    """Where the search starts, if the prior has no median."""
    is_sd: bool = False
    """It is in the unit of the predictor, and None stands for a prior that suits that."""
    start: float | None = None
    """Where the search starts in any case, as far as the prior allows."""

    @classmethod
    def of(cls, setting: Any) -> "Unknown":
        """A user's own parameter: positive, unless its setting says otherwise."""
        if isinstance(setting, Unknown):
            return setting
        signed = isinstance(setting, Real | Normal | Uniform) or hasattr(setting, "logpdf")
        return cls(setting, -np.inf if signed else 0)

    def check(self, name: str) -> None:
        setting, positive = self.setting, (self.low, self.high) == (0, np.inf)
        if self.is_fixed or isinstance(setting, Uniform):
            if not (self.low < setting < self.high if self.is_fixed else self._support == self._bounds):
                raise InputError(f"{name} must be between {self.low:g} and {self.high:g}, not {setting}")
        elif not (
            (setting is None and self.is_sd)
            or (hasattr(setting, "log_density") if positive else isinstance(setting, Normal))
            or callable(getattr(setting, "logpdf", setting))
        ):
            priors = "PCRange, PCSigma, LogNormal, GammaPrecision" if positive else "Normal"
            raise InputError(
                f"{name} must be a number, a function, or a {priors} or Uniform prior, not {setting!r}"
            )

    def scaled(self, spread: float) -> "Unknown":
        """For a predictor that varies by so much."""
        if not self.is_sd:
            return self
        usual = self.usual * spread
        return replace(
            self, usual=usual, setting=PCSigma(2 * usual, 0.05) if self.setting is None else self.setting
        )

    def per(self, size: float) -> "Unknown":
        """For effects that are multiplied by numbers of this size."""
        return replace(self, usual=self.usual / size) if self.is_sd else self

    @property
    def is_fixed(self) -> bool:
        return isinstance(self.setting, Real)

    def value(self, estimated: Any = np.nan) -> Any:
        if self.is_fixed:
            return float(self.setting)
        (low, high), real = self._bounds, np.log(estimated)
        if isinstance(self.setting, Normal):
            real = self.setting.mean + self.setting.sd * real
            return real if np.isinf(low) else low + (high - low) * (1 + np.tanh(real.clip(-15, 15))) / 2
        if np.isinf(low):
            return real if np.isinf(high) else high - 1 / estimated
        return low + (estimated if np.isinf(high) else (high - low) * estimated / (1 + estimated))

    def search(self, name: str) -> tuple[Hyperprior, float, float, float]:
        """The prior, start and bounds of what is estimated."""
        prior: Any = LogNormal(1, 1) if isinstance(self.setting, Normal) else self.setting
        if not hasattr(prior, "log_density"):
            prior = _Transformed(self)
        if hasattr(prior, "median"):
            start = prior.median if self.start is None else self._nearest(self.start)
            return prior, start, prior.median / _REACH, prior.median * _REACH
        # A vague prior may have a mode of its own near zero, so the search starts at the data's scale.
        thetas, usual = np.linspace(-30, 30, 601), self.usual if self.start is None else self.start
        with np.errstate(all="ignore"):
            densities = np.nan_to_num(
                [prior.log_density(theta)[0] for theta in thetas], nan=-np.inf, neginf=-np.inf
            )
        if not np.isfinite(densities).any():
            raise InputError(
                f"the prior of {name} has no finite log density between {self.low} and {self.high}"
            )
        distances = abs(self.value(np.exp(thetas)) - usual)
        if np.isfinite(self._bounds).all() and not self._bounds[0] < usual < self._bounds[1]:
            distances = abs(thetas)
        near = abs(thetas - thetas[np.where(np.isfinite(densities), distances, np.inf).argmin()]) < 7
        start = np.exp(
            thetas[np.where(densities > densities[near].max() - _UNLIKELY, distances, np.inf).argmin()]
        )
        return prior, start, start / _FAR, start * _FAR

    def mirrored(self, estimated: float) -> float:
        """What stands for the value of the other sign, or for the nearest that the prior allows."""
        return self._nearest(-self.value(estimated))

    def _nearest(self, value: float) -> float:
        tried = np.exp(np.linspace(-9, 9, 721))
        return float(tried[abs(self.value(tried) - value).argmin()])

    @property
    def _support(self) -> tuple[float, float]:
        if isinstance(self.setting, Uniform):
            return self.setting.lower, self.setting.upper
        return self.setting.support() if hasattr(self.setting, "support") else (-np.inf, np.inf)

    @property
    def _bounds(self) -> tuple[float, float]:
        return max(self.low, self._support[0]), min(self.high, self._support[1])


@dataclass(frozen=True)
class _Transformed:
    """A density of the parameter itself, as one of the logarithm of what is estimated."""

    unknown: Unknown

    def log_density(self, theta: float) -> tuple[float, float]:
        below, here, above = (self._at(theta + step) for step in (-1e-5, 0, 1e-5))
        return here, float(np.nan_to_num((above - below) / 2e-5, posinf=0, neginf=0))

    def _at(self, theta: float) -> float:
        (low, high), setting = self.unknown._bounds, self.unknown.setting  # noqa: SLF001
        stretch = theta * (np.isfinite(low) - 1.0 * np.isfinite(high))
        if np.isfinite(high - low):
            stretch = np.log(high - low) + theta - 2 * np.logaddexp(0, theta)
        if isinstance(setting, Uniform):
            return float(stretch - np.log(high - low))
        try:
            return float(stretch + getattr(setting, "logpdf", setting)(self.unknown.value(np.exp(theta))))
        except OverflowError:
            return -np.inf


def checked(unknowns: Mapping[str, Unknown]) -> dict[str, Unknown]:
    for name, unknown in unknowns.items():
        unknown.check(name)
    return dict(unknowns)
