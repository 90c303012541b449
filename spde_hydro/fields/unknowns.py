"""Parameters that are numbers or priors, and the scale on which those with priors are estimated."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple, Protocol, overload

import numpy as np

from spde_hydro.arrays import Floats
from spde_hydro.errors import InputError
from spde_hydro.fields.priors import Hyperprior, LogNormal, Normal, PCSigma, Uniform


class Density(Protocol):
    """A distribution with a log density and bounds, such as one of SciPy's frozen ones."""

    def logpdf(self, x: float) -> float: ...

    def support(self) -> tuple[float, float]: ...


Setting = float | Hyperprior | Normal | Uniform | Density | Callable[[float], float]
"""A number is fixed, and a prior is estimated. A function gives the log density of the parameter."""

_REACH = 1e4
"""How far from its start a hyperparameter is looked for."""
_FAR = 1e7
"""The same, where the prior has no median to start at."""
_UNLIKELY = 15
"""No search starts where the prior's log density is this far below its highest value nearby."""
_NEARBY = 7
"""How far, in the logarithm of what is estimated, that highest value is looked for."""
_LARGEST_ATANH = 15
"""Keeps a bounded parameter from reaching its bound by rounding."""
_STEP = 1e-5
"""For the derivative of a log density, by central differences."""


class SearchRange(NamedTuple):
    """The prior of a positive number that is estimated, where its search starts, and its bounds."""

    prior: Hyperprior
    start: float
    low: float
    high: float


@dataclass(frozen=True)
class Unknown:
    """A parameter between `low` and `high`, whose `setting` is a fixed number or a prior.

    Whatever the bounds, the optimiser works on a positive number, called the estimate, and on its logarithm
    θ. `value` maps an estimate to the parameter itself.
    """

    setting: Any
    """Whatever the user gave. `check` refuses all but a `Setting`, or None for a standard deviation."""
    low: float = 0.0
    high: float = np.inf
    usual: float = 1.0
    """Where the search starts, if the prior has no median."""
    is_sd: bool = False
    """It is in the unit of the predictor, and None stands for a prior that suits that."""
    start: float | None = None
    """Where the search starts in any case, as far as the prior allows."""

    @classmethod
    def of(cls, setting: "Setting | Unknown") -> "Unknown":
        """Wrap the setting of a parameter of a user's own component or likelihood, and infer its bounds.

        A number, a `Normal`, a `Uniform` or a distribution with a `logpdf` leaves the parameter unbounded.
        Any other prior makes it positive.
        """
        if isinstance(setting, Unknown):
            return setting
        may_be_negative = isinstance(setting, Real | Normal | Uniform) or hasattr(setting, "logpdf")
        return cls(setting, low=-np.inf if may_be_negative else 0)

    def check(self, name: str) -> None:
        """Refuse a setting that is outside the parameter's bounds, or is no prior that suits them."""
        if self.is_fixed:
            is_inside = self.low < self.setting < self.high
        elif isinstance(self.setting, Uniform):
            is_inside = self._support == self.bounds
        else:
            self._check_prior(name)
            return
        if not is_inside:
            raise InputError(f"{name} must be between {self.low:g} and {self.high:g}, not {self.setting}")

    def _check_prior(self, name: str) -> None:
        """Refuse all but a log density, or one of the package's priors for a parameter with these bounds."""
        setting = self.setting
        if setting is None and self.is_sd:
            return
        if (self.low, self.high) == (0, np.inf):
            suitable_priors = "PCRange, PCSigma, LogNormal, GammaPrecision"
            is_suitable = hasattr(setting, "log_density")
        else:
            suitable_priors = "Normal"
            is_suitable = isinstance(setting, Normal)
        if not is_suitable and not callable(getattr(setting, "logpdf", setting)):
            raise InputError(
                f"{name} must be a number, a function, or a {suitable_priors} or Uniform prior, "
                f"not {setting!r}"
            )

    def scaled(self, spread: float) -> "Unknown":
        """Rescale a standard deviation to a linear predictor that varies by about `spread`.

        The `usual` value, where the search starts, is multiplied by the spread. If no prior was given, it
        gets one by which twice that value is exceeded with probability 0.05. Other parameters are unchanged.
        """
        if not self.is_sd:
            return self
        usual = self.usual * spread
        setting = PCSigma(bound=2 * usual, probability=0.05) if self.setting is None else self.setting
        return replace(self, usual=usual, setting=setting)

    def per(self, size: float) -> "Unknown":
        """Divide a standard deviation's starting value by `size`. Other parameters are unchanged.

        This is for effects that enter the predictor multiplied by numbers of about that size.
        """
        return replace(self, usual=self.usual / size) if self.is_sd else self

    @property
    def is_fixed(self) -> bool:
        return isinstance(self.setting, Real)

    @property
    def bounds(self) -> tuple[float, float]:
        """The bounds that both the parameter and its prior allow."""
        lower, upper = self._support
        return max(self.low, lower), min(self.high, upper)

    @overload
    def value(self, estimated: float = ...) -> float: ...

    @overload
    def value(self, estimated: Floats) -> Floats: ...

    def value(self, estimated: float | Floats = np.nan) -> float | Floats:
        """The parameter that a positive `estimated` number stands for. A fixed one needs none.

        The map rises from the lower bound to the upper. With a `Normal` prior, the logarithm of `estimated`
        is the standard score of the parameter, or of its atanh if it is bounded.
        """
        if self.is_fixed:
            return float(self.setting)
        low, high = self.bounds
        logarithm = np.log(estimated)
        if isinstance(self.setting, Normal):
            unbounded = self.setting.mean + self.setting.sd * logarithm
            if np.isinf(low):
                return unbounded
            return low + (high - low) * (1 + np.tanh(unbounded.clip(-_LARGEST_ATANH, _LARGEST_ATANH))) / 2
        if np.isinf(low) and np.isinf(high):
            return logarithm
        if np.isinf(low):
            return high - 1 / estimated
        if np.isinf(high):
            return low + estimated
        return low + (high - low) * estimated / (1 + estimated)

    def search(self, name: str) -> SearchRange:
        """The prior, the start and the bounds of the search for the estimate.

        If the prior has a median, the bounds lie around that, and the search starts there unless `start` is
        set. Otherwise wider bounds lie around a start that the prior finds likely.
        """
        prior = self._hyperprior()
        if hasattr(prior, "median"):
            start = prior.median if self.start is None else self._nearest_estimate(self.start)
            return SearchRange(prior, start, low=prior.median / _REACH, high=prior.median * _REACH)
        start = self._likely_start(prior, name)
        return SearchRange(prior, start, low=start / _FAR, high=start * _FAR)

    def mirrored(self, estimated: float) -> float:
        """The estimate at which the parameter has the opposite sign, or comes as near to that as it can."""
        return self._nearest_estimate(-self.value(estimated))

    def _hyperprior(self) -> Hyperprior:
        """The setting as a prior of the positive number that is estimated."""
        if isinstance(self.setting, Normal):
            return LogNormal(median=1, log_sd=1)
        if hasattr(self.setting, "log_density"):
            return self.setting
        return _Transformed(self)

    def _likely_start(self, prior: Hyperprior, name: str) -> float:
        """Choose where the search for the estimate starts, for a prior that has no median.

        On a grid of θ, the point is taken whose parameter is nearest to `start`, or else to `usual`, among
        those where the prior's density is not far below its highest value nearby. The prior's mode would be
        no good start, since a vague prior may have its mode near zero.
        """
        # θ is the logarithm of the positive number that is estimated. The grid has steps of 0.1.
        thetas = np.linspace(-30, 30, 601)
        with np.errstate(all="ignore"):
            log_densities = np.array([prior.log_density(theta)[0] for theta in thetas])
        log_densities = np.nan_to_num(log_densities, nan=-np.inf, neginf=-np.inf)
        is_possible = np.isfinite(log_densities)
        if not is_possible.any():
            raise InputError(
                f"the prior of {name} has no finite log density between {self.low} and {self.high}"
            )

        usual = self.usual if self.start is None else self.start
        low, high = self.bounds
        if np.isfinite(low) and np.isfinite(high) and not low < usual < high:
            distances = abs(thetas)  # from the middle of the bounds
        else:
            distances = np.abs(self.value(np.exp(thetas)) - usual)
        nearest_possible = thetas[np.where(is_possible, distances, np.inf).argmin()]
        highest_nearby = log_densities[abs(thetas - nearest_possible) < _NEARBY].max()
        is_likely = log_densities > highest_nearby - _UNLIKELY
        return np.exp(thetas[np.where(is_likely, distances, np.inf).argmin()])

    def _nearest_estimate(self, value: float) -> float:
        """The estimate, of those on a grid, that stands for the parameter nearest to `value`."""
        # The grid runs from about 1/8000 to 8000, in steps of 2.5%.
        estimates = np.exp(np.linspace(-9, 9, 721))
        return float(estimates[abs(self.value(estimates) - value).argmin()])

    @property
    def _support(self) -> tuple[float, float]:
        """The bounds that the prior allows."""
        if isinstance(self.setting, Uniform):
            return self.setting.lower, self.setting.upper
        return self.setting.support() if hasattr(self.setting, "support") else (-np.inf, np.inf)


@dataclass(frozen=True)
class _Transformed:
    """A density of the parameter itself, turned into one of θ, the logarithm of what is estimated."""

    unknown: Unknown

    def log_density(self, theta: float) -> tuple[float, float]:
        """The log density of θ, and its derivative, which is 0 where it would not be finite."""
        below, here, above = (self._log_density_at(theta + step) for step in (-_STEP, 0, _STEP))
        derivative = (above - below) / (2 * _STEP)
        return here, float(np.nan_to_num(derivative, posinf=0, neginf=0))

    def _log_density_at(self, theta: float) -> float:
        """The log density of θ: that of the parameter which θ stands for, plus the log of the Jacobian."""
        setting = self.unknown.setting
        low, high = self.unknown.bounds
        log_jacobian = _log_jacobian(theta, low, high)
        if isinstance(setting, Uniform):
            return float(log_jacobian - np.log(high - low))
        log_pdf = getattr(setting, "logpdf", setting)
        try:
            return float(log_jacobian + log_pdf(self.unknown.value(np.exp(theta))))
        except OverflowError:
            return -np.inf


def _log_jacobian(theta: float, low: float, high: float) -> float:
    """log(dx/dθ), where θ is unbounded and x is a parameter between `low` and `high`.

    With two finite bounds, x = low + (high - low) / (1 + exp(-θ)). With one, x = low + exp(θ) or x = high -
    exp(-θ). With none, x = θ.
    """
    if np.isfinite(high - low):
        return np.log(high - low) + theta - 2 * np.logaddexp(0, theta)
    if np.isfinite(low):
        return theta
    if np.isfinite(high):
        return -theta
    return 0.0


def checked(unknowns: Mapping[str, Unknown]) -> dict[str, Unknown]:
    """Refuse any parameter whose setting does not suit it, and return them all."""
    for name, unknown in unknowns.items():
        unknown.check(name)
    return dict(unknowns)
